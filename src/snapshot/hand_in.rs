//! Putting one round's chunks into the log and the shadow.

use std::path::Path;
use std::sync::Arc;

use super::checksums::Checksums;
use super::merge::merge;
use super::plan::Item;
use super::reader::{ReadChunk, Round};
use super::watch::Watch;
use crate::base::{Result, crash, threads};
use crate::binlog::{Operation, RowChange, RowLayout};
use crate::catalog::Table;
use crate::chunk::Extent;
use crate::log::{Batch, BatchWriter, Chunk, LogWriter, Part, PartRole, Piece, ShadowUse};
use crate::shadow::row_hash;
use crate::state::State;

/// Why a chunk was not taken. The readers must then start again, from what has been.
pub(super) enum Refusal {
    /// The plan is out of date, or the changes since the reading were too many to keep.
    Outdated,
    /// What some change did to the rows, of which the chunk had so many, is not known.
    Overtaken(u64),
}

/// Takes the chunks in order, up to one that is refused. Returns that one's place in the plan, and the reason.
pub(super) fn hand_in(
    round: &mut Round,
    items: &[Item],
    (watch, mut checksums): (&mut Watch, Option<&mut Checksums>),
    state: &mut State,
    (writer, scratch): (&mut LogWriter, &Path),
) -> Result<Option<(usize, Refusal)>> {
    let refusal = bring_up_to_date(round, items, watch, state)?;
    let (mut stored, mut file) = (Vec::new(), None);
    for (place, chunk) in round.chunks.iter().enumerate() {
        let item = &items[chunk.item];
        if let Some(checksums) = checksums.as_mut().filter(|_| item.is_for_checksum()) {
            add_to_checksum((&item.table, &item.table.layout(state.version.flavor)?), chunk, watch, checksums, state)?;
            continue;
        }
        let file = match &mut file {
            Some(file) => file,
            none => none.insert(BatchWriter::create(scratch)?),
        };
        chunk.rows.iter().try_for_each(|image| file.push(RowChange { before: None, after: Some(image) }))?;
        let may_be_last = refusal.is_none()
            && !round.sink_has_more
            && round.chunks[place + 1..].iter().all(|later| !items[later.item].for_sink || later.rows.count() == 0);
        stored.push((chunk, file.end_part()?.0, may_be_last));
    }
    let Some(file) = file else { return Ok(refusal) };
    // The disk takes the rows while the shadow does.
    let syncing = file.sync_beside()?;
    let mut parts = Vec::new();
    for (chunk, bytes, may_be_last) in stored {
        let (table, part) = (&items[chunk.item].table, Part { bytes, ..describe(chunk, items, may_be_last, state) });
        if let Some(step) = &part.chunk {
            state.begin_chunk(&part, step, table)?;
            if step.shadow != ShadowUse::None {
                let layout = table.layout(state.version.flavor)?;
                state.shadow.apply_read(table, &layout, Operation::Insert, &chunk.rows.images, &[])?;
            }
        }
        parts.push(part);
    }
    threads::join(syncing)?;
    append(parts, file, state, writer).map(|()| refusal)
}

/// Leaves the rest of each table to a reading of all of it.
pub(super) fn freeze(tables: &[Arc<Table>], state: &mut State, writer: &mut LogWriter, scratch: &Path) -> Result<()> {
    let (chunk, mut parts) =
        (Chunk { extent: Some(Extent::Frozen), shadow: ShadowUse::None, condition: None }, Vec::new());
    for table in tables {
        let part = Part { chunk: Some(chunk.clone()), ..Part::new(table.version, PartRole::Reread, (0..0, 0)) };
        state.begin_chunk(&part, &chunk, table)?;
        parts.push(part);
    }
    append(parts, BatchWriter::create(scratch)?, state, writer)
}

/// Opens the log to replication clients once the first snapshot has no table left.
pub(super) fn end_first_snapshot(state: &mut State, writer: &mut LogWriter) -> Result<()> {
    if !writer.log().is_in_first_snapshot() || state.has_loads() {
        return Ok(());
    }
    let mut first_exact_file = 1;
    if !std::mem::take(&mut state.loads.missed).is_empty() {
        writer.rotate_if_used()?;
        state.advance(writer.committed().position);
        first_exact_file = writer.committed().position.file;
    }
    writer.sync()?;
    crash::point("first-snapshot-ending");
    // The checkpoint also sets off the merges that were put off.
    state.shadow.note_unlogged_work();
    tracing::info!("the first snapshot is complete at {}", writer.committed().source.position);
    writer.log().serve_from(first_exact_file)
}

