//! The kept tables, and their checkpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::garbage::{Garbage, Loan, new_id};
use super::journal::Journal;
use super::kept::{Kept, KeptDetails, KeptTable, Rank, RowFacts};
use super::keying::id_prefix;
use super::segment::{Access, Segment};
use super::settings::Settings;
use super::sorting::SortJob;
use super::workshop::{Replacement, Workshop};
use crate::base::{DataDir, Result, ServerVersion, Stop};
use crate::catalog::Table;
use crate::sql::Oracle;
use crate::store::{self, Store};
use crate::table_state::{Effect, Event, Facts, TableStates};

/// What a checkpoint holds of the shadow besides its rows. Each map is by table version.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShadowState {
    last_id: u64,
    tables: BTreeMap<u64, KeptTable>,
    #[serde(default)]
    details: BTreeMap<u64, KeptDetails>,
    #[serde(default)]
    too_large: BTreeMap<u64, u64>,
}

/// fkrelay's copy of the kept tables' rows, in which a cascade finds a parent's children.
pub struct Shadow {
    /// They are here because each row's path reads them. `apply` changes them.
    pub states: TableStates,
    pub(super) access: Access,
    /// The kept tables, by version, as are the maps and sets below.
    pub(super) tables: FxHashMap<u64, Kept>,
    /// Tables that were found too large to keep, with the least that their rows take.
    pub(super) too_large: BTreeMap<u64, u64>,
    pub(super) unsorted: BTreeSet<u64>,
    pub(super) sort_jobs: FxHashMap<u64, SortJob>,
    /// The changes to each table since the position at which it is being read from the source.
    pub(super) recordings: FxHashMap<u64, (Journal, Loan)>,
    pub(super) garbage: Garbage,
    /// It has learnt something that the log cannot bring back after a crash.
    pub(super) has_unlogged_work: bool,
    pub(super) stop: Stop,
    pub(super) settings: Settings,
}

impl Shadow {
    /// Returns an empty shadow over the stored rows, and the last checkpoint, for `restore`.
    pub fn open(
        dir: &DataDir,
        settings: &Settings,
        memory_bytes: usize,
        version: ServerVersion,
        oracle: Oracle,
        stop: &Stop,
    ) -> Result<(Self, Option<Vec<u8>>)> {
        let path = dir.path().join("shadow");
        store::upgrade(dir, &path, stop)?;
        let (store, checkpoint) = Store::open(&path, &dir.scratch()?, memory_bytes)?;
        let shadow = Self {
            garbage: Garbage::find(&store)?,
            access: Access::new(store, oracle, version),
            tables: FxHashMap::default(),
            too_large: BTreeMap::new(),
            unsorted: BTreeSet::new(),
            states: TableStates::default(),
            sort_jobs: FxHashMap::default(),
            recordings: FxHashMap::default(),
            has_unlogged_work: false,
            stop: stop.clone(),
            settings: settings.clone(),
        };
        Ok((shadow, checkpoint))
    }

