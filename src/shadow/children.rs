//! Finding one parent's children.

use fjall::Slice;

use super::shape::{self, begin_key, split_value};
use super::tables::Shadow;
use crate::binlog::Cell;
use crate::catalog::Column;
use crate::error::{Error, Result};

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
    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    pub fn rewind(&mut self) {
        (self.after, self.is_finished) = (None, false);
    }
}

impl Shadow {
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
}

fn not_kept() -> Error {
    Error::internal("a cascade scans a table or key that the shadow does not keep")
}
