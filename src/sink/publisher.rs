//! One entry of the log, item by item, through the filters and into an encoder.
//!
//! A cursor in the middle of an entry counts its items, which no setting changes.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use rustc_hash::FxHashMap;

use super::delivery::pump::Pump;
use super::delivery::take_over::Handover;
use super::formats::encoder::{Compiled, Encoder, Group, Row, SnapshotPlace};
use super::formats::notice;
use super::formats::provenance::Provenance;
use super::model::output::{Delivered, News, RowKind, row_starts};
use super::model::plan::{OutputPlan, OutputPlanner};
use super::model::settings::{Format, Mode};
use super::model::statement::PublishedStatement;
use crate::base::{Result, crash};
use crate::binlog::{Cell, Operation, RowLayout};
use crate::catalog::Table;
use crate::log::{
    ChangeReader, Cursor, Detail, Entry, Item, Lacks, LogPosition, Part, PartRole, Piece, RowOrigin, Rows,
    SchemaChange, ShadowUse,
};
use crate::source::Passed;
use crate::value::current_rows;

/// Old versions pile up under constant DDL, and are cheap to compile again.
const CACHED_TABLES: usize = 20_000;
/// One event of narrow rows can be megabytes of JSON, so it can be split after every so many rows.
const ROWS_BETWEEN_SPLITS: u32 = 32;

/// The rows of one table that are being published as a snapshot.
struct SnapshotPart<F> {
    table: Rc<Compiled<F>>,
    piece: Piece,
    rows: u64,
    seen: u64,
}

impl<F> SnapshotPart<F> {
    fn next_place(&mut self) -> SnapshotPlace {
        self.seen += 1;
        match (self.seen == 1 && self.piece.opens_table, self.seen == self.rows && self.piece.closes_table) {
            _ if self.piece.is_requested => SnapshotPlace::Incremental,
            (_, true) if self.piece.is_of_last_table => SnapshotPlace::Last,
            (_, true) => SnapshotPlace::LastOfTable,
            (true, _) if self.piece.is_of_first_table => SnapshotPlace::First,
            (true, _) => SnapshotPlace::FirstOfTable,
            _ => SnapshotPlace::Middle,
        }
    }
}

/// Reads the log for one connection of a sink, and gives the encoder what is to be published.
struct Publisher<'a, E: Encoder> {
    encoder: E,
    planner: OutputPlanner<'a>,
    /// The compiled tables, by version. `None` for tables that are not published.
    tables: FxHashMap<u64, Option<Rc<Compiled<E::Fragments>>>>,
    /// The revision of the inherited rules that they were compiled under.
    revision: u64,
    snapshot: Option<SnapshotPart<E::Fragments>>,
    /// The versions of the entry's first and last tables with snapshot rows to publish.
    snapshot_ends: Option<(u64, u64)>,
    provenance: Provenance,
    handover: Option<&'a Handover>,
    /// How many bytes of the current event's images the output's bookmark has been given.
    passed: usize,
}

/// Publishes until the log is closed and all of it is delivered, or until a stop is requested.
pub fn publish(encoder: impl Encoder, planner: OutputPlanner, handover: Option<&Handover>, pump: Pump) -> Result<()> {
    let (tables, revision, snapshot, snapshot_ends, provenance, passed) = Default::default();
    Publisher { encoder, planner, tables, revision, snapshot, snapshot_ends, provenance, handover, passed }.run(pump)
}

