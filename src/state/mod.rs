//! The catalog and the shadow at one log position: their checkpoint, and the replay after it.

mod aside;
mod bystanders;
mod definitions;
mod drift;
mod joining;
mod loading;
mod loads;
mod migration;
mod options;
mod published;
mod readers;
mod storage;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::aside::Aside;
pub use self::bystanders::{SET_ASIDE, newly_set_aside};
pub use self::definitions::register_loaded;
pub use self::drift::drift;
pub use self::loads::{Load, Loads, Purpose};
pub use self::options::Options;
use self::published::Published;
pub use self::published::wants_snapshot;
pub use self::readers::{Audience, Readers};
use crate::base::{DataDir, Error, Result, ServerVersion, damage, to_json};
use crate::binlog::Session;
use crate::cascade::Planner;
use crate::catalog::{Catalog, CatalogChange, Collation, RowFate, Table, TableChange, TableName};
use crate::log::{
    Batch, ChangeReader, Detail, Item, Log, LogPosition, LoggedChange, Part, PartRole, Remark, RowOrigin, Rows,
    ShadowUse, sink_names,
};
use crate::shadow::{Shadow, ShadowState};
use crate::sink::Selection;
use crate::source::Source;
use crate::value::Keys;

const PIN: &str = "shadow";
/// How much of a statement a message quotes.
const QUOTED_WORDS: usize = 40;

#[derive(Default, Serialize, Deserialize)]
struct Checkpoint {
    position: LogPosition,
    databases: BTreeMap<String, Collation>,
    tables: Vec<u64>,
    /// Format 1 had one list for all sinks.
    #[serde(default, skip_serializing)]
    published: BTreeSet<u64>,
    #[serde(default)]
    sinks: Published,
    #[serde(default)]
    loads: Loads,
    #[serde(default)]
    aside: Aside,
    shadow: ShadowState,
}

