//! Beginning the log at the source's present: for the first snapshot, and for the jump past a
//! stretch of binlog that cannot be followed. No stream runs meanwhile.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use super::report::Report;
use super::whole::{Comparison, DiffRequest, Reading};
use crate::base::{Backoff, Error, MOST_ATTEMPTS, Result, Work};
use crate::binlog::{RowChange, Session};
use crate::catalog::{
    Catalog, CatalogChange, DatabaseChange, Dialect, RowFate, Storage, Table, TableChange, TableName,
};
use crate::log::{AsideFor, Batch, BatchWriter, LogWriter, Part, PartRole, Remark, Restart};
use crate::shadow::UnknownPolicy;
use crate::source::{Opening, Snapshot, Source, estimates, unreadable_at_one_position, with_reading_remedy};
use crate::state::{Options, Readers, State, newly_set_aside, register_loaded, wants_snapshot};

/// Begins an empty log with the catalog alone. The stream then has the tables read in chunks.
pub fn begin_log(writer: &mut LogWriter, source: &Source, scratch: &Path, options: &Options) -> Result<()> {
    let (Opening { state, format, catalog }, kept) = with_retries(source, options, |dialect| {
        let mut opening = Opening::find(source, dialect)?;
        mark(&options.readers(), &Catalog::default(), &mut opening.catalog)?;
        opening.catalog.require_whole_cascades(dialect, sets_aside(options))?;
        let is_read_anyway = |table: &Table| wants_snapshot(options.selection.as_ref(), table);
        let kept =
            with_spare_tables(&opening.catalog, source, options, |it| options.shadow.requires(it), is_read_anyway)?;
        Ok((opening, kept))
    })?;
    tracing::info!("snapshot of {} tables from {}", catalog.tables().count(), state.position);
    let mut change = catalog_change(&Catalog::default(), &catalog);
    let logged = register_loaded(writer, &Catalog::default(), options.selection.as_ref(), &mut change)?;
    let tables = change.tables.iter().filter_map(|table| table.after.as_ref());
    let unread = tables.filter(|table| kept.contains(&table.name)).map(|table| table.version).collect();
    writer.log().begin_first_snapshot()?;
    writer.restart(
        Restart { state, change: logged, batch: Batch::default(), unread },
        BatchWriter::create(scratch)?,
        &format,
    )?;
    writer.append_remarks(opaque_set_aside(&catalog).collect())
}

/// Says in the definitions that were loaded, `theirs`, what is to be stored of them.
fn mark(readers: &Readers, ours: &Catalog, theirs: &mut Catalog) -> Result<()> {
    readers.inheritance.learn(ours, &catalog_change(ours, theirs), None)?;
    readers.mark_catalog(theirs, ours);
    Ok(())
}

fn sets_aside(options: &Options) -> bool {
    options.shadow.on_unknown == UnknownPolicy::SetAside
}

fn opaque_set_aside(catalog: &Catalog) -> impl Iterator<Item = Remark> {
    catalog.opaque_tables().map(|(name, opaque)| newly_set_aside(name, AsideFor::Definition, opaque.error.cause()))
}

