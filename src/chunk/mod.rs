//! Going through a table in ranges of its key, for snapshots, `verify`, `migrate` and `orphans` alike.

mod range;

pub use range::*;
