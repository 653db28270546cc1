//! How far the log is behind the source.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use prometheus::IntGauge;

use super::server::Source;
use crate::error::Result;
use crate::log::Log;
use crate::metrics;
use crate::sql::Connection;

static LAG_BYTES: LazyLock<IntGauge> = LazyLock::new(|| {
    metrics::gauge("fkrelay_source_lag_bytes", "Bytes of the source's binlog that are not in the log yet.")
});
static LAG_SECONDS: LazyLock<IntGauge> =
    LazyLock::new(|| metrics::gauge("fkrelay_source_lag_seconds", "How long ago the source stood where the log ends."));

/// Keeps the lag metrics current until a stop is requested. While the source cannot be reached,
/// the seconds grow.
pub fn watch_lag(source: &Source, log: &Log) -> Result<()> {
    let now = || SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs() as i64);
    let mut connection: Option<Connection> = None;
    let mut was_level_at = 0;
    let started_at = now();
    loop {
        connection = connection.or_else(|| source.connect().ok());
        let ends = connection.as_mut().and_then(|connection| connection.binlog_files().ok());
        // What was in flight when the source was asked is not lag.
        source.stop.sleep(Duration::from_millis(200))?;
        let tip = log.tip();
        let position = &tip.source.position;
        match ends {
            Some(ends) => {
                let ahead = ends.iter().filter(|end| *end > position);
                let bytes: u64 =
                    ahead.map(|end| end.offset - if end.file == position.file { position.offset } else { 0 }).sum();
                LAG_BYTES.set(bytes as i64);
                if bytes == 0 {
                    was_level_at = now();
                }
            }
            None => connection = None,
        }
        let known_at = Some(was_level_at.max(tip.timestamp.into())).filter(|&time| time > 0).unwrap_or(started_at);
        LAG_SECONDS.set((now() - known_at).max(0));
        source.stop.sleep(Duration::from_millis(1800))?;
    }
}
