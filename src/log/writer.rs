//! Appending entries.

use std::collections::BTreeSet;
use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::annotation::Annotation;
use super::batch::BatchWriter;
use super::clock::Clock;
use super::handle::{Log, LogFile, Tip};
use super::note::{
    Batch, Detail, LoggedChange, Note, OMITTED_TAG, Origin, Remark, Restart, SourceState, TableStep, own_header,
};
use super::partial::PartialRows;
use super::position::LogPosition;
use super::recover;
use super::retention::Settings;
use super::syncer::Syncer;
use crate::base::{DataDir, Error, Flavor, OnDisk, Result, crash, since_epoch, to_json, write_atomically};
use crate::binlog::event::{self, flag, kind};
use crate::binlog::{
    Event, FormatDescription, Gtid, GtidEvent, Header, LogicalClock, QueryEvent, SourcePosition, TableMap,
};
use crate::catalog::CatalogChange;

const WRITE_BYTES: usize = 256 << 10;

/// The log's only writer. It appends entries, begins new files, and has them synced for readers to see.
pub struct LogWriter {
    log: Log,
    settings: Settings,
    syncer: Syncer,
    /// `None` until the first snapshot begins the log.
    current: Option<(Arc<File>, Arc<LogFile>)>,
    flavor: Flavor,
    /// The end of the last whole entry.
    committed: Tip,
    requested: LogPosition,
    clock: Clock,
    /// The size of the batches that the current file notes. They go only with it, so they count towards its size.
    batch_bytes: u64,
    /// What comes after the first `written` bytes of the file.
    buffer: Vec<u8>,
    written: u64,
    open: OpenEntry,
    scratch: Vec<u8>,
}

/// The first events of the entry being written. They hold its length, so they are written again.
#[derive(Default)]
struct OpenEntry {
    note: Option<Note>,
    header: Header,
    note_body: Vec<u8>,
    gtid_header: Option<Header>,
    gtid_body: Vec<u8>,
    gtid: Option<Gtid>,
    clock: LogicalClock,
}

fn now() -> u32 {
    since_epoch().as_secs() as u32
}

fn own_time(source: &SourceState) -> Header {
    Header { timestamp: now(), server_id: source.origin.server_id, ..Header::default() }
}

impl LogWriter {
    pub fn open(dir: &DataDir, settings: &Settings) -> Result<Self> {
        let (log, transactions) = recover::open(dir)?;
        let committed = Tip::clone(&log.tip());
        Ok(Self {
            settings: settings.clone(),
            syncer: Syncer::start(log.clone())?,
            current: log.latest_file().map(|file| open_file(&log, file)).transpose()?,
            flavor: log.flavor().unwrap_or(Flavor::MariaDb),
            requested: committed.position,
            written: committed.position.offset,
            committed,
            clock: Clock::after(transactions),
            batch_bytes: log.batch_bytes_of(log.tip().position.file),
            buffer: Vec::new(),
            open: OpenEntry::default(),
            scratch: Vec::new(),
            log,
        })
    }

