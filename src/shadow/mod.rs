//! fkrelay's own copy of child rows, found by foreign key.
//!
//! The log is its write-ahead log. Changes gather in memory and reach the store in one atomic
//! step together with the log position that they stand for, so after a crash the store is exact
//! at some earlier position, and the log brings it forward.
//!
//! The thread that owns the [`Shadow`] does only work in proportion to the change in hand. Whatever
//! takes a whole table is done in a `Workshop` on another thread, under an id of its own.

mod budget;
mod changes;
mod children;
mod compare;
mod erasure;
mod formats;
mod garbage;
mod journal;
mod kept;
mod key_order;
mod keying;
mod pointers;
mod recording;
mod schema_change;
mod segment;
mod settings;
mod sorting;
mod tables;
mod workshop;

pub use children::Child;
pub use compare::Differences;
pub use journal::JournaledChange;
pub use keying::{RowIdentity, row_hash};
pub use pointers::FrozenPointers;
pub use recording::Notepad;
pub use settings::{GapPolicy, Scope, Settings, UnavailablePolicy, UnknownPolicy};
pub use tables::{Shadow, ShadowState};
pub use workshop::{FrozenRows, Replacement, Unflushed, Workshop};
