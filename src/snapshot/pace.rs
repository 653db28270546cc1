//! How much to read at a time, and when to leave the source alone.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::bounds::Bounds;
use super::reader::BYTE_LIMIT_FACTOR;
use super::settings::{Mode, Settings};
use crate::base::{Peer, Result, Stop, Waiting};
use crate::sql::Connection;

/// Nothing is known of the width of a table's rows before its first chunk.
const FIRST_CHUNK_ROWS: u64 = 1_000;
const FASTEST_CHANGE: f64 = 4.0;
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Sizes the chunks and spaces them out. It is shared by all readers, and kept when they start again.
pub(super) struct Pace {
    pub settings: Settings,
    /// About the most bytes of rows in one chunk.
    pub chunk_bytes: usize,
    pub bounds: Bounds,
    /// The table version that was read last, and the rows for its next chunk.
    next_size: Mutex<(u64, u64)>,
    /// When the rows read so far have been paid for, under `rows_per_second`.
    paid_at: Mutex<Instant>,
}

impl Settings {
    /// The rows and bytes up to which a table without a usable key is still read as one chunk. `None` if there are no chunks.
    pub fn largest_chunk_without_key(&self, memory_bytes: usize) -> Option<(u64, u64)> {
        let pace = Pace::new(self, memory_bytes);
        (self.mode == Mode::Chunked).then(|| (pace.most_rows(), (BYTE_LIMIT_FACTOR * pace.chunk_bytes) as u64))
    }
}

impl Pace {
    pub fn new(settings: &Settings, memory_bytes: usize) -> Self {
        // A chunk is in flight on each connection, and two more are on their way into the log.
        let chunk_bytes = (memory_bytes / 20 / (settings.connections as usize + 2)).min(4 << 20);
        let (bounds, next_size) = Default::default();
        Self { settings: settings.clone(), chunk_bytes, bounds, next_size, paid_at: Instant::now().into() }
    }

    pub fn most_rows(&self) -> u64 {
        let Settings { chunk_rows, rows_per_second, .. } = self.settings;
        u64::from(if rows_per_second == 0 { chunk_rows } else { chunk_rows.min(rows_per_second.div_ceil(10)) })
    }

    pub fn rows_for(&self, version: u64) -> u64 {
        let (last, rows) = *self.next_size.lock();
        (if last == version { rows } else { FIRST_CHUNK_ROWS }).clamp(1, self.most_rows())
    }

    /// Sizes the table's next chunk by one of `rows` that was full.
    pub fn learn(&self, version: u64, rows: u64, bytes: usize, took: Duration) {
        let by_time = self.settings.chunk_time.0.as_secs_f64() / took.as_secs_f64().max(1e-6);
        let by_bytes = self.chunk_bytes as f64 / bytes.max(1) as f64;
        let factor = by_time.clamp(1.0 / FASTEST_CHANGE, FASTEST_CHANGE).min(by_bytes);
        *self.next_size.lock() = (version, (rows as f64 * factor).ceil() as u64);
    }

    /// Makes a table's next chunk shorter after one was overtaken by changes: a shorter one meets fewer.
    pub fn shrink(&self, version: u64, rows: u64) {
        *self.next_size.lock() = (version, rows.min(self.rows_for(version)) / 4);
    }

    pub fn count(&self, rows: u64, began: Instant) {
        if self.settings.rows_per_second > 0 {
            let mut paid_at = self.paid_at.lock();
            *paid_at =
                began.max(*paid_at) + Duration::from_secs_f64(rows as f64 / f64::from(self.settings.rows_per_second));
        }
    }

    /// Returns when the next chunk may be read.
    pub fn wait(&self, connection: &mut Connection, stop: &Stop) -> Result<()> {
        let paid_at = *self.paid_at.lock();
        stop.sleep(paid_at.saturating_duration_since(Instant::now()))?;
        let (limit, mut waiting) = (self.settings.max_threads_running, None);
        while limit > 0 && connection.threads_running()? > limit {
            waiting.get_or_insert_with(|| {
                Waiting::on(Peer::Source, format!("Threads_running to fall to {limit}, before more rows are read"))
            });
            stop.sleep(LOOK_EVERY)?;
        }
        Ok(())
    }
}
