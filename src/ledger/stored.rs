//! The ledger on disk: opening or beginning it, its checkpoints, and erasing what nobody needs.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::book::UNSURE;
use super::filing::{Tools, prefix_of};
use super::{Baseline, Book, Ledger, Rules, is_tracked};
use crate::base::{Error, Result, Stop, damage, since_epoch, to_json};
use crate::catalog::{Table, TableName};
use crate::log::{ChangeReader, Log, LogPosition};
use crate::shadow::{FrozenRows, Workshop};
use crate::sql::Oracle;
use crate::store::{Key, Store};
use crate::value::constant_sql;

pub const FOLDER: &str = "ledger";
const PIN: &str = "ledger";

#[derive(Default, Serialize, Deserialize)]
struct Checkpoint {
    position: LogPosition,
    last_shelf: u64,
    garbage: Vec<u64>,
    books: Vec<(TableName, Book)>,
}

/// Where a ledger lies, and what it is opened with.
#[derive(Clone)]
pub struct Place {
    pub folder: PathBuf,
    pub scratch: PathBuf,
    pub memory_bytes: usize,
    pub log: Log,
    pub rules: Rules,
}

/// What a new ledger begins with: the tables at one position, with the shadow's rows of those that it has.
pub struct Seed {
    pub position: LogPosition,
    pub tables: Vec<(Arc<Table>, Option<FrozenRows>)>,
    pub workshop: Workshop,
}

impl Place {
    /// The store, and its checkpoint if the log reaches back to that.
    fn open(&self) -> Result<(Store, Option<Checkpoint>)> {
        let (store, json) = Store::open(&self.folder, &self.scratch, self.memory_bytes)?;
        let parse = |json: Vec<u8>| serde_json::from_slice(&json).map_err(|error| damage(&self.folder, 0, error));
        let checkpoint: Option<Checkpoint> = json.map(parse).transpose()?;
        if let Some(at) = checkpoint.as_ref().map(|it| it.position) {
            if self.log.file(at.file).is_none() || at > self.log.tip().position {
                return Err(damage(&self.folder, 0, format!("it stands at {at}, which the log does not hold")));
            }
            self.log.pin(PIN, at);
        }
        Ok((store, checkpoint))
    }

    /// Keeps the log that the ledger has still to enter. Returns false if there is no ledger yet.
    pub fn hold_log(&self) -> Result<bool> {
        Ok(self.folder.exists() && self.open()?.1.is_some())
    }

    pub fn hold_log_for(&self, seed: &Seed) {
        self.log.pin(PIN, seed.position);
    }
}

impl Ledger {
    /// `seed` must be given if there is no ledger yet.
    pub fn open(place: Place, seed: Option<Seed>, oracle: Oracle) -> Result<Self> {
        let ((store, checkpoint), Place { log, rules, .. }) = (place.open()?, place);
        let position = seed.as_ref().map(|seed| seed.position);
        let checkpoint = checkpoint.or(position.map(|position| Checkpoint { position, ..Checkpoint::default() }));
        let Checkpoint { position, last_shelf, garbage, books } =
            checkpoint.ok_or_else(|| Error::internal("the ledger has nothing to begin with"))?;
        let version = log.latest_file().ok_or_else(|| Error::internal("the log has no file"))?.format.version();
        let mut ledger = Self {
            books: BTreeMap::from_iter(books),
            compared: None,
            revision: 0,
            suspects: Default::default(),
            store,
            rules,
            tools: Tools::new(oracle, version),
            filings: Default::default(),
            reader: Some(ChangeReader::open(&log, position)?),
            log,
            position,
            checkpointed: position,
            completed: None,
            buffers: Default::default(),
            last_shelf,
            garbage,
        };
        if let Some(Seed { tables, mut workshop, .. }) = seed {
            for (table, rows) in tables.into_iter().filter(|(table, _)| is_tracked(table)) {
                ledger.seed(&table, rows, &mut workshop)?;
            }
            ledger.save()?;
        }
        Ok(ledger)
    }

