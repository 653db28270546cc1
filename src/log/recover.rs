//! Opening the log: finding its end, and telling a torn tail from damage.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::path::Path;
use std::sync::Arc;

use super::handle::{Log, LogFile, Tip};
use super::note::{Detail, Note, SourceState};
use super::position::LogPosition;
use super::reader::EventFile;
use super::tables::TableHistory;
use crate::base::{DataDir, Error, Kind, OnDisk, Result, damage};
use crate::binlog::{Bytes, Event, FormatDescription, GtidEvent, Header, event};

pub(super) const FOLDER: &str = "log";
pub(super) const MARKER_FILE: &str = "durable";

/// How much was on disk at some moment. It is written after each sync and never synced itself,
/// so it can only understate: a fault before it is damage, and a fault after it is a torn write.
#[derive(Clone, Copy, Default)]
pub(super) struct Marker {
    pub position: LogPosition,
    pub tables_length: u64,
}

impl Marker {
    pub fn encode(self) -> Vec<u8> {
        let mut out = Vec::new();
        let fields = [u64::from(self.position.file), self.position.offset, self.tables_length].map(u64::to_le_bytes);
        event::frame(&mut out, Header::default(), 0, &[fields.as_flattened()]);
        out
    }

    fn read(folder: &Path) -> Option<Self> {
        let framed = fs::read(folder.join(MARKER_FILE)).ok()?;
        let mut bytes = Bytes(Event::parse(&framed).ok()?.body);
        let position = LogPosition { file: bytes.u64().ok()? as u32, offset: bytes.u64().ok()? };
        Some(Self { position, tables_length: bytes.u64().ok()? })
    }
}

/// The end of the log in a data directory, read without locking or changing it.
pub fn read_durable_position(data_dir: &Path) -> Option<LogPosition> {
    Marker::read(&data_dir.join(FOLDER)).map(|marker| marker.position)
}

pub(super) fn names_in(folder: &Path) -> Result<Vec<String>> {
    Ok(fs::read_dir(folder).on(folder)?.filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect())
}

impl Log {
    /// What is known to be on disk, without locking or changing it. Its tip has only a position, and stays there.
    pub(crate) fn read_only(data_dir: &Path) -> Result<Self> {
        let (folder, mut files) = (data_dir.join(FOLDER), BTreeMap::new());
        let empty = || {
            Error::new(Kind::DataDir, format!("{} has no log that is known to be on disk", data_dir.display()))
                .remedy("let `fkrelay run` follow the source for a moment")
        };
        // A reading can meet the marker while it is being overwritten.
        let marker = Marker::read(&folder).or_else(|| Marker::read(&folder)).ok_or_else(empty)?;
        for number in (1..=marker.position.file).rev() {
            let path = folder.join(LogPosition::start_of(number).file_name());
            match read_head(&path, number) {
                Err(_) if !path.exists() => break,
                head => files.insert(number, Arc::new(head?)),
            };
        }
        files.first_key_value().ok_or_else(empty)?;
        let tables = TableHistory::read_only(&folder, marker.tables_length)?;
        Self::new(folder, "", tables, files, Tip { position: marker.position, ..Tip::default() })
    }
}

