//! Making a batch of one round's chunks.

use std::sync::Arc;

use super::catch_up::catch_up;
use super::checksums::Checksums;
use super::plan::Item;
use super::reader::{ReadChunk, Round};
use super::watch::Watch;
use crate::base::Result;
use crate::binlog::{Operation, RowChange};
use crate::catalog::Table;
use crate::chunk::Extent;
use crate::log::{BatchWriter, Chunk, LogWriter, Part, PartRole, Piece, ShadowUse};
use crate::shadow::row_hash;
use crate::state::State;
use crate::sync::hand_in::{HandIn, mark_ends};
use crate::table_state::Need;

/// Why a chunk was not taken. The readers must then start again, from what has been.
pub(super) enum Refusal {
    /// The plan is out of date, or the changes since the reading were too many to keep.
    Outdated,
    /// What some change did to the rows, of which the chunk had so many, is not known.
    Overtaken(u64),
    /// The stored rows of its range cannot be found.
    Incomparable,
}

/// Takes the chunks in order, up to one that is refused. Returns that one's place in the plan, and the reason.
pub(super) fn take(
    round: &mut Round,
    items: &[Item],
    (watch, mut checksums): (&mut Watch, Option<&mut Checksums>),
    (state, writer, hand_in): (&mut State, &mut LogWriter, &mut HandIn),
) -> Result<Option<(usize, Refusal)>> {
    let mut refusal = bring_up_to_date(round, items, watch, state)?;
    let (mut parts, mut taken, mut file) = (Vec::new(), Vec::new(), None);
    for chunk in &round.chunks {
        let item = &items[chunk.item];
        if let Some(checksums) = checksums.as_mut().filter(|_| item.is_for_checksum()) {
            add_to_checksum(&item.table, chunk, watch, checksums, state)?;
            continue;
        }
        let file = match &mut file {
            Some(file) => file,
            none => none.insert(hand_in.new_file()?),
        };
        if item.need != Some(Need::Recheck) {
            chunk.rows.iter().try_for_each(|image| file.push(RowChange { before: None, after: Some(image) }))?;
            parts.push(describe(chunk, item, file, state)?);
            taken.push(&chunk.rows.images[..]);
        } else if let Some(part) = recheck(chunk, &item.table, file, state)? {
            parts.push(part);
            taken.push(&[]);
        } else {
            refusal = Some((chunk.item, Refusal::Incomparable));
            break;
        }
    }
    let Some((file, first)) = file.zip(round.chunks.first()) else { return Ok(refusal) };
    // The readers have looked at the tables of their plan, and know nothing of others.
    let has_unplanned = || {
        let planned = items[first.item..].iter().filter(|item| item.is_for_sink() && item.condition.is_none()).count();
        state.due_loads().filter(|(_, load)| load.condition().is_none()).count() > planned
    };
    let is_open = |part: &Part| part.piece.is_some_and(|piece| !piece.closes_table);
    let has_more = refusal.is_some() || round.sink_has_more || parts.iter().any(is_open) || has_unplanned();
    let pieces = parts.iter_mut().filter(|part| part.rows > 0).filter_map(|part| part.piece.as_mut());
    mark_ends(pieces.filter(|piece| !piece.is_requested), state.snapshot.has_begun, has_more);
    hand_in.append((state, writer), (parts, file), |state, parts| {
        parts.iter().zip(taken).try_for_each(|(part, images)| state.store_rows(part, Operation::Insert, images))
    })?;
    Ok(refusal)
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
        let changes = changes.as_ref().filter(|_| is_next(item, chunk, watch, state));
        let refusal = match changes.map(|changes| changes.get(&table.version)) {
            None => Some(Refusal::Outdated),
            Some(_) if !watch.has_seen_all(table.version, &round.from) => Some(overtaken),
            Some(None) => None,
            Some(Some(changes)) => {
                let layout = table.layout(state.version.flavor)?;
                let merged = catch_up((table, &layout), chunk, changes, item.condition.is_some(), &mut state.keys)?;
                merged.map(|rows| chunk.rows = rows).map_or(Some(overtaken), |()| None)
            }
        };
        if let Some(refusal) = refusal {
            let item = chunk.item;
            round.chunks.truncate(place);
            return Ok(Some((item, refusal)));
        }
    }
    Ok(None)
}

