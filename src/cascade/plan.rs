//! The cascading keys that leave each table, resolved and in InnoDB's order.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::base::{Result, ServerVersion};
use crate::binlog::{RowChange, RowLayout};
use crate::catalog::{Action, Catalog, ForeignKey, Storage, Table};
use crate::chunk::ChunkKey;
use crate::shadow::Scope;
use crate::sql::quote_name;
use crate::value;

/// One cascading key.
pub struct Edge {
    pub parent: Arc<Table>,
    pub child: Arc<Table>,
    /// The key's place in the child's `foreign_keys`.
    pub key_index: usize,
    /// The names of the constraint and its parent, for people.
    pub names: String,
    pub(crate) parent_columns: Vec<usize>,
    /// The columns, and whether they descend, by which InnoDB meets one parent's children. Empty
    /// if the shadow has them in that order already.
    pub(super) child_order: Vec<(usize, bool)>,
}

impl Edge {
    pub fn key(&self) -> &ForeignKey {
        &self.child.foreign_keys[self.key_index]
    }

    /// Whether a change of the parent reaches its children. `changes` says which columns an update changes, and is `None` for a delete.
    pub(super) fn fires(&self, changes: Option<impl Fn(usize) -> bool>) -> bool {
        changes.map_or(self.key().on_delete != Action::Restrict, |changes| {
            self.key().on_update != Action::Restrict && self.parent_columns.iter().any(|&column| changes(column))
        })
    }
}

/// Tables by version, key, and whether the rows are deleted or have the key's columns set.
type Arrivals = BTreeMap<(u64, usize, bool), Arc<Table>>;

/// What following a change to one table takes: its row layout, and the cascading keys that refer to it.
pub(super) struct CascadePlan {
    pub table: Arc<Table>,
    pub layout: RowLayout,
    pub edges: Vec<Edge>,
}

/// Makes plans on first use, so that a schema change costs nothing for tables that stay idle.
pub struct Planner {
    pub(super) version: ServerVersion,
    scope: Scope,
    plans: RefCell<FxHashMap<u64, Rc<CascadePlan>>>,
}

impl Planner {
    /// It leaves out the keys of tables beyond `scope`.
    pub fn new(version: ServerVersion, scope: Scope) -> Self {
        Self { version, scope, plans: RefCell::default() }
    }

    /// To be called whenever the catalog changes.
    pub fn forget(&mut self) {
        self.plans = RefCell::default();
    }

    pub fn is_parent(&self, catalog: &Catalog, table: &Arc<Table>) -> Result<bool> {
        Ok(!self.plan(catalog, table)?.edges.is_empty())
    }

    /// The versions of `table` and of every table that a change to it can reach.
    pub fn reach(&self, catalog: &Catalog, table: &Arc<Table>) -> Result<BTreeSet<u64>> {
        let mut reached = BTreeSet::from([table.version]);
        let mut next = vec![Arc::clone(table)];
        while let Some(table) = next.pop() {
            let plan = self.plan(catalog, &table)?;
            next.extend(
                plan.edges.iter().filter(|edge| reached.insert(edge.child.version)).map(|edge| Arc::clone(&edge.child)),
            );
        }
        Ok(reached)
    }

    /// Whether a change to `table` can cascade back into it.
    pub(super) fn is_in_cycle(&self, catalog: &Catalog, table: &Arc<Table>) -> Result<bool> {
        let edges = &self.plan(catalog, table)?.edges;
        edges
            .iter()
            .try_fold(false, |found, edge| Ok(found || self.reach(catalog, &edge.child)?.contains(&table.version)))
    }

