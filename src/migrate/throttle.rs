//! Pausing while the source is busy, or a replica is behind.

use std::time::Duration;

use super::settings::Settings;
use crate::base::{Result, Stop};
use crate::sql::{Connection, Endpoint};

const LOOK_EVERY: Duration = Duration::from_millis(250);

pub(super) struct Throttle {
    max_threads_running: Option<u32>,
    max_lag: Duration,
    replicas: Vec<(Endpoint, Option<Connection>)>,
}

impl Throttle {
    pub fn new(settings: &Settings) -> Result<Self> {
        let (pacing, replicas) = (&settings.pacing, settings.replicas()?.into_iter().map(|it| (it, None)).collect());
        Ok(Self { max_threads_running: pacing.max_threads_running, max_lag: pacing.max_lag, replicas })
    }

    /// Returns when the migration may write.
    pub fn wait(&mut self, source: &mut Connection, stop: &Stop) -> Result<()> {
        let mut last_reason = None;
        stop.check()?;
        while let Some(reason) = self.reason_to_pause(source, stop)? {
            if last_reason.as_ref() != Some(&reason) {
                tracing::info!("pausing: {reason}");
            }
            last_reason = Some(reason);
            stop.sleep(LOOK_EVERY)?;
        }
        last_reason.inspect(|_| tracing::info!("going on"));
        Ok(())
    }

    fn reason_to_pause(&mut self, source: &mut Connection, stop: &Stop) -> Result<Option<String>> {
        if let Some(limit) = self.max_threads_running
            && source.threads_running()? > limit
        {
            return Ok(Some(format!("Threads_running is above {limit}")));
        }
        for (endpoint, connection) in &mut self.replicas {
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

/// A replica's longest lag over its sources. `None` if it has none, or one is stopped.
fn lag_of(endpoint: &Endpoint, kept: &mut Option<Connection>, stop: &Stop) -> Result<Option<Duration>> {
    let mut connection =
        kept.take().map_or_else(|| Connection::open_until(endpoint, stop).map(Connection::for_quick_calls), Ok)?;
    let sources = connection.rows(connection.version().show_replica_status())?;
    *kept = Some(connection);
    let lags = sources.iter().map(|row| row.number(row.column_that_begins_with("Seconds_Behind_")?).ok());
    Ok(lags.collect::<Option<Vec<u64>>>().and_then(|lags| lags.into_iter().max()).map(Duration::from_secs))
}
