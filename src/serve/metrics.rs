//! Who is connected, and how far behind each replication client is.

use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntGaugeVec, Opts};

use crate::base::{Counters, Gauge};
use crate::log::{Log, LogPosition};

pub static CONNECTIONS: Gauge = Gauge::new("fkrelay_client_connections", "Open connections of clients.");
static REFUSALS: Counters =
    Counters::new("fkrelay_client_refusals_total", "Logins and dumps that were refused.", &["reason"]);
static TIMEOUTS: Counters =
    Counters::new("fkrelay_client_timeouts_total", "Waits on or for a client that were given up.", &["reason"]);
static LAGS: LazyLock<Lags> = LazyLock::new(|| Lags::register().expect("the names and labels are valid"));

pub fn count_refusal(reason: &'static str) {
    REFUSALS.with_label_values(&[reason]).inc();
}

pub fn count_timeout(reason: &'static str) {
    TIMEOUTS.with_label_values(&[reason]).inc();
}

/// A replication client. It is in the metrics until it is dropped.
pub struct ClientProgress {
    log: Log,
    labels: [String; 3],
    /// What it has been sent, and the time of the transaction that it is at. Zero when it has all.
    sent: Mutex<(LogPosition, u32)>,
}

impl ClientProgress {
    pub fn new(log: &Log, user: &str, server_id: u32, connection_id: u32, start: LogPosition) -> Arc<Self> {
        let labels = [user.to_owned(), server_id.to_string(), connection_id.to_string()];
        let progress = Arc::new(Self { log: log.clone(), labels, sent: Mutex::new((start, 0)) });
        let mut clients = LAGS.clients.lock();
        clients.retain(|other| other.strong_count() > 0);
        clients.push(Arc::downgrade(&progress));
        progress
    }

    pub fn has_reached(&self, position: LogPosition, timestamp: u32) {
        *self.sent.lock() = (position, timestamp);
    }
}

/// Works the lag out when it is scraped, so that it grows for a client that is stuck.
#[derive(Clone)]
struct Lags {
    clients: Arc<Mutex<Vec<Weak<ClientProgress>>>>,
    bytes: IntGaugeVec,
    seconds: IntGaugeVec,
}

impl Lags {
    fn register() -> prometheus::Result<Self> {
        let gauges = |name, help| IntGaugeVec::new(Opts::new(name, help), &["user", "server_id", "connection"]);
        let lags = Self {
            clients: Arc::default(),
            bytes: gauges("fkrelay_client_lag_bytes", "Bytes of the log not yet sent to a replication client.")?,
            seconds: gauges("fkrelay_client_lag_seconds", "How far a replication client is behind the log.")?,
        };
        prometheus::register(Box::new(lags.clone())).map(|()| lags)
    }
}

impl Collector for Lags {
    fn desc(&self) -> Vec<&Desc> {
        [self.bytes.desc(), self.seconds.desc()].concat()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let clients = self.clients.lock();
        self.bytes.reset();
        self.seconds.reset();
        for progress in clients.iter().filter_map(Weak::upgrade) {
            let (position, timestamp) = *progress.sent.lock();
            let bytes = progress.log.bytes_after(position);
            let is_known = bytes > 0 && timestamp > 0;
            let seconds = if is_known { progress.log.tip().timestamp.saturating_sub(timestamp) } else { 0 };
            self.bytes.with_label_values(&progress.labels).set(bytes as i64);
            self.seconds.with_label_values(&progress.labels).set(seconds.into());
        }
        [self.bytes.collect(), self.seconds.collect()].concat()
    }
}
