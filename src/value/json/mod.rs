//! MySQL's binary JSON: read, printed, parsed from the server's text, and changed by partial updates.

mod binary;
mod diff;
mod document;
mod parse;
mod retype;
mod text;

pub use diff::apply_json_diffs;
pub use document::Document;
pub use retype::true_strings_sql;
pub use text::{Spacing, write_text};

/// The server allows 100 levels.
const MAX_DEPTH: usize = 128;

mod tag {
    pub const SMALL_OBJECT: u8 = 0;
    pub const LARGE_OBJECT: u8 = 1;
    pub const SMALL_ARRAY: u8 = 2;
    pub const LARGE_ARRAY: u8 = 3;
    pub const LITERAL: u8 = 4;
    pub const INT16: u8 = 5;
    pub const UINT16: u8 = 6;
    pub const INT32: u8 = 7;
    pub const UINT32: u8 = 8;
    pub const INT64: u8 = 9;
    pub const UINT64: u8 = 10;
    pub const DOUBLE: u8 = 11;
    pub const STRING: u8 = 12;
    pub const OPAQUE: u8 = 15;

    /// Whether a container holds such a value in place of its offset, which has `width` bytes.
    pub fn is_inline(tag: u8, width: usize) -> bool {
        matches!(tag, LITERAL | INT16 | UINT16) || (width == 4 && matches!(tag, INT32 | UINT32))
    }
}

/// In the order of their stored numbers.
const LITERALS: [&str; 3] = ["null", "true", "false"];

fn invalid() -> crate::base::Error {
    super::cell::malformed("JSON document")
}
