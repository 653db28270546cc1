//! Tables with every kind of key, twice: in `app` and `app_far`, and in `control` and `control_far`.

use std::path::PathBuf;
use std::process::Command;

use super::writers::{Expect, Writers};
use crate::harness::{Finished, Relay, Running, Server, Sql, run};

/// A change, and how the control comes by it.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Alter(&'static str, &'static str),
    /// Makes the table's `id` a BIGINT.
    Widen(&'static str),
    Keys(&'static KeyChange),
    /// Takes back that change, which the club has had.
    Revert(&'static Kind),
}

/// A change to keys. The control has the more lenient of the two forms while it is made, so it takes each write that `app` takes.
#[derive(Debug)]
pub struct KeyChange {
    pub table: &'static str,
    /// `{near}` stands for the schema.
    pub clauses: &'static str,
    /// The clauses that take it back, if it makes the table more lenient.
    pub tightening: Option<&'static str>,
}

impl Kind {
    pub fn arguments(self) -> Vec<String> {
        match self {
            Self::Alter(table, clauses) | Self::Keys(&KeyChange { table, clauses, .. }) => {
                vec![qualified("app", table), format!("--alter={}", clauses.replace("{near}", "app"))]
            }
            Self::Widen(table) => vec![qualified("app", table), "--widen=id=BIGINT".to_owned()],
            Self::Revert(made) => vec![made.arguments().remove(0), "--revert".to_owned()],
        }
    }
}

/// The server drops and adds a key of one name only in two statements.
fn alter_control(sql: &mut Sql, table: &str, clauses: &str) {
    let alter = format!("ALTER TABLE {}", qualified("control", table));
    // It would also build anew an index that it has made for a key, where `migrate` keeps it.
    if clauses.contains("DROP FOREIGN KEY under") {
        sql.run(&format!("{alter} RENAME INDEX under TO under"));
    }
    let clauses =
        clauses.replace("{near}", "control").replace(", ADD CONSTRAINT", &format!("; {alter} ADD CONSTRAINT"));
    sql.run(&format!("USE control; {alter} {clauses}"));
}

pub fn qualified(schema: &str, table: &str) -> String {
    format!("{schema}{}.{table}", if ["org", "wash"].contains(&table) { "_far" } else { "" })
}

pub struct Club {
    pub relay: Relay,
    pub kind: Kind,
}

fn create(sql: &mut Sql, schema: &str, widened: &str) {
    let mut script = include_str!("club.sql").replace("{near}", schema).replace("{far}", &format!("{schema}_far"));
    for table in ["team", "topic"] {
        script = script.replace(&format!("{{{table}_id}}"), if table == widened { "BIGINT" } else { "INT" });
    }
    let ids: Vec<String> = (0..200).map(|at| format!("({})", (1 + at / 40) * 1000 + at % 40)).collect();
    sql.run(&script.replace("{ids}", &ids.join(",")));
}

impl Club {
    pub fn new(server: &Server, kind: Kind) -> Self {
        let mut sql = server.fresh_app();
        sql.run("DROP DATABASE app");
        create(&mut sql, "app", "");
        create(&mut sql, "control", if let Kind::Widen(table) = kind { table } else { "" });
        let first = if let Kind::Revert(made) = kind { *made } else { kind };
        if let Kind::Keys(KeyChange { table, clauses, tightening: Some(_) }) = first {
            alter_control(&mut sql, table, clauses);
        }
        Self { relay: Relay::new(server), kind }
    }

    /// Like `new`, and for a revert with the first change made and some writes after it.
    pub fn ready(server: &Server, kind: Kind) -> Self {
        let club = Self::new(server, kind);
        club.make_first_change(server);
        club
    }

    pub fn make_first_change(&self, server: &Server) {
        if let Kind::Revert(made) = self.kind {
            if matches!(made, Kind::Keys(change) if change.table == "fine" && !change.clauses.contains("ADD")) {
                // Without the key the writers would leave orphans, and they never touch these players.
                server.sql().run(
                    "UPDATE app.fine SET player = id - id % 1000; UPDATE control.fine SET player = id - id % 1000",
                );
            }
            run(self.relay.command("migrate").args(made.arguments()).arg("--execute"));
            let writers = Writers::start(server, self.expectation());
            writers.advance(150);
            writers.finish();
        }
    }

    /// What writers can expect while the change is made.
    pub fn expectation(&self) -> Expect {
        match self.kind {
            Kind::Keys(_) | Kind::Revert(Kind::Keys(_)) => Expect::Refusals,
            _ => Expect::SameOutcome,
        }
    }

    pub fn command(&self, flags: &[&str]) -> Command {
        let mut command = self.relay.command("migrate");
        command.args(self.kind.arguments()).arg("--chunk-rows=25").args(flags);
        command
    }

    pub fn migrate(&self, flags: &[&str]) -> Finished {
        Running::start(&mut self.command(flags)).wait()
    }

    pub fn start_relay(&self) -> Running {
        let mut running = self.relay.start(&[]);
        running.wait_until_following();
        running
    }

    fn postpone_file(&self) -> PathBuf {
        self.relay.home().join("postpone")
    }

    /// Returns when all is ready for the cut-over, which `go_on` lets begin.
    pub fn start_postponed(&self, mut command: Command) -> Running {
        std::fs::write(self.postpone_file(), "").unwrap();
        let mut running = Running::start(command.arg("--execute").arg("--postpone-file").arg(self.postpone_file()));
        running.wait_for_log("postponing the cut-over");
        running
    }

    pub fn go_on(&self) {
        std::fs::remove_file(self.postpone_file()).unwrap();
    }

    /// Drops the old tables, gives the control its change, and requires the two schemas to be equal.
    #[track_caller]
    pub fn assert_changed(&self, server: &Server) {
        run(self.relay.command("migrate").args([&self.kind.arguments()[0], "--drop-old"]));
        let mut sql = server.sql();
        match self.kind {
            Kind::Alter(table, clauses)
            | Kind::Keys(&KeyChange { table, clauses, tightening: None })
            | Kind::Revert(&Kind::Keys(&KeyChange { table, tightening: Some(clauses), .. })) => {
                alter_control(&mut sql, table, clauses)
            }
            _ => {}
        }
        if self.expectation() == Expect::Refusals {
            let writers = Writers::start(server, Expect::SameOutcome);
            writers.advance(100);
            writers.finish();
        }
        assert_same(&describe(&mut sql, "app"), &describe(&mut sql, "control"), self.kind);
    }
}

#[track_caller]
pub fn assert_same(ours: &[String], theirs: &[String], context: impl std::fmt::Debug) {
    let only = |one: &[String], other: &[String]| {
        one.iter().filter(|line| !other.contains(line)).take(8).cloned().collect::<Vec<_>>().join("\n")
    };
    assert!(ours == theirs, "{context:?}\nonly here:\n{}\nonly there:\n{}", only(ours, theirs), only(theirs, ours));
}

fn tables(sql: &mut Sql, schema: &str) -> Vec<String> {
    sql.column(&format!(
        "SELECT CONCAT('`', table_schema, '`.`', REPLACE(table_name, '`', '``'), '`') FROM information_schema.tables
         WHERE table_schema IN ('{schema}', '{schema}_far') ORDER BY table_name"
    ))
}

/// The rows of the user's tables.
pub fn rows(sql: &mut Sql, schema: &str) -> Vec<String> {
    rows_without(sql, schema, &[])
}

pub fn rows_without(sql: &mut Sql, schema: &str, left_out: &[&str]) -> Vec<String> {
    let mut lines = Vec::new();
    for table in tables(sql, schema).iter().filter(|table| !table.contains('~')) {
        let mut columns =
            if left_out.is_empty() { vec!["*".to_owned()] } else { sql.column(&format!("SHOW COLUMNS FROM {table}")) };
        columns.retain(|name| !left_out.contains(&name.as_str()));
        let rows = sql.rows(&format!("SELECT {} FROM {table} ORDER BY 1, 2", columns.join(", ")));
        lines.extend(rows.iter().map(|row| format!("{table} {row:?}").replace(schema, "*")));
    }
    lines
}

/// Every table's definition, the triggers, and any database that a migration has left.
pub fn definitions(sql: &mut Sql, schema: &str) -> Vec<String> {
    let mut lines = Vec::new();
    for table in tables(sql, schema) {
        lines.push(sql.rows(&format!("SHOW CREATE TABLE {table}"))[0][1].clone().unwrap());
    }
    let triggers = sql.rows(&format!(
        "SELECT trigger_name, event_object_table, action_timing, event_manipulation, action_order, sql_mode,
                TRIM(TRAILING ';' FROM action_statement), definer, character_set_client, collation_connection
         FROM information_schema.triggers WHERE trigger_schema IN ('{schema}', '{schema}_far') ORDER BY 1"
    ));
    lines.extend(triggers.iter().map(|trigger| format!("{trigger:?}")));
    lines.extend(sql.column("SHOW DATABASES LIKE '~%'").into_iter().filter(|_| schema == "app"));
    lines.iter().map(|line| line.replace(&format!("`{schema}"), "`*")).collect()
}

pub fn describe(sql: &mut Sql, schema: &str) -> Vec<String> {
    [definitions(sql, schema), rows(sql, schema)].concat()
}
