//! Finding a table's rows by their own key, while a missed cascade may leave some of them stale.
//!
//! A table in a cycle has these entries from its first chunk until all tables are read. They let a logged change find
//! the stale row that it replaces, and a chunk the stored rows of its range.

use rustc_hash::FxHashMap;

use super::keying::{KEY_ORDER_SLOT, agree, slot_prefix};
use super::segment::{Access, Segment};
use super::tables::Shadow;
use crate::base::{Error, Result};
use crate::binlog::Bytes;
use crate::chunk::{Bound, ChunkKey, Range};
use crate::store::Key;

/// A cascade can leave any number of rows in one range, which must not hold up the stream.
const MOST_FOUND: usize = 10_000;

/// The changes that turn the stored rows of a range into the source's.
#[derive(Default)]
pub struct StaleRows {
    /// Each as it is stored, and as the source has it.
    pub rows: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// The range has more of them.
    pub has_more: bool,
}

impl Shadow {
    /// It has no effect on a table that has rows.
    pub fn order_by_key(&mut self, version: u64, key: ChunkKey) {
        if let Some(kept) = self.tables.get_mut(&version).filter(|kept| kept.facts.is_untouched) {
            kept.segment.keying.order = Some(key);
        }
    }

    pub(super) fn drop_key_orders(&mut self) -> Result<()> {
        for kept in self.tables.values_mut() {
            if kept.segment.keying.order.take().is_some() && !kept.facts.is_untouched {
                let prefix = slot_prefix(kept.segment.id, KEY_ORDER_SLOT);
                self.garbage.retire(&mut self.access.store, prefix, kept.bytes / 8)?;
            }
        }
        Ok(())
    }

    /// `None` if the rows cannot be found by their key, or lack cells.
    fn ordered(&mut self, version: u64) -> Option<(&Segment, &ChunkKey, &mut Access)> {
        let kept = self.tables.get(&version).filter(|kept| kept.backlog.is_none() && !kept.segment.lacks_cells)?;
        Some((&kept.segment, kept.segment.keying.order.as_ref()?, &mut self.access))
    }

    /// The stored row that has the key of `image`, if there is one. `None` if that cannot be told.
    pub fn row_with_key_of(&mut self, version: u64, image: &[u8]) -> Result<Option<Option<Vec<u8>>>> {
        let has_rows = self.has_rows(version);
        let Some((segment, order, access)) = self.ordered(version) else { return Ok((!has_rows).then_some(None)) };
        let key = segment.key_in_order(order, &segment.layout.split(image)?, &mut access.keys)?;
        let entry = access.store.get(Key::plain(&key))?;
        entry.map(|entry| row_of(segment, access, &entry)).transpose().map(Some)
    }

    /// Compares the stored rows of `range` with the source's `images`. `None` if they cannot be found, as when the
    /// entries sort otherwise than the source's index.
    pub fn stale_rows<'a>(
        &mut self,
        version: u64,
        range: &Range,
        images: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Option<StaleRows>> {
        let has_rows = self.has_rows(version);
        let Some((segment, order, access)) = self.ordered(version) else {
            return Ok((!has_rows).then(StaleRows::default));
        };
        let (table, layout, prefix) = (&segment.table, &segment.layout, slot_prefix(segment.id, KEY_ORDER_SLOT));
        let mut theirs = FxHashMap::default();
        for image in images {
            theirs.insert(segment.key_in_order(order, &layout.split(image)?, &mut access.keys)?, image);
        }
        let mut key_of = |bound: &Bound| {
            let mut key = prefix.clone();
            order.append_order(table, bound.cells(), &mut access.keys, &mut key).map(|()| key)
        };
        let after = range.after.as_ref().map(&mut key_of).transpose()?;
        let up_to = range.up_to.as_ref().map(&mut key_of).transpose()?;
        let (mut entries, mut scan) = (Vec::new(), access.store.scan(Key::plain(&prefix), after.as_deref())?);
        let (mut stale, most) = (StaleRows::default(), theirs.len() + MOST_FOUND);
        while !stale.has_more
            && let Some((key, entry)) = scan.next_row()?.filter(|(key, _)| up_to.as_deref().is_none_or(|it| *key <= it))
        {
            entries.push((theirs.remove(key), entry.to_vec()));
            stale.has_more = entries.len() > most;
        }
        drop(scan);
        for (image, entry) in entries {
            let stored = row_of(segment, access, &entry)?;
            let cells = layout.split(&stored)?;
            match image {
                Some(image) if agree(table, &cells, &layout.split(image)?, &[])? => continue,
                None if !range.covers(table, &cells, &mut access.keys)? => return Ok(None),
                _ => stale.rows.push((stored, image.map(Vec::from))),
            }
        }
        Ok((stale.has_more || theirs.is_empty()).then_some(stale))
    }
}

/// The image of the row that an entry points to.
fn row_of(segment: &Segment, access: &mut Access, entry: &[u8]) -> Result<Vec<u8>> {
    let mut home = Bytes(entry);
    let group_length = home.packed()? as usize;
    let value = access.store.get(Key::grouped(home.0, group_length))?;
    let value = value.ok_or_else(|| Error::internal(format!("the shadow has lost a row of {}", segment.table.name)))?;
    Ok(segment.formats.current_row(&value, access.oracle.get_mut())?.image)
}
