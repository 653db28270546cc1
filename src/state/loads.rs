//! The snapshots that sinks are still to get, table by table.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::binlog::{RowChange, RowLayout};
use crate::catalog::Table;
use crate::chunk::Extent;
use crate::log::Unread;
use crate::value::{self, Keys};

/// One table's snapshot for one sink.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    pub extent: Extent,
    /// Changes outside the extent are kept from the sink. That is safe only while it has no rows there.
    pub withholds: bool,
    /// The sink may have some of the rows.
    pub has_rows: bool,
    /// The sink has had the marker of the snapshot's start.
    pub is_open: bool,
    pub purpose: Purpose,
}

/// Why a sink is to get a table's snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// The sink lacks the table.
    Lacking,
    /// The sink has had the table's snapshot, and may have missed a cascade since.
    Mending,
    /// `fkrelay snapshot` asked for the rows that meet this condition, or for all.
    Requested(Option<String>),
}

impl Load {
    /// A load with nothing read yet, for a sink that may hold some of the rows already.
    pub fn new(purpose: Purpose) -> Self {
        Self { extent: Extent::Nothing, withholds: false, has_rows: true, is_open: false, purpose }
    }

    pub fn condition(&self) -> Option<&String> {
        if let Purpose::Requested(condition) = &self.purpose { condition.as_ref() } else { None }
    }

    pub fn is_requested(&self) -> bool {
        matches!(self.purpose, Purpose::Requested(_))
    }
}

/// One sink's unfinished snapshots, and how far the reading has got as a whole.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loads {
    /// The sink of the last run that had one. Its loads go on in a run without a sink, as far as the shadow's do.
    pub sink: Arc<str>,
    /// The loads of `sink`, by table version.
    pub tables: BTreeMap<u64, Load>,
    /// The sink has had a snapshot's first row, and not yet its last.
    pub has_begun: bool,
    /// How many rows have been read since no table was last waiting.
    pub rows_read: u64,
    /// The table versions that a cascade reached before the first snapshot had finished them.
    pub missed: BTreeSet<u64>,
}

impl Loads {
    /// What the sink must not see of a change.
    #[inline]
    pub fn unread(
        &self,
        table: &Table,
        layout: &RowLayout,
        change: RowChange<'_>,
        keys: &mut Keys,
    ) -> Result<Option<Unread>> {
        let Some(load) = self.tables.get(&table.version).filter(|load| load.withholds) else { return Ok(None) };
        let Some(RowChange { before, after }) = value::current_rows(table, layout, change)? else { return Ok(None) };
        let mut is_read = |image| load.extent.covers(table, layout, image, keys);
        let (before, after) = (before.map(&mut is_read).transpose()?, after.map(&mut is_read).transpose()?);
        let unread = || Unread { sink: self.sink.clone(), before: before != Some(true), after: after != Some(true) };
        Ok([before, after].contains(&Some(false)).then(unread))
    }

    /// Lets all of a table's changes reach the sink, which is about to get rows of it by another way.
    pub fn stop_withholding(&mut self, version: u64) {
        if let Some(load) = self.tables.get_mut(&version) {
            (load.withholds, load.has_rows) = (false, true);
        }
    }
}
