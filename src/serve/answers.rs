//! Putting what the source says about its binlog into the log's terms.
//!
//! The source runs every statement first, so its grants decide and its errors reach the client.

use std::sync::Arc;
use std::time::Duration;

use super::protocol::{BinlogQuestions, Mention, Term, TextRow, code, refusal};
use super::{blocking, locate};
use crate::base::Result;
use crate::binlog::SourcePosition;
use crate::log::{Log, LogPosition, Tip};
use crate::sql::{quote_name, quote_text};

const CHECKSUM: &str = "CRC32";
const SNAPSHOT_FILE: &str = "binlog_snapshot_file";
const SNAPSHOT_POSITION: &str = "binlog_snapshot_position";

/// A result that speaks of the binlog.
#[derive(Clone, Copy)]
pub enum BinlogResult {
    Position,
    Files { columns: usize },
    Variables,
}

impl BinlogResult {
    pub fn of(columns: &[&[u8]]) -> Option<Self> {
        match columns {
            [b"File", b"Position", b"Binlog_Do_DB", ..] => Some(Self::Position),
            [b"Log_name", b"File_size", ..] => Some(Self::Files { columns: columns.len() }),
            [b"Variable_name", b"Value"] => Some(Self::Variables),
            _ => None,
        }
    }
}

/// The answers to one query.
pub struct Answers<'a> {
    pub log: &'a Log,
    pub patience: Duration,
    /// The log's end before the query, from which the search for a position is short.
    pub earlier: Arc<Tip>,
    /// The id of the server that answers this client.
    pub server_id: Option<u32>,
    /// Without a replication grant, what any user may ask keeps the source's answer.
    pub is_granted: bool,
    pub names_snapshot: bool,
}

fn cell(value: impl ToString) -> Option<Vec<u8>> {
    Some(value.to_string().into_bytes())
}

fn text(row: &TextRow, column: usize) -> String {
    String::from_utf8_lossy(row.get(column).and_then(Option::as_deref).unwrap_or_default()).into_owned()
}

