//! What is deleted at the source leaves every file within `log.retain_age` and a tenth.

use std::time::Duration;

use super::{assert_not_on_disk, is_on_disk};
use crate::harness::{Brand, Relay, Server, Sql, files_with, wait_until};
use crate::sink::broker::Broker;
use crate::sink::kafka_config;

const AGE: Duration = Duration::from_secs(3);
const RETENTION: &str = "log.retain_age = '3s'\n";
const ERASED: [&str; 5] = ["deleted-person", "cascaded-letter", "overwritten-name", "dropped-column", "dropped-table"];
const ERASE: &str = "DELETE FROM person WHERE name = 'deleted-person';
    UPDATE person SET name = 'nobody' WHERE name = 'overwritten-name'; ALTER TABLE letter DROP more; DROP TABLE diary";

/// Enough rows that erasing a few is no reason for a merge, and that blocks are compressed.
fn people(server: &Server) -> Sql {
    let mut sql = server.fresh_app();
    sql.run(
        "CREATE TABLE person (name VARCHAR(40) PRIMARY KEY);
         CREATE TABLE letter (id INT PRIMARY KEY, person VARCHAR(40), body TEXT, more TEXT,
           FOREIGN KEY (person) REFERENCES person (name) ON DELETE CASCADE ON UPDATE CASCADE);
         CREATE TABLE diary (id INT PRIMARY KEY, body TEXT);
         INSERT INTO person SELECT CONCAT('staying-person-', seq) FROM seq_1_to_2000;
         INSERT INTO person VALUES ('deleted-person'), ('overwritten-name');
         INSERT INTO letter SELECT seq, CONCAT('staying-person-', seq), 'staying-letter', NULL FROM seq_1_to_2000;
         INSERT INTO letter VALUES (-1, 'deleted-person', 'cascaded-letter', NULL), (-2, 'overwritten-name', '', 'dropped-column');
         INSERT INTO diary VALUES (1, 'dropped-table')",
    );
    sql
}

fn assert_all_in_shadow(relay: &Relay) {
    for text in ERASED {
        assert!(!files_with(&relay.data_dir().join("shadow"), text).is_empty(), "{text} cannot be found");
    }
}

#[test]
fn a_running_fkrelay_erases_what_is_deleted() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    for config in [RETENTION.to_owned(), RETENTION.to_owned() + &kafka_config(&broker, "erased", "", "")] {
        let (mut sql, relay) = (people(&server), Relay::with_config(&server, &config));
        relay.catch_up();
        assert_all_in_shadow(&relay);
        let mut running = relay.start(&[]);
        sql.run(ERASE);
        relay.wait_for_present(&mut running, &mut sql);
        // The log's definitions name no value, so none of these has a reason to stay.
        wait_until("the erasure", || ERASED.iter().all(|text| !is_on_disk(&relay, text)));
        running.terminate().succeeded();
        ERASED.iter().for_each(|text| assert_not_on_disk(&relay, text));
        assert!(is_on_disk(&relay, "staying-letter"));
        relay.ask("verify", &[]).succeeded();
    }
}

#[test]
fn the_first_short_run_after_that_time_erases_deleted_rows() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, relay) = (people(&server), Relay::with_config(&server, RETENTION));
    relay.catch_up();
    assert_all_in_shadow(&relay);
    sql.run(ERASE);
    relay.catch_up();
    std::thread::sleep(AGE + AGE / 10);
    relay.catch_up();
    ERASED.iter().filter(|text| **text != "dropped-column").for_each(|text| assert_not_on_disk(&relay, text));
    assert!(is_on_disk(&relay, "staying-letter"));
}
