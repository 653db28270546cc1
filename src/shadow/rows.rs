//! The kept tables, and their rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use fjall::Slice;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::settings::Settings;
use super::shape::{self, Shape, begin_key, table_prefix};
use super::store::Store;
use crate::binlog::{Bytes, Cell, Operation, RowChange, RowChanges};
use crate::catalog::{Column, Table};
use crate::data_dir::DataDir;
use crate::error::{Error, Result};
use crate::flavor::ServerVersion;
use crate::sql::Oracle;
use crate::stop::Stop;
use crate::value::{self, Keys};

/// Scans hand rows over in chunks of about this size, so that the store can change in between.
pub(super) const CHUNK_BYTES: usize = 1 << 20;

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
    settings: Settings,
    last_id: u64,
    scratch: [Vec<u8>; 3],
}

/// A scan of one parent's children.
pub struct Children {
    version: u64,
    slot: usize,
    prefix: Vec<u8>,
    after: Option<Slice>,
    is_finished: bool,
}

pub struct Child {
    entry: Slice,
    value: Slice,
    image_start: usize,
}

impl Child {
    pub fn image(&self) -> &[u8] {
        &self.value[self.image_start..]
    }
}

impl Children {
    pub fn rewind(&mut self) {
        (self.after, self.is_finished) = (None, false);
    }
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
        self.store.finish_flush()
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
        if table.engine != "sequence"
            && (expected_bytes <= self.settings.small_table_size.0 || self.settings.requires(table))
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

    /// Applies the changes of one rows event, if the table is kept.
    pub fn apply_all(&mut self, version: u64, operation: Operation, images: &[u8]) -> Result<()> {
        let Some(shape) = self.prefetch(version, operation, images)? else { return Ok(()) };
        RowChanges::new(&shape.layout, operation, images).try_for_each(|change| self.apply(version, change?))
    }

    /// Asks the source in one round trip for the collation keys that these rows will need.
    pub fn prepare(&mut self, version: u64, operation: Operation, images: &[u8]) -> Result<()> {
        self.prefetch(version, operation, images).map(drop)
    }

    fn prefetch(&mut self, version: u64, operation: Operation, images: &[u8]) -> Result<Option<Arc<Shape>>> {
        let Some(shape) = self.tables.get(&version).map(|kept| Arc::clone(&kept.shape)) else { return Ok(None) };
        for &column in shape.slots.iter().flatten() {
            if self.keys.needs_server(&shape.table.columns[column])? {
                let mut cells = Vec::new();
                for change in RowChanges::new(&shape.layout, operation, images) {
                    let RowChange { before, after } = change?;
                    for image in before.into_iter().chain(after) {
                        cells.extend(shape.layout.split(image)?[column]);
                    }
                }
                self.keys.prefetch(&shape.table.columns[column], &cells)?;
            }
        }
        Ok(Some(shape))
    }

    /// Applies one change as the server logs it, if the table is kept.
    pub fn apply(&mut self, version: u64, change: RowChange<'_>) -> Result<()> {
        let Some(kept) = self.tables.get_mut(&version) else { return Ok(()) };
        let Some(change) = value::current_rows(&kept.shape.table, &kept.shape.layout, change)? else { return Ok(()) };
        kept.revision += 1;
        let mut writer = RowWriter {
            store: &mut self.store,
            keys: &mut self.keys,
            scratch: &mut self.scratch,
            shape: &kept.shape,
            id: kept.state.id,
        };
        let before = change.before.map(|image| kept.shape.layout.split(image)).transpose()?;
        let after = change.after.map(|image| kept.shape.layout.split(image)).transpose()?;
        let stays_in_place = match (&kept.shape.identity, &before, &after) {
            (Some(identity), Some(before), Some(after)) => {
                kept.shape.slots.iter().flatten().chain(identity).all(|&column| before[column] == after[column])
            }
            _ => false,
        };
        if let Some(cells) = before.as_ref().filter(|_| !stays_in_place) {
            writer.write(cells, None, true)?;
        }
        if let Some(cells) = &after {
            writer.write(cells, change.after, !stays_in_place)?;
        }
        let length = |image: Option<&[u8]>| image.map_or(0, |image| image.len() as u64);
        kept.state.bytes = (kept.state.bytes + length(change.after)).saturating_sub(length(change.before));
        if !kept.is_required && kept.state.bytes > self.settings.small_table_size.0 {
            tracing::info!("{} has outgrown shadow.small_table_size, and is no longer kept", kept.shape.table.name);
            self.forget(version)?;
        }
        Ok(())
    }

    /// Whether the table is kept and lacks this row.
    pub fn lacks(&mut self, version: u64, image: &[u8]) -> Result<bool> {
        let Some(kept) = self.tables.get(&version) else { return Ok(false) };
        let (cells, mut key) = (kept.shape.layout.split(image)?, Vec::new());
        begin_key(kept.state.id, 0, &mut key);
        kept.shape.append_group(0, &cells, &mut self.keys, &mut key)?;
        kept.shape.append_identity(&cells, &mut key)?;
        Ok(self.store.get(&key)?.is_none())
    }

