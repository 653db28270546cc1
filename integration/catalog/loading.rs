//! What the loader must find, with the grants that fkrelay asks for.

use std::time::Instant;

use fkrelay::internals::catalog::{self, Action, ColumnDefault, ColumnType, Dialect, TableName};

use super::follower::{Follower, read_only};
use crate::harness::{Brand, Server, scale};

fn finds_keys_labels_and_defaults(brand: Brand) {
    let server = Server::start(brand);
    server.fresh_app().run(
        "CREATE TABLE p (id INT PRIMARY KEY); CREATE VIEW v AS SELECT 1;
         CREATE TABLE c (p INT, e ENUM('😀', 'why?') COLLATE utf8mb4_bin, s SET('a', '😀', '😁') COLLATE utf8mb4_bin,
           t CHAR(9) DEFAULT 'it''s \\\\é', CONSTRAINT k FOREIGN KEY (p) REFERENCES p (id) ON DELETE CASCADE ON UPDATE SET NULL);
         INSERT INTO c (e, s) VALUES (1, 7)",
    );
    let mut reader = read_only(&server);
    let dialect = Dialect::load(&mut reader).unwrap();
    let loaded = catalog::load(&mut reader, &dialect).unwrap();
    let name = |table: &str| TableName::new("app", table);
    assert_eq!(loaded.tables().map(|table| table.name.clone()).collect::<Vec<_>>(), [name("c"), name("p")]);

    let child = loaded.table(&name("c")).unwrap();
    let key = &child.foreign_keys[0];
    assert_eq!((key.name.as_str(), &key.parent, &key.columns), ("k", &name("p"), &vec![0]));
    assert_eq!((key.on_delete, key.on_update), (Action::Cascade, Action::SetNull));
    assert!(matches!(&child.columns[1].kind, ColumnType::Enum { labels, .. } if labels == &["😀", "why?"]));
    assert!(matches!(&child.columns[2].kind, ColumnType::Set { labels, .. } if labels == &["a", "😀", "😁"]));
    assert_eq!(child.columns[3].default, ColumnDefault::Text("it's \\é".into()));

    let wanted = [name("none"), name("v"), name("c"), TableName::new("none", "c")];
    assert_eq!(catalog::load_tables(&mut reader, &dialect, &wanted).unwrap(), [(**child).clone()]);
}

#[test]
fn mariadb_10() {
    finds_keys_labels_and_defaults(Brand::MariaDb);
}

#[test]
fn mariadb_11() {
    finds_keys_labels_and_defaults(Brand::MariaDb11);
}

#[test]
fn mysql() {
    finds_keys_labels_and_defaults(Brand::MySql);
}

#[test]
fn old_temporal_formats_last_until_a_rebuild() {
    for brand in [Brand::MariaDb, Brand::MariaDb11] {
        let server = Server::start_with(brand, &["--mysql56-temporal-format=0"]);
        let mut follower = Follower::new(&server);
        for name in ["a", "b", "c", "d", "e", "f"] {
            follower.run(&format!("CREATE TABLE {name} (t TIME(2), d DATETIME, s TIMESTAMP(5) NULL)"));
        }
        follower.run("CREATE TABLE versioned (a INT) WITH SYSTEM VERSIONING");
        assert!(follower.catalog.tables().all(|table| table.versioning.is_some() || table.columns[0].legacy_temporal));
        follower.run("DROP TABLE versioned");
        server.sql().run("SET GLOBAL mysql56_temporal_format = 1");
        follower.dialect.creates_legacy_temporals = false;
        follower.run("ALTER TABLE a RENAME renamed");
        follower.run("TRUNCATE renamed");
        follower.run("CREATE TABLE copy LIKE renamed");
        follower.run("ALTER TABLE b ADD x INT");
        follower.run("ALTER TABLE c COMMENT 'x'");
        follower.run("OPTIMIZE TABLE d");
        follower.run("CREATE INDEX i ON e (t)");
        follower.run("ALTER TABLE f DISABLE KEYS");
    }
}

/// `CATALOG_TABLES=10000` with `--nocapture` gives the figure in the manual.
#[test]
fn many_tables() {
    let (server, count) = (Server::start(Brand::MariaDb), scale("CATALOG_TABLES", 50));
    let mut sql = server.fresh_app();
    sql.run("SET foreign_key_checks = 0, GLOBAL innodb_file_per_table = 0");
    for table in 0..count {
        let key =
            |column: &str, step: u64| format!("FOREIGN KEY ({column}) REFERENCES t{} (id)", (table + step) % count);
        let columns = "id INT PRIMARY KEY, a INT, b INT, name VARCHAR(40), made DATETIME";
        sql.run(&format!("CREATE TABLE t{table} ({columns}, {}, {})", key("a", 1), key("b", 7)));
    }
    let mut reader = read_only(&server);
    let started = Instant::now();
    let dialect = Dialect::load(&mut reader).unwrap();
    let loaded = catalog::load(&mut reader, &dialect).unwrap();
    println!("{count} tables loaded in {:?}", started.elapsed());
    assert_eq!(loaded.tables().filter(|table| loaded.references_to(&table.name).count() == 2).count() as u64, count);
}
