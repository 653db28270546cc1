//! The source as the authority on collations, character sets and expressions.

use super::connection::{Connection, Row};
use super::endpoint::Endpoint;
use crate::error::Result;
use crate::retry::Work;
use crate::stop::{Backoff, Stop};

/// Answers queries that read no table. It connects on first use and waits out an outage.
pub struct Oracle {
    endpoints: Vec<Endpoint>,
    stop: Stop,
    connection: Option<Connection>,
}

impl Oracle {
    /// Any of `endpoints` will do: the source, or a server that it may fail over to.
    pub fn new(endpoints: Vec<Endpoint>, stop: Stop) -> Self {
        Self { endpoints, stop, connection: None }
    }

    /// Another oracle for the same servers, with a connection of its own.
    #[must_use]
    pub fn sibling(&self) -> Self {
        Self::new(self.endpoints.clone(), self.stop.clone())
    }

    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>> {
        self.ask(|connection| connection.rows(sql))
    }

    /// Runs `question`, again from its start if the connection is lost.
    pub fn ask<T>(&mut self, mut question: impl FnMut(&mut Connection) -> Result<T>) -> Result<T> {
        let mut backoff = Backoff::default();
        loop {
            match self.connected(backoff.failures()).and_then(&mut question) {
                Err(error) if Work::AskingSource.retries(&error) => {
                    tracing::warn!("waiting for the source: {}", error.cause());
                    self.connection = None;
                    backoff.pause(&self.stop)?;
                }
                outcome => return outcome,
            }
        }
    }

    fn connected(&mut self, attempt: u32) -> Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let endpoint = self.endpoints.iter().cycle().nth(attempt as usize);
                Connection::open_until(
                    endpoint.ok_or_else(|| crate::Error::config("no source is configured"))?,
                    &self.stop,
                )?
            }
        };
        Ok(self.connection.insert(connection))
    }
}
