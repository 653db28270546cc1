//! Applying row changes.

use std::sync::Arc;

use super::journal::JournaledChange;
use super::tables::Shadow;
use crate::base::{Error, Result};
use crate::binlog::{Operation, RowChange, RowChanges, RowLayout};
use crate::catalog::{Action, Table};
use crate::table_state::ShadowRows;
use crate::value::{self, PartialRow};

/// The most columns whose mixes of NULL are tried in search of a row: as many as one key can have.
const MOST_TRIED_COLUMNS: usize = 16;

impl Shadow {
    /// Applies the changes of one rows event, whose rows lack the cells `unknown`, if the table is kept or being read.
    pub(crate) fn apply_event(
        &mut self,
        table: &Table,
        layout: &RowLayout,
        operation: Operation,
        images: &[u8],
        unknown: &[usize],
    ) -> Result<()> {
        if !self.follows(table.version) {
            return Ok(());
        }
        require_columns(table, unknown)?;
        self.prepare(table.version, operation, images)?;
        RowChanges::new(layout, operation, images)
            .try_for_each(|change| self.apply_row(table, layout, change?, unknown))
    }

    /// The same for rows that were read from the source. They are no changes of the source's, so they are not recorded.
    pub fn apply_read(&mut self, version: u64, operation: Operation, images: &[u8], unknown: &[usize]) -> Result<()> {
        let is_sparse = matches!(self.states.of(version).shadow, ShadowRows::Sparse(_));
        let is_plain = operation == Operation::Insert && unknown.is_empty() && !is_sparse && !self.is_sorting(version);
        let Some(kept) = self.tables.get_mut(&version).filter(|_| !images.is_empty()) else { return Ok(()) };
        if is_plain && kept.segment.keying.has_keys() && kept.facts.always_null.is_empty() {
            kept.segment.add_new_rows(&mut self.access, images)?;
            (kept.revision, kept.facts.is_untouched) = (kept.revision + 1, false);
            kept.bytes += images.len() as u64;
            return self.evict_if_too_large(version);
        }
        require_columns(kept.table(), unknown)?;
        let layout = Arc::clone(&kept.segment.layout);
        self.prepare(version, operation, images)?;
        RowChanges::new(&layout, operation, images).try_for_each(|change| self.store_row(version, change?, unknown))
    }

    /// Asks the source in one round trip for the collation keys that these rows will need.
    pub fn prepare(&mut self, version: u64, operation: Operation, images: &[u8]) -> Result<()> {
        let kept = self.tables.get(&version).filter(|kept| kept.backlog.is_none());
        kept.map_or(Ok(()), |kept| kept.segment.prefetch(&mut self.access.keys, operation, images))
    }

    #[inline]
    pub(crate) fn apply_row(
        &mut self,
        table: &Table,
        layout: &RowLayout,
        change: RowChange<'_>,
        unknown: &[usize],
    ) -> Result<()> {
        let Some(mut change) = value::current_rows(table, layout, change)? else { return Ok(()) };
        let version = table.version;
        if let Some((journal, loan)) = self.recordings.get_mut(&version) {
            journal.push(&mut self.access.store, 0, change, unknown)?;
            loan.bytes = journal.bytes;
        }
        if let Some(extent) = self.states.extent(version) {
            for side in [&mut change.before, &mut change.after] {
                if !side.map_or(Ok(true), |image| extent.covers(table, layout, image, &mut self.access.keys))? {
                    *side = None;
                }
            }
        }
        self.store_row(version, change, unknown)
    }

