//! Rows carried through an ALTER TABLE, or given new virtual columns, equal the server's.

use fastrand::Rng;
use fkrelay::binlog::{Event, QueryEvent, Session};
use fkrelay::catalog::ddl::{Effect, Statement, interpret};
use fkrelay::catalog::{Catalog, RowFate, TableChange};
use fkrelay::sql::Oracle;
use fkrelay::value::{Migration, VirtualColumns};

use super::draw::{Type, pick};
use super::probe::{Probe, seeds};
use crate::harness::Brand;

const COLUMNS: &str = "n INT NULL, d DECIMAL(8,3) NULL, s VARCHAR(20) CHARSET latin1 NULL, f FLOAT NULL, \
    e ENUM('a','b') NULL, at DATETIME(6) NULL, ts TIMESTAMP(3) NULL, j JSON, whole INT NULL DEFAULT 1";
const ROWS: &str = "(1, 5, 2.5, 'Zoë ', 0.1, 'b', '2020-12-31 23:59:59.6', '2021-06-01 00:00:00.125', '{\"a\": 7}', 1), \
    (2, -3, -0.005, '', 2.5, 'a', '2001-01-01', '2001-01-01', '[]', 2), (3, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 3)";

/// These must not need the table to be read again.
const COMMON: &[&str] = &[
    "ADD x INT, ADD y BIGINT NOT NULL, ADD z VARCHAR(5) NOT NULL FIRST, ADD b BOOL NOT NULL DEFAULT TRUE",
    "ADD x DECIMAL(6,2) DEFAULT 1.005, ADD y DOUBLE DEFAULT '1.1', ADD z FLOAT(5,2) DEFAULT 0.25, ADD b BIT(9) DEFAULT b'101'",
    "ADD x CHAR(5) CHARSET cp1251 DEFAULT 'я ', ADD y BINARY(3) DEFAULT 'a', ADD z VARCHAR(5) DEFAULT 12, ADD t TEXT NOT NULL",
    "ADD x ENUM('p','q') NOT NULL, ADD y SET('p','q') DEFAULT 'q,p', ADD z YEAR DEFAULT 2001, ADD k JSON NOT NULL",
    "ADD x DATETIME DEFAULT CURRENT_TIMESTAMP, ADD y TIMESTAMP(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6)",
    "ADD x DATE DEFAULT '2020-02-29', ADD y TIMESTAMP NULL DEFAULT '2020-02-29 01:02:03', ADD z TIME(2) DEFAULT '-1:02:03.5'",
    "ADD x INT DEFAULT (whole + 1), ADD y JSON DEFAULT (JSON_ARRAY()), ADD z TEXT DEFAULT ('none')",
    "DROP n, MODIFY s VARCHAR(300) CHARSET latin1 FIRST",
    "MODIFY n BIGINT, MODIFY d DECIMAL(12,2), MODIFY f DOUBLE, MODIFY whole TINYINT UNSIGNED NOT NULL",
    "MODIFY n VARCHAR(12), MODIFY d INT, MODIFY s CHAR(10) CHARSET latin1, MODIFY e VARCHAR(3)",
    "MODIFY s MEDIUMTEXT CHARSET utf16",
    "CONVERT TO CHARACTER SET utf8mb4",
    "MODIFY e ENUM('c','b','a')",
    "MODIFY at DATETIME, MODIFY ts TIMESTAMP(6) NULL",
    "MODIFY at TIMESTAMP(6) NULL, MODIFY ts DATETIME(3)",
    "ADD x INT AS (n / 2) VIRTUAL, ADD y VARCHAR(30) AS (CONCAT(UPPER(s), x, e)) STORED, ADD z DATE AS (at) VIRTUAL",
    "ADD x INT AS (JSON_EXTRACT(j, '$.a')) VIRTUAL, ADD y DOUBLE AS (f * d) STORED, ADD z INT AS (f) VIRTUAL",
];
const UNKNOWABLE: &[&str] = &[
    "ADD x CHAR(4) AS (f) VIRTUAL",
    "DROP PRIMARY KEY, ADD x INT AUTO_INCREMENT PRIMARY KEY",
    "MODIFY n INT NOT NULL",
];

#[derive(Debug, PartialEq, Eq)]
enum Outcome {
    Refused,
    Carried,
    ReadAgain,
    Wrong(String),
}

#[test]
fn migrations_on_mariadb() {
    check_migrations(Brand::MariaDb);
}

#[test]
fn migrations_on_mariadb_11() {
    check_migrations(Brand::MariaDb11);
}

#[test]
fn migrations_on_mysql() {
    check_migrations(Brand::MySql);
}

