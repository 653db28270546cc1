//! The catalog and the shadow at one log position: their checkpoint, and the replay after it.

mod bystanders;
mod checkpoint;
mod definitions;
mod holds;
mod joining;
mod loading;
mod migration;
mod readers;
mod sinks;
mod storage;

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

pub use self::bystanders::{SET_ASIDE, drift, gap, newly_set_aside};
use self::checkpoint::{Checkpoint, LastRuns, SnapshotCourse, upgrade_states};
pub use self::definitions::register_loaded;
use self::holds::Holds;
pub use self::readers::{Audience, Readers};
pub use self::sinks::wants_snapshot;
use crate::base::{DataDir, Error, Result, ServerVersion, Stop, damage, to_json};
use crate::binlog::Session;
use crate::cascade::Planner;
use crate::catalog::{Catalog, CatalogChange, Dialect, Table, TableChange, TableName};
use crate::log::{
    self, ChangeReader, Detail, Item, Log, LogPosition, LoggedChange, Remark, Restart, RowOrigin, Rows, sink_names,
};
use crate::shadow::{self, Shadow};
use crate::sink::{Inheritance, Selection, TablePatterns};
use crate::source::Source;
use crate::table_state::{Event, TableState, TableStates};
use crate::value::Keys;

const PIN: &str = "shadow";
/// How much of a statement a message quotes.
const QUOTED_WORDS: usize = 40;

/// What the relay is told by the config.
#[derive(Clone)]
pub struct Options {
    pub shadow: shadow::Settings,
    pub log: log::Settings,
    /// What the sink publishes. `None` without a sink.
    pub selection: Option<Selection>,
    /// The tables whose DDL publishes no difference.
    pub history: Option<TablePatterns>,
    pub audience: Audience,
    pub(crate) inheritance: Inheritance,
    pub memory_bytes: usize,
    pub stop: Stop,
}

impl Options {
    /// The readers that the config names.
    pub(crate) fn readers(&self) -> Readers {
        Readers::new(self.audience, self.selection.as_ref(), &self.inheritance, &self.shadow)
    }
}

/// What fkrelay knows at one log position: the catalog, the shadow, and what each sink has been given.
pub struct State {
    pub catalog: Catalog,
    /// The catalog's tables again.
    by_version: FxHashMap<u64, Arc<Table>>,
    pub shadow: Shadow,
    pub planner: Planner,
    pub version: ServerVersion,
    /// Loaded at first need, and again when the server changes.
    pub dialect: Option<Arc<Dialect>>,
    /// What the sink publishes. `None` without a sink.
    pub selection: Option<Selection>,
    /// The name of this run's sink. An offline `verify` has filters and no sink.
    sink: Option<String>,
    history: Option<TablePatterns>,
    pub readers: Readers,
    /// A change to the catalog may have made a table needed that is not stored.
    needs_review: bool,
    /// The replay has met rows for a sink. A shadow that is built anew knows nothing else of earlier runs.
    has_given_rows: bool,
    last_runs: LastRuns,
    pub snapshot: SnapshotCourse,
    /// For comparing rows with extents.
    pub keys: Keys,
    pub holds: Holds,
    /// What has changed in the catalog, or in which definitions hold, without a statement. The loop takes these.
    pub corrections: Vec<CatalogChange>,
    /// Tables whose definitions are to be loaded from the source. The loop takes these too.
    pub unaudited: BTreeSet<TableName>,
    log: Log,
    position: LogPosition,
    checkpointed: LogPosition,
}

