//! One transaction's events, kept until it is known to have committed.

use std::fs::File;
use std::io::{BufReader, Read, Seek, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use smart_default::SmartDefault;

use crate::base::{OnDisk, Result};
use crate::binlog::event::HEADER_BYTES;
use crate::binlog::{Bytes, Event, Header};

/// The body's length, the source offset and the header.
const RECORD_HEAD_BYTES: usize = 4 + 8 + HEADER_BYTES;

/// How many bytes a spool may hold in memory, and the folder that takes the rest.
#[derive(Clone)]
pub(super) struct SpoolLimits {
    pub memory_bytes: usize,
    pub folder: Arc<Path>,
}

/// One of a transaction's events, as it is read back from the spool.
pub struct SpooledEvent<'a> {
    pub event: Event<'a>,
    /// Where it began in the source's file.
    pub offset: u64,
    /// A rollback came after it, which undid it unless its table has no transactions.
    pub is_undone: bool,
}

/// Holds a transaction's events in memory or, past a limit, in a file, and notes which a rollback undid.
#[derive(SmartDefault)]
pub(super) struct Spool {
    /// The first `spilled_bytes` of the records, and the folder that they are in. The rest are in `memory`.
    file: Option<(File, Arc<Path>)>,
    spilled_bytes: u64,
    #[default(Vec::with_capacity(1024))]
    memory: Vec<u8>,
    undone: Vec<Range<u64>>,
}

impl Spool {
    pub fn mark(&self) -> u64 {
        self.spilled_bytes + self.memory.len() as u64
    }

    pub fn undo_from(&mut self, mark: u64) {
        while self.undone.pop_if(|range| range.start >= mark).is_some() {}
        self.undone.push(mark..self.mark());
    }

    pub fn push(&mut self, event: Event<'_>, offset: u64, limits: &SpoolLimits) -> Result<()> {
        self.memory.extend_from_slice(&(event.body.len() as u32).to_le_bytes());
        self.memory.extend_from_slice(&offset.to_le_bytes());
        self.memory.extend_from_slice(&event.header.encode(0, 0));
        if self.memory.len() + event.body.len() <= limits.memory_bytes {
            self.memory.extend_from_slice(event.body);
            return Ok(());
        }
        let (file, folder) = match &mut self.file {
            Some(spilled) => spilled,
            none => none.insert((tempfile::tempfile_in(&limits.folder).on(&limits.folder)?, limits.folder.clone())),
        };
        file.write_all(&self.memory).and_then(|()| file.write_all(event.body)).on(folder)?;
        self.spilled_bytes += (self.memory.len() + event.body.len()) as u64;
        self.memory.clear();
        Ok(())
    }

    /// Nothing may be pushed after the first reading.
    pub fn read(&self, mut visit: impl FnMut(SpooledEvent<'_>) -> Result<()>) -> Result<()> {
        let mut mark = 0;
        let mut undone = self.undone.iter().peekable();
        let mut show = |mut head: Bytes<'_>, body: &[u8], mark: &mut u64| {
            let (_length, offset, header) = (head.u32()?, head.u64()?, Header::parse(&mut head)?);
            while undone.next_if(|range| range.end <= *mark).is_some() {}
            let is_undone = undone.peek().is_some_and(|range| range.contains(mark));
            *mark += (RECORD_HEAD_BYTES + body.len()) as u64;
            visit(SpooledEvent { event: Event { header, body }, offset, is_undone })
        };
        let body_length = |head: &[u8]| Bytes(head).u32().map(|length| length as usize);
        if let Some((file, folder)) = &self.file {
            let mut reader = BufReader::with_capacity(256 << 10, file);
            reader.rewind().on(folder)?;
            let (mut head, mut body) = ([0; RECORD_HEAD_BYTES], Vec::new());
            while mark < self.spilled_bytes {
                reader.read_exact(&mut head).on(folder)?;
                body.resize(body_length(&head)?, 0);
                reader.read_exact(&mut body).on(folder)?;
                show(Bytes(&head), &body, &mut mark)?;
            }
        }
        let mut records = Bytes(&self.memory);
        while !records.is_empty() {
            let head = records.take(RECORD_HEAD_BYTES)?;
            show(Bytes(head), records.take(body_length(head)?)?, &mut mark)?;
        }
        Ok(())
    }
}
