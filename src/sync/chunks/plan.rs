//! Which tables to read in chunks, and in what order.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::catalog::{Catalog, Table, TableName};
use crate::chunk::{Bound, Extent};
use crate::state::State;
use crate::table_state::Need;

/// A recheck looks up each of a chunk's rows on the main loop.
const MOST_RECHECKED_ROWS: u64 = 5_000;

/// The rest of one table, and what its rows are for.
#[derive(Clone)]
pub(super) struct Item {
    pub table: Arc<Table>,
    /// The key after which the reading goes on. `None` to begin at the table's first row.
    pub after: Option<Bound>,
    pub condition: Option<String>,
    /// `None` for a checksum.
    pub need: Option<Need>,
}

impl Item {
    /// The table's next chunks, if it needs any.
    pub fn of(state: &State, table: &Arc<Table>) -> Option<Self> {
        let (need, known) = (state.need(table)?, state.of(table));
        let load = known.sinks.load.as_ref().filter(|_| matches!(need, Need::Snapshot { for_sink: true, .. }));
        let extent = match need {
            Need::Snapshot { .. } => known.extent().or(load.map(|load| &load.extent))?,
            Need::Recheck => known.rechecked.as_ref()?,
            Need::FullRead(_) => return None,
        };
        let (after, condition) = (extent.bound().cloned(), load.and_then(|load| load.condition().cloned()));
        Some(Self { table: Arc::clone(table), after, condition, need: Some(need) })
    }

    pub fn is_for_checksum(&self) -> bool {
        self.need.is_none()
    }

    pub fn is_for_sink(&self) -> bool {
        matches!(self.need, Some(Need::Snapshot { for_sink: true, .. }))
    }

    pub fn most_rows(&self) -> u64 {
        if self.need == Some(Need::Recheck) { MOST_RECHECKED_ROWS } else { u64::MAX }
    }
}

/// The tables to read in chunks now, in order, and what is to become of those that cannot be.
#[derive(Default)]
pub(super) struct ChunkPlan {
    pub items: Vec<Item>,
    /// Tables that wait for one that is to be read whole, and can only be read with it, since it waits for them too.
    pub to_read_whole: Vec<Arc<Table>>,
    /// Whether some table could be read in chunks, but not now.
    pub has_postponed: bool,
}

impl ChunkPlan {
    /// Parents come before their children: a cascade through a row that is not read yet cannot be followed to the rows below it.
    pub fn of(state: &State) -> Self {
        let (states, mut plan, mut held) = (&state.shadow.states, Self::default(), FxHashSet::default());
        let is_due = |table: &Table| states.unread().contains(&table.version) || states.load(table.version).is_some();
        let ordered = parents_first(&state.catalog, is_due);
        // Changes to a table that is nobody's child are all in the binlog, so it holds up no other.
        let can_miss = |table: &Table| states.extent(table.version).is_some() && table.is_child();
        let can_be_missed = ordered.iter().any(|table| can_miss(table));
        for table in &ordered {
            let waits = can_miss(table) && parents(&state.catalog, table).any(|parent| held.contains(&parent.version));
            let item =
                Item::of(state, table).filter(|it| !(waits || (can_be_missed && it.need == Some(Need::Recheck))));
            match item {
                Some(item) if !state.holds.is_paused(&table.name) => plan.items.push(item),
                item => {
                    plan.has_postponed |= item.is_some();
                    held.extend(can_miss(table).then_some(table.version));
                }
            }
        }
        if plan.items.is_empty() && !plan.has_postponed {
            plan.to_read_whole = unread_ancestors_of_withheld(state, &ordered);
        }
        plan
    }
}

fn parents<'a>(catalog: &'a Catalog, table: &'a Table) -> impl Iterator<Item = &'a Arc<Table>> {
    table.cascading_keys().filter_map(|(_, key)| catalog.table(&key.parent))
}

/// The tables that `is_due`, by name, except that each comes after its ancestors as far as cycles allow.
fn parents_first(catalog: &Catalog, is_due: impl Fn(&Table) -> bool) -> Vec<Arc<Table>> {
    let (mut ordered, mut seen) = (Vec::new(), FxHashSet::default());
    // Each with whether its parents have been visited. Chains of keys can be too long for recursion.
    let mut next: Vec<_> = catalog.tables().filter(|table| is_due(table)).map(|table| (table, false)).collect();
    next.reverse();
    while let Some((table, is_visited)) = next.pop() {
        if is_visited {
            ordered.extend(is_due(table).then(|| Arc::clone(table)));
        } else if seen.insert(table.version) {
            next.push((table, true));
            next.extend(parents(catalog, table).map(|parent| (parent, false)));
        }
    }
    ordered
}

fn unread_ancestors_of_withheld(state: &State, tables: &[Arc<Table>]) -> Vec<Arc<Table>> {
    let is_withheld = |table: &Table| state.shadow.states.extent(table.version) == Some(&Extent::NeedsFullRead);
    let mut next: Vec<&Arc<Table>> = tables.iter().filter(|table| is_withheld(table)).collect();
    let (mut seen, mut found) = (BTreeSet::<&TableName>::new(), FxHashMap::default());
    while let Some(table) = next.pop() {
        for parent in parents(&state.catalog, table).filter(|parent| seen.insert(&parent.name)) {
            if state.shadow.states.extent(parent.version).is_some() && !is_withheld(parent) {
                found.insert(parent.version, Arc::clone(parent));
            }
            next.push(parent);
        }
    }
    found.into_values().collect()
}
