//! The difference between a kept table and rows read from the source.

use fjall::Slice;
use serde::{Deserialize, Serialize};

use super::shape::{Shape, begin_key, split_value};
use super::store::Store;
use super::tables::{Kept, Shadow};
use crate::binlog::RowChange;
use crate::error::{Error, Result};

/// After a row's identity, a sorting key has its side and a serial number.
const SUFFIX_BYTES: usize = 9;
const OURS: u8 = 0;
const THEIRS: u8 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Differences {
    /// Rows that only the source has.
    pub missing: u64,
    /// Rows that only the shadow has.
    pub extra: u64,
    pub changed: u64,
}

type Visit<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

impl Shadow {
    /// Shows `mend` the changes that turn the kept table into the rows that `read_source` yields,
    /// deletes first. `read_source` may be called twice.
    pub fn compare(
        &self,
        version: u64,
        mut read_source: impl FnMut(Visit<'_>) -> Result<()>,
        mut mend: impl FnMut(RowChange<'_>) -> Result<()>,
    ) -> Result<Differences> {
        let kept =
            self.tables.get(&version).ok_or_else(|| Error::internal("a table that is not kept cannot be compared"))?;
        let shape = &*kept.shape;
        let hash = |image: &[u8]| shape.content_hash(&shape.layout.split(image)?);
        let mut read =
            |side: u8, visit: Visit<'_>| if side == OURS { self.each_row(kept, visit) } else { read_source(visit) };

        // Most tables agree, which a sum shows without sorting.
        let mut sums = [0_u128; 2];
        for side in [OURS, THEIRS] {
            let sum = &mut sums[usize::from(side)];
            read(side, &mut |image| hash(image).map(|hash| *sum = sum.wrapping_add(hash)))?;
        }
        let mut differences = Differences::default();
        if sums[0] == sums[1] {
            return Ok(differences);
        }

        let mut sorted = self.store.temporary()?;
        let mut serial = 0_u64;
        for side in [OURS, THEIRS] {
            read(side, &mut |image| {
                serial += 1;
                sorted.write(&sorting_key(shape, image, side, serial)?, Some(image))
            })?;
        }
        self.each_pair(&sorted, |[ours, theirs]| {
            for _ in theirs.count..ours.count {
                differences.extra += 1;
                mend(RowChange { before: ours.image.as_deref(), after: None })?;
            }
            Ok(())
        })?;
        self.each_pair(&sorted, |[ours, theirs]| {
            for _ in ours.count..theirs.count {
                differences.missing += 1;
                mend(RowChange { before: None, after: theirs.image.as_deref() })?;
            }
            if let (Some(before), Some(after)) = (ours.image.as_deref(), theirs.image.as_deref())
                && hash(before)? != hash(after)?
            {
                differences.changed += 1;
                mend(RowChange { before: Some(before), after: Some(after) })?;
            }
            Ok(())
        })?;
        Ok(differences)
    }

    fn each_row(&self, kept: &Kept, visit: Visit<'_>) -> Result<()> {
        let mut prefix = Vec::new();
        begin_key(kept.state.id, 0, &mut prefix);
        for entry in self.store.scan(&prefix, None) {
            self.stop.check()?;
            let (_, value) = entry?;
            let (copies, image) = split_value(&kept.shape, &value)?;
            (0..copies).try_for_each(|_| visit(image))?;
        }
        Ok(())
    }

    /// Shows `visit` what each side has under one identity.
    fn each_pair(&self, sorted: &Store, mut visit: impl FnMut([Side; 2]) -> Result<()>) -> Result<()> {
        let mut identity = Vec::new();
        let mut sides = <[Side; 2]>::default();
        for entry in sorted.scan(&[], None) {
            self.stop.check()?;
            let (key, image) = entry?;
            let (next_identity, suffix) = key.split_at(key.len() - SUFFIX_BYTES);
            if next_identity != identity {
                visit(std::mem::take(&mut sides))?;
                identity = next_identity.to_vec();
            }
            let side = &mut sides[usize::from(suffix[0])];
            *side = Side { count: side.count + 1, image: Some(image) };
        }
        visit(sides)
    }
}

#[derive(Default)]
struct Side {
    count: u64,
    image: Option<Slice>,
}

fn sorting_key(shape: &Shape, image: &[u8], side: u8, serial: u64) -> Result<Vec<u8>> {
    let mut key = Vec::new();
    shape.append_identity(&shape.layout.split(image)?, &mut key)?;
    key.push(side);
    key.extend_from_slice(&serial.to_be_bytes());
    Ok(key)
}
