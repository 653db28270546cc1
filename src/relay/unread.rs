//! What the stream does for the tables that are being read in chunks.

use std::sync::Arc;

use super::bindings::Target;
use crate::base::Result;
use crate::binlog::{RowChange, SourcePosition};
use crate::cascade::{Planner, UnreadChildren};
use crate::catalog::{Catalog, Table};
use crate::chunk::Extent;
use crate::log::{Log, Remark, Unread};
use crate::shadow::Shadow;
use crate::state::State;
use crate::sync::Watch;
use crate::table_state::{ShadowRows, TableStates};
use crate::value::{self, Keys};

/// Takes the changes of one transaction.
pub(super) struct Snapshots<'a> {
    pub keys: &'a mut Keys,
    pub watch: &'a mut Watch,
    /// Where the transaction ends in the source.
    pub end: &'a SourcePosition,
}

/// A cascade into a table that is still being loaded.
pub(super) struct Miss {
    pub table: Arc<Table>,
    constraint: String,
    /// The tables in which it may have changed rows that are known, or moved others among them.
    reached: Vec<Arc<Table>>,
    /// It can only have deleted rows there, or set their keys to NULL.
    is_plain: bool,
}

/// Whether `Snapshots::note_row` must be given each change to the table.
#[inline]
pub(super) fn is_being_read(version: u64, states: &TableStates, watch: &Watch) -> bool {
    states.load(version).is_some() || states.may_be_stale(version) || watch.is_on(version)
}

impl Snapshots<'_> {
    /// Returns what the sink must not see of the change.
    #[inline]
    pub fn note_row(
        &mut self,
        Target { table, layout, .. }: &Target,
        (change, unknown): (RowChange<'_>, &[usize]),
        is_added: bool,
        states: &TableStates,
    ) -> Result<Option<Unread>> {
        // A stale row would spoil the chunk that is to put it right, which gets the cascade as a rule instead.
        if self.watch.is_on(table.version) && !(is_added && states.may_be_stale(table.version)) {
            self.watch.note_row(self.end, (table, layout), change, unknown, self.keys)?;
        }
        let Some(load) = states.load(table.version).filter(|load| load.withholds) else { return Ok(None) };
        let Some(RowChange { before, after }) = value::current_rows(table, layout, change)? else { return Ok(None) };
        let mut is_read = |image| load.extent.covers(table, layout, image, self.keys);
        let (before, after) = (before.map(&mut is_read).transpose()?, after.map(&mut is_read).transpose()?);
        let sink = || Arc::clone(&states.sinks.current);
        let unread = || Unread { sink: sink(), before: before != Some(true), after: after != Some(true) };
        Ok([before, after].contains(&Some(false)).then(unread))
    }
}

impl Miss {
    pub fn of(children: &UnreadChildren<'_>, catalog: &Catalog, planner: &Planner) -> Result<Self> {
        let UnreadChildren { edge, parent, assignments, .. } = *children;
        let (mut reached, has_update) = planner.reach_beyond(catalog, edge, assignments.is_empty())?;
        // A new primary key can take a row that is not read yet to where reading has passed.
        let moves_rows = edge.child.clustered_columns().iter().any(|key| assignments.iter().any(|(set, _)| set == key));
        let is_unknown = moves_rows || parent.is_none();
        reached.extend(is_unknown.then(|| Arc::clone(&edge.child)));
        let (table, constraint) = (Arc::clone(&edge.child), edge.key().name.clone());
        Ok(Self { table, constraint, reached, is_plain: !has_update && !is_unknown })
    }

    pub fn is_like(&self, other: &Self) -> bool {
        (self.table.version, &self.constraint, self.reached.len(), self.is_plain)
            == (other.table.version, &other.constraint, other.reached.len(), other.is_plain)
    }

    /// Gives up the readings that it makes useless, and returns what the log must say of it.
    pub fn remarks(
        &self,
        state: &mut State,
        log: &Log,
        watch: &mut Watch,
        end: &SourcePosition,
    ) -> Result<Vec<Remark>> {
        let (mut frozen, mut stale, mut remarks) = (Vec::new(), Vec::new(), Vec::new());
        // Replication clients could not take the late deletes of a recheck.
        let may_recheck = self.is_plain && (log.is_in_first_snapshot() || log.is_thinned());
        state.shadow.stop_reading(self.table.version);
        for table in &self.reached {
            let version = table.version;
            state.shadow.stop_reading(version);
            let known = state.of(table);
            let is_in_step = known.sinks.load.as_ref().is_none_or(|load| known.extent() == Some(&load.extent));
            let has_rows = match &known.shadow {
                ShadowRows::Loading(Extent::NeedsFullRead) => Some(false),
                ShadowRows::Absent | ShadowRows::Sparse(_) => None,
                _ if may_recheck && is_in_step && state.planner.recheck_key(&state.catalog, table)?.is_some() => {
                    stale.extend((known.rechecked != Some(Extent::Nothing)).then_some(version));
                    // A chunk of the first pass may be left stale too, but not one that is to put that right.
                    known.is_whole().then(|| watch.note_unknown(end, version));
                    continue;
                }
                ShadowRows::Loading(extent) => Some(extent.bound().is_some()),
                ShadowRows::Whole => Some(state.shadow.has_rows(version)),
            };
            watch.note_unknown(end, version);
            frozen.extend((has_rows == Some(true)).then_some(version));
            remarks.extend(has_rows.is_none().then_some(Remark::Unknown { version }));
        }
        let (version, constraint) = (self.table.version, self.constraint.clone());
        if !(frozen.is_empty() && stale.is_empty() && state.snapshot.missed.contains(&version)) {
            remarks.push(Remark::Unread { version, constraint, frozen, stale });
        }
        Ok(remarks)
    }
}

/// For a logged change to a table that may have stale rows: the stored row that it replaces, if there is one. The
/// shadow and consumers have that in place of the change's own. `None` if it cannot be told, or if there are two.
pub(super) fn replaced_row(
    shadow: &mut Shadow,
    version: u64,
    change: RowChange<'_>,
) -> Result<Option<Option<Vec<u8>>>> {
    let mut stored =
        |image: Option<&[u8]>| image.map_or(Ok(Some(None)), |image| shadow.row_with_key_of(version, image));
    Ok(match (stored(change.before)?, stored(change.after)?) {
        (Some(old), Some(None)) => Some(old),
        (Some(old), Some(new)) if change.before.is_none() || old == new => Some(new),
        _ => None,
    })
}
