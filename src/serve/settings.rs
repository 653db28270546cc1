use std::path::PathBuf;

use serde::Deserialize;
use smart_default::SmartDefault;

use crate::base::Period;

#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// `host:port`, or a port alone for loopback.
    pub listen: Option<String>,
    /// Who may log in. Empty allows every user of the source, and only on a loopback address.
    pub users: Vec<String>,
    pub tls: ServerTls,
    #[default(100)]
    pub max_connections: u32,
    /// How long a client may take to log in. Best kept below the source's `connect_timeout`.
    #[default(Period::seconds(5))]
    pub login_timeout: Period,
    /// How long a question about a position waits for the log to reach the source.
    #[default(Period::seconds(60))]
    pub position_timeout: Period,
    /// How long a client may go without a command, and a command without an answer. Dumps are exempt.
    #[default(Period::seconds(24 * 3600))]
    pub idle_timeout: Period,
    /// How long a client may pause in the middle of a command or a file.
    #[default(Period::seconds(60))]
    pub read_timeout: Period,
    /// How long a client may take no data before it is disconnected.
    #[default(Period::seconds(600))]
    pub write_timeout: Period,
    /// The silence under a command after which the source must greet a new connection, in as long again.
    #[default(Period::seconds(30))]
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