    /// The versions of the tables that a logged change to `table` may cascade into.
    pub(crate) fn reach_of_change(
        &self,
        catalog: &Catalog,
        table: &Arc<Table>,
        change: RowChange<'_>,
    ) -> Result<BTreeSet<u64>> {
        let (plan, mut reached) = (self.plan(catalog, table)?, BTreeSet::new());
        let Some(RowChange { before: Some(before), after }) = value::current_rows(table, &plan.layout, change)? else {
            return Ok(reached);
        };
        let (before, after) = (plan.layout.split(before)?, after.map(|image| plan.layout.split(image)).transpose()?);
        for edge in &plan.edges {
            if edge.fires(after.as_ref().map(|after| |column: usize| before[column] != after[column])) {
                reached.extend(self.reach(catalog, &edge.child)?);
            }
        }
        Ok(reached)
    }

    /// The tables that a cascade can go on to from the children of `edge`, and whether it can do so by an update.
    pub(crate) fn reach_beyond(
        &self,
        catalog: &Catalog,
        edge: &Edge,
        deletes: bool,
    ) -> Result<(Vec<Arc<Table>>, bool)> {
        let mut has_update = false;
        let sets_parent_key = |set: &[usize], next: &Edge| {
            let passes = next.parent_columns.iter().any(|it| set.contains(it));
            has_update |= passes;
            passes
        };
        let mut tables = Vec::from_iter(self.arrivals_beyond(catalog, edge, deletes, sets_parent_key)?.into_values());
        tables.dedup_by_key(|table| table.version);
        Ok((tables, has_update))
    }

    /// The key by which a table in a cycle is rechecked after a missed delete. `None` if a stale row could meanwhile
    /// lead a cascade to the wrong rows: children must go by that key alone, which no cascade may change, and a column
    /// that one key sets to NULL must serve no other.
    pub(crate) fn recheck_key(&self, catalog: &Catalog, table: &Arc<Table>) -> Result<Option<ChunkKey>> {
        if table.versioning.is_some() || !table.is_child() {
            return Ok(None);
        }
        let own = table.clustered_columns();
        let is_apart = |(at, key): (usize, &ForeignKey)| {
            let shares = |columns: &[usize]| key.columns.iter().any(|column| columns.contains(column));
            let sets_null = key.on_delete == Action::SetNull;
            let sets_own = (sets_null || key.on_update != Action::Restrict) && shares(&own);
            let nulls_other = sets_null && table.cascading_keys().any(|(other, it)| other != at && shares(&it.columns));
            !sets_own && !nulls_other
        };
        let goes_by_own = |edge: &Edge| {
            edge.parent_columns.len() == own.len() && own.iter().all(|column| edge.parent_columns.contains(column))
        };
        let is_fit = table.cascading_keys().all(is_apart) && self.plan(catalog, table)?.edges.iter().all(goes_by_own);
        Ok(if is_fit && self.is_in_cycle(catalog, table)? { ChunkKey::of(table) } else { None })
    }

    /// Where a cascade can go on to. `passes` says whether one that has set some columns of a row follows an edge from it.
    fn arrivals_beyond(
        &self,
        catalog: &Catalog,
        edge: &Edge,
        deletes: bool,
        mut passes: impl FnMut(&[usize], &Edge) -> bool,
    ) -> Result<Arrivals> {
        let mut arrivals = Arrivals::new();
        let mut next = vec![(Arc::clone(&edge.child), edge.key_index, deletes)];
        while let Some((table, key_index, is_deleted)) = next.pop() {
            for edge in &self.plan(catalog, &table)?.edges {
                let action = if is_deleted { edge.key().on_delete } else { edge.key().on_update };
                let deletes = is_deleted && action == Action::Cascade;
                if action != Action::Restrict
                    && (is_deleted || passes(&table.foreign_keys[key_index].columns, edge))
                    && arrivals.insert((edge.child.version, edge.key_index, deletes), Arc::clone(&edge.child)).is_none()
                {
                    next.push((Arc::clone(&edge.child), edge.key_index, deletes));
                }
            }
        }
        Ok(arrivals)
    }

