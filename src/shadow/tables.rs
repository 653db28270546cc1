//! Which tables are kept, and under which id.

use std::collections::BTreeMap;
use std::sync::Arc;

use fjall::Slice;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::settings::Settings;
use super::shape::{Shape, table_prefix};
use super::store::Store;
use crate::catalog::Table;
use crate::data_dir::DataDir;
use crate::error::Result;
use crate::flavor::ServerVersion;
use crate::sql::Oracle;
use crate::stop::Stop;
use crate::value::Keys;

/// Scans hand rows over in chunks of about this size, so that the store can change in between.
const CHUNK_BYTES: usize = 1 << 20;

/// What a checkpoint holds of the shadow besides its rows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShadowState {
    last_id: u64,
    /// By table version.
    tables: BTreeMap<u64, KeptTable>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KeptTable {
    pub(super) id: u64,
    pub(super) bytes: u64,
    /// A missed cascade may have changed its rows.
    pub is_doubtful: bool,
}

pub(super) struct Kept {
    pub state: KeptTable,
    pub shape: Arc<Shape>,
    pub is_required: bool,
    /// Counts changes, so that a cascade can tell when rows that it holds may be out of date.
    pub revision: u64,
}

pub struct Shadow {
    pub(super) store: Store,
    pub(super) tables: FxHashMap<u64, Kept>,
    pub(super) keys: Keys,
    pub(super) oracle: Oracle,
    pub(super) version: ServerVersion,
    pub(super) stop: Stop,
    pub(super) settings: Settings,
    last_id: u64,
    pub(super) scratch: [Vec<u8>; 3],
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
        let (store, checkpoint) = Store::open(&dir.path().join("shadow"), &dir.scratch()?, memory_bytes)?;
        let shadow = Self {
            store,
            tables: FxHashMap::default(),
            keys: Keys::new(oracle.sibling(), version),
            oracle,
            version,
            stop: stop.clone(),
            settings: settings.clone(),
            last_id: 0,
            scratch: Default::default(),
        };
        Ok((shadow, checkpoint.map(|bytes| bytes.to_vec())))
    }

    /// `tables` are the catalog's at the checkpoint.
    pub fn restore<'a>(&mut self, state: &ShadowState, tables: impl Iterator<Item = &'a Arc<Table>>) -> Result<()> {
        self.last_id = state.last_id;
        for table in tables {
            if let Some(kept) = state.tables.get(&table.version) {
                self.keep_as(table, *kept)?;
            }
        }
        Ok(())
    }

    pub fn state(&self) -> ShadowState {
        ShadowState {
            last_id: self.last_id,
            tables: self.tables.iter().map(|(&version, kept)| (version, kept.state)).collect(),
        }
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.store.wants_checkpoint()
    }

    /// Starts storing the rows with `checkpoint`. The log must be on disk up to here.
    pub fn checkpoint(&mut self, checkpoint: &[u8]) -> Result<()> {
        self.store.checkpoint(checkpoint)
    }

    /// Whether the last checkpoint is on disk.
    pub fn is_settled(&mut self) -> Result<bool> {
        self.store.is_settled()
    }

    pub fn settle(&mut self) -> Result<()> {
        self.store.finish_flush()?;
        self.store.release_old_files()
    }

    /// For the process's exit, which then does not wait for the store's upkeep.
    pub fn leave_open(&self) {
        self.store.leave_open();
    }

    pub fn disk_bytes(&self) -> u64 {
        self.store.disk_bytes()
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// `None` if the table's rows are not known.
    pub fn kept(&self, version: u64) -> Option<&KeptTable> {
        self.tables.get(&version).map(|kept| &kept.state)
    }

    pub fn set_doubtful(&mut self, version: u64, is_doubtful: bool) {
        if let Some(kept) = self.tables.get_mut(&version) {
            kept.state.is_doubtful = is_doubtful;
        }
    }

    pub fn revision(&self, version: u64) -> u64 {
        self.tables.get(&version).map_or(0, |kept| kept.revision)
    }

    /// Empties the table, and keeps it from now on if `expected_bytes` of rows allow.
    pub fn reset(&mut self, table: &Arc<Table>, expected_bytes: u64) -> Result<()> {
        self.forget(table.version)?;
        // A sequence logs its changes as inserts into its one row.
        if !table.is_sequence() && (expected_bytes <= self.settings.small_table_size.0 || self.settings.requires(table))
        {
            self.last_id += 1;
            self.keep_as(table, KeptTable { id: self.last_id, bytes: 0, is_doubtful: false })?;
        }
        Ok(())
    }

    pub(super) fn keep_as(&mut self, table: &Arc<Table>, state: KeptTable) -> Result<()> {
        let shape = Arc::new(Shape::new(table, self.version.flavor)?);
        self.tables
            .insert(table.version, Kept { state, shape, is_required: self.settings.requires(table), revision: 0 });
        Ok(())
    }

    /// Stops keeping the table, and removes its rows.
    pub fn forget(&mut self, version: u64) -> Result<()> {
        self.tables.remove(&version).map_or(Ok(()), |kept| self.purge(kept.state.id))
    }

    pub(super) fn purge(&mut self, id: u64) -> Result<()> {
        let (prefix, mut after) = (table_prefix(id), None);
        loop {
            self.stop.check()?;
            let chunk = self.chunk(&prefix, after.as_deref())?;
            for (key, _) in &chunk {
                self.store.write(key, None)?;
            }
            match chunk.into_iter().next_back() {
                Some((key, _)) => after = Some(key),
                None => return Ok(()),
            }
        }
    }

    pub(super) fn chunk(&self, prefix: &[u8], after: Option<&[u8]>) -> Result<Vec<(Slice, Slice)>> {
        let mut bytes = 0;
        let has_room = |entry: &Result<(Slice, Slice)>| {
            let had_room = bytes < CHUNK_BYTES;
            bytes += entry.as_ref().map_or(0, |(key, value)| 64 + key.len() + value.len());
            had_room
        };
        self.store.scan(prefix, after).take_while(has_room).collect()
    }

    pub fn oracle(&mut self) -> &mut Oracle {
        &mut self.oracle
    }
}
