//! Streaming the source's response to the client, and knowing where it ends.
//!
//! Columns and rows always end with an EOF packet, and no progress report comes between: the
//! capabilities that would change this are taken out of the handshake.

use mysql_common::constants::StatusFlags;

use super::answers::{Answers, BinlogResult};
use super::inquiry::{read_rows, read_to_eof};
use super::link::{Link, out_of_step};
use super::protocol::{
    ERR, Expect, LOCAL_FILE, OK, code, column_name, encode_error, encode_row, ends_rows, is_eof, status,
};
use crate::base::Result;
use crate::binlog::Bytes;

const MORE_RESULTS: StatusFlags = StatusFlags::SERVER_MORE_RESULTS_EXISTS;
const PING: &[u8] = &[0x0e];

pub struct Response<'a> {
    pub source: &'a mut Link,
    pub client: &'a mut Link,
}

impl Response<'_> {
    /// With `answers`, results about the binlog are put into the log's terms.
    pub async fn relay(mut self, expect: Expect, answers: Option<&Answers<'_>>) -> Result<()> {
        if expect == Expect::Nothing {
            return Ok(());
        }
        let length = self.source.read_reply_length().await?;
        let mut first = self.source.pass_payload(length, self.client).await?;
        match expect {
            Expect::PacketsToEof if !ends_rows(&first) => _ = self.pass_to_eof().await?,
            Expect::Nothing | Expect::OnePacket | Expect::PacketsToEof => {}
            Expect::Prepared => self.relay_prepared(&first).await?,
            Expect::Results | Expect::ResultsOrCursor => {
                while self.relay_result(&first, expect, answers).await?.contains(MORE_RESULTS) {
                    first = self.pass().await?;
                }
            }
        }
        self.client.flush().await
    }

    async fn pass(&mut self) -> Result<Vec<u8>> {
        self.source.pass(self.client).await
    }

    async fn pass_to_eof(&mut self) -> Result<Vec<u8>> {
        loop {
            let head = self.pass().await?;
            if ends_rows(&head) {
                return Ok(head);
            }
        }
    }

    async fn relay_prepared(&mut self, first: &[u8]) -> Result<()> {
        let mut bytes = Bytes(first);
        if bytes.u8()? == OK {
            let (_statement, columns, parameters) = (bytes.u32()?, bytes.u16()?, bytes.u16()?);
            for _ in [parameters, columns].into_iter().filter(|&count| count > 0) {
                if !is_eof(&self.pass_to_eof().await?) {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Relays what follows the first packet of a result, and returns the flags that it ended with.
    async fn relay_result(
        &mut self,
        first: &[u8],
        expect: Expect,
        answers: Option<&Answers<'_>>,
    ) -> Result<StatusFlags> {
        match first.first() {
            Some(&(OK | ERR)) => return status(first),
            Some(&LOCAL_FILE) => return self.relay_local_file().await,
            _ => {}
        }
        if let Some(answers) = answers {
            return self.relay_translated(answers).await;
        }
        let after_columns = self.pass_to_eof().await?;
        let flags = status(&after_columns)?;
        if !is_eof(&after_columns) {
            return Ok(flags);
        }
        // The flag is also left on by a stored program's own cursors, and rows do follow then. Only
        // the single result of a prepared statement can be a cursor for the client.
        let has_cursor_flag = flags.contains(StatusFlags::SERVER_STATUS_CURSOR_EXISTS);
        if has_cursor_flag && expect == Expect::ResultsOrCursor && !flags.contains(MORE_RESULTS) {
            return self.relay_rows_if_any().await.map(|()| StatusFlags::empty());
        }
        let end = self.pass_to_eof().await?;
        // The call's own OK follows its OUT parameters, though older servers do not say so.
        let is_out_parameters = flags.contains(StatusFlags::SERVER_PS_OUT_PARAMS) && is_eof(&end);
        if is_out_parameters { Ok(MORE_RESULTS) } else { status(&end) }
    }

    /// On MySQL, no flag tells an open cursor from a statement that called a function with a cursor
    /// and has rows to come. A ping does: its reply is either next, or behind the rows.
    async fn relay_rows_if_any(&mut self) -> Result<()> {
        // A row has the number 1 only behind 254 columns or more, and its NULL bitmap alone is then this long.
        const SHORTEST_ROW_NUMBERED_ONE: usize = 32;
        self.source.begin_command().send(PING).await?;
        self.client.flush().await?;
        let (mut length, mut sequence) = self.source.read_header().await?;
        if sequence != 1 || length >= SHORTEST_ROW_NUMBERED_ONE || self.source.peek().await? != OK {
            if !ends_rows(&self.source.pass_payload(length, self.client).await?) {
                self.pass_to_eof().await?;
            }
            self.client.flush().await?;
            (length, sequence) = self.source.read_header().await?;
        }
        let reply = self.source.read_payload(length).await?;
        if sequence == 1 && reply.first() == Some(&OK) { Ok(()) } else { Err(out_of_step()) }
    }

    async fn relay_local_file(&mut self) -> Result<StatusFlags> {
        self.client.flush().await?;
        while !self.client.pass(self.source).await?.is_empty() {}
        self.source.flush().await?;
        status(&self.pass().await?)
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
        let Some(kind) = BinlogResult::of(&names) else { return status(&self.pass_to_eof().await?) };
        let (rows, end) = read_rows(self.source).await?;
        let flags = status(&end)?;
        let translated = if is_eof(&end) { answers.translate(kind, rows).await } else { Ok(Vec::new()) };
        match translated {
            Ok(rows) => {
                rows.iter().for_each(|row| self.client.outbox.push(&[&encode_row(row)]));
                self.client.outbox.push(&[&end]);
            }
            // An error ends the response for the client, but the source has more to say.
            Err(error) if flags.contains(MORE_RESULTS) => return Err(error),
            Err(error) => {
                let code = error.server_code().unwrap_or(code::CANNOT_READ_BINLOG);
                self.client.outbox.push(&[&encode_error(code, error.cause(), true)]);
            }
        }
        Ok(flags)
    }
}
