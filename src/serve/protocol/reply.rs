//! The packets of a response.

use mysql_common::constants::StatusFlags;

use crate::base::{Error, Kind, Result};
use crate::binlog::{Bytes, put_packed_bytes};

pub const OK: u8 = 0x00;
pub const LOCAL_FILE: u8 = 0xfb;
pub const EOF: u8 = 0xfe;
pub const ERR: u8 = 0xff;
const NULL: u8 = 0xfb;

/// The servers' error numbers.
pub mod code {
    pub const TOO_MANY_CONNECTIONS: u16 = 1040;
    pub const BAD_HANDSHAKE: u16 = 1043;
    pub const ACCESS_DENIED: u16 = 1045;
    pub const UNKNOWN_COMMAND: u16 = 1047;
    /// Replicas try again after this one.
    pub const UNAVAILABLE: u16 = 1053;
    pub const PACKET_TOO_LARGE: u16 = 1153;
    pub(crate) const OUT_OF_ORDER: u16 = 1156;
    pub const TIMED_OUT: u16 = 1205;
    pub const CANNOT_READ_BINLOG: u16 = 1236;
    pub const CANNOT_PREPARE: u16 = 1295;
}

/// A row of a text result. `None` is NULL.
pub type TextRow = Vec<Option<Vec<u8>>>;

/// An error of fkrelay's own that the client is told about.
pub fn refusal(code: u16, cause: impl AsRef<str>) -> Error {
    Error::new(Kind::Source, format!("fkrelay: {}", cause.as_ref())).with_server_code(code)
}

/// In place of a greeting, an error has no SQL state.
pub fn encode_error(code: u16, message: &str, is_greeted: bool) -> Vec<u8> {
    const CLIENT_MESSAGE_BYTES: usize = 511;
    let state: &[u8] = match code {
        _ if !is_greeted => b"",
        code::ACCESS_DENIED => b"#28000",
        code::BAD_HANDSHAKE
        | code::UNKNOWN_COMMAND
        | code::UNAVAILABLE
        | code::PACKET_TOO_LARGE
        | code::OUT_OF_ORDER => b"#08S01",
        _ => b"#HY000",
    };
    let message = &message.as_bytes()[..message.len().min(CLIENT_MESSAGE_BYTES)];
    [&[ERR][..], &code.to_le_bytes(), state, message].concat()
}

/// `None` if the packet is not an error.
pub fn parse_error(payload: &[u8]) -> Option<Error> {
    let mut bytes = Bytes(payload.strip_prefix(&[ERR])?);
    let code = bytes.u16().ok()?;
    let message = if bytes.0.starts_with(b"#") { bytes.0.get(6..)? } else { bytes.0 };
    Some(Error::new(Kind::Source, String::from_utf8_lossy(message)).with_server_code(code))
}

/// A row may begin with the same byte, but is then longer.
pub fn is_eof(payload: &[u8]) -> bool {
    payload.first() == Some(&EOF) && payload.len() < 9
}

/// Whether the packet ends a run of rows or column definitions.
pub fn ends_rows(payload: &[u8]) -> bool {
    is_eof(payload) || payload.first() == Some(&ERR)
}

/// The flags of an OK or EOF packet. An error has none.
pub fn status(payload: &[u8]) -> Result<StatusFlags> {
    let mut bytes = Bytes(payload);
    match bytes.u8()? {
        OK => drop((bytes.packed()?, bytes.packed()?)),
        EOF => drop(bytes.u16()?),
        _ => return Ok(StatusFlags::empty()),
    }
    bytes.u16().map(StatusFlags::from_bits_retain)
}

pub fn column_name(definition: &[u8]) -> Result<&[u8]> {
    let mut bytes = Bytes(definition);
    for _catalog_database_and_tables in 0..4 {
        bytes.packed_bytes()?;
    }
    bytes.packed_bytes()
}

pub fn parse_row(payload: &[u8]) -> Result<TextRow> {
    let (mut bytes, mut row) = (Bytes(payload), TextRow::new());
    while let Some(&first) = bytes.0.first() {
        row.push(if first == NULL { bytes.u8().map(|_| None)? } else { Some(bytes.packed_bytes()?.to_vec()) });
    }
    Ok(row)
}

pub fn encode_row(row: &TextRow) -> Vec<u8> {
    let mut out = Vec::new();
    for cell in row {
        match cell {
            None => out.push(NULL),
            Some(bytes) => put_packed_bytes(&mut out, bytes),
        }
    }
    out
}
