//! The table `t` twice: `migrate` changes the one in `app`, and the server's own ALTER the one in `control`.

use std::process::Command;

use super::club::{assert_same, definitions};
use crate::harness::{Brand, Finished, Relay, Running, Server, Sql};

/// Central European time for 2024, in which 02:30 on October 27 comes twice and 02:30 on March 31 never.
const SUMMER_TIME: &str = "INSERT INTO mysql.time_zone VALUES (1, 'N');
    INSERT INTO mysql.time_zone_name VALUES ('Test/Summer', 1);
    INSERT INTO mysql.time_zone_transition_type VALUES (1, 0, 3600, 0, 'CET'), (1, 1, 7200, 1, 'CEST');
    INSERT INTO mysql.time_zone_transition VALUES (1, 1711846800, 1), (1, 1729990800, 0);
    SET GLOBAL time_zone = 'Test/Summer'";
/// In UTC, and as a session that takes any value.
pub const LENIENT: &str = "SET time_zone = '+00:00', sql_mode = 'ALLOW_INVALID_DATES,NO_AUTO_VALUE_ON_ZERO'";

pub struct Twins {
    pub server: Server,
    pub relay: Relay,
}

impl Twins {
    pub fn start(brand: Brand, flags: &[&str]) -> Self {
        let server = Server::start_with(brand, flags);
        Self { relay: Self::relay(&server), server }
    }

    pub fn in_summer_time(brand: Brand, flags: &[&str]) -> Self {
        let twins = Self::start(brand, flags);
        twins.server.sql().run(SUMMER_TIME);
        twins
    }

    fn relay(server: &Server) -> Relay {
        // TLS would take most of a small migration's time.
        Relay::with_config(server, "[source.tls]\nmode = \"disabled\"\n")
    }

    /// A session with the server's own zone and mode.
    pub fn sql(&self, schema: &str) -> Sql {
        let mut sql = self.server.sql();
        sql.run(&format!("SET time_zone = DEFAULT; USE {schema}"));
        sql
    }

    /// Forgets all tables and migrations, and runs `statements` in both schemas.
    pub fn create(&mut self, statements: &str) {
        self.server.fresh_app().run("CREATE DATABASE control");
        self.relay = Self::relay(&self.server);
        self.both(statements);
    }

    pub fn both(&self, statements: &str) {
        ["app", "control"].iter().for_each(|schema| self.sql(schema).run(statements));
    }

    pub fn command(&self, clauses: &str, flags: &[&str]) -> Command {
        let mut command = self.relay.command("migrate");
        command.args(["app.t", &format!("--alter={clauses}")]).args(flags);
        command
    }

    pub fn plan(&self, clauses: &str) -> Finished {
        Running::start(&mut self.command(clauses, &[])).wait()
    }

    pub fn migrate(&self, clauses: &str, flags: &[&str]) -> Finished {
        Running::start(self.command(clauses, flags).args(["--execute", "--drop-old"])).wait()
    }

    /// Starts a migration that waits until `Relay::release`.
    pub fn start_postponed(&self, clauses: &str, flags: &[&str]) -> Running {
        let mut command = self.command(clauses, flags);
        command.args(["--execute", "--drop-old", "--postpone-file"]).arg(self.relay.hold());
        let mut running = Running::start(&mut command);
        running.wait_for_log("postponing");
        running
    }

    pub fn abort(&self) {
        Running::start(self.relay.command("migrate").args(["app.t", "--abort"])).wait().succeeded();
    }

    /// Makes the change both ways, which must have the same result.
    #[track_caller]
    pub fn assert_as_alter(&self, clauses: &str, flags: &[&str]) {
        let finished = self.migrate(clauses, flags);
        assert_eq!(finished.code, Some(0), "{:?}, {clauses}: {}", self.server.brand, finished.stderr);
        self.assert_changed(clauses);
    }

    #[track_caller]
    pub fn assert_changed(&self, clauses: &str) {
        self.sql("control").run(&format!("ALTER TABLE t {clauses}"));
        self.assert_equal(clauses);
    }

    #[track_caller]
    pub fn assert_equal(&self, context: &str) {
        let [ours, theirs] = ["app", "control"].map(|schema| {
            let mut sql = self.server.sql();
            sql.run("SET sql_mode = ''");
            [definitions(&mut sql, schema), cells(&mut sql, schema)].concat()
        });
        assert_same(&ours, &theirs, (self.server.brand, format!("{context:.300}")));
    }

    /// The answer to `query` in `app`, which must be the one in `control`.
    #[track_caller]
    pub fn answer(&self, query: &str) -> Vec<String> {
        let [ours, theirs] = ["app", "control"].map(|schema| self.sql(schema).column(query));
        assert_eq!(ours, theirs, "{:?}: {query}", self.server.brand);
        ours
    }
}

/// SQL for text that tells any two values of a column of this type apart.
pub fn exactly(column: &str, kind: &str) -> String {
    let kind = kind.to_lowercase();
    match ["float", "double", "enum", "set"].iter().any(|name| kind.starts_with(name)) {
        true => format!("CONCAT(HEX(CAST({column} AS BINARY)), ' ', {column} * 1e0)"),
        false => format!("HEX(CAST({column} AS BINARY))"),
    }
}

/// A line for each cell of `t`, with its row's first cell.
fn cells(sql: &mut Sql, schema: &str) -> Vec<String> {
    let columns = sql.rows(&format!("SHOW COLUMNS FROM {schema}.t"));
    let columns = Vec::from_iter(columns.iter().map(|it| (it[0].clone().unwrap(), it[1].clone().unwrap())));
    let list = Vec::from_iter(columns.iter().map(|(name, kind)| exactly(&format!("`{name}`"), kind))).join(", ");
    let mut lines = Vec::new();
    for row in sql.rows(&format!("SELECT {list} FROM {schema}.t")) {
        lines.extend(
            row.iter().zip(&columns).map(|(cell, (name, kind))| format!("{:?} {name} {kind}: {cell:?}", row[0])),
        );
    }
    lines.sort();
    lines
}
