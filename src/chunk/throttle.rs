//! Sparing the source: pausing between chunks, and while it is busy or a replica is behind.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::{Peer, Result, Stop, Waiting};
use crate::sql::{Connection, Endpoint};

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Several threads may share one.
#[derive(Default)]
pub struct Throttle {
    pub max_threads_running: Option<u32>,
    pub max_lag: Duration,
    /// Each with its connection, once it has one.
    pub replicas: Mutex<Vec<(Endpoint, Option<Connection>)>>,
    pub not_before: Mutex<Option<Instant>>,
}

impl Throttle {
    /// Lets no chunk begin until `pause` after `since`, or after the end of the last pause if that is later.
    pub fn pause(&self, since: Instant, pause: Duration) {
        let mut not_before = self.not_before.lock();
        *not_before = Some(not_before.map_or(since, |earlier| earlier.max(since)) + pause);
    }

    /// Returns when the next chunk may begin.
    pub fn wait(&self, source: &mut Connection, stop: &Stop) -> Result<()> {
        let pause = self.not_before.lock().map(|at| at.saturating_duration_since(Instant::now()));
        stop.sleep(pause.unwrap_or_default())?;
        pause_while(stop, || self.reason_to_pause(source, stop))
    }

    pub fn reason_to_pause(&self, source: &mut Connection, stop: &Stop) -> Result<Option<String>> {
        if let Some(limit) = self.max_threads_running
            && source.row("SHOW GLOBAL STATUS LIKE 'Threads\\_running'")?.number::<u32>(1)? > limit
        {
            return Ok(Some(format!("Threads_running is above {limit}")));
        }
        for (endpoint, connection) in self.replicas.lock().iter_mut() {
            let trouble = match lag_of(endpoint, connection, stop) {
                Ok(Some(lag)) if lag <= self.max_lag => continue,
                Ok(Some(_)) => "is more than --max-lag behind".to_owned(),
                Ok(None) => "is not replicating".to_owned(),
                Err(error) => format!("does not tell its lag: {}", error.cause()),
            };
            return Ok(Some(format!("the replica {endpoint} {trouble}")));
        }
        Ok(None)
    }
}

/// Returns once `look` gives no reason to pause.
pub fn pause_while(stop: &Stop, mut look: impl FnMut() -> Result<Option<String>>) -> Result<()> {
    let mut paused: Option<(String, Waiting)> = None;
    while let Some(reason) = look()? {
        if paused.as_ref().is_none_or(|(known, _)| *known != reason) {
            tracing::info!("pausing: {reason}");
            let waiting = Waiting::on(Peer::Source, format!("the end of a pause, since {reason}"));
            paused = Some((reason, waiting));
        }
        stop.sleep(LOOK_EVERY)?;
    }
    paused.inspect(|_| tracing::info!("going on"));
    Ok(())
}

/// A replica's longest lag over its sources. `None` if it has none, or one is stopped.
fn lag_of(endpoint: &Endpoint, kept: &mut Option<Connection>, stop: &Stop) -> Result<Option<Duration>> {
    let mut connection =
        kept.take().map_or_else(|| Connection::open_until(endpoint, stop).map(Connection::for_quick_calls), Ok)?;
    let sources = connection.rows(connection.version().show_replica_status())?;
    *kept = Some(connection);
    let lags = sources.iter().map(|row| row.number(row.column_that_begins_with("Seconds_Behind_")?).ok());
    Ok(lags.collect::<Option<Vec<u64>>>().and_then(|lags| lags.into_iter().max()).map(Duration::from_secs))
}
