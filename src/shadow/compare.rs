//! The difference between a kept table and rows read from the source.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::formats::{put_columns, take_columns};
use super::keying::{RowIdentity, agree, known_content, row_hash};
use super::workshop::{CountedRow, FrozenRows, Workshop};
use crate::base::Result;
use crate::binlog::{Bytes, Cell, RowChange, RowLayout};
use crate::catalog::Table;
use crate::store::{Key, Store};
use crate::value::PartialRow;

/// After a row's identity, a sorting key has its side and a serial number.
const SUFFIX_BYTES: usize = 9;
const OURS: u8 = 0;
const THEIRS: u8 = 1;
/// Beyond this many owed rows, all rows count as owed.
const MOST_OWED: usize = 1 << 20;

/// How many rows differ between the shadow and the source, by kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Differences {
    /// Rows that only the source has.
    pub missing: u64,
    /// Rows that only the shadow has.
    pub extra: u64,
    pub changed: u64,
    /// A missed change has left a row filed under a parent that it no longer has, so a cascade would be wrong.
    #[serde(default)]
    pub is_misfiled: bool,
}

type Visit<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

impl Workshop {
    /// Shows `mend` the changes that turn the shadow's rows into those that `read_source` yields, deletes first and
    /// inserts last. `mend` is also told which cells the before image lacks. Such cells count as equal.
    pub fn compare(
        &mut self,
        table: &Table,
        [first, second]: [FrozenRows; 2],
        mut read_source: impl FnMut(Visit<'_>) -> Result<()>,
        mut mend: impl FnMut(RowChange<'_>, &[usize]) -> Result<()>,
    ) -> Result<Differences> {
        let layout = table.layout(self.access.version.flavor)?;
        let stop = self.stop.clone();
        let mut read_source = |visit: Visit<'_>| read_source(&mut |image| stop.check().and_then(|()| visit(image)));

        // Most tables agree, which a sum shows without sorting.
        let (mut sum, mut lacked) = self.checksum(table, first)?;
        read_source(&mut |image| row_hash(table, &layout, image).map(|hash| sum = sum.wrapping_sub(hash)))?;
        let mut differences = Differences::default();
        if sum == 0 {
            return Ok(differences);
        }

        // Where some rows lack their identity, all are told by the columns that none lacks.
        let own = Some(RowIdentity::of(table)).filter(|identity| identity.is_known(&lacked));
        let is_vague = own.is_none();
        let identity = own.unwrap_or_else(|| RowIdentity::of_content(known_content(table, &lacked)));
        let (mut sorted, mut serial) = (self.access.store.temporary()?, 0_u64);
        let mut add = |side: u8, image: &[u8], unknown: &[usize]| {
            let (mut key, mut value) = (Vec::new(), Vec::new());
            identity.append(table, &layout.split(image)?, &mut key)?;
            serial += 1;
            key.push(side);
            key.extend_from_slice(&serial.to_be_bytes());
            put_columns(&mut value, unknown);
            value.extend_from_slice(image);
            sorted.write(Key::plain(&key), Some(&value))
        };
        self.each_row(second, false, |it| (0..it.copies).try_for_each(|_| add(OURS, &it.row.image, &it.row.unknown)))?;
        read_source(&mut |image| add(THEIRS, image, &[]))?;

        lacked.sort_unstable();
        self.each_pair(&sorted, |[ours, theirs]| {
            let row = ours.row()?;
            // Which of several such rows is gone is not known.
            let unknown = if is_vague && ours.count > 1 { &lacked } else { &row.unknown };
            // The shadow's order is by parent, so a row whose move was missed lies there twice. Consumers have it once.
            differences.is_misfiled |= identity.is_key() && ours.count > 1;
            let held = if identity.is_key() { ours.count.min(1) } else { ours.count };
            for _ in theirs.count..held {
                differences.extra += 1;
                mend(RowChange { before: Some(&row.image), after: None }, unknown)?;
            }
            Ok(())
        })?;
        self.each_pair(&sorted, |[ours, theirs]| {
            let (before, after) = (ours.row()?, theirs.row()?);
            if identity.is_key() && ours.count > 1 && theirs.count > 0 {
                // Which of the copies consumers hold is not known.
                differences.changed += 1;
                let all = Vec::from_iter(0..table.columns.len());
                mend(RowChange { before: Some(&before.image), after: Some(&after.image) }, &all)?;
            } else if (ours.count, theirs.count) == (1, 1)
                && !agree(table, &layout.split(&before.image)?, &layout.split(&after.image)?, &before.unknown)?
            {
                differences.changed += 1;
                mend(RowChange { before: Some(&before.image), after: Some(&after.image) }, &before.unknown)?;
            }
            Ok(())
        })?;
        self.each_pair(&sorted, |[ours, theirs]| {
            for _ in ours.count..theirs.count {
                differences.missing += 1;
                mend(RowChange { before: None, after: Some(&theirs.row()?.image) }, &[])?;
            }
            Ok(())
        })?;
        Ok(differences)
    }

    /// The sum of the rows' hashes, and the columns that some row lacks.
    pub fn checksum(&mut self, table: &Table, rows: FrozenRows) -> Result<(u128, Vec<usize>)> {
        let layout = table.layout(self.access.version.flavor)?;
        let (mut sum, mut lacked) = (0_u128, Vec::new());
        self.each_row(rows, false, |CountedRow { row, copies, .. }| {
            lacked.extend(row.unknown.iter().filter(|column| !lacked.contains(*column)).collect::<Vec<_>>());
            row_hash(table, &layout, &row.image).map(|hash| sum = sum.wrapping_add(hash.wrapping_mul((*copies).into())))
        })?;
        Ok((sum, lacked))
    }

    /// Finds the rows that sinks were given without some cells.
    pub fn owed_rows(&mut self, table: &Table, rows: FrozenRows) -> Result<OwedRows> {
        let layout = table.layout(self.access.version.flavor)?;
        let mut owed = OwedRows { identities: Vec::new(), hashes: Some(HashSet::new()) };
        self.each_row(rows, true, |CountedRow { row, .. }| {
            let own = Some(RowIdentity::of(table)).filter(|identity| identity.is_known(&row.unknown));
            let identity = own.unwrap_or_else(|| RowIdentity::of_content(known_content(table, &row.unknown)));
            let hash = identity_hash(&identity, table, &layout.split(&row.image)?)?;
            if !owed.identities.contains(&identity) {
                owed.identities.push(identity);
            }
            owed.hashes.iter_mut().for_each(|hashes| _ = hashes.insert(hash));
            owed.hashes.take_if(|hashes| hashes.len() > MOST_OWED);
            Ok(())
        })?;
        Ok(owed)
    }

    pub fn each_stored_row(
        &mut self,
        rows: FrozenRows,
        mut visit: impl FnMut(&PartialRow) -> Result<()>,
    ) -> Result<()> {
        self.each_row(rows, false, |counted| visit(&counted.row))
    }

    fn each_row(
        &mut self,
        mut rows: FrozenRows,
        only_owed: bool,
        mut visit: impl FnMut(&CountedRow) -> Result<()>,
    ) -> Result<()> {
        while let batch @ [_, ..] = &rows.next_batch(self.access.oracle.get_mut(), &self.stop, only_owed)?[..] {
            batch.iter().try_for_each(&mut visit)?;
        }
        Ok(())
    }

    /// Shows `visit` what each side has under one identity.
    fn each_pair(&self, sorted: &Store, mut visit: impl FnMut([Side; 2]) -> Result<()>) -> Result<()> {
        let mut identity = Vec::new();
        let mut sides = <[Side; 2]>::default();
        let mut scan = sorted.frozen_scan(&[]);
        while let Some((key, value)) = scan.next_row()? {
            self.stop.check()?;
            let (next_identity, suffix) = key.split_at(key.len() - SUFFIX_BYTES);
            if next_identity != identity {
                visit(std::mem::take(&mut sides))?;
                identity = next_identity.to_vec();
            }
            let side = &mut sides[usize::from(suffix[0])];
            *side = Side { count: side.count + 1, value: Some(value.to_vec()) };
        }
        visit(sides)
    }
}

#[derive(Default)]
struct Side {
    count: u64,
    value: Option<Vec<u8>>,
}

impl Side {
    /// The last of this side's rows. Empty if it has none.
    fn row(&self) -> Result<PartialRow> {
        let Some(value) = &self.value else { return Ok(PartialRow::default()) };
        let mut bytes = Bytes(value);
        Ok(PartialRow { unknown: take_columns(&mut bytes)?, image: bytes.0.to_vec() })
    }
}

/// The rows that sinks were given without some cells, as a set that may hold a few more than were put in.
pub struct OwedRows {
    /// The ways in which the rows are told apart.
    identities: Vec<RowIdentity>,
    /// `None` stands for all rows.
    hashes: Option<HashSet<u64>>,
}

impl OwedRows {
    pub fn contains(&self, table: &Table, layout: &RowLayout, image: &[u8]) -> Result<bool> {
        let Some(hashes) = &self.hashes else { return Ok(true) };
        let cells = layout.split(image)?;
        self.identities
            .iter()
            .try_fold(false, |found, identity| Ok(found || hashes.contains(&identity_hash(identity, table, &cells)?)))
    }
}

fn identity_hash(identity: &RowIdentity, table: &Table, cells: &[Cell<'_>]) -> Result<u64> {
    let mut bytes = Vec::new();
    identity.append(table, cells, &mut bytes)?;
    Ok(std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, bytes))
}
