//! What a client asks for once it is logged in.

use super::until_zero;
use crate::base::Result;
use crate::binlog::{Bytes, GtidState};

const QUERY: u8 = 0x03;
const REGISTER_REPLICA: u8 = 0x15;
const LONG_DATA: u8 = 0x18;
const CLOSE_STATEMENT: u8 = 0x19;

#[derive(Debug)]
pub enum Command<'a> {
    Quit,
    Query(&'a [u8]),
    Prepare(&'a [u8]),
    ChangeUser(&'a [u8]),
    Register,
    Dump(DumpRequest),
    /// Any other command whose response fkrelay can find the end of.
    Other(Expect),
    Unknown,
}

/// The form of a command's response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Nothing,
    OnePacket,
    PacketsToEof,
    Prepared,
    Results,
    /// Results, or only the columns of a cursor that has been opened.
    ResultsOrCursor,
}

/// A client's request for the binlog, from a position or by GTIDs.
#[derive(Debug)]
pub struct DumpRequest {
    pub server_id: u32,
    /// Empty for the oldest file, or when GTIDs decide.
    pub file: String,
    pub offset: u64,
    /// What a MySQL client has already. MariaDB's clients set a variable instead.
    pub executed: Option<GtidState>,
    /// Whether to wait for more at the end of the log.
    pub blocks: bool,
    /// MariaDB only.
    pub wants_annotations: bool,
}

impl<'a> Command<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Self> {
        let mut bytes = Bytes(payload);
        Ok(match bytes.u8()? {
            0x01 => Self::Quit,
            QUERY => Self::Query(bytes.0),
            0x11 => Self::ChangeUser(bytes.0),
            0x12 => Self::Dump(DumpRequest::by_position(bytes)?),
            REGISTER_REPLICA => Self::Register,
            0x16 => Self::Prepare(bytes.0),
            0x1e => Self::Dump(DumpRequest::by_gtids(bytes)?),
            // These have no response, except that MySQL sends an error if they are too short.
            LONG_DATA => bytes.take(6).map(|_| Self::Other(Expect::Nothing))?,
            CLOSE_STATEMENT => bytes.take(4).map(|_| Self::Other(Expect::Nothing))?,
            code => Expect::after(code).map_or(Self::Unknown, Self::Other),
        })
    }
}

impl Expect {
    /// `None` for a command that must not reach the source unread.
    pub fn after(code: u8) -> Option<Self> {
        Some(match code {
            LONG_DATA | CLOSE_STATEMENT => Self::Nothing,
            // Database, refresh, shutdown, statistics, kill, debug, ping, the two resets, option.
            0x02 | 0x07..=0x09 | 0x0c..=0x0e | 0x1a | 0x1f | 0x1b => Self::OnePacket,
            // Field list, and fetching from a cursor.
            0x04 | 0x1c => Self::PacketsToEof,
            0x16 => Self::Prepared,
            // Execute.
            0x17 => Self::ResultsOrCursor,
            // Process list, and MariaDB's bulk execute.
            QUERY | 0x0a | 0xfa => Self::Results,
            _ => return None,
        })
    }
}

impl DumpRequest {
    fn by_position(mut bytes: Bytes<'_>) -> Result<Self> {
        let (offset, flags, server_id) = (bytes.u32()?, bytes.u16()?, bytes.u32()?);
        Ok(Self::new(flags, server_id, bytes.0, offset.into()))
    }

    fn by_gtids(mut bytes: Bytes<'_>) -> Result<Self> {
        let request = Self::new(bytes.u16()?, bytes.u32()?, bytes.prefixed(4)?, bytes.u64()?);
        let set = if bytes.is_empty() { &[] } else { bytes.prefixed(4)? };
        let executed = if set.is_empty() { GtidState::default() } else { GtidState::decode_set(set)? };
        Ok(Self { executed: Some(executed), ..request })
    }

    fn new(flags: u16, server_id: u32, file: &[u8], offset: u64) -> Self {
        const NON_BLOCKING: u16 = 1;
        const SEND_ANNOTATIONS: u16 = 2;
        Self {
            server_id,
            file: String::from_utf8_lossy(until_zero(file)).into_owned(),
            offset,
            executed: None,
            blocks: flags & NON_BLOCKING == 0 && server_id != 0,
            wants_annotations: flags & SEND_ANNOTATIONS != 0,
        }
    }
}

pub fn encode_query(sql: &[u8]) -> Vec<u8> {
    [&[QUERY], sql].concat()
}

/// A replica that reports no host, user, password, port, rank or source.
pub fn encode_registration(server_id: u32) -> Vec<u8> {
    [&[REGISTER_REPLICA][..], &server_id.to_le_bytes(), &[0; 13]].concat()
}
