//! How far the reading has got: for the metrics, from which `status` and the progress bar take it, and for the log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::base::{Gauge, Result, threads};
use crate::catalog::{Table, TableName};
use crate::chunk::{Extent, Speed};
use crate::source::{Source, estimates};

const UPDATE_EVERY: Duration = Duration::from_millis(200);
const LOG_EVERY: Duration = Duration::from_secs(30);
/// The source's estimates are not worth a query for a reading that is over sooner.
const ESTIMATE_AFTER: Duration = Duration::from_millis(500);

static GAUGES: [Gauge; 4] = [
    Gauge::new("fkrelay_snapshot_tables_left", "Tables that a snapshot or verification has still to read."),
    Gauge::new("fkrelay_snapshot_rows_done", "Rows that the present snapshot or verification has read."),
    Gauge::new("fkrelay_snapshot_rows_left", "Rows that it has still to read, by the source's estimate, or -1."),
    Gauge::new("fkrelay_snapshot_seconds_left", "The time that it still needs at its present speed, or -1."),
];

/// Estimates the rows and the time that a reading in chunks still needs, and reports them.
pub(super) struct Reporter {
    source: Source,
    /// Each table's rows, once the source has said.
    estimates: Option<BTreeMap<TableName, u64>>,
    estimator: Option<JoinHandle<Result<BTreeMap<TableName, u64>>>>,
    speed: Speed,
    /// When the reading began, was last shown, and was last logged.
    times: Option<[Instant; 3]>,
}

impl Reporter {
    pub fn new(source: &Source) -> Self {
        show([0; 4]);
        Self { source: source.clone(), estimates: None, estimator: None, speed: Speed::default(), times: None }
    }

    pub fn is_due(&self) -> bool {
        self.times.is_none_or(|[_, shown_at, _]| shown_at.elapsed() >= UPDATE_EVERY)
    }

    pub fn finish(&mut self) {
        if self.times.is_some() {
            *self = Self::new(&self.source);
        }
    }

    /// `left` are the unfinished tables, with what has been read of each.
    pub fn update<'a>(&mut self, done: u64, left: impl Iterator<Item = (&'a Arc<Table>, &'a Extent)>) -> Result<()> {
        let now = Instant::now();
        let [began, shown_at, logged_at] = self.times.get_or_insert([now; 3]);
        *shown_at = now;
        if let Some(estimator) = self.estimator.take_if(|thread| thread.is_finished()) {
            // Nothing depends on them.
            self.estimates = Some(threads::join(estimator).unwrap_or_default());
        } else if self.estimates.is_none() && self.estimator.is_none() && now - *began >= ESTIMATE_AFTER {
            let source = self.source.clone();
            self.estimator = Some(threads::spawn("estimate", move || estimates(&source, |size| size.rows))?);
        }
        let (mut tables, mut rows) = (0, 0);
        for (table, extent) in left {
            let estimate = self.estimates.as_ref().and_then(|all| all.get(&table.name)).copied().unwrap_or(0);
            tables += 1;
            rows += estimate.saturating_sub(extent.bound().map_or(0, |bound| bound.rows));
        }
        let if_known = |figure: Option<u64>| self.estimates.as_ref().and(figure).map_or(-1, |figure| figure as i64);
        show([tables, done as i64, if_known(Some(rows)), if_known(self.speed.seconds_for(done, rows))]);
        if now - *logged_at >= LOG_EVERY {
            tracing::info!("{done} rows have been read; about {rows} are left, in {tables} tables");
            *logged_at = now;
        }
        Ok(())
    }
}

fn show(values: [i64; 4]) {
    GAUGES.iter().zip(values).for_each(|(gauge, value)| gauge.set(value));
}
