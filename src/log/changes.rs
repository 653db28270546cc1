//! Reading the log as row changes with their tables, for sinks and for the shadow's replay.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::SourceState;
use super::annotation::Annotation;
use super::batch::BatchFile;
use super::handle::Log;
use super::note::{Batch, Detail, Lacks, Note, OMITTED_TAG, Part, Remark, from_json, tagged};
use super::partial::PartialRows;
use super::position::LogPosition;
use super::reader::EventReader;
use crate::base::{Error, Result};
use crate::binlog::{Gtid, GtidEvent, Header, Operation, RowChanges, RowLayout, RowsEvent};
use crate::catalog::Table;

/// Old versions pile up under constant DDL, and are cheap to load again.
const CACHED_TABLES: usize = 50_000;

/// The head of one transaction, batch or note of progress in the log. Its content comes as `Item`s.
pub struct Entry {
    pub position: LogPosition,
    pub note: Note,
    /// The time and server id of the transaction, or of the snapshot.
    pub header: Header,
    /// `None` for entries that hold no source transaction, and for old servers.
    pub gtid: Option<GtidEvent>,
}

impl Entry {
    pub fn end(&self) -> LogPosition {
        LogPosition { offset: self.position.offset + self.note.length, ..self.position }
    }

    pub fn id(&self) -> Option<Gtid> {
        self.gtid.and_then(|event| event.gtid)
    }

    /// Moves `source` past the entry.
    pub fn advance(&self, source: &mut SourceState) {
        source.advance(&self.note);
        self.id().into_iter().for_each(|gtid| source.gtids.add(gtid));
    }
}

/// One version of a table, with the layout of its row images in the log.
pub struct LoggedTable {
    pub table: Arc<Table>,
    pub layout: RowLayout,
}

/// Whether rows are a transaction's, or were read from a table into a batch.
#[derive(Clone, Copy)]
pub enum RowOrigin<'a> {
    /// Logged by the source, or added if the annotation has a cause.
    Binlog(&'a Annotation),
    Batch(&'a Part),
}

/// Changes of one kind to one table. A system-versioned table's come as the server logs them.
pub struct Rows<'a> {
    pub table: &'a LoggedTable,
    pub operation: Operation,
    pub header: Header,
    pub origin: RowOrigin<'a>,
    pub images: &'a [u8],
    pub(crate) lacks: &'a Lacks,
}

impl<'a> Rows<'a> {
    pub fn changes(&self) -> RowChanges<'a> {
        RowChanges::new(&self.table.layout, self.operation, self.images)
    }
}

/// One step in the reading of an entry, from `Begin` to `End`.
pub enum Item<'a> {
    Begin,
    /// Comes before the rows of each part of a batch, even an empty one.
    Part(&'a Part, &'a LoggedTable),
    Rows(Rows<'a>),
    Remark(Remark),
    End,
}

/// Reads the log entry by entry, and gives each rows event its table's definition.
pub struct ChangeReader {
    log: Log,
    events: EventReader,
    tables: TableCache,
}

impl ChangeReader {
    /// Rows events that are for replication clients alone, such as those of the server's own tables, get ids from here up.
    pub const FIRST_SYSTEM_TABLE_ID: u64 = 0x7000_0000;

    /// The table id of a rows event that sinks and the shadow pass over.
    pub(crate) fn id_for_clients(id: u64) -> u64 {
        Self::FIRST_SYSTEM_TABLE_ID + id % (1 << 27)
    }

    /// `position` is the start of a file, or the start or end of an entry.
    pub fn open(log: &Log, position: LogPosition) -> Result<Self> {
        Ok(Self { log: log.clone(), events: EventReader::open(log, position)?, tables: TableCache::default() })
    }

    /// For a reader that is most likely the last to need what it reads.
    pub(crate) fn leave_no_cache(&mut self) {
        self.events.leave_no_cache();
    }

    /// The end of the last entry read.
    pub fn position(&self) -> LogPosition {
        self.events.position()
    }

