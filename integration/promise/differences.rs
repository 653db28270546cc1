//! Which events DDL and repairs give, and which they do not.

use std::collections::BTreeSet;

use serde_json::json;

use super::BUDGETS;
use super::world::World;
use crate::harness::{Brand, Relay, Server, follows_ddl, free_port, metric, run};
use crate::relay::fixtures::{summary, teams};
use crate::sink::{assert_valid, run_section};

/// Each statement runs on `note` with the rows (1, 'a', NULL) and (2, 'b', 5), and gives these repairs.
const CASES: &[(&str, &[&str])] = &[
    ("TRUNCATE note; INSERT INTO note VALUES (2, 'b', 5)", &["truncate d note 1"]),
    ("DROP TABLE note", &[]),
    ("DROP TABLE note; CREATE TABLE note (id INT PRIMARY KEY)", &["recreate d note 1", "recreate d note 2"]),
    ("RENAME TABLE note TO memo", &["rename r memo 1", "rename r memo 2"]),
    ("RENAME TABLE note TO memo, memo TO note", &[]),
    ("CREATE TABLE n LIKE note; INSERT INTO n SELECT * FROM note; RENAME TABLE note TO _note_del, n TO note", &[]),
    (
        "CREATE TABLE n LIKE note; INSERT INTO n VALUES (2, 'c', 5); RENAME TABLE note TO _note_del, n TO note",
        &["rename d note 1", "rename r note 2"],
    ),
    ("ALTER TABLE note ADD more INT, ADD KEY (n), MODIFY text VARCHAR(99)", &[]),
    ("ALTER TABLE note MODIFY id BIGINT, CONVERT TO CHARACTER SET latin1", &[]),
    ("ALTER TABLE note DROP n", &[]),
    ("ALTER TABLE note ADD more INT DEFAULT 3", &["schema_change r note 1", "schema_change r note 2"]),
    ("SET sql_mode = ''; ALTER TABLE note MODIFY n INT NOT NULL", &["schema_change r note 1"]),
    ("ALTER TABLE note RENAME COLUMN n TO m", &["schema_change r note 1", "schema_change r note 2"]),
    (
        "ALTER TABLE note DROP PRIMARY KEY, ADD PRIMARY KEY (id, text)",
        &["new_key d note 1", "new_key d note 2", "new_key r note 1", "new_key r note 2"],
    ),
];

#[test]
fn ddl_publishes_what_it_has_changed_and_no_more() {
    let (server, mut all) = (Server::start(Brand::MariaDb), Vec::new());
    let history = "output.history_tables = ['app\\..*']";
    for (config, (statements, expected)) in
        [BUDGETS[1], history].iter().flat_map(|it| CASES.iter().map(move |case| (it, case)))
    {
        let mut sql = server.fresh_app();
        sql.run("CREATE TABLE note (id INT PRIMARY KEY, text VARCHAR(9) NOT NULL, n INT)");
        sql.run("INSERT INTO note VALUES (1, 'a', NULL), (2, 'b', 5)");
        let relay = Relay::with_config(&server, config);
        relay.catch_up();
        sql.run(statements);
        let events = Vec::from_iter(relay.catch_up().into_iter().filter(follows_ddl));
        let found = events
            .iter()
            .zip(summary(&events))
            .map(|(it, change)| format!("{} {change}", it["repair"].as_str().unwrap()));
        assert_eq!(
            Vec::from_iter(found),
            if *config == history { &[][..] } else { expected },
            "{statements} with {config}"
        );
        all.extend(events);
    }
    assert_valid("debezium", &all);
}

/// A table is swapped for a copy with a wider type, and then for one that has the values in other rows.
#[test]
fn a_wider_type_publishes_nothing_and_each_other_value_does() {
    let (server, large) = (Server::start(Brand::MariaDb), format!("1{}", "0".repeat(27)));
    let decimals = format!("0, 1, -1, 0.01, 2.56, {large}, -{large}, {large}.01, 2{}", &large[1..]);
    for (narrow, wide, values) in [
        ("TINYINT", "BIGINT", "0, 1, -1, 127, -128"),
        ("MEDIUMINT", "INT", "0, -1, 8388607, -8388608"),
        ("INT UNSIGNED", "BIGINT", "0, 2147483648, 4294967295"),
        ("DECIMAL(2, 2)", "DECIMAL(11, 2)", "0, 0.5, -0.5, 0.99"),
        ("DECIMAL(30, 2)", "DECIMAL(65, 2)", &decimals),
        ("VARCHAR(9) CHARSET latin1", "TEXT CHARSET utf8mb4", "'', 'e', 'é', 'E'"),
        ("VARCHAR(9) CHARSET utf8mb3", "VARCHAR(9) CHARSET utf16", "'', 'e', 'é', 'E'"),
        ("TEXT COMPRESSED", "TEXT", "'', 'a', REPEAT('a',500)"),
        ("ENUM('a', 'b')", "CHAR(3)", "'a', 'b'"),
    ] {
        let (mut sql, relay) = (server.fresh_app(), Relay::with_config(&server, BUDGETS[1]));
        let mut values = Vec::from_iter(values.split(", "));
        let mut swap = |kind: &str, values: &[&str]| {
            let rows = Vec::from_iter(values.iter().enumerate().map(|(id, value)| format!("({id}, {value})")));
            sql.run(&format!("CREATE OR REPLACE TABLE _t_new (id INT PRIMARY KEY, v {kind})"));
            sql.run(&format!("INSERT INTO _t_new VALUES {}", rows.join(", ")));
            sql.run("DROP TABLE IF EXISTS t; RENAME TABLE _t_new TO t");
            relay.catch_up().iter().filter(|it| it["repair"] == "rename").count()
        };
        swap(narrow, &values);
        assert_eq!(swap(wide, &values), 0, "{narrow} to {wide}");
        values.rotate_left(1);
        assert_eq!(swap(wide, &values), values.len(), "{wide}");
    }
}