/// Reads all tables at one position, and puts them into the log at once. Those that `state` keeps are mended by their difference.
pub fn restart(
    mut state: Option<State>,
    writer: &mut LogWriter,
    source: &Source,
    scratch: &Path,
    options: &Options,
) -> Result<Report> {
    let mut catalog = state.as_ref().map(|state| state.catalog.clone()).unwrap_or_default();
    let followed =
        catalog.tables().filter(|table| state.as_ref().is_some_and(|state| state.shadow.follows(table.version)));
    let followed: BTreeSet<TableName> = followed.map(|table| table.name.clone()).collect();
    let readers = state.as_ref().map_or_else(|| options.readers(), |state| state.readers.clone());
    let (Reading { state: source_state, format, catalog: theirs, tables, file }, unread) =
        read(source, scratch, options, &followed, |theirs| mark(&readers, &catalog, theirs))?;
    let mut change = catalog_change(&catalog, &theirs);
    let logged = register_loaded(writer, &catalog, options.selection.as_ref(), &mut change)?;
    catalog.apply(&change);
    state.iter_mut().try_for_each(|state| state.apply_change(&change, &Session::default(), None))?;
    let redefined = change.tables.iter().filter(|table| matches!(table.rows, RowFate::Unknown(_)));
    let redefined: BTreeSet<u64> = redefined.filter_map(|table| Some(table.after.as_ref()?.version)).collect();

    let mut report = Report { position: source_state.position.to_string(), is_repaired: true, ..Report::default() };
    let (mut batch, mut rows) = (Batch::default(), file.read()?);
    // Rows that were read only to be compared stay out of the log.
    let mut out = if state.is_some() { BatchWriter::create(scratch)? } else { file };
    for read in &tables {
        let table = catalog
            .table(&read.table.name)
            .ok_or_else(|| Error::internal("a table that was read has no definition"))?;
        let (version, is_published) = (table.version, wants_snapshot(options.selection.as_ref(), table));
        let mut part = read.as_part(version, if is_published { PartRole::Snapshot } else { PartRole::Reread });
        if let Some(State { shadow, .. }) = &mut state {
            shadow.finish_sorting(version)?;
            let (known, facts) = (shadow.states.of(version), shadow.facts(table));
            let (layout, is_whole) = (table.layout(format.version().flavor)?, known.is_whole());
            let is_mended = is_whole && !redefined.contains(&version);
            let mut needs_rows = facts.lacks_cells;
            if let Some(silent) = Comparison::with(shadow, table) {
                // A table that is published anew needs only its deletes.
                let publishes_others = is_mended || (is_whole && !is_published);
                let comparison = Some(Comparison { publishes_deletes: true, publishes_others, ..silent });
                let owed = shadow.frozen_rows(version).filter(|_| facts.owes_rows);
                let request = DiffRequest { table: Arc::clone(table), comparison, owed, replaces: false };
                let result =
                    request.carry_out(&mut shadow.workshop(&options.stop), &layout, read, &mut rows, &mut out)?;
                result.differences.filter(|_| is_whole).inspect(|found| report.add(&table.name, *found));
                needs_rows |= result.differences.is_some_and(|found| found.is_misfiled);
                batch.parts.extend(result.parts);
            }
            if is_mended && !needs_rows {
                // Even an empty repair says that the table is no longer in doubt.
                batch.parts.extend((!known.is_exact()).then_some(Part::new(version, PartRole::Repair, (0..0, 0))));
                continue;
            }
            read.each_image(&mut rows, &layout, &mut |image| out.push(RowChange { before: None, after: Some(image) }))?;
            part = Part::new(version, if is_mended { PartRole::Reread } else { part.role }, out.end_part()?);
        }
        report.snapshot_again.extend((part.role == PartRole::Snapshot).then(|| table.name.to_string()));
        batch.parts.push(part);
    }
    let is_compared = |table: &Table| state.as_ref().is_some_and(|state| state.of(table).is_whole());
    report.not_compared = catalog.tables().filter(|it| !is_compared(it)).map(|table| table.name.to_string()).collect();
    writer.restart(Restart { state: source_state, change: logged, batch, unread: Vec::new() }, out, &format)?;
    // They may have changed in the stretch that was jumped over.
    let unread = unread.iter().map(|(name, error)| newly_set_aside(name, AsideFor::Changes, &error.in_one_line()));
    writer.append_remarks(opaque_set_aside(&theirs).chain(unread).collect())?;
    Ok(report)
}

