//! Reading the log event by event, with every checksum verified.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::handle::Log;
use super::position::LogPosition;
use crate::base::{Error, Kind, OnDisk, Result, damage};
use crate::binlog::Event;
use crate::binlog::event::HEADER_BYTES;

const READ_BYTES: usize = 128 << 10;
/// A reader that gives up cached pages does it in steps, and leaves the latest ones to readers that are a little behind.
const UNCACHED_AT_ONCE: u64 = 2 << 20;
const LEFT_CACHED: u64 = 8 << 20;

/// An event of the log, both parsed and as its stored bytes.
#[derive(Clone, Copy)]
pub struct FramedEvent<'a> {
    pub event: Event<'a>,
    /// The whole event as stored, header and checksum included.
    pub bytes: &'a [u8],
}

/// One file of checksummed events.
pub(super) struct EventFile {
    path: PathBuf,
    file: File,
    offset: u64,
    buffer: Vec<u8>,
    /// The part of `buffer` that holds the file from `offset` on.
    unread: Range<usize>,
    /// Set if the system is to drop what has been read from its cache. It has been told so up to here.
    uncached: Option<u64>,
}

impl EventFile {
    pub fn open(path: &Path, offset: u64) -> Result<Self> {
        let file = File::open(path).on(path)?;
        Ok(Self { path: path.to_owned(), file, offset, buffer: Vec::new(), unread: 0..0, uncached: None })
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn length(&self) -> Result<u64> {
        Ok(self.file.metadata().on(&self.path)?.len())
    }

    pub fn seek(&mut self, offset: u64) {
        self.unread = match offset.checked_sub(self.offset) {
            Some(ahead) if ahead <= self.unread.len() as u64 => self.unread.start + ahead as usize..self.unread.end,
            _ => 0..0,
        };
        self.offset = offset;
    }

    /// Nothing at or past `limit` is read: the writer may still change it.
    pub fn next(&mut self, limit: u64) -> Result<FramedEvent<'_>> {
        self.fill(HEADER_BYTES, limit)?;
        let length =
            Event::framed_length(&self.buffer[self.unread.clone()]).map_err(|error| self.damage(error.cause()))?;
        self.fill(length, limit)?;
        let bytes = &self.buffer[self.unread.start..][..length];
        let event = Event::parse(bytes).map_err(|error| damage(&self.path, self.offset, error.cause()))?;
        self.unread.start += length;
        self.offset += length as u64;
        Ok(FramedEvent { event, bytes })
    }

    fn fill(&mut self, wanted: usize, limit: u64) -> Result<()> {
        let held = self.unread.len();
        if held >= wanted {
            return Ok(());
        }
        let available = usize::try_from(limit.saturating_sub(self.offset)).unwrap_or(usize::MAX);
        if available < wanted {
            return Err(self.damage("the file ends in the middle of an event"));
        }
        let capacity = wanted.max(READ_BYTES);
        self.buffer.copy_within(self.unread.clone(), 0);
        self.buffer.resize(capacity, 0);
        self.buffer.shrink_to(2 * capacity);
        let end = capacity.min(available);
        self.unread = 0..held;
        match self.file.read_exact_at(&mut self.buffer[held..end], self.offset + held as u64) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                return Err(self.damage("the file is cut short"));
            }
            outcome => outcome.on(&self.path)?,
        }
        self.unread.end = end;
        if self.uncached.is_some_and(|uncached| self.offset >= uncached + LEFT_CACHED + UNCACHED_AT_ONCE) {
            self.uncache_before(self.offset - LEFT_CACHED);
        }
        Ok(())
    }

    fn uncache_before(&mut self, end: u64) {
        // The system drops only whole pages, and may keep them in larger units, so the last step's end is named again.
        let start = self.uncached.replace(end).unwrap_or(0).saturating_sub(UNCACHED_AT_ONCE);
        let [start, length] = [start, end - start].map(|it| it as libc::off_t);
        // SAFETY: the descriptor is open for the length of the call. If it fails, the pages only stay longer.
        unsafe { libc::posix_fadvise(self.file.as_raw_fd(), start, length, libc::POSIX_FADV_DONTNEED) };
    }

    pub fn damage(&self, cause: &str) -> Error {
        damage(&self.path, self.offset, cause)
    }
}

/// Reads from a position to the log's tip, across files.
pub struct EventReader {
    log: Log,
    number: u32,
    file: EventFile,
    limit: u64,
}

impl EventReader {
    /// `position` must be the start of an event. Fails with `Kind::Purged` if its file is gone.
    pub fn open(log: &Log, position: LogPosition) -> Result<Self> {
        if log.file(position.file).is_none() {
            return Err(Error::new(
                Kind::Purged,
                format!("{} is not in fkrelay's log any more, or never was", position.file_name()),
            ));
        }
        let file = EventFile::open(&log.path_of(position.file), position.offset)?;
        Ok(Self { log: log.clone(), number: position.file, file, limit: 0 })
    }

    /// Has the system drop what has been read from its cache, where it would push the shadow out.
    pub(super) fn leave_no_cache(&mut self) {
        self.file.uncached = Some(0);
    }

    /// Where the next event begins. After a rotate event it is still the old file's end.
    pub fn position(&self) -> LogPosition {
        LogPosition { file: self.number, offset: self.file.offset() }
    }

    /// Moves to another event of the same file.
    pub fn seek(&mut self, offset: u64) {
        self.file.seek(offset);
    }

    /// Whether an event can be read now. Moves to the next file at the end of one.
    pub fn has_next(&mut self) -> Result<bool> {
        while self.file.offset() >= self.limit {
            let tip = self.log.tip().position;
            if self.number >= tip.file {
                self.limit = if self.number == tip.file { tip.offset } else { 0 };
                return Ok(self.file.offset() < self.limit);
            }
            self.limit = self.file.length()?;
            if self.file.offset() >= self.limit {
                let mut next = Self::open(&self.log, LogPosition::start_of(self.number + 1))?;
                next.file.uncached = self.file.uncached.map(|_| 0);
                *self = next;
            }
        }
        Ok(true)
    }

    /// `None` at the tip, which is always the end of an entry.
    pub fn next_event(&mut self) -> Result<Option<FramedEvent<'_>>> {
        if self.has_next()? { self.file.next(self.limit).map(Some) } else { Ok(None) }
    }

    /// Reads the next event, which must be there.
    pub(super) fn expect_event(&mut self) -> Result<Event<'_>> {
        Ok(self.file.next(self.limit)?.event)
    }
}
