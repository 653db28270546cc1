//! The loop from source to log: it adds the cascades to each transaction, and keeps the catalog
//! and the shadow in step with the log.
//!
//! Only whole log entries count. On any error the entry in hand is dropped together with the
//! state in memory, so the next start replays the log and meets the same transaction again.

mod additions;
mod audit;
mod bindings;
mod counters;
mod early_drops;
mod enrich;
mod follow;
mod footprint;
mod healing;
mod listings;
mod metadata;
mod mismatches;
mod output;
mod reshape;
mod stand_in;
mod start;
mod statement_writes;
mod statements;
mod unread;
mod upkeep;

pub use start::Relay;

pub use crate::state::{Audience, Options};
pub use crate::sync::{Goal, KeepRequest, Report, Request, SnapshotRequest, VerifyRequest};
