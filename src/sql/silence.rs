//! Telling a server that is slow from one that will never answer.

use std::cell::Cell;
use std::time::Duration;

use mysql_async::prelude::Queryable;

use super::endpoint::Endpoint;
use super::login::connect;
use crate::base::{Error, Peer, Setback, Waiting};

const LONGEST_TICK: Duration = Duration::from_millis(500);

/// What watches over the calls on one connection.
pub(super) struct Watchdog {
    pub endpoint: Endpoint,
    pub connection_id: u32,
    /// Whether a call may outlast the time-out, as long as the server says that it is working on it.
    pub allows_long_calls: bool,
    /// Set by the call whenever a row arrives.
    pub has_heard: Cell<bool>,
}

impl Watchdog {
    /// Returns when the call in hand is to be given up.
    pub async fn expired(&self) -> Error {
        // Silence is counted in ticks, so that a pause of fkrelay's own is not taken for the server's.
        let tick = (self.endpoint.timeout / 4).min(LONGEST_TICK);
        let (mut silence, mut waiting) = (Duration::ZERO, None);
        loop {
            tokio::time::sleep(tick).await;
            if self.has_heard.take() {
                (silence, waiting) = (Duration::ZERO, None);
                continue;
            }
            waiting.get_or_insert_with(|| Waiting::on(Peer::Source, format!("an answer from {}", self.endpoint)));
            silence += tick;
            if silence >= self.endpoint.timeout {
                if !(self.allows_long_calls && self.is_being_worked_on().await) {
                    return silent(self.endpoint.timeout);
                }
                silence = Duration::ZERO;
            }
        }
    }

    /// Asks over a second connection. Every user sees its own connections in the process list.
    async fn is_being_worked_on(&self) -> bool {
        let ask = async {
            let mut conn = match connect(&self.endpoint).await {
                Ok((conn, _)) => conn,
                // A server that turns the second connection away is alive, and can close the first.
                Err(refusal) => return refusal.server_code().is_some(),
            };
            let query = format!(
                "SELECT 1 FROM information_schema.processlist WHERE id = {} AND command = 'Query'",
                self.connection_id
            );
            let found = conn.query_first::<mysql_async::Row, _>(query).await;
            let _ = conn.disconnect().await;
            found.is_ok_and(|row| row.is_some())
        };
        tokio::time::timeout(self.endpoint.timeout, ask).await.unwrap_or(false)
    }
}

pub fn silent(timeout: Duration) -> Error {
    Error::passing(Setback::SourceAway, format!("the source has been silent for {timeout:?}"))
}
