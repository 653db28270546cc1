//! The pipeline from source to log.

mod basics;
mod cases;
mod crashes;
pub mod differential;
mod fixtures;
mod odd_events;
mod rereads;
mod size;
mod snapshots;
mod source_faults;
mod stored;
