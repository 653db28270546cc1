//! The connections through which a migration writes.

use std::time::Duration;

use super::settings::{MOST_CONNECTIONS, Settings};
use crate::catalog::{TableName, working};
use crate::crash;
use crate::error::{Error, Result, Setback};
use crate::source::{Source, impatient_connection};
use crate::sql::{Connection, quote_name, quote_text};

/// Strict, so that a value which does not fit is an error. Zero dates and a zero id pass, as they do in an ALTER.
pub(super) const TEXT_AND_MODE: &str = "SET NAMES utf8mb4; SET character_set_results = binary, \
    sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION'";
/// The server lets a dead client's statement run to its end.
const WAIT_FOR_EARLIER_RUN_SECONDS: u32 = 5;

/// Each connection that writes holds a named lock, so that no run begins before the last one's statements have ended.
#[derive(Clone, Copy)]
pub(super) enum Seat {
    Main,
    Renamer,
    Worker(u32),
}

pub(super) struct Session {
    /// It takes the table locks, and runs the DDL.
    pub main: Connection,
    /// It looks at what the others are waiting for.
    pub watcher: Connection,
    pub source: Source,
    pub lock_timeout: Duration,
    table: TableName,
}

impl Session {
    /// Connects for the migration that was asked of `table`.
    pub fn open(settings: &Settings, table: &TableName) -> Result<Self> {
        let source = Source::for_queries(&settings.source)?;
        let (mut main, watcher) = (source.connect()?, impatient_connection(&source)?);
        prepare(&mut main, table, Seat::Main)?;
        for seat in (0..MOST_CONNECTIONS).map(Seat::Worker).chain([Seat::Renamer]) {
            take_seat(&mut main, table, seat)?;
            main.execute(&format!("DO RELEASE_LOCK({})", lock_name(table, seat)))?;
        }
        Ok(Self { main, watcher, source, lock_timeout: settings.pacing.lock_timeout, table: table.clone() })
    }

    pub fn connect(&self, seat: Seat) -> Result<Connection> {
        let mut connection = self.source.connect()?;
        prepare(&mut connection, &self.table, seat).map(|()| connection)
    }

    pub fn is_mariadb(&self) -> bool {
        self.main.version().is_mariadb()
    }

    /// Runs DDL that consumers are not to see.
    pub fn run(&mut self, sql: &str) -> Result<()> {
        tracing::debug!("{sql}");
        self.main.execute(&working::marked(sql, &[])).map_err(|error| error.at(format!("{sql:.200}")))
    }

    /// Like `run`, for a statement of the cut-over.
    pub fn step(&mut self, sql: &str) -> Result<()> {
        self.run(sql).inspect(|()| crash::point("migrate-step"))
    }

    /// A step that must not touch rows. It is left out if there are no `clauses`.
    pub fn alter(&mut self, table: &TableName, clauses: &[String]) -> Result<()> {
        if clauses.is_empty() {
            return Ok(());
        }
        let algorithm = if self.is_mariadb() { "INSTANT" } else { "INPLACE" };
        self.step(&format!("ALTER TABLE {table} {}, ALGORITHM = {algorithm}", clauses.join(", ")))
    }

    pub fn exists(&mut self, table: &TableName) -> Result<bool> {
        match self.watcher.execute(&format!("SHOW CREATE TABLE {table}")) {
            Err(error) if matches!(error.server_code(), Some(1049 | 1146)) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Drops a working table, and its database if it has one of its own.
    pub fn drop_working_table(&mut self, table: &TableName) -> Result<()> {
        if self.exists(table)? {
            // With the checks on, the server refuses to drop a table that some key still refers to.
            self.main.execute("SET foreign_key_checks = 1")?;
            let dropped = self.run(&format!("DROP TABLE {table}"));
            self.main.execute("SET foreign_key_checks = 0").and(dropped)?;
        }
        self.drop_room_for(table)
    }

    /// Drops the database of a working table that has one of its own, unless the table is there.
    pub fn drop_room_for(&mut self, table: &TableName) -> Result<()> {
        if working::is_working(&table.database) && !self.exists(table)? {
            self.run(&format!("DROP DATABASE IF EXISTS {}", quote_name(&table.database)))?;
        }
        Ok(())
    }

    /// Makes the database of a working table that has one of its own.
    pub fn make_room_for(&mut self, table: &TableName) -> Result<()> {
        if working::is_working(&table.database) {
            self.run(&format!("CREATE DATABASE IF NOT EXISTS {}", quote_name(&table.database)))?;
        }
        Ok(())
    }

    pub fn close(self) {
        self.main.close();
        self.watcher.close();
    }
}

fn prepare(connection: &mut Connection, table: &TableName, seat: Seat) -> Result<()> {
    // Writers may be queued behind any but a worker.
    let patience = if matches!(seat, Seat::Worker(_)) { 50 } else { 1 };
    // Under READ COMMITTED, INSERT ... SELECT locks none of the rows that it reads.
    connection.execute(&format!(
        "{TEXT_AND_MODE}; SET foreign_key_checks = 0, unique_checks = 1, sql_safe_updates = 0, \
         lock_wait_timeout = {patience}, innodb_lock_wait_timeout = {patience}, \
         optimizer_switch = 'derived_merge=on'; SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED"
    ))?;
    // Replicas that filter by database go by the default one.
    connection.execute(&format!("USE {}", quote_name(&table.database)))?;
    take_seat(connection, table, seat)
}

fn take_seat(connection: &mut Connection, table: &TableName, seat: Seat) -> Result<()> {
    let name = lock_name(table, seat);
    let row =
        connection.row(&format!("SELECT GET_LOCK({name}, {WAIT_FOR_EARLIER_RUN_SECONDS}), IS_USED_LOCK({name})"))?;
    if row.text(0) == "1" {
        return Ok(());
    }
    Err(Error::passing(
        Setback::LockWait,
        format!("the connection {} is at work on a migration of {table}", row.text(1)),
    )
    .remedy("wait for it; if its fkrelay is gone, KILL that connection"))
}

fn lock_name(table: &TableName, seat: Seat) -> String {
    let number = match seat {
        Seat::Main => 0,
        Seat::Renamer => 1,
        Seat::Worker(number) => 2 + number,
    };
    quote_text(&format!("fkrelay migrate {} {number}", table.short_id()))
}
