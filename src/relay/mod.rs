//! The loop from source to log: it adds the cascades to each transaction, and keeps the catalog
//! and the shadow in step with the log.
//!
//! Only whole log entries count. On any error the entry in hand is dropped together with the
//! state in memory, so the next start replays the log and meets the same transaction again.

mod audit;
mod bindings;
mod counters;
mod enrich;
mod follow;
mod metadata;
mod output;
mod published;
mod reconcile;
mod rereads;
mod reshape;
mod restart;
mod snapshots;
mod start;
mod state;
mod statements;
mod upkeep;

pub use follow::Goal;
pub use reconcile::{Report, TableReport};
pub use rereads::VerifyRequest;
pub use start::{Options, Relay};
