//! Every pair of column types, with edge values, through `migrate` and through the server's own ALTER.
//!
//! A table has one column for each new type, all of the same old type, and one row for each value.

use fastrand::Rng;
use fkrelay::internals::base::Kind;
use regex::Regex;

use super::twins::{LENIENT, Twins, exactly};
use crate::harness::{Brand, Sql, scale};
use crate::values::draw::Type;
use crate::values::probe::{attempt, seeds};

const TYPES: &[&str] = &[
    "TINYINT",
    "INT",
    "INT(6) UNSIGNED ZEROFILL",
    "BIGINT",
    "BIGINT UNSIGNED",
    "DECIMAL(10,2)",
    "DECIMAL(40,20)",
    "FLOAT",
    "FLOAT(7,2)",
    "DOUBLE",
    "BIT(1)",
    "BIT(64)",
    "YEAR",
    "DATE",
    "TIME",
    "TIME(6)",
    "DATETIME",
    "DATETIME(6)",
    "TIMESTAMP",
    "TIMESTAMP(3)",
    "CHAR(4)",
    "CHAR(40) CHARSET latin1",
    "VARCHAR(5)",
    "VARCHAR(50)",
    "VARCHAR(50) CHARSET utf16",
    "TINYTEXT CHARSET utf8mb3",
    "TEXT",
    "BINARY(4)",
    "BINARY(16)",
    "VARBINARY(50)",
    "BLOB",
    "ENUM('0','1','2','a','B','')",
    "ENUM('b','a','2024-02-29','1') CHARSET latin1",
    "SET('a','b','1')",
    "SET('1','b','c','a')",
    "JSON",
    "GEOMETRY",
];
const OF_MARIADB: &[&str] = &["UUID", "INET4", "INET6", "TEXT COMPRESSED"];

/// Each column takes what it can make of these.
const EDGES: &str = r#"0|1|2|3|-1|69|127|255|2024|16777217|-2147483648|9007199254740993|18446744073709551615|20240229|
    20240229123456|0.1|0.5|-0.5|1.5|19.99|1.005|1e-7|1e20|3.4e38|0.12345678901234567891|''|' '|'a'|'A'|'a '|'b'|'a,b'|'b,a'|'1'|
    '007'|' 1'|'1.50'|'1e3'|'1x'|'é'|'ß€'|'😀'|X'00'|X'6100'|X'FF'|'true'|'null'|'"a"'|'[1.0, 2]'|'{"b":1,"a":2}'|'0000-00-00'|
    '2024-00-00'|'2024-02-29'|'2024-02-30'|'1970-01-01 00:00:01'|'2024-03-31 02:30:00'|'2024-10-27 00:30:00'|
    '2024-10-27 01:30:00'|'2024-10-27 02:30:00'|'2024-06-30 23:59:59.999999'|'2038-01-19 03:14:07'|'9999-12-31 23:59:59.5'|
    '12:34:56.5'|'-838:59:59'|'00:00:00'|POINT(1, 2)|'123e4567-e89b-12d3-a456-426614174000'|'10.0.0.1'|'::ffff:10.0.0.1'"#;
/// How many of the values that the server's ALTER rejects are tried, for each old type.
const REJECTIONS_TRIED: usize = 3;

/// Fills `control`.`pool` with the different values that a column of `kind` makes of the edges, and a few random ones.
fn fill_pool(sql: &mut Sql, kind: &str, brand: Brand, rng: &mut Rng) -> Vec<String> {
    sql.run(&format!("{LENIENT}; CREATE TABLE pool (id INT PRIMARY KEY, v {kind} NULL)"));
    let random = Vec::from_iter((0..6).map(|_| Type::draw(rng, brand).literal(rng)));
    for (id, value) in EDGES.split('|').chain(random.iter().map(String::as_str)).enumerate() {
        attempt(sql, &format!("INSERT INTO pool VALUES ({id}, {value})"));
    }
    let ids = sql.column(&format!("SELECT MIN(id) FROM pool GROUP BY {} ORDER BY 1", exactly("v", kind)));
    sql.run(&format!("DELETE FROM pool WHERE id NOT IN ({})", ids.join(",")));
    ids
}

