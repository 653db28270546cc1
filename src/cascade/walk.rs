//! Following one logged change down the graph.

use std::borrow::Cow;
use std::sync::Arc;

use super::plan::{CascadePlan, Edge, Planner};
use super::read_ahead::{self, ReadAhead};
use crate::base::{Error, Kind, Result, Stop};
use crate::binlog::{Cell, RowChange, put_packed_bytes};
use crate::catalog::{Action, Catalog, Table, Visibility};
use crate::log::{CascadeAction, Cause, Lacks};
use crate::shadow::{Child, Shadow};
use crate::value::{self, PartialRow, VirtualColumns};

/// InnoDB refuses a cascade deeper than 15, so going far past that shows wrong rows.
const DEEPEST: u8 = 40;
const CHUNK_BYTES: usize = 256 << 10;
/// The children of one parent are put in InnoDB's order up to this size.
const SORTED_CHUNK_BYTES: usize = 16 << 20;

/// The rows that one key adds for one parent row.
pub struct Group<'a> {
    pub edge: &'a Edge,
    pub cause: Cause,
    /// What the row in hand lacks.
    pub(crate) lacks: Lacks,
}

/// What a key does to the children of one parent row, in a table that is still to be read or rechecked.
pub struct UnreadChildren<'a> {
    pub(crate) edge: &'a Edge,
    /// The parent row before its change. `None` if it is not known which children it has.
    pub(crate) parent: Option<&'a [Cell<'a>]>,
    /// The cells to set. None for a delete.
    pub(crate) assignments: &'a [(usize, Option<Cow<'a, [u8]>>)],
    /// Whether other cells change with them.
    pub(crate) changes_more: bool,
}

/// Is told what a [`CascadeWalk`] finds: the rows that a cascade changes, and the gaps.
pub trait CascadeListener {
    /// Reports a row that the cascade changes. Its own children have all been reported before it.
    fn added(&mut self, group: &Group<'_>, change: RowChange<'_>, shadow: &Shadow) -> Result<()>;

    /// The cascade reached rows that are not known, or that cannot be recomputed.
    fn gap(&mut self, edge: &Edge, reason: &str) -> Result<()>;

    /// Whether the server had the key when it ran the statement. It is asked only when that makes a difference.
    fn is_in_force(&mut self, edge: &Edge) -> Result<bool>;

    /// Reports the children that have not been read yet. It comes before the reports of those that have.
    fn unread(&mut self, children: &UnreadChildren<'_>, shadow: &Shadow) -> Result<()>;
}

/// Follows logged changes through their cascades, depth first, updating the shadow and telling the listener.
pub struct CascadeWalk<'a, L> {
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
    /// The cells that its row lacks.
    unknown: &'a [usize],
    parent: Option<&'a Ancestor<'a>>,
}

impl Ancestor<'_> {
    fn updates(&self, version: u64) -> bool {
        (self.is_update && self.version == version) || self.parent.is_some_and(|parent| parent.updates(version))
    }
}

/// What a key does to each child of one parent row.
struct ChildChange<'a> {
    group: Group<'a>,
    child: &'a CascadePlan,
    /// The cells to set. None for a delete.
    assignments: Vec<(usize, Option<Cow<'a, [u8]>>)>,
    virtual_columns: Option<VirtualColumns>,
}

