//! Why a table is to be read, and what is then to be done with its rows.

use std::sync::Arc;

use super::hand_in::Audience;
use super::order::{Comparison, Order};
use crate::catalog::Table;
use crate::shadow::UnavailablePolicy;
use crate::state::State;

/// Tables with different reasons are read apart, so that a pressing one never waits for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    /// The shadow lacks rows that it must have, or its rows are in doubt.
    Rows,
    /// A sink lacks the table.
    Snapshot,
    /// Some cells are not known.
    Cells,
    /// There is room to keep it.
    Spare,
    Verify,
}

impl Reason {
    pub fn of(state: &State, table: &Table, is_snapshot_forced: bool) -> Option<Self> {
        let condition = state.shadow.condition(table);
        if condition.lacks_rows || condition.is_doubtful {
            Some(Self::Rows)
        } else if is_snapshot_forced || state.lacks_snapshot(table) {
            Some(Self::Snapshot)
        } else {
            // Reading a table without transactions locks it, and no cascade needs its cells.
            (condition.lacks_cells && table.is_transactional()).then_some(Self::Cells)
        }
    }

    /// Whether the stream is wrong or incomplete while the reading fails.
    pub fn is_pressing(self) -> bool {
        matches!(self, Self::Rows | Self::Snapshot)
    }
}

/// What is decided for a table when the stream stands at the reading's position.
pub(super) struct Plan {
    pub order: Order,
    pub audience: Option<Audience>,
    /// A cascade into the table cannot be exact before the reading is in.
    pub holds_cascades: bool,
}

impl Plan {
    /// `None` if the rows are of no use after all.
    pub fn to_mend(state: &State, table: &Arc<Table>, is_spare: bool, is_snapshot_forced: bool) -> Option<Self> {
        let (shadow, condition) = (&state.shadow, state.shadow.condition(table));
        let audience = match state.published.active_sink() {
            _ if is_snapshot_forced => Some(Audience::All),
            Some(sink) if state.lacks_snapshot(table) => Some(Audience::Only(sink.to_owned())),
            _ => None,
        };
        let compares = condition.is_doubtful && (condition.is_whole || condition.has_rows);
        let mut comparison = compares.then(|| Comparison::with(shadow, table)).flatten();
        if let Some(comparison) = &mut comparison {
            // Rows that the shadow never had are not news to consumers.
            (comparison.publishes_deletes, comparison.publishes_others) =
                (!condition.hides_removals, condition.is_whole);
            comparison.mends_shadow = true;
        }
        let replaces = condition.lacks_rows
            || condition.lacks_cells
            || (!condition.is_whole && (is_spare || condition.is_doubtful));
        let owed = condition.owes_rows.then(|| shadow.frozen_rows(table.version)).flatten();
        let holds_cascades = condition.is_doubtful
            || table.cascading_keys().any(|(_, key)| shadow.why_unknown(table.version, &key.columns).is_some())
            || (condition.lacks_cells && shadow.settings().on_unavailable == UnavailablePolicy::Stop);
        let is_of_use = replaces || comparison.is_some() || audience.is_some();
        is_of_use.then(|| Self {
            order: Order { table: Arc::clone(table), comparison, owed, replaces },
            audience,
            holds_cascades,
        })
    }

    pub fn to_verify(state: &State, table: &Arc<Table>) -> Option<Self> {
        let comparison =
            Comparison::with(&state.shadow, table).filter(|_| state.shadow.kept(table.version).is_some())?;
        let order = Order { table: Arc::clone(table), comparison: Some(comparison), owed: None, replaces: false };
        Some(Self { order, audience: None, holds_cascades: false })
    }
}
