//! What is known of one kept table.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::formats::{Formats, StoredFormats};
use super::journal::Journal;
use super::keying::Keying;
use super::segment::Segment;
use crate::base::{Result, ServerVersion};
use crate::catalog::Table;
use crate::table_state::ShadowRows;

/// Beyond this many schema changes, the rows are stored anew so that reading them stays cheap.
const MOST_FORMATS: usize = 16;

/// A kept table's id in the store, and its size.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct KeptTable {
    pub id: u64,
    pub bytes: u64,
}

/// How strong a table's claim on the spare room is. The weakest goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Rank {
    #[default]
    Ordinary,
    /// Made while fkrelay watched, as the copy of an online schema change is.
    New,
    /// It had a cascading key until this time, in seconds since the epoch.
    FormerChild(u64),
}

/// What is known of a table's stored rows, beside its `TableState`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct RowFacts {
    pub rank: Rank,
    /// No row has ever been stored under its id.
    pub is_untouched: bool,
    /// Columns that have been NULL in every row since they were added.
    pub always_null: Vec<usize>,
    /// The key that consumers know its rows by, where they lack the present one.
    pub former_key: Vec<usize>,
    /// When a schema change first left values in its stored rows that the table no longer has, in seconds since the epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub has_leftovers_since: Option<u64>,
}

/// What a checkpoint holds of a kept table beside its `KeptTable`. Format 1 has none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct KeptDetails {
    facts: RowFacts,
    keying: Keying,
    formats: StoredFormats,
    lacks_cells: bool,
    owes_rows: bool,
    backlog: Option<Journal>,
}

/// All that the shadow holds in memory for one kept table.
pub(super) struct Kept {
    /// About what its rows take.
    pub bytes: u64,
    pub facts: RowFacts,
    pub segment: Segment,
    /// Set while the present definition's rows cannot be found under the segment's keys. The segment
    /// then stands still, and changes gather here until it is sorted anew.
    pub backlog: Option<Journal>,
    /// Its keys or the config have it kept at any size.
    pub is_needed: bool,
    /// Counts changes, so that a cascade can tell when rows that it holds may be out of date.
    pub revision: u64,
}

impl Kept {
    pub fn new(segment: Segment, facts: RowFacts, bytes: u64) -> Self {
        Self { bytes, facts, segment, backlog: None, is_needed: false, revision: 0 }
    }

    pub fn restore(
        state: KeptTable,
        details: Option<&KeptDetails>,
        table: &Arc<Table>,
        version: ServerVersion,
        history: &dyn Fn(u64) -> Result<Arc<Table>>,
    ) -> Result<Self> {
        let mut kept = Self::new(Segment::empty(state.id, table, version)?, RowFacts::default(), state.bytes);
        if let Some(details) = details {
            if details.backlog.is_none() {
                details.keying.check(table)?;
            }
            (kept.facts, kept.backlog) = (details.facts.clone(), details.backlog.clone());
            kept.segment.keying = details.keying.clone();
            kept.segment.formats = Formats::restore(&details.formats, version, history)?;
            (kept.segment.lacks_cells, kept.segment.owes_rows) = (details.lacks_cells, details.owes_rows);
        }
        Ok(kept)
    }

    pub fn details(&self) -> KeptDetails {
        let Segment { keying, formats, lacks_cells, owes_rows, .. } = &self.segment;
        KeptDetails {
            facts: self.facts.clone(),
            keying: keying.clone(),
            formats: formats.stored(),
            lacks_cells: *lacks_cells,
            owes_rows: *owes_rows,
            backlog: self.backlog.clone(),
        }
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.segment.table
    }

    /// Whether a table of which only some rows are stored has no use for this one. With no column to go
    /// by, it stores each row that passes, so that a repair can tell when that is gone.
    pub fn leaves_out(&self, rows: &ShadowRows, image: Option<&[u8]>) -> Result<bool> {
        let (Some(image), ShadowRows::Sparse(null)) = (image, rows) else { return Ok(false) };
        let cells = self.segment.layout.split(image)?;
        Ok(!null.is_empty() && null.iter().all(|&column| cells[column].is_none()))
    }

    pub fn can_be_scanned_by(&self, columns: &[usize]) -> bool {
        self.backlog.is_none() && self.segment.keying.slot_of(columns).is_some()
    }

    pub fn needs_sorting(&self) -> bool {
        self.backlog.is_some()
            || self.segment.formats.current() > MOST_FORMATS
            || self.table().cascading_keys().any(|(_, key)| !self.can_be_scanned_by(&key.columns))
    }
}
