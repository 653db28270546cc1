//! Group commit: one thread syncs what the writer has written so far, then shows it to readers.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex};

use super::handle::{Log, Tip};
use super::recover::{MARKER_FILE, Marker};
use crate::base::{Error, OnDisk, Result, catch_panic, crash};

/// The writer's handle on the thread that syncs the log.
pub(super) struct Syncer {
    queue: Arc<Queue>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Queue {
    state: Mutex<QueueState>,
    changed: Condvar,
}

#[derive(Default)]
struct QueueState {
    /// A later request covers an earlier one, so only the latest is kept.
    requested: Option<(Arc<File>, Tip)>,
    is_syncing: bool,
    is_closing: bool,
    /// After a failed sync nothing is known about the file, so the failure is final.
    failure: Option<Error>,
}

impl Syncer {
    pub fn start(log: Log) -> Result<Self> {
        let path = log.folder().join(MARKER_FILE);
        let marker = OpenOptions::new().write(true).create(true).truncate(false).open(&path).on(&path)?;
        let queue = Arc::<Queue>::default();
        let served = Arc::clone(&queue);
        let thread = std::thread::Builder::new().name("log-sync".into()).spawn(move || served.serve(&log, &marker));
        Ok(Self { queue, thread: Some(thread.map_err(|error| Error::internal(error.to_string()))?) })
    }

    pub fn request(&self, file: &Arc<File>, tip: Tip) -> Result<()> {
        let mut state = self.queue.state.lock();
        state.requested = Some((Arc::clone(file), tip));
        self.queue.changed.notify_all();
        state.failure.clone().map_or(Ok(()), Err)
    }

    /// Fails if an earlier request has.
    pub fn check(&self) -> Result<()> {
        self.queue.state.lock().failure.clone().map_or(Ok(()), Err)
    }

    /// Waits until all that was requested is on disk and published.
    pub fn wait(&self) -> Result<()> {
        let mut state = self.queue.state.lock();
        self.queue
            .changed
            .wait_while(&mut state, |state| state.failure.is_none() && (state.is_syncing || state.requested.is_some()));
        state.failure.clone().map_or(Ok(()), Err)
    }
}

impl Drop for Syncer {
    fn drop(&mut self) {
        self.queue.state.lock().is_closing = true;
        self.queue.changed.notify_all();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Queue {
    fn serve(&self, log: &Log, marker: &File) {
        let mut state = self.state.lock();
        while state.failure.is_none() {
            self.changed.wait_while(&mut state, |state| state.requested.is_none() && !state.is_closing);
            let Some((file, tip)) = state.requested.take() else { return };
            state.is_syncing = true;
            let outcome = parking_lot::MutexGuard::unlocked(&mut state, || {
                catch_panic("the log's syncer", || sync(log, marker, &file, tip))
            });
            state.is_syncing = false;
            state.failure = outcome.err();
            self.changed.notify_all();
        }
    }
}

fn sync(log: &Log, marker: &File, file: &File, tip: Tip) -> Result<()> {
    let position = tip.position;
    crash::point("log-before-sync");
    file.sync_data().on(&log.path_of(position.file))?;
    crash::point("log-after-sync");
    log.publish(tip);
    marker.write_all_at(&Marker { position, tables_length: log.0.tables.length() }.encode(), 0).on(log.folder())
}
