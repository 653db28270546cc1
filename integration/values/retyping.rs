//! No cell is wrong after a change between any two kinds of column, or with any form of default.
//!
//! Seeds go through all pairs of kinds in turn. `SHOW_UNKNOWN=1` prints the changes that lost a cell.

use fastrand::Rng;

use super::alteration::Subject;
use super::draw::{Type, pick, quoted};
use super::probe::seeds;
use crate::harness::{Brand, scale};

/// Text that applications keep in a string column before they give it a better type.
#[rustfmt::skip]
const TEXTS: &[&str] = &[
    "", " ", "0", "1", "2", "007", " 12 ", "+5", "-1", "-0.4", "1.5", "2.50", ".5", "5.", "1e3", "1.5E-2", "12abc", "abc",
    "99999999999999999999999", "1999", "69", "2020-02-29", "2021-02-30", "2020-1-2 3:4:5", "2020-01-02T03:04:05.678",
    "2020-01-02 03:04", "2020-01-00", "0000-00-00", "20200102", "20200102030405", "1970-01-01 00:00:01", "12:34", "12:34:56.7",
    "-100:00:00", "RED", "red ", "green,RED", "red,nope", "BLUE E", "{\"b\": 1.10, \"a\": [1e2, null]}", "[]", "true", "ab   ",
    "1.2.3.4", "::1", "123e4567-e89b-12d3-a456-426614174000", "123E4567E89B12D3A456426614174000",
];
#[rustfmt::skip]
const DEFAULTS: &[&str] = &[
    "NULL", "TRUE", "FALSE", "0", "1", "-1", "+2", "007", "1.5", "2.5e0", "-0.0", ".50", "1e3", "70", "2001", "20200102",
    "20200102030405", "b'0'", "b'1'", "b''", "0b110001", "0x31", "x'31'", "x''", "_binary'1'", "_latin1 x'e9'", "N'red'", "'r' 'ed'",
    "DATE'2020-01-02'", "TIME'03:04:05'", "TIMESTAMP'2020-01-02 03:04:05.5'", "CURRENT_TIMESTAMP", "NOW(3)", "LOCALTIME",
    "(NOW())", "(NOW(6))", "(CURRENT_TIMESTAMP)", "(CURRENT_TIMESTAMP(2))", "(CURDATE())", "(CURRENT_DATE)", "(CURTIME())",
    "(UTC_TIMESTAMP())", "(UTC_DATE)", "(UTC_TIME(1))", "(UNIX_TIMESTAMP())", "(NOW() + INTERVAL 1 MONTH)", "(YEAR(NOW()))",
    "(SYSDATE(6))", "(RAND())", "(UUID())", "(1)", "(TRUE)", "(-2.5)", "(1 + 1)", "(1 / 3)", "(NULL)", "('')", "('red')",
    "(b'1')", "(CONCAT('r', 'ed'))", "(JSON_OBJECT())", "('[]')", "(id)", "(id * 1.5)", "(a)", "(POINT(1, 2))",
];
const MODES: &[&str] = &["DEFAULT", "DEFAULT", "'TRADITIONAL'", "'STRICT_ALL_TABLES'", "''", "''", "''", "''"];

