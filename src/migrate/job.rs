//! What the command can ask of one table's migration: to plan it, to run it and to steer it.

mod clean_up;
mod instant;

use std::time::{Duration, Instant};

use serde_json::json;

use super::alteration::RequestedChange;
use super::copy_table::is_refusal;
use super::folder::Folder;
use super::journal::{CopyProgress, Journal, Phase, TableProgress, holder_for};
use super::phases::Attempt;
use super::proposal::Proposal;
use super::report::Reporter;
use super::session::WriteSession;
use super::settings::Settings;
use super::steering::{self, Order};
use super::watcher::Watcher;
use super::{fitness, recovery};
use crate::base::{Backoff, Error, Kind, MOST_ATTEMPTS, Result, Stop, Work};
use crate::catalog::{Dialect, TableName};
use crate::inspect::table_label;
use crate::source::{Source, retry_if_blocked};
use crate::sql::Connection;

/// An attempt that lasts this long has got somewhere, so the failures before it no longer count.
const LONG_ATTEMPT: Duration = Duration::from_secs(60);
const SHORTEST_LOCK_TIMEOUT: Duration = Duration::from_millis(10);
const REVERTED_ALREADY: &str = "The latest migration has been reverted already.";

/// One table's migration, as `fkrelay migrate` acts on it.
pub struct Job<'a> {
    settings: &'a Settings,
    table: TableName,
    folder: Folder,
    reporter: &'a Reporter,
    stop: &'a Stop,
}

impl<'a> Job<'a> {
    pub fn new(settings: &'a Settings, table: &TableName, reporter: &'a Reporter, stop: &'a Stop) -> Result<Self> {
        settings.replicas()?;
        if settings.pacing.lock_timeout < SHORTEST_LOCK_TIMEOUT {
            return Err(Error::config("--lock-timeout is below 10ms").remedy("give it a duration such as 300ms"));
        }
        let table = with_connection(settings, |connection| {
            fitness::check_version(connection.version())?;
            Ok(Dialect::load(connection)?.table_name(&table.database, &table.table))
        })?;
        Ok(Self { settings, folder: Folder::of(&settings.data_dir, &table), table, reporter, stop })
    }

    fn with_session<T>(&self, work: impl FnOnce(&mut WriteSession) -> Result<T>) -> Result<T> {
        let mut session = WriteSession::open(&self.settings.source, self.settings.pacing.lock_timeout, &self.table)?;
        let outcome = work(&mut session);
        session.close();
        outcome
    }

    /// The journal as it is just now. Another command may be at work on it.
    fn peek(&self) -> Result<Option<Journal>> {
        match self.folder.stored_journal()? {
            None => with_connection(self.settings, |connection| Journal::load(connection, &holder_for(&self.table))),
            stored => Ok(stored),
        }
    }

    /// The journal, which only `session` can change. One that an earlier version has left in a file moves to the server.
    fn journal(&self, session: &mut WriteSession) -> Result<Option<Journal>> {
        if let Some(mut journal) = self.folder.stored_journal()? {
            journal.create(session)?;
            self.folder.remove_stored_journal()?;
        }
        recovery::load_journal(session)
    }

    pub fn has_journal(&self) -> Result<bool> {
        Ok(self.peek()?.is_some())
    }

    /// Whether the table's latest migration is for `change`.
    pub fn has_begun(&self, change: &RequestedChange) -> Result<bool> {
        Ok(self.peek()?.is_some_and(|journal| journal.is_for(change)))
    }

    /// Prints what `execute` would do.
    pub fn plan(&self, change: &RequestedChange) -> Result<()> {
        let journal = self.peek()?;
        if let Some(journal) = journal.as_ref().filter(|journal| journal.phase != Phase::Done) {
            return self.reporter.result("unfinished", &format!("{}.", self.what_is_needed(journal)));
        }
        match self.with_session(|session| self.propose(session, change, journal.as_ref()))? {
            Some(_) => {
                self.reporter.result("planned", "No table of yours was changed. Add --execute to make the change.")
            }
            None => Ok(()),
        }
    }

    /// Shows the plan. `None` if there is nothing to do, which is then said.
    fn propose(
        &self,
        session: &mut WriteSession,
        change: &RequestedChange,
        finished: Option<&Journal>,
    ) -> Result<Option<Proposal>> {
        let made = match finished.filter(|journal| !journal.plan.tables.is_empty()) {
            _ if *change != RequestedChange::Revert => None,
            Some(journal) => Some(&journal.plan).filter(|_| journal.change != RequestedChange::Revert),
            None => {
                return Err(Error::config(format!("{} has no migration to revert", self.table))
                    .remedy("see --list. After --drop-old, give --alter the opposite change"));
            }
        };
        let proposal = Proposal::make(session, self.settings, change, made)?;
        if proposal.plan.tables.is_empty() {
            let text = match change {
                RequestedChange::Revert => REVERTED_ALREADY,
                _ => "That change has been made, so there is nothing to do.",
            };
            return self.reporter.result("unchanged", text).map(|()| None);
        }
        proposal.show(self.reporter)?;
        proposal.require_feasible().map(|()| Some(proposal))
    }

