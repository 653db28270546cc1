//! The source as the authority on collations, character sets and expressions.

use tokio::sync::watch;

use super::connection::{Connection, Row};
use super::endpoint::Endpoint;
use super::parked::Parked;
use crate::base::{Backoff, Error, Peer, Result, Stop, Waiting, Work};

/// Answers queries that read no table. It connects on first use and waits out an outage.
pub struct Oracle {
    endpoints: Vec<Endpoint>,
    /// The server whose binlog is being read. It is asked first, also after a failover.
    followed: Option<watch::Receiver<Endpoint>>,
    stop: Stop,
    connection: Parked,
}

impl Oracle {
    /// Any of `endpoints` will do: the source, or a server that it may fail over to.
    pub fn new(endpoints: Vec<Endpoint>, stop: Stop) -> Self {
        Self { endpoints, followed: None, stop, connection: Parked::default() }
    }

    #[must_use]
    pub(crate) fn following(self, followed: watch::Receiver<Endpoint>) -> Self {
        Self { followed: Some(followed), ..self }
    }

    /// Another oracle for the same servers, with a connection of its own.
    #[must_use]
    pub fn sibling(&self) -> Self {
        Self { followed: self.followed.clone(), ..Self::new(self.endpoints.clone(), self.stop.clone()) }
    }

    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>> {
        self.ask(|connection| connection.rows(sql))
    }

    /// Runs `question`, again from its start if the connection is lost.
    pub fn ask<T>(&mut self, mut question: impl FnMut(&mut Connection) -> Result<T>) -> Result<T> {
        let (mut backoff, mut waiting) = (Backoff::default(), None);
        loop {
            let outcome = self.connected(backoff.failures()).and_then(|mut connection| {
                let answer = question(&mut connection);
                self.connection.put(connection);
                answer
            });
            match outcome {
                Err(error) if Work::AskingSource.retries(&error) => {
                    tracing::warn!("waiting for the source: {}", error.cause());
                    waiting.get_or_insert_with(|| Waiting::on(Peer::Source, "a server that answers queries"));
                    self.connection.take();
                    backoff.pause(&self.stop)?;
                }
                outcome => return outcome,
            }
        }
    }

    fn connected(&mut self, attempt: u32) -> Result<Connection> {
        if let Some(followed) = self.followed.as_mut().filter(|followed| followed.has_changed().unwrap_or(false)) {
            followed.mark_unchanged();
            self.connection.take();
        }
        if let Some(connection) = self.connection.take() {
            return Ok(connection);
        }
        let is_followed =
            |endpoint: &Endpoint| self.followed.as_ref().is_some_and(|it| it.borrow().has_address_of(endpoint));
        let first = self.endpoints.iter().position(is_followed).unwrap_or(0);
        let endpoint = self.endpoints.iter().cycle().nth(first + attempt as usize);
        let endpoint = endpoint.ok_or_else(|| Error::config("no source is configured"))?;
        Ok(Connection::open_until(endpoint, &self.stop)?.for_quick_calls())
    }
}
