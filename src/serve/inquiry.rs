//! fkrelay's own commands on a client's connection to the source. The client sees nothing of them.
//!
//! A reply does not name its command. If one of the client's were still unread, it would be taken
//! for the answer to fkrelay's, and the client would choose that answer. So an [`Inquiry`] begins
//! with a proof that nothing is left.

use mysql_common::constants::StatusFlags;

use super::link::{Link, out_of_step};
use super::protocol::{ERR, OK, TextRow, encode_query, ends_rows, is_eof, parse_error, parse_row, status};
use crate::base::{Error, Result};
use crate::binlog::Bytes;

/// Only results about the server itself are held in memory, and those are far smaller.
const MAX_HELD_BYTES: usize = 16 << 20;

/// The source's answer, or its refusal. After any other failure the connection cannot be used.
pub type Answer<T> = std::result::Result<T, Error>;

/// A connection on which the next reply is known to belong to the next command.
pub struct Inquiry<'a> {
    source: &'a mut Link,
}

impl<'a> Inquiry<'a> {
    /// Has the source repeat a random number, which no earlier reply can hold, and say who is
    /// logged in, which must be `user`.
    pub async fn begin(source: &'a mut Link, user: &str) -> Result<Answer<Self>> {
        let mut token = [0; 16];
        openssl::rand::rand_bytes(&mut token).map_err(|error| Error::internal(error.to_string()))?;
        // Binary values and a LIMIT, since the client chooses `character_set_results` and `sql_select_limit`.
        let sql = format!("SELECT x'{}', CAST(USER() AS BINARY) LIMIT 1", hex::encode(token));
        let rows = match (Inquiry { source }).rows(&sql).await? {
            Ok(rows) => rows,
            Err(refusal) => return Ok(Err(refusal)),
        };
        match &rows.concat()[..] {
            [Some(echo), Some(account)] if *echo == token && is_account_of(account, user) => Ok(Ok(Self { source })),
            _ => Err(out_of_step()),
        }
    }

    /// Runs a command that has no result.
    pub async fn run(&mut self, command: &[u8]) -> Result<Answer<()>> {
        let reply = self.send(command).await?;
        if !matches!(reply.first(), Some(&(OK | ERR))) {
            return Err(out_of_step());
        }
        outcome(&reply)
    }

    /// The cells of a query's rows, in order, as text.
    pub async fn cells(&mut self, sql: &str) -> Result<Answer<Vec<Option<String>>>> {
        let text = |cell: Option<Vec<u8>>| cell.map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Ok(self.rows(sql).await?.map(|rows| rows.into_iter().flatten().map(text).collect()))
    }

    async fn rows(&mut self, sql: &str) -> Result<Answer<Vec<TextRow>>> {
        let mut last = self.send(&encode_query(sql.as_bytes())).await?;
        let mut rows = Vec::new();
        if last.first() != Some(&ERR) {
            let count = Bytes(&last).packed().ok().filter(|&count| count > 0).ok_or_else(out_of_step)?;
            let columns;
            (columns, last) = read_to_eof(self.source).await?;
            if is_eof(&last) {
                (rows, last) = read_rows(self.source).await?;
                if columns.len() as u64 != count || rows.iter().any(|row| row.len() != columns.len()) {
                    return Err(out_of_step());
                }
            }
        }
        Ok(outcome(&last)?.map(|()| rows))
    }

    /// Returns the first packet of the reply.
    async fn send(&mut self, command: &[u8]) -> Result<Vec<u8>> {
        self.source.begin_command().send(command).await?;
        let length = self.source.read_reply_length().await?;
        self.source.read_small_payload(length, MAX_HELD_BYTES).await
    }
}

/// `account` is `name@host`, in UTF-8. A client spells its name in its own character set, so only
/// an ASCII one can be compared.
fn is_account_of(account: &[u8], user: &str) -> bool {
    !user.is_ascii() || String::from_utf8_lossy(account).rsplit_once('@').is_some_and(|(name, _)| name == user)
}

/// What the last packet of a reply says.
fn outcome(last: &[u8]) -> Result<Answer<()>> {
    if last.first() == Some(&ERR) {
        return parse_error(last).map(Err).ok_or_else(out_of_step);
    }
    if status(last)?.contains(StatusFlags::SERVER_MORE_RESULTS_EXISTS) { Err(out_of_step()) } else { Ok(Ok(())) }
}

/// Returns the packets before an EOF or error packet, and that one.
pub async fn read_to_eof(source: &mut Link) -> Result<(Vec<Vec<u8>>, Vec<u8>)> {
    let (mut packets, mut room) = (Vec::new(), MAX_HELD_BYTES);
    loop {
        let packet = source.read(room).await?;
        if ends_rows(&packet) {
            return Ok((packets, packet));
        }
        room = room.saturating_sub(packet.len() + size_of::<TextRow>());
        packets.push(packet);
    }
}

/// Returns the rows of a text result, and the packet that ends them.
pub async fn read_rows(source: &mut Link) -> Result<(Vec<TextRow>, Vec<u8>)> {
    let (packets, end) = read_to_eof(source).await?;
    Ok((packets.iter().map(|packet| parse_row(packet)).collect::<Result<_>>()?, end))
}