    /// Makes the change, or goes on with it.
    pub fn execute(&mut self, change: &RequestedChange) -> Result<()> {
        self.folder.lock()?;
        let outcome = match self.peek()?.filter(|journal| journal.phase != Phase::Done) {
            Some(journal) if journal.change != *change => {
                Err(Error::config("another change comes first").remedy(self.what_is_needed(&journal)))
            }
            Some(journal) => {
                self.reporter.say(
                    "resumed",
                    &format!("Going on with the migration of {}.", table_label(&self.table)),
                    json!({}),
                )?;
                self.run(journal)
            }
            None => self
                .with_session(|session| self.begin(session, change))
                .and_then(|it| it.map_or(Ok(()), |it| self.run(it))),
        };
        if outcome.is_err() {
            self.announce_end("failed");
        }
        outcome
    }

    fn announce_end(&self, phase: &'static str) {
        // The tables are as they are, so a hook can neither change the outcome nor be cut short by a signal.
        if let Err(error) = self.reporter.announce(phase, &Stop::default()) {
            tracing::warn!("{}", error.cause());
        }
    }

    fn run(&self, mut journal: Journal) -> Result<()> {
        let (mut has_used_running_relay, mut watcher, mut is_first) = (false, self.watcher_for(&journal)?, true);
        let outcome = self.with_retries(|session| {
            // Between two attempts, the watcher or another runner may have been at work.
            journal = self.journal(session)?.filter(|it| it.is_for(&journal.change)).ok_or_else(|| {
                Error::new(Kind::Drift, "another command has aborted the migration").remedy("run this one again")
            })?;
            if journal.phase == Phase::Done {
                return Ok(());
            }
            if std::mem::take(&mut is_first) {
                steering::forget_orders(session, true)?;
            }
            self.upgrade(session, &mut journal)?;
            let (Self { settings, folder, reporter, stop, .. }, journal) = (self, &mut journal);
            let (has_used_running_relay, watcher) = (&mut has_used_running_relay, &mut watcher);
            Attempt { session, settings, folder, journal, reporter, stop, has_used_running_relay, watcher }.run()
        });
        outcome.map_err(|error| match error.kind() {
            Kind::Drift => error,
            _ => error.also_remedy(&self.what_is_needed(&journal)),
        })?;
        self.report_change(&journal, "")?;
        verdict(journal)
    }

    fn report_change(&self, journal: &Journal, manner: &str) -> Result<()> {
        if journal.flaw.is_none() {
            self.announce_end("done");
        }
        let names = Vec::from_iter(journal.plan.tables.iter().map(|table| table_label(&table.name)));
        let old = Vec::from_iter(journal.old_tables().iter().map(table_label));
        let kept = if old.is_empty() { "what --revert needs".to_owned() } else { old.join(", ") };
        let text = format!("Changed {}{manner}. Kept until --drop-old: {kept}.", names.join(", "));
        self.reporter.say("result", &text, json!({ "outcome": "changed", "tables": names, "old_tables": old }))
    }

    fn watcher_for(&self, journal: &Journal) -> Result<Watcher> {
        let mut watcher = Watcher::default();
        if journal.is_in_cut_over() {
            watcher.post(self.settings, &self.folder, &self.table)?;
        }
        Ok(watcher)
    }

    /// Begins a migration of format 1 anew, unless it is past its point of no return.
    fn upgrade(&self, session: &mut WriteSession, journal: &mut Journal) -> Result<()> {
        if !journal.is_of_format_1() || recovery::is_committed(session, journal)? {
            return Ok(());
        }
        tracing::warn!("starting the copy again, since an earlier version of fkrelay has converted its rows");
        recovery::undo_unfinished_cut_over(session, journal)?;
        recovery::drop_copies(session, journal)?;
        let mut proposal = Proposal::make(session, self.settings, &journal.change, None)?;
        proposal.is_instant = false;
        proposal.require_feasible()?;
        *journal = Journal::new(journal.change.clone(), proposal.plan, journal.older_tables.clone());
        journal.create(session)
    }