#[test]
fn retyping_on_mariadb() {
    check_retyping(Brand::MariaDb);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_retyping_on_mariadb_11() {
    check_retyping(Brand::MariaDb11);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_retyping_on_mariadb_11_8() {
    check_retyping(Brand::MariaDb118);
}

#[test]
fn retyping_on_mysql() {
    check_retyping(Brand::MySql);
}

fn check_retyping(brand: Brand) {
    let (subject, kinds) = (&mut Subject::start(brand), kinds(brand));
    let (mut changes, mut cells, mut unknown, mut faults) = (0, 0, 0, Vec::new());
    let pairs = (kinds.len() * kinds.len()) as u64;
    for seed in seeds(pairs) {
        let rng = &mut Rng::with_seed(seed);
        let pair = (seed % pairs) as usize;
        let [from, to] = [pair / kinds.len(), pair % kinds.len()].map(|kind| draw_like(rng, brand, &kinds[kind]));
        // Most real changes stay within a kind, or begin or end at a string.
        let other = match rng.u8(..4) {
            0 => from.draw_relative(rng, brand),
            1 => from.clone(),
            _ => draw_like(rng, brand, &kinds[kinds.len() - 1]),
        };
        let (start, end) = if rng.bool() { (&from, &other) } else { (&other, &from) };
        for (from, to, adds) in [(&from, &to, false), (start, end, false), (&from, &to, true)] {
            let old = format!("a {} {}", definition(rng, from), pick(rng, &["NULL", "NULL", "NULL", "NOT NULL"]));
            let change = if adds { addition(rng, to) } else { modification(rng, to) };
            let change = format!("{change}{}", pick(rng, &["", "", ", ALGORITHM = COPY", ", FORCE"]));
            let (mode, zone) = (mode(rng, brand), pick(rng, &["+00:00", "-08:00", "+05:30", "SYSTEM"]));
            let mut rows: Vec<String> = (1..=6).map(|id| format!("({id}, {})", value(rng, from, to))).collect();
            subject.probe.sql.run(&format!("SET time_zone = '{zone}'"));
            if !subject.create(&old, &rows.join(", ")) {
                rows = (1..=6).map(|id| format!("({id}, {})", from.literal(rng))).collect();
                assert!(subject.create(&old, &rows.join(", ")), "{old}");
            }
            // One value is enough for the server to refuse, so try again with fewer.
            let outcome = [6, 3, 1].into_iter().take(if adds { 1 } else { 3 }).find_map(|count| {
                subject.probe.sql.run(&format!("DELETE FROM t WHERE id > {count}"));
                subject.alter(&mode, &change)
            });
            let Some(outcome) = outcome else { continue };
            (changes, cells, unknown) = (changes + 1, cells + outcome.rows, unknown + outcome.unknown);
            let story = format!("seed {seed}, {mode}: {old:.70}; {change:.130}");
            if outcome.unknown > 0 && scale("SHOW_UNKNOWN", 0) > 0 {
                println!("{} unknown, {story}", outcome.unknown);
            }
            faults.extend(outcome.faults.first().map(|fault| format!("{brand:?} {story}: {fault}")));
        }
    }
    let share = 100.0 - 100.0 * unknown as f64 / cells as f64;
    println!("{brand:?}: {changes} changes made {cells} cells, {share:.1}% known; {} changes wrong", faults.len());
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(changes < 100 || share > 65.0);
}

/// One type of each kind. The last is a string.
fn kinds(brand: Brand) -> Vec<Type> {
    let (rng, mut kinds) = (&mut Rng::with_seed(0), Vec::<Type>::new());
    for drawn in (0..1000).map(|_| Type::draw(rng, brand)) {
        if !kinds.iter().any(|kind| std::mem::discriminant(kind) == std::mem::discriminant(&drawn)) {
            kinds.push(drawn);
        }
    }
    kinds.sort_by_key(|kind| matches!(kind, Type::String { .. }));
    kinds
}

/// Labels may be fewer than usual, in capitals, or look like numbers.
fn draw_like(rng: &mut Rng, brand: Brand, kind: &Type) -> Type {
    let mut drawn = kind.draw_relative(rng, brand);
    if let Type::Enum(labels) | Type::Set(labels) = &mut drawn {
        match rng.u8(..6) {
            0 => labels.truncate(3),
            1 => labels.iter_mut().for_each(|label| *label = label.to_uppercase()),
            2 => labels[..2].clone_from_slice(&["2".into(), "1".into()]),
            _ => {}
        }
    }
    drawn
}

fn definition(rng: &mut Rng, kind: &Type) -> String {
    let sql = kind.sql();
    match (kind, rng.u8(..8)) {
        (Type::Integer { .. } | Type::Decimal { .. } | Type::Float(_), 0) => format!("{sql} ZEROFILL"),
        (Type::Integer { unsigned: true, .. }, 1) => sql.replace(" UNSIGNED", "(6) ZEROFILL"),
        (Type::Decimal { .. } | Type::Float(_), 1) => format!("{sql} UNSIGNED"),
        (Type::Enum(_) | Type::Set(_), 0) => format!("{sql} COLLATE utf8mb4_bin"),
        (Type::Enum(_) | Type::Set(_), 1) => sql.replace("utf8mb4", "latin1"),
        _ => sql,
    }
}

/// A value for a column of type `from`, which often means something in `to` as well.
fn value(rng: &mut Rng, from: &Type, to: &Type) -> String {
    match rng.u8(..8) {
        0 => "NULL".into(),
        1 | 2 => quoted(pick(rng, TEXTS)),
        3..=5 => to.literal(rng),
        _ => from.literal(rng),
    }
}

fn modification(rng: &mut Rng, to: &Type) -> String {
    let attributes = match (to, rng.u8(..8)) {
        (Type::Integer { .. } | Type::Float(_), 0) => "AUTO_INCREMENT, ADD KEY (a)".into(),
        (_, 1) => "NOT NULL".into(),
        (_, 2) => format!("NOT NULL DEFAULT {}", to.literal(rng)),
        (Type::Integer { .. } | Type::Date | Type::Timestamp(_), 3) => {
            ", DROP PRIMARY KEY, ADD PRIMARY KEY (id, a)".into()
        }
        _ => "NULL".to_owned(),
    };
    format!("MODIFY a {} {attributes}", definition(rng, to))
}

fn addition(rng: &mut Rng, to: &Type) -> String {
    let null = pick(rng, &["NULL", "NOT NULL"]);
    let attributes = match rng.u8(..12) {
        0 => "NOT NULL".into(),
        1 => format!("AS (a) {}", pick(rng, &["VIRTUAL", "STORED"])),
        2 | 3 => format!("{null} DEFAULT {}", to.literal(rng)),
        4 => format!("{null} DEFAULT ({})", to.literal(rng)),
        5 | 6 => format!("{null} DEFAULT {}", quoted(pick(rng, TEXTS))),
        _ => format!("{null} DEFAULT {}", pick(rng, DEFAULTS)),
    };
    format!("ADD b {} {attributes}", definition(rng, to))
}

fn mode(rng: &mut Rng, brand: Brand) -> String {
    let own = if brand.is_mariadb() {
        ["TIME_ROUND_FRACTIONAL", "EMPTY_STRING_IS_NULL"]
    } else {
        ["TIME_TRUNCATE_FRACTIONAL"; 2]
    };
    let shared =
        ["NO_ZERO_IN_DATE,NO_ZERO_DATE", "ALLOW_INVALID_DATES", "PAD_CHAR_TO_FULL_LENGTH", "NO_AUTO_VALUE_ON_ZERO"];
    if rng.u8(..4) == 0 { format!("'{}'", pick(rng, &[&own[..], &shared].concat())) } else { pick(rng, MODES).into() }
}
