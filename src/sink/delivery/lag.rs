//! How far a sink has delivered, and its metrics.
//!
//! A thread of its own measures the lag, so that it keeps growing while the sink is blocked.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;

use crate::base::{Counters, Error, Gauges, Result, Stop, StopOnDrop, since_epoch};
use crate::log::{Cursor, EventReader, Log, LogPosition};

static RECORDS: Counters = Counters::new("fkrelay_sink_records_total", "Records delivered", &["sink"]);
static BYTES: Gauges = Gauges::new("fkrelay_sink_lag_bytes", "Bytes of the log not delivered yet", &["sink"]);
static SECONDS: Gauges =
    Gauges::new("fkrelay_sink_lag_seconds", "Age of the log's oldest transaction not delivered yet", &["sink"]);

/// Holds the cursor up to which a sink has delivered, and keeps its lag metrics current until it is dropped.
pub struct Lag {
    _finished: StopOnDrop,
    log: Log,
    cursor: Arc<Mutex<Cursor>>,
    records: IntCounter,
}

impl Lag {
    pub fn watch(sink: &'static str, log: &Log, cursor: Cursor) -> Result<Self> {
        let (cursor, finished) = (Arc::new(Mutex::new(cursor)), Stop::default());
        let lag = Self {
            log: log.clone(),
            cursor: cursor.clone(),
            records: RECORDS.with_label_values(&[sink]),
            _finished: StopOnDrop(finished.clone()),
        };
        let log = log.clone();
        let measure = move || {
            loop {
                let position = cursor.lock().position;
                BYTES.with_label_values(&[sink]).set(log.bytes_after(position) as i64);
                SECONDS.with_label_values(&[sink]).set(age(&log, position).unwrap_or(0) as i64);
                if finished.sleep(Duration::from_secs(1)).is_err() {
                    break;
                }
            }
        };
        let thread = std::thread::Builder::new().name("sink-lag".into()).spawn(measure);
        thread.map(|_| lag).map_err(|error| Error::internal(format!("a thread cannot be started: {error}")))
    }

    pub fn cursor(&self) -> Cursor {
        *self.cursor.lock()
    }

    pub fn advance(&self, cursor: Cursor, records: u64) {
        *self.cursor.lock() = cursor;
        self.log.note_delivered(cursor.position);
        self.records.inc_by(records);
    }
}

/// The age in seconds of the first event from `position` on that has a time.
fn age(log: &Log, position: LogPosition) -> Option<u64> {
    let mut events = EventReader::open(log, position).ok()?;
    loop {
        match events.next_event().ok()??.event.header.timestamp {
            0 => {}
            logged => return since_epoch().as_secs().checked_sub(logged.into()),
        }
    }
}
