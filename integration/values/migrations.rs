//! Rows carried through the ALTER TABLEs that applications write, or given new virtual columns, equal the server's.

use fkrelay::internals::Oracle;
use fkrelay::internals::value::{PartialRow, VirtualColumns, filler};

use super::alteration::{Outcome, Subject};
use super::probe::Probe;
use crate::harness::Brand;

const COLUMNS: &str = "n INT NULL, d DECIMAL(8,3) NULL, s VARCHAR(20) CHARSET latin1 NULL, f FLOAT NULL, \
    e ENUM('a','b') NULL, at DATETIME(6) NULL, ts TIMESTAMP(3) NULL, j JSON, whole INT NULL DEFAULT 1";
const ROWS: &str = "(1, 5, 2.5, 'Zoë ', 0.1, 'b', '2020-12-31 23:59:59.6', '2021-06-01 00:00:00.125', '{\"a\": 7}', 1), \
    (2, -3, -0.005, '', 2.5, 'a', '2001-01-01', '2001-01-01', '[]', 2), (3, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 3)";

/// Every cell is known after these.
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
    "ADD x BOOL DEFAULT b'0' NOT NULL, ADD y INT DEFAULT 0x10, ADD z BIT DEFAULT FALSE, ADD k BIT DEFAULT (1)",
    "ADD x DATETIME NOT NULL DEFAULT (NOW()), ADD y DATE DEFAULT (CURRENT_DATE), ADD z TIMESTAMP NULL DEFAULT (NOW())",
    "ADD x DATETIME(3) DEFAULT (UTC_TIMESTAMP(3) + INTERVAL 1 DAY), ADD y BIGINT DEFAULT (UNIX_TIMESTAMP())",
    "ADD x DATETIME DEFAULT '2000-01-01T00:00:00', ADD y DATE DEFAULT 20000102, ADD z DATETIME DEFAULT '2000-1-2 3:04'",
    "MODIFY f DECIMAL(10,2), MODIFY d DOUBLE(9,2), MODIFY e ENUM('A','B')",
    "MODIFY j TEXT, MODIFY at VARCHAR(30), MODIFY ts VARCHAR(30), MODIFY e INT",
    "ADD x SET('p','q') DEFAULT 'q', ADD y BOOL AS (IF(x IS NULL, 1, NULL)), ADD z BOOL AS (ts IS NOT NULL) STORED",
    "MODIFY id INT AUTO_INCREMENT",
    "MODIFY whole BIT(2), MODIFY at TIME(6), MODIFY ts DATE, MODIFY f INT",
];
/// The same, outside strict mode.
const LENIENT: &[&str] = &[
    "MODIFY n INT NOT NULL DEFAULT 7, MODIFY s VARCHAR(2) NOT NULL, MODIFY e ENUM('a','b') NOT NULL",
    "MODIFY ts TIMESTAMP(3) NOT NULL, MODIFY at DATETIME NOT NULL",
    "MODIFY d DECIMAL(8,3) UNSIGNED, MODIFY n INT UNSIGNED",
    "ADD x DATETIME NOT NULL DEFAULT '2000-01-00 00:00:00', ADD y DATE DEFAULT '0000-00-00'",
];
const VERSIONING: &[&str] = &[
    "ADD SYSTEM VERSIONING",
    "ADD a TIMESTAMP(6) AS ROW START, ADD b TIMESTAMP(6) AS ROW END, ADD PERIOD FOR SYSTEM_TIME (a, b), ADD SYSTEM VERSIONING",
];
/// Each with the number of cells that only the source knows.
const PARTLY_KNOWN: &[(&str, usize)] = &[
    ("DROP PRIMARY KEY, ADD x INT AUTO_INCREMENT PRIMARY KEY", 3),
    ("DROP PRIMARY KEY, MODIFY n INT AUTO_INCREMENT KEY", 1),
];
/// Keys are sorted anew after none of these: a column, the change to it, and whether its cells stay as they are.
const SAME_KEYS: &[(&str, &str, bool)] = &[
    ("INT NULL", "INT NOT NULL", true),
    ("INT", "INT UNSIGNED", true),
    ("INT", "BIGINT UNSIGNED NOT NULL", false),
    ("BIGINT UNSIGNED", "SMALLINT", false),
    ("DECIMAL(5,2)", "DECIMAL(5,2) UNSIGNED", true),
    ("CHAR(9)", "CHAR(3)", true),
    ("CHAR(9)", "VARCHAR(9)", true),
    ("VARCHAR(9)", "TEXT", true),
    ("VARBINARY(9)", "VARBINARY(3)", true),
];

