//! The keys of the rows that have changed in some tables, which is all that `fkrelay migrate` needs of the log.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::changes::{ChangeReader, Entry, Item, RowOrigin, Rows};
use super::cursor::Cursor;
use super::handle::Log;
use super::note::{AsideFor, Detail, Origin, PartRole, Remark, SchemaChange};
use crate::base::{Error, Kind, Result};
use crate::binlog::{Cell, SourcePosition};
use crate::catalog::{RowFate, Storage, Table, TableName, working};
use crate::value::constant_sql;

/// An answer ends with the event that takes it past this.
const MOST_KEYS: usize = 50_000;
/// The end of the first snapshot does not wake those who wait for the log.
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// The values that tell a row from all others, as SQL.
pub type RowKey = Vec<String>;

/// How far one log has been read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadingPlace {
    log_id: String,
    server: Origin,
    /// The place in the log. Its `delivered` counts the items of an entry.
    cursor: Cursor,
}

/// Asks the log which rows of some tables have changed, from a place in it up to a source position.
#[derive(Clone, Serialize, Deserialize)]
pub struct KeysQuestion {
    /// The tables that are asked about, each with the columns of a key. One may be listed for several keys.
    pub tables: Vec<(TableName, Vec<String>)>,
    /// Other tables whose foreign keys matter.
    pub neighbours: BTreeSet<TableName>,
    /// `None` asks only for a place to start from.
    pub from: Option<ReadingPlace>,
    /// Nothing later is read, since the source may not show it yet.
    pub until: SourcePosition,
    pub server: Origin,
    /// How long to wait for the log to get as far as `until`.
    pub patience: Duration,
}

/// The log's answer to a `KeysQuestion`.
#[derive(Default, Serialize, Deserialize)]
pub struct ChangedKeys {
    /// The changed rows' keys, for each table of the question.
    pub keys: Vec<BTreeSet<RowKey>>,
    /// Where to go on. `None` if there is no such place.
    pub place: Option<ReadingPlace>,
    /// All up to `until` has been read.
    pub has_arrived: bool,
    /// Rows may have changed whose keys are not known.
    pub is_incomplete: bool,
    /// One of the tables, or a foreign key of one or of a neighbour, was redefined.
    pub has_schema_change: bool,
}

impl Log {
    pub(crate) fn changed_keys(&self, question: &KeysQuestion) -> Result<ChangedKeys> {
        let deadline = Instant::now() + question.patience;
        let (tip, is_far_enough) = loop {
            let tip = self.tip();
            let (has_begun, has_all_cascades) = (tip.position.file > 0, self.has_all_cascades_from(tip.position));
            if has_begun && !tip.source.origin.is_same_server(&question.server) {
                return Err(Error::new(Kind::WrongSource, "the fkrelay in --data-dir follows another server")
                    .remedy("give --data-dir a directory of this server's, or a new one"));
            }
            let is_far_enough = has_begun && has_all_cascades && tip.source.position >= question.until;
            if is_far_enough || Instant::now() >= deadline {
                break (tip, is_far_enough);
            }
            self.wait_past(tip.position, LOOK_EVERY);
        };
        let mut answer = ChangedKeys { keys: vec![BTreeSet::new(); question.tables.len()], ..ChangedKeys::default() };
        let cursor = match &question.from {
            None => {
                answer.has_arrived = is_far_enough;
                is_far_enough.then_some(Cursor::at(tip.position))
            }
            Some(from) if from.log_id == self.id() && from.server.is_same_server(&question.server) => {
                let mut reading = KeyReading { log: self, question, answer: &mut answer, pause: None };
                match reading.read_from(from.cursor, is_far_enough) {
                    Err(error) if error.kind() == Kind::Purged => None,
                    cursor => Some(cursor?),
                }
            }
            Some(_) => None,
        };
        answer.is_incomplete |= question.from.is_some() && cursor.is_none();
        answer.place =
            cursor.map(|cursor| ReadingPlace { log_id: self.id().to_owned(), server: question.server.clone(), cursor });
        Ok(answer)
    }
}

/// Why a reading ends before the log does.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pause {
    Arrived,
    Full,
}

struct KeyReading<'a> {
    log: &'a Log,
    question: &'a KeysQuestion,
    answer: &'a mut ChangedKeys,
    pause: Option<Pause>,
}

