//! What the command can ask of one table's migration: to plan it, to run it, to abort it, and to drop what it has left.

use std::time::{Duration, Instant};

use super::alteration::RequestedChange;
use super::copy_table::{self, is_refusal};
use super::journal::{Journal, JournalFolder, Phase};
use super::locks::{NOT_LOCKED, Retries};
use super::meter::Meter;
use super::phases::{Attempt, LOOK_EVERY};
use super::plan::{Changing, Plan};
use super::proposal::Proposal;
use super::session::WriteSession;
use super::settings::Settings;
use super::watcher::Watcher;
use super::{fitness, recovery};
use crate::base::{Backoff, Error, Kind, MOST_ATTEMPTS, Result, Stop, Work};
use crate::catalog::{Dialect, TableName};
use crate::inspect::table_label;
use crate::source::{Source, retry_if_blocked};

/// An attempt that lasts this long has got somewhere, so the failures before it no longer count.
const LONG_ATTEMPT: Duration = Duration::from_secs(60);
const SHORTEST_LOCK_TIMEOUT: Duration = Duration::from_millis(10);

/// Is given each piece of the command's output.
pub type Print<'a> = &'a dyn Fn(&str) -> Result<()>;

/// One table's migration, as `fkrelay migrate` acts on it.
pub struct Job<'a> {
    settings: &'a Settings,
    table: TableName,
    folder: JournalFolder,
    print: Print<'a>,
    stop: &'a Stop,
}

impl<'a> Job<'a> {
    pub fn new(settings: &'a Settings, table: &TableName, print: Print<'a>, stop: &'a Stop) -> Result<Self> {
        settings.replicas()?;
        if settings.pacing.lock_timeout < SHORTEST_LOCK_TIMEOUT {
            return Err(Error::config("--lock-timeout is below 10ms").remedy("give it a duration such as 300ms"));
        }
        let mut connection = Source::for_queries(&settings.source)?.connect()?;
        fitness::check_version(connection.version())?;
        let table = Dialect::load(&mut connection)?.table_name(&table.database, &table.table);
        connection.close();
        Ok(Self { settings, folder: JournalFolder::of(&settings.data_dir, &table), table, print, stop })
    }

    fn with_session<T>(&self, work: impl FnOnce(&mut WriteSession) -> Result<T>) -> Result<T> {
        let mut session = WriteSession::open(&self.settings.source, self.settings.pacing.lock_timeout, &self.table)?;
        let outcome = work(&mut session);
        session.close();
        outcome
    }

    /// Whether the table's latest migration is for `change`.
    pub fn has_begun(&self, change: &RequestedChange) -> Result<bool> {
        Ok(self.folder.read()?.is_some_and(|journal| journal.is_for(change)))
    }

    /// Prints what `execute` would do.
    pub fn plan(&self, change: &RequestedChange) -> Result<()> {
        if let Some(journal) = self.folder.read()?.filter(|journal| journal.phase != Phase::Done) {
            return (self.print)(&format!("{}.\n", self.what_is_needed(&journal)));
        }
        let proposal = self.with_session(|session| Proposal::make(session, self.settings, change))?;
        (self.print)(&proposal.to_string())?;
        proposal.require_feasible()?;
        (self.print)("No table of yours was changed. Add --execute to make the change.\n")
    }

    /// Makes the change, or goes on with it.
    pub fn execute(&mut self, change: &RequestedChange, meter: &Meter) -> Result<()> {
        self.folder.lock()?;
        let mut journal = match self.folder.read()? {
            Some(journal) if journal.phase != Phase::Done && journal.change != *change => {
                return Err(Error::config("another change comes first").remedy(self.what_is_needed(&journal)));
            }
            Some(journal) if journal.phase != Phase::Done => {
                (self.print)(&format!("Going on with the migration of {}.\n", table_label(&self.table)))?;
                journal
            }
            finished => match self.with_session(|session| self.begin(session, change, finished))? {
                Some(journal) => journal,
                None => return Ok(()),
            },
        };
        let (mut has_used_running_relay, mut watcher) = (false, self.watcher_for(&journal)?);
        let outcome = self.with_retries(|session| {
            self.upgrade(session, &mut journal)?;
            let (Self { settings, folder, stop, .. }, journal) = (&*self, &mut journal);
            let (has_used_running_relay, watcher) = (&mut has_used_running_relay, &mut watcher);
            Attempt { session, settings, folder, journal, meter, stop, has_used_running_relay, watcher }.run()
        });
        outcome.map_err(|error| match error.kind() {
            Kind::Drift => error,
            _ => error.also_remedy(&self.what_is_needed(&journal)),
        })?;
        let names = Vec::from_iter(journal.plan.tables.iter().map(|table| table_label(&table.name))).join(", ");
        let old = Vec::from_iter(journal.old_tables().iter().map(table_label)).join(", ");
        (self.print)(&format!("Changed {names}. Kept until --drop-old: {old}.\n"))?;
        verdict(journal)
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
        recovery::undo_unfinished_cut_over(session, &self.folder, journal)?;
        recovery::drop_copies(session, journal)?;
        let mut proposal = Proposal::make(session, self.settings, &journal.change)?;
        proposal.is_instant = false;
        proposal.require_feasible()?;
        *journal = Journal::new(journal.change.clone(), proposal.plan, journal.older_tables.clone());
        self.folder.write(journal)
    }