    /// Whether the outcome can depend on which of `edge`'s children goes first. It can when two
    /// keys reach one table, and one sets a column that another key starts or ends at.
    pub(super) fn order_matters(&self, catalog: &Catalog, edge: &Edge, deletes: bool) -> Result<bool> {
        let mut arrivals = self.arrivals_beyond(catalog, edge, deletes, |_, _| true)?;
        arrivals.insert((edge.child.version, edge.key_index, deletes), Arc::clone(&edge.child));
        for (&(version, setter, _), table) in arrivals.iter().filter(|((.., deletes), _)| !deletes) {
            let is_set = |column: &usize| table.foreign_keys[setter].columns.contains(column);
            let sets_parent_key =
                self.plan(catalog, table)?.edges.iter().flat_map(|edge| &edge.parent_columns).any(is_set);
            let mut others = arrivals.keys().filter(|&&(other, key, _)| other == version && key != setter);
            if others.any(|&(_, key, _)| sets_parent_key || table.foreign_keys[key].columns.iter().any(is_set)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn plan(&self, catalog: &Catalog, table: &Arc<Table>) -> Result<Rc<CascadePlan>> {
        if let Some(plan) = self.plans.borrow().get(&table.version) {
            return Ok(Rc::clone(plan));
        }
        let is_in_scope = |edge: &Edge| edge.child.storage != Storage::Nothing && self.scope.covers(&edge.child.name);
        let plan = Rc::new(CascadePlan {
            table: Arc::clone(table),
            layout: table.layout(self.version.flavor)?,
            edges: Vec::from_iter(edges(catalog, table, self.version).into_iter().filter(is_in_scope)),
        });
        self.plans.borrow_mut().insert(table.version, Rc::clone(&plan));
        Ok(plan)
    }
}

fn edges(catalog: &Catalog, parent: &Arc<Table>, server: ServerVersion) -> Vec<Edge> {
    let mut edges: Vec<Edge> = catalog
        .references_to(&parent.name)
        .filter(|reference| {
            parent.engine == "innodb" && reference.child.cascading_keys().any(|(index, _)| index == reference.index)
        })
        .filter_map(|reference| {
            Some(Edge {
                parent: Arc::clone(parent),
                child: Arc::clone(reference.child),
                key_index: reference.index,
                names: format!("constraint={} parent={}", quote_name(&reference.key.name), parent.name)
                    .replace("*/", "* /")
                    .replace(char::is_control, " "),
                // A parent that was recreated without these columns has no children.
                parent_columns: reference
                    .key
                    .parent_columns
                    .iter()
                    .map(|name| parent.column_index(name))
                    .collect::<Option<_>>()?,
                child_order: child_order(reference.child, reference.key),
            })
        })
        .collect();
    edges.sort_by_cached_key(|edge| {
        (index_rank(parent, &edge.parent_columns), edge.key().innodb_name(&edge.child.name, server))
    });
    edges
}

/// The place in InnoDB's order of the first index that serves `columns`.
fn index_rank(table: &Table, columns: &[usize]) -> usize {
    if table.clustered_index().is_some_and(|index| index.begins_with(columns)) {
        return 0;
    }
    table.indexes.iter().position(|index| index.begins_with(columns)).map_or(usize::MAX, |place| place + 1)
}

fn child_order(child: &Table, key: &ForeignKey) -> Vec<(usize, bool)> {
    let clustered = child.clustered_index();
    let serving = clustered.into_iter().chain(&child.indexes).find(|index| index.begins_with(&key.columns));
    let mut order: Vec<(usize, bool)> = Vec::new();
    for part in serving.into_iter().chain(clustered).flat_map(|index| &index.parts) {
        if let Some(column) =
            part.column.filter(|column| !key.columns.contains(column) && order.iter().all(|(known, _)| known != column))
        {
            order.push((column, part.descending));
        }
    }
    // The shadow orders by the clustered key's bytes, which is the server's order but for strings.
    let stored = child.clustered_columns().into_iter();
    let has_strings = stored
        .clone()
        .any(|column| child.columns.get(column).is_none_or(|column| column.kind.string_collation().is_some()));
    if !has_strings
        && stored.filter(|column| !key.columns.contains(column)).map(|column| (column, false)).eq(order.iter().copied())
    {
        order.clear();
    }
    order
}