    /// Begins a scan of the rows whose `columns` equal `parent_key`, by the server's comparison.
    pub fn children<'a>(
        &mut self,
        version: u64,
        columns: &[usize],
        parent_key: impl Iterator<Item = (&'a Column, Cell<'a>)>,
    ) -> Result<Children> {
        let kept = self.tables.get(&version).ok_or_else(not_kept)?;
        let slot = kept.shape.slots.iter().position(|slot| slot == columns).ok_or_else(not_kept)?;
        let mut prefix = Vec::with_capacity(32);
        begin_key(kept.state.id, slot, &mut prefix);
        let has_key = shape::append_group(parent_key, &mut self.keys, &mut prefix)?;
        Ok(Children { version, slot, prefix, after: None, is_finished: !has_key })
    }

    /// The scan's next rows, about `most_bytes` of them. Duplicates come once each.
    pub fn next_children(&self, scan: &mut Children, most_bytes: usize) -> Result<Vec<(Child, u64)>> {
        let (mut found, mut bytes) = (Vec::new(), 0);
        if std::mem::replace(&mut scan.is_finished, true) {
            return Ok(found);
        }
        for entry in self.store.scan(&scan.prefix, scan.after.as_deref()) {
            let (key, value) = entry?;
            if bytes >= most_bytes {
                scan.is_finished = false;
                break;
            }
            if let Some((child, copies)) = self.resolve(scan, key, value)? {
                bytes += 128 + child.value.len();
                found.push((child, copies));
            }
        }
        scan.after = found.last().map(|(child, _)| child.entry.clone());
        Ok(found)
    }

    /// The row as it is now, or `None` if it has left the scan's range.
    pub fn child_again(&self, scan: &Children, child: &Child) -> Result<Option<Child>> {
        let Some(value) = self.store.get(&child.entry)? else { return Ok(None) };
        Ok(self.resolve(scan, child.entry.clone(), value)?.map(|(child, _)| child))
    }

    fn resolve(&self, scan: &Children, entry: Slice, mut value: Slice) -> Result<Option<(Child, u64)>> {
        let kept = self.tables.get(&scan.version).ok_or_else(not_kept)?;
        if scan.slot != 0 {
            let mut home = Vec::new();
            begin_key(kept.state.id, 0, &mut home);
            home.extend_from_slice(&value);
            home.extend_from_slice(&entry[scan.prefix.len()..]);
            // After a write that bypassed the binlog, a row may have left this entry behind.
            let Some(row) = self.store.get(&home)? else { return Ok(None) };
            value = row;
        }
        let (copies, image) = split_value(&kept.shape, &value)?;
        let image_start = value.len() - image.len();
        Ok(Some((Child { entry, value, image_start }, copies)))
    }

    /// Appends what orders `cell` as the server does. NULL comes first.
    pub fn append_sort_key(&mut self, column: &Column, cell: Cell<'_>, out: &mut Vec<u8>) -> Result<()> {
        shape::append_group(std::iter::once((column, cell)), &mut self.keys, out).map(drop)
    }

    pub fn oracle(&mut self) -> &mut Oracle {
        &mut self.oracle
    }
}

/// A stored row's number of copies, and its image.
pub(super) fn split_value<'a>(shape: &Shape, value: &'a [u8]) -> Result<(u64, &'a [u8])> {
    let mut bytes = Bytes(value);
    let copies = if shape.identity.is_some() { 1 } else { bytes.packed()? };
    Ok((copies, bytes.0))
}

fn not_kept() -> Error {
    Error::internal("a cascade scans a table or key that the shadow does not keep")
}

struct RowWriter<'a> {
    store: &'a mut Store,
    keys: &'a mut Keys,
    scratch: &'a mut [Vec<u8>; 3],
    shape: &'a Shape,
    id: u64,
}

impl RowWriter<'_> {
    /// Adds the row, or removes it if there is no `image`.
    fn write(&mut self, cells: &[Cell<'_>], image: Option<&[u8]>, mut moves: bool) -> Result<()> {
        let [identity, home, key] = &mut *self.scratch;
        identity.clear();
        self.shape.append_identity(cells, identity)?;
        begin_key(self.id, 0, home);
        let group_start = home.len();
        self.shape.append_group(0, cells, self.keys, home)?;
        let group = group_start..home.len();
        home.extend_from_slice(identity);
        if self.shape.identity.is_some() {
            self.store.write(home, image)?;
        } else {
            let stored = self.store.get(home)?;
            let (copies, stored_image) =
                stored.as_ref().map(|value| split_value(self.shape, value)).transpose()?.unwrap_or_default();
            let now = if image.is_some() { copies + 1 } else { copies.saturating_sub(1) };
            let mut value = Vec::new();
            crate::binlog::put_packed(&mut value, now);
            value.extend_from_slice(image.unwrap_or(stored_image));
            self.store.write(home, (now > 0).then_some(&value))?;
            moves = copies == 0 || now == 0;
        }
        for slot in (1..self.shape.slots.len()).filter(|_| moves) {
            begin_key(self.id, slot, key);
            if self.shape.append_group(slot, cells, self.keys, key)? {
                key.extend_from_slice(identity);
                self.store.write(key, image.map(|_| &home[group.clone()]))?;
            }
        }
        Ok(())
    }
}
