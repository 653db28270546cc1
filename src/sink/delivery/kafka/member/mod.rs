//! Several fkrelays of one name, of which one publishes.
//!
//! Whoever Kafka's group protocol gives the cursor's partition is the **leader**, and the shared transactional id
//! fences any other. Each **standby** passes over what Kafka has of its own log, and keeps **doubts** about the tables
//! for which that log may not be what consumers hold. A table that is still in doubt at a take-over is **recovered**.

mod board;
mod catch_up;
mod desk;
mod doubts;
mod election;
mod holdings;
mod inquiries;
mod recovery;
mod standby;
mod take_over;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use self::board::{MemberStatus, Membership, Role};
pub(super) use self::desk::Desk;
pub(super) use self::doubts::DoubtFile;
pub(super) use self::election::{Election, has_other_members};
pub(super) use self::recovery::Recovery;
pub(super) use self::standby::Standby;
pub(super) use self::take_over::Beginning;
use crate::base::{Error, Kind, Result, Setback, Stop};
use crate::log::{Log, SourceState};
use crate::sink::Selection;
use crate::sink::model::fingerprint::Fingerprint;
use crate::sink::model::read_back::ReadBack;
use crate::sink::model::relay_link::RelayLink;
use crate::sink::model::settings::Mode;
use crate::source::Source;

/// What a member works with for the whole run.
pub struct Context {
    pub log: Log,
    pub source: Source,
    /// This run has begun on an empty data directory, and has found Kafka to hold this source's changes.
    pub is_source_known: bool,
    /// The log begins on a source that lacks some of Kafka's transactions, and may not be fully restored. So no recovery
    /// in this run may take most rows away from consumers.
    pub is_after_loss: AtomicBool,
    pub relay: Box<dyn RelayLink>,
    pub read_back: Box<dyn ReadBack>,
    pub selection: Selection,
    pub settings: Fingerprint,
    pub mode: Mode,
    pub scratch: PathBuf,
    pub memory_bytes: usize,
    pub stop: Stop,
}

pub(super) type SharedContext = Arc<Context>;

/// Ends a connection, so that the next one finds out anew who leads and what Kafka holds.
pub(super) fn lead_changed(cause: &str) -> Error {
    Error::passing(Setback::LeadChanged, cause)
}

/// Fails unless the changes that Kafka has up to `state` are this source's.
pub(super) fn require_same_source(source: &Source, state: &SourceState, may_have_moved: bool) -> Result<()> {
    // The first cursor comes before any change.
    if *state == SourceState::default() {
        return Ok(());
    }
    source.recognize(state, may_have_moved).map_err(|error| match error.kind() {
        Kind::WrongSource => {
            let why = error.cause().rsplit_once("data directory: ").map_or(error.cause(), |(_, why)| why);
            Error::new(Kind::WrongSource, format!("Kafka has this output.name's events from another source: {why}")).remedy(
                "give this source an output.name of its own; or, if it replaces the other for good, delete the topic \
                 __fkrelay-cursor.NAME and reload the consumers",
            )
        }
        _ => error,
    })
}
