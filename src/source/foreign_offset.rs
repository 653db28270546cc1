//! Another program's place in the binlog, and which rows lie before it.
//!
//! Debezium names the beginning of the last transaction, how many events it has passed from there, and how many rows
//! of the next. Maxwell names a position between two transactions.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::dump::Dump;
use super::server::Source;
use crate::base::{Error, Kind, Result};
use crate::binlog::event::kind;
use crate::binlog::{QueryEvent, RowsEvent, SourcePosition, rows_flag};

/// Where Debezium or Maxwell has stopped in the source's binlog, for fkrelay to take over from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForeignOffset {
    pub position: SourcePosition,
    pub gtids: Option<String>,
    events: u64,
    pub rows: u32,
    /// Whether Debezium asks MariaDB for each statement's text, which is then an event that it counts.
    counts_annotations: bool,
}

/// How much of one transaction has been delivered.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Passed {
    has_statement: bool,
    /// The offset of a rows event, and the first of its rows that is still to come.
    next_row: (u64, u32),
}

impl Passed {
    pub fn has_statement(self) -> bool {
        self.has_statement
    }

    pub fn has_row(self, event_offset: u64, row: u32) -> bool {
        (event_offset, row) < self.next_row
    }
}

impl ForeignOffset {
    /// `text` is `FILE:POSITION`.
    pub fn between_transactions(text: &str) -> Result<Self> {
        let position = text.rsplit_once(':').and_then(|(file, at)| Some(SourcePosition::new(file, at.parse().ok()?)));
        let position = position.ok_or_else(|| {
            Error::config(format!("{text:?} is not a position")).remedy("write it as mysql-bin.000042:1234")
        })?;
        Ok(Self { position, gtids: None, events: 0, rows: 0, counts_annotations: false })
    }

    /// `json` is Kafka Connect's answer, or just the offset in it.
    pub fn of_debezium(json: &str, counts_annotations: bool) -> Result<Self> {
        let wrong = |why: &str| {
            Error::config(format!("that is not an offset of Debezium's: {why}"))
                .remedy("give what Kafka Connect answers to GET /connectors/NAME/offsets")
        };
        let answer: Value = serde_json::from_str(json).map_err(|error| wrong(&error.to_string()))?;
        let offset = match answer["offsets"].as_array().map(Vec::as_slice) {
            Some([only]) => &only["offset"],
            Some(all) => return Err(wrong(&format!("it lists {} offsets, and not one", all.len()))),
            None => &answer,
        };
        let is_true = |member: &str| offset[member] == true || offset[member] == "true";
        if offset.get("snapshot").is_some_and(|it| it != false && it != "false") && !is_true("snapshot_completed") {
            return Err(Error::config("Debezium was still taking its snapshot at that offset")
                .remedy("let it finish and publish one more change, and give its new offset"));
        }
        if offset["incremental_snapshot_collections"].as_str().is_some_and(|tables| !matches!(tables, "" | "[]")) {
            return Err(Error::config(
                "Debezium was in an incremental snapshot at that offset, whose rest would never come",
            )
            .remedy(
                "let it finish, or stop it by a signal; then have it publish one more change, and give its new offset",
            ));
        }
        let count = |member: &str| -> Result<Option<u64>> {
            let number = |it: &Value| it.as_u64().or_else(|| it.as_str()?.parse().ok());
            offset
                .get(member)
                .map(|it| number(it).ok_or_else(|| wrong(&format!("its {member} is no count"))))
                .transpose()
        };
        let (file, at) = offset["file"].as_str().zip(count("pos")?).ok_or_else(|| wrong("it lacks file or pos"))?;
        Ok(Self {
            position: SourcePosition::new(file, at),
            gtids: offset["gtids"].as_str().map(str::to_owned),
            events: count("event")?.unwrap_or(0),
            rows: count("row")?.unwrap_or(0).try_into().map_err(|_| wrong("its row is no count"))?,
            counts_annotations,
        })
    }

    pub fn misfit(&self, why: &str) -> Error {
        Error::new(Kind::WrongSource, format!("the offset at {} does not fit the source's binlog: {why}", self.position))
            .remedy("let fkrelay follow the very server that the old program reads; give --include-query if Debezium has include.query")
    }
}

impl Source {
    /// Counts the events as Debezium does. The transaction that the offset lies in ends at `end`.
    pub(crate) fn locate(&self, offset: &ForeignOffset, end: &SourcePosition) -> Result<Passed> {
        let unfit = |error: Error| if error.kind() == Kind::Connection { error } else { offset.misfit(error.cause()) };
        let mut dump = Dump::look_back(self, &offset.position).map_err(unfit)?;
        let is_mariadb = dump.await_format().map_err(unfit)?.0.version().is_mariadb();
        let (mut passed, mut index, mut is_in_statement) = (Passed::default(), 0, false);
        passed.next_row.0 = offset.position.offset;
        while dump.position < *end && index <= offset.events {
            let received = dump.expect().map_err(unfit)?;
            let (event, is_last) = (received.event(), index == offset.events);
            match event.header.kind {
                kind::HEARTBEAT | kind::HEARTBEAT_V2 | kind::GTID_LIST | kind::START_ENCRYPTION => continue,
                // On MySQL a transaction that has begun is named by its BEGIN, which follows these.
                kind::GTID | kind::ANONYMOUS_GTID | kind::TAGGED_GTID => break,
                kind::TRANSACTION_PAYLOAD | kind::ROWS_FRAGMENT if offset.events > 0 => {
                    return Err(Error::config(
                        "the offset lies within a compressed transaction, or behind an event in pieces",
                    )
                    .remedy("give Debezium a heartbeat.interval.ms, and stop it when its offset has no `event`"));
                }
                kind::TABLE_MAP if !std::mem::replace(&mut is_in_statement, true) => {
                    index += u64::from(is_mariadb && offset.counts_annotations);
                }
                other if RowsEvent::is_kind(other) => {
                    is_in_statement = RowsEvent::parse(&event)?.flags & rows_flag::STATEMENT_END == 0;
                    if is_last && offset.rows > 0 {
                        return Ok(Passed { next_row: (received.offset, offset.rows), ..passed });
                    }
                    // An offset without rows is a heartbeat's, which is sent after the event that it names.
                    passed.next_row = (received.offset + 1, 0);
                }
                other if QueryEvent::is_kind(other) && offset.events > 0 => {
                    passed.has_statement |= !QueryEvent::parse(&event)?.is_transaction_control();
                }
                _ => {}
            }
            index += 1;
        }
        if offset.rows > 0 { Err(offset.misfit("the event that it names has no rows")) } else { Ok(passed) }
    }
}
