//! `fkrelay migrate`: changing tables online, with their foreign keys. Nothing else writes to the source.
//!
//! Each table gets a *copy* in the new form, without keys. The copy is filled in chunks, and each row that
//! the enriched log names is read again. The server's own ALTER converts values, on a *stage*. The copy is compared
//! with its table, and takes the table's place and keys in a *cut-over* under a short lock.
//!
//! A change to keys alone needs no copy, and a revert takes the old table for one.
//!
//! The journal says which phase has begun, and the source shows how far it got. So each phase can be run again after a kill.
//! `docs/migrate-internals.md` has the cut-over's steps, and the reasons for their order.

mod alteration;
mod blockers;
mod checks;
mod comparison;
mod conversion;
mod copy_table;
mod copying;
mod cut_over;
mod definition;
mod feed;
mod fitness;
mod folder;
mod gates;
mod hook;
mod in_place;
mod job;
mod journal;
mod keeping;
mod key_clauses;
mod key_moves;
mod last_check;
mod late_indexes;
mod listing;
mod locks;
mod mapping;
mod orphan_check;
mod outcome;
mod own_relay;
mod pending;
mod phases;
mod plan;
mod proposal;
mod queries;
mod recovery;
mod repetition;
mod replicas;
mod report;
mod reversal;
mod rounds;
mod secrets;
mod server_rules;
mod session;
mod settings;
mod stage;
mod statistics;
mod steering;
mod surroundings;
mod topology;
mod triggers;
mod watcher;
mod widening;
mod wording;

pub use alteration::RequestedChange;
pub use folder::temporary_data_dir;
pub use job::Job;
pub use listing::list;
pub use report::Reporter;
pub use settings::{Pacing, Settings};
pub use steering::Order;
pub use watcher::watch;
