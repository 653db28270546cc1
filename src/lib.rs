//! fkrelay adds the foreign-key cascades that InnoDB leaves out of the binlog.
//!
//! The command line is the interface. `docs/architecture.md` describes the flow. Each module imports only modules
//! listed above it.

mod base;

mod binlog;
mod sql;
mod store;

mod catalog;

mod value;

mod chunk;

mod log;

mod source;
mod table_state;

mod shadow;

mod cascade;

mod inspect;
mod serve;
mod sink;

mod backup;
mod history;

mod ledger;

mod state;

mod sync;

mod ops;
mod relay;

mod import;
mod migrate;

mod config;

mod cli;

pub mod internals;

pub use base::Allocator;
pub use cli::run_command;
