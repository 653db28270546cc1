//! The client protocol's packets: bytes in, bytes out, no I/O. Malformed input fails, and never panics.

mod command;
mod handshake;
mod reply;
mod statement;

pub use command::{Command, DumpRequest, Expect, encode_query, encode_registration};
pub use handshake::{AuthSwitch, Credentials, Greeting, Hello};
pub use reply::{
    EOF, ERR, LOCAL_FILE, OK, TextRow, code, column_name, encode_error, encode_row, ends_rows, is_eof, parse_error,
    parse_row, refusal, status,
};
pub use statement::{BinlogQuestions, Mention, Term};

use crate::base::{Error, Result};
use crate::binlog::Bytes;

/// Takes text up to a zero byte, and the zero.
fn terminated<'a>(bytes: &mut Bytes<'a>) -> Result<&'a [u8]> {
    let text = until_zero(bytes.0);
    bytes.take(text.len() + 1).map(|_| text).map_err(|_| Error::unreadable("a name does not end"))
}

fn until_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}