fn check_migrations(brand: Brand) {
    let probe = &mut Probe::start(brand);
    let oracle = &mut probe.oracle();
    probe.sql.run("SET time_zone = '+05:30'");
    let volatile = brand.is_mariadb().then_some("ADD x CHAR(36) DEFAULT (UUID())");
    for change in COMMON.iter().chain(UNKNOWABLE).copied().chain(volatile) {
        create(probe, COLUMNS, ROWS);
        probe.sql.run(if COMMON.contains(&change) { "SET sql_mode = DEFAULT" } else { "SET sql_mode = ''" });
        assert_eq!(
            alter(probe, oracle, change),
            if COMMON.contains(&change) { Outcome::Carried } else { Outcome::ReadAgain },
            "{change}"
        );
    }
    virtual_columns(probe, oracle);
    let (mut carried, mut read_again, mut wrong) = (0, 0, Vec::new());
    for seed in seeds(120) {
        let rng = &mut Rng::with_seed(seed);
        let from = Type::draw(rng, brand);
        let to = if rng.bool() { from.draw_relative(rng, brand) } else { Type::draw(rng, brand) };
        let rows: Vec<String> = (1..rng.u8(2..6)).map(|id| format!("({id}, {})", from.literal(rng))).collect();
        create(probe, &format!("a {} NULL", from.sql()), &rows.join(", "));
        let change = match rng.u8(..8) {
            0 => format!("ADD b {} NOT NULL", to.sql()),
            1 | 2 => format!("ADD b {} NULL DEFAULT {}", to.sql(), to.literal(rng)),
            3 => format!("ADD b {} AS (a) {}", to.sql(), pick(rng, &["VIRTUAL", "STORED"])),
            _ => format!("MODIFY a {} NULL", to.sql()),
        };
        probe.sql.run(pick(rng, &["SET sql_mode = DEFAULT", "SET sql_mode = ''"]));
        match alter(probe, oracle, &change) {
            Outcome::Refused => {}
            Outcome::Carried => carried += 1,
            Outcome::ReadAgain => read_again += 1,
            Outcome::Wrong(how) => wrong.push(format!("seed {seed}: {how}")),
        }
    }
    println!("{carried} random changes were carried, and {read_again} need the table read again");
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(carried >= read_again);
}

fn create(probe: &mut Probe, columns: &str, rows: &str) {
    probe.sql.run(&format!(
        "SET sql_mode = ''; DROP TABLE IF EXISTS t; CREATE TABLE t (id INT PRIMARY KEY, {columns}); INSERT INTO t VALUES {rows}"
    ));
}

fn alter(probe: &mut Probe, oracle: &mut Oracle, change: &str) -> Outcome {
    let (before, mut catalog) = (probe.table("t"), Catalog::default());
    catalog.set_database("app", Some(before.collation.clone()));
    catalog.insert(before.clone().into());
    let (images, mut session, sql) = (probe.snapshot(&before), Session::default(), format!("ALTER TABLE t {change}"));
    let note_session = |event: &Event<'_>| {
        if QueryEvent::is_kind(event.header.kind) {
            session = QueryEvent::parse(event).unwrap().session().unwrap();
        }
    };
    // A virtual column may be accepted and then fail to compute.
    if probe.log(&sql, note_session).and_then(|()| probe.reader.execute("SELECT * FROM t")).is_err() {
        return Outcome::Refused;
    }
    let statement = Statement { sql: sql.as_bytes(), database: "app", session: &session };
    let Effect::Schema { change: mut effect, .. } = interpret(&catalog, &probe.dialect, &statement, oracle).unwrap()
    else {
        return Outcome::Carried;
    };
    let TableChange { after: Some(after), rows: RowFate::Carried(origins), .. } = effect.tables.remove(0) else {
        return Outcome::ReadAgain;
    };
    let plan = Migration::plan(&before, &after, &origins, &session, probe.version, oracle).unwrap();
    let Some(mut migration) = plan else { return Outcome::ReadAgain };
    let images: Vec<&[u8]> = images.iter().map(Vec::as_slice).collect();
    let Some(carried) = migration.apply(&images, oracle).unwrap() else { return Outcome::ReadAgain };
    assert!(!migration.is_identity() || carried == images);
    for ((old, ours), theirs) in images.iter().zip(carried).zip(probe.snapshot(&after)) {
        let [ours, theirs] = [ours, theirs].map(|image| probe.describe(&after, &image));
        if ours != theirs {
            let (kind, old) = (format!("{:?}", before.columns[1].kind), probe.describe(&before, old));
            return Outcome::Wrong(format!("{change:.200} of {kind:.80} {old:.80?}: {ours:.80?}, not {theirs:.80?}"));
        }
    }
    Outcome::Carried
}

fn virtual_columns(probe: &mut Probe, oracle: &mut Oracle) {
    let columns = "k INT, `odd ``name` VARCHAR(9), twice BIGINT AS (k * 2), other CHAR(9) AS (CONCAT(`odd ``name`, 'k')), \
        label VARCHAR(30) AS (CONCAT_WS('-', twice, `odd ``name`))";
    create(probe, columns, "(1, 4, 'é', DEFAULT, DEFAULT, DEFAULT)");
    let table = probe.table("t");
    let layout = table.layout(probe.version.flavor).unwrap();
    assert!(VirtualColumns::affected(&table, &[0], probe.version).unwrap().is_none());
    let mut affected = VirtualColumns::affected(&table, &[1], probe.version).unwrap().unwrap();
    for value in ["-7", "NULL", "-7"] {
        let [before, after] = probe.logged(&table, &format!("UPDATE t SET k = {value}")).remove(0).map(Option::unwrap);
        let (mut cells, mut stale) = (layout.split(&before).unwrap(), Vec::new());
        cells[1] = layout.split(&after).unwrap()[1];
        layout.join(&cells, &mut stale).unwrap();
        let recomputed = affected.recompute(&stale, oracle).unwrap().unwrap();
        assert_eq!(probe.describe(&table, &recomputed), probe.describe(&table, &after));
    }
}
