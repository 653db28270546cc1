//! Why a table is to be read, and what is then to be done with its rows.

use std::sync::Arc;

use super::order::{Comparison, Order};
use crate::catalog::Table;
use crate::chunk::Extent;
use crate::log::PartRole;
use crate::shadow::UnavailablePolicy;
use crate::state::{Load, Purpose, State};

/// Why a table is to be read. Tables with different reasons are read apart, so that a pressing one never waits for
/// another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    /// The shadow lacks rows that it must have, or its rows are in doubt.
    Rows,
    /// Its snapshot cannot go on in chunks, and its changes are being withheld.
    Frozen,
    /// The sink is to get the table, which cannot be read in chunks, and gets its changes meanwhile.
    Snapshot,
    /// Some cells are not known.
    Cells,
    /// The shadow has room to keep the table.
    Spare,
    Verify,
}

impl Reason {
    /// Why the table must be read, if it must. `None` also while it is being read in chunks, or is set aside and
    /// resting.
    pub fn of(state: &State, table: &Table) -> Option<Self> {
        if state.aside.rests(&table.name) {
            return None;
        }
        if let Some(extent) = state.shadow.extent(table.version) {
            return (*extent == Extent::Frozen).then_some(Self::Frozen);
        }
        let condition = state.shadow.condition(table);
        match state.active_load(table.version) {
            _ if condition.lacks_rows || condition.is_doubtful => Some(Self::Rows),
            Some(Load { extent: Extent::Frozen, withholds: true, .. }) => Some(Self::Frozen),
            Some(Load { extent: Extent::Frozen, .. }) => Some(Self::Snapshot),
            Some(_) => None,
            // Reading a table without transactions locks it, and no cascade needs its cells.
            None => (condition.lacks_cells && table.is_transactional()).then_some(Self::Cells),
        }
    }

    /// Whether the stream is wrong or incomplete while the reading fails.
    pub fn is_pressing(self) -> bool {
        matches!(self, Self::Rows | Self::Frozen | Self::Snapshot)
    }
}

/// What is decided for a table when the stream stands at the reading's position.
pub(super) struct Plan {
    pub order: Order,
    /// The sink's snapshot that the rows are for.
    pub load: Option<Load>,
    /// A cascade into the table cannot be exact before the reading is in.
    pub holds_cascades: bool,
}

impl Plan {
    /// The plan that mends a table, or keeps a spare one. `None` if the rows are of no use after all.
    pub fn to_mend(state: &State, table: &Arc<Table>, is_spare: bool) -> Option<Self> {
        let (shadow, condition) = (&state.shadow, state.shadow.condition(table));
        if shadow.extent(table.version).is_some() {
            return None;
        }
        let load = state.active_load(table.version).filter(|load| load.extent == Extent::Frozen && !load.withholds);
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
        let is_of_use = replaces || comparison.is_some() || load.is_some();
        is_of_use.then(|| Self {
            order: Order { table: Arc::clone(table), comparison, owed, replaces },
            load: load.cloned(),
            holds_cascades,
        })
    }

    /// The plan for a table that is frozen for the shadow, for the sink, or for both.
    pub fn to_complete(state: &State, table: &Arc<Table>) -> Option<Self> {
        let (shadow, version) = (&state.shadow, table.version);
        let replaces = shadow.extent(version) == Some(&Extent::Frozen);
        let rides_along = |load: &&Load| load.extent == Extent::Frozen || (replaces && !load.has_rows);
        let load = state.loads.tables.get(&version).filter(|load| load.withholds).filter(rides_along).cloned();
        // The shadow's rows are those that the sink has been given.
        let mut comparison = None;
        if let Some(load) = load.as_ref().filter(|load| replaces && load.has_rows && shadow.has_rows(version)) {
            let inserts = if load.purpose == Purpose::Mending { PartRole::Repair } else { PartRole::Snapshot };
            let all = Comparison {
                publishes_deletes: true,
                publishes_others: true,
                inserts,
                ..Comparison::with(shadow, table)?
            };
            comparison = Some(all);
        }
        let order = Order { table: Arc::clone(table), comparison, owed: None, replaces };
        (replaces || load.is_some()).then_some(Self { order, load, holds_cascades: replaces })
    }

    pub fn to_verify(state: &State, table: &Arc<Table>) -> Option<Self> {
        let comparison =
            Comparison::with(&state.shadow, table).filter(|_| state.shadow.kept(table.version).is_some())?;
        let order = Order { table: Arc::clone(table), comparison: Some(comparison), owed: None, replaces: false };
        Some(Self { order, load: None, holds_cascades: false })
    }
}
