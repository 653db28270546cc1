//! A real replica that knows only fkrelay's port.

use std::fs::{self, File};

use super::load::{KEYS, TABLES};
use super::stage::{Stage, program};
use crate::harness::{Brand, Server, run, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Position,
    Gtid,
}

pub struct Replica(pub Server);

impl Replica {
    /// With a parallel applier, which is the stricter reader. MySQL has one by default.
    pub fn start(brand: Brand) -> Self {
        let flags = if brand.is_mariadb() { "--slave-parallel-threads=4" } else { "--replica-parallel-workers=4" };
        Self(Server::start_with(brand, &["--server-id=2", flags]))
    }

    /// Loads a dump taken through fkrelay, whose coordinates it then follows.
    pub fn follow(&self, stage: &Stage, mode: Mode, keeps_keys: bool) {
        let brand = self.0.brand;
        let mut sql = self.0.sql();
        sql.run(&brand.reworded("STOP SLAVE; RESET SLAVE ALL; DROP DATABASE IF EXISTS app; RESET MASTER"));
        sql.run(&brand.reworded(&format!(
            "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'root', \
             MASTER_CONNECT_RETRY = 1, MASTER_HEARTBEAT_PERIOD = 0.05",
            stage.port
        )));
        if matches!(brand, Brand::MariaDb11 | Brand::MariaDb118) {
            sql.run("CHANGE MASTER TO MASTER_SSL_VERIFY_SERVER_CERT = 0");
        }
        if brand == Brand::MySql9 {
            sql.run("CHANGE REPLICATION SOURCE TO SOURCE_SSL = 0");
        }
        let coordinates: &[&str] = match (brand.is_mariadb(), mode) {
            (true, Mode::Position) => &["--master-data"],
            (true, Mode::Gtid) => &["--master-data", "--gtid"],
            (false, Mode::Position) => &["--source-data", "--set-gtid-purged=OFF"],
            (false, Mode::Gtid) => &["--source-data=2", "--set-gtid-purged=ON"],
        };
        let dump = self.0.home().join("dump.sql");
        let text = run(stage.program("dump").args(["--single-transaction", "--databases", "app"]).args(coordinates));
        fs::write(&dump, text).unwrap();
        run(program(brand, "", self.0.port).stdin(File::open(dump).unwrap()));
        sql.run("SET sql_log_bin = 0");
        for (table, key) in KEYS.iter().filter(|_| !keeps_keys) {
            sql.run(&format!("ALTER TABLE app.{table} DROP FOREIGN KEY {key}"));
        }
        if !brand.is_mariadb() && mode == Mode::Gtid {
            sql.run(&brand.reworded("CHANGE MASTER TO MASTER_AUTO_POSITION = 1"));
        }
        sql.run(&brand.reworded("START SLAVE"));
    }

    fn status(&self) -> Vec<String> {
        self.0
            .sql()
            .rows(&self.0.brand.reworded("SHOW SLAVE STATUS"))
            .remove(0)
            .into_iter()
            .map(Option::unwrap_or_default)
            .collect()
    }

    fn is_running(status: &[String]) -> bool {
        const BOTH_THREADS: std::ops::Range<usize> = 10..12;
        status[BOTH_THREADS].iter().all(|state| state != "No")
    }

    /// Waits until it has applied what the source has committed so far.
    #[track_caller]
    pub fn catch_up(&self, stage: &Stage) {
        let (position, mut sql) = (stage.position(), self.0.sql());
        let wait = format!("SELECT MASTER_POS_WAIT('{}', {}, 1) >= 0", position.file_name(), position.offset);
        wait_until("the replica", || {
            let status = self.status();
            assert!(Self::is_running(&status), "the replica stopped before {position}: {status:?}");
            sql.value(&self.0.brand.reworded(&wait)) == "1"
        });
    }

    #[track_caller]
    pub fn assert_equals_source(&self, stage: &Stage) {
        self.catch_up(stage);
        let checksum = format!("CHECKSUM TABLE app.{}", TABLES.join(", app."));
        assert_eq!(self.0.sql().rows(&checksum), stage.source.sql().rows(&checksum));
    }

    /// Waits until it stops, and returns its status.
    pub fn failure(&self) -> String {
        wait_until("the replica to stop", || !Self::is_running(&self.status()));
        self.status().join(" ")
    }
}