impl<E: Encoder> Publisher<'_, E> {
    fn run(mut self, mut pump: Pump<'_>) -> Result<()> {
        let (log, mut cursor) = (self.planner.log, pump.lag.cursor());
        for position in pump.outlet.output.take_passed_repairs() {
            self.repeat_deletes(position, &mut pump)?;
            pump.commit(cursor)?;
        }
        let mut reader = ChangeReader::open(log, cursor.position)?;
        reader.leave_no_cache();
        loop {
            // Asked first, since the log may grow and close right after its tip is reached.
            let is_closed = log.is_closed();
            let has_read = self.publish_entry(&mut reader, cursor.delivered, &mut pump)?;
            cursor = cursor.max(Cursor::at(reader.position()));
            if pump.stop.is_requested() || (is_closed && !has_read) {
                return pump.commit(cursor);
            }
            let now = Instant::now();
            let next_heartbeat = self.encoder.beat(now, &mut pump.outlet)?;
            pump.pass_time(cursor, has_read, now, next_heartbeat)?;
        }
    }

    /// Sends the deletes of a repair that lies before the cursor.
    fn repeat_deletes(&mut self, position: LogPosition, pump: &mut Pump<'_>) -> Result<()> {
        pump.outlet.output.hear(News::Rows(RowKind::Repeated));
        let mut reader = ChangeReader::open(self.planner.log, position)?;
        let outcome = reader.read_entry(|entry, item| {
            let Item::Rows(rows @ Rows { operation: Operation::Delete, origin: RowOrigin::Batch(part), .. }) = item
            else {
                return pump.stop.check();
            };
            let Some(table) = self.compiled(&rows.table.table)?.filter(|_| part.has_news_for(pump.name)) else {
                return Ok(());
            };
            let table = &self.keyed_for(table, rows.lacks)?;
            self.provenance.describe(&table.plan.published, &rows, &self.planner, self.encoder.cells())?;
            let (header, offset, provenance) = (rows.header, entry.note.end.offset, &self.provenance);
            let group = Group { entry, table, header, offset, is_logged: false, provenance };
            self.encoder.begin_group(&group, &mut pump.outlet)?;
            let (nulled, mut cells) = (self.nulled(rows.lacks), Vec::new());
            rows.changes().try_for_each(|change| {
                let before = split(&rows.table.layout, change?.before, nulled, &mut cells)?;
                let row = Row { before, after: None, number: 0, snapshot: None };
                self.encoder.row(&group, &row, &mut pump.outlet)
            })
        });
        outcome.map(drop)
    }

    /// The columns whose fillers are published as null. A schema may require a value, which the filler is.
    fn nulled<'l>(&self, lacks: &'l Lacks) -> &'l [usize] {
        let settings = self.planner.settings;
        let has_schemas = settings.format == Format::Debezium && (settings.debezium.schemas || settings.is_avro());
        if has_schemas { &[] } else { &lacks.columns }
    }

    /// Publishes the next entry but for its first `delivered` items, or returns false at the log's tip.
    fn publish_entry(&mut self, reader: &mut ChangeReader, delivered: u64, pump: &mut Pump<'_>) -> Result<bool> {
        let (mut items, mut delivered) = (0, Delivered { items: delivered, rows: 0 });
        reader.read_entry(|entry, item| {
            if let Item::Begin = item {
                crash::point("sink-after-read");
                let in_output = pump.outlet.mark(|bookmark| bookmark.enter(entry)).transpose()?;
                delivered = delivered.max(in_output.unwrap_or(Delivered::NOTHING));
            }
            let cursor = Cursor { position: entry.position, delivered: items };
            pump.outlet.is_muted = Delivered { items, rows: 0 } < delivered;
            let delivered_rows = (items == delivered.items && delivered.rows > 0).then_some(delivered.rows);
            items += 1;
            match item {
                Item::End => {
                    if delivered != Delivered::WHOLE {
                        self.end_part(entry, pump)?;
                        self.encoder.end_entry(entry, &mut pump.outlet)?;
                    }
                    pump.outlet.is_muted = false;
                    pump.outlet.mark(|bookmark| bookmark.leave(entry));
                    Ok(())
                }
                _ if delivered == Delivered::WHOLE => pump.stop.check(),
                Item::Begin => self.begin(entry, pump),
                Item::Part(part, logged) => self.begin_part(entry, part, &logged.table, pump),
                Item::Rows(rows) => {
                    self.passed = 0;
                    self.rows(entry, &rows, cursor, delivered_rows, pump)?;
                    pump.outlet.mark(|bookmark| bookmark.pass(&rows.images[self.passed..]));
                    Ok(())
                }
                Item::Remark(remark) => notice::publish(entry, &remark, &self.planner, &mut pump.outlet),
            }
        })
    }

    fn begin(&mut self, entry: &Entry, pump: &mut Pump<'_>) -> Result<()> {
        let OutputPlanner { log, selection, .. } = self.planner;
        let revision = selection.inheritance.revision();
        if std::mem::replace(&mut self.revision, revision) != revision {
            self.forget_tables();
        }
        self.snapshot_ends = None;
        for part in entry.note.batch().into_iter().flat_map(|batch| &batch.parts).filter(|part| part.rows > 0) {
            if part.is_snapshot_for(pump.name) && selection.wants_snapshot(&*log.table(part.version)?) {
                self.snapshot_ends.get_or_insert((part.version, 0)).1 = part.version;
            }
        }
        match &entry.note.detail {
            Detail::Restart(restart) => {
                notice::publish_for_jump(entry, &restart.doubtful, &self.planner, &mut pump.outlet)
            }
            Detail::Schema(_) if self.passed_by_predecessor(entry).is_some_and(Passed::has_statement) => Ok(()),
            Detail::Schema(change) if self.planner.settings.mode != Mode::CascadesOnly => {
                self.schema_change(entry, change, pump)?;
                notice::publish_for_statement(entry, &change.change, &self.planner, &mut pump.outlet)
            }
            _ => Ok(()),
        }
    }

    fn schema_change(&mut self, entry: &Entry, change: &SchemaChange, pump: &mut Pump<'_>) -> Result<()> {
        if !change.truncates {
            return PublishedStatement::resolve(change, &self.planner, |it| {
                self.encoder.statement(entry, it, &mut pump.outlet)
            });
        }
        for version in change.change.tables.iter().filter_map(|step| step.after) {
            if let Some(table) = &self.compiled(&self.planner.log.table(version)?)? {
                let (header, offset) = (entry.header, entry.note.start);
                let group = Group { entry, table, header, offset, is_logged: true, provenance: &Provenance::default() };
                self.encoder.truncate(&group, &mut pump.outlet)?;
            }
        }
        Ok(())
    }

    fn begin_part(&mut self, entry: &Entry, part: &Part, table: &Arc<Table>, pump: &mut Pump<'_>) -> Result<()> {
        self.end_part(entry, pump)?;
        if self.planner.selection.publishes(&table.name) {
            tell_of_part(part, table, pump);
        }
        if part.is_snapshot_for(pump.name)
            && (self.planner.selection.wants_snapshot(table) || part.piece.is_some_and(|piece| piece.is_requested))
            && let Some(table) = self.compiled(table)?
        {
            let (first, last) = self.snapshot_ends.unwrap_or_default();
            let (is_of_first_table, is_of_last_table) = (first == part.version, last == part.version);
            let piece = part.piece.unwrap_or(Piece {
                opens_table: true,
                closes_table: true,
                is_of_first_table,
                is_of_last_table,
                ..Piece::default()
            });
            if piece.opens_table {
                self.encoder.begin_snapshot(entry, &table, &mut pump.outlet)?;
            }
            self.snapshot = Some(SnapshotPart { table, piece, rows: part.rows, seen: 0 });
        }
        Ok(())
    }

    fn end_part(&mut self, entry: &Entry, pump: &mut Pump<'_>) -> Result<()> {
        self.snapshot
            .take()
            .filter(|part| part.piece.closes_table)
            .map_or(Ok(()), |part| self.encoder.end_snapshot(entry, &part.table, &mut pump.outlet))
    }

    fn compiled(&mut self, table: &Arc<Table>) -> Result<Option<Rc<Compiled<E::Fragments>>>> {
        if let Some(known) = self.tables.get(&table.version) {
            return Ok(known.clone());
        }
        if self.tables.len() >= CACHED_TABLES {
            self.forget_tables();
        }
        if self.planner.selection.withholds_as_copy(&table.name) {
            tracing::warn!(
                "{} is not published: by its name it is a schema change tool's, and may hold rows or columns that \
                 [output] keeps back; see \"Working copies\" in docs/events.md",
                table.name
            );
        }
        let plan = self.planner.selection.publishes_version(table).then(|| self.planner.plan(table)).transpose()?;
        let compiled = plan.map(|plan| self.compile(plan)).transpose()?;
        self.tables.insert(table.version, compiled.clone());
        Ok(compiled)
    }

    fn forget_tables(&mut self) {
        self.tables.clear();
        self.provenance = Provenance::default();
    }

    /// The same table under the key that consumers know these rows by.
    fn keyed_for(&self, table: Rc<Compiled<E::Fragments>>, lacks: &Lacks) -> Result<Rc<Compiled<E::Fragments>>> {
        if !table.plan.key.iter().any(|field| lacks.columns.contains(&field.column)) {
            return Ok(table);
        }
        let is_known = lacks.former_key.iter().all(|column| !lacks.columns.contains(column));
        let plan =
            self.planner.plan_keyed_by(&table.plan.published.table, if is_known { &lacks.former_key } else { &[] });
        self.compile(plan)
    }

    fn compile(&self, plan: OutputPlan) -> Result<Rc<Compiled<E::Fragments>>> {
        Ok(Rc::new(Compiled { fragments: self.encoder.compile(&plan)?, plan }))
    }

    /// How much of the entry the program that fkrelay took over from has delivered, if it stopped there.
    fn passed_by_predecessor(&self, entry: &Entry) -> Option<Passed> {
        self.handover.filter(|handover| handover.position == entry.position).map(|handover| handover.passed)
    }

    /// `delivered_rows` is given for an event that was split, and is muted until that row.
    fn rows(
        &mut self,
        entry: &Entry,
        rows: &Rows<'_>,
        cursor: Cursor,
        delivered_rows: Option<u32>,
        pump: &mut Pump<'_>,
    ) -> Result<()> {
        let mut unread = None;
        let (annotation, is_wanted) = match (rows.origin, self.planner.settings.mode) {
            (RowOrigin::Binlog(annotation), mode) => {
                unread = annotation.unread.as_ref().filter(|it| mode == Mode::All && *it.sink == *pump.name);
                unread.take_if(|_| pump.outlet.output.may_hold_unread_rows());
                let is_unread = unread.is_some_and(|it| it.before && it.after);
                (Some(annotation), !is_unread && (mode != Mode::CascadesOnly || annotation.cause.is_some()))
            }
            (RowOrigin::Batch(part), _) if !part.is_for(pump.name) => (None, false),
            (RowOrigin::Batch(Part { role: PartRole::Repair | PartRole::Difference, .. }), mode) => {
                (None, mode != Mode::CascadesOnly)
            }
            (RowOrigin::Batch(Part { role: PartRole::Fill, .. }), _) => (None, true),
            (RowOrigin::Batch(_), _) => (None, self.snapshot.is_some()),
        };
        let Some(table) = (if is_wanted { self.compiled(&rows.table.table)? } else { None }) else {
            return if self.encoder.holds_row() { Ok(()) } else { pump.offer_split(entry, cursor) };
        };
        if let Some(part) = self.snapshot.as_mut().filter(|_| pump.outlet.is_muted && delivered_rows.is_none()) {
            part.seen += rows.changes().count() as u64;
            return pump.offer_split(entry, cursor);
        }
        let cause = annotation.and_then(|annotation| annotation.cause.as_ref());
        let table = &self.keyed_for(table, rows.lacks)?;
        self.provenance.describe(&table.plan.published, rows, &self.planner, self.encoder.cells())?;
        if !self.provenance.unavailable.is_empty() {
            pump.outlet.output.hear(News::Doubt(&rows.table.table.name));
        }
        let (passed, nulled) = (self.passed_by_predecessor(entry), self.nulled(rows.lacks));
        let is_fill = rows.operation == Operation::Insert
            && matches!(rows.origin, RowOrigin::Batch(Part { role: PartRole::Fill | PartRole::Difference, .. }));
        let group = Group {
            entry,
            table,
            header: rows.header,
            offset: annotation.map_or(entry.note.end.offset, |annotation| annotation.source_offset),
            is_logged: annotation.is_some(),
            provenance: &self.provenance,
        };
        let (layout, mut before, mut after) = (&rows.table.layout, Vec::new(), Vec::new());
        let mut has_begun = false;
        for (index, change) in (0..).zip(rows.changes()) {
            let snapshot =
                self.snapshot.as_mut().map(SnapshotPart::next_place).or(is_fill.then_some(SnapshotPlace::Incremental));
            let Some(mut change) = current_rows(&rows.table.table, layout, change?)? else { continue };
            let number = annotation.map_or(0, |it| it.row.saturating_add(if cause.is_some() { 0 } else { index }));
            if passed.is_some_and(|passed| passed.has_row(group.offset, number)) {
                continue;
            }
            // A row whose key crosses the snapshot's front is new to consumers, or gone until it is read.
            if let Some(unread) = unread {
                change.before.take_if(|_| unread.before);
                change.after.take_if(|_| unread.after);
            }
            let goes_on_here = pump.outlet.is_muted && delivered_rows.is_some_and(|rows| index >= rows);
            if !std::mem::replace(&mut has_begun, true) {
                self.encoder.release(&mut pump.outlet)?;
                pump.offer_split(entry, cursor)?;
                pump.outlet.is_muted &= !goes_on_here;
                pump.outlet.output.hear(News::Rows(kind_of(rows.origin)));
                self.encoder.begin_group(&group, &mut pump.outlet)?;
            } else if goes_on_here {
                self.encoder.release(&mut pump.outlet)?;
                pump.outlet.is_muted = false;
            } else if index % ROWS_BETWEEN_SPLITS == 0 && pump.wants_split_in_event() {
                self.encoder.release(&mut pump.outlet)?;
                let start = row_starts(rows).nth(index as usize).unwrap_or(self.passed);
                pump.outlet.mark(|bookmark| bookmark.pass(&rows.images[self.passed..start]));
                self.passed = start;
                pump.offer_split(entry, cursor)?;
            }
            let row = Row {
                before: split(layout, change.before, nulled, &mut before)?,
                after: split(layout, change.after, nulled, &mut after)?,
                number,
                snapshot,
            };
            self.encoder.row(&group, &row, &mut pump.outlet)?;
        }
        // A delivered row must not be held back until the outlet is open again.
        if pump.outlet.is_muted { self.encoder.release(&mut pump.outlet) } else { Ok(()) }
    }
}

