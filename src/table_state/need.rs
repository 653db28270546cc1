//! What must be read of a table.

use super::{Facts, ShadowRows, TableState};
use crate::chunk::Extent;

/// The next reading that a table needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The rest of its rows in chunks, for the shadow, the sink or both.
    Snapshot { for_shadow: bool, for_sink: bool },
    /// The rest of its rows in chunks, to compare the stored ones with.
    Recheck,
    /// All of its rows in one transaction.
    FullRead(Reason),
}

/// Why a table is read in one transaction. Tables with different reasons are read apart, so that a pressing one never
/// waits for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// The shadow lacks rows that it must have, or its rows are in doubt.
    Repair,
    /// Its snapshot cannot go on in chunks, and its changes are being withheld.
    Withheld,
    /// The sink is to get the table, which cannot be read in chunks, and gets its changes meanwhile.
    Snapshot,
    /// Some cells are not known.
    Cells,
    /// The shadow has room to keep the table.
    Spare,
    Verify,
}

impl Reason {
    /// Whether the stream is wrong or incomplete while the reading fails.
    pub fn is_pressing(self) -> bool {
        self <= Self::Snapshot
    }
}

impl TableState {
    /// A run that has no sink reads for one only what the shadow needs too.
    pub fn need(&self, facts: &Facts<'_>, has_sink: bool) -> Option<Need> {
        let load = self.sinks.load.as_ref();
        Some(match (&self.shadow, load.filter(|_| has_sink)) {
            (ShadowRows::Loading(Extent::NeedsFullRead), _) => Need::FullRead(Reason::Withheld),
            (ShadowRows::Loading(extent), _) => {
                Need::Snapshot { for_shadow: true, for_sink: load.is_some_and(|load| load.extent == *extent) }
            }
            // These come first, since they would not know of the rows that chunks had given the sink.
            _ if self.doubt.is_some() || self.lacks_rows(facts) => Need::FullRead(Reason::Repair),
            _ if self.rechecked.is_some() => Need::Recheck,
            (_, Some(load)) if load.extent == Extent::NeedsFullRead => {
                Need::FullRead(if load.withholds { Reason::Withheld } else { Reason::Snapshot })
            }
            (_, Some(_)) => Need::Snapshot { for_shadow: false, for_sink: true },
            // Reading a table without transactions locks it, and no cascade needs its cells.
            _ if facts.lacks_cells && facts.table.is_transactional() => Need::FullRead(Reason::Cells),
            _ => return None,
        })
    }
}
