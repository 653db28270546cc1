//! Reading whole tables in one transaction: to mend the shadow, and for the snapshots that cannot go in chunks.
//!
//! The source can only be read at its present, which is seldom where the stream stands. A worker
//! thread reads at one position, and tells the stream which. When the stream gets there, it gives
//! the worker the shadow's rows to compare with, and starts to record the tables' changes. The worker's
//! results are then brought up to date by those changes, and handed in a slice at a time between
//! transactions.
//!
//! Nothing of a reading is kept across a crash. The reasons for it are, so it is simply made again.

mod completion;
mod hand_in;
mod job;
mod needs;
mod order;
mod overtaken;
mod reading;
mod report;
mod requests;
mod restart;
mod retries;
mod scheduler;
mod verification;
mod worker;

pub use report::Report;
pub use requests::{KeepRequest, Request, SnapshotRequest, VerifyRequest};
pub use restart::{begin_log, restart};
pub use scheduler::{Footprint, Mode, Rereads};
