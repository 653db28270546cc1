//! One sorted tree on disk, in `fjall`. It is only ever written in bulk, so it needs no journal.

use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use fjall::compaction::Leveled;
use fjall::config::{
    BlockSizePolicy, CompressionPolicy, FilterPolicy, PartitioningPolicy, PinningPolicy, RestartIntervalPolicy,
};
use fjall::{AbstractTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, Slice};
use parking_lot::Mutex;

use crate::data_dir::damage;
use crate::error::{Error, Result};
use crate::threads;

/// `fjall` merges once so many files await it.
const MERGED_AT_ONCE: usize = 4;
const MERGED_AT_ONCE_WHILE_LOADING: u8 = 32;

static LEFT_OPEN: Mutex<Vec<Tree>> = Mutex::new(Vec::new());

/// A key, and its value or `None` for a deletion.
pub(super) type Write = (Slice, Option<Slice>);

#[derive(Clone)]
pub(super) struct Tree {
    keyspace: Keyspace,
    database: Database,
    path: Arc<Path>,
    /// The last id given to a table's rows. It is shared by every thread that writes here.
    pub last_id: Arc<AtomicU64>,
    loading: Arc<Loading>,
}

/// While the first snapshot fills the tree, files are merged many at a time, so that each row is written less often.
#[derive(Default)]
struct Loading {
    is_on: AtomicBool,
    /// How many of the files that await their first merge were left for later in this way.
    put_off: AtomicUsize,
    is_merging: AtomicBool,
}

