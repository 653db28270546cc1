//! Ending a long reading for the sake of DDL, behind which all of the table's writers would queue.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::connection::Connection;
use super::endpoint::Endpoint;
use crate::base::{Error, Result, Setback};

/// Most readings end sooner, and so cost no further connection.
const FIRST_LOOK: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// The connections of one reading.
pub struct GivingWay {
    endpoint: Option<Endpoint>,
    ids: Vec<u32>,
}

impl GivingWay {
    pub fn of<'a>(connections: impl IntoIterator<Item = &'a Connection>) -> Self {
        let (mut endpoints, ids): (Vec<_>, _) = connections.into_iter().map(|it| (it.endpoint(), it.id())).unzip();
        Self { endpoint: endpoints.pop().cloned(), ids }
    }

    /// Runs `read`. If a statement comes to wait for one of `tables`, the connections are killed and this fails.
    pub fn read<T>(&self, tables: &[String], read: impl FnOnce() -> Result<T>) -> Result<T> {
        let (is_reading, end) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            let lookout = scope.spawn(move || self.kill_if_awaited(tables, &end));
            let outcome = read();
            drop(is_reading);
            // A lookout that has failed, as for want of a connection, leaves the reading alone.
            match lookout.join() {
                Ok(Ok(true)) => Err(Error::passing(Setback::LockWait, "gave way to a statement that needs the table")
                    .remedy("try again when that statement has ended")),
                _ => outcome,
            }
        })
    }

    fn kill_if_awaited(&self, tables: &[String], end: &mpsc::Receiver<()>) -> Result<bool> {
        let goes_on = |pause: Duration| end.recv_timeout(pause) == Err(RecvTimeoutError::Timeout);
        let Some(endpoint) = self.endpoint.as_ref().filter(|_| goes_on(FIRST_LOOK)) else { return Ok(false) };
        let mut lookout = Connection::open(endpoint)?;
        lookout.execute("SET lock_wait_timeout = 1")?;
        // A new reader queues behind DDL that waits.
        let probe = Vec::from_iter(tables.iter().map(|table| format!("SELECT 1 FROM {table} LIMIT 0"))).join("; ");
        let mut is_awaited = false;
        while !is_awaited && goes_on(LOOK_EVERY) {
            is_awaited = lookout.execute(&probe).is_err_and(|error| error.server_code() == Some(1205));
        }
        for id in self.ids.iter().filter(|_| is_awaited) {
            // It may have ended by itself.
            let _ = lookout.execute(&format!("KILL {id}"));
        }
        lookout.close();
        Ok(is_awaited)
    }
}
