//! Which tables are kept although nothing requires them, in case a later key needs their rows.

use std::cmp::Reverse;
use std::sync::Arc;

use super::kept::{Kept, Rank};
use super::tables::Shadow;
use crate::base::{Result, since_epoch};
use crate::table_state::Event;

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
        let (table, state) = (kept.table(), self.states.of(kept.table().version));
        let is_owed = || state.owes_events(&self.facts_of(table, Some(kept)));
        !(kept.is_needed || state.has_claim() || is_owed() || self.is_in_grace(table.version))
    }

    /// What is left of the budget.
    pub(crate) fn spare_room(&self) -> u64 {
        self.settings.spare_bytes().saturating_sub(self.spare_tables().map(|kept| kept.bytes).sum())
    }

    /// Gives up tables until the rest fit: the weakest claim first, and among equals the largest.
    pub(crate) fn enforce_budget(&mut self) -> Result<()> {
        let mut spare: Vec<_> =
            self.spare_tables().map(|kept| (kept.facts.rank, Reverse(kept.bytes), kept.table().version)).collect();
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
        let is_too_large = |kept: &Kept| kept.bytes > self.settings.largest_spare_table() && self.is_spare(kept);
        if self.tables.get(&version).is_some_and(is_too_large) { self.evict(version) } else { Ok(()) }
    }

    fn evict(&mut self, version: u64) -> Result<()> {
        let Some(kept) = self.tables.get(&version) else { return Ok(()) };
        let (table, bytes) = (Arc::clone(kept.table()), kept.bytes);
        let limit = if bytes > self.settings.small_table_size.0 { "small_table_size" } else { "spare_size" };
        tracing::info!("{} does not fit shadow.{limit}, and is no longer kept", table.name);
        self.note_size(version, bytes);
        self.apply(&table, Event::Evicted)
    }

    /// Remembers that a table which is not kept takes at least `bytes`, so that it is not read in vain.
    pub(crate) fn note_size(&mut self, version: u64, bytes: u64) {
        let known = self.too_large.entry(version).or_default();
        *known = bytes.max(*known);
    }

    pub(crate) fn least_size(&self, version: u64) -> u64 {
        self.too_large.get(&version).copied().unwrap_or(0)
    }
}
