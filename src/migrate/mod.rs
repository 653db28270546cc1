//! `fkrelay migrate`: changing tables online, with their foreign keys. Nothing else writes to the source.
//!
//! Each table gets a *copy* in the new form, without keys. The copy is filled in chunks, and each row that
//! the enriched log names is read again. The server's own ALTER converts values, on a *stage*. The copy is compared
//! with its table, and takes the table's place and keys in a *cut-over* under a short lock.
//!
//! The journal says which phase has begun, and the source shows how far it got. So each phase can be run again after a kill.
//! `docs/online-changes.md` has the cut-over's steps, and the reasons for their order.

mod alteration;
mod checks;
mod comparison;
mod conversion;
mod copy_table;
mod copying;
mod cut_over;
mod definition;
mod feed;
mod fitness;
mod gates;
mod job;
mod journal;
mod key_moves;
mod last_check;
mod late_indexes;
mod locks;
mod mapping;
mod meter;
mod outcome;
mod own_relay;
mod pending;
mod phases;
mod plan;
mod proposal;
mod queries;
mod recovery;
mod rounds;
mod secrets;
mod server_rules;
mod session;
mod settings;
mod stage;
mod statistics;
mod surroundings;
mod topology;
mod triggers;
mod watcher;

pub use alteration::RequestedChange;
pub use job::Job;
pub use meter::Meter;
pub use settings::{Pacing, Settings};
pub use watcher::watch;
