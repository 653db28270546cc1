//! What the stream does for the snapshots that are being read in chunks.

use std::collections::BTreeSet;

use super::bindings::Target;
use crate::base::Result;
use crate::binlog::{RowChange, SourcePosition};
use crate::cascade::{Planner, UnreadChildren};
use crate::catalog::Catalog;
use crate::log::{Remark, Unread};
use crate::snapshot::Watch;
use crate::state::{Loads, State};
use crate::value::Keys;

/// Takes the changes of one transaction.
pub(super) struct Snapshots<'a> {
    pub loads: &'a Loads,
    pub keys: &'a mut Keys,
    pub watch: &'a mut Watch,
    /// Where the transaction ends in the source.
    pub end: &'a SourcePosition,
}

/// A cascade into a table that the first snapshot has not finished.
#[derive(PartialEq, Eq)]
pub(super) struct Miss {
    version: u64,
    constraint: String,
    /// The table versions in which it may have changed rows that are known, or moved others among them.
    doubtful: BTreeSet<u64>,
}

impl Snapshots<'_> {
    /// Whether `note_row` must be given each change to the table.
    #[inline]
    pub fn concern(&self, version: u64) -> bool {
        self.loads.tables.contains_key(&version) || self.watch.is_on(version)
    }

    /// Returns what the sink must not see of the change.
    #[inline]
    pub fn note_row(&mut self, target: &Target, change: RowChange<'_>, unknown: &[usize]) -> Result<Option<Unread>> {
        let Target { table, layout, .. } = target;
        if self.watch.is_on(table.version) {
            self.watch.note_row(self.end, (table, layout), change, unknown, self.keys)?;
        }
        self.loads.unread(table, layout, change, self.keys)
    }

    pub fn note_cascade(
        &mut self,
        children: &UnreadChildren<'_>,
        catalog: &Catalog,
        planner: &Planner,
    ) -> Result<Miss> {
        self.watch.note_cascade(self.end, children, self.keys)?;
        let UnreadChildren { edge, parent, assignments, .. } = *children;
        let mut doubtful = planner.reach_beyond(catalog, edge, assignments.is_empty())?;
        // A new primary key can take a row that is not read yet to where reading has passed.
        let key = edge.child.clustered_index().into_iter().flat_map(|index| &index.parts);
        let moves_rows = key.filter_map(|part| part.column).any(|key| assignments.iter().any(|(set, _)| *set == key));
        doubtful.extend((moves_rows || parent.is_none()).then_some(edge.child.version));
        Ok(Miss { version: edge.child.version, constraint: edge.key().name.clone(), doubtful })
    }
}

impl Miss {
    /// Gives up the readings that it makes useless, and returns what the log must say of it.
    pub fn remarks(&self, state: &mut State, watch: &mut Watch, end: &SourcePosition) -> Vec<Remark> {
        let (mut frozen, mut remarks) = (Vec::new(), Vec::new());
        state.shadow.stop_reading(self.version);
        for &version in &self.doubtful {
            watch.note_unknown(end, version);
            state.shadow.stop_reading(version);
            match state.shadow.extent(version) {
                Some(extent) => frozen.extend(extent.bound().map(|_| version)),
                None if state.shadow.kept(version).is_none() => remarks.push(Remark::Unknown { version }),
                None => frozen.extend(state.shadow.has_rows(version).then_some(version)),
            }
        }
        if !frozen.is_empty() || !state.loads.missed.contains(&self.version) {
            remarks.push(Remark::Unread { version: self.version, constraint: self.constraint.clone(), frozen });
        }
        remarks
    }
}
