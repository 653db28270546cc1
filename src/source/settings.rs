use std::path::PathBuf;

use serde::Deserialize;
use smart_default::SmartDefault;

use crate::base::{Error, Password, Period, Result};
use crate::sql::{Endpoint, Secret, TlsSettings};

/// The config's `[source]` table.
#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub url: Option<Secret>,
    /// Taken literally, in place of the URL's. `config` fills it from `password_file`.
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    /// fkrelay's id as a replica. By default it is derived from the data directory's id.
    pub server_id: Option<u32>,
    /// Other `host:port` addresses to try, with the same login, when the source is unreachable.
    pub failover: Vec<String>,
    pub tls: TlsSettings,
    /// How long the source may stay silent before fkrelay reconnects.
    #[default(Period::seconds(30))]
    pub timeout: Period,
    /// How long the snapshot waits for its lock before it lets writers go on and tries again.
    #[default(Period::seconds(2))]
    pub lock_wait: Period,
    /// Statements to pass on unread, each as `file:offset` or as a GTID.
    pub skip_statements: Vec<String>,
    /// Set where the log feeds replicas or a table's copy, which need the cascades into every database.
    #[serde(skip)]
    pub(crate) needs_all_databases: bool,
    /// Set where a standby may run with the same config, and so with the same `server_id`.
    #[serde(skip)]
    pub(crate) may_share_server_id: bool,
}

impl Settings {
    pub fn endpoint(&self) -> Result<Endpoint> {
        let url = self.url.as_ref().ok_or_else(|| {
            Error::config("no source is given")
                .remedy("pass --source mysql://user:password@host:3306, or set source.url")
        })?;
        let mut endpoint = Endpoint::parse(&url.0)?;
        if let Some(password) = &self.password {
            endpoint.password = Password::new(&password.0, self.password_file.as_deref());
        }
        endpoint.tls = self.tls.clone();
        endpoint.timeout = self.timeout.0;
        Ok(endpoint)
    }

    /// The source, then each failover address.
    pub fn endpoints(&self) -> Result<Vec<Endpoint>> {
        let first = self.endpoint()?;
        let others = self.failover.iter().map(|address| first.at(address));
        std::iter::once(Ok(first.clone())).chain(others).collect()
    }
}
