//! Losing a host loses nothing: with a standby, with a backup, and with neither.

mod backups;
mod lost;
mod mishaps;
mod roles;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::{PlainConsumer, Relay, Running, Server, Sql, Tables, patience, table_of};
use crate::sink::broker::{Broker, Record};
use crate::sink::{TEAMS, write_step};

/// One fkrelay of a group.
struct Member {
    relay: Relay,
    running: Option<Running>,
    /// What its runs that have ended have logged.
    said: String,
}

impl Member {
    fn start(relay: Relay) -> Self {
        Self { running: Some(relay.start(&[])), relay, said: String::new() }
    }

    fn running(&mut self) -> &mut Running {
        self.running.as_mut().unwrap()
    }

    fn start_again(&mut self) {
        self.running = Some(self.relay.start(&[]));
    }

    #[track_caller]
    fn end(&mut self, is_killed: bool) {
        assert!(!self.running().has_ended(), "it has exited:\n{}", self.log());
        let running = self.running.take().unwrap();
        self.said += &if is_killed { running.kill() } else { running.terminate().succeeded() }.stderr;
    }

    fn log(&self) -> String {
        self.said.clone() + &self.running.as_ref().map(Running::stderr).unwrap_or_default()
    }

    /// The `member` field of its status.
    fn standing(&self) -> Value {
        let has_begun = self.relay.data_dir().join("format.json").exists();
        if has_begun { self.relay.status()["member"].take() } else { Value::Null }
    }

    #[track_caller]
    fn wait_for(&mut self, what: &str, holds: impl Fn(&Value) -> bool) {
        let deadline = Instant::now() + patience();
        while !holds(&self.standing()) {
            assert!(
                Instant::now() < deadline && !self.running().has_ended(),
                "no {what}: {}\n{}",
                self.relay.status(),
                self.log()
            );
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    #[track_caller]
    fn wait_until_leading(&mut self) {
        self.wait_for("lead", |it| it["role"] == "leader");
        self.running().wait_for_log("publishing to Kafka");
    }

    /// Waits until it is a standby that could take over with no table to check.
    #[track_caller]
    fn wait_until_ready(&mut self) {
        self.running().wait_until_following();
        let is_ready =
            |it: &Value| it["role"] == "standby" && it["can_take_over"] == true && it["tables_in_doubt"] == 0;
        self.wait_for("readiness", is_ready);
    }
}

/// The tables of `TEAMS`, with a few rows.
fn stocked(server: &Server) -> Sql {
    let mut sql = server.fresh_app();
    sql.run(&format!(
        "{TEAMS}; INSERT INTO team (id) VALUES (1), (2); INSERT INTO member (id, team) VALUES (1, 1), (2, 2)"
    ));
    sql
}

/// Cascading writes to the tables of `TEAMS`.
struct Load {
    is_over: Arc<AtomicBool>,
    writer: Option<JoinHandle<usize>>,
}

impl Load {
    /// Its teams have ids from `first` on.
    fn start(server: &Server, first: u64) -> Self {
        let (is_over, mut sql) = (Arc::new(AtomicBool::new(false)), server.sql());
        let ends = Arc::clone(&is_over);
        sql.run("USE app");
        let steps = (first..).take_while(move |_| !ends.load(Ordering::Relaxed));
        let steps = steps.inspect(|_| std::thread::sleep(Duration::from_millis(40)));
        Self { is_over, writer: Some(std::thread::spawn(move || steps.map(|n| write_step(&mut sql, n)).sum())) }
    }

    /// Returns how many events it is to give.
    fn finish(mut self) -> usize {
        self.is_over.store(true, Ordering::Relaxed);
        self.writer.take().unwrap().join().unwrap()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}

fn is_logged(event: &Value) -> bool {
    event["source"]["server_id"] != 0
}

/// The records of the tables' topics, without tombstones.
fn row_records(broker: &Broker, name: &str) -> Vec<(Record, Value)> {
    let records = broker.records(&format!("{name}.app.")).into_iter().filter(|record| record.value.is_some());
    records.map(|record| (record.clone(), record.json())).collect()
}

fn difference(broker: &Broker, name: &str, server: &Tables) -> Result<(), String> {
    let mut consumer = PlainConsumer::default();
    for (record, event) in row_records(broker, name) {
        let event = event.get("payload").cloned().unwrap_or(event);
        let table = table_of(&event);
        consumer.put(table, record.key.unwrap(), if event["op"] == "d" { &Value::Null } else { &event });
    }
    consumer.require_equal(server)
}

/// Waits until a plain consumer has the source's rows.
#[track_caller]
fn converge(broker: &Broker, name: &str, sql: &mut Sql, members: &[&Member]) {
    let (server, deadline) = (Tables::read(sql), Instant::now() + patience());
    while let Err(difference) = difference(broker, name, &server) {
        let logs = || Vec::from_iter(members.iter().map(|it| it.log())).join("\n----\n");
        assert!(Instant::now() < deadline && !members.is_empty(), "{difference}\n{}", logs());
        std::thread::sleep(Duration::from_millis(300));
    }
}

/// Each partition has the source's transactions in order, none of their events comes twice, and no snapshot or repair
/// tells consumers what they know. Returns how many events the transactions have given.
#[track_caller]
fn assert_nothing_repeats(broker: &Broker, name: &str) -> usize {
    let (mut rows, mut reached, mut logged) = (BTreeMap::new(), BTreeMap::new(), BTreeSet::new());
    for (record, event) in row_records(broker, name) {
        let key = (record.topic.clone(), record.key.unwrap());
        let held = rows.insert(key.clone(), event["after"].clone());
        if !is_logged(&event) {
            assert_ne!(held.unwrap_or_default(), event["after"], "this is no news: {event}");
            continue;
        }
        let source = &event["source"];
        let number: u64 = source["gtid"].as_str().unwrap().rsplit('-').next().unwrap().parse().unwrap();
        assert!(reached.insert((record.topic, record.partition), number) <= Some(number), "out of order: {event}");
        assert!(
            logged.insert((key, number, event["before"].to_string(), event["after"].to_string())),
            "twice: {event}"
        );
    }
    logged.len()
}
