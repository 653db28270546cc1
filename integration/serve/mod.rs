//! fkrelay as the binlog source of real replicas and tools, and as a way through to the source.

mod access;
mod crashes;
mod dumps;
mod first_snapshot;
mod load;
mod migrations;
mod parallel;
mod passthrough;
mod positions;
mod readers;
pub mod replica;
mod replicas;
mod replies;
pub mod stage;
mod stale;
mod timeouts;
mod unavailable;
mod wire;