/// Reads the tables that a sink or the shadow wants. Also returns those that are left to the stream, each with the reason.
fn read(
    source: &Source,
    scratch: &Path,
    options: &Options,
    followed: &BTreeSet<TableName>,
    mark: impl Fn(&mut Catalog) -> Result<()>,
) -> Result<(Reading, Vec<(TableName, Error)>)> {
    let is_needed = |table: &Table| {
        wants_snapshot(options.selection.as_ref(), table)
            || options.shadow.requires(table)
            || followed.contains(&table.name)
    };
    with_retries(source, options, |dialect| {
        let mut unread = Vec::new();
        let choose = |catalog: &mut Catalog| {
            mark(catalog)?;
            catalog.require_whole_cascades(dialect, sets_aside(options))?;
            let mut wanted = with_spare_tables(catalog, source, options, is_needed, |_| false)?;
            let bystanders = wanted.iter().filter(|name| sets_aside(options) && !catalog.is_in_cascade(name));
            unread = unreadable_at_one_position(source, bystanders.filter_map(|name| Some(&**catalog.table(name)?)))?;
            unread.iter().for_each(|(name, _)| _ = wanted.remove(name));
            Ok(wanted)
        };
        let snapshot = Snapshot::begin(source, dialect, None, choose, None)?;
        Ok((Reading::of(snapshot, scratch, |_, _| options.stop.check())?, unread))
    })
}

/// Checks the source, and makes `attempt` again after a failure that may pass.
fn with_retries<T>(source: &Source, options: &Options, attempt: impl Fn(&Dialect) -> Result<T>) -> Result<T> {
    let mut connection = source.connect_checked()?;
    let dialect = Dialect::load_for_stream(&mut connection)?;
    connection.close();
    let mut backoff = Backoff::default();
    loop {
        match attempt(&dialect) {
            Err(error) if Work::ReadingTables.retries(&error) && backoff.failures() < MOST_ATTEMPTS => {
                tracing::warn!("starting the snapshot again: {}", error.cause());
                backoff.pause(&options.stop)?;
            }
            outcome => return outcome.map_err(with_reading_remedy),
        }
    }
}

/// The tables that `is_needed`, and the others that the shadow's budget may have room for.
fn with_spare_tables(
    catalog: &Catalog,
    source: &Source,
    options: &Options,
    is_needed: impl Fn(&Table) -> bool,
    is_read_anyway: impl Fn(&Table) -> bool,
) -> Result<BTreeSet<TableName>> {
    let (needed, others): (Vec<_>, Vec<_>) = catalog.tables().partition(|table| is_needed(table));
    let mut wanted: BTreeSet<TableName> = needed.iter().map(|table| table.name.clone()).collect();
    // Only InnoDB has cascades.
    let is_spare =
        |table: &Table| table.storage == Storage::Rows && (table.engine == "innodb" || is_read_anyway(table));
    let spare: Vec<_> = others.into_iter().filter(|table| is_spare(table)).collect();
    if !spare.is_empty() {
        let sizes = estimates(source, |size| size.bytes)?;
        let sizes = spare.iter().map(|table| {
            // InnoDB's pages hold a row in up to several times the bytes of its image. A table is given the
            // benefit of that where it costs the source nothing, or where each table has a limit.
            let bytes = match sizes.get(&table.name).copied().unwrap_or(0) {
                estimate if !options.shadow.limits_each_table() && !is_read_anyway(table) => estimate,
                ..=0x10_0000 => 0,
                estimate => estimate / 8,
            };
            (bytes, table.name.clone())
        });
        wanted.extend(options.shadow.fitting(sizes.collect(), options.shadow.spare_bytes()).map(|(_, name)| name));
    }
    Ok(wanted)
}

/// The change from one whole catalog to another, when the statements between them are not known.
fn catalog_change(ours: &Catalog, theirs: &Catalog) -> CatalogChange {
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
            Some(before) if before.difference(after).is_none() => RowFate::unchanged(after.columns.len()),
            _ => RowFate::Unknown("its definition was taken anew".to_owned()),
        };
        tables.push(TableChange { before, after: Some(Arc::clone(after)), rows });
    }
    CatalogChange { databases: databases.collect(), tables }
}
