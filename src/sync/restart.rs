//! Beginning the log at the source's present: for the first snapshot, and for the jump past a
//! stretch of binlog that cannot be followed. No stream runs meanwhile.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use super::whole::Reading;
use crate::base::{Backoff, Error, MOST_ATTEMPTS, Result, Work};
use crate::catalog::{
    Catalog, CatalogChange, DatabaseChange, Dialect, RowFate, Storage, Table, TableChange, TableName,
};
use crate::inspect::counted;
use crate::log::{AsideFor, Batch, BatchWriter, LogWriter, PartRole, Remark, Restart, SourceState};
use crate::shadow::UnknownPolicy;
use crate::source::{Opening, Snapshot, Source, estimates, unreadable_at_one_position, with_reading_remedy};
use crate::state::{Options, Readers, State, newly_set_aside, register_loaded, wants_snapshot};

/// Begins an empty log with the catalog alone. The stream then has the tables read in chunks.
///
/// `published` is where another data directory has left the sink. The log begins as near to that as it can.
pub fn begin_log(
    writer: &mut LogWriter,
    source: &Source,
    (scratch, options): (&Path, &Options),
    published: Option<&SourceState>,
) -> Result<()> {
    let (opening, kept) = open(&Catalog::default(), &options.readers(), source, options, published)?;
    tracing::info!(
        "snapshot of {} from {}",
        counted(opening.catalog.tables().count(), "table"),
        opening.state.position
    );
    let mut change = catalog_change(&Catalog::default(), &opening.catalog);
    let logged = register_loaded(writer, &Catalog::default(), options.selection.as_ref(), &mut change)?;
    let unread = versions(&change, |table| kept.contains(&table.name));
    writer.log().begin_first_snapshot()?;
    restart(writer, Restart { change: logged, unread, begins_anew: true, ..Restart::default() }, opening, scratch)
}

/// Takes the catalog at the source's present, and puts every table in doubt. The stream then has them mended.
///
/// `former` is the catalog so far. Without `state`, it has only the tables of the ledger, and the shadow is read anew.
pub fn jump(
    former: &Catalog,
    state: Option<&State>,
    writer: &mut LogWriter,
    source: &Source,
    (scratch, options): (&Path, &Options),
) -> Result<()> {
    let readers = state.map_or_else(|| options.readers(), |state| state.readers.clone());
    let (opening, kept) = open(former, &readers, source, options, None)?;
    let mut catalog = if state.is_some() { former.clone() } else { Catalog::default() };
    let mut change = catalog_change(&catalog, &opening.catalog);
    let logged = register_loaded(writer, former, options.selection.as_ref(), &mut change)?;
    catalog.apply(&change);
    let known =
        catalog.tables().filter(|table| former.table(&table.name).is_some() && table.storage != Storage::Nothing);
    let (doubtful, begins_anew) = (known.map(|table| table.version).collect(), state.is_none());
    let unread = versions(&change, |table| begins_anew && kept.contains(&table.name));
    restart(writer, Restart { change: logged, unread, doubtful, begins_anew, ..Restart::default() }, opening, scratch)
}

/// The source's present or an `earlier` place, and the tables that the shadow is to keep of it.
fn open(
    former: &Catalog,
    readers: &Readers,
    source: &Source,
    options: &Options,
    earlier: Option<&SourceState>,
) -> Result<(Opening, BTreeSet<TableName>)> {
    with_retries(source, options, |dialect| {
        let mut opening = Opening::find(source, dialect)?;
        earlier.map(|state| opening.move_back_to(state, source, dialect)).transpose()?;
        mark(readers, former, &mut opening.catalog)?;
        opening.catalog.require_whole_cascades(dialect, sets_aside(options))?;
        let is_read_anyway = |table: &Table| wants_snapshot(options.selection.as_ref(), table);
        let kept =
            with_spare_tables(&opening.catalog, source, options, |it| options.shadow.requires(it), is_read_anyway)?;
        Ok((opening, kept))
    })
}

fn versions(change: &CatalogChange, is_wanted: impl Fn(&Table) -> bool) -> Vec<u64> {
    change
        .tables
        .iter()
        .filter_map(|step| step.after.as_ref())
        .filter(|it| is_wanted(it))
        .map(|it| it.version)
        .collect()
}

fn restart(writer: &mut LogWriter, restart: Restart, opening: Opening, scratch: &Path) -> Result<()> {
    writer.restart(Restart { state: opening.state, ..restart }, BatchWriter::create(scratch)?, &opening.format)?;
    writer.append_remarks(opaque_set_aside(&opening.catalog).collect())?;
    writer.sync()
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

/// Begins an empty log with the rows of all tables at one position.
pub fn begin_at_one_position(writer: &mut LogWriter, source: &Source, scratch: &Path, options: &Options) -> Result<()> {
    let (Reading { opening, tables, file }, unread) = read(source, scratch, options)?;
    let Opening { state, format, catalog: theirs } = opening;
    let (mut catalog, mut batch) = (Catalog::default(), Batch::default());
    let mut change = catalog_change(&catalog, &theirs);
    let logged = register_loaded(writer, &catalog, options.selection.as_ref(), &mut change)?;
    catalog.apply(&change);
    for (read, table) in tables.iter().filter_map(|read| Some((read, catalog.table(&read.table.name)?))) {
        let is_published = wants_snapshot(options.selection.as_ref(), table);
        batch.parts.push(read.as_part(table.version, if is_published { PartRole::Snapshot } else { PartRole::Reread }));
    }
    writer.restart(Restart { state, change: logged, batch, begins_anew: true, ..Restart::default() }, file, &format)?;
    let unread = unread.iter().map(|(name, error)| newly_set_aside(name, AsideFor::Changes, &error.in_one_line()));
    writer.append_remarks(opaque_set_aside(&theirs).chain(unread).collect())?;
    writer.sync()
}

/// Reads the tables that a sink or the shadow wants. Also returns those that are left to the stream, each with the reason.
fn read(source: &Source, scratch: &Path, options: &Options) -> Result<(Reading, Vec<(TableName, Error)>)> {
    let is_needed = |table: &Table| wants_snapshot(options.selection.as_ref(), table) || options.shadow.requires(table);
    with_retries(source, options, |dialect| {
        let mut unread = Vec::new();
        let choose = |catalog: &mut Catalog| {
            mark(&options.readers(), &Catalog::default(), catalog)?;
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
    let dialect = source.connect_checked()?.once(Dialect::load_for_stream)?;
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
