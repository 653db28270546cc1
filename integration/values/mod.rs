//! Cells, keys and migrations, each compared with what a real server does.

mod alteration;
mod cells;
mod chunk_keys;
pub(crate) mod draw;
mod keys;
mod migrations;
pub(crate) mod probe;
mod retyping;
mod walks;
