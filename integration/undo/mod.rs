//! `fkrelay history`, and the scripts of `fkrelay undo` in the servers' own clients.

mod exactness;
mod history;
mod later_work;
mod random;
mod refusals;
mod size;

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use crate::harness::{Brand, Finished, Relay, Server, Sql};

/// A session in which a careless script would go wrong.
const AWKWARD_SESSION: [&str; 3] = [
    "--init-command=SET sql_mode = 'ANSI,TRADITIONAL,NO_BACKSLASH_ESCAPES,PAD_CHAR_TO_FULL_LENGTH', \
     time_zone = '+05:30', sql_safe_updates = 1, sql_auto_is_null = 1",
    "--default-character-set=latin1",
    "--max-allowed-packet=1M",
];

/// A source, a session on it, and an fkrelay that runs only to catch up.
struct Scene {
    sql: Sql,
    relay: Relay,
    server: Server,
}

impl Scene {
    fn new(brand: Brand, config: &str, setup: &str) -> Self {
        let server = Server::start(brand);
        let mut sql = server.fresh_app();
        sql.run(setup);
        let relay = Relay::with_config(&server, config);
        relay.catch_up();
        Self { sql, relay, server }
    }

    /// Teams, their players, and the players' shirts.
    fn club(brand: Brand, config: &str) -> Self {
        let setup = "CREATE TABLE team (id INT PRIMARY KEY, name VARCHAR(20) UNIQUE);
             CREATE TABLE player (id INT PRIMARY KEY, team INT, name VARCHAR(20), email VARCHAR(20), KEY (email),
               CONSTRAINT in_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE);
             CREATE TABLE shirt (id INT PRIMARY KEY, player INT, color VARCHAR(20),
               CONSTRAINT worn_by FOREIGN KEY (player) REFERENCES player (id) ON DELETE SET NULL);
             INSERT INTO team VALUES (1, 'red'), (2, 'blue');
             INSERT INTO player VALUES (10, 1, 'Ann', 'ann@x'), (11, 1, 'Bo', 'bo@x'), (12, 2, 'Cy', 'cy@x');
             INSERT INTO shirt VALUES (7, 10, 'red')";
        Self::new(brand, config, setup)
    }

    fn position(&mut self) -> String {
        self.sql.0.binlog_status().unwrap().position.to_string()
    }

    /// Runs the statements, has fkrelay catch up, and returns the flags for their range.
    fn commit(&mut self, statements: &str) -> [String; 2] {
        let since = format!("--since={}", self.position());
        self.sql.run(statements);
        let until = format!("--until={}", self.position());
        self.relay.catch_up();
        [since, until]
    }

    fn try_undo(&self, range: &[String], flags: &[&str]) -> Finished {
        let finished = self.relay.ask("undo", &[&Vec::from_iter(range.iter().map(String::as_str)), flags].concat());
        assert!(finished.code == Some(0) || finished.stdout.is_empty(), "{finished:?}");
        finished
    }

    #[track_caller]
    fn script(&self, range: &[String], flags: &[&str]) -> String {
        self.try_undo(range, flags).succeeded().stdout
    }

    fn client(&self) -> Command {
        // Some servers are installed without their client.
        let own = Some(self.server.brand.base().join("bin/mysql")).filter(|path| path.exists());
        let mut client = Command::new(own.unwrap_or("mariadb".into()));
        client.args(["--no-defaults", "-uroot", "-h127.0.0.1", "-N", &format!("-P{}", self.server.port)]);
        client.args(AWKWARD_SESSION);
        client
    }

    fn run_file(&self, script: &Path, flags: &[&str]) -> Finished {
        let output = self.client().args(flags).stdin(File::open(script).unwrap()).output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
        Finished { code: output.status.code(), stdout, stderr }
    }

    fn run_script(&self, script: &str, flags: &[&str]) -> Finished {
        let file = self.relay.home().join("undo.sql");
        fs::write(&file, script).unwrap();
        self.run_file(&file, flags)
    }

    #[track_caller]
    fn apply(&self, script: &str) {
        assert_eq!(self.run_script(script, &[]).succeeded().stdout, "undone\n");
    }

    /// The script must say this and change nothing, also in a client that goes on after errors.
    #[track_caller]
    fn assert_fails(&mut self, script: &str, message: &str) {
        let before = self.checksums();
        let stopped = self.run_script(script, &[]);
        let error = stopped.stderr.lines().find(|line| line.starts_with("ERROR")).unwrap_or_default();
        assert!(stopped.code == Some(1) && error.contains(message), "{stopped:?}");
        assert_eq!(self.run_script(script, &["--force"]).stdout, "not undone\n");
        assert_eq!(self.checksums(), before);
    }

    #[track_caller]
    fn assert_undoes(&mut self, statements: &str) {
        let before = self.checksums();
        let range = self.commit(statements);
        assert_ne!(self.checksums(), before);
        self.apply(&self.script(&range, &[]));
        assert_eq!(self.checksums(), before, "{statements:.200}");
    }

    fn checksums(&mut self) -> Vec<Vec<Option<String>>> {
        let tables = self.sql.column(
            "SELECT CONCAT(table_schema, '.`', REPLACE(table_name, '`', '``'), '`') FROM information_schema.tables \
             WHERE table_schema IN ('app', 'other') AND table_type = 'BASE TABLE' ORDER BY 1",
        );
        self.sql.rows(&format!("CHECKSUM TABLE {}", tables.join(", ")))
    }
}
