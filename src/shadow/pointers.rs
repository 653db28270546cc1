//! Checking the entries by which a cascade finds rows through a table's second and later keys.
//!
//! A write that bypasses the binlog can leave them wrong, even if a later one puts the row itself right.

use xxhash_rust::xxh3::Xxh3Default;

use super::keying::slot_prefix;
use super::segment::Segment;
use super::tables::Shadow;
use super::workshop::{FrozenRows, Workshop};
use crate::base::Result;
use crate::binlog::Operation;
use crate::store::FrozenScan;

/// A table's rows and their entries under its other keys, as they were when this was made.
pub struct FrozenPointers {
    segment: Segment,
    rows: FrozenRows,
    slots: Vec<FrozenScan>,
}

impl Shadow {
    /// `None` if the table has one key at most, or is to be stored anew in any case.
    pub(crate) fn frozen_pointers(&self, version: u64) -> Option<FrozenPointers> {
        let segment = &self.tables.get(&version).filter(|kept| kept.backlog.is_none())?.segment;
        if segment.lacks_cells || segment.keying.live_slots().count() < 2 {
            return None;
        }
        let (store, others) = (&self.access.store, segment.keying.live_slots().skip(1));
        Some(FrozenPointers {
            segment: segment.fork(),
            rows: FrozenRows::of(segment, store),
            slots: others.map(|(slot, _)| store.frozen_scan(&slot_prefix(segment.id, slot))).collect(),
        })
    }
}

impl Workshop {
    /// Whether the entries are other than those that the rows call for.
    pub fn is_misfiled(&mut self, pointers: Option<FrozenPointers>) -> Result<bool> {
        let Some(FrozenPointers { segment, mut rows, slots }) = pointers else { return Ok(false) };
        let mut sum = 0_u128;
        while let batch @ [_, ..] = &rows.next_batch(self.access.oracle.get_mut(), &self.stop, false)?[..] {
            let images: Vec<u8> = batch.iter().flat_map(|counted| &counted.row.image).copied().collect();
            segment.prefetch(&mut self.access.keys, Operation::Insert, &images)?;
            for counted in batch {
                segment.each_pointer_of(&mut self.access.keys, &counted.row.image, |key, value| {
                    sum = sum.wrapping_add(entry_hash(key, value));
                })?;
            }
        }
        for mut slot in slots {
            while let Some((key, value)) = slot.next_row()? {
                self.stop.check()?;
                sum = sum.wrapping_sub(entry_hash(key, value));
            }
        }
        Ok(sum != 0)
    }
}

fn entry_hash(key: &[u8], value: &[u8]) -> u128 {
    let mut hasher = Xxh3Default::new();
    hasher.update(key);
    hasher.update(value);
    hasher.digest128()
}
