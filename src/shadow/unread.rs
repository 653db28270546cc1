//! Tables that the first snapshot has not finished.
//!
//! Such a table has the rows within its extent, exact as any others. Changes to the rest pass it by.

use std::sync::Arc;

use super::kept::{Facts, Kept};
use super::tables::Shadow;
use crate::base::Result;
use crate::binlog::{Operation, RowLayout};
use crate::catalog::Table;
use crate::chunk::Extent;

impl Shadow {
    /// Keeps `table` from now on, with none of its rows read so far.
    pub(crate) fn begin_unread(&mut self, table: &Arc<Table>) -> Result<()> {
        let old = self.tables.get(&table.version).map(|kept| kept.facts.clone()).unwrap_or_default();
        self.forget(table.version)?;
        let extent = Some(Extent::Nothing);
        self.begin_empty(table, Facts { rank: old.rank, is_pinned: old.is_pinned, extent, ..Facts::default() })
    }

    /// How much of the table has been read. `None` for a table that is whole, or not kept.
    #[inline]
    pub(crate) fn extent(&self, version: u64) -> Option<&Extent> {
        if self.unread.is_empty() { None } else { self.tables.get(&version)?.facts.extent.as_ref() }
    }

    pub(crate) fn has_unread_tables(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Whether any row of the table is stored, or has been.
    pub(crate) fn has_rows(&self, version: u64) -> bool {
        self.tables.get(&version).is_some_and(|kept| !kept.facts.is_untouched)
    }

    /// `None` says that all of the table has been read.
    pub(crate) fn set_extent(&mut self, version: u64, extent: Option<Extent>) {
        if let Some(mut kept) = self.tables.remove(&version) {
            kept.facts.extent = extent;
            self.put(kept);
        }
    }

    /// Ends the reading in chunks of a table whose changes are in doubt. The rows so far stay, and all that pass are
    /// added: they are what consumers hold, so a repair can tell which of those are gone.
    pub(crate) fn keep_until_repaired(&mut self, version: u64) {
        if let Some(kept) = self.tables.get_mut(&version) {
            kept.facts.null_where_absent = Some(Vec::new());
        }
        self.set_extent(version, None);
        self.put_in_doubt(version, "it was set aside");
    }

    /// Whether some of the table's rows are stored, for a repair that is still to come.
    pub(crate) fn is_kept_until_repaired(&self, version: u64) -> bool {
        let is_partial = |kept: &Kept| kept.facts.null_where_absent.is_some() && !kept.facts.is_untouched;
        self.tables.get(&version).is_some_and(|kept| is_partial(kept) && kept.state.is_doubtful)
    }

    /// Applies rows that were read from the source. While the table has an extent, they are a chunk's, and new.
    pub(crate) fn apply_read(
        &mut self,
        table: &Table,
        layout: &RowLayout,
        operation: Operation,
        images: &[u8],
        unknown: &[usize],
    ) -> Result<()> {
        let is_sorting = self.is_sorting(table.version);
        let Some(kept) = self.tables.get_mut(&table.version) else { return Ok(()) };
        let is_plain = !is_sorting && kept.segment.keying.has_keys() && kept.facts.always_null.is_empty();
        if is_plain && kept.facts.extent.is_some() {
            kept.segment.add_new_rows(&mut self.access, images)?;
            (kept.revision, kept.facts.is_untouched) =
                (kept.revision + 1, kept.facts.is_untouched && images.is_empty());
            kept.state.bytes += images.len() as u64;
            return self.evict_if_too_large(table.version);
        }
        let extent = kept.facts.extent.take();
        self.apply_event(table, layout, operation, images, unknown)?;
        // It may have outgrown the budget.
        if let Some(kept) = self.tables.get_mut(&table.version) {
            kept.facts.extent = extent;
        }
        Ok(())
    }
}
