//! Accepting clients.

use tokio::sync::watch;

use super::settings::Settings;
use crate::error::{Error, Result};
use crate::log::Log;
use crate::sql::Endpoint;
use crate::stop::Stop;

pub struct Listener;

impl Listener {
    /// `None` if no address is configured.
    pub fn bind(settings: &Settings) -> Result<Option<Self>> {
        Ok(settings.listen.as_ref().map(|_| Self))
    }

    pub async fn run(self, _log: Log, _source: watch::Receiver<Endpoint>, _stop: Stop) -> Result<()> {
        Err(Error::config("serving the log is not available yet"))
    }
}
