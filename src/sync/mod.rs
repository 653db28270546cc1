//! Reading tables from the source beside the stream, for whatever their states need and the commands ask.
//!
//! The source can only be read at its present, which is seldom where the stream stands. There are two ways to join
//! the two: `chunks` for a table with a usable key, and `whole` for one transaction. One scheduler starts both, and
//! their rows enter the log and the state through one hand-in.

mod chunks;
mod compare;
mod hand_in;
mod requests;
mod restart;
mod scheduler;
mod settings;
mod verification;
mod whole;

pub use chunks::Watch;
pub use compare::{Comparer, Terms, seed_if_missing};
pub use hand_in::REPAIRED_ROWS;
pub use requests::{KeepRequest, Request, SnapshotRequest, VerifyRequest};
pub use restart::{begin_at_one_position, begin_log, jump};
pub use scheduler::{Footprint, Goal, Scheduler};
pub use settings::{Schedule, SnapshotMode, SnapshotSettings, VerifySettings};
pub use verification::Report;
