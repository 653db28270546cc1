//! The runs in one folder, which any thread may read and add to.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::entry::{Entry, Key, Span};
use super::file::{Caching, Folder, SortedFile};
use super::file_writer::RunWriter;
use super::run::Run;
use super::scan::Scan;
use super::{manifest, merger};
use crate::base::{Error, Kind, OnDisk, Peer, Result, Stop, Waiting, crash, sync_folder, threads};

pub(super) const LARGEST_FILE_BYTES: u64 = 64 << 20;

/// The tree's runs at one moment. Each list is oldest first.
#[derive(Clone, Default)]
pub(super) struct Runs {
    /// The runs that the manifest lists.
    pub committed: Vec<Arc<Run>>,
    /// Written since the last checkpoint, as in a huge transaction. A crash forgets them.
    pub pending: Vec<Arc<Run>>,
}

impl Runs {
    #[inline]
    pub fn newest_first(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.committed.iter().chain(&self.pending).rev()
    }

    pub fn count(&self) -> usize {
        self.committed.len() + self.pending.len()
    }

    fn files(&self) -> impl Iterator<Item = &Arc<SortedFile>> {
        self.newest_first().flat_map(|run| &run.files)
    }
}

/// Where a new run goes.
#[derive(Clone, Copy)]
pub(super) enum Placement {
    Pending,
    /// It commits itself and all pending runs.
    Checkpoint,
    /// It is committed below the pending runs, with which it has no key in common.
    Beside,
}

#[derive(Default)]
struct Merging {
    has_news: bool,
    failure: Option<Error>,
}

/// The part of the store that is on disk, shared by all threads.
pub struct Tree {
    /// The last id given to a table's rows. It is shared by every thread that writes here.
    pub last_id: AtomicU64,
    pub(super) folder: Arc<Folder>,
    least_file_bytes: u64,
    runs: Mutex<Arc<Runs>>,
    /// Held from reading `runs` until they are replaced, so that readers never wait for the disk. It
    /// has the files that are no longer listed, so that no reader is the one to remove them.
    editing: Mutex<Vec<Arc<SortedFile>>>,
    /// Held by whoever takes files out of runs.
    taking_files: Mutex<()>,
    merging: Mutex<Merging>,
    merging_changed: Condvar,
    is_closed: AtomicBool,
    /// All runs are to be merged while one has writes from before this time, in milliseconds since the epoch.
    sweep_before: AtomicU64,
}

/// Owns a tree's merging thread. Dropping it ends the merging, and all writing by threads that still have the tree.
pub(super) struct TreeOwner {
    tree: Arc<Tree>,
    merger: Option<JoinHandle<Result<()>>>,
}

impl Drop for TreeOwner {
    fn drop(&mut self) {
        self.tree.is_closed.store(true, Ordering::SeqCst);
        self.tree.announce();
        let _ = self.merger.take().map(threads::join);
        // An edit that is under way ends first.
        self.tree.editing.lock().clear();
        if self.tree.folder.is_temporary {
            let _ = std::fs::remove_dir_all(&self.tree.folder.path);
        }
    }
}

impl Tree {
    pub(super) fn open(
        path: &Path,
        cache_bytes: u64,
        least_file_bytes: u64,
        is_temporary: bool,
    ) -> Result<(Arc<Self>, TreeOwner)> {
        if !path.is_dir() {
            std::fs::create_dir_all(path).on(path)?;
            path.parent().filter(|_| !is_temporary).map_or(Ok(()), sync_folder)?;
        }
        let folder = Folder::new(path.to_owned(), cache_bytes, is_temporary);
        let committed = manifest::read(&folder)?;
        manifest::remove_unlisted(&folder, &committed)?;
        let tree = Arc::new(Self {
            last_id: AtomicU64::new(0),
            folder,
            least_file_bytes,
            runs: Mutex::new(Arc::new(Runs { committed, pending: Vec::new() })),
            editing: Mutex::default(),
            taking_files: Mutex::default(),
            merging: Mutex::default(),
            merging_changed: Condvar::new(),
            is_closed: AtomicBool::new(false),
            sweep_before: AtomicU64::new(0),
        });
        let merged = Arc::clone(&tree);
        let merger = threads::spawn("shadow-merge", move || {
            merger::serve(&merged);
            Ok(())
        })?;
        Ok((Arc::clone(&tree), TreeOwner { tree, merger: Some(merger) }))
    }

    #[inline]
    pub(super) fn runs(&self) -> Arc<Runs> {
        Arc::clone(&self.runs.lock())
    }

    pub fn disk_bytes(&self) -> u64 {
        self.runs().files().map(|file| file.bytes()).sum()
    }

    /// A merge holds up to a file of each run twice, so files are a small share of the whole.
    pub(super) fn run_writer(&self) -> RunWriter {
        RunWriter::new(&self.folder, (self.disk_bytes() / 64).min(LARGEST_FILE_BYTES).max(self.least_file_bytes))
    }

    pub(super) fn add(&self, run: RunWriter, placement: Placement) -> Result<()> {
        let run = Arc::new(Run::new(run.finish()?));
        self.edit(|Runs { committed, pending }| match placement {
            Placement::Pending => pending.push(run),
            Placement::Checkpoint => committed.extend(pending.drain(..).chain([run])),
            Placement::Beside => committed.push(run),
        })
    }