/// Whether the server's own ALTER, in strict mode, takes the pool's value `id`.
fn is_convertible(sql: &mut Sql, id: &str, to: &str) -> bool {
    sql.run(&format!(
        "{LENIENT}; DROP TEMPORARY TABLE IF EXISTS one; CREATE TEMPORARY TABLE one SELECT v FROM pool WHERE id = {id};
         SET time_zone = DEFAULT, sql_mode = CONCAT(@@global.sql_mode, ',STRICT_ALL_TABLES')"
    ));
    attempt(sql, &format!("ALTER TABLE one MODIFY v {to} NULL"))
}

/// Returns how many values were converted with `--accept-rounding`, and how many without.
fn check_old_type(twins: &mut Twins, from: &str, targets: &[&str], rng: &mut Rng) -> [usize; 2] {
    twins.create("DO 0");
    let (mut sql, seed) = (twins.sql("control"), rng.u64(..));
    let brand = twins.server.brand;
    let ids = fill_pool(&mut sql, from, brand, &mut Rng::with_seed(seed));
    let (mut columns, mut values, mut clauses, mut rejected) = (String::new(), Vec::new(), Vec::new(), Vec::new());
    // MySQL's own ALTER shifts the repeated hour in a TIMESTAMP that does not change. `like_alter` requires that it stays.
    for (at, to) in targets.iter().enumerate().filter(|(_, to)| !(**to == from && from.starts_with("TIMESTAMP"))) {
        let (taken, left): (Vec<&String>, Vec<_>) = ids.iter().partition(|id| is_convertible(&mut sql, id, to));
        rejected.extend(left.into_iter().map(|id| (id, to)));
        if !taken.is_empty() {
            columns += &format!(", c{at} {from} NULL");
            values.push((at, Vec::from_iter(taken.into_iter().cloned()).join(",")));
            clauses.push(format!("MODIFY c{at} {to} NULL"));
        }
    }
    let create = |twins: &mut Twins, columns: &str, values: &[(usize, String)]| {
        twins.create("DO 0");
        fill_pool(&mut twins.sql("control"), from, brand, &mut Rng::with_seed(seed));
        let sets = values
            .iter()
            .map(|(at, ids)| format!("UPDATE t JOIN control.pool USING (id) SET c{at} = v WHERE id IN ({ids}); "));
        twins.both(&format!(
            "{LENIENT}; CREATE TABLE t (id INT PRIMARY KEY{columns}); INSERT INTO t (id) SELECT id FROM control.pool; {} DO 0",
            sets.collect::<String>()
        ));
        twins.sql("control").run("DROP TABLE pool");
    };
    let count = |twins: &Twins| {
        let counts = Vec::from_iter(values.iter().map(|(at, _)| format!("COUNT(c{at})")));
        twins.sql("app").value(&format!("SELECT {} FROM t", counts.join(" + "))).parse::<usize>().unwrap()
    };
    let clauses = clauses.join(", ");
    println!("{brand:?}: {from}");

    create(twins, &columns, &values);
    twins.assert_as_alter(&clauses, &["--accept-rounding"]);
    let with_rounding = count(twins);

    create(twins, &columns, &values);
    let before = remove_refused_values(twins, &clauses, |twins| distinct_values(twins, &values, |_| from));
    twins.assert_changed(&clauses);
    let after = distinct_values(twins, &values, |at| targets[at]);
    for (((at, _), before), after) in values.iter().zip(before).zip(after) {
        assert!(before == after || may_merge(from, targets[*at]), "{from} to {}: values have merged", targets[*at]);
    }
    let without_rounding = count(twins);

    rng.shuffle(&mut rejected);
    for (id, to) in rejected.into_iter().take(REJECTIONS_TRIED) {
        create(twins, &format!(", c0 {from} NULL"), &[(0, id.clone())]);
        let (clauses, flags) = (format!("MODIFY c0 {to} NULL"), &["--accept-rounding"][..rng.usize(..2)]);
        let finished = twins.migrate(&clauses, flags);
        if finished.code == Some(0) {
            // It needs no strictness if nothing is lost.
            twins.assert_changed(&clauses);
        } else {
            assert!(
                finished.stderr.contains("remedy: ") && finished.code != Some(70),
                "{from} to {to}: {}",
                finished.stderr
            );
            twins.abort();
            twins.assert_equal(&format!("{from} to {to}"));
        }
    }
    [with_rounding, without_rounding]
}