impl State {
    /// The state at the log's tip, for a run that feeds `sink`.
    pub fn open(dir: &DataDir, log: &Log, source: &Source, options: &Options, sink: Option<&str>) -> Result<Self> {
        let version = log.latest_file().ok_or_else(|| Error::internal("the log has no file"))?.format.version();
        let memory = options.memory_bytes / 2;
        let (mut shadow, stored) = Shadow::open(dir, &options.shadow, memory, version, source.oracle(), &options.stop)?;
        let (sinks, damaged) = (sink_names(log.folder()), |error| damage(&dir.path().join("shadow"), 0, error));
        let mut checkpoint = Checkpoint { position: LogPosition::start_of(1), ..Checkpoint::default() };
        if stored.is_none() {
            checkpoint.position = latest_beginning(log)?
                .ok_or_else(|| damaged("it is empty, and the log no longer has its beginning".into()))?;
        }
        if let Some(json) = stored {
            checkpoint = serde_json::from_slice(&json).map_err(|error| damaged(error.to_string()))?;
            if checkpoint.states.is_none() {
                let states = upgrade_states(&json, &checkpoint.tables, &sinks);
                checkpoint.states = Some(states.map_err(|error| damaged(error.to_string()))?);
            }
        }
        if log.file(checkpoint.position.file).is_none() || checkpoint.position > log.tip().position {
            return Err(damaged(format!("it stands at {}, which the log does not hold", checkpoint.position)));
        }
        log.pin(PIN, checkpoint.position);
        // First, since all that follows needs room.
        log.enforce_retention(&options.log)?;
        dir.upgrade_format()?;
        let (last_runs, (known_sinks, states)) = (checkpoint.last_runs, checkpoint.states.unwrap_or_default());
        shadow.states = TableStates::restore(known_sinks, states);
        let mut catalog = Catalog::default();
        for (name, collation) in checkpoint.databases {
            catalog.set_database(&name, Some(collation));
        }
        for version in checkpoint.tables {
            catalog.insert(log.table(version)?);
        }
        shadow.restore(&checkpoint.shadow, catalog.tables(), &|version| log.table(version))?;
        // The log beyond the checkpoint was written for the last run's sink, and under its filters.
        let last_selection = last_runs.active.as_ref().and_then(|sink| last_runs.rules.get(sink));
        let last_selection =
            last_selection.map(|rules| Selection::of_rules(rules, &options.inheritance)).transpose()?;
        let mut state = Self {
            by_version: catalog.tables().map(|table| (table.version, Arc::clone(table))).collect(),
            catalog,
            shadow,
            planner: Planner::new(version, options.shadow.scope.clone()),
            version,
            selection: last_selection.or_else(|| options.selection.clone()),
            sink: last_runs.active.clone(),
            history: options.history.clone(),
            readers: options.readers(),
            needs_review: true,
            dialect: None,
            has_given_rows: false,
            last_runs,
            snapshot: checkpoint.snapshot,
            keys: Keys::new(source.oracle(), version),
            holds: Holds::of(checkpoint.aside),
            corrections: Vec::new(),
            unaudited: BTreeSet::new(),
            log: log.clone(),
            position: checkpoint.position,
            checkpointed: checkpoint.position,
        };
        for sink in sinks.iter().map(String::as_str).chain(sink) {
            if !state.shadow.states.sinks.known.contains(sink) {
                state.reset_sink(sink)?;
            }
        }
        state.replay(options)?;
        (state.sink, state.selection) = (sink.map(str::to_owned), options.selection.clone());
        state.corrections.clear();
        state.holds = Holds::of(state.holds.aside().cloned().collect());
        let readers_of = |it: &Self| (it.last_runs.clone(), it.shadow.states.sinks.clone(), it.shadow.states.stored());
        let before = readers_of(&state);
        state.add_earlier_readers(options.audience)?;
        state.start_sink()?;
        // Checkpoint now: a replay must know the sink and the filters that the rest of the log is written for.
        if readers_of(&state) != before {
            state.checkpoint()?;
            state.wait_for_checkpoint()?;
        }
        Ok(state)
    }

    /// Applies what the log holds beyond this state.
    fn replay(&mut self, options: &Options) -> Result<()> {
        let mut reader = ChangeReader::open(&self.log, self.position)?;
        let mut fitting = BTreeSet::new();
        while reader.read_entry(|entry, item| {
            options.stop.check()?;
            match item {
                Item::Begin => match &entry.note.detail {
                    Detail::Schema(schema) => {
                        self.apply_change(&self.resolve(&schema.change)?, &schema.session, Some(&schema.sql))
                    }
                    Detail::Restart(restart) => {
                        self.begin_again(restart)?;
                        self.spare_tables_that_fit(&restart.batch).map(|found| fitting = found)
                    }
                    Detail::Batch(batch) => self.spare_tables_that_fit(batch).map(|found| fitting = found),
                    _ => Ok(()),
                },
                Item::Part(part, _) => self.note_part(part, fitting.contains(&part.version)),
                Item::Rows(Rows { origin: RowOrigin::Batch(part), operation, images, .. }) => {
                    self.store_rows(part, operation, images)
                }
                Item::Rows(Rows { table, operation, images, lacks, .. }) => {
                    self.shadow.apply_event(&table.table, &table.layout, operation, images, &lacks.columns)
                }
                Item::Remark(remark) => self.apply_remark(&remark),
                Item::End => Ok(()),
            }
        })? {
            self.position = reader.position();
            if self.shadow.wants_checkpoint() {
                self.checkpoint()?;
            }
        }
        Ok(())
    }

