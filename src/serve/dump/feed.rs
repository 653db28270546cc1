//! The run of events that one client gets. It reads files, and blocks.

use super::dialect::EventWriter;
use super::start::GtidFilter;
use crate::base::{Error, Result};
use crate::binlog::event::kind;
use crate::binlog::{GtidEvent, GtidState};
use crate::log::{Batch, EventReader, Log, LogPosition, Note, RepairCause};
use crate::serve::link::Outbox;
use crate::serve::locate::{not_in_log, unservable};

const BATCH_BYTES: usize = 256 << 10;
/// Bounds a batch that leaves everything out, so that heartbeats still go.
const BATCH_EVENTS: usize = 20_000;

pub struct DumpFeed {
    log: Log,
    reader: EventReader,
    filter: GtidFilter,
    dialect: EventWriter,
    /// The end of what has been sent or left out.
    pub position: LogPosition,
    /// The time of the last transaction, or zero.
    pub timestamp: u32,
    is_opened: bool,
    /// The note that opens a transaction, until its GTID says whether the client needs it.
    held_note: Vec<u8>,
    entry_end: u64,
    /// Inside a transaction that the client has.
    is_skipping: bool,
    /// The client has not been told that its position moved past what was left out.
    owes_position: bool,
    gtids: GtidState,
    /// A repair that the client lacks, with its end, unless it turns out to have a later transaction.
    missed: Option<(RepairCause, LogPosition)>,
}

impl DumpFeed {
    pub fn open(log: Log, position: LogPosition, filter: GtidFilter, dialect: EventWriter) -> Result<Self> {
        let file = log.served_file(position.file).ok_or_else(|| not_in_log(&log, &position.file_name()))?;
        Ok(Self {
            reader: EventReader::open(&log, position)?,
            gtids: file.start.gtids.clone(),
            log,
            filter,
            dialect,
            position,
            timestamp: 0,
            is_opened: false,
            held_note: Vec::new(),
            entry_end: 0,
            is_skipping: false,
            owes_position: false,
            missed: None,
        })
    }

    pub fn heartbeat(&mut self, out: &mut Outbox) {
        self.dialect.heartbeat(out, self.position);
    }

    /// Adds the next batch of events. True if that reached the end of the log.
    pub fn fill(&mut self, out: &mut Outbox) -> Result<bool> {
        if !std::mem::replace(&mut self.is_opened, true) {
            self.introduce(out)?;
        }
        for _ in 0..BATCH_EVENTS {
            if !self.reader.has_next()? {
                require_no_repair(self.missed)?;
                if std::mem::take(&mut self.owes_position) {
                    self.dialect.skipped_to(out, self.position, &self.gtids);
                }
                return Ok(true);
            }
            if out.bytes() >= BATCH_BYTES {
                break;
            }
            if self.reader.position().file != self.position.file {
                check_continues(&self.log, self.position.file)?;
                self.position = self.reader.position();
                self.dialect.go_to(out, self.position);
            }
            self.step(out)?;
        }
        Ok(false)
    }

    /// A client that begins inside a file still needs the file's format description.
    fn introduce(&mut self, out: &mut Outbox) -> Result<()> {
        self.dialect.go_to(out, self.position);
        let start = LogPosition::start_of(self.position.file);
        if self.position != start
            && let Some(format) = EventReader::open(&self.log, start)?.next_event()?
        {
            self.dialect.format(out, &format.event, 0);
        }
        Ok(())
    }

    fn step(&mut self, out: &mut Outbox) -> Result<()> {
        let start = self.reader.position();
        let framed = self.reader.next_event()?.ok_or_else(|| Error::internal("the log ends early"))?;
        let end = LogPosition { offset: start.offset + framed.bytes.len() as u64, ..start };
        let event_kind = framed.event.header.kind;
        let note = Note::parse(&framed.event)?;
        self.is_skipping &= note.is_none() && event_kind != kind::ROTATE;
        if let Some(note) = &note {
            self.missed = self.missed.or(note.batch().and_then(missing_from_log).map(|cause| (cause, end)));
            self.entry_end = start.offset + note.length;
            if self.entry_end > end.offset {
                self.held_note.extend_from_slice(framed.bytes);
                return Ok(());
            }
        } else if GtidEvent::is_kind(event_kind) {
            self.timestamp = framed.event.header.timestamp;
            let gtid = GtidEvent::parse(&framed.event)?.gtid;
            self.is_skipping = self.filter.has(gtid)?;
            self.missed.take_if(|_| self.is_skipping);
            require_no_repair(self.missed)?;
            if !self.is_skipping && std::mem::take(&mut self.owes_position) {
                self.dialect.skipped_to(out, self.position, &self.gtids);
            }
            gtid.into_iter().for_each(|gtid| self.gtids.add(gtid));
        }
        if self.is_skipping {
            self.held_note.clear();
            self.owes_position = true;
            self.position.offset = self.entry_end.max(end.offset);
            self.reader.seek(self.position.offset);
            return Ok(());
        }
        if std::mem::take(&mut self.owes_position) {
            self.dialect.skipped_to(out, self.position, &self.gtids);
        }
        if event_kind == kind::ROTATE {
            // Checked first: after this event the client would reconnect on the far side of the break.
            check_continues(&self.log, start.file)?;
        }
        if note.is_some() {
            self.dialect.note(out, framed.bytes, end)?;
        } else if self.held_note.is_empty() {
            self.dialect.event(out, framed, end);
        } else {
            self.dialect.opening(out, &std::mem::take(&mut self.held_note), framed, end)?;
        }
        self.position = end;
        Ok(())
    }
}

fn require_no_repair(missed: Option<(RepairCause, LogPosition)>) -> Result<()> {
    let Some((cause, end)) = missed else { return Ok(()) };
    Err(unservable(format!(
        "fkrelay has repaired rows here (reason: {}), and a replication client cannot get those changes; take a new \
         snapshot through this port, or go on from {end} if the client may differ from the source",
        cause.name()
    )))
}

fn missing_from_log(batch: &Batch) -> Option<RepairCause> {
    batch.parts.iter().filter(|part| part.rows > 0).find_map(|part| part.cause.filter(|it| it.is_missing_from_log()))
}

fn check_continues(log: &Log, file: u32) -> Result<()> {
    let next = LogPosition::start_of(file + 1);
    if log.file(next.file).ok_or_else(|| not_in_log(log, &next.file_name()))?.restarts {
        return Err(unservable(format!(
            "{} begins with a new snapshot of the source, and transactions before it are missing from the log; \
             take a new snapshot through this port",
            next.file_name()
        )));
    }
    Ok(())
}
