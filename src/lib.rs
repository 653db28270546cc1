//! fkrelay adds the foreign-key cascades that InnoDB leaves out of the binlog.
//!
//! This library serves the `fkrelay` binary and its tests; the command line is the interface.
//! `docs/architecture.md` describes the flow. Each module imports only modules listed above it.

mod clock;
pub mod crash;
pub mod error;
pub mod flavor;
pub mod metrics;
mod progress;
mod retry;
pub mod stop;
mod text_file;
mod threads;
pub mod units;
mod waits;

pub mod binlog;
pub mod credentials;
pub mod data_dir;
mod room;
pub mod sql;
mod store;

pub mod catalog;

pub mod value;

mod extent;

pub mod log;
pub mod shadow;
pub mod source;

pub mod cascade;

pub mod inspect;
pub mod serve;
pub mod sink;

pub mod ops;
pub mod relay;
mod reread;
mod snapshot;
mod state;

mod import;
mod migrate;

pub mod config;

pub mod cli;

pub use error::{Error, Kind, Result};
