//! What the bytes of a cell mean: as a value, as a key, and after a schema change.
//!
//! Rows are kept in the binlog's own encoding everywhere, so this is the one module that looks
//! inside a cell. The source is the authority on character sets, collations and expressions;
//! what it has answered is cached in memory only, so a crash loses nothing here.

mod cell;
mod charset;
mod decimal;
mod decode;
mod json;
mod temporal;

pub use decimal::Decimal;
pub use decode::{Decoder, Value, Vector};
pub use json::apply_json_diffs;
pub use temporal::{Date, DateTime, Time, Timestamp};
