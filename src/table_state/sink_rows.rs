//! What the sinks have been given of one table.
//!
//! A sink that is not configured in this run still has its cursor, and reads all of this run's log when it returns.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Sinks;
use crate::chunk::Extent;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SinkRows {
    /// The sinks that have not been given the whole table.
    pub lacked_by: BTreeSet<String>,
    /// The snapshot that the current sink is to get.
    pub load: Option<Load>,
    /// The current sink's filters leave the table out, or it takes no snapshots.
    pub is_unwanted: bool,
    /// A rule for one of its columns was lifted, so it is to be published again once `load` has ended.
    pub is_outdated: bool,
}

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
    pub(super) fn new(purpose: Purpose) -> Self {
        Self { extent: Extent::Nothing, withholds: false, has_rows: true, is_open: false, purpose }
    }

    pub fn condition(&self) -> Option<&String> {
        if let Purpose::Requested(condition) = &self.purpose { condition.as_ref() } else { None }
    }

    pub fn is_requested(&self) -> bool {
        matches!(self.purpose, Purpose::Requested(_))
    }
}

impl SinkRows {
    pub(super) fn is_lacked(&self, sinks: &Sinks) -> bool {
        self.lacked_by.contains(&*sinks.current)
    }

    pub(super) fn owe_to_all(&mut self, sinks: &Sinks) {
        self.lacked_by.clone_from(&sinks.known);
    }

    pub(super) fn load_if_lacked(&mut self, sinks: &Sinks) {
        if self.is_lacked(sinks) && !self.is_unwanted && self.load.as_ref().is_none_or(Load::is_requested) {
            self.load = Some(Load::new(Purpose::Lacking));
        }
    }

    /// Has the sinks given the table anew, from its first row.
    pub(super) fn snapshot_again(&mut self, sinks: &Sinks) {
        (self.load, self.is_outdated) = (None, false);
        self.owe_to_all(sinks);
        self.load_if_lacked(sinks);
    }
}
