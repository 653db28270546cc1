//! What the commands ask of the stream, and when `keep` and `snapshot` are answered.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use super::Report;
use crate::base::{Error, Kind, Result};
use crate::catalog::{Table, TableName};
use crate::log::LogPosition;
use crate::sink::{RelayLink, TablePatterns};
use crate::state::State;
use crate::table_state::Event;

/// What `fkrelay verify`, `keep` or `snapshot`, or the sink, asks of the main loop.
pub enum Request {
    Verify(VerifyRequest),
    Keep(KeepRequest),
    Snapshot(SnapshotRequest),
    /// The sink asks for the catalog's tables.
    Tables(Sender<Vec<Arc<Table>>>),
    /// The sink asks for a table's comparison with the source.
    Compare(TableName, Sender<LogPosition>),
}

impl RelayLink for Sender<Request> {
    fn tables(&self) -> Receiver<Vec<Arc<Table>>> {
        ask(self, Request::Tables)
    }

    fn snapshot(&self, table: TableName, condition: Option<String>) -> Receiver<Result<()>> {
        ask(self, |reply| Request::Snapshot(SnapshotRequest { table, condition, reply }))
    }

    fn compare(&self, table: TableName) -> Receiver<LogPosition> {
        ask(self, |reply| Request::Compare(table, reply))
    }
}

/// A request that nobody takes is dropped, which closes its channel.
fn ask<T>(requests: &Sender<Request>, request: impl FnOnce(Sender<T>) -> Request) -> Receiver<T> {
    let (reply, replies) = mpsc::channel();
    let _ = requests.send(request(reply));
    replies
}

/// Asks for the shadow to be compared with the source and, with `repair`, mended.
pub struct VerifyRequest {
    pub repair: bool,
    pub tables: TablePatterns,
    pub reply: Sender<Result<Report>>,
}

/// Asks for a table to be kept in the shadow whatever its size, or no longer.
pub struct KeepRequest {
    pub table: TableName,
    /// False leaves the table to the budget again.
    pub keeps: bool,
    pub reply: Sender<Result<()>>,
}

/// Asks for a table's rows to be published again: all, or those that meet `condition`.
pub struct SnapshotRequest {
    pub table: TableName,
    pub condition: Option<String>,
    pub reply: Sender<Result<()>>,
}

impl KeepRequest {
    pub(super) fn apply(&self, state: &mut State) -> Result<Result<()>> {
        let Some(table) = state.catalog.table(&self.table).filter(|table| !table.is_sequence()).cloned() else {
            return Ok(Err(no_such_table(&self.table)));
        };
        state.ask_for_review();
        state.shadow.apply(&table, Event::Pinned(self.keeps)).map(Ok)
    }

    /// The request's answer. `None` until what was asked for holds, also after a crash.
    pub(super) fn outcome(&self, state: &mut State) -> Result<Option<Result<()>>> {
        let Some(table) = state.catalog.table(&self.table) else { return Ok(Some(Err(no_such_table(&self.table)))) };
        let holds = !self.keeps || state.of(table).is_exact();
        Ok((holds && !state.shadow.would_like_checkpoint() && state.shadow.has_finished_checkpoint()?)
            .then_some(Ok(())))
    }
}

impl SnapshotRequest {
    pub(super) fn apply(&self, state: &mut State, is_in_first_snapshot: bool) -> Result<()> {
        let table = state.catalog.table(&self.table).filter(|table| !table.is_sequence()).cloned();
        let table = table.ok_or_else(|| no_such_table(&self.table))?;
        if !state.has_sink() {
            return Err(Error::config("this fkrelay only serves replication clients, which get no snapshots")
                .remedy("run it with --kafka, or without --listen"));
        }
        if !state.selection.as_ref().is_some_and(|selection| selection.publishes(&table.name)) {
            return Err(Error::config(format!("{} is not published", table.name))
                .remedy("see output.include_tables and output.exclude_tables"));
        }
        if is_in_first_snapshot || state.active_load(&table).is_some() {
            let cause = format!("a snapshot is under way that {} must wait for", table.name);
            return Err(Error::new(Kind::Connection, cause).remedy("try again when `fkrelay status` shows none"));
        }
        state.shadow.apply(&table, Event::SnapshotRequested(self.condition.clone()))
    }

    /// The request's answer. `None` until all rows are in the log.
    pub(super) fn outcome(&self, state: &State) -> Option<Result<()>> {
        match state.catalog.table(&self.table) {
            None => Some(Err(Error::config(format!("{} was dropped or renamed meanwhile", self.table)))),
            Some(table) => state.active_load(table).is_none().then_some(Ok(())),
        }
    }
}

fn no_such_table(name: &TableName) -> Error {
    Error::config(format!("fkrelay knows no table {name}"))
        .remedy("write it as DB.TABLE; a new table is known once `fkrelay status` shows no lag")
}
