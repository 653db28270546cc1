//! What the bytes of a cell mean: as a value, as a key, and after a schema change.
//!
//! Rows are kept in the binlog's own encoding everywhere, so this is the one module that looks
//! inside a cell. The source is the authority on character sets, collations and expressions;
//! what it has answered is cached in memory only, so a crash loses nothing here.

mod cell;
mod charset;
mod clock;
mod collation;
mod constant;
mod convert;
mod decimal;
mod decode;
mod defaults;
mod encode;
mod expression;
mod json;
mod key;
mod literal;
mod migration;
mod omitted;
mod partial;
mod questions;
mod sameness;
mod temporal;
mod versioning;
mod virtual_columns;

pub(crate) use constant::constant_sql;
pub use decimal::Decimal;
pub use decode::{Decoder, Value, Vector};
pub(crate) use defaults::settle_defaults;
pub use encode::{RowEncoder, canonical_cell, has_canonical_bytes};
pub(crate) use expression::inputs_of;
pub use json::apply_json_diffs;
pub use key::{Keys, append_exact, copy_key_cell, is_comparable};
pub use migration::Migration;
pub(crate) use omitted::with_omitted_columns;
pub(crate) use partial::Blanks;
#[doc(hidden)]
pub use partial::{PartialRow, filler};
pub use temporal::{Date, DateTime, Time, Timestamp};
pub use versioning::{current_rows, period_cell};
pub use virtual_columns::VirtualColumns;
