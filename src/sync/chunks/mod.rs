//! Reading tables in chunks of their primary key: for snapshots, rechecks, and the checksums of `verify`.
//!
//! Threads read chunks in short transactions, each between two binlog positions. Once the stream has
//! passed the second, it brings the chunk up to date by the changes that it has seen since the first,
//! and puts it into the log with the range that it covers. So a crash loses only the chunks in flight.

mod catch_up;
mod checksums;
mod loader;
mod lone_reader;
mod pace;
mod plan;
mod progress;
mod query;
mod reader;
mod round;
mod watch;

pub use loader::Loader;
pub use lone_reader::LoneReader;
pub use query::first_with_rows;
pub use reader::{ChunkObstacle, Round};
pub use watch::Watch;
