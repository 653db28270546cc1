//! One run of `verify`. Checksums in chunks settle the tables that agree. Only the others are read in one
//! transaction, and compared row by row.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::VerifyRequest;
use crate::base::{Gauge, Result, since_epoch};
use crate::catalog::TableName;
use crate::shadow::Differences;
use crate::state::{State, wants_snapshot};
use crate::table_state::Event;

static DIFFERING_ROWS: Gauge =
    Gauge::new("fkrelay_verify_differing_rows", "Rows in which the last verification found the shadow to differ.");
static FINISHED_AT: Gauge =
    Gauge::new("fkrelay_verify_finished_timestamp_seconds", "When the last verification ended, or 0.");

pub(super) fn declare_metrics() {
    DIFFERING_ROWS.declare();
    FINISHED_AT.declare();
}

/// What `fkrelay verify` found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The source position that it holds for.
    pub position: String,
    pub tables_compared: usize,
    pub differences: Vec<TableReport>,
    pub is_repaired: bool,
    /// Tables that the shadow does not keep, and so cannot compare or mend.
    pub not_compared: Vec<String>,
    /// The tables that sinks get anew.
    pub snapshot_again: Vec<String>,
    /// Why the binlog could not be followed up to `position`, if it could not.
    pub jumped_because: Option<String>,
}

/// One table in which the shadow differed from the source, and by how many rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableReport {
    pub table: String,
    #[serde(flatten)]
    pub rows: Differences,
}

impl Report {
    pub(super) fn add(&mut self, table: &TableName, rows: Differences) {
        self.tables_compared += 1;
        if rows != Differences::default() {
            self.differences.push(TableReport { table: table.to_string(), rows });
        }
    }
}

/// How far a verification has got.
pub(super) enum Stage {
    Asked,
    Summing,
    /// Rows are being compared, but for these tables, whose checksums agree.
    Comparing(BTreeSet<TableName>),
    /// The report is made, and the repair waits for these tables.
    Found(Report, BTreeSet<TableName>),
}

/// A comparison of the shadow with the source, from its request to its answer.
pub(super) struct Verification {
    pub request: VerifyRequest,
    pub stage: Stage,
}

impl Verification {
    /// The tables to compare. One without transactions may have to be locked, so it needs a reason.
    pub fn scope(&self, state: &State) -> BTreeSet<TableName> {
        let tables =
            state.catalog.tables().filter(|table| state.of(table).is_whole() && state.of(table).rechecked.is_none());
        tables
            .filter(|table| self.request.tables.matches(&table.name) && !state.holds.rests(&table.name))
            .filter(|table| table.is_transactional() || state.shadow.is_required(table))
            .map(|table| table.name.clone())
            .collect()
    }

    /// A repair puts the tables that differ in doubt, which has them read again and mended. Those that are not kept get a new snapshot.
    pub fn conclude(&mut self, state: &mut State, mut report: Report, differing: &[TableName]) -> Result<()> {
        if let Stage::Comparing(equal) = &self.stage {
            let others =
                state.catalog.tables().filter(|it| equal.contains(&it.name) || !self.request.tables.matches(&it.name));
            let others: BTreeSet<String> = others.map(|table| table.name.to_string()).collect();
            report.not_compared.retain(|name| !others.contains(name));
            report.tables_compared += equal.len();
        }
        let count = |rows: Differences| (rows.missing + rows.extra + rows.changed).max(rows.is_misfiled.into());
        let rows = report.differences.iter().map(|table| count(table.rows));
        DIFFERING_ROWS.set(rows.sum::<u64>() as i64);
        FINISHED_AT.set(since_epoch().as_secs() as i64);
        let mut awaited = BTreeSet::new();
        if self.request.repair {
            report.is_repaired = true;
            let mut doubtful = BTreeSet::new();
            for table in differing.iter().filter_map(|name| state.catalog.table(name)) {
                // Cascades through wrong rows may have spread the difference since it was found.
                doubtful.extend(state.planner.reach(&state.catalog, table)?);
            }
            for table in Vec::from_iter(state.catalog.tables().cloned()) {
                if doubtful.contains(&table.version) {
                    state.shadow.apply(&table, Event::Doubted(None))?;
                }
                let is_unkept = !state.of(&table).is_whole() && self.request.tables.matches(&table.name);
                if is_unkept && wants_snapshot(state.selection.as_ref(), &table) {
                    report.snapshot_again.push(table.name.to_string());
                    state.shadow.apply(&table, Event::SnapshotOwed)?;
                }
                awaited.extend(is_being_mended(state, &table.name).then(|| table.name.clone()));
            }
        }
        self.stage = Stage::Found(report, awaited);
        Ok(())
    }

    pub fn awaits(&self, name: &TableName) -> bool {
        matches!(&self.stage, Stage::Found(_, awaited) if awaited.contains(name))
    }

    pub fn is_done(&self, state: &State) -> bool {
        matches!(&self.stage, Stage::Found(_, awaited) if !awaited.iter().any(|name| is_being_mended(state, name)))
    }

    pub fn answer(self) {
        let Stage::Found(report, _) = self.stage else { return };
        if self.request.repair {
            DIFFERING_ROWS.set(0);
        }
        // Whoever asked may have gone.
        let _ = self.request.reply.send(Ok(report));
    }
}

fn is_being_mended(state: &State, name: &TableName) -> bool {
    state.catalog.table(name).is_some_and(|table| state.is_being_mended(table))
}