/// Empties the cells that `migrate` names, until it goes through. Returns what `look` saw before it did.
fn remove_refused_values<T>(twins: &Twins, clauses: &str, look: impl Fn(&Twins) -> T) -> T {
    let named = Regex::new(r"((?:`c\d+`,? )+)would be .*?`id` IN \((\d+)\)").unwrap();
    loop {
        let (seen, finished) = (look(twins), twins.migrate(clauses, &[]));
        if finished.code == Some(0) {
            return seen;
        }
        let refusal = finished.stopped_with(Kind::Source, &["would be rounded", "--accept-rounding"]).stderr;
        twins.answer("SELECT GROUP_CONCAT(column_type ORDER BY ordinal_position) FROM information_schema.columns WHERE table_schema = DATABASE() AND table_name = 't'");
        for found in named.captures_iter(&refusal) {
            let sets = Vec::from_iter(found[1].split(',').map(|column| format!("{column} = NULL")));
            twins.both(&format!("{LENIENT}; UPDATE t SET {} WHERE id = {}", sets.join(","), &found[2]));
        }
    }
}

fn distinct_values<'a>(
    twins: &Twins,
    columns: &[(usize, String)],
    kind: impl Fn(usize) -> &'a str,
) -> Vec<Option<String>> {
    let counts = columns.iter().map(|&(at, _)| format!("COUNT(DISTINCT {})", exactly(&format!("c{at}"), kind(at))));
    twins.server.sql().rows(&format!("SELECT {} FROM app.t", Vec::from_iter(counts).join(", "))).remove(0)
}

/// Whether two old values can mean the same: `1` and `1.0` as a number, `20240229` and `240229` as a date, or two moments as a local time.
fn may_merge(from: &str, to: &str) -> bool {
    let is = |kind: &str, names: &[&str]| names.iter().any(|name| kind.contains(name));
    let strings = ["CHAR", "TEXT", "BINARY", "BLOB"];
    let is_read = !is(to, &strings)
        && (is(from, &strings) || is(from, &["JSON", "ENUM", "SET"]) || is(to, &["DATE", "TIME", "ENUM", "SET"]));
    // An ENUM's value for an error reads like its empty label.
    is_read || from.starts_with("TIMESTAMP") || from.contains("''")
}

/// `OLD_TYPES` is how many old types each seed takes in each setting; 99 takes all.
fn check(brand: Brand, mode: &str) {
    let targets = [TYPES, if brand.is_mariadb() { OF_MARIADB } else { &[] }].concat();
    for (has_summer_time, number) in [(false, 0), (true, 1)] {
        let mut twins = if has_summer_time { Twins::in_summer_time } else { Twins::start }(
            brand,
            &["--default-time-zone=+00:00", "--innodb-strict-mode=OFF"],
        );
        twins.server.sql().run(&format!("SET GLOBAL sql_mode = {mode}"));
        for seed in seeds(1) {
            let (mut rng, mut sources) = (Rng::with_seed(seed * 100 + mode.len() as u64 * 2 + number), targets.clone());
            rng.shuffle(&mut sources);
            sources.retain(|kind| std::env::var("OLD_TYPE").ok().is_none_or(|wanted| *kind == wanted));
            sources.truncate(scale("OLD_TYPES", 1) as usize);
            let counts =
                Vec::from_iter(sources.iter().map(|from| check_old_type(&mut twins, from, &targets, &mut rng)));
            let [rounded, exact] = [0, 1].map(|at| counts.iter().map(|it| it[at]).sum::<usize>());
            println!(
                "{brand:?}, {mode}, summer time {has_summer_time}: {rounded} values with rounding, {exact} without"
            );
            assert!(exact > 0 && rounded >= exact);
        }
    }
}

#[test]
fn on_mariadb() {
    check(Brand::MariaDb, "DEFAULT");
}

#[test]
fn in_ansi_mode_on_mariadb() {
    check(Brand::MariaDb, "'ANSI'");
}

#[test]
fn on_mysql_8_4() {
    check(Brand::MySql84, "DEFAULT");
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_in_ansi_mode_on_mysql_8_4() {
    check(Brand::MySql84, "'ANSI'");
}
