//! Turning a reading of the source into what the log needs of it: snapshots, re-reads and repairs.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::snapshots::{Reading, TableRows};
use super::state::State;
use crate::binlog::{Operation, RowChanges};
use crate::catalog::{Catalog, CatalogChange, ColumnOrigin, DatabaseChange, RowFate, Table, TableChange};
use crate::error::Result;
use crate::flavor::Flavor;
use crate::log::{Batch, BatchFile, BatchWriter, Part, PartRole};
use crate::shadow::Differences;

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
    /// Those of them that sinks get anew.
    pub snapshot_again: Vec<String>,
    /// Why the binlog could not be followed up to `position`, if it could not.
    pub jumped_because: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableReport {
    pub table: String,
    #[serde(flatten)]
    pub rows: Differences,
}

/// What to do with one table's rows.
pub(super) struct Task {
    /// The version under which the parts are logged.
    pub version: u64,
    /// The kept version to compare them with.
    pub compare_with: Option<u64>,
    /// How to log all of them.
    pub load_as: Option<PartRole>,
    /// The one sink that lacks them.
    pub only_for: Option<String>,
}

/// `tasks` has one for each of the reading's tables.
pub(super) fn reconcile(
    state: Option<&State>,
    reading: Reading,
    tasks: &[Task],
    scratch: &Path,
) -> Result<(Batch, BatchWriter, Report)> {
    let mut report = Report { position: reading.state.position.to_string(), ..Report::default() };
    let flavor = reading.format.version().flavor;
    let mut file = reading.file.read()?;
    // Rows that were read only to be compared stay out of the log.
    let compares = tasks.iter().any(|task| task.compare_with.is_some());
    let mut out = if compares { BatchWriter::create(scratch)? } else { reading.file };
    let mut batch = Batch::default();
    for (read, task) in reading.tables.iter().zip(tasks) {
        if let (Some(state), Some(kept)) = (state, task.compare_with) {
            let rows = state.shadow.compare(
                kept,
                |visit| each_image(&mut file, read, flavor, visit),
                |change| out.push(change),
            )?;
            let (bytes, count) = out.end_part()?;
            report.tables_compared += 1;
            if count > 0 {
                report.differences.push(TableReport { table: read.table.name.to_string(), rows });
            }
            if count > 0 || state.shadow.kept(kept).is_some_and(|kept| kept.is_doubtful) {
                batch.parts.push(Part {
                    version: task.version,
                    role: PartRole::Repair,
                    rows: count,
                    bytes,
                    only_for: None,
                });
            }
        }
        let Some(role) = task.load_as else { continue };
        let mut bytes = read.bytes.clone();
        if compares {
            each_image(&mut file, read, flavor, &mut |image| {
                out.push(crate::binlog::RowChange { before: None, after: Some(image) })
            })?;
            (bytes, _) = out.end_part()?;
        }
        if role == PartRole::Snapshot {
            report.snapshot_again.push(read.table.name.to_string());
        }
        batch.parts.push(Part { version: task.version, role, rows: read.rows, bytes, only_for: task.only_for.clone() });
    }
    Ok((batch, out, report))
}

fn each_image(
    file: &mut BatchFile,
    read: &TableRows,
    flavor: Flavor,
    visit: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let layout = read.table.layout(flavor)?;
    file.read_part(&read.bytes, |_, images| {
        RowChanges::new(&layout, Operation::Insert, images)
            .try_for_each(|change| visit(change?.after.unwrap_or_default()))
    })
}

/// The change from one whole catalog to another, when the statements between them are not known.
pub(super) fn catalog_change(ours: &Catalog, theirs: &Catalog) -> CatalogChange {
    let dropped = ours.databases().keys().filter(|name| !theirs.databases().contains_key(*name));
    let databases = dropped.map(|name| DatabaseChange { name: name.clone(), collation: None }).chain(
        theirs
            .databases()
            .iter()
            .map(|(name, collation)| DatabaseChange { name: name.clone(), collation: Some(collation.clone()) }),
    );
    let dropped = ours.tables().filter(|table| theirs.table(&table.name).is_none());
    let mut tables: Vec<TableChange> = dropped
        .map(|table| TableChange { before: Some(Arc::clone(table)), after: None, rows: RowFate::Emptied })
        .collect();
    for after in theirs.tables() {
        let before = ours.table(&after.name).cloned();
        let rows = match &before {
            Some(before) if **before == (Table { version: before.version, ..Table::clone(after) }) => continue,
            Some(before) if before.difference(after).is_none() => {
                RowFate::Carried((0..after.columns.len()).map(ColumnOrigin::Old).collect())
            }
            _ => RowFate::Unknown("its definition was taken anew".to_owned()),
        };
        tables.push(TableChange { before, after: Some(Arc::clone(after)), rows });
    }
    CatalogChange { databases: databases.collect(), tables }
}