    pub(crate) fn set_settings(&mut self, settings: &Settings) {
        self.settings = settings.clone();
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The end of the last whole entry, which may not be on disk yet.
    pub fn committed(&self) -> &Tip {
        &self.committed
    }

    /// Gives each new definition in `change` a version, and returns what a note needs of it.
    pub fn register(&mut self, change: &mut CatalogChange) -> Result<LoggedChange> {
        if change.tables.iter().filter_map(|step| step.after.as_ref()).any(|table| table.is_thinned()) {
            self.log.note_thinned()?;
        }
        let changed = change.tables.iter_mut().filter_map(|table| {
            let before = table.before.as_ref();
            table.after.as_mut().filter(|after| before != Some(after))
        });
        self.log.0.tables.register(changed)?;
        crash::point("log-tables-registered");
        let tables = change.tables.iter().map(|table| TableStep {
            before: table.before.as_ref().map(|table| table.version),
            after: table.after.as_ref().map(|table| table.version),
            rows: table.rows.clone(),
        });
        Ok(LoggedChange { databases: change.databases.clone(), tables: tables.collect() })
    }

    /// Removes the table definitions that retention has left without a use. `in_use` gives the
    /// versions that are needed at the log's end.
    pub(crate) fn trim_tables(&mut self, in_use: impl FnOnce() -> BTreeSet<u64>) -> Result<()> {
        let first_file = self.log.0.state.lock().files.keys().next().copied().unwrap_or(0);
        if !self.log.0.tables.is_due_for_trim(first_file) {
            return Ok(());
        }
        self.sync()?;
        self.log.0.tables.trim(self.committed.position.file, in_use())
    }

    /// Opens an entry. `gtid` is the source's event, if it logged one.
    pub fn begin(&mut self, note: Note, like: Header, gtid: Option<Event<'_>>) -> Result<()> {
        let open = &mut self.open;
        open.header = own_header(like);
        open.note_body.clear();
        note.encode(&mut open.note_body)?;
        open.note = Some(note);
        open.gtid_header = gtid.map(|event| event.header);
        open.gtid_body.clear();
        open.gtid_body.extend_from_slice(gtid.map_or(&[], |event| event.body));
        let parsed = gtid.as_ref().map(GtidEvent::parse).transpose()?;
        open.gtid = parsed.and_then(|event| event.gtid);
        open.clock = self.clock.next(parsed.map(|event| event.clock).unwrap_or_default());
        let opening = self.encode_opening(0)?;
        self.buffer.extend_from_slice(&opening);
        self.scratch = opening;
        Ok(())
    }

    /// Has a replica finish all entries that have begun before it begins any other.
    pub(crate) fn separate(&mut self) {
        self.clock.interrupt();
    }

    pub fn append(&mut self, header: Header, body: &[&[u8]]) -> Result<()> {
        let length = event::framed_length(body.iter().map(|part| part.len()).sum());
        let end = self.end() + length as u64;
        if length <= 2 * WRITE_BYTES {
            event::frame(&mut self.buffer, header, end, body);
            return if self.buffer.len() >= WRITE_BYTES { self.write_out() } else { Ok(()) };
        }
        // A huge event goes in pieces, so that it is not held twice.
        let (header, mut checksum) = (header.encode(length as u32, end as u32), crc32fast::Hasher::new());
        for piece in [&header[..]].iter().chain(body).flat_map(|part| part.chunks(WRITE_BYTES)) {
            checksum.update(piece);
            self.buffer.extend_from_slice(piece);
            self.write_out()?;
        }
        self.buffer.extend(checksum.finalize().to_le_bytes());
        Ok(())
    }

    /// Appends what precedes a rows event. `names` are the constraint's, for added rows.
    pub fn introduce_rows(
        &mut self,
        like: Header,
        annotation: &Annotation,
        names: &str,
        table_id: u64,
        table_map: &[u8],
    ) -> Result<()> {
        let mut body = std::mem::take(&mut self.scratch);
        body.clear();
        annotation.encode(self.flavor, names, &mut body);
        self.append(Annotation::header(self.flavor, like), &[&body])?;
        self.scratch = body;
        self.append(like.sibling(kind::TABLE_MAP), &[&TableMap::encode_id(table_id), table_map])
    }

    /// Appends a statement of fkrelay's own to a transaction of rows.
    pub(crate) fn append_statement(&mut self, like: Header, sql: &str) -> Result<()> {
        if let Some(gtid) = self.open.gtid_header {
            GtidEvent::allow_statements(gtid.kind, &mut self.open.gtid_body)?;
        }
        let header = Header { kind: kind::QUERY, flags: flag::SUPPRESS_USE, ..like };
        self.append(header, &[&QueryEvent::unchecked(0, sql.as_bytes()).encode()])
    }

    pub(crate) fn append_partial(&mut self, like: Header, rows: &PartialRows<'_>) -> Result<()> {
        self.append(own_header(like), &[&rows.encode_head()?, rows.images])
    }

    pub fn remark(&mut self, remark: &Remark) -> Result<()> {
        self.append(self.open.header, &[&remark.encode()?])
    }

    pub(crate) fn note_omitted(&mut self, versions: &BTreeSet<u64>) -> Result<()> {
        if versions.is_empty() { Ok(()) } else { self.append(self.open.header, &[OMITTED_TAG, &to_json(versions)?]) }
    }

    /// Ends the entry. Readers see it after the next `flush`, or when the file ends.
    pub fn commit(&mut self) -> Result<()> {
        let note = self.open.note.take().ok_or_else(|| Error::internal("no log entry is open"))?;
        let start = self.committed.position.offset;
        let opening = self.encode_opening(self.end() - start)?;
        // The buffer is written out between events, and never between the opening's two.
        match start.checked_sub(self.written) {
            Some(at) => self.buffer[at as usize..][..opening.len()].copy_from_slice(&opening),
            None => {
                self.write_out()?;
                crash::point("log-entry-unsealed");
                self.file()?.write_all_at(&opening, start).on(&self.path())?;
            }
        }
        self.scratch = opening;
        self.committed.position.offset = self.end();
        self.committed.source.advance(&note);
        if matches!(note.detail, Detail::Transaction | Detail::Schema(_)) {
            self.committed.timestamp = self.open.header.timestamp;
            self.clock.transactions += 1;
        }
        if let Some(gtid) = self.open.gtid {
            self.committed.source.gtids.add(gtid);
        }
        if self.end() + self.batch_bytes >= self.settings.file_size.0 { self.rotate(None) } else { Ok(()) }
    }

    /// Records that the source moved on without a transaction.
    pub fn progress(&mut self, position: SourcePosition, origin: Origin, format: &FormatDescription) -> Result<()> {
        self.append_note(position, Detail::Progress(origin))?;
        let is_upgraded = self.current.as_ref().is_some_and(|(_, file)| file.format != *format);
        if is_upgraded { self.rotate(Some(format)) } else { Ok(()) }
    }

    pub fn append_batch(&mut self, batch: Batch, rows: BatchWriter) -> Result<()> {
        rows.persist(&self.log, self.committed.position)?;
        self.batch_bytes += batch.parts.iter().map(|part| part.bytes.end - part.bytes.start).sum::<u64>();
        crash::point("batch-stored");
        self.append_note(self.committed.source.position.clone(), Detail::Batch(Box::new(batch)))
    }

    /// Appends an entry that holds just `remarks`, if there are any.
    pub(crate) fn append_remarks(&mut self, remarks: Vec<Remark>) -> Result<()> {
        if remarks.is_empty() {
            return Ok(());
        }
        self.append_note(self.committed.source.position.clone(), Detail::Remarks(remarks))
    }

    /// Appends an entry that holds no source transaction.
    fn append_note(&mut self, position: SourcePosition, detail: Detail) -> Result<()> {
        self.begin(Note::at(position, detail), own_time(&self.committed.source), None)?;
        self.commit()
    }

    /// Begins a file with a snapshot: the first file, or one that jumps ahead in the source.
    pub fn restart(&mut self, restart: Restart, rows: BatchWriter, format: &FormatDescription) -> Result<()> {
        self.start_file(restart.state.clone(), Detail::Restart(Box::new(restart)), format.clone(), Some(rows))
    }

    /// Ends the current file once it is a tenth of the retention age old, so that age can remove it.
    pub fn rotate_if_old(&mut self) -> Result<()> {
        let limit = (self.settings.retain_age.0.as_secs() / 10).max(1);
        let is_old =
            self.current.as_ref().is_some_and(|(_, file)| u64::from(now().saturating_sub(file.created)) >= limit);
        if is_old { self.rotate_if_used() } else { Ok(()) }
    }

    /// Ends the current file unless it holds nothing, so that retention can remove it.
    pub(crate) fn rotate_if_used(&mut self) -> Result<()> {
        let is_used = self.clock.transactions > 0
            || self.batch_bytes > 0
            || self.current.as_ref().is_some_and(|(_, file)| file.restarts);
        if is_used { self.rotate(None) } else { Ok(()) }
    }

    /// Starts putting all whole entries on disk, and returns at once.
    pub fn flush(&mut self) -> Result<()> {
        if self.requested == self.committed.position {
            return self.syncer.check();
        }
        self.write_out()?;
        self.requested = self.committed.position;
        self.syncer.request(self.file()?, self.committed.clone())
    }

    /// Returns when all whole entries are on disk and readers can see them.
    pub fn sync(&mut self) -> Result<()> {
        self.flush()?;
        self.syncer.wait()
    }

    /// Drops an unfinished entry, and syncs the whole ones.
    pub fn abandon_entry(&mut self) -> Result<()> {
        let start = self.committed.position.offset;
        if self.end() > start {
            self.open.note = None;
            self.buffer.truncate(start.saturating_sub(self.written) as usize);
            self.written = self.written.min(start);
            self.file()?.set_len(self.written).on(&self.path())?;
        }
        self.sync()
    }

    fn rotate(&mut self, upgraded: Option<&FormatDescription>) -> Result<()> {
        let Some((_, file)) = &self.current else { return Ok(()) };
        let (state, format) = (self.committed.source.clone(), upgraded.unwrap_or(&file.format).clone());
        self.start_file(state.clone(), Detail::FileStart(Box::new(state)), format, None)
    }

    /// The new file appears whole or not at all. Until it does, the rotate event is a torn tail.
    fn start_file(
        &mut self,
        state: SourceState,
        detail: Detail,
        format: FormatDescription,
        rows: Option<BatchWriter>,
    ) -> Result<()> {
        let next = LogPosition::start_of(self.committed.position.file + 1);
        let like = own_time(&state);
        if self.current.is_some() {
            self.sync()?;
            // Retention goes by the file's time, which must stay that of its last rows.
            let last_write = self.file()?.metadata().and_then(|file| file.modified()).on(&self.path())?;
            self.append(like.sibling(kind::ROTATE), &[&next.offset.to_le_bytes(), next.file_name().as_bytes()])?;
            self.write_out()?;
            let file = self.file()?;
            file.set_modified(last_write).and_then(|()| file.sync_data()).on(&self.path())?;
            crash::point("log-rotating");
        }
        self.flavor = format.version().flavor;
        let (gtids_kind, gtids) = match self.flavor {
            Flavor::MariaDb => (kind::GTID_LIST, state.gtids.encode_list()),
            Flavor::MySql => (kind::PREVIOUS_GTIDS, state.gtids.encode_set()),
        };
        let mut head = event::MAGIC.to_vec();
        push_event(&mut head, 0, like.sibling(kind::FORMAT_DESCRIPTION), &format.encode());
        push_event(&mut head, 0, like.sibling(gtids_kind), &gtids);
        let restarts = rows.is_some();
        if let Some(rows) = rows {
            rows.persist(&self.log, LogPosition { offset: head.len() as u64, ..next })?;
            crash::point("snapshot-stored");
        }
        let mut note = Vec::new();
        Note::at(state.position.clone(), detail).encode(&mut note)?;
        let length = event::framed_length(note.len()) as u64;
        note[Note::LENGTH_FIELD].copy_from_slice(&length.to_le_bytes());
        push_event(&mut head, 0, own_header(like), &note);
        write_atomically(&self.log.path_of(next.file), &head)?;

        let file =
            Arc::new(LogFile { number: next.file, format, start: state.clone(), restarts, created: like.timestamp });
        self.log.0.state.lock().files.insert(next.file, Arc::clone(&file));
        self.current = Some(open_file(&self.log, file)?);
        (self.written, self.clock, self.batch_bytes) = (head.len() as u64, Clock::after(0), 0);
        self.committed.position = LogPosition { offset: self.written, ..next };
        self.committed.source = state;
        self.sync()
    }

    /// The open entry's note and GTID event, for an entry of `length` bytes.
    fn encode_opening(&mut self, length: u64) -> Result<Vec<u8>> {
        let (open, start) = (&mut self.open, self.committed.position.offset);
        let mut out = std::mem::take(&mut self.scratch);
        out.clear();
        open.note_body[Note::LENGTH_FIELD].copy_from_slice(&length.to_le_bytes());
        push_event(&mut out, start, open.header, &open.note_body);
        if let Some(header) = open.gtid_header {
            let mut body = Vec::with_capacity(open.gtid_body.len() + 8);
            let transaction_length = length.saturating_sub(out.len() as u64);
            let event = Event { header, body: &open.gtid_body };
            GtidEvent::relocate(&event, open.clock, transaction_length, &mut body)?;
            push_event(&mut out, start, header, &body);
        }
        Ok(out)
    }

    fn write_out(&mut self) -> Result<()> {
        self.file()?.write_all_at(&self.buffer, self.written).map_err(|error| Error::disk(&self.path(), &error))?;
        self.written += self.buffer.len() as u64;
        self.buffer.clear();
        self.buffer.shrink_to(4 * WRITE_BYTES);
        Ok(())
    }

    fn end(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    fn file(&self) -> Result<&Arc<File>> {
        self.current.as_ref().map(|(file, _)| file).ok_or_else(|| Error::internal("the log has no file yet"))
    }

    fn path(&self) -> std::path::PathBuf {
        self.log.path_of(self.committed.position.file)
    }
}

/// Frames an event at the end of `out`, which begins at `base` in its file.
fn push_event(out: &mut Vec<u8>, base: u64, header: Header, body: &[u8]) {
    let end = base + (out.len() + event::framed_length(body.len())) as u64;
    event::frame(out, header, end, &[body]);
}

fn open_file(log: &Log, file: Arc<LogFile>) -> Result<(Arc<File>, Arc<LogFile>)> {
    let path = log.path_of(file.number);
    Ok((Arc::new(OpenOptions::new().write(true).open(&path).on(&path)?), file))
}