    fn begin_again(&mut self, restart: &Restart) -> Result<()> {
        self.holds = Holds::default();
        self.apply_change(&self.resolve(&restart.change)?, &Session::default(), None)?;
        restart.unread.iter().try_for_each(|&version| self.apply(version, Event::LoadBegun))?;
        for &version in &restart.doubtful {
            let event = if restart.begins_anew {
                Event::SnapshotGiven { sink: None, is_requested: false }
            } else {
                Event::Jumped
            };
            self.apply(version, event)?;
        }
        Ok(())
    }

    /// Changes the state of the table with this definition.
    pub fn apply(&mut self, version: u64, event: Event<'_>) -> Result<()> {
        self.shadow.apply(&self.table(version)?, event)
    }

    pub fn table(&self, version: u64) -> Result<Arc<Table>> {
        self.by_version.get(&version).map_or_else(|| self.log.table(version), |table| Ok(Arc::clone(table)))
    }

    pub fn of(&self, table: &Table) -> &TableState {
        self.shadow.states.of(table.version)
    }

    /// Says that the log's entries up to `position` were applied as they were written.
    pub fn advance(&mut self, position: LogPosition) {
        self.position = position;
    }

    /// `sql` is the statement that made the change, if there was one.
    pub fn apply_change(&mut self, change: &CatalogChange, session: &Session, sql: Option<&str>) -> Result<()> {
        let one_line = |sql: &str| sql.split_whitespace().take(QUOTED_WORDS).collect::<Vec<_>>().join(" ");
        let statement = sql.map_or_else(|| "a jump".to_owned(), |sql| format!("{:?}", one_line(sql)));
        self.catalog.apply(change);
        change.tables.iter().flat_map(|step| &step.before).for_each(|table| _ = self.by_version.remove(&table.version));
        self.by_version.extend(change.tables.iter().filter_map(|step| step.after.clone()).map(|it| (it.version, it)));
        self.planner.forget();
        let has_keys = |table: &Arc<Table>| !table.foreign_keys.is_empty() || table.name.is_working();
        self.needs_review |= change.tables.iter().filter_map(|step| step.after.as_ref()).any(has_keys);
        self.holds.follow(change);
        self.hand_over_to_copies(change, sql.unwrap_or_default())?;
        for step in &change.tables {
            let was_required = step.before.as_ref().is_some_and(|before| self.shadow.is_required(before));
            // The filters of another run's sink are not known, and that run's start drops what it does not want.
            let is_wanted = |after: &Arc<Table>| !self.has_sink() || wants_snapshot(self.selection.as_ref(), after);
            let is_history =
                self.history.as_ref().zip(step.after.as_ref()).is_some_and(|(it, table)| it.matches(&table.name));
            self.shadow.follow_statement(
                step,
                (session, &statement),
                (step.after.as_ref().is_some_and(is_wanted), !is_history),
            )?;
            if let Some(after) = &step.after {
                self.require_parents_in_scope(after)?;
                self.keep_through_migration(after, was_required)?;
            }
        }
        let states = &self.shadow.states;
        for version in Vec::from_iter(states.unread().iter().copied().filter(|&it| states.may_be_stale(it))) {
            if self.planner.recheck_key(&self.catalog, &self.table(version)?)?.is_none() {
                self.apply(version, Event::CascadeMissed)?;
            }
        }
        Ok(())
    }

