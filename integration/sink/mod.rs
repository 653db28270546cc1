//! stdout and Kafka, held against a real broker, Debezium and Maxwell.

pub mod broker;
pub mod peers;

mod connect;
mod delivery;
mod filters;
mod parity;
mod security;
mod stdout;
mod working_copies;

use std::fs;

use serde_json::Value;

use self::broker::{Broker, Record};
use crate::harness::{Relay, Running, Server, Sql, project_file};

const TEAMS: &str = "
    CREATE TABLE team (id INT PRIMARY KEY, name VARCHAR(40));
    CREATE TABLE member (id INT PRIMARY KEY, team INT, note MEDIUMTEXT,
        CONSTRAINT in_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE)";

/// `output` and `kafka` are added to the config's tables of those names.
fn kafka_config(broker: &Broker, name: &str, output: &str, kafka: &str) -> String {
    format!("[output]\nname = '{name}'\n{output}\n[kafka]\nbrokers = '{}'\n{kafka}", broker.address())
}

fn kafka_relay(server: &Server, broker: &Broker, name: &str, output: &str) -> Relay {
    Relay::with_config(server, &kafka_config(broker, name, output, ""))
}

fn values(records: &[Record]) -> Vec<Value> {
    records.iter().map(Record::json).collect()
}

/// Waits until a topic whose name begins with `prefix` has a value that holds `text`.
#[track_caller]
fn wait_for_record(publisher: &mut Running, broker: &Broker, prefix: &str, text: &str) {
    publisher.wait_until(text, |_| {
        broker.records(prefix).iter().any(|record| record.value.as_ref().is_some_and(|value| value.contains(text)))
    });
}

/// Runs one section of the workload that has every column type. `@n` is added to the keys of new rows.
fn run_section(sql: &mut Sql, section: &str, n: u32) {
    let workload = fs::read_to_string(project_file("integration/sink/types.sql")).unwrap();
    // On MariaDB the one is a name for the other, but Maxwell takes it for MySQL's and stops.
    let is_mariadb = sql.value("SELECT VERSION()").contains("MariaDB");
    let workload = if is_mariadb { workload.replace("j JSON", "j LONGTEXT") } else { workload };
    let heading = format!("-- {section}");
    sql.run(&format!("SET @n = {n}"));
    let lines = workload.lines().skip_while(|line| *line != heading).skip(1);
    lines.take_while(|line| !line.starts_with("-- ")).for_each(|line| sql.run(line));
}

#[track_caller]
fn assert_valid(format: &str, events: &[Value]) {
    let schema = fs::read(project_file(&format!("schemas/{format}.schema.json"))).unwrap();
    let validator = jsonschema::validator_for(&serde_json::from_slice(&schema).unwrap()).unwrap();
    assert!(!events.is_empty() && !validator.is_valid(&serde_json::json!({"op": "c"})));
    for event in events {
        assert!(validator.is_valid(event), "not valid by schemas/{format}.schema.json: {event}");
    }
}
