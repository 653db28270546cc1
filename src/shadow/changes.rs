//! Applying row changes.

use std::sync::Arc;

use super::shape::{Shape, begin_key, split_value};
use super::store::Store;
use super::tables::{Kept, Shadow};
use crate::binlog::{Cell, Operation, RowChange, RowChanges, put_packed};
use crate::catalog::Action;
use crate::error::{Error, Result};
use crate::value::{self, Keys};

/// As many as one key can have.
const MOST_TRIED_COLUMNS: usize = 16;

impl Shadow {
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

    /// The row that `image` was before deletes cascaded into its table, which can only have set
    /// key columns to NULL. `None` if it is gone.
    pub fn find_after_cascade(&mut self, version: u64, image: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(Kept { shape, state, .. }) = self.tables.get(&version) else { return Ok(Some(image.to_vec())) };
        let logged = shape.layout.split(image)?;
        let nulling_keys = shape
            .table
            .cascading_keys()
            .filter(|(_, key)| key.on_delete == Action::SetNull || key.on_update != Action::Restrict);
        let mut nullable: Vec<usize> = nulling_keys.flat_map(|(_, key)| &key.columns).copied().collect();
        nullable.sort_unstable();
        nullable.dedup();
        // With a primary key, only the columns that decide where the row lies need to be tried.
        nullable.retain(|column| {
            shape.table.columns[*column].nullable && (shape.identity.is_none() || shape.slots[0].contains(column))
        });
        if nullable.len() > MOST_TRIED_COLUMNS {
            return Err(Error::unreadable(format!("a multi-table delete logged a stale row of {}", shape.table.name)));
        }
        let mut key = Vec::new();
        for nulled in 0..1_u32 << nullable.len() {
            let mut cells = logged.clone();
            (0..)
                .zip(&nullable)
                .filter(|(bit, _)| nulled >> bit & 1 == 1)
                .for_each(|(_, &column)| cells[column] = None);
            begin_key(state.id, 0, &mut key);
            shape.append_group(0, &cells, &mut self.keys, &mut key)?;
            shape.append_identity(&cells, &mut key)?;
            if let Some(value) = self.store.get(&key)? {
                return Ok(Some(split_value(shape, &value)?.1.to_vec()));
            }
        }
        Ok(None)
    }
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
            put_packed(&mut value, now);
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
