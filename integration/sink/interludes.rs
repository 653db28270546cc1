//! What is done with the data directory while Kafka's sink is not running.

use std::fs;

use serde_json::Value;

use super::broker::Broker;
use super::{copy_folder, kafka_config, values, wait_for_record};
use crate::harness::{Brand, Relay, Server, assert_mirrors, free_port};
use crate::relay::fixtures::{SLOW_SNAPSHOT, many_members, purge, teams};

fn events(broker: &Broker, name: &str) -> Vec<Value> {
    values(&broker.records(&format!("{name}.app.")))
}

#[test]
fn another_run_in_the_middle_of_the_first_snapshot_loses_no_delete() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    for interlude in ["stdout", "listen", "verify", "jump"] {
        let mut sql = server.fresh_app();
        sql.run(
            "CREATE TABLE node (id INT PRIMARY KEY, up INT, FOREIGN KEY (up) REFERENCES node (id) ON DELETE CASCADE);
             INSERT INTO node SELECT seq, IF(seq = 2000, 1, NULL) FROM seq_1_to_2000",
        );
        let name = format!("interlude-{interlude}");
        let config = kafka_config(&broker, &name, "", "");
        let relay = Relay::with_config(&server, &format!("{SLOW_SNAPSHOT}{config}"));
        let mut running = relay.start(&[]);
        wait_for_record(&mut running, &broker, &name, r#""id":9,"#);
        // The cascade reaches rows that are not read yet, so the table's changes are withheld from here on.
        sql.run("DELETE FROM node WHERE id = 1; DELETE FROM node WHERE id = 5");
        let end = sql.0.binlog_status().unwrap().position.to_string();
        running.wait_until("the deletes", |_| relay.status()["source"]["position"] == end);
        running.terminate().succeeded();

        relay.set_config("");
        match interlude {
            "stdout" => assert_mirrors(&relay.catch_up(), &mut sql, &["node"]),
            "listen" => {
                drop(relay.ask("run", &["--until=caught-up", "--listen", &free_port().to_string()]).succeeded())
            }
            "verify" => drop(relay.ask("verify", &[]).succeeded()),
            _ => {
                sql.run("DELETE FROM node WHERE id = 7");
                purge(&mut sql);
                relay.ask("verify", &["--repair"]).succeeded();
            }
        }
        relay.set_config(&config);
        relay.catch_up();
        assert_mirrors(&events(&broker, &name), &mut sql, &["node"]);
    }
}

#[test]
fn verify_after_a_kill_publishes_no_table_twice() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let (mut sql, relay) = (teams(&server), Relay::with_config(&server, &kafka_config(&broker, "killed", "", "")));
    relay.catch_up();
    let mut running = relay.start(&[]);
    sql.run("ALTER TABLE member ADD age INT");
    relay.wait_for_present(&mut running, &mut sql);
    running.kill();
    relay.ask("verify", &[]).succeeded();
    relay.catch_up();
    assert_eq!(events(&broker, "killed").len(), 7);
}

#[test]
fn a_damaged_or_missing_cursor_file_loses_nothing() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    for name in ["cursor-flipped", "cursor-garbled", "cursor-missing"] {
        let mut sql = many_members(&server, 300);
        let relay = Relay::with_config(&server, &kafka_config(&broker, name, "", "[log]\nfile_size = '2KiB'"));
        relay.catch_up();
        (1..=9).for_each(|id| sql.run(&format!("DELETE FROM team WHERE id = {id}")));
        // This moves the log ahead of the sink.
        relay.ask("verify", &[]).succeeded();
        let path = relay.data_dir().join("log/cursor-kafka.json");
        let mut cursor: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        let later = cursor["position"]["file"].as_u64().unwrap() + 2;
        cursor["position"] = serde_json::json!({"file": later, "offset": 4});
        match name {
            "cursor-flipped" => fs::write(path, cursor.to_string()),
            "cursor-garbled" => fs::write(path, "\0\0\0"),
            _ => fs::remove_file(path),
        }
        .unwrap();
        relay.catch_up();
        assert_mirrors(&events(&broker, name), &mut sql, &["team", "member"]);
    }
}

#[test]
fn a_restored_copy_withholds_no_delete_from_a_table_that_kafka_has_had_since() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let config = |tables: &str| kafka_config(&broker, "joined", &format!("include_tables = ['app.{tables}']"), "");
    let (mut sql, relay) = (teams(&server), Relay::with_config(&server, &config("team")));
    relay.catch_up();
    let copy = relay.home().join("copy");
    copy_folder(&relay.data_dir(), &copy);
    relay.set_config(&config("*"));
    relay.catch_up();
    fs::remove_dir_all(relay.data_dir()).unwrap();
    copy_folder(&copy, &relay.data_dir());
    sql.run("DELETE FROM member WHERE id = 2");
    relay.catch_up();
    assert_mirrors(&events(&broker, "joined"), &mut sql, &["team", "member"]);
}
