//! stdout and Kafka, held against a real broker, Debezium and Maxwell.

pub mod broker;
pub mod peers;
pub mod security;

mod avro;
mod cluster;
mod connect;
mod consumers;
mod delivery;
mod filters;
mod imports;
mod interludes;
#[cfg(feature = "msk-iam")]
mod msk;
mod names;
mod overtaking;
mod parity;
mod registries;
mod remedies;
mod restores;
mod schemas;
mod snapshots;
mod stalls;
mod stdout;
mod swap;
mod unavailable;
mod working_copies;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use self::broker::{Broker, Record};
use crate::harness::{
    Finished, Relay, Running, Server, Sql, assert_replays, http_get, is_row_change, project_file, run,
};

pub const TEAMS: &str = "
    CREATE TABLE team (id INT PRIMARY KEY, name VARCHAR(40));
    CREATE TABLE member (id INT PRIMARY KEY, team INT, note MEDIUMTEXT,
        CONSTRAINT in_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE)";

/// For `crash_after_a_split`. A split comes after half of this, and up to 32 slowed rows later.
const SLOW: &str = "transaction_timeout = '12s'";

/// `output` and `kafka` are added to the config's tables of those names.
pub fn kafka_config(broker: &Broker, name: &str, output: &str, kafka: &str) -> String {
    format!("[output]\nname = '{name}'\n{output}\n[kafka]\nbrokers = '{}'\n{kafka}", broker.address())
}

fn kafka_relay(server: &Server, broker: &Broker, name: &str, output: &str) -> Relay {
    Relay::with_config(server, &kafka_config(broker, name, output, ""))
}

pub fn values(records: &[Record]) -> Vec<Value> {
    records.iter().map(Record::json).collect()
}

/// Waits until a topic whose name begins with `prefix` has a value that holds `text`.
#[track_caller]
pub fn wait_for_record(publisher: &mut Running, broker: &Broker, prefix: &str, text: &str) {
    publisher.wait_until(text, |_| {
        broker.records(prefix).iter().any(|record| record.value.as_ref().is_some_and(|value| value.contains(text)))
    });
}

/// Step `n` of a load, which returns how many events it is to give.
pub fn write_step(sql: &mut Sql, n: u64) -> usize {
    sql.run(&format!(
        "BEGIN; INSERT INTO team VALUES ({n}, 'new');
        INSERT INTO member SELECT {n} * 10 + seq, {n}, 'note' FROM seq_0_to_9;
        UPDATE team SET name = 'named' WHERE id = {n}; COMMIT"
    ));
    let (statement, events) = match n % 3 {
        0 => ("UPDATE team SET name = 'kept'", 1),
        1 => ("DELETE FROM team", 11),
        _ => ("UPDATE team SET id = -id", 12),
    };
    sql.run(&format!("{statement} WHERE id = {n}"));
    12 + events
}

/// A repeated or missing event breaks the replay, unless it is one of a pair that cancels: hence the count.
#[track_caller]
pub fn assert_exactly_once(broker: &Broker, name: &str, sql: &mut Sql, expected: usize) -> Vec<Value> {
    let mut events = values(&broker.records(&format!("{name}.app.")));
    events.retain(is_row_change);
    assert_eq!(events.len(), expected);
    assert_replays(&events, sql);
    events
}

pub fn crash_at(relay: &Relay, point: &str) {
    crash_slowed_at(relay, point, "");
}

/// Each record is held up, so that a few hundred outlast half of `SLOW`'s time-out on any broker.
#[track_caller]
fn crash_after_a_split(relay: &Relay) {
    // The first commit holds only the cursor.
    crash_slowed_at(relay, "kafka-after-commit:2", "kafka-after-send");
}

#[track_caller]
fn crash_slowed_at(relay: &Relay, point: &str, slow_points: &str) {
    let variables = [("CRASH_POINT", point), ("SLOW_POINTS", slow_points)];
    let crashed = Running::start(relay.command("run").args(["--until", "caught-up"]).envs(variables)).wait();
    assert!(crashed.code.is_none() && crashed.stderr.contains("crash point"), "{point}: {}", crashed.stderr);
}

/// A wait that gives up sooner than the harness's, for tests of hangs.
#[track_caller]
fn within(seconds: u64, running: &mut Running, what: &str, mut condition: impl FnMut(&Running) -> bool) {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    running.wait_until(what, |running| {
        assert!(Instant::now() < deadline, "gave up waiting for {what}:\n{}", running.stderr());
        condition(running)
    });
}

#[track_caller]
fn end_within(seconds: u64, mut running: Running) -> Finished {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    while !running.has_ended() {
        assert!(Instant::now() < deadline, "the program does not end:\n{}", running.stderr());
        std::thread::sleep(Duration::from_millis(25));
    }
    running.wait()
}

/// `fkrelay_wait_seconds` for one peer, or zero if there is no such series.
fn wait_seconds(port: u16, peer: &str) -> u64 {
    let (series, (_, page)) = (format!("fkrelay_wait_seconds{{peer=\"{peer}\"}} "), http_get(port, "/metrics"));
    page.lines().find_map(|line| line.strip_prefix(&series)).map_or(0, |value| value.parse().unwrap())
}

/// What `fkrelay status` prints.
fn status(relay: &Relay) -> String {
    Running::start(crate::harness::fkrelay().args(["status", "--data-dir"]).arg(relay.data_dir())).wait().stdout
}

pub fn copy_folder(from: &Path, to: &Path) {
    run(Command::new("cp").arg("-a").args([from, to]));
}

/// Runs one section of the workload that has every column type. `@n` is added to the keys of new rows.
pub fn run_section(sql: &mut Sql, section: &str, n: u32) {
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
pub fn assert_valid(format: &str, events: &[Value]) {
    let schema = fs::read(project_file(&format!("schemas/{format}.schema.json"))).unwrap();
    let validator = jsonschema::validator_for(&serde_json::from_slice(&schema).unwrap()).unwrap();
    assert!(!events.is_empty() && !validator.is_valid(&serde_json::json!({"op": "c"})));
    for event in events {
        assert!(validator.is_valid(event), "not valid by schemas/{format}.schema.json: {event}");
    }
}