fn kind_of(origin: RowOrigin<'_>) -> RowKind {
    match origin {
        RowOrigin::Binlog(annotation) if annotation.unread.as_ref().is_some_and(|it| it.after) => RowKind::Unread,
        RowOrigin::Binlog(_) => RowKind::Logged,
        RowOrigin::Batch(Part { role: PartRole::Snapshot, .. }) => RowKind::Snapshot,
        RowOrigin::Batch(_) => RowKind::Repair,
    }
}

fn tell_of_part(part: &Part, table: &Table, pump: &mut Pump<'_>) {
    let (output, chunk) = (&mut pump.outlet.output, part.chunk.as_ref());
    if part.has_news_for(pump.name) {
        output.hear(News::Doubt(&table.name));
    }
    let replaces = chunk.is_some_and(|chunk| chunk.shadow == ShadowUse::Replaces);
    if !part.is_snapshot_for(pump.name) {
        if replaces {
            output.hear(News::SnapshotFallsShort(table));
        }
        return;
    }
    if pump.outlet.is_muted || chunk.is_some_and(|chunk| chunk.condition.is_some()) {
        return;
    }
    let is_read_whole = chunk.is_none() || !table.can_be_upserted();
    if replaces || part.piece.is_none_or(|piece| piece.is_first_chunk || (piece.opens_table && is_read_whole)) {
        output.hear(News::SnapshotBegins(table));
    }
    if part.piece.is_none_or(|piece| piece.closes_table) {
        output.hear(News::SnapshotEnds(table));
    }
}

#[inline]
fn split<'a, 'c>(
    layout: &RowLayout,
    image: Option<&'a [u8]>,
    nulled: &[usize],
    cells: &'c mut Vec<Cell<'a>>,
) -> Result<Option<&'c [Cell<'a>]>> {
    let Some(image) = image else { return Ok(None) };
    layout.split_into(image, cells)?;
    nulled.iter().for_each(|&column| cells.get_mut(column).into_iter().for_each(|cell| *cell = None));
    Ok(Some(cells))
}
