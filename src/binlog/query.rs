//! Query events: a statement, and the session settings that it ran under.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::bytes::{Bytes, inflate};
use super::event::{Event, kind};
use crate::base::Result;

#[derive(Debug)]
pub struct QueryEvent<'a> {
    pub thread: u32,
    /// Not zero when the statement failed part-way on the source.
    pub error_code: u16,
    /// The default database, in UTF-8. Empty if there was none.
    pub database: &'a [u8],
    /// In the client's character set.
    pub sql: Cow<'a, [u8]>,
    status: &'a [u8],
    timestamp: u32,
}

/// The settings that decide what a statement means. Collations are the server's ids.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    /// When the statement began, which is its `NOW()`.
    pub timestamp: u32,
    /// Logged only when the statement used them.
    pub microseconds: Option<u32>,
    /// The server's option bits, such as `foreign_key_checks`.
    pub options: u32,
    pub sql_mode: u64,
    pub client_collation: u16,
    pub connection_collation: u16,
    pub server_collation: u16,
    pub time_zone: Option<String>,
    /// MySQL only: MariaDB has it among the option bits.
    pub explicit_defaults_for_timestamp: Option<bool>,
    pub default_collation_for_utf8mb4: Option<u16>,
    /// MariaDB's `character_set_collations`: pairs of a character set's id and its collation's.
    pub character_set_collations: Vec<(u16, u16)>,
}

impl<'a> QueryEvent<'a> {
    pub fn is_kind(kind: u8) -> bool {
        matches!(kind, kind::QUERY | kind::COMPRESSED_QUERY | kind::EXECUTE_LOAD_QUERY)
    }

    pub fn parse(event: &Event<'a>) -> Result<Self> {
        let mut bytes = Bytes(event.body);
        let thread = bytes.u32()?;
        bytes.u32()?;
        let (database_length, error_code, status_length) = (bytes.u8()?, bytes.u16()?, bytes.u16()?);
        if event.header.kind == kind::EXECUTE_LOAD_QUERY {
            bytes.take(13)?;
        }
        let status = bytes.take(status_length.into())?;
        let database = bytes.take(database_length.into())?;
        bytes.u8()?;
        let mut sql = Cow::Borrowed(bytes.0);
        if event.header.kind == kind::COMPRESSED_QUERY {
            let mut inflated = Vec::new();
            inflate(bytes.0, &mut inflated)?;
            sql = Cow::Owned(inflated);
        }
        Ok(Self { thread, error_code, database, sql, status, timestamp: event.header.timestamp })
    }

    /// A statement that needs no session, such as `BEGIN`.
    pub fn plain(thread: u32, sql: &'a [u8]) -> Self {
        Self { thread, error_code: 0, database: b"", sql: Cow::Borrowed(sql), status: b"", timestamp: 0 }
    }

    /// A statement in UTF-8 that runs in UTC, under an empty `sql_mode` and without foreign-key checks.
    pub(crate) fn unchecked(thread: u32, sql: &'a [u8]) -> Self {
        /// The options, the mode, three times the collation `utf8mb4_general_ci`, and the zone, each after its code.
        const STATUS: &[u8] = b"\x00\0\0\0\x04\x01\0\0\0\0\0\0\0\0\x04\x2d\0\x2d\0\x2d\0\x05\x06+00:00";
        Self { status: STATUS, ..Self::plain(thread, sql) }
    }

    /// The body of an uncompressed query event.
    pub fn encode(&self) -> Vec<u8> {
        [
            &self.thread.to_le_bytes()[..],
            &[0, 0, 0, 0, self.database.len() as u8],
            &self.error_code.to_le_bytes(),
            &(self.status.len() as u16).to_le_bytes(),
            self.status,
            self.database,
            &[0],
            &self.sql,
        ]
        .concat()
    }

    pub(crate) fn is_transaction_control(&self) -> bool {
        [&b"BEGIN"[..], b"COMMIT", b"ROLLBACK", b"SAVEPOINT ", b"XA "].iter().any(|word| self.sql.starts_with(word))
    }

    pub fn session(&self) -> Result<Session> {
        let mut session = Session { timestamp: self.timestamp, ..Session::default() };
        let mut bytes = Bytes(self.status);
        while !bytes.is_empty() {
            let code = bytes.u8()?;
            if !read_status_variable(code, &mut bytes, &mut session)? {
                break;
            }
        }
        Ok(session)
    }
}

/// Returns false for an unknown code. Servers append new ones, so all known ones came before it.
fn read_status_variable(code: u8, bytes: &mut Bytes<'_>, session: &mut Session) -> Result<bool> {
    const TOO_MANY_DATABASES: u8 = 254;
    const ENDS_ALTER: u8 = 0x04 | 0x08;
    let mut unused_bytes = 0;
    match code {
        0 => session.options = bytes.u32()?,
        1 => session.sql_mode = bytes.u64()?,
        2 => unused_bytes = usize::from(bytes.u8()?) + 1,
        3 | 10 => unused_bytes = 4,
        4 => {
            session.client_collation = bytes.u16()?;
            session.connection_collation = bytes.u16()?;
            session.server_collation = bytes.u16()?;
        }
        5 => session.time_zone = Some(String::from_utf8_lossy(bytes.prefixed(1)?).into_owned()),
        6 => unused_bytes = bytes.u8()?.into(),
        7 | 8 => unused_bytes = 2,
        9 | 17 | 129 => unused_bytes = 8,
        11 => {
            bytes.prefixed(1)?;
            bytes.prefixed(1)?;
        }
        12 => {
            let count = bytes.u8()?;
            for _ in 0..if count == TOO_MANY_DATABASES { 0 } else { count } {
                while bytes.u8()? != 0 {}
            }
        }
        13 | 128 => session.microseconds = Some(bytes.uint(3)? as u32),
        16 => session.explicit_defaults_for_timestamp = Some(bytes.u8()? != 0),
        18 => session.default_collation_for_utf8mb4 = Some(bytes.u16()?),
        19 | 20 => unused_bytes = 1,
        130 => unused_bytes = if bytes.u8()? & ENDS_ALTER == 0 { 0 } else { 8 },
        131 => {
            for _ in 0..bytes.u8()? {
                session.character_set_collations.push((bytes.u16()?, bytes.u16()?));
            }
        }
        _ => return Ok(false),
    }
    bytes.take(unused_bytes)?;
    Ok(true)
}