#[test]
fn a_row_that_is_gone_is_deleted_under_its_number() {
    let server = Server::start(Brand::MariaDb);
    for (key, ids) in [
        ("TINYINT, PRIMARY KEY (id)", ["-128", "-1", "0", "1", "127"]),
        ("MEDIUMINT, PRIMARY KEY (id DESC)", ["-8388608", "-1", "0", "256", "8388607"]),
        ("INT UNSIGNED, PRIMARY KEY (id)", ["0", "255", "256", "2147483648", "4294967295"]),
        ("BIGINT, PRIMARY KEY (id)", ["-9223372036854775808", "-256", "0", "255", "9223372036854775807"]),
    ] {
        let config = format!("{}\nsnapshot.chunk_rows = 2", BUDGETS[1]);
        let (mut sql, relay) = (server.fresh_app(), Relay::with_config(&server, &config));
        sql.run(&format!("CREATE TABLE t (id {key}); INSERT INTO t VALUES ({})", ids.join("), (")));
        relay.catch_up();
        sql.run(&format!("TRUNCATE t; SET sql_log_bin = 0; INSERT INTO t VALUES ({})", ids[1..4].join("), (")));
        let found = BTreeSet::from_iter(summary(&Vec::from_iter(relay.catch_up().into_iter().filter(follows_ddl))));
        assert_eq!(found, BTreeSet::from([ids[0], ids[4]].map(|id| format!("d t {id}"))), "{key}");
    }
}

#[test]
fn maxwells_format_gives_the_reason_too() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, relay) = (teams(&server), Relay::with_config(&server, "output.format = 'maxwell'"));
    relay.catch_up();
    sql.run("TRUNCATE member; ALTER TABLE team ADD size INT DEFAULT 1");
    let events = relay.catch_up();
    assert_valid("maxwell", &events);
    let count =
        |kind: &str, reason: &str| events.iter().filter(|it| it["type"] == kind && it["repair"] == reason).count();
    assert_eq!([count("delete", "truncate"), count("bootstrap-insert", "schema_change"), events.len()], [4, 3, 7]);
}

#[test]
fn one_changed_row_costs_one_event_and_is_counted() {
    for budget in BUDGETS {
        let port = free_port();
        let mut world =
            World::new(Brand::MariaDb, &format!("{budget}\nops.listen = '{port}'\nsnapshot.chunk_rows = 70"), None);
        world.converge();
        world.run("SET sql_log_bin = 0; UPDATE note SET v = 1 WHERE id = 150");
        world.converge();
        world.wait_for_a_pass();
        assert_eq!(world.repairs(), [if budget.is_empty() { "mismatch u note 150" } else { "mismatch r note 150" }]);
        assert_eq!(world.relay.status()["tables"]["app.note"]["repaired_rows"], json!(1));
        assert!(run(&mut world.relay.command("status")).contains("repaired   app.note: 1 row"));
        assert_eq!(metric(port, "fkrelay_mishap_rows_total"), 1.0);
    }
}

#[test]
fn no_type_reads_otherwise_than_it_was_logged() {
    for brand in [Brand::MariaDb, Brand::MySql84] {
        let mut world = World::new(brand, BUDGETS[1], None);
        world.converge();
        let mut sql = world.server.fresh_app();
        ["tables", "rows", "changes", "cascade"].iter().for_each(|section| run_section(&mut sql, section, 0));
        sql.run("DROP TABLE keyless");
        world.wait_for_a_pass();
        assert_eq!(world.repairs().iter().filter(|it| it.starts_with("mismatch")).count(), 0, "{:?}", world.repairs());
    }
}