impl<L: CascadeListener> CascadeWalk<'_, L> {
    /// Applies a change that the source logged to the shadow, and then all that it cascades to.
    /// Its rows lack the cells `unknown`.
    pub fn follow(&mut self, table: &Arc<Table>, change: RowChange<'_>, unknown: &[usize]) -> Result<()> {
        let plan = self.planner.plan(self.catalog, table)?;
        self.change_row(&plan, change, unknown, None)
    }

    fn change_row(
        &mut self,
        plan: &CascadePlan,
        change: RowChange<'_>,
        unknown: &[usize],
        parent: Option<&Ancestor<'_>>,
    ) -> Result<()> {
        // First, as in InnoDB: a cycle that comes back to this row must not find it.
        self.shadow.apply_row(&plan.table, &plan.layout, change, unknown)?;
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
            unknown,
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
        let is_null = |column: &usize| before[*column].is_none() && !this.unknown.contains(column);
        if is_unchanged || would_have_failed || edge.parent_columns.iter().any(is_null) {
            return Ok(());
        }
        let extent = self.shadow.states.extent(edge.child.version).map(|extent| extent.bound().is_some());
        // A table of which nothing is read has no rows to sort.
        if extent != Some(false) {
            self.await_sorting(edge)?;
        }
        let doubt = self.why_unknown(edge, before, this.unknown);
        if extent.is_some() || self.shadow.states.may_be_stale(edge.child.version) {
            if !self.listener.is_in_force(edge)? {
                return Ok(());
            }
            let child = self.planner.plan(self.catalog, &edge.child)?;
            let effect = self.effect(edge, &child, action, before, after, this.depth)?;
            let children = UnreadChildren {
                edge,
                parent: doubt.is_none().then_some(before),
                assignments: &effect.assignments,
                changes_more: effect.virtual_columns.is_some() || edge.child.versioning.is_some(),
            };
            self.listener.unread(&children, self.shadow)?;
            if extent.is_some_and(|has_rows| !has_rows || doubt.is_some()) {
                return Ok(());
            }
        }
        if let Some(reason) = doubt {
            return self.gap(edge, &reason);
        }
        let parent_key = edge.parent_columns.iter().map(|&column| (&edge.parent.columns[column], before[column]));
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
                if !std::mem::take(&mut is_disturbed) || scan.has_keys {
                    return Ok(());
                }
                scan.rewind();
                continue;
            }
            if effect.is_none() && !self.listener.is_in_force(edge)? {
                return Ok(());
            }
            let lacks_order =
                |(row, _): &(Child, u64)| edge.child_order.iter().any(|(column, _)| row.unknown.contains(column));
            let is_order_unknown = rows.len() > 1
                && (!scan.has_keys || (needs_sorting && (!scan.is_finished || rows.iter().any(lacks_order))));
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
            let mut ahead = ReadAhead::default();
            for (at, (row, copies)) in rows.iter().enumerate() {
                if !child.edges.is_empty() {
                    let count = ahead.rows_to_tell(self.shadow);
                    let _ = rows[at..].iter().take(count).try_for_each(|(row, _)| self.read_ahead(effect, row));
                }
                for _ in 0..*copies {
                    let again = if is_disturbed { self.shadow.child_again(&scan, row)? } else { None };
                    let Some(row) = again.as_ref().or((!is_disturbed).then_some(row)) else { break };
                    let revision = self.shadow.revision(edge.child.version);
                    if !self.change_child(effect, row, this)? {
                        return self.listener.gap(edge, "it has a period column whose new value only the source knows");
                    }
                    is_disturbed |= self.shadow.revision(edge.child.version) > revision + 1;
                }
            }
        }
    }

    fn read_ahead(&mut self, effect: &ChildChange<'_>, row: &Child) -> Result<()> {
        let is_assigned = |column: usize| effect.assignments.iter().any(|(assigned, _)| *assigned == column);
        let is_update = effect.group.cause.action != CascadeAction::Delete;
        read_ahead::tell(self.shadow, effect.child, row.image(), is_update.then_some(&is_assigned))
    }

    /// Why the children of the row `parent`, which lacks the cells `unknown`, are not known, if they are not.
    fn why_unknown(&self, edge: &Edge, parent: &[Cell<'_>], unknown: &[usize]) -> Option<String> {
        let key = edge.key();
        let is_comparable = |(&from, &to): (&usize, &usize)| {
            value::is_comparable(&edge.parent.columns[from], parent[from].unwrap_or_default(), &edge.child.columns[to])
        };
        let reason = if edge.parent_columns.iter().any(|column| unknown.contains(column)) {
            "a schema change gave the parent's key values that only the source knows"
        } else if let Some(reason) = self.shadow.states.of(edge.child.version).why_unknown(&key.columns) {
            reason
        } else if !edge.parent_columns.iter().zip(&key.columns).all(is_comparable) {
            "the key joins a CHAR to a VARCHAR under a NO PAD collation, where InnoDB matches short values \
             erratically; give both columns one type"
        } else {
            return None;
        };
        Some(reason.to_owned())
    }

    fn gap(&mut self, edge: &Edge, reason: &str) -> Result<()> {
        if self.listener.is_in_force(edge)? { self.listener.gap(edge, reason) } else { Ok(()) }
    }

    /// Waits if the child is being sorted by the key's columns. So it does if the cascade may come
    /// back to the child by another key, since the sorting must not end under an open scan.
    fn await_sorting(&mut self, edge: &Edge) -> Result<()> {
        let version = edge.child.version;
        if self.shadow.is_sorting(version)
            && (!self.shadow.can_scan(version, &edge.key().columns)
                || self.planner.is_in_cycle(self.catalog, &edge.child)?)
        {
            self.shadow.finish_sorting(version)?;
        }
        Ok(())
    }

    fn effect<'a>(
        &self,
        edge: &'a Edge,
        child: &'a CascadePlan,
        action: CascadeAction,
        before: &[Cell<'_>],
        after: Option<&[Cell<'a>]>,
        depth: u8,
    ) -> Result<ChildChange<'a>> {
        let mut cause = Cause {
            action,
            depth,
            key_index: edge.key_index,
            parent_version: edge.parent.version,
            parent_key: Vec::new(),
        };
        let mut assignments = Vec::new();
        for (&from, &to) in edge.parent_columns.iter().zip(&edge.key().columns) {
            put_packed_bytes(&mut cause.parent_key, before[from].unwrap_or_default());
            match (action, after) {
                (CascadeAction::SetNull, _) => assignments.push((to, None)),
                // Of a composite key, only the columns that changed are copied.
                (CascadeAction::Update, Some(after)) if after[from] != before[from] => {
                    let copy = |cell| value::copy_key_cell(&edge.parent.columns[from], cell, &edge.child.columns[to]);
                    assignments.push((to, after[from].map(copy)));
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
        Ok(ChildChange { group: Group { edge, cause, lacks: Lacks::default() }, child, assignments, virtual_columns })
    }

    /// Returns false if the child's new image cannot be known.
    fn change_child(&mut self, effect: &mut ChildChange<'_>, row: &Child, parent: &Ancestor<'_>) -> Result<bool> {
        let CascadePlan { table, layout, .. } = effect.child;
        let (before, mut unknown) = (row.image(), row.unknown.clone());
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
            let mut changed = PartialRow { image, unknown: unknown.clone() };
            if let Some(columns) = &mut effect.virtual_columns {
                columns.recompute(&mut changed, self.shadow.oracle())?;
            }
            // One list serves both images.
            unknown.extend(changed.unknown);
            unknown.sort_unstable();
            unknown.dedup();
            after = Some(changed.image);
        }
        if let Some(period) = table.versioning {
            // A versioned row is deleted by ending its period, and updated by starting a new one.
            let column = if is_delete { period.end } else { period.start };
            let is_published = !is_delete && table.columns[column].visibility != Visibility::Hidden;
            let now = value::period_cell(&table.columns[column], self.timestamp, 999_999);
            let Some(now) = now.filter(|_| !is_published && !unknown.contains(&period.end)) else { return Ok(false) };
            let (mut cells, mut image) = (layout.split(after.as_deref().unwrap_or(before))?, Vec::new());
            cells[column] = Some(&now);
            layout.join(&cells, &mut image)?;
            after = Some(image);
        }
        let change = RowChange { before: Some(before), after: after.as_deref() };
        self.change_row(effect.child, change, &unknown, Some(parent))?;
        let former_key = if unknown.is_empty() { Vec::new() } else { self.shadow.former_key(table.version).to_vec() };
        effect.group.lacks = Lacks { columns: unknown, former_key };
        self.listener.added(&effect.group, change, self.shadow)?;
        Ok(true)
    }

    fn sort(&mut self, edge: &Edge, child: &CascadePlan, rows: Vec<(Child, u64)>) -> Result<Vec<(Child, u64)>> {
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
