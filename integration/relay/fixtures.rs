//! A small schema, and load on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;

use serde_json::Value;

use crate::harness::{Running, Server, Sql, is_row_change, wait_until};

/// Three teams. Team 1 has the members 1 and 2, team 2 has 3, and team 3 has 4.
pub fn teams(server: &Server) -> Sql {
    let mut sql = server.fresh_app();
    sql.run(
        "CREATE TABLE team (id INT PRIMARY KEY);
         CREATE TABLE member (id INT PRIMARY KEY, team INT, name VARCHAR(200),
           CONSTRAINT in_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE);
         INSERT INTO team VALUES (1), (2), (3);
         INSERT INTO member VALUES (1, 1, 'a'), (2, 1, 'b'), (3, 2, 'c'), (4, 3, 'd')",
    );
    sql
}

/// The same tables, with the members 1 to `count` spread over the teams 1 to 20.
pub fn many_members(server: &Server, count: u32) -> Sql {
    let mut sql = teams(server);
    let teams: Vec<String> = (4..=20).map(|id| format!("({id})")).collect();
    let members: Vec<String> = (5..=count).map(|id| format!("({id}, {}, 'm')", id % 20 + 1)).collect();
    sql.run(&format!("INSERT INTO team VALUES {}; INSERT INTO member VALUES {}", teams.join(","), members.join(",")));
    sql
}

/// Chunks of ten rows, and ten chunks a second.
pub const SLOW_SNAPSHOT: &str = "snapshot.rows_per_second = 100\n";

/// Each row change as `op table id`.
pub fn summary(events: &[Value]) -> Vec<String> {
    let describe = |event: &Value| {
        let row = if event["op"] == "d" { &event["before"] } else { &event["after"] };
        format!("{} {} {}", event["op"].as_str().unwrap(), event["source"]["table"].as_str().unwrap(), row["id"])
    };
    events.iter().filter(|event| is_row_change(event)).map(describe).collect()
}

#[track_caller]
pub fn wait_for_change(running: &mut Running, change: &str) {
    running.wait_until(change, |running| summary(&running.events()).iter().any(|seen| seen == change));
}

/// Connections that create, re-key and delete teams until they are told to finish.
pub struct Writers {
    is_finished: Arc<AtomicBool>,
    rounds: Arc<AtomicU64>,
    threads: Vec<JoinHandle<()>>,
}

impl Writers {
    pub fn start(server: &Server, connections: u32, extra_statement: &'static str) -> Self {
        let (is_finished, rounds) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
        let write = |writer: u32| {
            let (mut sql, is_finished, rounds) = (server.sql(), Arc::clone(&is_finished), Arc::clone(&rounds));
            std::thread::spawn(move || {
                sql.run("USE app; SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED");
                for id in (writer * 10_000_000..).step_by(4).take_while(|_| !is_finished.load(Ordering::Relaxed)) {
                    sql.run(&format!("INSERT INTO team VALUES ({id}); INSERT INTO member VALUES ({id}, {id}, 'x'), ({id} + 1, {id}, 'y')"));
                    sql.run(&format!("UPDATE team SET id = id + 1 WHERE id = {id}; DELETE FROM team WHERE id = {id} - 19; {extra_statement}"));
                    rounds.fetch_add(1, Ordering::Relaxed);
                }
            })
        };
        let threads = (1..=connections).map(write).collect();
        let writers = Self { is_finished, rounds, threads };
        writers.wait_for_more_rounds();
        writers
    }

    pub fn wait_for_more_rounds(&self) {
        let target = self.rounds.load(Ordering::Relaxed) + 20;
        wait_until("the writers to go on", || self.rounds.load(Ordering::Relaxed) >= target);
    }

    /// Fails if any write failed.
    pub fn finish(self) {
        self.is_finished.store(true, Ordering::Relaxed);
        self.threads.into_iter().for_each(|thread| thread.join().unwrap());
    }
}

/// Removes every binlog file that holds a transaction.
pub fn purge(sql: &mut Sql) {
    sql.run("FLUSH BINARY LOGS");
    let current = sql.0.binlog_status().unwrap().position.file;
    wait_until("the purge", || {
        sql.run(&format!("PURGE BINARY LOGS TO '{current}'"));
        sql.rows("SHOW BINARY LOGS").len() == 1
    });
}

/// A user with the three grants that the README names. Returns its URL.
pub fn reader_url(server: &Server) -> String {
    server.sql().run("SET sql_log_bin = 0; CREATE USER reader@'127.0.0.1'; GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO reader@'127.0.0.1'");
    server.url().replace("root", "reader")
}

/// SQL for `bytes` bytes that the shadow cannot compress, and that differ with `seed`.
pub fn incompressible(seed: &str, bytes: usize) -> String {
    format!("ENCODE(REPEAT('x', {bytes}), {seed})")
}