/// Whether the chunk is of the table as it is now, and is what that needs next.
fn is_next(item: &Item, chunk: &ReadChunk, watch: &Watch, state: &State) -> bool {
    let (table, after) = (&item.table, chunk.range.after.as_ref());
    let is_needed = |due: Item| (due.need, &due.condition, due.after.as_ref()) == (item.need, &item.condition, after);
    let is_summed =
        || state.of(table).is_whole() && watch.sums.get(&table.version).is_some_and(|it| it.extent.bound() == after);
    state.catalog.table(&table.name).is_some_and(|now| now.version == table.version)
        && if item.is_for_checksum() { is_summed() } else { Item::of(state, table).is_some_and(is_needed) }
}

/// The part for a snapshot's chunk, whose rows are the last in `file`.
fn describe(chunk: &ReadChunk, item: &Item, file: &mut BatchWriter, state: &State) -> Result<Part> {
    let for_shadow = matches!(item.need, Some(Need::Snapshot { for_shadow: true, .. }));
    let shadow = if for_shadow { ShadowUse::Applies } else { ShadowUse::None };
    let step = Chunk { extent: chunk.range.up_to.clone().map(Extent::UpTo), shadow, condition: item.condition.clone() };
    let mut part = Part { chunk: Some(step), ..Part::new(item.table.version, PartRole::Reread, file.end_part()?) };
    if let Some(load) = state.shadow.states.load(part.version).filter(|_| item.is_for_sink()) {
        let closes_table = chunk.range.up_to.is_none();
        let opens_table = !load.is_open && (part.rows > 0 || closes_table);
        (part.role, part.only_for) = (PartRole::Snapshot, Some(state.shadow.states.sinks.current.to_string()));
        let (is_requested, is_first_chunk) = (load.is_requested(), chunk.range.after.is_none());
        part.piece = Some(Piece { opens_table, closes_table, is_requested, is_first_chunk, ..Piece::default() });
    }
    Ok(part)
}

/// Puts the stored rows of the chunk's range right, and returns the part with those changes.
fn recheck(chunk: &ReadChunk, table: &Table, file: &mut BatchWriter, state: &mut State) -> Result<Option<Part>> {
    let Some(stale) = state.shadow.stale_rows(table.version, &chunk.range, chunk.rows.iter())? else { return Ok(None) };
    for (stored, theirs) in &stale.rows {
        let change = RowChange { before: Some(stored), after: theirs.as_deref() };
        file.push(change)?;
        state.shadow.store_row(table.version, change, &[])?;
    }
    state.snapshot.rows_read += chunk.rows.count();
    let extent = match stale.has_more {
        true => Some(chunk.range.after.clone().map_or(Extent::Nothing, Extent::UpTo)),
        false => chunk.range.up_to.clone().map(Extent::UpTo),
    };
    let step = Chunk { extent, shadow: ShadowUse::Rechecks, condition: None };
    Ok(Some(Part { chunk: Some(step), ..Part::new(table.version, PartRole::Repair, file.end_part()?) }))
}

fn add_to_checksum(
    table: &Arc<Table>,
    chunk: &ReadChunk,
    watch: &mut Watch,
    checksums: &mut Checksums,
    state: &State,
) -> Result<()> {
    let (mut sum, layout) =
        (watch.sums.remove(&table.version).unwrap_or_default(), table.layout(state.version.flavor)?);
    for image in chunk.rows.iter() {
        sum.value = sum.value.wrapping_add(row_hash(table, &layout, image)?);
    }
    checksums.rows_read += chunk.rows.count();
    match chunk.range.up_to.clone() {
        None => checksums.compare(table, sum.value, &state.shadow),
        Some(bound) => {
            sum.extent = Extent::UpTo(bound);
            watch.sums.insert(table.version, sum);
        }
    }
    Ok(())
}
