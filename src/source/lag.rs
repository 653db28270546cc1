//! How far the log is behind the source.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use super::replica::{self, Logging};
use super::resume::identify;
use super::server::Source;
use crate::base::{Gauge, Result, since_epoch, threads};
use crate::log::Log;
use crate::sql::Parked;

static LAG_BYTES: Gauge =
    Gauge::new("fkrelay_source_lag_bytes", "Bytes of the source's binlog that are not in the log yet.");
static LAG_SECONDS: Gauge =
    Gauge::new("fkrelay_source_lag_seconds", "How long ago the source stood where the log ends.");

const ASK_EVERY: Duration = Duration::from_secs(2);
/// What was in flight when the source was asked is not lag.
const IN_FLIGHT: Duration = Duration::from_millis(200);

fn now() -> i64 {
    since_epoch().as_secs() as i64
}

/// Keeps the lag metrics current until a stop is requested. The seconds grow unless the source
/// itself confirms that the log has all that it has.
pub fn watch_lag(source: &Source, log: &Log) -> Result<()> {
    let (started_at, was_level_at) = (now(), AtomicI64::new(0));
    let count_seconds = || -> Result<()> {
        loop {
            let known_at = was_level_at.load(Ordering::Relaxed).max(log.tip().timestamp.into());
            LAG_SECONDS.set((now() - if known_at > 0 { known_at } else { started_at }).max(0));
            source.stop.sleep(ASK_EVERY / 4)?;
        }
    };
    // The questions have a thread of their own, because a frozen source holds them up.
    threads::both("lag-questions", count_seconds, || keep_asking(source, log, &was_level_at)).map(drop)
}

fn keep_asking(source: &Source, log: &Log, was_level_at: &AtomicI64) -> Result<()> {
    LAG_BYTES.declare();
    loop {
        if let Err(error) = ask_one_server(source, log, was_level_at) {
            tracing::debug!("cannot measure the lag: {}", error.cause());
        }
        source.stop.sleep(ASK_EVERY)?;
    }
}

/// Returns when the log follows another server, whose positions are not this one's, or when the connection was needed elsewhere.
fn ask_one_server(source: &Source, log: &Log, was_level_at: &AtomicI64) -> Result<()> {
    let mut followed = source.watch_endpoint();
    followed.mark_unchanged();
    let mut connection = source.connect()?.for_quick_calls();
    let (server, mut checked_at) = (identify(&mut connection)?, Instant::now());
    let parked = Parked::default();
    loop {
        let ends = connection.binlog_files()?;
        // A primary can be made a replica without a connection being lost. Its binlog then falls silent.
        if checked_at.elapsed() >= source.settings.timeout.0 {
            checked_at = Instant::now();
            if let Logging::Incomplete { .. } = replica::logging(&mut connection)? {
                source.must_rejoin.store(true, Ordering::Relaxed);
            }
        }
        parked.put(connection);
        source.stop.sleep(IN_FLIGHT)?;
        let tip = log.tip();
        if followed.has_changed().unwrap_or(true) || !server.is_same_server(&tip.source.origin) {
            parked.close();
            return Ok(());
        }
        let bytes = tip.source.position.bytes_up_to(&ends);
        LAG_BYTES.set(bytes as i64);
        if bytes == 0 {
            was_level_at.store(now(), Ordering::Relaxed);
        }
        source.stop.sleep(ASK_EVERY - IN_FLIGHT)?;
        let Some(same) = parked.take() else { return Ok(()) };
        connection = same;
    }
}
