//! A real replica of fkrelay's log, which must end equal to the source without any help from its foreign keys.
//!
//! It replays the DDL, so it cannot be kept free of keys. But its own binlog has each row that it was told to change,
//! and none that a key changed. If that is every change of a stream known to be complete, its keys did nothing.

use std::collections::BTreeSet;
use std::process::Command;

use fkrelay::internals::binlog::SourcePosition;
use serde_json::Value;

use crate::harness::{Brand, Server, Sql, Tables, run, tool, wait_for};

pub struct Replica {
    sql: Sql,
    server: Server,
}

impl Replica {
    pub fn start(brand: Brand) -> Self {
        let mut flags = vec!["--server-id=2", "--log-slave-updates", "--innodb-file-per-table=0"];
        flags.extend((!brand.is_mariadb()).then_some("--replica-parallel-workers=0"));
        let server = Server::start_with(brand, &flags);
        let mut sql = server.sql();
        sql.run("SET time_zone = '+00:00'");
        Self { sql, server }
    }

    /// Builds the tables that the source has at the snapshot, from the same `statements`.
    pub fn load(&mut self, statements: &[String]) {
        self.sql.run(&self.server.brand.reworded("STOP SLAVE; RESET SLAVE ALL"));
        let mut sql = self.server.fresh_app();
        // Right after a write, MariaDB would take up to a second to reset its binlog.
        sql.run(&self.server.brand.reworded("RESET MASTER; SET sql_log_bin = 0"));
        statements.iter().for_each(|statement| sql.run(statement));
        if self.server.brand.is_mariadb() {
            sql.run("SET GLOBAL gtid_slave_pos = ''");
        }
    }

    /// Applies the log at `port`, from its start to `end`.
    pub fn follow(&mut self, port: u16, end: &SourcePosition) -> Result<(), String> {
        let own =
            if self.server.brand.is_mariadb() { ", MASTER_USE_GTID = no, MASTER_SSL = 0" } else { ", MASTER_SSL = 0" };
        self.sql.run(&self.server.brand.reworded(&format!(
            "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {port}, MASTER_USER = 'root', \
             MASTER_LOG_FILE = 'fkrelay-bin.000001', MASTER_LOG_POS = 4, MASTER_HEARTBEAT_PERIOD = 0.05{own}; \
             START SLAVE"
        )));
        let wait =
            self.server.brand.reworded(&format!("SELECT MASTER_POS_WAIT('{}', {}, 1) >= 0", end.file, end.offset));
        let outcome = wait_for("the replica", || {
            const BOTH_THREADS: std::ops::Range<usize> = 10..12;
            if self.sql.value(&wait) == "1" {
                return Some(Ok(()));
            }
            let status = self.sql.rows(&self.server.brand.reworded("SHOW SLAVE STATUS")).remove(0);
            let has_stopped = status[BOTH_THREADS].iter().any(|state| state.as_deref() == Some("No"));
            let status: Vec<String> = status.into_iter().flatten().collect();
            has_stopped.then(|| Err(format!("the replica stopped: {}", status.join(" "))))
        });
        self.sql.run(&self.server.brand.reworded("STOP SLAVE"));
        outcome
    }

    /// In all columns but the `random` ones, for which a replica draws values of its own.
    pub fn require_equal(&mut self, source: &Server, random: &BTreeSet<String>) -> Result<(), String> {
        let read = |sql: &mut Sql| Tables::read_columns(sql, |column, _| !random.contains(column));
        let mut sql = source.sql();
        sql.run("SET time_zone = '+00:00'");
        let (ours, theirs) = (read(&mut self.sql), read(&mut sql));
        ours.require_equal(&theirs).map_err(|mismatch| format!("on the replica, {mismatch}"))
    }

    /// `events` must have replayed exactly.
    pub fn require_no_cascades(&mut self, events: &[Value]) -> Result<(), String> {
        let is_mariadb = self.server.brand.is_mariadb();
        let mut decode =
            Command::new(if is_mariadb { "mariadb-binlog".into() } else { tool("mysql-8.0/bin/mysqlbinlog") });
        decode.args(["--no-defaults", "--verbose", "--base64-output=decode-rows"]);
        let files = self.sql.column("SHOW BINARY LOGS");
        let binlog = run(decode.args(files.iter().map(|file| self.server.home().join("data").join(file))));
        // One sum, since the stream has a delete and a create for an update of a primary key.
        let applied = binlog.matches("\n### DELETE FROM `app`").count() + binlog.matches("\n### UPDATE `app`").count();
        let published = events.iter().filter(|event| event["op"] == "d" || event["op"] == "u").count();
        if applied == published {
            return Ok(());
        }
        Err(format!("the replica was told to update or delete {applied} rows, and the stream has {published}"))
    }
}
