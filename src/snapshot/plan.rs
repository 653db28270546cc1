//! Which tables to read in chunks, and in what order.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::catalog::{Catalog, Table, TableName};
use crate::chunk::{Bound, Extent};
use crate::state::State;

/// The rest of one table, and who takes its rows.
#[derive(Clone)]
pub(super) struct Item {
    pub table: Arc<Table>,
    /// The key after which the reading goes on. `None` to begin at the table's first row.
    pub after: Option<Bound>,
    pub condition: Option<String>,
    pub for_shadow: bool,
    pub for_sink: bool,
}

impl Item {
    pub fn for_checksum(table: &Arc<Table>, extent: &Extent) -> Self {
        let after = extent.bound().cloned();
        Self { table: Arc::clone(table), after, condition: None, for_shadow: false, for_sink: false }
    }

    pub fn is_for_checksum(&self) -> bool {
        !self.for_shadow && !self.for_sink
    }
}

/// The tables to read in chunks now, in order, and what is to become of those that cannot be.
#[derive(Default)]
pub(super) struct Plan {
    pub items: Vec<Item>,
    /// Tables that wait for a frozen one, and can only be read together with it, since it waits for them too.
    pub to_freeze: Vec<Arc<Table>>,
    /// Whether some table could be read in chunks, but not now.
    pub has_postponed: bool,
}

impl Plan {
    /// Parents come before their children: a cascade through a row that is not read yet cannot be followed to the rows below it.
    pub fn of(state: &State, is_postponed: impl Fn(&Table) -> bool) -> Self {
        let mut plan = Self::default();
        let mut held = FxHashSet::default();
        // A repair comes first, since it would not know of the rows that chunks had given the sink.
        let is_due = |table: &Table| {
            state.shadow.extent(table.version).is_some()
                || (state.active_load(table.version).is_some() && !state.shadow.is_kept_until_repaired(table.version))
        };
        let ordered = parents_first(&state.catalog, is_due);
        for table in &ordered {
            let (shadow, load) = (state.shadow.extent(table.version), state.loads.tables.get(&table.version));
            let Some(extent) = shadow.or(load.map(|load| &load.extent)) else { continue };
            let waits = shadow.is_some() && parents(&state.catalog, table).any(|parent| held.contains(&parent.version));
            if *extent == Extent::Frozen || waits || is_postponed(table) {
                plan.has_postponed |= *extent != Extent::Frozen && !waits;
                // Changes to a table that is nobody's child are all in the binlog, so it holds up no other.
                held.extend((shadow.is_some() && table.cascading_keys().next().is_some()).then_some(table.version));
                continue;
            }
            let load = load.filter(|load| load.extent == *extent);
            plan.items.push(Item {
                table: Arc::clone(table),
                after: extent.bound().cloned(),
                condition: load.and_then(|load| load.condition().cloned()),
                for_shadow: shadow.is_some(),
                for_sink: load.is_some(),
            });
        }
        if plan.items.is_empty() && !plan.has_postponed {
            plan.to_freeze = unread_ancestors_of_frozen(state, &ordered);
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

fn unread_ancestors_of_frozen(state: &State, tables: &[Arc<Table>]) -> Vec<Arc<Table>> {
    let is_frozen = |table: &Table| state.shadow.extent(table.version) == Some(&Extent::Frozen);
    let mut next: Vec<&Arc<Table>> = tables.iter().filter(|table| is_frozen(table)).collect();
    let (mut seen, mut found) = (BTreeSet::<&TableName>::new(), FxHashMap::default());
    while let Some(table) = next.pop() {
        for parent in parents(&state.catalog, table).filter(|parent| seen.insert(&parent.name)) {
            if state.shadow.extent(parent.version).is_some() && !is_frozen(parent) {
                found.insert(parent.version, Arc::clone(parent));
            }
            next.push(parent);
        }
    }
    found.into_values().collect()
}
