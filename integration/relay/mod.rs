//! The pipeline from source to log.

mod basics;
mod beside;
mod budget;
mod cases;
mod chunks;
mod crashes;
pub mod differential;
mod disk;
mod early_drops;
pub mod fixtures;
mod growth;
mod healing;
mod migrations;
mod odd_events;
mod replicas;
mod requests;
mod rereads;
pub mod runbook;
mod sinks;
mod size;
mod snapshots;
mod source_faults;
mod stalls;
mod stored;