    /// Shows `visit` the next entry from `Begin` to `End`, or returns false at the log's tip.
    /// An entry may be gigabytes long, but its items are no larger than one event.
    pub fn read_entry(&mut self, visit: impl FnMut(&Entry, Item<'_>) -> Result<()>) -> Result<bool> {
        let Some(entry) = self.next_entry()? else { return Ok(false) };
        self.read_content(&entry, visit).map(|_| true)
    }

    /// Reads the entry that `next_entry` has just returned. Returns the table versions of which it may lack rows that
    /// no reader needed, or that were not read yet.
    pub(crate) fn read_content(
        &mut self,
        entry: &Entry,
        mut visit: impl FnMut(&Entry, Item<'_>) -> Result<()>,
    ) -> Result<Vec<u64>> {
        let mut omitted = Vec::new();
        visit(entry, Item::Begin)?;
        if let Some(batch) = entry.note.batch() {
            self.read_batch(entry, batch, &mut visit)?;
        }
        if let Detail::Remarks(remarks) = &entry.note.detail {
            remarks.iter().try_for_each(|remark| visit(entry, Item::Remark(remark.clone())))?;
        }
        let mut annotation = Annotation::default();
        while self.events.position() < entry.end() {
            let event = self.events.expect_event()?;
            let header = event.header;
            if RowsEvent::is_kind(header.kind) {
                let RowsEvent { table_id, operation, images, .. } = RowsEvent::parse(&event)?;
                if table_id < Self::FIRST_SYSTEM_TABLE_ID {
                    let (table, origin) = (self.tables.get(&self.log, table_id)?, RowOrigin::Binlog(&annotation));
                    let rows = Rows { table, operation, header, origin, images, lacks: Lacks::NOTHING };
                    visit(entry, Item::Rows(rows))?;
                }
            } else if let Some(next) = Annotation::parse(&event)? {
                annotation = next;
            } else if let Some(PartialRows { annotation, lacks, version, operation, images }) =
                PartialRows::parse(&event)?
            {
                let (table, origin) = (self.tables.get(&self.log, version)?, RowOrigin::Binlog(&annotation));
                visit(entry, Item::Rows(Rows { table, operation, header, origin, images, lacks: &lacks }))?;
            } else if let Some(remark) = Remark::parse(&event)? {
                visit(entry, Item::Remark(remark))?;
            } else if let Some(versions) = tagged(&event, OMITTED_TAG) {
                omitted = from_json(versions)?;
            }
        }
        visit(entry, Item::End).map(|()| omitted)
    }

    /// Passes over what is left of the entry that `next_entry` has returned.
    pub(crate) fn skip(&mut self, entry: &Entry) {
        self.events.seek(entry.end().offset);
    }

    /// The next entry's head. Its content is not read.
    pub(crate) fn skip_entry(&mut self) -> Result<Option<Entry>> {
        Ok(self.next_entry()?.inspect(|entry| self.skip(entry)))
    }

    pub(crate) fn next_entry(&mut self) -> Result<Option<Entry>> {
        while self.events.has_next()? {
            let position = self.events.position();
            let event = self.events.expect_event()?;
            let Some(note) = Note::parse(&event)? else { continue };
            let mut entry = Entry { position, note, header: event.header, gtid: None };
            let second = self.events.position();
            if second < entry.end() {
                let event = self.events.expect_event()?;
                if GtidEvent::is_kind(event.header.kind) {
                    entry.gtid = Some(GtidEvent::parse(&event)?);
                } else {
                    self.events.seek(second.offset);
                }
            }
            return Ok(Some(entry));
        }
        Ok(None)
    }

    fn read_batch(
        &mut self,
        entry: &Entry,
        batch: &Batch,
        visit: &mut impl FnMut(&Entry, Item<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut file = BatchFile::open(&self.log.folder().join(entry.position.batch_name()))?;
        for part in &batch.parts {
            let table = self.tables.get(&self.log, part.version)?;
            visit(entry, Item::Part(part, table))?;
            file.read_part(&part.bytes, |operation, images| {
                let (header, origin) = (entry.header, RowOrigin::Batch(part));
                visit(entry, Item::Rows(Rows { table, operation, header, origin, images, lacks: &part.lacks }))
            })?;
        }
        Ok(())
    }
}

#[derive(Default)]
struct TableCache(FxHashMap<u64, LoggedTable>);

impl TableCache {
    fn get(&mut self, log: &Log, version: u64) -> Result<&LoggedTable> {
        if self.0.len() > CACHED_TABLES {
            self.0.clear();
        }
        Ok(match self.0.entry(version) {
            std::collections::hash_map::Entry::Occupied(cached) => cached.into_mut(),
            std::collections::hash_map::Entry::Vacant(slot) => {
                let table = log.table(version)?;
                let flavor = log.flavor().ok_or_else(|| Error::internal("the log has no file"))?;
                slot.insert(LoggedTable { layout: table.layout(flavor)?, table })
            }
        })
    }
}

impl Log {
    /// Whether it has the file, and that opens with a restart from an empty catalog.
    pub fn begins_anew(&self, file: u32) -> Result<bool> {
        let open = |_| ChangeReader::open(self, LogPosition::start_of(file))?.next_entry();
        let entry = self.file(file).map(open).transpose()?.flatten();
        Ok(entry.is_some_and(|it| matches!(it.note.detail, super::Detail::Restart(it) if it.begins_anew)))
    }
}
