//! What a checkpoint holds beside the shadow's rows, and the reading of those of earlier formats.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::holds::Aside;
use crate::catalog::Collation;
use crate::chunk::Extent;
use crate::log::LogPosition;
use crate::shadow::ShadowState;
use crate::sink::Rules;
use crate::table_state::{Doubt, Load, ShadowRows, SinkRows, Sinks, TableState};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Checkpoint {
    pub position: LogPosition,
    pub databases: BTreeMap<String, Collation>,
    pub tables: Vec<u64>,
    /// Formats 1 and 4 lack it.
    pub states: Option<(Sinks, BTreeMap<u64, TableState>)>,
    #[serde(rename = "sinks")]
    pub last_runs: LastRuns,
    #[serde(rename = "loads")]
    pub snapshot: SnapshotCourse,
    pub aside: Vec<Aside>,
    pub shadow: ShadowState,
}

/// Whom the log has been written for.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LastRuns {
    /// The sink of the last run.
    pub active: Option<String>,
    /// The rules of each sink's last run.
    pub rules: BTreeMap<String, Rules>,
    /// Whether the last run was without replication clients.
    pub lacks_clients: bool,
}

/// How far the present snapshot has got as a whole.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SnapshotCourse {
    /// The sink has had its first row, and not yet its last.
    pub has_begun: bool,
    pub rows_read: u64,
    /// The table versions that a cascade reached before the first snapshot had finished them.
    pub missed: BTreeSet<u64>,
}

/// What formats 1 and 4 say of the tables' states.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Earlier {
    /// Format 1 has one list of the table versions that all sinks have.
    published: BTreeSet<u64>,
    sinks: EarlierSinks,
    loads: EarlierLoads,
    shadow: EarlierShadow,
}

#[derive(Default, Deserialize)]
struct EarlierSinks {
    by_sink: BTreeMap<String, BTreeSet<u64>>,
}

#[derive(Default, Deserialize)]
struct EarlierLoads {
    sink: Arc<str>,
    tables: BTreeMap<u64, Load>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct EarlierShadow {
    tables: BTreeMap<u64, EarlierTable>,
    details: BTreeMap<u64, EarlierTable>,
}

/// The fields of an entry of `tables`, of `details`, and of the latter's `facts`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct EarlierTable {
    is_doubtful: bool,
    facts: Option<Box<Self>>,
    is_pinned: bool,
    is_migrating: bool,
    null_where_absent: Option<Vec<usize>>,
    gap_reason: Option<String>,
    hides_removals: bool,
    extent: Option<Extent>,
}

/// The states of `tables`, from a checkpoint of format 1 or 4. `sinks` are those that have a cursor.
pub(super) fn upgrade_states(
    json: &[u8],
    tables: &[u64],
    sinks: &[String],
) -> serde_json::Result<(Sinks, BTreeMap<u64, TableState>)> {
    let Earlier { published, sinks: EarlierSinks { mut by_sink }, mut loads, mut shadow } =
        serde_json::from_slice(json)?;
    sinks.iter().for_each(|sink| _ = by_sink.entry(sink.clone()).or_insert_with(|| published.clone()));
    let state = |&version: &u64| {
        let facts = *shadow.details.remove(&version).and_then(|details| details.facts).unwrap_or_default();
        let (kept, gap_reason) = (shadow.tables.get(&version), facts.gap_reason);
        let rows = match (kept, facts.null_where_absent, facts.extent) {
            (None, ..) => ShadowRows::Absent,
            (_, _, Some(extent)) => ShadowRows::Loading(extent),
            (_, Some(null), _) => ShadowRows::Sparse(null),
            _ => ShadowRows::Whole,
        };
        let is_doubtful = kept.is_some_and(|it| it.is_doubtful) || (rows == ShadowRows::Whole && gap_reason.is_some());
        let doubt = is_doubtful.then_some(if facts.hides_removals { Doubt::GainedRows } else { Doubt::Everything });
        let lacked_by =
            by_sink.iter().filter(|(_, has)| !has.contains(&version)).map(|(sink, _)| sink.clone()).collect();
        let sinks = SinkRows { lacked_by, load: loads.tables.remove(&version), ..SinkRows::default() };
        let state = TableState { shadow: rows, doubt, gap_reason, sinks, ..TableState::default() };
        (version, TableState { is_pinned: facts.is_pinned, is_migrating: facts.is_migrating, ..state })
    };
    let states = tables.iter().map(state).collect();
    Ok((Sinks { known: by_sink.into_keys().collect(), current: loads.sink }, states))
}
