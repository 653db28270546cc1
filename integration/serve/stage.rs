//! A source with cascading tables, and fkrelay listening in front of it.

use std::process::Command;

use fkrelay::internals::{Endpoint, LogPosition, TlsMode};

use super::load;
use crate::harness::{Brand, Relay, Running, Server, Sql, free_port, http_get};

/// Small files, so that every test crosses many.
pub const SMALL_FILES: &str = "[log]\nfile_size = \"32KiB\"\n";

pub struct Stage {
    pub running: Option<Running>,
    pub relay: Relay,
    pub source: Server,
    pub port: u16,
    pub metrics_port: u16,
}

impl Stage {
    pub fn new(brand: Brand, config: &str) -> Self {
        Self::on(Server::start(brand), config)
    }

    pub fn on(source: Server, config: &str) -> Self {
        load::create_tables(&mut source.fresh_app());
        let relay = Relay::with_config(&source, config);
        let mut stage = Self { running: None, relay, source, port: free_port(), metrics_port: free_port() };
        stage.start();
        stage
    }

    pub fn launch(&self) -> Running {
        self.relay.start(&[
            "--listen",
            &self.port.to_string(),
            "--metrics",
            &format!("127.0.0.1:{}", self.metrics_port),
        ])
    }

    pub fn start(&mut self) {
        self.running.insert(self.launch()).wait_for_log("serving clients");
    }

    pub fn stop(&mut self) {
        self.running.take().unwrap().terminate().succeeded();
    }

    pub fn restart_with(&mut self, config: &str) {
        self.stop();
        self.relay.set_config(config);
        self.start();
    }

    pub fn endpoint(&self) -> Endpoint {
        let mut endpoint = Endpoint { port: self.port, ..self.source.endpoint() };
        endpoint.tls.mode = Some(TlsMode::Disabled);
        endpoint
    }

    /// As `root`, through fkrelay.
    pub fn sql(&self) -> Sql {
        Sql::connect(&self.endpoint())
    }

    /// As `root`, on the source itself.
    pub fn app(&self) -> Sql {
        let mut sql = self.source.sql();
        sql.run("USE app");
        sql
    }

    /// The end of the log, once it holds all that the source has committed.
    pub fn position(&self) -> LogPosition {
        let status = self.sql().rows(&self.source.brand.reworded("SHOW MASTER STATUS")).remove(0);
        let [file, offset] = [0, 1].map(|column| status[column].clone().unwrap());
        LogPosition { file: LogPosition::parse_file_name(&file).unwrap(), offset: offset.parse().unwrap() }
    }

    /// What the source has logged, as a client that is up to date would name it.
    pub fn gtids(&self) -> String {
        let is_mariadb = self.source.brand.is_mariadb();
        self.source.sql().value(if is_mariadb { "SELECT @@gtid_binlog_pos" } else { "SELECT @@global.gtid_executed" })
    }

    /// One of the source's own client programs, as `root` through fkrelay.
    pub fn program(&self, suffix: &str) -> Command {
        program(self.source.brand, suffix, self.port)
    }

    /// The lines of `/metrics` that begin with `name`.
    pub fn metrics(&self, name: &str) -> Vec<String> {
        let (_, page) = http_get(self.metrics_port, "/metrics");
        page.lines().filter(|line| line.starts_with(name)).map(String::from).collect()
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        if let Some(running) = self.running.as_ref().filter(|_| std::thread::panicking()) {
            eprintln!("fkrelay said:\n{}", running.stderr());
        }
    }
}

/// `suffix` is `dump`, `binlog`, or empty for the shell.
pub fn program(brand: Brand, suffix: &str, port: u16) -> Command {
    let mut command = match brand {
        Brand::MySql | Brand::MySql84 | Brand::MySql9 => Command::new(brand.base().join(format!("bin/mysql{suffix}"))),
        _ => Command::new(format!("mariadb-{suffix}").trim_end_matches('-')),
    };
    command.args(["--no-defaults", "--protocol=tcp", "--host=127.0.0.1", "--user=root"]).arg(format!("--port={port}"));
    command
}
