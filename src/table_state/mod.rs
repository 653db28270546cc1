//! What is known of each table's rows: what the shadow holds, and what each sink has been given.
//!
//! Only `TableState::apply` changes a state, in the stream and in a replay alike, and only `TableState::need` says
//! what must be read for it. `docs/architecture.md` has the states in one table.

mod event;
mod need;
mod registry;
mod sink_rows;

use serde::{Deserialize, Serialize};

pub use self::event::{Alteration, Effect, Event, holds_the_same, null_columns, origins_of};
pub use self::need::{Need, Reason};
pub use self::registry::{Sinks, TableStates};
pub use self::sink_rows::{Load, Purpose, SinkRows};
use crate::catalog::Table;
use crate::chunk::Extent;
use crate::log::RepairCause;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableState {
    pub shadow: ShadowRows,
    /// Set while the stored rows may differ from the source's, and so may the consumers'.
    pub doubt: Option<Doubt>,
    /// Why a cascade into the table cannot be followed until it is read again.
    pub gap_reason: Option<String>,
    /// What its repair's events give as their reason, while it is in doubt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<RepairCause>,
    /// Set if a missed cascade may have left rows stale. Those within this extent have been compared again since.
    pub rechecked: Option<Extent>,
    /// `fkrelay keep` has asked for it.
    pub is_pinned: bool,
    /// `fkrelay migrate` is about to give it cascading keys, or to give them back.
    pub is_migrating: bool,
    pub sinks: SinkRows,
}

/// Which of a table's rows the shadow holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ShadowRows {
    #[default]
    Absent,
    /// Only rows that have changed. All others have NULL in each of these columns.
    Sparse(Vec<usize>),
    /// Those within the extent. Changes to the others pass the shadow by.
    Loading(Extent),
    Whole,
}

/// What the repair of a table is to publish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Doubt {
    Everything,
    /// Only a partition statement has changed it, whose removals are not published.
    GainedRows,
    /// A comparison has found some rows to differ. Cascades do not wait for the repair, since they have not until now.
    SomeRows,
}

/// What a state depends on beside itself: the definition, the settings, and what the stored rows are like.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub table: &'a Table,
    pub may_be_kept: bool,
    /// The ledger knows what consumers hold of it, so that they can get a difference where they would need a snapshot.
    pub has_book: bool,
    /// The config names it.
    pub is_named: bool,
    /// Some row is stored, or has been.
    pub has_rows: bool,
    pub lacks_cells: bool,
    /// Sinks were given some stored row without a cell.
    pub owes_rows: bool,
}

impl TableState {
    pub fn is_whole(&self) -> bool {
        self.shadow == ShadowRows::Whole
    }

    pub fn is_kept(&self) -> bool {
        self.shadow != ShadowRows::Absent
    }

    /// Whether the shadow has all of its rows, and nothing speaks against them.
    pub fn is_exact(&self) -> bool {
        self.is_whole() && self.doubt.is_none() && self.rechecked.is_none()
    }

    /// How much of the table the shadow has read, while it is loading.
    #[inline]
    pub fn extent(&self) -> Option<&Extent> {
        if let ShadowRows::Loading(extent) = &self.shadow { Some(extent) } else { None }
    }

    /// Whether it is kept at any size. The rows of one that waits for a full reading are the record of what consumers hold.
    pub fn is_required(&self, facts: &Facts<'_>) -> bool {
        let is_needed = facts.is_named || facts.table.is_child();
        self.has_claim() || (is_needed && facts.may_be_kept)
    }

    /// Whether it is kept at any size even without a key.
    #[inline]
    pub fn has_claim(&self) -> bool {
        self.is_pinned || self.is_migrating || self.extent() == Some(&Extent::NeedsFullRead)
    }

    /// Whether sinks are owed events that only the stored rows can tell.
    pub fn owes_events(&self, facts: &Facts<'_>) -> bool {
        self.doubt.is_some() || facts.owes_rows
    }

    /// Whether rows are missing that a cascade or the user wants.
    pub fn lacks_rows(&self, facts: &Facts<'_>) -> bool {
        match &self.shadow {
            ShadowRows::Absent => self.is_required(facts),
            ShadowRows::Sparse(_) => self.is_pinned || facts.is_named || self.lacks_children(facts.table),
            ShadowRows::Loading(_) | ShadowRows::Whole => false,
        }
    }

    fn lacks_children(&self, table: &Table) -> bool {
        table.cascading_keys().any(|(_, key)| self.why_unknown(&key.columns).is_some())
    }

    /// Why the children through `columns` are not known, if they are not.
    #[inline]
    pub fn why_unknown(&self, columns: &[usize]) -> Option<&str> {
        match &self.shadow {
            ShadowRows::Sparse(null) if null.iter().any(|column| columns.contains(column)) => None,
            ShadowRows::Absent | ShadowRows::Sparse(_) => self.gap_reason.as_deref().or(Some("its rows are not kept")),
            ShadowRows::Loading(_) | ShadowRows::Whole => self.gap_reason.as_deref(),
        }
    }

    /// Whether the shadow has just the rows that the sink has been given.
    fn is_mirrored(&self) -> bool {
        self.sinks.load.as_ref().is_some_and(|load| load.withholds && self.extent() == Some(&load.extent))
    }
}