    /// Changes the stored rows alone.
    #[inline]
    pub fn store_row(&mut self, version: u64, mut change: RowChange<'_>, unknown: &[usize]) -> Result<()> {
        let Some(kept) = self.tables.get_mut(&version) else { return Ok(()) };
        let (rows, length) =
            (&self.states.of(version).shadow, |image: Option<&[u8]>| image.map_or(0, <[u8]>::len) as u64);
        let mut removed_bytes = length(change.before);
        if !(kept.facts.always_null.is_empty() && matches!(rows, ShadowRows::Whole)) {
            if let Some(image) = change.after.filter(|_| !kept.facts.always_null.is_empty()) {
                let cells = kept.segment.layout.split(image)?;
                kept.facts.always_null.retain(|&column| cells[column].is_none());
            }
            if kept.leaves_out(rows, change.before)? {
                removed_bytes = 0;
            }
            // A row that would be left out now may have been stored for a column that is gone, so it is removed all the same.
            change.before = change.before.filter(|_| !kept.facts.is_untouched);
            change.after = if kept.leaves_out(rows, change.after)? { None } else { change.after };
            if change.before.or(change.after).is_none() {
                return Ok(());
            }
        }
        kept.revision += 1;
        kept.facts.is_untouched = false;
        let (store, format) = (&mut self.access.store, kept.segment.formats.current());
        if let Some((journal, _)) = self.sort_jobs.get_mut(&version).and_then(|job| job.changes.as_mut()) {
            journal.push(store, format, change, unknown)?;
        }
        if let Some(backlog) = &mut kept.backlog {
            backlog.push(store, format, change, unknown)?;
        } else if unknown.is_empty() {
            kept.segment.apply(&mut self.access, change)?;
        } else {
            let [before, after] = [change.before, change.after]
                .map(|image| Some(PartialRow { image: image?.to_vec(), unknown: unknown.to_vec() }));
            kept.segment.apply_partial(&mut self.access, &mut JournaledChange { before, after, was_partial: true })?;
        }
        if !unknown.is_empty() {
            kept.segment.lacks_cells = true;
            self.states.may_need_read.insert(version);
        }
        kept.bytes = (kept.bytes + length(change.after)).saturating_sub(removed_bytes);
        if kept.is_needed { Ok(()) } else { self.evict_if_too_large(version) }
    }

    /// The shadow's copy of the row `image`, which lacks the cells `unknown`.
    pub(crate) fn stored_row(&mut self, version: u64, image: &[u8], unknown: &[usize]) -> Result<Option<PartialRow>> {
        let Some(kept) = self.tables.get(&version).filter(|kept| kept.backlog.is_none()) else { return Ok(None) };
        let segment = &kept.segment;
        let found = segment.find(&mut self.access, &segment.layout.split(image)?, unknown)?;
        found.map(|found| segment.formats.current_row(&found.value, self.access.oracle.get_mut())).transpose()
    }

    /// The row that `image` was before deletes cascaded into its table, which can only have set
    /// key columns to NULL, and only if the table `was_reached`. `None` if it is gone.
    pub fn find_after_cascade(&mut self, version: u64, image: &[u8], was_reached: bool) -> Result<Option<Vec<u8>>> {
        let Some(kept) = self.tables.get(&version).filter(|kept| kept.backlog.is_none()) else {
            return Ok(Some(image.to_vec()));
        };
        let segment = &kept.segment;
        let (table, keying) = (&segment.table, &segment.keying);
        if let Some(extent) = self.states.extent(version)
            && !extent.covers(table, &segment.layout, image, &mut self.access.keys)?
        {
            return Ok(Some(image.to_vec()));
        }
        let logged = segment.layout.split(image)?;
        let nulling_keys = table
            .cascading_keys()
            .filter(|(_, key)| key.on_delete == Action::SetNull || key.on_update != Action::Restrict);
        let mut nullable: Vec<usize> = nulling_keys.flat_map(|(_, key)| &key.columns).copied().collect();
        nullable.sort_unstable();
        nullable.dedup();
        // With a primary key, only the columns that decide where the row lies need to be tried.
        nullable.retain(|column| {
            was_reached
                && table.columns[*column].nullable
                && (!keying.has_keys() || keying.home_columns().contains(column))
        });
        if nullable.len() > MOST_TRIED_COLUMNS {
            return Err(Error::unreadable(format!("a multi-table delete logged a stale row of {}", table.name)));
        }
        for nulled in 0..1_u32 << nullable.len() {
            let mut cells = logged.clone();
            (0..)
                .zip(&nullable)
                .filter(|(bit, _)| nulled >> bit & 1 == 1)
                .for_each(|(_, &column)| cells[column] = None);
            if let Some(found) = segment.find(&mut self.access, &cells, &[])? {
                let row = segment.formats.current_row(&found.value, self.access.oracle.get_mut())?;
                let (mut cells, mut image) = (segment.layout.split(&row.image)?, Vec::new());
                row.unknown.iter().for_each(|&column| cells[column] = logged[column]);
                return segment.layout.join(&cells, &mut image).map(|()| Some(image));
            }
        }
        // A row that was never stored was not reached either.
        Ok(kept.leaves_out(&self.states.of(version).shadow, Some(image))?.then(|| image.to_vec()))
    }
}

fn require_columns(table: &Table, columns: &[usize]) -> Result<()> {
    if columns.iter().any(|&column| column >= table.columns.len()) {
        return Err(Error::unreadable(format!("a row lacks a column that {} does not have", table.name)));
    }
    Ok(())
}
