//! How far a pass over the tables has got, for the progress bar and the log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::chunk::{Progress, Speed};

const LOG_EVERY: Duration = Duration::from_secs(10);

/// The latest figures of the pass under way, shared with whoever shows them.
#[derive(Clone, Default)]
pub struct Meter(Arc<Mutex<Option<Progress>>>);

impl Meter {
    pub fn progress(&self) -> Option<Progress> {
        *self.0.lock()
    }

    /// Begins a pass over about `rows` rows, of which `rows_done` are done.
    pub(super) fn begin(&self, doing: &'static str, rows_done: u64, rows: u64) -> Pass {
        let start = if rows_done > 0 { format!(", from row {rows_done} on") } else { String::new() };
        tracing::info!("{doing} about {rows} rows{start}");
        self.begin_quietly(doing, rows)
    }

    /// For a pass that is repeated again and again. It is logged only if it takes long.
    pub(super) fn begin_quietly(&self, doing: &'static str, rows: u64) -> Pass {
        Pass { meter: self.clone(), doing, rows, speed: Speed::default(), logged_at: Instant::now() }
    }
}

/// One pass over the tables, which reports its progress to a [`Meter`].
pub(super) struct Pass {
    meter: Meter,
    doing: &'static str,
    rows: u64,
    speed: Speed,
    logged_at: Instant,
}

impl Pass {
    pub fn show(&mut self, rows_done: u64, tables_left: usize) {
        let left = self.rows.saturating_sub(rows_done);
        let seconds_left = self.speed.seconds_for(rows_done, left).filter(|_| left > 0);
        let progress = Progress::new(rows_done, Some(left), seconds_left, tables_left as u64);
        *self.meter.0.lock() = Some(progress);
        if self.logged_at.elapsed() >= LOG_EVERY {
            tracing::info!("{}: {progress}", self.doing);
            self.logged_at = Instant::now();
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        *self.meter.0.lock() = None;
    }
}
