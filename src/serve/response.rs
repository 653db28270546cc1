//! Streaming the source's response to the client, and knowing where it ends.

use mysql_common::constants::StatusFlags;

use super::answers::{Answers, Shape};
use super::link::{Head, Link};
use super::protocol::{
    ERR, Expect, LOCAL_FILE, OK, Row, code, column_name, encode_error, encode_query, encode_row, is_eof, parse_error,
    parse_row, refusal, status,
};
use crate::binlog::Bytes;
use crate::error::Result;

/// Only results about the server itself are held in memory, and those are far smaller.
const MAX_HELD_BYTES: usize = 16 << 20;

pub struct Response<'a> {
    pub source: &'a mut Link,
    pub client: &'a mut Link,
}

fn ends_rows(payload: &[u8]) -> bool {
    is_eof(payload) || payload.first() == Some(&ERR)
}

impl Response<'_> {
    /// With `answers`, results about the binlog are put into the log's terms.
    pub async fn relay(mut self, expect: Expect, answers: Option<&Answers<'_>>) -> Result<()> {
        match expect {
            Expect::Nothing => {}
            Expect::OnePacket => _ = self.pass().await?,
            Expect::PacketsToEof => _ = self.pass_to_eof().await?,
            Expect::Prepared => self.relay_prepared().await?,
            Expect::Results => {
                while self.relay_result(answers).await?.contains(StatusFlags::SERVER_MORE_RESULTS_EXISTS) {}
            }
        }
        self.client.flush().await
    }

    async fn pass(&mut self) -> Result<Head> {
        self.source.pass(self.client).await
    }

    async fn pass_to_eof(&mut self) -> Result<Head> {
        loop {
            let head = self.pass().await?;
            if ends_rows(head.bytes()) {
                return Ok(head);
            }
        }
    }

    async fn relay_prepared(&mut self) -> Result<()> {
        let head = self.pass().await?;
        let mut bytes = Bytes(head.bytes());
        if bytes.u8()? == OK {
            let (_statement, columns, parameters) = (bytes.u32()?, bytes.u16()?, bytes.u16()?);
            for _ in [parameters, columns].into_iter().filter(|&count| count > 0) {
                self.pass_to_eof().await?;
            }
        }
        Ok(())
    }

    /// Returns the flags that the result ended with.
    async fn relay_result(&mut self, answers: Option<&Answers<'_>>) -> Result<StatusFlags> {
        let first = self.pass().await?;
        match first.bytes().first() {
            Some(&(OK | ERR)) => return status(first.bytes()),
            Some(&LOCAL_FILE) => return self.relay_local_file().await,
            _ => {}
        }
        if let Some(answers) = answers {
            return self.relay_translated(answers).await;
        }
        let after_columns = self.pass_to_eof().await?;
        let flags = status(after_columns.bytes())?;
        if !is_eof(after_columns.bytes()) || flags.contains(StatusFlags::SERVER_STATUS_CURSOR_EXISTS) {
            return Ok(flags);
        }
        status(self.pass_to_eof().await?.bytes())
    }

    async fn relay_local_file(&mut self) -> Result<StatusFlags> {
        self.client.flush().await?;
        while !self.client.pass(self.source).await?.bytes().is_empty() {}
        self.source.flush().await?;
        status(self.pass().await?.bytes())
    }

    async fn relay_translated(&mut self, answers: &Answers<'_>) -> Result<StatusFlags> {
        let (columns, end) = read_to_eof(self.source).await?;
        for packet in columns.iter().chain([&end]) {
            self.client.outbox.push(&[packet]);
        }
        if !is_eof(&end) {
            return Ok(StatusFlags::empty());
        }
        let names = columns.iter().map(|column| column_name(column)).collect::<Result<Vec<_>>>()?;
        let Some(shape) = Shape::of(&names) else { return status(self.pass_to_eof().await?.bytes()) };
        let (rows, end) = read_rows(self.source).await?;
        let flags = status(&end)?;
        let translated = if is_eof(&end) { answers.translate(shape, rows).await } else { Ok(Vec::new()) };
        match translated {
            Ok(rows) => {
                rows.iter().for_each(|row| self.client.outbox.push(&[&encode_row(row)]));
                self.client.outbox.push(&[&end]);
            }
            // An error ends the response for the client, but the source has more to say.
            Err(error) if flags.contains(StatusFlags::SERVER_MORE_RESULTS_EXISTS) => return Err(error),
            Err(error) => {
                let code = error.server_code().unwrap_or(code::CANNOT_READ_BINLOG);
                self.client.outbox.push(&[&encode_error(code, error.cause(), true)]);
            }
        }
        Ok(flags)
    }
}

/// Returns the packets before an EOF or error packet, and that one.
async fn read_to_eof(source: &mut Link) -> Result<(Vec<Vec<u8>>, Vec<u8>)> {
    let (mut packets, mut room) = (Vec::new(), MAX_HELD_BYTES);
    loop {
        let packet = source.read(room).await?;
        if ends_rows(&packet) {
            return Ok((packets, packet));
        }
        room = room.saturating_sub(packet.len() + size_of::<Row>());
        packets.push(packet);
    }
}

async fn read_rows(source: &mut Link) -> Result<(Vec<Row>, Vec<u8>)> {
    let (packets, end) = read_to_eof(source).await?;
    Ok((packets.iter().map(|packet| parse_row(packet)).collect::<Result<_>>()?, end))
}

/// Runs a command of fkrelay's own on a client's connection. The client sees nothing of it.
pub async fn ask(source: &mut Link, command: &[u8]) -> Result<Vec<Row>> {
    source.begin_command().send(command).await?;
    let mut last = source.read(MAX_HELD_BYTES).await?;
    let mut rows = Vec::new();
    if !matches!(last.first(), Some(&(OK | ERR))) {
        (_, last) = read_to_eof(source).await?;
        if is_eof(&last) {
            (rows, last) = read_rows(source).await?;
        }
    }
    match parse_error(&last) {
        Some(error) => Err(error),
        None if last.first() == Some(&ERR) => Err(refusal(code::UNAVAILABLE, "the source sent a malformed error")),
        None => Ok(rows),
    }
}

/// The cells of a query's rows, in order, as text.
pub async fn ask_cells(source: &mut Link, sql: &str) -> Result<Vec<Option<String>>> {
    let cells = ask(source, &encode_query(sql.as_bytes())).await?.into_iter().flatten();
    Ok(cells.map(|cell| cell.map(|bytes| String::from_utf8_lossy(&bytes).into_owned())).collect())
}