    pub fn apply_remark(&mut self, remark: &Remark) -> Result<()> {
        match remark {
            Remark::Unknown { version } => self.apply(*version, Event::ChangedUnseen),
            Remark::Gap { doubtful, .. } => doubtful.iter().try_for_each(|&version| self.apply(version, Event::Gap)),
            Remark::Unread { version, frozen, stale, .. } => {
                self.snapshot.missed.insert(*version);
                stale.iter().try_for_each(|&version| self.apply(version, Event::LeftStale))?;
                frozen.iter().try_for_each(|&version| self.apply(version, Event::CascadeMissed))
            }
            Remark::SetAside { table, doubt, reason, .. } => self.set_aside(table, *doubt, reason),
            Remark::Redefined { table, change } => self.redefine(table, change),
            Remark::Marked { change } => self.apply_marks(change),
        }
    }

    /// Whether a change to the table that the binlog does not spell out would make the stream wrong.
    pub fn matters(&self, table: &Arc<Table>) -> Result<bool> {
        Ok(self.selection.as_ref().is_some_and(|selection| selection.publishes_version(table))
            || self.shadow.settings().scope.names(&table.name)
            || self.shadow.is_required(table)
            || self.planner.is_parent(&self.catalog, table)?)
    }

    /// The names of the tables in this catalog, in `theirs`, and of those without a definition in either.
    pub fn all_names(&self, theirs: &Catalog) -> BTreeSet<TableName> {
        let defined = self.catalog.tables().chain(theirs.tables()).map(|table| &table.name);
        let others = self.holds.without_definitions().chain(theirs.opaque_tables().map(|(name, _)| name));
        defined.chain(others).cloned().collect()
    }

    /// The table versions that the log must be able to describe from here on.
    pub fn versions_in_use(&self) -> BTreeSet<u64> {
        self.catalog.tables().map(|table| table.version).chain(self.shadow.versions_in_use()).collect()
    }

    /// Only a full buffer is worth waiting for the last checkpoint.
    pub fn wants_checkpoint(&mut self) -> Result<bool> {
        let would_like = self.shadow.would_like_checkpoint() || self.position.file > self.checkpointed.file;
        Ok(self.shadow.wants_checkpoint() || (would_like && self.shadow.has_finished_checkpoint()?))
    }

    pub fn is_checkpointed(&self) -> bool {
        self.position == self.checkpointed && !self.shadow.wants_checkpoint() && !self.shadow.would_like_checkpoint()
    }

    /// The log must be on disk up to this state's position.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.wait_for_checkpoint()?;
        let checkpoint = Checkpoint {
            position: self.position,
            databases: self.catalog.databases().clone(),
            tables: self.catalog.tables().map(|table| table.version).collect(),
            states: Some((self.shadow.states.sinks.clone(), self.shadow.states.stored())),
            last_runs: self.last_runs.clone(),
            snapshot: self.snapshot.clone(),
            aside: self.holds.aside().cloned().collect(),
            shadow: self.shadow.state(),
        };
        self.shadow.checkpoint(&to_json(&checkpoint)?)?;
        self.checkpointed = self.position;
        Ok(())
    }

    /// Waits for the last checkpoint, and releases the log before it.
    pub fn wait_for_checkpoint(&mut self) -> Result<()> {
        self.shadow.wait_for_checkpoint()?;
        self.log.pin(PIN, self.checkpointed);
        Ok(())
    }

    fn resolve(&self, change: &LoggedChange) -> Result<CatalogChange> {
        let table = |version: Option<u64>| version.map(|version| self.log.table(version)).transpose();
        let tables = change.tables.iter().map(|step| {
            Ok(TableChange { before: table(step.before)?, after: table(step.after)?, rows: step.rows.clone() })
        });
        Ok(CatalogChange { databases: change.databases.clone(), tables: tables.collect::<Result<_>>()? })
    }
}

/// The last place from which the log alone gives the state, if it still has one.
pub fn latest_beginning(log: &Log) -> Result<Option<LogPosition>> {
    for file in log.files().iter().rev().filter(|file| file.restarts) {
        if file.number == 1 || log.begins_anew(file.number)? {
            return Ok(Some(LogPosition::start_of(file.number)));
        }
    }
    Ok(None)
}
