//! The kept tables, and their checkpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::garbage::{Garbage, Loan, new_id};
use super::journal::Journal;
use super::kept::{Details, Facts, Kept, KeptTable};
use super::keying::id_prefix;
use super::segment::{Access, Segment};
use super::settings::Settings;
use super::sort_job::SortJob;
use super::workshop::{Replacement, Workshop};
use crate::base::{DataDir, Result, ServerVersion, Stop};
use crate::catalog::{Table, TableName};
use crate::sql::Oracle;
use crate::store::{self, Store};

/// What a checkpoint holds of the shadow besides its rows. Each map is by table version.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShadowState {
    last_id: u64,
    tables: BTreeMap<u64, KeptTable>,
    #[serde(default)]
    details: BTreeMap<u64, Details>,
    #[serde(default)]
    too_large: BTreeMap<u64, u64>,
}

/// fkrelay's copy of the kept tables' rows, in which a cascade finds a parent's children.
pub struct Shadow {
    pub(super) access: Access,
    /// The kept tables, by version, as are the maps and sets below.
    pub(super) tables: FxHashMap<u64, Kept>,
    /// Tables that were found too large to keep, with the least that their rows take.
    pub(super) too_large: BTreeMap<u64, u64>,
    pub(super) unsorted: BTreeSet<u64>,
    /// Tables that have an extent.
    pub(super) unread: BTreeSet<u64>,
    pub(super) sort_jobs: FxHashMap<u64, SortJob>,
    /// The changes to each table since the position at which it is being read from the source.
    pub(super) recordings: FxHashMap<u64, (Journal, Loan)>,
    /// Tables whose need to be read may have changed.
    pub(super) unsettled: BTreeSet<TableName>,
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
            unread: BTreeSet::new(),
            sort_jobs: FxHashMap::default(),
            recordings: FxHashMap::default(),
            unsettled: BTreeSet::new(),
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
        ShadowState {
            last_id: self.access.store.tree().last_id.load(Ordering::SeqCst),
            tables: self.tables.iter().map(|(&version, kept)| (version, kept.state)).collect(),
            details: self.tables.iter().map(|(&version, kept)| (version, kept.details())).collect(),
            too_large: self.too_large.clone(),
        }
    }

    /// The earlier definitions that stored rows may have.
    pub(crate) fn versions_in_use(&self) -> impl Iterator<Item = u64> {
        self.tables.values().flat_map(|kept| kept.segment.formats.table_versions())
    }

    /// Asks for a checkpoint, for something that the log cannot bring back.
    pub(crate) fn note_unlogged_work(&mut self) {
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

    /// Whether the last checkpoint is on disk.
    pub fn is_settled(&mut self) -> Result<bool> {
        self.access.store.is_settled()
    }

    pub fn settle(&mut self) -> Result<()> {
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

    /// `None` unless all of the table's rows are stored.
    pub fn kept(&self, version: u64) -> Option<&KeptTable> {
        self.tables.get(&version).filter(|kept| kept.is_whole()).map(|kept| &kept.state)
    }

    /// Whether any of the table's rows are, or would be.
    pub(crate) fn follows(&self, version: u64) -> bool {
        self.tables.contains_key(&version) || self.recordings.contains_key(&version)
    }

    pub fn set_doubtful(&mut self, version: u64, is_doubtful: bool) {
        // A reading that is under way does not know of this.
        if is_doubtful {
            self.recordings.remove(&version);
        }
        if let Some(kept) = self.tables.get_mut(&version) {
            (kept.state.is_doubtful, kept.facts.hides_removals) = (is_doubtful, false);
            self.unsettled.insert(kept.table().name.clone());
        }
    }

    pub fn revision(&self, version: u64) -> u64 {
        self.tables.get(&version).map_or(0, |kept| kept.revision)
    }

    pub(crate) fn take_unsettled(&mut self) -> BTreeSet<TableName> {
        std::mem::take(&mut self.unsettled)
    }

    /// Empties the table, and keeps it from now on if `expected_bytes` of rows allow.
    pub fn reset(&mut self, table: &Arc<Table>, expected_bytes: u64) -> Result<()> {
        let old = self.tables.get(&table.version).map(|kept| kept.facts.clone()).unwrap_or_default();
        self.forget(table.version)?;
        if expected_bytes <= self.settings.largest_spare_table() || old.is_pinned || self.settings.requires(table) {
            self.begin_empty(table, Facts { rank: old.rank, is_pinned: old.is_pinned, ..Facts::default() })
        } else {
            self.too_large.insert(table.version, expected_bytes);
            Ok(())
        }
    }

    /// Stops keeping the table. Its rows are removed beside the stream.
    pub fn forget(&mut self, version: u64) -> Result<()> {
        self.take(version).map_or(Ok(()), |kept| self.retire(kept))
    }

    /// Keeps `table` from now on, without a row so far.
    pub(super) fn begin_empty(&mut self, table: &Arc<Table>, facts: Facts) -> Result<()> {
        // A sequence logs its changes as inserts into its one row.
        if !table.is_sequence() {
            let segment = Segment::empty(new_id(&self.access.store), table, self.access.version)?;
            self.put(Kept::new(segment, Facts { is_untouched: true, ..facts }));
        }
        Ok(())
    }

    pub(super) fn put(&mut self, mut kept: Kept) {
        let table = Arc::clone(kept.table());
        kept.is_required = kept.facts.has_claim() || self.settings.requires(&table);
        match kept.facts.extent {
            Some(_) => self.unread.insert(table.version),
            None => self.unread.remove(&table.version),
        };
        if kept.is_whole() {
            self.too_large.remove(&table.version);
        }
        if kept.needs_sorting() {
            self.unsorted.insert(table.version);
        }
        self.unsettled.insert(table.name.clone());
        self.tables.insert(table.version, kept);
    }

    /// Takes the table out, and gives up all work on it that is under way.
    pub(super) fn take(&mut self, version: u64) -> Option<Kept> {
        self.unsorted.remove(&version);
        self.unread.remove(&version);
        self.sort_jobs.remove(&version);
        self.recordings.remove(&version);
        self.tables.remove(&version)
    }

    pub(super) fn retire(&mut self, kept: Kept) -> Result<()> {
        let rows = (!kept.facts.is_untouched).then_some((kept.segment.id, kept.state.bytes));
        let mut ids = rows.into_iter().chain(kept.backlog.map(|backlog| (backlog.id, backlog.bytes)));
        ids.try_for_each(|(id, bytes)| self.garbage.retire(&mut self.access.store, id_prefix(id), bytes))
    }

    /// Makes `replacement` its table's rows. `update` is given the table, with the facts that it had.
    pub(super) fn replace(&mut self, replacement: Replacement, update: impl FnOnce(&mut Kept)) -> Result<()> {
        let (bytes, Replacement { segment, loan }) = (replacement.bytes(), replacement);
        loan.keep(&mut self.access.store)?;
        let mut kept = Kept::new(segment, Facts::default());
        if let Some(old) = self.take(kept.table().version) {
            (kept.facts, kept.state.is_doubtful, kept.revision) =
                (old.facts.clone(), old.state.is_doubtful, old.revision);
            self.retire(old)?;
        }
        (kept.state.bytes, kept.facts.is_untouched, kept.facts.has_leftovers_since) = (bytes, false, None);
        update(&mut kept);
        self.put(kept);
        Ok(())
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
