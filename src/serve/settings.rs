use std::path::PathBuf;

use serde::Deserialize;

use crate::base::Period;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// `host:port`, or a port alone for loopback.
    pub listen: Option<String>,
    /// Who may log in. Empty allows every user of the source, and only on a loopback address.
    pub users: Vec<String>,
    pub tls: ServerTls,
    pub max_connections: u32,
    /// How long a client may take to log in. Best kept below the source's `connect_timeout`.
    pub login_timeout: Period,
    /// How long a question about a position waits for the log to reach the source.
    pub position_timeout: Period,
    /// How long a client may go without a command, and a command without an answer. Dumps are exempt.
    pub idle_timeout: Period,
    /// How long a client may pause in the middle of a command or a file.
    pub read_timeout: Period,
    /// How long a client may take no data before it is disconnected.
    pub write_timeout: Period,
    /// The silence under a command after which the source must greet a new connection, in as long again.
    pub source_timeout: Period,
}

/// TLS between clients and fkrelay.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServerTls {
    /// PEM: the certificate, then its chain.
    pub cert_file: Option<PathBuf>,
    /// PEM, without a passphrase.
    pub key_file: Option<PathBuf>,
    /// Refuse clients that do not use TLS.
    pub required: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: None,
            users: Vec::new(),
            tls: ServerTls::default(),
            max_connections: 100,
            login_timeout: Period::seconds(5),
            position_timeout: Period::seconds(60),
            idle_timeout: Period::seconds(24 * 3600),
            read_timeout: Period::seconds(60),
            write_timeout: Period::seconds(600),
            source_timeout: Period::seconds(30),
        }
    }
}