impl Answers<'_> {
    pub fn needs_grant(reading: &BinlogQuestions) -> bool {
        reading.shows_variables || reading.mentions.iter().any(|mention| mention.term != Term::Checksum)
    }

    /// `sql` with each mention replaced by its value.
    pub async fn rewrite(&self, sql: &[u8], mentions: &[Mention]) -> Result<Vec<u8>> {
        let (mut out, mut copied) = (Vec::new(), 0);
        for mention in mentions.iter().filter(|mention| self.is_granted || mention.term == Term::Checksum) {
            let value = match &mention.term {
                Term::Checksum => Some(CHECKSUM.to_owned()),
                Term::PurgedGtids => Some(self.purged_gtids()),
                Term::GtidPosition { file, offset } => self.gtid_position(file, *offset).await?,
            };
            out.extend_from_slice(&sql[copied..mention.range.start]);
            out.extend(format!("({})", value.map_or("NULL".into(), |value| quote_text(&value))).bytes());
            if mention.names_column {
                let name = String::from_utf8_lossy(&sql[mention.range.clone()]);
                out.extend(format!(" AS {}", quote_name(&name)).bytes());
            }
            copied = mention.range.end;
        }
        out.extend_from_slice(&sql[copied..]);
        Ok(out)
    }

    pub async fn translate(&self, kind: BinlogResult, mut rows: Vec<TextRow>) -> Result<Vec<TextRow>> {
        match kind {
            BinlogResult::Position => {
                for row in rows.iter_mut().filter(|row| row.len() >= 2) {
                    let position = self.position(&text(row, 0), &text(row, 1)).await?;
                    (row[0], row[1]) = (cell(position.file_name()), cell(position.offset));
                }
            }
            BinlogResult::Files { columns } => rows = self.files(columns).await?,
            BinlogResult::Variables => self.translate_variables(&mut rows).await?,
        }
        Ok(rows)
    }

    async fn translate_variables(&self, rows: &mut [TextRow]) -> Result<()> {
        let find = |name| rows.iter().find(|row| text(row, 0).eq_ignore_ascii_case(name)).map(|row| text(row, 1));
        // A monitor's plain SHOW STATUS must not wait for the log, so it gets no position.
        let snapshot = match (find(SNAPSHOT_FILE), find(SNAPSHOT_POSITION)) {
            _ if !self.is_granted || !self.names_snapshot => None,
            (Some(file), Some(offset)) => Some(self.position(&file, &offset).await?),
            (None, None) => None,
            _ => {
                let cause = "ask for the file and the position together: SHOW STATUS LIKE 'binlog_snapshot_%'";
                return Err(refusal(code::CANNOT_READ_BINLOG, cause));
            }
        };
        for row in rows.iter_mut().filter(|row| row.len() == 2) {
            row[1] = match text(row, 0).to_ascii_lowercase().as_str() {
                "binlog_checksum" => cell(CHECKSUM),
                _ if !self.is_granted => continue,
                "gtid_purged" => cell(self.purged_gtids()),
                SNAPSHOT_FILE => cell(snapshot.map(LogPosition::file_name).unwrap_or_default()),
                SNAPSHOT_POSITION => cell(snapshot.map_or(0, |position| position.offset)),
                _ => continue,
            };
        }
        Ok(())
    }

    /// Waits until the log has reached a position of the source, and finds the same place in it.
    async fn position(&self, file: &str, offset: &str) -> Result<LogPosition> {
        let (Some(server_id), Ok(offset)) = (self.server_id, offset.parse()) else {
            return Err(refusal(code::CANNOT_READ_BINLOG, "the source's position cannot be read"));
        };
        let wanted = SourcePosition::new(file, offset);
        let is_reached = |tip: &Tip| tip.source.origin.server_id == server_id && tip.source.position >= wanted;
        if !locate::await_tip(self.log, self.patience, is_reached).await {
            let source = &self.log.tip().source;
            return Err(refusal(
                code::TIMED_OUT,
                format!(
                    "the log has not reached {wanted} of server {server_id} within serve.position_timeout; \
                     it is at {} of server {}",
                    source.position, source.origin.server_id
                ),
            ));
        }
        let (log, earlier) = (self.log.clone(), Arc::clone(&self.earlier));
        blocking(move || locate::translate(&log, &earlier, server_id, &wanted)).await
    }

    async fn files(&self, columns: usize) -> Result<Vec<TextRow>> {
        let log = self.log.clone();
        blocking(move || {
            let tip = log.tip().position;
            let rows = log.served_files().into_iter().filter(|file| file.number <= tip.file).filter_map(|file| {
                let is_last = file.number == tip.file;
                let size = if is_last { tip.offset } else { log.path_of(file.number).metadata().ok()?.len() };
                let mut row = vec![cell(LogPosition::start_of(file.number).file_name()), cell(size)];
                // MySQL's third column says whether the file is encrypted.
                row.resize(columns, cell("No"));
                Some(row)
            });
            Ok(rows.collect())
        })
        .await
    }

    /// What a client must have already to follow the log to its end.
    fn purged_gtids(&self) -> String {
        let files = self.log.served_files();
        let oldest = files.iter().rfind(|file| file.restarts).or(files.first());
        oldest.map(|file| file.start.gtids.to_string()).unwrap_or_default()
    }

    /// The GTID position at a place in the log, as text. `None`, as on the source, for a place that is not in the log.
    async fn gtid_position(&self, file: &str, offset: u64) -> Result<Option<String>> {
        let Some(file) = LogPosition::parse_file_name(file) else { return Ok(None) };
        let log = self.log.clone();
        let state = blocking(move || Ok(locate::state_at(&log, LogPosition { file, offset: offset.max(4) }).ok()));
        Ok(state.await?.map(|state| state.gtids.position_text()))
    }
}
