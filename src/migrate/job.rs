//! What the command can ask of one table's migration: to plan it, to run it, to abort it, and to drop what it has left.

use std::time::{Duration, Instant};

use super::alteration::Change;
use super::copy_table::{self, is_refusal};
use super::cut_over;
use super::fitness;
use super::journal::{Folder, Journal, Phase};
use super::meter::Meter;
use super::phases::{Attempt, undo_unfinished_cut_over};
use super::proposal::Proposal;
use super::session::Session;
use super::settings::Settings;
use super::throttle::Throttle;
use crate::catalog::{Dialect, TableName};
use crate::error::{Error, Kind, Result};
use crate::inspect::table_label;
use crate::retry::{MOST_ATTEMPTS, Work};
use crate::source::{Source, retry_if_blocked};
use crate::stop::{Backoff, Stop};

/// An attempt that lasts this long has got somewhere, so the failures before it no longer count.
const LONG_ATTEMPT: Duration = Duration::from_secs(60);
const SHORTEST_LOCK_TIMEOUT: Duration = Duration::from_millis(10);

/// Is given each piece of the command's output.
pub(crate) type Print<'a> = &'a dyn Fn(&str) -> Result<()>;

/// One table's migration, as `fkrelay migrate` acts on it.
pub(crate) struct Job<'a> {
    settings: &'a Settings,
    table: TableName,
    folder: Folder,
    print: Print<'a>,
    stop: &'a Stop,
}

impl<'a> Job<'a> {
    pub fn new(settings: &'a Settings, table: &TableName, print: Print<'a>, stop: &'a Stop) -> Result<Self> {
        Throttle::new(settings)?;
        if settings.pacing.lock_timeout < SHORTEST_LOCK_TIMEOUT {
            return Err(Error::config("--lock-timeout is below 10ms").remedy("give it a duration such as 300ms"));
        }
        let mut connection = Source::for_queries(&settings.source)?.connect()?;
        fitness::check_version(connection.version())?;
        let table = Dialect::load(&mut connection)?.table_name(&table.database, &table.table);
        connection.close();
        Ok(Self { settings, folder: Folder::of(&settings.data_dir, &table), table, print, stop })
    }

    fn with_session<T>(&self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let mut session = Session::open(self.settings, &self.table)?;
        let outcome = work(&mut session);
        session.close();
        outcome
    }

    fn propose(&self, session: &mut Session, change: &Change) -> Result<Proposal> {
        Proposal::make(session, &self.table, change, !self.settings.pacing.replicas.is_empty())
    }

    /// Whether the table's latest migration is for `change`.
    pub fn has_begun(&self, change: &Change) -> Result<bool> {
        Ok(self.folder.read()?.is_some_and(|journal| journal.is_for(change)))
    }

    /// Prints what `execute` would do.
    pub fn plan(&self, change: &Change) -> Result<()> {
        if let Some(journal) = self.folder.read()?.filter(|journal| journal.phase != Phase::Done) {
            return (self.print)(&format!("{}.\n", self.what_is_needed(&journal)));
        }
        let proposal = self.with_session(|session| self.propose(session, change))?;
        (self.print)(&proposal.to_string())?;
        proposal.require_feasible()?;
        (self.print)("No table of yours was changed. Add --execute to make the change.\n")
    }

    /// Makes the change, or goes on with it.
    pub fn execute(&mut self, change: &Change, meter: &Meter) -> Result<()> {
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
        let mut has_used_running_relay = false;
        let outcome = self.with_retries(|session| {
            let (Self { settings, folder, stop, .. }, has_used_running_relay) = (&*self, &mut has_used_running_relay);
            Attempt { session, settings, folder, journal: &mut journal, meter, stop, has_used_running_relay }.run()
        });
        outcome.map_err(|error| match error.kind() {
            Kind::Drift => error,
            _ => error.also_remedy(&self.what_is_needed(&journal)),
        })?;
        let names = Vec::from_iter(journal.plan.tables.iter().map(|table| table_label(&table.name))).join(", ");
        let old = Vec::from_iter(journal.old_tables().iter().map(table_label)).join(", ");
        (self.print)(&format!("Changed {names}. Kept until --drop-old: {old}.\n"))
    }

    /// Returns the journal of a migration that is to be run, or `None` if nothing more is to be done.
    fn begin(&self, session: &mut Session, change: &Change, finished: Option<Journal>) -> Result<Option<Journal>> {
        let mut older_tables = Vec::new();
        for table in finished.iter().flat_map(Journal::old_tables) {
            older_tables.extend(session.exists(&table)?.then_some(table));
        }
        let is_repeated = |journal: &Journal| {
            journal.is_for(change) && journal.plan.tables.iter().all(|table| older_tables.contains(&table.old))
        };
        if finished.as_ref().is_some_and(is_repeated) {
            return (self.print)("That change has been made. To make it once more, use --drop-old first.\n")
                .map(|()| None);
        }
        let mut proposal = self.propose(session, change)?;
        (self.print)(&proposal.to_string())?;
        proposal.require_feasible()?;
        if let (true, [table]) = (proposal.is_instant, &proposal.plan.tables[..]) {
            let alter = |session: &mut Session| copy_table::alter(session, &table.name, &table.clauses, true);
            match session.locked(&proposal.plan.locks(|_| None), self.stop, alter) {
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

    /// Brings back the state from before the migration.
    pub fn abort(&mut self) -> Result<()> {
        let Some(mut journal) = self.locked_journal()? else {
            return (self.print)(&format!(
                "{} knows of no migration of {}.\n",
                self.settings.data_dir.display(),
                table_label(&self.table)
            ));
        };
        self.with_retries(|session| {
            undo_unfinished_cut_over(session, &self.folder, &mut journal)?;
            if journal.phase >= Phase::Committed {
                return Err(Error::config("it is too late for --abort").remedy(self.what_is_needed(&journal)));
            }
            journal.plan.empty_table().map_or(Ok(()), |table| session.drop_working_table(&table))?;
            journal.plan.tables.iter().try_for_each(|table| {
                session.drop_working_table(&table.copy)?;
                session.drop_room_for(&table.old)
            })
        })?;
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

    fn with_retries(&self, mut work: impl FnMut(&mut Session) -> Result<()>) -> Result<()> {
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
        let is_swapped = || self.with_session(|session| cut_over::is_swapped(session, &journal.plan)).unwrap_or(false);
        let state = match journal.phase {
            Phase::Done => {
                return "The migration is finished, and the old table has missed the writes since".to_owned();
            }
            Phase::Preparing | Phase::Copying => {
                "is unfinished, and its tables are unchanged. Run it with --execute to go on, or with --abort to drop the copies"
            }
            Phase::CuttingOver if !is_swapped() => {
                "is in its cut-over, and some writes may be refused. Run it with --execute to finish it, or with --abort to undo it"
            }
            Phase::CuttingOver | Phase::Committed => {
                "is past the point of no return, and writes may be refused until it is finished. Run it with --execute now"
            }
        };
        format!("The migration of {} with {} {state}", table_label(&self.table), journal.change)
    }
}
