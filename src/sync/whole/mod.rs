//! Reading whole tables in one transaction: to mend the shadow, and for the snapshots that cannot go in chunks.
//!
//! A worker thread reads at one position, and tells the stream which. When the stream gets there, it gives the worker
//! the shadow's rows to compare with, and starts to record the tables' changes. The worker's results are then brought
//! up to date by those changes, and handed in between transactions.
//!
//! Nothing of a reading is kept across a crash. The reasons for it are, so it is simply made again.

mod completion;
mod diff;
mod job;
mod overtaken;
mod plan;
mod reading;
mod slices;
mod worker;

pub use diff::PartWriter;
pub use job::{Ending, Job};
pub use reading::Reading;
pub use worker::Subject;
