//! What all readers share, and keep when they start again: how much to read at a time, and what has been covered.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::reader::BYTE_LIMIT_FACTOR;
use crate::chunk::{Bound, FIRST_CHUNK_ROWS, Throttle, next_chunk_rows};
use crate::sync::{SnapshotMode, SnapshotSettings};

pub(super) struct ChunkPace {
    pub settings: SnapshotSettings,
    /// About the most bytes of rows in one chunk.
    pub chunk_bytes: usize,
    pub throttle: Throttle,
    /// False for the comparison with the ledger, whose rows are not counted as a snapshot's.
    pub is_snapshot: bool,
    /// By table version: where its chunks have begun, so that a count can confirm that they cover it. `None` for a
    /// walk that has been confirmed, since its last chunk may have to be read again.
    pub bounds: Mutex<FxHashMap<u64, Option<Vec<Bound>>>>,
    /// By table version: the rows for its next chunk.
    next_size: Mutex<FxHashMap<u64, u64>>,
}

impl SnapshotSettings {
    /// The rows and bytes up to which a table without a usable key is still read as one chunk. `None` if there are no chunks.
    pub fn largest_chunk_without_key(&self, memory_bytes: usize) -> Option<(u64, u64)> {
        let pace = ChunkPace::new(self, memory_bytes);
        (self.mode == SnapshotMode::Chunked).then(|| (pace.most_rows(), (BYTE_LIMIT_FACTOR * pace.chunk_bytes) as u64))
    }
}

impl ChunkPace {
    pub fn new(settings: &SnapshotSettings, memory_bytes: usize) -> Self {
        // A chunk is in flight on each connection, and two more are on their way into the log.
        let chunk_bytes = (memory_bytes / 20 / (settings.connections as usize + 2)).min(4 << 20);
        let max_threads_running = Some(settings.max_threads_running).filter(|&limit| limit > 0);
        let (throttle, (bounds, next_size)) =
            (Throttle { max_threads_running, ..Throttle::default() }, Default::default());
        Self { settings: settings.clone(), chunk_bytes, throttle, is_snapshot: true, bounds, next_size }
    }

    pub fn most_rows(&self) -> u64 {
        let SnapshotSettings { chunk_rows, rows_per_second, .. } = self.settings;
        u64::from(if rows_per_second == 0 { chunk_rows } else { chunk_rows.min(rows_per_second.div_ceil(10)) })
    }

    pub fn rows_for(&self, version: u64) -> u64 {
        self.next_size.lock().get(&version).copied().unwrap_or(FIRST_CHUNK_ROWS).clamp(1, self.most_rows())
    }

    /// Sizes the table's next chunk by one of `rows` that was full.
    pub fn learn(&self, version: u64, rows: u64, bytes: usize, took: Duration) {
        let by_bytes = (rows * self.chunk_bytes as u64).div_ceil(bytes.max(1) as u64);
        self.next_size.lock().insert(version, next_chunk_rows(rows, took, self.settings.chunk_time.0).min(by_bytes));
    }

    /// Makes a table's next chunk shorter after one was overtaken by changes: a shorter one meets fewer.
    pub fn shrink(&self, version: u64, rows: u64) {
        let fewer = rows.min(self.rows_for(version)) / 4;
        self.next_size.lock().insert(version, fewer);
    }

    /// Keeps to `rows_per_second`.
    pub fn count(&self, rows: u64, began: Instant) {
        if let limit @ 1.. = self.settings.rows_per_second {
            self.throttle.pause(began, Duration::from_secs_f64(rows as f64 / f64::from(limit)));
        }
    }

    /// A chunk begins after `bound`. Any that began later were not taken.
    pub fn note_start(&self, version: u64, bound: Option<&Bound>) {
        let mut walks = self.bounds.lock();
        let Some(bound) = bound else { return drop(walks.remove(&version)) };
        if let Some(bounds) = walks.entry(version).or_insert_with(|| Some(Vec::new())) {
            bounds.truncate(bounds.partition_point(|earlier| earlier.rows < bound.rows));
            bounds.push(bound.clone());
        }
    }
}
