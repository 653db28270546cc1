//! The MySQL protocol: the log for replication clients, and all other SQL passed to the source.

mod listener;
mod settings;

pub use listener::Listener;
pub use settings::{ServerTls, Settings};
