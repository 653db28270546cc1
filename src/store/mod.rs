//! A sorted map on disk that becomes durable only at checkpoints. It knows nothing of tables.
//!
//! Writes gather in a buffer, and each full buffer becomes a **run**: sorted files that never change.
//! A thread merges runs of about one size. A key may begin with a **group**, such as a parent's key,
//! and a look for a group reads only the blocks that hold some of it.
//!
//! There is no journal, since the log is one already. `docs/store.md` has the format and the reasons.

mod block;
mod buffer;
mod buffered;
mod directory;
mod disk_waits;
mod entry;
mod file;
mod file_writer;
mod filter;
mod manifest;
mod merger;
mod pinned;
mod policy;
mod run;
mod scan;
mod tree;
mod upgrade;

#[cfg(test)]
mod tests;

pub use buffer::Buffer;
pub use buffered::Store;
pub use entry::Key;
pub use manifest::link_checkpoint;
pub use scan::{FrozenScan, Scan};
pub use tree::Tree;
pub use upgrade::upgrade;