    /// `tables` are the catalog's at the checkpoint, and `history` gives any definition by its version.
    pub(crate) fn restore<'a>(
        &mut self,
        state: &ShadowState,
        tables: impl Iterator<Item = &'a Arc<Table>>,
        history: &dyn Fn(u64) -> Result<Arc<Table>>,
    ) -> Result<()> {
        self.access.store.tree().last_id.fetch_max(state.last_id, Ordering::SeqCst);
        self.too_large.clone_from(&state.too_large);
        for table in tables {
            if let Some(kept) = state.tables.get(&table.version) {
                self.put(Kept::restore(*kept, state.details.get(&table.version), table, self.access.version, history)?);
            }
        }
        Ok(())
    }

    pub fn state(&self) -> ShadowState {
        let stored = |kept: &Kept| KeptTable { id: kept.segment.id, bytes: kept.bytes };
        ShadowState {
            last_id: self.access.store.tree().last_id.load(Ordering::SeqCst),
            tables: self.tables.iter().map(|(&version, kept)| (version, stored(kept))).collect(),
            details: self.tables.iter().map(|(&version, kept)| (version, kept.details())).collect(),
            too_large: self.too_large.clone(),
        }
    }

    /// The earlier definitions that stored rows may have.
    pub(crate) fn versions_in_use(&self) -> impl Iterator<Item = u64> {
        self.tables.values().flat_map(|kept| kept.segment.formats.table_versions())
    }

    pub fn ask_for_checkpoint(&mut self) {
        self.has_unlogged_work = true;
    }

    /// Whether the buffer is full.
    pub fn wants_checkpoint(&self) -> bool {
        self.access.store.wants_checkpoint()
    }

    /// Whether a checkpoint is of use, although it can wait for the last one.
    pub(crate) fn would_like_checkpoint(&self) -> bool {
        self.has_unlogged_work || self.garbage.wants_checkpoint()
    }

    /// Starts storing the rows with `checkpoint`. The log must be on disk up to here.
    pub fn checkpoint(&mut self, checkpoint: &[u8]) -> Result<()> {
        self.has_unlogged_work = false;
        self.garbage.note_checkpoint_begun();
        self.access.store.checkpoint(checkpoint)
    }

    pub fn has_finished_checkpoint(&mut self) -> Result<bool> {
        self.access.store.is_settled()
    }

    pub fn wait_for_checkpoint(&mut self) -> Result<()> {
        self.access.store.finish_flush()?;
        self.garbage.note_checkpoint_settled();
        self.garbage.collect(&mut self.access.store)?;
        self.access.store.tree().check_merging()
    }

    /// Whether work beside the stream can hand in more without making the stream wait for the disk.
    pub(crate) fn has_room(&mut self) -> Result<bool> {
        self.access.store.has_room()
    }

    pub fn disk_bytes(&self) -> u64 {
        self.access.store.tree().disk_bytes()
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn oracle(&mut self) -> &mut Oracle {
        self.access.oracle.get_mut()
    }

    /// Whether any of the table's rows are stored, or would be.
    pub(crate) fn follows(&self, version: u64) -> bool {
        self.tables.contains_key(&version) || self.recordings.contains_key(&version)
    }

    /// Whether any row of the table is stored, or has been.
    pub fn has_rows(&self, version: u64) -> bool {
        self.tables.get(&version).is_some_and(|kept| !kept.facts.is_untouched)
    }

    pub fn revision(&self, version: u64) -> u64 {
        self.tables.get(&version).map_or(0, |kept| kept.revision)
    }

    pub fn facts<'a>(&self, table: &'a Table) -> Facts<'a> {
        self.facts_of(table, self.tables.get(&table.version))
    }

    pub(super) fn facts_of<'a>(&self, table: &'a Table, kept: Option<&Kept>) -> Facts<'a> {
        Facts {
            table,
            may_be_kept: self.settings.may_keep(table),
            has_book: self.settings.scope.is_all() && table.can_be_upserted(),
            is_named: self.settings.names(table),
            has_rows: kept.is_some_and(|kept| !kept.facts.is_untouched),
            lacks_cells: kept.is_some_and(|kept| kept.segment.lacks_cells),
            owes_rows: kept.is_some_and(|kept| kept.segment.owes_rows),
        }
    }

    pub fn is_required(&self, table: &Table) -> bool {
        self.states.of(table.version).is_required(&self.facts(table))
    }

    /// Changes the table's state, and its rows with that.
    pub fn apply(&mut self, table: &Arc<Table>, event: Event<'_>) -> Result<()> {
        let unlogged = (!event.is_logged()).then(|| self.states.of(table.version).clone());
        let (version, had_unread_tables) = (table.version, self.states.has_unread_tables());
        let effect = self.states.apply(event, &self.facts(table));
        if effect != Effect::None {
            self.recordings.remove(&version);
        }
        let state = self.states.of(version);
        self.has_unlogged_work |= unlogged.is_some_and(|before| before != *state || effect == Effect::EmptiesRows);
        if effect == Effect::EmptiesRows || !state.is_kept() {
            let old = self.take(version);
            self.begin_empty(table, old, Rank::Ordinary)?;
        } else if let Some(kept) = self.tables.get_mut(&version).filter(|_| state.doubt.is_some()) {
            kept.facts.always_null.retain(|_| state.gap_reason.is_none());
        }
        if had_unread_tables && !self.states.has_unread_tables() { self.drop_key_orders() } else { Ok(()) }
    }

    /// Gives up the `old` rows, and begins without any if the table is still kept. `rank` is for one that was not.
    pub(super) fn begin_empty(&mut self, table: &Arc<Table>, old: Option<Kept>, rank: Rank) -> Result<()> {
        let rank = old.as_ref().map_or(rank, |old| old.facts.rank);
        old.map(|old| self.retire(old)).transpose()?;
        if self.states.of(table.version).is_kept() {
            let segment = Segment::empty(new_id(&self.access.store), table, self.access.version)?;
            self.put(Kept::new(segment, RowFacts { rank, is_untouched: true, ..RowFacts::default() }, 0));
        }
        Ok(())
    }

    pub(super) fn put(&mut self, mut kept: Kept) {
        let version = kept.table().version;
        kept.is_needed = self.settings.requires(kept.table());
        if self.states.of(version).is_whole() {
            self.too_large.remove(&version);
        }
        if kept.needs_sorting() {
            self.unsorted.insert(version);
        }
        self.states.may_need_read.insert(version);
        self.tables.insert(version, kept);
    }

    /// Takes the table's rows out, and gives up sorting them.
    pub(super) fn take(&mut self, version: u64) -> Option<Kept> {
        self.unsorted.remove(&version);
        self.sort_jobs.remove(&version);
        self.tables.remove(&version)
    }

    pub(super) fn retire(&mut self, kept: Kept) -> Result<()> {
        let rows = (!kept.facts.is_untouched).then_some((kept.segment.id, kept.bytes));
        let mut ids = rows.into_iter().chain(kept.backlog.map(|backlog| (backlog.id, backlog.bytes)));
        ids.try_for_each(|(id, bytes)| self.garbage.retire(&mut self.access.store, id_prefix(id), bytes))
    }

    /// Makes `replacement` the rows of its table, if that is kept.
    pub(super) fn replace(&mut self, replacement: Replacement) -> Result<()> {
        let (bytes, Replacement { segment, loan }) = (replacement.loan.bytes, replacement);
        self.recordings.remove(&segment.table.version);
        let Some(old) = self.take(segment.table.version) else { return Ok(()) };
        loan.keep(&mut self.access.store)?;
        let facts = RowFacts { is_untouched: false, has_leftovers_since: None, ..old.facts.clone() };
        self.put(Kept { revision: old.revision, ..Kept::new(segment, facts, bytes) });
        self.retire(old)
    }

    /// A workshop for a thread that ends its work when `stop` is requested.
    pub(crate) fn workshop(&self, stop: &Stop) -> Workshop {
        let writer = Arc::default();
        Workshop {
            access: self.access.beside(),
            returns: self.garbage.returns.after(&writer),
            stop: stop.clone(),
            _writer: writer,
        }
    }
}
