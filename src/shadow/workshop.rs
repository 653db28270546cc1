//! Work on whole tables, for threads beside the stream: reading the shadow as it once was, and storing a table anew.

use std::sync::Arc;

use super::formats::Formats;
use super::garbage::{Loan, Returns};
use super::journal::JournaledChange;
use super::keying::slot_prefix;
use super::segment::{Access, Segment};
use crate::base::{Result, Stop};
use crate::binlog::{Operation, RowChange, RowChanges};
use crate::catalog::Table;
use crate::sql::Oracle;
use crate::store::{Buffer, FrozenScan, Store};
use crate::value::PartialRow;

/// Rows are converted in batches of about this size.
const BATCH_BYTES: usize = 256 << 10;

/// One pass over a table's rows as they were when it was made, under the table's definition of that time.
pub struct FrozenRows {
    entries: FrozenScan,
    formats: Formats,
}

/// A stored row with its number of copies, of which only a table without a key can have several.
pub(super) struct CountedRow {
    pub row: PartialRow,
    pub copies: u64,
    pub is_owed: bool,
}

impl FrozenRows {
    pub(super) fn of(segment: &Segment, store: &Store) -> Self {
        Self { entries: store.frozen_scan(&slot_prefix(segment.id, 0)), formats: segment.formats.fork() }
    }

    /// The next rows, or none at the end. With `only_owed`, other rows are passed over unconverted.
    pub(super) fn next_batch(&mut self, oracle: &mut Oracle, stop: &Stop, only_owed: bool) -> Result<Vec<CountedRow>> {
        let (mut stored, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some((_, value)) = self.entries.next_row()?
        {
            stop.check()?;
            if !only_owed || self.formats.decode(value)?.is_owed {
                bytes += 64 + value.len();
                stored.push(value.to_vec());
            }
        }
        let values = stored.iter().map(|value| self.formats.decode(value)).collect::<Result<Vec<_>>>()?;
        let rows = self.formats.current_rows(&values, oracle)?.into_iter().zip(&values);
        Ok(rows.map(|(row, value)| CountedRow { row, copies: value.copies, is_owed: value.is_owed }).collect())
    }
}

/// A table's rows under an id of their own, which nothing refers to yet. Dropping it gives them up.
pub struct Replacement {
    pub(super) segment: Segment,
    pub(super) loan: Loan,
}

impl Replacement {
    /// Applies a change that came meanwhile, and completes the row after it from what is stored.
    pub(super) fn catch_up(&mut self, access: &mut Access, change: &mut JournaledChange) -> Result<()> {
        let length = |row: &Option<PartialRow>| row.as_ref().map_or(0, |row| row.image.len() as u64);
        self.loan.bytes = (self.loan.bytes + length(&change.after)).saturating_sub(length(&change.before));
        let (before, after) = (change.before.as_ref(), change.after.as_ref());
        if before.into_iter().chain(after).all(|row| row.unknown.is_empty()) {
            return self.segment.apply(
                access,
                RowChange { before: before.map(|row| &row.image[..]), after: after.map(|row| &row.image[..]) },
            );
        }
        self.segment.apply_partial(access, change)
    }
}

/// What a workshop has written and not put on disk. The shadow must take it over before it uses a replacement.
pub struct Unflushed(pub(super) Buffer);

/// What a thread beside the stream uses to compare tables and to store their rows anew.
pub struct Workshop {
    pub(super) access: Access,
    pub(super) returns: Returns,
    pub(super) stop: Stop,
    /// Dropped after `access`, whose store may be writing until then.
    pub(super) _writer: Arc<()>,
}

impl Workshop {
    pub fn begin(&mut self, table: &Arc<Table>) -> Result<Replacement> {
        let loan = Loan::new(&mut self.access.store, &self.returns)?;
        Ok(Replacement { segment: Segment::empty(loan.id, table, self.access.version)?, loan })
    }

    /// Adds a run of whole row images.
    pub fn add(&mut self, replacement: &mut Replacement, images: &[u8]) -> Result<()> {
        self.stop.check()?;
        let Replacement { segment, loan } = replacement;
        loan.bytes += images.len() as u64;
        segment.prefetch(&mut self.access.keys, Operation::Insert, images)?;
        let layout = Arc::clone(&segment.layout);
        RowChanges::new(&layout, Operation::Insert, images)
            .try_for_each(|change| segment.apply(&mut self.access, change?))
    }

    /// Stores `rows` under the best keying for `table`, their definition.
    pub(super) fn sort(&mut self, mut rows: FrozenRows, table: &Arc<Table>) -> Result<Replacement> {
        let mut replacement = self.begin(table)?;
        let Replacement { segment, loan } = &mut replacement;
        while let batch @ [_, ..] = &rows.next_batch(self.access.oracle.get_mut(), &self.stop, false)?[..] {
            let images: Vec<u8> = batch.iter().flat_map(|it| &it.row.image).copied().collect();
            segment.prefetch(&mut self.access.keys, Operation::Insert, &images)?;
            for CountedRow { row, copies, is_owed } in batch {
                loan.bytes += copies * row.image.len() as u64;
                segment.insert(&mut self.access, &row.image, &row.unknown, *copies, *is_owed)?;
            }
        }
        Ok(replacement)
    }

    pub fn finish(mut self) -> Result<Unflushed> {
        self.access.store.hand_over().map(Unflushed)
    }
}