    /// Returns the journal of a migration that is to be run, or `None` if nothing more is to be done.
    fn begin(
        &self,
        session: &mut WriteSession,
        change: &RequestedChange,
        finished: Option<Journal>,
    ) -> Result<Option<Journal>> {
        let mut older_tables = Vec::new();
        for table in finished.iter().flat_map(Journal::old_tables) {
            older_tables.extend(session.exists(&table)?.then_some(table));
        }
        let is_repeated = |journal: &Journal| {
            journal.is_for(change) && journal.plan.tables.iter().all(|table| older_tables.contains(&table.old))
        };
        if let Some(journal) = finished.filter(is_repeated) {
            (self.print)("That change has been made. To make it once more, use --drop-old first.\n")?;
            return verdict(journal).map(|()| None);
        }
        let mut proposal = Proposal::make(session, self.settings, change)?;
        (self.print)(&proposal.to_string())?;
        proposal.require_feasible()?;
        if let (true, [table]) = (proposal.is_instant, &proposal.plan.tables[..]) {
            match self.alter_instantly(session, &proposal.plan, table) {
                Ok(()) => {
                    return (self.print)(&format!("Changed {} instantly.\n", table_label(&table.name))).map(|()| None);
                }
                Err(error) if is_refusal(&error) => {
                    tracing::info!("the table itself must be copied: {}", error.cause())
                }
                Err(error) => return Err(retry_if_blocked(error)),
            }
            proposal.is_instant = false;
            (self.print)(&proposal.to_string())?;
            proposal.require_feasible()?;
        }
        let journal = Journal::new(change.clone(), proposal.plan, older_tables);
        self.folder.write(&journal).map(|()| Some(journal))
    }

    fn alter_instantly(&self, session: &mut WriteSession, plan: &Plan, table: &Changing) -> Result<()> {
        let (locks, mut retries) = (plan.locks(|_| None), Retries::default());
        loop {
            if let Some(file) = self.settings.postponed_by() {
                tracing::info!("postponing the cut-over, which is the server's ALTER, while {} exists", file.display());
            }
            while self.settings.postponed_by().is_some() {
                self.stop.sleep(LOOK_EVERY)?;
            }
            let alter = |it: &mut WriteSession| {
                copy_table::alter(it, (table, &plan.rules), (&table.name, &table.clauses), true)
            };
            match session.try_locked(&locks, alter)? {
                Some(()) => return Ok(()),
                None => retries.pause(NOT_LOCKED, session.lock_timeout, self.stop)?,
            }
        }
    }

    /// Brings back the state from before the migration.
    pub fn abort(&mut self) -> Result<()> {
        let Some(mut journal) = self.locked_journal()? else {
            return (self.print)(&format!(
                "{} knows of no migration of {}.\n",
                self.settings.data_dir.display(),
                table_label(&self.table)
            ));
        };
        let mut watcher = self.watcher_for(&journal)?;
        self.with_retries(|session| {
            recovery::undo_unfinished_cut_over(session, &self.folder, &mut journal)?;
            if journal.phase >= Phase::Committed {
                return Err(Error::config("it is too late for --abort").remedy(self.what_is_needed(&journal)));
            }
            recovery::drop_copies(session, &journal)
        })?;
        watcher.dismiss();
        if journal.older_tables.is_empty() {
            self.folder.remove()?;
        } else {
            journal.plan.tables.clear();
            self.folder.enter(&mut journal, Phase::Done)?;
            self.folder.remove_relays(None)?;
        }
        (self.print)(&format!("{} is as it was before the migration.\n", table_label(&self.table)))
    }

    pub fn drop_old(&mut self) -> Result<()> {
        let Some(journal) = self.locked_journal()? else {
            return (self.print)(&format!(
                "{} knows of no old table of {}.\n",
                self.settings.data_dir.display(),
                table_label(&self.table)
            ));
        };
        if journal.phase != Phase::Done {
            return Err(Error::config("there is no old table yet").remedy(self.what_is_needed(&journal)));
        }
        for table in journal.old_tables() {
            self.with_retries(|session| session.drop_working_table(&table))?;
            (self.print)(&format!("Dropped {}.\n", table_label(&table)))?;
        }
        self.folder.remove()
    }

    fn locked_journal(&mut self) -> Result<Option<Journal>> {
        if self.folder.read()?.is_none() {
            return Ok(None);
        }
        self.folder.lock()?;
        self.folder.read()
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
                return "The migration is finished, and the old table has missed the writes since".to_owned();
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
