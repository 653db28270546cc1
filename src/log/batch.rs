//! Files of rows that were read from the source's tables.
//!
//! They lie beside the log, so replication clients never get them, and join it only when they
//! are complete. They hold rows events and no more.

use std::fs;
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::thread::JoinHandle;

use tempfile::NamedTempFile;

use super::handle::Log;
use super::position::LogPosition;
use super::reader::EventFile;
use crate::base::{Error, Flavor, OnDisk, Result, damage, sync_folder, threads};
use crate::binlog::{Header, Operation, RowChange, RowsEvent, event};

const EVENT_BYTES: usize = 64 << 10;

/// Writes a batch's rows to a scratch file, part by part, for the log to take once it is complete.
pub struct BatchWriter {
    file: NamedTempFile,
    length: u64,
    part_start: u64,
    part_rows: u64,
    operation: Operation,
    images: Vec<u8>,
    framed: Vec<u8>,
}

impl BatchWriter {
    /// The file is removed unless the log takes it.
    pub fn create(scratch: &Path) -> Result<Self> {
        let file = NamedTempFile::new_in(scratch).on(scratch)?;
        Ok(Self {
            file,
            length: 0,
            part_start: 0,
            part_rows: 0,
            operation: Operation::Insert,
            images: Vec::new(),
            framed: Vec::new(),
        })
    }

    pub fn push(&mut self, change: RowChange<'_>) -> Result<()> {
        if self.images.len() >= EVENT_BYTES || change.operation() != self.operation {
            self.write_event()?;
            self.operation = change.operation();
        }
        for image in [change.before, change.after].into_iter().flatten() {
            self.images.extend_from_slice(image);
        }
        self.part_rows += 1;
        Ok(())
    }

    /// Ends one table's rows, and returns their place and number.
    pub fn end_part(&mut self) -> Result<(Range<u64>, u64)> {
        self.write_event()?;
        let start = std::mem::replace(&mut self.part_start, self.length);
        Ok((start..self.length, std::mem::take(&mut self.part_rows)))
    }

    pub fn read(&self) -> Result<BatchFile> {
        BatchFile::open(self.file.path())
    }

    fn write_event(&mut self) -> Result<()> {
        if self.images.is_empty() {
            return Ok(());
        }
        // The part says which table it is, so the event names none.
        let mut head = Vec::new();
        RowsEvent::encode_head(Flavor::MariaDb, 0, 0, self.operation, 0, &mut head);
        let header = Header::default().sibling(self.operation.event_kind(Flavor::MariaDb));
        self.framed.clear();
        event::frame(&mut self.framed, header, 0, &[&head, &self.images]);
        self.images.clear();
        self.length += self.framed.len() as u64;
        self.file.as_file_mut().write_all(&self.framed).on(self.file.path())
    }

    /// Spares whoever puts the file into the log the wait for what is in it so far.
    pub(crate) fn sync(&self) -> Result<()> {
        self.file.as_file().sync_data().on(self.file.path())
    }

    /// Does what `sync` does on a thread of its own. Only that thread learns of a failure, so it must be joined.
    pub(crate) fn sync_beside(&self) -> Result<JoinHandle<Result<()>>> {
        let path = self.file.path().to_owned();
        let file = self.file.as_file().try_clone().on(&path)?;
        threads::spawn("rows-sync", move || file.sync_data().on(&path))
    }

    /// Makes it the batch of the entry at `position`.
    pub(super) fn persist(self, log: &Log, position: LogPosition) -> Result<()> {
        let (path, length) = (log.folder().join(position.batch_name()), self.length);
        self.sync()?;
        self.file.persist(&path).map_err(|failure| Error::disk(&path, &failure.error))?;
        *log.0.state.lock().batch_bytes.entry(position.file).or_default() += length;
        sync_folder(log.folder())
    }
}

/// A batch's file of rows, open for reading.
pub struct BatchFile(EventFile);

impl BatchFile {
    pub(super) fn open(path: &Path) -> Result<Self> {
        if fs::exists(path).on(path)? {
            EventFile::open(path, 0).map(Self)
        } else {
            Err(damage(path, 0, "the file is missing"))
        }
    }

    /// Shows `visit` the images of each event in one part.
    pub fn read_part(
        &mut self,
        bytes: &Range<u64>,
        mut visit: impl FnMut(Operation, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut rest = bytes.clone();
        while let Some((operation, images)) = self.take_event(&mut rest)? {
            visit(operation, images)?;
        }
        Ok(())
    }

    /// The images of the first event in `rest`, which then begins after it.
    pub(crate) fn take_event(&mut self, rest: &mut Range<u64>) -> Result<Option<(Operation, &[u8])>> {
        if rest.is_empty() {
            return Ok(None);
        }
        self.0.seek(rest.start);
        let framed = self.0.next(rest.end)?;
        rest.start += framed.bytes.len() as u64;
        RowsEvent::parse(&framed.event).map(|rows| Some((rows.operation, rows.images)))
    }
}
