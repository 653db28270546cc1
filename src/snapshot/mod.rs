//! Reading tables in chunks of their primary key, while the stream goes on.
//!
//! Threads read chunks in short transactions, each between two binlog positions. Once the stream has
//! passed the second, it brings the chunk up to date by the changes that it has seen since the first,
//! and puts it into the log with the range that it covers. So a crash loses only the chunks in flight.
//!
//! The same reader serves the first snapshot, later ones for a sink, and the checksums of `verify`.

mod bounds;
mod checksums;
mod hand_in;
mod loader;
mod merge;
mod pace;
mod plan;
mod progress;
mod query;
mod reader;
mod settings;
mod watch;

pub use loader::Loader;
pub use query::first_with_rows;
pub use settings::{Mode, Settings, VerifySettings};
pub use watch::Watch;
