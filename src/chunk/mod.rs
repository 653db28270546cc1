//! Going through a table in ranges of its key, for snapshots, `verify`, `migrate` and `orphans` alike.

mod progress;
mod range;
mod throttle;
mod walk;

pub use progress::{Progress, Speed, gauge_value};
pub use range::{Bound, ChunkKey, Extent, Range, has_order};
pub use throttle::{Throttle, pause_while};
pub use walk::{FIRST_CHUNK_ROWS, Walk, next_chunk_rows, select_rows};
