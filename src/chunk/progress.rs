//! How far a snapshot, a verification or a copy has got, as `status` and the progress bar show it.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use prometheus::proto::MetricFamily;
use serde::{Deserialize, Serialize};

/// The speed is that of this much of the past.
const SPEED_OVER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub rows_done: u64,
    /// This and the two below go by the source's estimate. `None` until it has given one.
    pub rows_left: Option<u64>,
    percent: Option<u64>,
    seconds_left: Option<u64>,
    tables_left: u64,
}

/// The value of the gauge `name`. `None` if it is missing, or negative, which stands for a value that is not known.
pub fn gauge_value(metrics: &[MetricFamily], name: &str) -> Option<u64> {
    let family = metrics.iter().find(|family| family.name() == name)?;
    Some(family.get_metric().first()?.get_gauge().get_value()).filter(|value| *value >= 0.0).map(|value| value as u64)
}

impl Progress {
    /// Reads the progress from the metrics. `None` unless tables are being read.
    pub fn of(metrics: &[MetricFamily]) -> Option<Self> {
        let figure = |name: &str| gauge_value(metrics, &format!("fkrelay_snapshot_{name}"));
        let tables_left = figure("tables_left").filter(|&tables| tables > 0)?;
        Some(Self::new(figure("rows_done")?, figure("rows_left"), figure("seconds_left"), tables_left))
    }

    pub fn new(rows_done: u64, rows_left: Option<u64>, seconds_left: Option<u64>, tables_left: u64) -> Self {
        // An estimate can be too low.
        let percent = rows_left.map(|left| (100 * rows_done / (rows_done + left).max(1)).min(99));
        Self { rows_done, rows_left, percent, seconds_left, tables_left }
    }
}

/// The rows that were done at some recent moments, oldest first.
#[derive(Default)]
pub struct Speed(VecDeque<(Instant, u64)>);

impl Speed {
    /// Takes the count of rows that are done now, and returns the seconds that `rows_left` more will take.
    pub fn seconds_for(&mut self, rows_done: u64, rows_left: u64) -> Option<u64> {
        let now = Instant::now();
        self.0.retain(|&(at, rows)| rows <= rows_done && now - at < SPEED_OVER);
        self.0.push_back((now, rows_done));
        let &(at, rows) = self.0.front().filter(|(_, rows)| *rows < rows_done)?;
        Some(((now - at).as_secs_f64() * rows_left as f64 / (rows_done - rows) as f64).ceil() as u64)
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} rows", self.rows_done)?;
        self.percent.iter().try_for_each(|percent| write!(f, ", {percent}%"))?;
        write!(f, "; {} {}", self.tables_left, if self.tables_left == 1 { "table" } else { "tables" })?;
        match self.seconds_left {
            None => {}
            Some(seconds @ ..120) => write!(f, " and about {seconds} s")?,
            Some(seconds @ ..7200) => write!(f, " and about {} min", seconds / 60)?,
            Some(seconds) => write!(f, " and about {} h {} min", seconds / 3600, seconds / 60 % 60)?,
        }
        f.write_str(" left")
    }
}
