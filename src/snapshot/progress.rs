//! How far the reading has got: for the metrics, from which `status` and the progress bar take it, and for the log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::base::{Gauge, Result, threads};
use crate::catalog::{Table, TableName};
use crate::chunk::Extent;
use crate::source::{Source, estimates};

const UPDATE_EVERY: Duration = Duration::from_millis(200);
const LOG_EVERY: Duration = Duration::from_secs(30);
/// The source's estimates are not worth a query for a reading that is over sooner.
const ESTIMATE_AFTER: Duration = Duration::from_millis(500);
/// The speed is that of this much of the past.
const SPEED_OVER: Duration = Duration::from_secs(60);

static GAUGES: [Gauge; 4] = [
    Gauge::new("fkrelay_snapshot_tables_left", "Tables that a snapshot or verification has still to read."),
    Gauge::new("fkrelay_snapshot_rows_done", "Rows that the present snapshot or verification has read."),
    Gauge::new("fkrelay_snapshot_rows_left", "Rows that it has still to read, by the source's estimate, or -1."),
    Gauge::new("fkrelay_snapshot_seconds_left", "The time that it still needs at its present speed, or -1."),
];

/// Estimates the rows and the time that a reading in chunks still needs, and reports them.
pub(super) struct Progress {
    source: Source,
    /// Each table's rows, once the source has said.
    estimates: Option<BTreeMap<TableName, u64>>,
    estimator: Option<JoinHandle<Result<BTreeMap<TableName, u64>>>>,
    /// The rows that were done at some recent moments, oldest first.
    samples: VecDeque<(Instant, u64)>,
    logged_at: Instant,
}

impl Progress {
    pub fn new(source: &Source) -> Self {
        show([0; 4]);
        let (source, logged_at) = (source.clone(), Instant::now());
        Self { source, estimates: None, estimator: None, samples: VecDeque::new(), logged_at }
    }

    pub fn is_due(&self) -> bool {
        self.samples.back().is_none_or(|(at, _)| at.elapsed() >= UPDATE_EVERY)
    }

    pub fn finish(&mut self) {
        if !self.samples.is_empty() {
            *self = Self::new(&self.source);
        }
    }

    /// `left` are the unfinished tables, with what has been read of each.
    pub fn update<'a>(&mut self, done: u64, left: impl Iterator<Item = (&'a Arc<Table>, &'a Extent)>) -> Result<()> {
        let now = Instant::now();
        if self.samples.back().is_none_or(|(_, before)| *before > done) {
            (self.samples, self.logged_at) = (VecDeque::new(), now);
        }
        self.samples.push_back((now, done));
        self.samples.pop_front_if(|(at, _)| now - *at > SPEED_OVER);
        let (since, done_before) = self.samples.front().map_or((Duration::ZERO, 0), |(at, rows)| (now - *at, *rows));
        self.estimate(since)?;
        let (mut tables, mut rows) = (0, 0);
        for (table, extent) in left {
            let estimate = self.estimates.as_ref().and_then(|all| all.get(&table.name)).copied().unwrap_or(0);
            tables += 1;
            rows += estimate.saturating_sub(extent.bound().map_or(0, |bound| bound.rows));
        }
        let is_known = self.estimates.is_some() && done > done_before;
        let seconds = is_known.then(|| (since.as_secs_f64() * rows as f64 / (done - done_before) as f64).ceil() as i64);
        show([tables, done as i64, self.estimates.as_ref().map_or(-1, |_| rows as i64), seconds.unwrap_or(-1)]);
        if now - self.logged_at >= LOG_EVERY {
            tracing::info!("{done} rows have been read; about {rows} are left, in {tables} tables");
            self.logged_at = now;
        }
        Ok(())
    }

    fn estimate(&mut self, since: Duration) -> Result<()> {
        if let Some(estimator) = self.estimator.take_if(|thread| thread.is_finished()) {
            // Nothing depends on them.
            self.estimates = Some(threads::join(estimator).unwrap_or_default());
        } else if self.estimates.is_none() && self.estimator.is_none() && since >= ESTIMATE_AFTER {
            let source = self.source.clone();
            self.estimator = Some(threads::spawn("estimate", move || estimates(&source, |size| size.rows))?);
        }
        Ok(())
    }
}

fn show(values: [i64; 4]) {
    GAUGES.iter().zip(values).for_each(|(gauge, value)| gauge.set(value));
}