    fn seed(&mut self, table: &Table, rows: Option<FrozenRows>, workshop: &mut Workshop) -> Result<()> {
        let book =
            Book::new(self.new_shelf(table, None), if rows.is_some() { Baseline::Complete } else { Baseline::Unknown });
        let (filing, mut key, mut value) = (self.filing(&book.shelf)?, Vec::new(), Vec::new());
        if let Some(rows) = rows {
            workshop.each_stored_row(rows, |row| {
                if filing.identity.iter().any(|at| row.unknown.contains(at)) {
                    return Ok(());
                }
                let (cells, epoch) =
                    (filing.layout.split(&row.image)?, if row.unknown.is_empty() { book.epoch } else { UNSURE });
                filing.key(&cells, &mut self.tools.keys, &mut key)?;
                filing.value((epoch, filing.hash(&cells, &mut self.tools)?), &cells, &mut value)?;
                self.store.write(Key::plain(&key), Some(&value))
            })?;
        }
        self.books.insert(table.name.clone(), book);
        Ok(())
    }

    /// Starts storing all that is entered. It does nothing in the middle of an entry.
    pub(super) fn checkpoint(&mut self) -> Result<()> {
        self.release_log()?;
        if self.reader.is_none() {
            return Ok(());
        }
        let books = self.books.iter().map(|(name, book)| (name.clone(), book.clone())).collect();
        let checkpoint =
            Checkpoint { position: self.position, last_shelf: self.last_shelf, garbage: self.garbage.clone(), books };
        self.checkpointed = self.position;
        self.store.checkpoint(&to_json(&checkpoint)?)
    }

    /// Waits for the last checkpoint, and gives up the log before it.
    fn release_log(&mut self) -> Result<()> {
        self.store.finish_flush()?;
        self.log.pin(PIN, self.checkpointed);
        self.store.tree().check_merging()
    }

    /// Returns when all that is entered is on disk.
    pub fn save(&mut self) -> Result<()> {
        self.checkpoint().and_then(|()| self.release_log())
    }

    /// Whether the ledger keeps a log file that it has passed, or shelves that nobody needs.
    pub fn holds_back_room(&self) -> bool {
        self.log.pins().get(PIN).is_none_or(|pin| pin.file < self.position.file) || !self.garbage.is_empty()
    }

    /// Saves, and sets off the erasing that the log's retention `age` calls for. Dropped tables are forgotten then too.
    pub fn tidy(&mut self, age: Duration) -> Result<()> {
        let now = since_epoch();
        let mut forgotten = Vec::new();
        for (name, book) in &self.books {
            let Some(since) = book.absent_since.map(Duration::from_secs) else { continue };
            if since + age / 2 <= now || (book.former.is_empty() && !self.has_entries(&book.shelf)?) {
                forgotten.push(name.clone());
            }
        }
        forgotten.iter().for_each(|name| self.forget(name));
        self.save()?;
        if !self.garbage.is_empty() && self.reader.is_some() {
            let mut prefixes = Vec::from_iter(self.garbage.drain(..).map(prefix_of));
            prefixes.sort();
            self.store.tree().remove(&[], &prefixes)?;
        }
        self.store.tree().sweep(now.saturating_sub(age / 2));
        Ok(())
    }

    pub fn wait_for_erasing(&self, stop: &Stop) -> Result<()> {
        self.store.tree().wait_for_sweep(stop)
    }

    pub fn disk_bytes(&self) -> u64 {
        self.store.tree().disk_bytes()
    }

    /// How many rows consumers hold of a table, and a condition for each of up to `most` of them, from all over it.
    pub fn sample(&mut self, name: &TableName, most: usize) -> Result<(u64, Vec<String>)> {
        let Some(shelf) = self.books.get(name).map(|book| book.shelf.clone()) else { return Ok((0, Vec::new())) };
        let (filing, mut count, mut sample) = (self.filing(&shelf)?, 0, Vec::new());
        let mut scan = self.store.scan(Key::plain(&filing.prefix), None)?;
        while let Some((key, value)) = scan.next_row()? {
            count += 1;
            if sample.len() < most {
                sample.push(filing.key_cells(key, value)?.into_owned());
            } else if let Some(place) = sample.get_mut(fastrand::usize(..count)) {
                *place = filing.key_cells(key, value)?.into_owned();
            }
        }
        let condition = |key_cells: &Vec<u8>| {
            let row = filing.row(key_cells)?;
            let equation = |&at: &usize| {
                let column = &filing.table.columns[at];
                Ok(format!("{} = {}", crate::sql::quote_name(&column.name), constant_sql(column, row[at])?))
            };
            Ok(filing.identity.iter().map(equation).collect::<Result<Vec<_>>>()?.join(" AND "))
        };
        Ok((count as u64, sample.iter().map(condition).collect::<Result<_>>()?))
    }
}
