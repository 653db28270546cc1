//! Tables that are read again while the stream runs: for the shadow, for a sink, or to verify.
//!
//! The source can only be read at its present, which is ahead of the log. A reading waits in its
//! file until the log reaches that position, and takes effect there.

use std::path::Path;
use std::sync::mpsc::Sender;

use super::audit::{all_names, require_same};
use super::published::wants_snapshot;
use super::reconcile::{Report, Task, reconcile};
use super::snapshots::{Reader, Reading};
use super::state::State;
use crate::catalog::TableName;
use crate::error::{Error, Result};
use crate::log::{LogWriter, PartRole, SourceState};

pub struct VerifyRequest {
    pub repair: bool,
    pub reply: Sender<Result<Report>>,
}

enum Purpose {
    Settle(Vec<TableName>),
    Verify { repair: bool },
}

pub(super) struct Reread {
    reading: Reading,
    purpose: Purpose,
}

impl Reread {
    /// Reads the tables that the shadow or the sink lacks.
    pub fn of_unsettled(state: &State, reader: &Reader<'_>) -> Result<Self> {
        let names: Vec<TableName> = state.unsettled.iter().cloned().collect();
        let reading = reader.read(Some(&names), |table| Ok(names.binary_search(&table.name).is_ok()))?;
        Ok(Self { reading, purpose: Purpose::Settle(names) })
    }

    pub fn to_verify(state: &State, reader: &Reader<'_>, repair: bool) -> Result<Self> {
        let reading = reader.read(None, |table| {
            let is_kept =
                state.catalog.table(&table.name).is_some_and(|known| state.shadow.kept(known.version).is_some());
            let is_required = state.shadow.settings().requires(table);
            // A table without transactions is locked while it is read, so it needs a reason.
            let is_compared = is_kept && (table.is_transactional() || is_required);
            Ok(is_compared || (repair && (is_required || wants_snapshot(state.selection.as_ref(), table))))
        })?;
        Ok(Self { reading, purpose: Purpose::Verify { repair } })
    }

    pub fn state(&self) -> &SourceState {
        &self.reading.state
    }

    /// The log must stand at the reading's position. Returns a report if it was read to verify.
    pub fn finish(self, state: &State, writer: &mut LogWriter, scratch: &Path) -> Result<Option<Report>> {
        let Self { reading, purpose } = self;
        let (verifies, repairs) = match &purpose {
            Purpose::Settle(names) => require_same(&state.catalog, &reading.catalog, names).map(|()| (false, true))?,
            Purpose::Verify { repair } => {
                require_same(&state.catalog, &reading.catalog, all_names([&state.catalog, &reading.catalog]))?;
                (true, *repair)
            }
        };
        let tasks = reading.tables.iter().map(|read| {
            let table = state
                .catalog
                .table(&read.table.name)
                .ok_or_else(|| Error::internal("a table that was read has no definition"))?;
            let kept = state.shadow.kept(table.version);
            let is_unknown = kept.is_none();
            let load_as = if state.lacks_snapshot(table)
                || (verifies && is_unknown && wants_snapshot(state.selection.as_ref(), table))
            {
                Some(PartRole::Snapshot)
            } else {
                (is_unknown && state.shadow.settings().requires(table)).then_some(PartRole::Reread)
            };
            let compare_with = kept.filter(|kept| verifies || kept.is_doubtful).map(|_| table.version);
            let only_for = state.published.active_sink().filter(|_| !(verifies && is_unknown)).map(str::to_owned);
            Ok(Task { version: table.version, compare_with, load_as: load_as.filter(|_| repairs), only_for })
        });
        let tasks = tasks.collect::<Result<Vec<_>>>()?;
        let compared: std::collections::BTreeSet<u64> = tasks.iter().filter_map(|task| task.compare_with).collect();
        let not_compared = state.catalog.tables().filter(|table| verifies && !compared.contains(&table.version));
        let not_compared = not_compared.map(|table| table.name.to_string()).collect();
        let (batch, rows, report) = reconcile(Some(state), reading, &tasks, scratch)?;
        if repairs && !batch.parts.is_empty() {
            writer.append_batch(batch, rows)?;
        }
        Ok(verifies.then_some(Report { not_compared, is_repaired: repairs, ..report }))
    }
}