fn append(parts: Vec<Part>, file: BatchWriter, state: &mut State, writer: &mut LogWriter) -> Result<()> {
    writer.append_batch(Batch { parts }, file)?;
    writer.flush()?;
    state.advance(writer.committed().position);
    Ok(())
}

/// Leaves in the round the chunks that can be taken, with their rows as they are now.
fn bring_up_to_date(
    round: &mut Round,
    items: &[Item],
    watch: &Watch,
    state: &mut State,
) -> Result<Option<(usize, Refusal)>> {
    let changes = watch.since(&round.from);
    for place in 0..round.chunks.len() {
        let chunk = &mut round.chunks[place];
        let (item, overtaken) = (&items[chunk.item], Refusal::Overtaken(chunk.rows.count()));
        let table = &item.table;
        let refusal = match changes.as_ref().filter(|_| is_next(item, chunk, watch, state)) {
            None => Some(Refusal::Outdated),
            Some(_) if !watch.has_seen_all(table.version, &round.from) => Some(overtaken),
            Some(changes) => match changes.get(&table.version) {
                None => None,
                Some(changes) => {
                    let layout = table.layout(state.version.flavor)?;
                    let merged = merge((table, &layout), chunk, changes, item.condition.is_some(), &mut state.keys)?;
                    merged.map(|rows| chunk.rows = rows).map_or(Some(overtaken), |()| None)
                }
            },
        };
        if let Some(refusal) = refusal {
            let item = chunk.item;
            round.chunks.truncate(place);
            return Ok(Some((item, refusal)));
        }
    }
    Ok(None)
}

/// Whether the chunk is of the table as it is now, and begins where those who take it stand.
fn is_next(item: &Item, chunk: &ReadChunk, watch: &Watch, state: &State) -> bool {
    let (version, start) = (item.table.version, chunk.after.clone().map_or(Extent::Nothing, Extent::UpTo));
    let load = state.loads.tables.get(&version).filter(|load| load.condition() == item.condition.as_ref());
    state.catalog.table(&item.table.name).is_some_and(|table| table.version == version)
        && !state.aside.rests(&item.table.name)
        && state.shadow.extent(version) == item.for_shadow.then_some(&start)
        && (!item.for_sink || load.is_some_and(|load| load.extent == start))
        && (!item.is_for_checksum() || watch.sums.get(&version).is_some_and(|sum| sum.extent == start))
}

/// The chunk as a part of a batch, but for its place in the file.
fn describe(chunk: &ReadChunk, items: &[Item], may_be_last: bool, state: &State) -> Part {
    let (item, rows) = (&items[chunk.item], chunk.rows.count());
    let shadow = if item.for_shadow { ShadowUse::Applies } else { ShadowUse::None };
    let step = Chunk { extent: chunk.up_to.clone().map(Extent::UpTo), shadow, condition: item.condition.clone() };
    let mut part = Part { chunk: Some(step), ..Part::new(item.table.version, PartRole::Reread, (0..0, rows)) };
    if let Some(load) = state.loads.tables.get(&part.version).filter(|_| item.for_sink) {
        let closes_table = chunk.up_to.is_none();
        // The readers have looked at the tables of their plan, and know nothing of others.
        let has_unplanned = || {
            let planned = items[chunk.item..].iter().filter(|item| item.for_sink && item.condition.is_none()).count();
            state.due_loads().filter(|(_, load)| load.condition().is_none()).count() > planned
        };
        (part.role, part.only_for) = (PartRole::Snapshot, Some(state.loads.sink.to_string()));
        part.piece = Some(Piece {
            opens_table: !load.is_open && (rows > 0 || closes_table),
            closes_table,
            is_of_first_table: !state.loads.has_begun,
            is_of_last_table: closes_table && rows > 0 && may_be_last && !has_unplanned(),
            is_requested: load.is_requested(),
        });
    }
    part
}

fn add_to_checksum(
    (table, layout): (&Arc<Table>, &RowLayout),
    chunk: &ReadChunk,
    watch: &mut Watch,
    checksums: &mut Checksums,
    state: &State,
) -> Result<()> {
    let mut sum = watch.sums.remove(&table.version).unwrap_or_default();
    for image in chunk.rows.iter() {
        sum.value = sum.value.wrapping_add(row_hash(table, layout, image)?);
    }
    checksums.rows_read += chunk.rows.count();
    match chunk.up_to.clone() {
        None => checksums.compare(table, sum.value, &state.shadow),
        Some(bound) => {
            sum.extent = Extent::UpTo(bound);
            watch.sums.insert(table.version, sum);
        }
    }
    Ok(())
}