/// Returns the log, and the number of transactions in its last file.
pub(super) fn open(dir: &DataDir) -> Result<(Log, u64)> {
    let folder = dir.folder(FOLDER)?;
    let marker = Marker::read(&folder).unwrap_or_default();
    let names = names_in(&folder)?;
    let mut files = BTreeMap::new();
    for name in &names {
        if let Some(number) = LogPosition::parse_file_name(name) {
            files.insert(number, Arc::new(read_head(&folder.join(name), number)?));
        }
    }
    let last = files.keys().next_back().copied().unwrap_or(0).max(marker.position.file);
    let first = files.keys().next().copied().unwrap_or(last).max(1);
    if let Some(missing) = (first..=last).find(|number| !files.contains_key(number)) {
        return Err(damage(&folder.join(LogPosition::start_of(missing).file_name()), 0, "the file is missing"));
    }
    let (tip, transactions) = if last == 0 { Default::default() } else { find_end(&folder, last, marker)? };
    let mut batch_bytes = BTreeMap::new();
    for (noted, path) in names.iter().filter_map(|name| Some((LogPosition::parse_batch_name(name)?, folder.join(name))))
    {
        if noted >= tip.position || noted.file < first {
            fs::remove_file(&path).on(&path)?;
        } else {
            *batch_bytes.entry(noted.file).or_default() += path.metadata().on(&path)?.len();
        }
    }
    let tables = TableHistory::open(&folder, marker.tables_length)?;
    let log = Log::new(folder, dir.id(), tables, files, tip)?;
    log.0.state.lock().batch_bytes = batch_bytes;
    Ok((log, transactions))
}

fn read_head(path: &Path, number: u32) -> Result<LogFile> {
    let mut file = EventFile::open(path, LogPosition::start_of(number).offset)?;
    let length = file.length()?;
    let first = file.next(length)?.event;
    let (created, format) = (first.header.timestamp, FormatDescription::parse(first.body)?);
    file.next(length)?;
    let (start, restarts) = match Note::parse(&file.next(length)?.event)?.map(|note| note.detail) {
        Some(Detail::FileStart(state)) => (*state, false),
        Some(Detail::Restart(restart)) => (restart.state, true),
        _ => return Err(file.damage("the file does not begin with fkrelay's note")),
    };
    Ok(LogFile { number, format, start, restarts, created })
}

/// Cuts the last file off after its last whole entry.
fn find_end(folder: &Path, number: u32, marker: Marker) -> Result<(Tip, u64)> {
    let path = folder.join(LogPosition::start_of(number).file_name());
    let mut file = EventFile::open(&path, LogPosition::start_of(number).offset)?;
    let length = file.length()?;
    let durable = if marker.position.file == number { marker.position.offset } else { 0 };
    file.next(length)?;
    file.next(length)?;
    let mut tip = Tip { position: LogPosition { file: number, offset: file.offset() }, ..Tip::default() };
    let mut transactions = 0;
    while tip.position.offset < length.max(durable) {
        match check_entry(&mut file, length, &mut tip.source) {
            Ok(Some(timestamp)) => (tip.timestamp, transactions) = (timestamp, transactions + 1),
            Ok(None) => {}
            Err(error) if error.kind() == Kind::Damage && tip.position.offset >= durable => {
                tracing::warn!("cutting an unfinished write off the log at {}", tip.position);
                break;
            }
            Err(error) => return Err(error),
        }
        tip.position.offset = file.offset();
    }
    let writable = OpenOptions::new().write(true).open(&path).on(&path)?;
    // Cutting nothing would still make the file look new to retention.
    if tip.position.offset < length {
        writable.set_len(tip.position.offset).on(&path)?;
    }
    writable.sync_all().on(&path)?;
    Ok((tip, transactions))
}

/// Moves `state` past one whole entry, and returns its time if it is a transaction.
fn check_entry(file: &mut EventFile, length: u64, state: &mut SourceState) -> Result<Option<u32>> {
    let start = file.offset();
    let first = file.next(length)?.event;
    let timestamp = first.header.timestamp;
    let Some(note) = Note::parse(&first)?.filter(|note| note.length > 0) else {
        return Err(file.damage("an entry is unfinished"));
    };
    let mut gtid = None;
    while file.offset() - start < note.length {
        let event = file.next(length)?.event;
        if GtidEvent::is_kind(event.header.kind) {
            gtid = GtidEvent::parse(&event)?.gtid;
        }
    }
    state.advance(&note);
    if let Some(gtid) = gtid {
        state.gtids.add(gtid);
    }
    Ok(matches!(note.detail, Detail::Transaction | Detail::Schema(_)).then_some(timestamp))
}