/// What fkrelay knows at one log position: the catalog, the shadow, and what each sink has been given.
pub struct State {
    pub catalog: Catalog,
    pub shadow: Shadow,
    pub planner: Planner,
    pub version: ServerVersion,
    /// What the sink publishes. `None` without a sink.
    pub selection: Option<Selection>,
    /// The name of this run's sink. An offline `verify` has filters and no sink.
    sink: Option<String>,
    pub readers: Readers,
    /// A change to the catalog may have made a table needed that is not stored.
    needs_review: bool,
    pub published: Published,
    pub loads: Loads,
    /// Changes whenever a table comes to need reading in chunks, or in another way than before.
    pub loads_revision: u64,
    /// For comparing rows with extents.
    pub keys: Keys,
    /// Tables that may need to be read from the source.
    pub unsettled: BTreeSet<TableName>,
    pub aside: Aside,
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
        let checkpoint = match stored {
            Some(json) => {
                serde_json::from_slice(&json).map_err(|error| damage(&dir.path().join("shadow"), 0, error))?
            }
            None => Checkpoint { position: LogPosition::start_of(1), ..Checkpoint::default() },
        };
        if log.file(checkpoint.position.file).is_none() || checkpoint.position > log.tip().position {
            return Err(damage(
                &dir.path().join("shadow"),
                0,
                format!("it stands at {}, which the log does not hold", checkpoint.position),
            ));
        }
        log.pin(PIN, checkpoint.position);
        // First, since all that follows needs room.
        log.enforce_retention(&options.log)?;
        dir.upgrade_format()?;
        let mut published = checkpoint.sinks;
        published.add_sinks(sink_names(log.folder()), &checkpoint.published);
        let mut catalog = Catalog::default();
        for (name, collation) in checkpoint.databases {
            catalog.set_database(&name, Some(collation));
        }
        for version in checkpoint.tables {
            catalog.insert(log.table(version)?);
        }
        shadow.restore(&checkpoint.shadow, catalog.tables(), &|version| log.table(version))?;
        // The log beyond the checkpoint was written for the last run's sink, and under its filters.
        let last_selection = published.active_sink().and_then(|sink| published.rules.get(sink));
        let last_selection =
            last_selection.map(|rules| Selection::of_rules(rules, &options.inheritance)).transpose()?;
        let mut state = Self {
            catalog,
            shadow,
            planner: Planner::new(version).within(options.shadow.scope.clone()),
            version,
            selection: last_selection.or_else(|| options.selection.clone()),
            sink: published.active_sink().map(str::to_owned),
            readers: options.readers(),
            needs_review: true,
            published,
            loads: checkpoint.loads,
            loads_revision: 0,
            keys: Keys::new(source.oracle(), version),
            unsettled: BTreeSet::new(),
            aside: checkpoint.aside,
            corrections: Vec::new(),
            unaudited: BTreeSet::new(),
            log: log.clone(),
            position: checkpoint.position,
            checkpointed: checkpoint.position,
        };
        state.replay(options)?;
        (state.sink, state.selection) = (sink.map(str::to_owned), options.selection.clone());
        state.corrections.clear();
        state.aside.end_rests();
        state.unsettled.extend(state.catalog.tables().map(|table| table.name.clone()));
        let before = (state.published.clone(), state.loads.clone());
        state.add_earlier_readers(options.audience)?;
        state.note_lifted_rules()?;
        state.published.activate(sink, state.selection.as_ref(), state.catalog.tables().map(|table| &**table));
        let cursor = sink.map(|sink| log.load_cursor(sink)).transpose()?.flatten();
        state.activate_loads(cursor.is_some_and(|cursor| cursor.position >= log.tip().position));
        // Checkpoint now: a replay must know the sink and the filters that the rest of the log is written for.
        if (&state.published, &state.loads) != (&before.0, &before.1) {
            state.checkpoint()?;
            state.settle()?;
        }
        Ok(state)
    }

    /// Applies what the log holds beyond this state.
    pub fn replay(&mut self, options: &Options) -> Result<()> {
        let mut reader = ChangeReader::open(&self.log, self.position)?;
        let mut fitting = BTreeSet::new();
        while reader.read_entry(|entry, item| {
            options.stop.check()?;
            match item {
                Item::Begin => {
                    match &entry.note.detail {
                        Detail::Schema(schema) => {
                            self.apply_change(&self.resolve(&schema.change)?, &schema.session, Some(&schema.sql))?
                        }
                        Detail::Restart(restart) => {
                            self.aside = Aside::default();
                            self.apply_change(&self.resolve(&restart.change)?, &Session::default(), None)?;
                            for &version in &restart.unread {
                                self.shadow.begin_unread(&self.log.table(version)?)?;
                            }
                        }
                        _ => {}
                    }
                    if let Some(batch) = entry.note.batch() {
                        fitting = self.spare_tables_that_fit(batch)?;
                    }
                    Ok(())
                }
                Item::Part(part, logged) => self.begin_part(part, &logged.table, fitting.contains(&part.version)),
                Item::Rows(Rows { origin: RowOrigin::Batch(Part { chunk: Some(chunk), .. }), .. })
                    if chunk.shadow == ShadowUse::None =>
                {
                    Ok(())
                }
                Item::Rows(rows @ Rows { origin: RowOrigin::Batch(Part { chunk: Some(_), .. }), .. }) => {
                    let Rows { table, operation, images, lacks, .. } = rows;
                    self.shadow.apply_read(&table.table, &table.layout, operation, images, &lacks.columns)
                }
                Item::Rows(Rows { origin: RowOrigin::Batch(part), .. })
                    if part.role != PartRole::Repair && !part.holds_table() =>
                {
                    Ok(())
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

    /// Picks those that the budget has room for, of the tables that `batch` holds whole and nothing requires.
    fn spare_tables_that_fit(&self, batch: &Batch) -> Result<BTreeSet<u64>> {
        let mut sizes = Vec::new();
        for part in batch.parts.iter().filter(|part| part.holds_table()) {
            if !self.shadow.is_required(&*self.log.table(part.version)?) {
                sizes.push((part.bytes.end - part.bytes.start, part.version));
            }
        }
        Ok(self.shadow.settings().fitting(sizes, self.shadow.spare_room()).map(|(_, version)| version).collect())
    }

    fn begin_part(&mut self, part: &Part, table: &Arc<Table>, fits: bool) -> Result<()> {
        if let Some(chunk) = &part.chunk {
            return self.begin_chunk(part, chunk, table);
        }
        if part.role == PartRole::Snapshot && part.piece.is_none_or(|piece| piece.closes_table) {
            self.finish_load(part.version, part.only_for.as_deref(), part.piece.is_some_and(|it| it.is_requested));
        } else if matches!(part.role, PartRole::Repair | PartRole::Fill) {
            self.loads.stop_withholding(part.version);
        }
        let bytes = part.bytes.end - part.bytes.start;
        match part.role {
            // What the shadow learnt from such a reading is in its checkpoints, or is read again.
            _ if part.piece.is_some() => {}
            PartRole::Repair => self.shadow.confirm(table),
            PartRole::Fill => {}
            _ if fits || self.shadow.is_required(table) => self.shadow.reset(table, bytes)?,
            _ => {
                self.shadow.forget(part.version)?;
                self.shadow.note_size(part.version, bytes);
            }
        }
        Ok(())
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
        self.planner.forget();
        let has_keys = |table: &Arc<Table>| !table.foreign_keys.is_empty() || table.name.is_working();
        self.needs_review |= change.tables.iter().filter_map(|step| step.after.as_ref()).any(has_keys);
        self.aside.follow(change);
        self.hand_over_to_copies(change, sql.unwrap_or_default())?;
        for table in &change.tables {
            let was_required = table.before.as_ref().is_some_and(|before| self.shadow.is_required(before));
            let load = self.load_after(table);
            let was_unread = table.before.as_ref().is_some_and(|before| self.shadow.extent(before.version).is_some());
            self.loads_revision += u64::from(load.is_some() || was_unread);
            self.shadow.follow_statement(table, session, &statement)?;
            // Rows that came with no event are published as a difference, if there are rows to differ from.
            let has_unseen_rows = matches!(table.rows, RowFate::Moved { has_gained: true, .. })
                && table.after.as_ref().is_some_and(|after| self.shadow.kept(after.version).is_none());
            self.published.follow(table, has_unseen_rows, |table| wants_snapshot(self.selection.as_ref(), table));
            if let Some(after) = &table.after {
                self.require_parents_in_scope(after)?;
                self.keep_through_migration(after, was_required)?;
                self.resume_load(after, load)?;
                self.unsettled.insert(after.name.clone());
            }
        }
        Ok(())
    }

    pub fn apply_remark(&mut self, remark: &Remark) -> Result<()> {
        match remark {
            Remark::Unknown { version } => {
                self.shadow.forget(*version)?;
                self.unsettled.insert(self.log.table(*version)?.name.clone());
                Ok(())
            }
            Remark::Gap { doubtful, .. } => {
                for &version in doubtful {
                    let table = self.log.table(version)?;
                    if self.shadow.extent(version).is_some() {
                        self.freeze(&table, true);
                        continue;
                    }
                    self.shadow.set_doubtful(version, true);
                    // With nothing to compare it with, the sink gets the table anew.
                    if self.shadow.kept(version).is_none() {
                        self.snapshot_again(&table);
                    }
                    self.unsettled.insert(table.name.clone());
                }
                Ok(())
            }
            Remark::Unread { version, frozen, .. } => {
                self.loads.missed.insert(*version);
                frozen.iter().try_for_each(|&version| self.log.table(version).map(|table| self.freeze(&table, true)))
            }
            Remark::SetAside { table, doubt, reason, .. } => self.set_aside(table, *doubt, reason),
            Remark::Redefined { table, change } => self.redefine(table, change),
            Remark::Marked { change } => self.apply_marks(change),
        }
    }

    /// Whether the sink should have the table's rows, and has not been given them.
    pub fn lacks_snapshot(&self, table: &Table) -> bool {
        wants_snapshot(self.selection.as_ref(), table)
            && self.sink.as_ref().is_some_and(|sink| self.published.is_lacked_by(sink, table.version))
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
        let others = self.aside.without_definitions().chain(theirs.opaque_tables().map(|(name, _)| name));
        defined.chain(others).cloned().collect()
    }

    /// The table versions that the log must be able to describe from here on.
    pub fn versions_in_use(&self) -> BTreeSet<u64> {
        self.catalog.tables().map(|table| table.version).chain(self.shadow.versions_in_use()).collect()
    }

    /// Only a full buffer is worth waiting for the last checkpoint.
    pub fn wants_checkpoint(&mut self) -> Result<bool> {
        let would_like = self.shadow.would_like_checkpoint() || self.position.file > self.checkpointed.file;
        Ok(self.shadow.wants_checkpoint() || (would_like && self.shadow.is_settled()?))
    }

    pub fn is_checkpointed(&self) -> bool {
        self.position == self.checkpointed && !self.shadow.wants_checkpoint() && !self.shadow.would_like_checkpoint()
    }

    /// The log must be on disk up to this state's position.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.settle()?;
        let checkpoint = Checkpoint {
            position: self.position,
            databases: self.catalog.databases().clone(),
            tables: self.catalog.tables().map(|table| table.version).collect(),
            published: BTreeSet::new(),
            sinks: self.published.clone(),
            loads: self.loads.clone(),
            aside: self.aside.clone(),
            shadow: self.shadow.state(),
        };
        self.shadow.checkpoint(&to_json(&checkpoint)?)?;
        self.checkpointed = self.position;
        Ok(())
    }

    /// Waits for the last checkpoint, and releases the log before it.
    pub fn settle(&mut self) -> Result<()> {
        self.shadow.settle()?;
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
