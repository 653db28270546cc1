//! The pipeline from source to log.

mod basics;
mod cases;
mod crashes;
pub mod differential;
mod disk;
pub mod fixtures;
mod growth;
mod migrations;
mod odd_events;
mod replicas;
mod rereads;
pub mod runbook;
mod sinks;
mod size;
mod snapshots;
mod source_faults;
mod stalls;
mod stored;