    /// Returns the journal of a migration that is to be run, or `None` if nothing more is to be done.
    fn begin(&self, session: &mut WriteSession, change: &RequestedChange) -> Result<Option<Journal>> {
        let finished = self.journal(session)?;
        if let Some(journal) = finished.as_ref().filter(|journal| journal.phase != Phase::Done) {
            return Err(Error::config("another command has just begun a change").remedy(self.what_is_needed(journal)));
        }
        let mut older_tables = Vec::new();
        for table in finished.iter().flat_map(Journal::old_tables) {
            older_tables.extend(session.exists(&table)?.then_some(table));
        }
        // The table does not show whether a change like FORCE has been made, nor what was found wrong with it.
        let is_repeated = |journal: &&Journal| {
            let has_old_tables = journal.plan.copied().iter().all(|table| older_tables.contains(&table.old));
            journal.is_for(change) && if journal.plan.is_in_place { journal.flaw.is_some() } else { has_old_tables }
        };
        if let Some(journal) = finished.as_ref().filter(is_repeated) {
            let text = match change {
                RequestedChange::Revert => REVERTED_ALREADY,
                _ => "That change has been made. To make it once more, use --drop-old first.",
            };
            self.reporter.result("unchanged", text)?;
            return verdict(journal.clone()).map(|()| None);
        }
        let Some(mut proposal) = self.propose(session, change, finished.as_ref())? else { return Ok(None) };
        if proposal.is_instant {
            match self.alter_instantly(session, &proposal.plan) {
                Ok(()) => {
                    return self.record_instant_change(session, change, proposal.plan, older_tables).map(|()| None);
                }
                Err(error) if is_refusal(&error) => {
                    tracing::info!("the table itself must be copied: {}", error.cause())
                }
                Err(error) => return Err(retry_if_blocked(error)),
            }
            proposal.is_instant = false;
            proposal.show(self.reporter)?;
            proposal.require_feasible()?;
        }
        let adopted = Vec::from_iter(proposal.plan.tables.iter().flat_map(|it| [&it.adopted, &it.saved]).flatten());
        older_tables.retain(|table| !adopted.contains(&table));
        let (has_adopted, mut journal) =
            (!adopted.is_empty(), Journal::new(change.clone(), proposal.plan, older_tables));
        journal.reverted = finished.filter(|_| *change == RequestedChange::Revert).map(Box::new);
        if has_adopted {
            // An old table has all rows as they were at the cut-over, which is where the log is read from.
            let place = journal.reverted.as_ref().and_then(|made| made.progress.place.clone());
            let tables = vec![TableProgress { is_whole: true, ..TableProgress::default() }; journal.plan.tables.len()];
            journal.progress = CopyProgress { tables, is_in_doubt: place.is_none(), place };
        }
        journal.create(session)?;
        steering::forget_orders(session, false).map(|()| Some(journal))
    }

    pub fn steer(&self, order: &Order) -> Result<()> {
        let label = table_label(&self.table);
        with_connection(self.settings, |connection| {
            if Journal::load(connection, &holder_for(&self.table))?.is_none_or(|journal| journal.phase == Phase::Done) {
                return Err(Error::config(format!("no migration of {label} is under way")).remedy("see --list"));
            }
            order.give(connection, &self.table)
        })?;
        let (outcome, effect) = match order {
            Order::Pause => ("paused", "pauses after its present chunks. A cut-over that has begun is finished"),
            Order::Resume => ("resumed", "is no longer paused"),
            Order::Adjust(_) => ("adjusted", "goes by the new limits until its command ends"),
        };
        self.reporter.result(outcome, &format!("The migration of {label} {effect}."))
    }

    fn with_retries(&self, mut work: impl FnMut(&mut WriteSession) -> Result<()>) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            let began = Instant::now();
            let outcome = self.with_session(&mut work).map_err(|error| match error.server_code() {
                Some(1205 | 1213) => retry_if_blocked(error),
                _ => error,
            });
            if began.elapsed() > LONG_ATTEMPT {
                backoff = Backoff::default();
            }
            match outcome {
                Err(error) if Work::Migrating.retries(&error) && backoff.failures() < MOST_ATTEMPTS => {
                    tracing::warn!("trying again: {}", error.cause());
                    backoff.pause(self.stop)?;
                }
                outcome => return outcome,
            }
        }
    }

    fn what_is_needed(&self, journal: &Journal) -> String {
        let is_committed = || self.with_session(|session| recovery::is_committed(session, journal)).unwrap_or(false);
        let state = match journal.phase {
            Phase::Done => {
                return "The migration is finished. Take it back with --revert".to_owned();
            }
            Phase::Preparing | Phase::Copying => {
                "is unfinished, and its tables are unchanged. Run it with --execute to go on, or with --abort to drop the copies"
            }
            Phase::CuttingOver if !is_committed() => {
                "is in its cut-over, and some writes may be refused. Run it with --execute to finish it, or with --abort to undo it"
            }
            Phase::CuttingOver | Phase::Committed => {
                "is past the point of no return, and writes may be refused until it is finished. Run it with --execute now"
            }
        };
        format!("The migration of {} with {} {state}", table_label(&self.table), journal.change)
    }
}

/// Says what a finished migration has found wrong, or could not find out.
fn verdict(journal: Journal) -> Result<()> {
    if !journal.is_confirmed {
        tracing::warn!(
            "the tables were not compared as they were at the cut-over. If something wrote to them under sql_log_bin = 0 \
             just before it, that write is only in the old table"
        );
    }
    journal.flaw.map_or(Ok(()), Err)
}

fn with_connection<T>(settings: &Settings, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
    let mut connection = Source::for_queries(&settings.source)?.connect()?;
    let outcome = work(&mut connection);
    connection.close();
    outcome
}