    /// Deletes `keys`, and every key that begins with one of `prefixes`, at once and for good. No checkpoint may need
    /// them, and nobody may write them again. Both lists are sorted, and `keys` come first.
    pub fn remove(&self, keys: &[Vec<u8>], prefixes: &[Vec<u8>]) -> Result<()> {
        let prefix_of = |key: &[u8]| {
            let before = &prefixes[..prefixes.partition_point(|prefix| **prefix <= *key)];
            before.last().filter(|prefix| key.starts_with(prefix))
        };
        self.drop_files(|file| prefix_of(&file.facts.first_key).is_some_and(|it| file.facts.last_key.starts_with(it)))?;
        crash::point("shadow-removing-garbage");
        let mut deletions = self.run_writer();
        keys.iter().try_for_each(|key| deletions.add(Entry { key: Key::plain(key), value: None }))?;
        for prefix in prefixes {
            let span = Span::of(Key::plain(prefix));
            let mut scan = Scan::new(&span);
            scan.add_runs(self.runs().newest_first(), &span, Caching::Bypass)?;
            while let Some(entry) = scan.next_entry()? {
                self.check_open()?;
                entry.value.map_or(Ok(()), |_| deletions.add(Entry { value: None, ..entry }))?;
            }
        }
        self.add(deletions, Placement::Beside)
    }

    pub(super) fn drop_files(&self, is_dropped: impl Fn(&SortedFile) -> bool) -> Result<()> {
        if !self.runs().files().any(|file| is_dropped(file)) {
            return Ok(());
        }
        let _taking = self.hold_files();
        self.edit(|runs| {
            for run in runs.committed.iter_mut().chain(&mut runs.pending) {
                if run.files.iter().any(|file| is_dropped(file)) {
                    Arc::make_mut(run).files.retain(|file| !is_dropped(file));
                }
            }
        })
    }

    /// Until the guard is dropped, nobody else takes a file out of a run.
    pub(super) fn hold_files(&self) -> MutexGuard<'_, ()> {
        self.taking_files.lock()
    }

    /// Changes the runs in one step, on disk too. Empty runs are dropped.
    pub(super) fn edit(&self, change: impl FnOnce(&mut Runs)) -> Result<()> {
        let mut replaced = self.editing.lock();
        self.check_open()?;
        let before = self.runs();
        let mut after = Runs::clone(&before);
        change(&mut after);
        after.committed.retain(|run| !run.files.is_empty());
        after.pending.retain(|run| !run.files.is_empty());
        // First, since a write that fails may have put the manifest in place all the same.
        after.files().for_each(|file| file.claim.set_listed(true));
        if !after.committed.iter().map(Arc::as_ptr).eq(before.committed.iter().map(Arc::as_ptr)) {
            manifest::write(&self.folder, &after.committed)?;
        }
        let listed: HashSet<u64> = after.files().map(|file| file.facts.id).collect();
        for file in before.files().filter(|file| !listed.contains(&file.facts.id)) {
            file.claim.set_listed(false);
            replaced.push(Arc::clone(file));
        }
        *self.runs.lock() = Arc::new(after);
        drop(before);
        self.announce();
        Ok(())
    }

    /// Returns whether some must wait, since a scan still reads them.
    pub(super) fn remove_replaced_files(&self) -> bool {
        let mut replaced = self.editing.lock();
        let unused: Vec<_> = replaced.extract_if(.., |file| Arc::strong_count(file) == 1).collect();
        let is_any_left = !replaced.is_empty();
        drop(replaced);
        drop(unused);
        is_any_left
    }

    /// Returns when there are at most `most` runs, or fails if merging does.
    pub(super) fn wait_for_merges(&self, most: usize) -> Result<()> {
        let mut merging = self.merging.lock();
        while self.runs().count() > most {
            self.check_open()?;
            merging.failure.clone().map_or(Ok(()), Err)?;
            self.merging_changed.wait(&mut merging);
        }
        Ok(())
    }

    /// Has all that was deleted or replaced before `time` removed from the files. It does not wait.
    pub fn sweep(&self, time: Duration) {
        self.sweep_before.store(time.as_millis() as u64, Ordering::SeqCst);
        if self.is_sweep_due() {
            self.announce();
        }
    }

    pub(super) fn is_sweep_due(&self) -> bool {
        self.runs().committed.iter().any(|run| run.since < self.sweep_before.load(Ordering::SeqCst))
    }

    /// Returns when the sweep is over, or cannot go on.
    pub fn wait_for_sweep(&self, stop: &Stop) -> Result<()> {
        let _waiting = self.is_sweep_due().then(|| Waiting::on(Peer::Disk, "deleted rows to leave the shadow's files"));
        let mut merging = self.merging.lock();
        while self.is_sweep_due() && merging.failure.is_none() && !stop.is_requested() {
            self.merging_changed.wait_for(&mut merging, Duration::from_millis(100));
        }
        drop(merging);
        self.check_merging()
    }

    /// Fails if merging has ended for good, as on a damaged file.
    pub fn check_merging(&self) -> Result<()> {
        self.merging.lock().failure.clone().filter(|error| error.kind() != Kind::DiskFull).map_or(Ok(()), Err)
    }

    pub(super) fn report_merge(&self, failure: Option<Error>) {
        self.merging.lock().failure = failure;
        self.merging_changed.notify_all();
    }

    /// Returns whether the runs have changed since the last call.
    pub(super) fn wait_for_news(&self, timeout: Option<Duration>) -> bool {
        let (mut merging, is_quiet) = (self.merging.lock(), |merging: &mut Merging| !merging.has_news);
        match timeout {
            Some(timeout) => _ = self.merging_changed.wait_while_for(&mut merging, is_quiet, timeout),
            None => self.merging_changed.wait_while(&mut merging, is_quiet),
        }
        std::mem::take(&mut merging.has_news)
    }

    fn announce(&self) {
        self.merging.lock().has_news = true;
        self.merging_changed.notify_all();
    }

    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn check_open(&self) -> Result<()> {
        if self.is_closed() { Err(Error::stopped()) } else { Ok(()) }
    }
}