impl Tree {
    /// A temporary tree's folder is removed when it is dropped.
    pub fn open(path: &Path, cache_bytes: u64, is_temporary: bool) -> Result<Self> {
        if let Some(tree) = LEFT_OPEN.lock().extract_if(.., |tree| *tree.path == *path).next() {
            return Ok(tree);
        }
        let options = || {
            KeyspaceCreateOptions::default()
                .data_block_size_policy(BlockSizePolicy::all(4 << 10))
                .data_block_compression_policy(CompressionPolicy::all(CompressionType::None))
                // Cascades scan ranges, which filters cannot speed up.
                .filter_policy(FilterPolicy::disabled())
                // Most scans return a few rows, so their cost is the seek.
                .data_block_restart_interval_policy(RestartIntervalPolicy::all(6))
                // Paged indexes keep memory within the cache, however large the tree grows.
                .index_block_partitioning_policy(PartitioningPolicy::all(true))
                .index_block_pinning_policy(PinningPolicy::all(false))
        };
        let open = || {
            let database = Database::builder(path)
                .cache_size(cache_bytes)
                .worker_threads(1)
                .max_cached_files(Some(400))
                .temporary(is_temporary)
                .open()?;
            Ok(Self {
                keyspace: database.keyspace("rows", options)?,
                database,
                path: path.into(),
                last_id: Arc::default(),
                loading: Arc::default(),
            })
        };
        open().map_err(|error| describe(path, &error))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Slice>> {
        self.keyspace.get(key).map_err(|error| describe(&self.path, &error))
    }

    /// The entries as they are now, whatever is written or merged while the scan is open.
    pub fn range(
        &self,
        range: (Bound<&[u8]>, Bound<&[u8]>),
    ) -> impl Iterator<Item = Result<(Slice, Slice)>> + Send + use<> {
        let path = Arc::clone(&self.path);
        self.keyspace
            .range::<&[u8], _>(range)
            .map(move |entry| entry.into_inner().map_err(|error| describe(&path, &error)))
    }

    /// Stores `writes`, which are sorted, durably and all at once.
    pub fn ingest(&self, writes: impl Iterator<Item = Result<Write>>) -> Result<()> {
        let failed = |error: fjall::Error| describe(&self.path, &error);
        if self.loading.is_on.load(Ordering::Relaxed) {
            return self.ingest_while_loading(writes);
        }
        let mut ingestion = self.keyspace.start_ingestion().map_err(failed)?;
        for write in writes {
            match write? {
                (key, Some(value)) => ingestion.write(key, value),
                (key, None) => ingestion.write_tombstone(key),
            }
            .map_err(failed)?;
        }
        ingestion.finish().map_err(failed)
    }

    pub fn set_loading(&self, is_loading: bool) {
        self.loading.is_on.store(is_loading, Ordering::Relaxed);
    }

    /// Goes past `fjall` to its tree, which starts no merge of its own.
    fn ingest_while_loading(&self, writes: impl Iterator<Item = Result<Write>>) -> Result<()> {
        let failed = |error: lsm_tree::Error| describe(&self.path, &error.into());
        let mut ingestion = self.keyspace.tree.ingestion().map_err(failed)?;
        for write in writes {
            match write? {
                (key, Some(value)) => ingestion.write(key, value),
                (key, None) => ingestion.write_tombstone(key),
            }
            .map_err(failed)?;
        }
        ingestion.finish().map_err(failed)?;
        let most_put_off = 2 * usize::from(MERGED_AT_ONCE_WHILE_LOADING);
        self.loading.put_off.store(self.keyspace.l0_table_count().min(most_put_off), Ordering::Relaxed);
        if !self.loading.is_merging.swap(true, Ordering::SeqCst) {
            let tree = self.clone();
            threads::spawn("shadow-merge", move || {
                // The next write meets the same fault, or else the next merge tries again.
                let merged = tree.merge_while_loading().inspect_err(|error| tracing::warn!("cannot merge: {error}"));
                tree.loading.is_merging.store(false, Ordering::SeqCst);
                merged
            })?;
        }
        Ok(())
    }

    fn merge_while_loading(&self) -> Result<()> {
        let (tree, strategy) =
            (&self.keyspace.tree, Leveled::default().with_l0_threshold(MERGED_AT_ONCE_WHILE_LOADING));
        loop {
            let before = tree.current_version().id();
            // With the sequence number 0 it keeps old values, which an open scan may need.
            tree.compact(Arc::new(strategy.clone()), 0).map_err(|error| describe(&self.path, &error.into()))?;
            if tree.current_version().id() == before || !self.loading.is_on.load(Ordering::Relaxed) {
                return Ok(());
            }
        }
    }

    /// Returns when at most `most` files await their first merge, beside those that were put off. Every scan looks into each of them.
    pub fn wait_for_merges(&self, most: usize) {
        let Loading { put_off, is_merging, .. } = &*self.loading;
        loop {
            let waiting = self.keyspace.l0_table_count();
            let is_too_many = waiting > most + put_off.fetch_min(waiting, Ordering::Relaxed);
            if !is_too_many || (self.database.active_compactions() == 0 && !is_merging.load(Ordering::SeqCst)) {
                return;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Sets off a merge of the latest files, by adding some that only delete `absent_key`.
    pub fn provoke_merge(&self, absent_key: &[u8]) -> Result<()> {
        let missing = MERGED_AT_ONCE.saturating_sub(self.keyspace.l0_table_count());
        (0..missing).try_for_each(|_| self.ingest([Ok((absent_key.into(), None))].into_iter()))
    }

    /// Deletes the files that hold nothing but keys in `range`, which gives their room back at once.
    pub fn drop_files_within(&self, range: (Bound<&[u8]>, Bound<&[u8]>)) -> Result<()> {
        self.keyspace.tree.drop_range::<&[u8], _>(range).map_err(|error| describe(&self.path, &error.into()))
    }

    /// Deletes the files that merges have replaced. `fjall` does that when its memory table
    /// rotates, which it never does here. Open scans keep their own files alive.
    pub fn release_old_files(&self) -> Result<()> {
        let mut versions = self.keyspace.tree.get_version_history_lock();
        let released = versions.maintenance(self.keyspace.path(), self.database.visible_seqno());
        released.map_err(|error| describe(&self.path, &error.into()))
    }

    /// Leaves the tree open until the process ends, or opens it again. Closing it would wait for a merge, which
    /// can take minutes and is safe to cut off.
    pub fn leave_open(&self) {
        LEFT_OPEN.lock().push(self.clone());
    }

    pub fn disk_bytes(&self) -> u64 {
        self.keyspace.disk_space()
    }
}

fn describe(path: &Path, error: &fjall::Error) -> Error {
    let mut causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    match causes.find_map(|cause| cause.downcast_ref::<std::io::Error>()) {
        Some(io) => Error::disk(path, io),
        // The store's own thread failed to write, which is nearly always for lack of room.
        None if matches!(error, fjall::Error::Poisoned) => Error::disk(path, &std::io::ErrorKind::StorageFull.into()),
        None => damage(path, 0, error),
    }
}
