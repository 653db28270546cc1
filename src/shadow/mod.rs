//! fkrelay's own copy of child rows, found by foreign key.
//!
//! The log is its write-ahead log. Changes gather in memory and reach the store in one atomic
//! step together with the log position that they stand for, so after a crash the store is exact
//! at some earlier position, and the log brings it forward.

mod buffer;
mod changes;
mod children;
mod compare;
mod migrate;
mod settings;
mod shape;
mod store;
mod tables;
mod tree;

pub use children::{Child, Children};
pub use compare::Differences;
pub use settings::{GapPolicy, Settings};
pub use tables::{KeptTable, Shadow, ShadowState};
