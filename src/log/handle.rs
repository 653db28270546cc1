//! The view of the log that its writer and readers share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::note::SourceState;
use super::position::LogPosition;
use super::served::Served;
use super::tables::TableHistory;
use crate::base::{Flavor, Result};
use crate::binlog::FormatDescription;
use crate::catalog::Table;

/// The end of what is on disk.
#[derive(Clone, Debug, Default)]
pub struct Tip {
    pub position: LogPosition,
    pub source: SourceState,
    /// When the source logged the latest transaction. Zero if there is none in the last file.
    pub timestamp: u32,
}

/// What is known of one of the log's files from its first events.
#[derive(Clone, Debug)]
pub struct LogFile {
    pub number: u32,
    pub format: FormatDescription,
    /// Where the source stood when the file began.
    pub start: SourceState,
    /// It begins with a snapshot, and does not continue the file before it.
    pub restarts: bool,
    /// When it was created, in seconds since the epoch.
    pub created: u32,
}

type Files = BTreeMap<u32, Arc<LogFile>>;

/// A handle on the log, cheap to clone: its files, its tip, its table definitions and its readers' pins.
#[derive(Clone)]
pub struct Log(pub(super) Arc<Shared>);

/// What all clones of a `Log` point to.
pub(super) struct Shared {
    pub folder: PathBuf,
    pub id: String,
    pub tables: TableHistory,
    pub state: Mutex<LogState>,
    pub served: Served,
    changed: Condvar,
    tip: watch::Sender<Arc<Tip>>,
}

/// The part of a `Log` that is behind its lock.
#[derive(Default)]
pub(super) struct LogState {
    pub files: Files,
    /// The size of the batches that each file notes. They can be too many to look at each time.
    pub batch_bytes: BTreeMap<u32, u64>,
    /// What each named reader still needs. Retention keeps it.
    pub pins: BTreeMap<String, LogPosition>,
    /// How far the sink has delivered, which is ahead of its pin. `None` without a sink.
    delivered: Option<LogPosition>,
    /// From here on no cascade is missing for a table that is yet to be read. `None` while there is such a table.
    exact_from: Option<LogPosition>,
    /// The sink may yet ask for rows, so a run that has caught up does not end.
    is_held_open: bool,
    has_caught_up: bool,
    is_closed: bool,
}

impl Log {
    pub(super) fn new(folder: PathBuf, id: &str, tables: TableHistory, files: Files, tip: Tip) -> Result<Self> {
        Ok(Self(Arc::new(Shared {
            served: Served::read(&folder)?,
            folder,
            id: id.to_owned(),
            tables,
            state: Mutex::new(LogState { files, ..LogState::default() }),
            changed: Condvar::new(),
            tip: watch::Sender::new(Arc::new(tip)),
        })))
    }

    /// The data directory's id. Positions from a log with another id mean nothing here.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    pub fn folder(&self) -> &Path {
        &self.0.folder
    }

    pub fn path_of(&self, file: u32) -> PathBuf {
        self.0.folder.join(LogPosition::start_of(file).file_name())
    }

    /// The log's files, oldest first. Empty until the first snapshot begins the log.
    pub fn files(&self) -> Vec<Arc<LogFile>> {
        self.0.state.lock().files.values().cloned().collect()
    }

    pub fn file(&self, number: u32) -> Option<Arc<LogFile>> {
        self.0.state.lock().files.get(&number).cloned()
    }

    pub fn latest_file(&self) -> Option<Arc<LogFile>> {
        self.0.state.lock().files.values().next_back().cloned()
    }

    /// `None` until the first snapshot begins the log.
    pub fn flavor(&self) -> Option<Flavor> {
        self.latest_file().map(|file| file.format.version().flavor)
    }

    pub fn table(&self, version: u64) -> Result<Arc<Table>> {
        self.0.tables.get(version)
    }

    /// Every version of every table, the oldest first.
    pub(crate) fn definitions(&self) -> Result<Vec<Arc<Table>>> {
        self.0.tables.versions().into_iter().map(|version| self.table(version)).collect()
    }

    pub fn tip(&self) -> Arc<Tip> {
        Arc::clone(&self.0.tip.borrow())
    }

    pub fn watch(&self) -> watch::Receiver<Arc<Tip>> {
        self.0.tip.subscribe()
    }

    /// Waits until the log has grown past `position` or is closed, or for `timeout`.
    pub fn wait_past(&self, position: LogPosition, timeout: Duration) {
        let mut state = self.0.state.lock();
        self.0.changed.wait_while_for(&mut state, |state| !state.is_closed && self.tip().position <= position, timeout);
    }

    /// Says that nothing more will be written: readers finish what is there, and end.
    pub fn close(&self) {
        self.0.state.lock().is_closed = true;
        self.0.changed.notify_all();
    }

    pub fn is_closed(&self) -> bool {
        self.0.state.lock().is_closed
    }

    pub(crate) fn hold_open(&self, holds: bool) {
        self.0.state.lock().is_held_open = holds;
    }

    /// Says that the run has all that it was to read. Returns whether it may end.
    pub(crate) fn note_caught_up(&self) -> bool {
        let mut state = self.0.state.lock();
        state.has_caught_up = true;
        !state.is_held_open
    }

    /// Whether the run ends as soon as the sink lets it.
    pub(crate) fn has_caught_up(&self) -> bool {
        let state = self.0.state.lock();
        state.has_caught_up || state.is_closed
    }

    /// Keeps everything from `position` on for the reader called `name`.
    pub fn pin(&self, name: &str, position: LogPosition) {
        self.0.state.lock().pins.insert(name.to_owned(), position);
    }

    pub(crate) fn note_delivered(&self, position: LogPosition) {
        self.0.state.lock().delivered = Some(position);
    }

    /// Whether the sink, if there is one, has got as far as `position`.
    pub(crate) fn is_delivered(&self, position: LogPosition) -> bool {
        self.0.state.lock().delivered.is_none_or(|delivered| delivered >= position)
    }

    /// Says whether the shadow has tables yet to read at `position`, the log's end.
    pub(crate) fn note_unread_tables(&self, has_any: bool, position: LogPosition) {
        let exact_from = &mut self.0.state.lock().exact_from;
        *exact_from = (!has_any).then(|| exact_from.unwrap_or(position));
    }

    pub(super) fn has_all_cascades_from(&self, position: LogPosition) -> bool {
        !self.is_in_first_snapshot() && self.0.state.lock().exact_from.is_some_and(|from| from <= position)
    }

    pub fn pins(&self) -> BTreeMap<String, LogPosition> {
        self.0.state.lock().pins.clone()
    }

    /// How many bytes of log files lie between `position` and the tip.
    pub fn bytes_after(&self, position: LogPosition) -> u64 {
        let tip = self.tip().position;
        let whole_files = (position.file..tip.file).filter_map(|file| self.path_of(file).metadata().ok());
        (whole_files.map(|file| file.len()).sum::<u64>() + tip.offset).saturating_sub(position.offset)
    }

    pub(super) fn publish(&self, tip: Tip) {
        let _state = self.0.state.lock();
        self.0.tip.send_replace(Arc::new(tip));
        self.0.changed.notify_all();
    }
}
