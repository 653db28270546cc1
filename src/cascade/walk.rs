//! Following one logged change down the graph.

use std::borrow::Cow;
use std::sync::Arc;

use super::plan::{Edge, Plan, Planner};
use crate::binlog::{Cell, RowChange};
use crate::catalog::{Action, Catalog, Column, Table, Visibility};
use crate::error::{Error, Kind, Result};
use crate::log::{CascadeAction, Cause};
use crate::shadow::{Child, Shadow};
use crate::stop::Stop;
use crate::value::{self, VirtualColumns};

/// InnoDB refuses a cascade deeper than 15, so going far past that shows wrong rows.
const DEEPEST: u8 = 40;
const CHUNK_BYTES: usize = 256 << 10;
/// The children of one parent are put in InnoDB's order up to this size.
const SORTED_CHUNK_BYTES: usize = 16 << 20;

/// The rows that one key adds for one parent row.
pub struct Group<'a> {
    pub edge: &'a Edge,
    pub cause: Cause,
}

pub trait Listener {
    /// A row's own children have all been reported before it.
    fn added(&mut self, group: &Group<'_>, change: RowChange<'_>) -> Result<()>;

    /// The cascade reached rows that are not known, or that cannot be recomputed.
    fn gap(&mut self, edge: &Edge, reason: &str) -> Result<()>;
}

pub struct Walk<'a, L> {
    pub catalog: &'a Catalog,
    pub planner: &'a Planner,
    pub shadow: &'a mut Shadow,
    pub listener: &'a mut L,
    pub stop: &'a Stop,
    /// When the statement began, in seconds.
    pub timestamp: u32,
}

/// A change whose cascades are being followed.
struct Ancestor<'a> {
    version: u64,
    is_update: bool,
    depth: u8,
    parent: Option<&'a Ancestor<'a>>,
}

impl Ancestor<'_> {
    fn updates(&self, version: u64) -> bool {
        (self.is_update && self.version == version) || self.parent.is_some_and(|parent| parent.updates(version))
    }
}

/// What a key does to each child of one parent row.
struct Effect<'a> {
    group: Group<'a>,
    child: &'a Plan,
    /// The cells to set. None for a delete.
    assignments: Vec<(usize, Option<Cow<'a, [u8]>>)>,
    virtual_columns: Option<VirtualColumns>,
}

