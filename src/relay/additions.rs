//! What becomes of the rows that a cascade finds, and of those that it cannot.

use super::early_drops::EarlyDrops;
use super::output::Output;
use super::unread::{Miss, Snapshots, is_being_read};
use crate::base::{Counter, Error, Kind, Result, crash};
use crate::binlog::RowChange;
use crate::cascade::{CascadeListener, Edge, Group, Planner, UnreadChildren};
use crate::catalog::{Catalog, Table, Visibility};
use crate::log::{LogWriter, Remark};
use crate::shadow::{GapPolicy, Shadow, UnavailablePolicy};
use crate::sql::quote_name;
use crate::state::gap;

pub(super) static PARTIAL_ROWS: Counter =
    Counter::new("fkrelay_partial_rows_total", "Added rows that were published without some cells.");

/// Takes what one logged row cascades to.
pub(super) struct Additions<'a> {
    pub output: &'a mut Output,
    pub writer: &'a mut LogWriter,
    pub catalog: &'a Catalog,
    pub planner: &'a Planner,
    pub policy: GapPolicy,
    /// `None` for a server that locks a key's parent while it drops the key.
    pub early_drops: Option<&'a mut EarlyDrops>,
    pub snapshots: Snapshots<'a>,
    /// The logged row's table version, and its image before the change.
    pub logged: (u64, Option<&'a [u8]>),
    /// The versions of the tables that the statement has maps of, and of those that it has cascaded into.
    pub mapped: &'a [u64],
    pub reached: &'a mut Vec<u64>,
    pub rows: i64,
    /// Whether a key was passed over, which a replica still has.
    pub has_passed_key: bool,
    pub gaps: Vec<Remark>,
    pub misses: Vec<Miss>,
}

/// Counts a row that is published without the cells `unknown`, or refuses it. `event` says how it came about.
pub(super) fn allow_lacking_cells(
    policy: UnavailablePolicy,
    table: &Table,
    unknown: &[usize],
    event: impl FnOnce() -> String,
) -> Result<()> {
    let lacking = unknown.iter().map(|&column| &table.columns[column]).filter(|it| it.visibility != Visibility::Hidden);
    let names: Vec<String> = lacking.map(|column| quote_name(&column.name)).collect();
    if names.is_empty() {
        return Ok(());
    }
    if policy == UnavailablePolicy::Publish {
        PARTIAL_ROWS.inc();
        return Ok(());
    }
    Err(Error::new(Kind::Gap, format!("{}, but only the source knew the row's {}", event(), names.join(", "))).remedy(
        "set shadow.on_unavailable = \"publish\" to publish the row without that, or run `fkrelay verify --repair`",
    ))
}

impl CascadeListener for Additions<'_> {
    fn added(&mut self, group: &Group<'_>, change: RowChange<'_>, shadow: &Shadow) -> Result<()> {
        crash::point("cascade-row-added");
        if !group.lacks.is_empty() {
            let Edge { parent, child, .. } = group.edge;
            allow_lacking_cells(shadow.settings().on_unavailable, child, &group.lacks.columns, || {
                format!("a change to {} cascades through {:?} into {}", parent.name, group.edge.key().name, child.name)
            })?;
        }
        self.rows += 1;
        if !self.reached.contains(&group.edge.child.version) {
            self.reached.push(group.edge.child.version);
        }
        if shadow.states.may_be_stale(group.edge.child.version) {
            self.output.omitted.insert(group.edge.child.version);
        }
        let mut unread = None;
        if is_being_read(group.edge.child.version, &shadow.states, self.snapshots.watch) {
            let target = self.output.bindings.target(&group.edge.child)?;
            unread = self.snapshots.note_row(&target, (change, &group.lacks.columns), true, &shadow.states)?;
        }
        let logged = self.logged.1.filter(|_| self.logged.0 == group.edge.child.version);
        self.output.added(self.writer, (group, change), logged, unread)
    }

    fn unread(&mut self, children: &UnreadChildren<'_>, shadow: &Shadow) -> Result<()> {
        self.snapshots.watch.note_cascade(self.snapshots.end, children, self.snapshots.keys)?;
        if shadow.states.extent(children.edge.child.version).is_some() {
            let miss = Miss::of(children, self.catalog, self.planner)?;
            self.misses.extend((!self.misses.iter().any(|known| known.is_like(&miss))).then_some(miss));
        }
        Ok(())
    }

    fn is_in_force(&mut self, edge: &Edge) -> Result<bool> {
        let Some(early_drops) = self.early_drops.as_mut().filter(|_| !self.mapped.contains(&edge.child.version)) else {
            return Ok(true);
        };
        if edge.child.has_contested_engine() {
            return Ok(false);
        }
        let is_dropped = early_drops.is_dropped(self.catalog, edge, self.snapshots.end)?;
        self.has_passed_key |= is_dropped;
        Ok(!is_dropped)
    }

    fn gap(&mut self, edge: &Edge, reason: &str) -> Result<()> {
        let (child, constraint) = (&edge.child, edge.key().name.clone());
        if self.policy == GapPolicy::Stop {
            let cause = format!(
                "a change to {} cascades through {constraint:?} into {}, but {reason}",
                edge.parent.name, child.name
            );
            return Err(Error::new(Kind::Gap, cause).remedy(
                "remove shadow.on_gap to publish a notice and the difference, or run `fkrelay verify --repair`; \
                 running `fkrelay keep` on a large table before it gets a key avoids this",
            ));
        }
        let gap = gap(self.planner, self.catalog, child, edge.key())?;
        if !self.gaps.contains(&gap) {
            self.gaps.push(gap);
        }
        Ok(())
    }
}
