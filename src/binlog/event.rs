//! Event framing: the common header, the type codes and the checksum.

use super::bytes::Bytes;
use crate::base::{Error, Result};

pub const MAGIC: [u8; 4] = *b"\xfebin";
pub const HEADER_BYTES: usize = 19;
pub const CHECKSUM_BYTES: usize = 4;
/// Neither server sends a larger packet.
pub const MAX_EVENT_BYTES: usize = (1 << 30) + (1 << 16);

/// Type codes. Those from 160 are MariaDB's. Each update's lies between a write's and a delete's.
pub mod kind {
    pub const QUERY: u8 = 2;
    pub const STOP: u8 = 3;
    pub const ROTATE: u8 = 4;
    pub const INTVAR: u8 = 5;
    pub const APPEND_BLOCK: u8 = 9;
    pub const DELETE_FILE: u8 = 11;
    pub const RAND: u8 = 13;
    pub const USER_VAR: u8 = 14;
    pub const FORMAT_DESCRIPTION: u8 = 15;
    pub const XID: u8 = 16;
    pub const BEGIN_LOAD_QUERY: u8 = 17;
    pub const EXECUTE_LOAD_QUERY: u8 = 18;
    pub const TABLE_MAP: u8 = 19;
    pub const WRITE_ROWS_V1: u8 = 23;
    pub const DELETE_ROWS_V1: u8 = 25;
    pub const INCIDENT: u8 = 26;
    pub const HEARTBEAT: u8 = 27;
    pub const IGNORABLE: u8 = 28;
    pub const ROWS_QUERY: u8 = 29;
    pub const WRITE_ROWS: u8 = 30;
    pub const DELETE_ROWS: u8 = 32;
    pub const GTID: u8 = 33;
    pub const ANONYMOUS_GTID: u8 = 34;
    pub const PREVIOUS_GTIDS: u8 = 35;
    pub const VIEW_CHANGE: u8 = 37;
    pub const XA_PREPARE: u8 = 38;
    pub const PARTIAL_UPDATE_ROWS: u8 = 39;
    pub const TRANSACTION_PAYLOAD: u8 = 40;
    pub const HEARTBEAT_V2: u8 = 41;
    pub const TAGGED_GTID: u8 = 42;
    pub const ANNOTATE_ROWS: u8 = 160;
    pub const BINLOG_CHECKPOINT: u8 = 161;
    pub const MARIADB_GTID: u8 = 162;
    pub const GTID_LIST: u8 = 163;
    pub const START_ENCRYPTION: u8 = 164;
    pub const COMPRESSED_QUERY: u8 = 165;
    pub const COMPRESSED_WRITE_ROWS_V1: u8 = 166;
    pub const COMPRESSED_DELETE_ROWS_V1: u8 = 168;
    pub const COMPRESSED_WRITE_ROWS: u8 = 169;
    pub const COMPRESSED_DELETE_ROWS: u8 = 171;
    pub const ROWS_FRAGMENT: u8 = 172;
}

pub mod flag {
    /// The statement used a temporary table, or its connection's id.
    pub const THREAD_SPECIFIC: u16 = 0x04;
    pub const SUPPRESS_USE: u16 = 0x08;
    pub const ARTIFICIAL: u16 = 0x20;
    pub const IGNORABLE: u16 = 0x80;
}

/// The header's fields that stay the same wherever the event is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub timestamp: u32,
    pub kind: u8,
    pub server_id: u32,
    pub flags: u16,
}

impl Header {
    #[inline]
    pub(crate) fn parse(bytes: &mut Bytes<'_>) -> Result<Self> {
        let (timestamp, kind, server_id) = (bytes.u32()?, bytes.u8()?, bytes.u32()?);
        bytes.take(8)?;
        Ok(Self { timestamp, kind, server_id, flags: bytes.u16()? })
    }

    /// The header for another event of the same time and origin.
    #[must_use]
    pub fn sibling(self, kind: u8) -> Self {
        Self { kind, flags: 0, ..self }
    }

    pub fn encode(self, length: u32, end: u32) -> [u8; HEADER_BYTES] {
        let mut out = [0; HEADER_BYTES];
        out[..4].copy_from_slice(&self.timestamp.to_le_bytes());
        out[4] = self.kind;
        out[5..9].copy_from_slice(&self.server_id.to_le_bytes());
        out[9..13].copy_from_slice(&length.to_le_bytes());
        out[13..17].copy_from_slice(&end.to_le_bytes());
        out[17..].copy_from_slice(&self.flags.to_le_bytes());
        out
    }
}

/// One binlog event of any type, with its body not yet parsed.
#[derive(Clone, Copy, Debug)]
pub struct Event<'a> {
    pub header: Header,
    /// What follows the header, without the checksum.
    pub body: &'a [u8],
}

impl<'a> Event<'a> {
    /// The length of the checksummed event that `bytes` begins with, from its header alone.
    pub fn framed_length(bytes: &[u8]) -> Result<usize> {
        let mut bytes = Bytes(bytes);
        bytes.take(9)?;
        let length = bytes.u32()? as usize;
        if !(HEADER_BYTES + CHECKSUM_BYTES..=MAX_EVENT_BYTES).contains(&length) {
            return Err(Error::unreadable(format!("an event cannot be {length} bytes long")));
        }
        Ok(length)
    }

    /// Reads exactly one event, and verifies its checksum.
    pub fn parse(framed: &'a [u8]) -> Result<Self> {
        let (content, checksum) =
            framed.split_last_chunk().ok_or_else(|| Error::unreadable("an event is cut short"))?;
        if crc32fast::hash(content) != u32::from_le_bytes(*checksum) {
            return Err(Error::unreadable("an event fails its checksum"));
        }
        let mut bytes = Bytes(content);
        Ok(Self { header: Header::parse(&mut bytes)?, body: bytes.0 })
    }

    /// The file and offset that a rotate event points to.
    pub fn rotate_target(&self) -> Result<(String, u64)> {
        let mut bytes = Bytes(self.body);
        let offset = bytes.u64()?;
        Ok((String::from_utf8_lossy(bytes.0).into_owned(), offset))
    }
}

pub fn framed_length(body_length: usize) -> usize {
    HEADER_BYTES + body_length + CHECKSUM_BYTES
}

/// Appends a checksummed event that ends at `end`. As in the servers, offsets wrap at 4 GiB.
pub fn frame(out: &mut Vec<u8>, header: Header, end: u64, body: &[&[u8]]) {
    let start = out.len();
    let length = framed_length(body.iter().map(|part| part.len()).sum());
    out.reserve(length);
    out.extend_from_slice(&header.encode(length as u32, end as u32));
    for part in body {
        out.extend_from_slice(part);
    }
    let checksum = crc32fast::hash(&out[start..]);
    out.extend_from_slice(&checksum.to_le_bytes());
}
