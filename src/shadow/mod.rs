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
mod keying;
mod migrate;
mod pointers;
mod read_ahead;
mod recording;
mod segment;
mod settings;
mod sort_job;
mod sorting;
mod tables;
mod unread;
mod workshop;

pub use children::{Child, Children};
pub use compare::Differences;
pub(crate) use journal::Change;
pub use kept::KeptTable;
pub(crate) use keying::{Identity, row_hash};
pub(crate) use pointers::FrozenPointers;
pub(crate) use read_ahead::ReadAhead;
pub(crate) use recording::Notepad;
pub use settings::{GapPolicy, Settings};
pub(crate) use settings::{Scope, UnavailablePolicy, UnknownPolicy};
pub use tables::{Shadow, ShadowState};
pub(crate) use workshop::{FrozenRows, Replacement, Unflushed, Workshop};
