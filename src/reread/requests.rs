//! What `fkrelay verify` and `fkrelay keep` ask of the stream, and when each is answered.

use std::collections::BTreeSet;
use std::sync::mpsc::Sender;

use super::needs::Reason;
use super::report::Report;
use crate::catalog::TableName;
use crate::error::{Error, Result};
use crate::state::{State, wants_snapshot};

pub struct VerifyRequest {
    pub repair: bool,
    pub reply: Sender<Result<Report>>,
}

pub(crate) struct KeepRequest {
    pub table: TableName,
    /// False leaves the table to the budget again.
    pub keeps: bool,
    pub reply: Sender<Result<()>>,
}

pub(super) struct Verification {
    pub request: VerifyRequest,
    /// Set once the comparison is over: the report, and the tables that the repair waits for.
    pub found: Option<(Report, BTreeSet<TableName>)>,
}

impl Verification {
    /// The tables to compare. One without transactions is locked while it is read, so it needs a reason.
    pub fn scope(state: &State) -> BTreeSet<TableName> {
        let tables = state.catalog.tables().filter(|table| state.shadow.kept(table.version).is_some());
        tables
            .filter(|table| table.is_transactional() || state.shadow.is_required(table))
            .map(|table| table.name.clone())
            .collect()
    }

    /// A repair puts the tables that differ in doubt, which has them read again and mended. Those that are not kept get a new snapshot.
    pub fn conclude(
        &mut self,
        state: &mut State,
        mut report: Report,
        differing: &[TableName],
        forced_snapshots: &mut BTreeSet<TableName>,
    ) -> Result<()> {
        let mut awaited = BTreeSet::new();
        if self.request.repair {
            report.is_repaired = true;
            let mut doubtful = BTreeSet::new();
            for table in differing.iter().filter_map(|name| state.catalog.table(name)) {
                // Cascades through wrong rows may have spread the difference since it was found.
                doubtful.extend(state.planner.reach(&state.catalog, table)?);
            }
            for table in state.catalog.tables() {
                if doubtful.contains(&table.version) {
                    state.shadow.set_doubtful(table.version, true);
                }
                if state.shadow.kept(table.version).is_none() && wants_snapshot(state.selection.as_ref(), table) {
                    report.snapshot_again.push(table.name.to_string());
                    forced_snapshots.insert(table.name.clone());
                }
                if Reason::of(state, table, forced_snapshots.contains(&table.name)).is_some_and(Reason::is_pressing) {
                    awaited.insert(table.name.clone());
                }
            }
            state.unsettled.extend(awaited.iter().cloned());
        }
        self.found = Some((report, awaited));
        Ok(())
    }
}

impl KeepRequest {
    pub(super) fn apply(&self, state: &mut State) -> Result<Result<()>> {
        let Some(table) = state.catalog.table(&self.table).filter(|table| !table.is_sequence()).cloned() else {
            return Ok(Err(self.no_such_table()));
        };
        state.shadow.set_pinned(&table, self.keeps).map(Ok)
    }

    /// `None` until what was asked for holds, also after a crash.
    pub(super) fn outcome(&self, state: &mut State) -> Result<Option<Result<()>>> {
        let Some(table) = state.catalog.table(&self.table) else { return Ok(Some(Err(self.no_such_table()))) };
        let condition = state.shadow.condition(table);
        let holds = !self.keeps || (condition.is_whole && !condition.is_doubtful);
        Ok((holds && !state.shadow.would_like_checkpoint() && state.shadow.is_settled()?).then_some(Ok(())))
    }

    fn no_such_table(&self) -> Error {
        Error::config(format!("fkrelay knows no table {}", self.table))
            .remedy("write it as DB.TABLE; a new table is known once `fkrelay status` shows no lag")
    }
}
