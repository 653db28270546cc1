//! Which tables are kept although nothing requires them, in case a later key needs their rows.

use std::cmp::Reverse;
use std::sync::Arc;

use super::kept::{Facts, Kept, Rank};
use super::tables::Shadow;
use crate::base::{Result, since_epoch};
use crate::catalog::Table;

/// For so long a former child stays outside the budget, since keys are often dropped only to be added again.
const GRACE_SECONDS: u64 = 86_400;

impl Shadow {
    pub(super) fn is_in_grace(&self, version: u64) -> bool {
        let is_recent = |kept: &Kept| matches!(kept.facts.rank, Rank::FormerChild(until) if since_epoch().as_secs() < until + GRACE_SECONDS);
        !self.settings.limits_each_table() && self.tables.get(&version).is_some_and(is_recent)
    }

    fn spare_tables(&self) -> impl Iterator<Item = &Kept> {
        self.tables.values().filter(|kept| self.is_spare(kept))
    }

    fn is_spare(&self, kept: &Kept) -> bool {
        !kept.is_required && !kept.owes_events() && !self.is_in_grace(kept.table().version)
    }

    /// What is left of the budget.
    pub(crate) fn spare_room(&self) -> u64 {
        self.settings.spare_bytes().saturating_sub(self.spare_tables().map(|kept| kept.state.bytes).sum())
    }

    /// Gives up tables until the rest fit: the weakest claim first, and among equals the largest.
    pub(crate) fn enforce_budget(&mut self) -> Result<()> {
        let mut spare: Vec<_> = self
            .spare_tables()
            .map(|kept| (kept.facts.rank, Reverse(kept.state.bytes), kept.table().version))
            .collect();
        let mut total: u64 = spare.iter().map(|(_, bytes, _)| bytes.0).sum();
        let (budget, largest) = (self.settings.spare_bytes(), self.settings.largest_spare_table());
        if total > largest {
            spare.sort_unstable_by_key(|&(rank, bytes, version)| (bytes.0 <= largest, rank, bytes, version));
            for (_, Reverse(bytes), version) in spare {
                if bytes > largest || (total > budget && bytes > 0) {
                    total -= bytes;
                    self.evict(version)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn evict_if_too_large(&mut self, version: u64) -> Result<()> {
        let is_too_large = |kept: &Kept| kept.state.bytes > self.settings.largest_spare_table() && self.is_spare(kept);
        if self.tables.get(&version).is_some_and(is_too_large) { self.evict(version) } else { Ok(()) }
    }

    fn evict(&mut self, version: u64) -> Result<()> {
        if let Some(kept) = self.tables.get(&version) {
            let limit =
                if kept.state.bytes > self.settings.small_table_size.0 { "small_table_size" } else { "spare_size" };
            tracing::info!("{} does not fit shadow.{limit}, and is no longer kept", kept.table().name);
            self.unsettled.insert(kept.table().name.clone());
            self.note_size(version, kept.state.bytes);
        }
        // A reading for a sink goes on without the table.
        let recording = self.recordings.remove(&version);
        self.forget(version)?;
        self.recordings.extend(recording.map(|recording| (version, recording)));
        Ok(())
    }

    /// Remembers that a table which is not kept takes at least `bytes`, so that it is not read in vain.
    pub(crate) fn note_size(&mut self, version: u64, bytes: u64) {
        let known = self.too_large.entry(version).or_default();
        *known = bytes.max(*known);
    }

    pub(crate) fn least_size(&self, version: u64) -> u64 {
        self.too_large.get(&version).copied().unwrap_or(0)
    }

    pub(crate) fn is_required(&self, table: &Table) -> bool {
        self.tables.get(&table.version).map_or_else(|| self.settings.requires(table), |kept| kept.is_required)
    }

    pub(crate) fn is_pinned(&self, version: u64) -> bool {
        self.tables.get(&version).is_some_and(|kept| kept.facts.is_pinned)
    }

    pub(crate) fn is_migrating(&self, version: u64) -> bool {
        self.tables.get(&version).is_some_and(|kept| kept.facts.is_migrating)
    }

    /// A table that is kept stays so, at any size, while it `is_migrating`.
    pub(crate) fn set_migrating(&mut self, table: &Table, is_migrating: bool) {
        if let Some(kept) = self.tables.get_mut(&table.version) {
            kept.facts.is_migrating = is_migrating;
            kept.is_required = kept.facts.has_claim() || self.settings.requires(table);
        }
    }

    /// Keeps the table at any size from now on, or leaves it to the budget again.
    pub(crate) fn set_pinned(&mut self, table: &Arc<Table>, is_pinned: bool) -> Result<()> {
        self.has_unlogged_work = true;
        match self.tables.get_mut(&table.version) {
            Some(kept) => {
                kept.facts.is_pinned = is_pinned;
                kept.is_required = kept.facts.has_claim() || self.settings.requires(table);
                self.unsettled.insert(table.name.clone());
                let is_useless = !kept.is_required && kept.facts.null_where_absent.as_ref().is_some_and(Vec::is_empty);
                if is_useless && !kept.owes_events() { self.forget(table.version) } else { Ok(()) }
            }
            None if is_pinned => {
                self.begin_empty(table, Facts { is_pinned, null_where_absent: Some(Vec::new()), ..Facts::default() })
            }
            None => Ok(()),
        }
    }
}
