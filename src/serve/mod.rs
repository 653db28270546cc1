//! The MySQL protocol: the log for replication clients, and all other SQL passed to the source.
//!
//! Each client has its own connection to the source, on which the source checks its password and
//! its grants. fkrelay steps in only to translate binlog coordinates and to serve a dump.
//!
//! Nothing is stored here. After a crash clients reconnect and name their position, and get the
//! same bytes as before, because they only ever saw what was on disk.

mod answers;
mod compression;
mod dump;
mod inquiry;
mod link;
mod listener;
mod locate;
mod login;
mod metrics;
mod password;
pub mod protocol;
mod response;
mod session;
mod settings;
mod timeouts;
mod tls;

pub use listener::Listener;
pub use settings::Settings;

use crate::base::{Error, Result};

/// Runs file reads and other slow work off the runtime's threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::internal(error.to_string()))?
}
