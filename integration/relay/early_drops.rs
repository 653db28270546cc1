//! MariaDB drops a foreign key a moment before it logs the statement, while the parent can be written.

use std::sync::atomic::{AtomicBool, Ordering};

use fkrelay::internals::binlog::SourcePosition;

use super::fixtures::summary;
use crate::harness::{Brand, Relay, Server, Sql, assert_replays, scale, wait_until};

const KEY: &str = "CONSTRAINT owned FOREIGN KEY (owner) REFERENCES owner (id) ON DELETE CASCADE";

/// The server's tables judge each delete, whichever side of the `ALTER` it fell on.
#[test]
fn a_parent_deleted_while_its_key_is_dropped_gets_no_false_cascade() {
    for brand in [Brand::MariaDb, Brand::MariaDb11] {
        let server = Server::start(brand);
        let (mut sql, mut deleter) = (server.fresh_app(), server.sql());
        sql.run(
            "CREATE TABLE owner (id INT PRIMARY KEY); CREATE TABLE pet (id INT PRIMARY KEY, owner INT, KEY (owner));
             SET foreign_key_checks = 0",
        );
        let relay = Relay::new(&server);
        let events = relay.catch_up();
        let (mut round, mut races) = (0, 0);
        wait_until("deletes to overtake the dropping of their key", || {
            round += 1;
            let ids = format!("seq_{}_to_{}", round * 100, round * 100 + 99);
            sql.run(&format!(
                "INSERT INTO owner SELECT seq FROM {ids}; INSERT INTO pet SELECT seq, seq FROM {ids};
                 ALTER TABLE pet ADD {KEY}"
            ));
            let (start, is_dropped) = (sql.0.binlog_status().unwrap().position, AtomicBool::new(false));
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    for _ in (0..100).take_while(|_| !is_dropped.load(Ordering::Relaxed)) {
                        // It can lose a deadlock with the ALTER.
                        let _ = deleter.0.execute("DELETE FROM app.owner LIMIT 1");
                    }
                });
                sql.run("DO SLEEP(0.001); ALTER TABLE pet DROP FOREIGN KEY owned");
                is_dropped.store(true, Ordering::Relaxed);
            });
            races += u64::from(has_early_delete(&mut sql, &start));
            races >= scale("DROP_RACES", 3)
        });
        assert_replays(&[events, relay.catch_up()].concat(), &mut sql);
    }
}

/// Whether a delete since `start` was logged before the `ALTER`, and without a map of the child.
fn has_early_delete(sql: &mut Sql, start: &SourcePosition) -> bool {
    let events = sql.rows(&format!("SHOW BINLOG EVENTS IN '{}' FROM {}", start.file, start.offset));
    let infos = events.iter().filter_map(|event| event[5].as_deref()).take_while(|info| !info.contains("DROP FOREIGN"));
    let maps = |table: &str| infos.clone().filter(|info| info.ends_with(table)).count();
    maps("(app.owner)") > maps("(app.pet)")
}

/// Such a statement has no map of the child, and cascades all the same.
#[test]
fn a_statement_from_before_its_key_still_cascades() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run(
        "CREATE TABLE owner (id INT PRIMARY KEY); CREATE TABLE pet (id INT PRIMARY KEY, owner INT, KEY (owner));
         INSERT INTO owner VALUES (1), (2), (3); INSERT INTO pet VALUES (2, 2), (3, 3)",
    );
    let relay = Relay::new(&server);
    let events = relay.catch_up();
    let mut early = server.sql();
    early.run("PREPARE remove FROM 'DELETE FROM app.owner WHERE id = ?'; EXECUTE remove USING 1");
    sql.run(&format!("SET foreign_key_checks = 0; ALTER TABLE pet ADD {KEY}"));
    early.run("EXECUTE remove USING 2");
    sql.run("INSERT INTO pet VALUES (4, 3); ALTER TABLE pet DROP FOREIGN KEY owned");
    let later = relay.catch_up();
    assert!(summary(&later).contains(&"d pet 2".to_owned()));
    assert_replays(&[events, later].concat(), &mut sql);
}
