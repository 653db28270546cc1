//! MariaDB drops a foreign key a moment before it logs the statement, while the parent can be written.

use std::sync::atomic::{AtomicBool, Ordering};

use super::fixtures::summary;
use crate::harness::{Brand, Relay, Server, assert_replays, scale};

const KEY: &str = "CONSTRAINT owned FOREIGN KEY (owner) REFERENCES owner (id) ON DELETE CASCADE";

/// The server's tables judge each delete, whichever side of the `ALTER` it fell on.
#[test]
fn a_parent_deleted_while_its_key_is_dropped_gets_no_false_cascade() {
    let rounds = scale("DROP_ROUNDS", 150);
    for brand in [Brand::MariaDb, Brand::MariaDb11] {
        let server = Server::start(brand);
        let (mut sql, mut deleter) = (server.fresh_app(), server.sql());
        sql.run(&format!(
            "CREATE TABLE owner (id INT PRIMARY KEY); CREATE TABLE pet (id INT PRIMARY KEY, owner INT, KEY (owner));
             INSERT INTO owner SELECT seq FROM seq_1_to_{0}; INSERT INTO pet SELECT seq, seq FROM seq_1_to_{0}; SET foreign_key_checks = 0",
            rounds * 100
        ));
        let relay = Relay::new(&server);
        let events = relay.catch_up();
        for _ in 0..rounds {
            sql.run(&format!("ALTER TABLE pet ADD {KEY}"));
            let is_dropped = AtomicBool::new(false);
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
        }
        assert_replays(&[events, relay.catch_up()].concat(), &mut sql);
    }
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
