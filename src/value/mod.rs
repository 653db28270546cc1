//! What the bytes of a cell mean: as a value, as a key, and after a schema change.
//!
//! Rows are kept in the binlog's own encoding everywhere, so this is the one module that looks
//! inside a cell. The source is the authority on character sets, collations and expressions;
//! what it has answered is cached in memory only, so a crash loses nothing here.

mod cell;
mod charset;
mod clock;
mod collation;
mod convert;
mod decimal;
mod decode;
mod defaults;
mod encode;
mod exact;
mod expression;
mod generated;
mod json;
mod key;
mod literal;
mod partial;
mod questions;
mod row_converter;
mod sameness;
mod temporal;
mod versioning;

pub use charset::padding;
pub use decimal::Decimal;
pub use decode::{Decoder, Value};
pub use defaults::settle_defaults;
pub use encode::{RowEncoder, canonical_cell, integer_range};
pub use exact::{exact_sql, text_sql};
pub use expression::inputs_of;
pub use generated::{VirtualColumns, with_omitted_columns};
pub use json::apply_json_diffs;
pub use key::{Keys, append_exact, copy_key_cell, is_comparable};
pub use literal::constant_sql;
pub use partial::{Blanks, PartialRow, filler};
pub use row_converter::RowConverter;
pub use temporal::{Date, DateTime, Time};
pub use versioning::{current_rows, period_cell};
