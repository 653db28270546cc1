//! Beginning the log at the source's present: the first snapshot, and the jump past a stretch of
//! binlog that cannot be followed.

use super::published::wants_snapshot;
use super::reconcile::{Report, Task, catalog_change, reconcile};
use super::snapshots::Reader;
use super::start::Options;
use super::state::State;
use crate::catalog::{Catalog, Table};
use crate::error::{Error, Result};
use crate::log::{LogWriter, PartRole, Restart};

/// Tables that `state` keeps are mended by their difference. All others are read anew.
pub(super) fn restart(
    state: Option<&State>,
    writer: &mut LogWriter,
    reader: &Reader<'_>,
    options: &Options,
) -> Result<Report> {
    let empty = Catalog::default();
    let ours = state.map_or(&empty, |state| &state.catalog);
    let kept_version = |table: &Table| {
        let known = ours.table(&table.name).filter(|known| known.difference(table).is_none())?;
        state?.shadow.kept(known.version).map(|_| known.version)
    };
    let wants_snapshot = |table: &Table| wants_snapshot(options.selection.as_ref(), table);
    let mut large_tables = None;
    let reading = reader.read(None, |table| {
        if wants_snapshot(table) || options.shadow.requires(table) || kept_version(table).is_some() {
            return Ok(true);
        }
        if large_tables.is_none() {
            large_tables = Some(reader.tables_larger_than(options.shadow.small_table_size.0)?);
        }
        // Only InnoDB has cascades, and reading other engines would take a lock.
        Ok(table.engine == "innodb" && large_tables.as_ref().is_some_and(|large| !large.contains(&table.name)))
    })?;

    let mut change = catalog_change(ours, &reading.catalog);
    let logged = writer.register(&mut change)?;
    let mut catalog = ours.clone();
    catalog.apply(&change);
    let tasks = reading.tables.iter().map(|read| {
        let version = catalog
            .table(&read.table.name)
            .ok_or_else(|| Error::internal("a table that was read has no definition"))?
            .version;
        let compare_with = kept_version(&read.table);
        let whole = if wants_snapshot(&read.table) { PartRole::Snapshot } else { PartRole::Reread };
        Ok(Task { version, compare_with, load_as: compare_with.is_none().then_some(whole), only_for: None })
    });
    let tasks = tasks.collect::<Result<Vec<_>>>()?;
    let not_compared = reading
        .catalog
        .tables()
        .filter(|table| kept_version(table).is_none())
        .map(|table| table.name.to_string())
        .collect();
    let (source_state, format) = (reading.state.clone(), reading.format.clone());
    let (batch, rows, report) = reconcile(state, reading, &tasks, reader.scratch)?;
    writer.restart(Restart { state: source_state, change: logged, batch }, rows, &format)?;
    Ok(Report { not_compared, is_repaired: true, ..report })
}