#[test]
fn migrations_on_mariadb() {
    check_migrations(Brand::MariaDb);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_migrations_on_mariadb_11() {
    check_migrations(Brand::MariaDb11);
}

#[test]
fn migrations_on_mysql() {
    check_migrations(Brand::MySql);
}

fn check_migrations(brand: Brand) {
    let subject = &mut Subject::start(brand);
    let mut faults = Vec::new();
    let mut expect = |subject: &mut Subject, mode: &str, change: &str, unknown: usize| match subject.alter(mode, change)
    {
        Some(outcome) if outcome.unknown == unknown && outcome.faults.is_empty() => {}
        other => faults.push(format!("{change}: {other:?}")),
    };
    let versioning = VERSIONING.iter().filter(|_| brand.is_mariadb());
    let strict = COMMON.iter().chain(versioning).map(|change| ("DEFAULT", *change, 0));
    let lenient = LENIENT.iter().map(|change| (*change, 0)).chain(PARTLY_KNOWN.iter().copied());
    let volatile = brand.is_mariadb().then_some(("DEFAULT", "ADD x CHAR(36) DEFAULT (UUID())", 3));
    for (mode, change, unknown) in strict.chain(lenient.map(|(change, count)| ("''", change, count))).chain(volatile) {
        // Only a fixed offset can be applied without asking the source.
        for zone in ["+05:30", "SYSTEM"] {
            subject.probe.sql.run(&format!("SET time_zone = '{zone}'"));
            assert!(subject.create(COLUMNS, ROWS));
            expect(subject, mode, change, unknown);
        }
    }
    for (columns, rows, change, unknown) in [
        ("a TEXT", "(1, '{\"b\": 1.10, \"a\": [1e2]}'), (2, NULL)", "MODIFY a JSON", 0),
        ("a INT(5) ZEROFILL, b DECIMAL(6,2) ZEROFILL", "(1, 42, 1.5)", "MODIFY a VARCHAR(9), MODIFY b TEXT", 0),
        ("a INT(5) ZEROFILL", "(1, 42)", "ADD b VARCHAR(9) AS (CONCAT(a)), ADD c INT AS (a + 1)", 1),
        ("a INT NOT NULL UNIQUE", "(1, 0), (2, 5)", "MODIFY a INT AUTO_INCREMENT", 1),
        // One value draws a warning from the source, and the others are asked for in the same query.
        ("a VARCHAR(9)", "(1, '1'), (2, 'x'), (3, '3'), (4, '4')", "ADD b INT AS (a + 1)", 1),
    ] {
        assert!(subject.create(columns, rows));
        expect(subject, "''", change, unknown);
    }
    if brand.is_mariadb() {
        assert!(subject.create("a INT WITH SYSTEM VERSIONING", "(1, 1), (2, 2); DELETE FROM t WHERE id = 1"));
        expect(subject, "DEFAULT", "DROP SYSTEM VERSIONING", 0);
    }
    for &(from, to, is_copied) in SAME_KEYS {
        assert!(subject.create(&format!("a {from}"), "(1, 7), (2, 100)"));
        match subject.alter("DEFAULT", &format!("MODIFY a {to}")) {
            Some(Outcome { keeps_keys: true, copies, faults, .. }) if copies == is_copied && faults.is_empty() => {}
            other => faults.push(format!("{from} to {to}: {other:?}")),
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    virtual_columns(subject);
}

fn virtual_columns(subject: &mut Subject) {
    let columns = "k INT, `odd ``name` VARCHAR(9), twice BIGINT AS (k * 2), other CHAR(9) AS (CONCAT(`odd ``name`, 'k')), \
        label VARCHAR(30) AS (CONCAT_WS('-', twice, `odd ``name`))";
    assert!(subject.create(columns, "(1, 4, 'é', DEFAULT, DEFAULT, DEFAULT)"));
    let (probe, oracle): (&mut Probe, &mut Oracle) = (&mut subject.probe, &mut subject.oracle);
    let table = probe.table("t");
    let layout = table.layout(probe.version.flavor).unwrap();
    assert!(VirtualColumns::affected(&table, &[0], probe.version).unwrap().is_none());
    let mut affected = VirtualColumns::affected(&table, &[1], probe.version).unwrap().unwrap();
    for value in ["-7", "NULL", "-7"] {
        let [before, after] = probe.logged(&table, &format!("UPDATE t SET k = {value}")).remove(0).map(Option::unwrap);
        let (mut cells, mut stale) = (layout.split(&before).unwrap(), Vec::new());
        cells[1] = layout.split(&after).unwrap()[1];
        layout.join(&cells, &mut stale).unwrap();
        let mut recomputed = PartialRow { image: stale.clone(), unknown: Vec::new() };
        affected.recompute(&mut recomputed, oracle).unwrap();
        assert!(recomputed.unknown.is_empty());
        assert_eq!(probe.describe(&table, &recomputed.image), probe.describe(&table, &after));

        // Only the column that reads an unknown cell is lost, and one that was unknown is found again.
        (cells[2], cells[3]) = (None, None);
        let mut row = PartialRow { image: Vec::new(), unknown: vec![2, 3] };
        layout.join(&cells, &mut row.image).unwrap();
        affected.recompute(&mut row, oracle).unwrap();
        let cells = layout.split(&row.image).unwrap();
        assert_eq!((&row.unknown[..], cells[3]), (&[2, 5][..], layout.split(&after).unwrap()[3]));
        assert_eq!(cells[5], filler(&table.columns[5]).as_deref());
    }
}