impl KeyReading<'_> {
    fn read_from(&mut self, mut cursor: Cursor, is_far_enough: bool) -> Result<Cursor> {
        if cursor.position > self.log.tip().position {
            return Err(Error::new(Kind::Purged, "the log was put back to an earlier state"));
        }
        let mut reader = ChangeReader::open(self.log, cursor.position)?;
        loop {
            let mut items = 0;
            let has_read = reader.read_entry(|entry, item| {
                items += 1;
                if items > cursor.delivered {
                    self.take(entry, &item)?;
                    cursor = Cursor { position: entry.position, delivered: items };
                }
                Ok(())
            });
            if self.pause.is_some() || !has_read? {
                self.answer.has_arrived = is_far_enough && self.pause != Some(Pause::Full);
                return Ok(cursor);
            }
            cursor = Cursor::at(reader.position());
        }
    }

    /// Fails in order to pause, which is the only way out of an entry.
    fn take(&mut self, entry: &Entry, item: &Item<'_>) -> Result<()> {
        if self.answer.keys.iter().map(BTreeSet::len).sum::<usize>() > MOST_KEYS {
            self.pause = Some(Pause::Full);
            return Err(Error::stopped());
        }
        match (item, &entry.note.detail) {
            (Item::Begin, Detail::Progress(origin)) if !origin.is_same_server(&self.question.server) => {
                Err(Error::new(Kind::Purged, "the log goes on with another server's positions"))
            }
            (Item::Begin, Detail::Restart(_)) => Err(Error::new(Kind::Purged, "the log has a jump")),
            (Item::Begin, _) if entry.note.end > self.question.until => {
                self.pause = Some(Pause::Arrived);
                Err(Error::stopped())
            }
            (Item::Begin, Detail::Schema(change)) => self.take_statement(change),
            (Item::Rows(Rows { origin: RowOrigin::Batch(part), .. }), _) if part.role != PartRole::Repair => Ok(()),
            (Item::Rows(rows), _) => self.take_rows(rows),
            (Item::Remark(remark), _) => self.take_remark(remark),
            _ => Ok(()),
        }
    }

    fn asks_for(&self, table: &Table) -> bool {
        self.question.tables.iter().any(|(name, _)| *name == table.name)
    }

    fn take_statement(&mut self, change: &SchemaChange) -> Result<()> {
        for step in &change.change.tables {
            let [before, after] = [step.before, step.after].map(|it| it.map(|it| self.log.table(it)).transpose());
            let (before, after) = (before?, after?);
            let is_asked_for = before.iter().chain(&after).any(|table| self.asks_for(table));
            let [old_keys, new_keys] = [&before, &after].map(|it| it.as_ref().map_or(&[][..], |it| &it.foreign_keys));
            let is_same_table = before.as_ref().map(|it| &it.name) == after.as_ref().map(|it| &it.name);
            let own = before.iter().chain(&after).map(|table| &table.name);
            let is_near = own.chain(old_keys.iter().chain(new_keys).map(|key| &key.parent)).any(|name| {
                self.question.neighbours.contains(name) || self.question.tables.iter().any(|(asked, _)| asked == name)
            });
            self.answer.has_schema_change |=
                (is_near && old_keys != new_keys) || (is_asked_for && !working::is_marked(&change.sql));
            // A revert reads on from the cut-over that it takes back, where a copy with the same rows took the name.
            let has_same_rows = working::is_marked(&change.sql) || is_same_table;
            self.answer.is_incomplete |= is_asked_for && !(has_same_rows && matches!(step.rows, RowFate::Carried(_)));
        }
        Ok(())
    }

    fn take_remark(&mut self, remark: &Remark) -> Result<()> {
        let (version, others) = match remark {
            Remark::Gap { version, doubtful, .. } => (version, doubtful.clone()),
            Remark::Unread { version, frozen, stale, .. } => (version, [&frozen[..], stale].concat()),
            Remark::Unknown { version } => (version, Vec::new()),
            Remark::SetAside { doubt: AsideFor::Reading, .. } => return Ok(()),
            Remark::Marked { change } => {
                for version in change.tables.iter().filter_map(|step| step.before) {
                    let before = self.log.table(version)?;
                    self.answer.is_incomplete |= before.storage == Storage::Nothing && self.asks_for(&before);
                }
                return Ok(());
            }
            Remark::SetAside { table, .. } | Remark::Redefined { table, .. } => {
                let is_asked_for = self.question.tables.iter().any(|(name, _)| name == table);
                self.answer.is_incomplete |= is_asked_for;
                self.answer.has_schema_change |=
                    is_asked_for && !matches!(remark, Remark::SetAside { doubt: AsideFor::Changes, .. });
                return Ok(());
            }
        };
        for &version in others.iter().chain([version]) {
            self.answer.is_incomplete |= self.asks_for(&*self.log.table(version)?);
        }
        Ok(())
    }

    fn take_rows(&mut self, rows: &Rows<'_>) -> Result<()> {
        let table = &rows.table.table;
        let known = |name: &String| table.column_index(name).filter(|column| !rows.lacks.columns.contains(column));
        let asked = self.question.tables.iter().zip(&mut self.answer.keys).filter(|((name, _), _)| *name == table.name);
        for ((_, names), keys) in asked {
            let Some(columns) = names.iter().map(known).collect::<Option<Vec<_>>>() else {
                self.answer.is_incomplete = true;
                continue;
            };
            for change in rows.changes() {
                let change = change?;
                for image in change.before.into_iter().chain(change.after) {
                    keys.insert(row_key(table, &rows.table.layout.split(image)?, columns.iter().copied())?);
                }
            }
        }
        Ok(())
    }
}

pub fn row_key(table: &Table, cells: &[Cell<'_>], columns: impl Iterator<Item = usize>) -> Result<RowKey> {
    columns.map(|column| constant_sql(&table.columns[column], cells[column])).collect()
}