impl<L: Listener> Walk<'_, L> {
    /// Applies a change that the source logged to the shadow, and then all that it cascades to.
    pub fn follow(&mut self, table: &Arc<Table>, change: RowChange<'_>) -> Result<()> {
        let plan = self.planner.plan(self.catalog, table)?;
        self.change_row(&plan, change, None)
    }

    fn change_row(&mut self, plan: &Plan, change: RowChange<'_>, parent: Option<&Ancestor<'_>>) -> Result<()> {
        // First, as in InnoDB: a cycle that comes back to this row must not find it.
        self.shadow.apply(plan.table.version, change)?;
        if plan.edges.is_empty() {
            return Ok(());
        }
        let Some(RowChange { before: Some(before), after }) = value::current_rows(&plan.table, &plan.layout, change)?
        else {
            return Ok(());
        };
        let before = plan.layout.split(before)?;
        let after = after.map(|image| plan.layout.split(image)).transpose()?;
        let this = Ancestor {
            version: plan.table.version,
            is_update: after.is_some(),
            depth: parent.map_or(1, |parent| parent.depth + 1),
            parent,
        };
        if this.depth > DEEPEST {
            return Err(Error::new(
                Kind::Drift,
                format!("a cascade into {} is deeper than InnoDB allows, so the shadow is wrong", plan.table.name),
            )
            .remedy("run `fkrelay verify --repair`"));
        }
        plan.edges.iter().try_for_each(|edge| self.follow_edge(edge, &before, after.as_deref(), &this))
    }

    fn follow_edge(
        &mut self,
        edge: &Edge,
        before: &[Cell<'_>],
        after: Option<&[Cell<'_>]>,
        this: &Ancestor<'_>,
    ) -> Result<()> {
        let key = edge.key();
        let action = match (after.map_or(key.on_delete, |_| key.on_update), after) {
            (Action::Restrict, _) => return Ok(()),
            (Action::SetNull, _) => CascadeAction::SetNull,
            (Action::Cascade, Some(_)) => CascadeAction::Update,
            (Action::Cascade, None) => CascadeAction::Delete,
        };
        let is_unchanged =
            after.is_some_and(|after| edge.parent_columns.iter().all(|&column| before[column] == after[column]));
        // InnoDB refuses to update a table twice in one cascade, so it found no child there.
        let would_have_failed = action != CascadeAction::Delete && this.updates(edge.child.version);
        if is_unchanged || would_have_failed || edge.parent_columns.iter().any(|&column| before[column].is_none()) {
            return Ok(());
        }
        if self.shadow.kept(edge.child.version).is_none() {
            return self
                .listener
                .gap(edge, "its rows are not known here, since a schema change made it a child or rewrote it");
        }
        let parent_key = edge.parent_columns.iter().map(|&column| (&edge.parent.columns[column], before[column]));
        let is_comparable = |((parent, cell), &child): ((&Column, Cell<'_>), &usize)| {
            value::is_comparable(parent, cell.unwrap_or_default(), &edge.child.columns[child])
        };
        if !parent_key.clone().zip(&key.columns).all(is_comparable) {
            return self.listener.gap(
                edge,
                "the key joins a CHAR to a VARCHAR under a NO PAD collation, where InnoDB matches short values \
                 erratically; give both columns one type",
            );
        }
        let mut scan = self.shadow.children(edge.child.version, &key.columns, parent_key)?;
        let child = self.planner.plan(self.catalog, &edge.child)?;
        let needs_sorting = !child.edges.is_empty() && !edge.child_order.is_empty();
        let mut effect = None;
        // Whether a deeper cascade came back and changed the child table under the scan.
        let mut is_disturbed = false;
        loop {
            self.stop.check()?;
            let mut rows =
                self.shadow.next_children(&mut scan, if needs_sorting { SORTED_CHUNK_BYTES } else { CHUNK_BYTES })?;
            if rows.is_empty() {
                // A row without a primary key moves within the scan's range when it changes.
                if !std::mem::take(&mut is_disturbed) || edge.child.clustered_index().is_some() {
                    return Ok(());
                }
                scan.rewind();
                continue;
            }
            let is_order_unknown =
                rows.len() > 1 && (edge.child.clustered_index().is_none() || (needs_sorting && !scan.is_finished()));
            if is_order_unknown
                && !child.edges.is_empty()
                && self.planner.order_matters(self.catalog, edge, action == CascadeAction::Delete)?
            {
                return self.listener.gap(edge, "the outcome depends on the order of its rows, which is not known without a primary key or for so many");
            }
            if needs_sorting && rows.len() > 1 {
                rows = self.sort(edge, &child, rows)?;
            }
            let effect = match &mut effect {
                Some(effect) => effect,
                none => none.insert(self.effect(edge, &child, action, before, after, this.depth)?),
            };
            for (row, copies) in &rows {
                for _ in 0..*copies {
                    let again = if is_disturbed { self.shadow.child_again(&scan, row)? } else { None };
                    let Some(row) = again.as_ref().or((!is_disturbed).then_some(row)) else { break };
                    let revision = self.shadow.revision(edge.child.version);
                    if !self.change_child(effect, row.image(), this)? {
                        return self
                            .listener
                            .gap(edge, "it has a generated or period column whose new value only the source knows");
                    }
                    is_disturbed |= self.shadow.revision(edge.child.version) > revision + 1;
                }
            }
        }
    }

    fn effect<'a>(
        &self,
        edge: &'a Edge,
        child: &'a Plan,
        action: CascadeAction,
        before: &[Cell<'_>],
        after: Option<&[Cell<'a>]>,
        depth: u8,
    ) -> Result<Effect<'a>> {
        let mut cause = Cause {
            action,
            depth,
            key_index: edge.key_index,
            parent_version: edge.parent.version,
            parent_key: Vec::new(),
        };
        let mut assignments = Vec::new();
        for (&from, &to) in edge.parent_columns.iter().zip(&edge.key().columns) {
            Cause::push_key_cell(&mut cause.parent_key, before[from].unwrap_or_default());
            match (action, after) {
                (CascadeAction::SetNull, _) => assignments.push((to, None)),
                // Of a composite key, only the columns that changed are copied.
                (CascadeAction::Update, Some(after)) if after[from] != before[from] => {
                    let copy = |cell| value::copy_key_cell(&edge.parent.columns[from], cell, &edge.child.columns[to]);
                    assignments.push((to, after[from].map(copy).transpose()?));
                }
                _ => {}
            }
        }
        let assigned: Vec<usize> = assignments.iter().map(|(column, _)| *column).collect();
        let virtual_columns = if assigned.is_empty() {
            None
        } else {
            VirtualColumns::affected(&edge.child, &assigned, self.planner.version)?
        };
        Ok(Effect { group: Group { edge, cause }, child, assignments, virtual_columns })
    }

    /// Returns false if the child's new image cannot be known.
    fn change_child(&mut self, effect: &mut Effect<'_>, before: &[u8], parent: &Ancestor<'_>) -> Result<bool> {
        let Plan { table, layout, .. } = effect.child;
        let is_delete = effect.group.cause.action == CascadeAction::Delete;
        let mut after = None;
        if !is_delete {
            let mut cells = layout.split(before)?;
            if effect.assignments.iter().all(|(column, cell)| cells[*column] == cell.as_deref()) {
                return Ok(true);
            }
            for (column, cell) in &effect.assignments {
                cells[*column] = cell.as_deref();
            }
            let mut image = Vec::with_capacity(before.len() + 16);
            layout.join(&cells, &mut image)?;
            after = match &mut effect.virtual_columns {
                Some(columns) => columns.recompute(&image, self.shadow.oracle())?,
                None => Some(image),
            };
            if after.is_none() {
                return Ok(false);
            }
        }
        if let Some(period) = table.versioning {
            // A versioned row is deleted by ending its period, and updated by starting a new one.
            let column = if is_delete { period.end } else { period.start };
            let is_published = !is_delete && table.columns[column].visibility != Visibility::Hidden;
            let now = value::period_cell(&table.columns[column], self.timestamp, 999_999);
            let Some(now) = now.filter(|_| !is_published) else { return Ok(false) };
            let (mut cells, mut image) = (layout.split(after.as_deref().unwrap_or(before))?, Vec::new());
            cells[column] = Some(&now);
            layout.join(&cells, &mut image)?;
            after = Some(image);
        }
        let change = RowChange { before: Some(before), after: after.as_deref() };
        self.change_row(effect.child, change, Some(parent))?;
        self.listener.added(&effect.group, change)?;
        Ok(true)
    }

    fn sort(&mut self, edge: &Edge, child: &Plan, rows: Vec<(Child, u64)>) -> Result<Vec<(Child, u64)>> {
        let mut keyed = Vec::with_capacity(rows.len());
        for row in rows {
            let (cells, mut key) = (child.layout.split(row.0.image())?, Vec::new());
            for &(column, is_descending) in &edge.child_order {
                let start = key.len();
                self.shadow.append_sort_key(&child.table.columns[column], cells[column], &mut key)?;
                key[start..].iter_mut().filter(|_| is_descending).for_each(|byte| *byte = !*byte);
            }
            keyed.push((key, row));
        }
        keyed.sort_by(|(left, _), (right, _)| left.cmp(right));
        Ok(keyed.into_iter().map(|(_, row)| row).collect())
    }
}
