//! What a plain consumer holds: under each table's name, every row's key and a hash of its values.
//!
//! The ledger is made from the log alone, as a consumer's copy is, and has a store of its own. So DDL changes nothing
//! in it, and it outlives the shadow. Held against the source's rows, it gives the events that consumers are owed.

mod book;
mod compare;
mod ddl;
mod filing;
mod follow;
mod hash;
mod refile;
mod stored;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustc_hash::FxHashMap;

pub use self::book::{Baseline, Book};
pub use self::compare::{Difference, SourceRows};
pub use self::filing::is_tracked;
use self::filing::{Filing, Tools};
pub use self::stored::{FOLDER, Place, Seed};
use crate::base::Result;
use crate::catalog::TableName;
use crate::log::{ChangeReader, Log, LogPosition};
use crate::sink::{Selection, TablePatterns};
use crate::store::Store;

/// Old definitions pile up under constant DDL, and are cheap to compile again.
const CACHED_FILINGS: usize = 2_000;

/// What the config says of the published tables.
#[derive(Clone, Default)]
pub struct Rules {
    pub selection: Option<Selection>,
    /// The tables whose DDL publishes no difference. `None` for no table.
    pub history: Option<TablePatterns>,
}

impl Rules {
    pub fn is_history(&self, name: &TableName) -> bool {
        self.history.as_ref().is_some_and(|patterns| patterns.matches(name))
    }
}

/// The books of all tables, and their entries, at one position of the log.
pub struct Ledger {
    pub books: BTreeMap<TableName, Book>,
    /// The source's rows that are being compared. The rows that the log changes are struck out of them.
    pub compared: Option<SourceRows>,
    /// Grows whenever a book may have come to be due.
    pub revision: u64,
    /// The table versions whose rows a requested snapshot has shown to differ from their entries.
    pub suspects: BTreeSet<u64>,
    store: Store,
    log: Log,
    rules: Rules,
    tools: Tools,
    /// By shelf and table version.
    filings: FxHashMap<(u64, u64), Rc<Filing>>,
    /// `None` in the middle of an entry, where there can be no checkpoint.
    reader: Option<ChangeReader>,
    position: LogPosition,
    checkpointed: LogPosition,
    /// The shelf whose baseline the part in hand completes.
    completed: Option<u64>,
    last_shelf: u64,
    /// For two keys and a value. A cascade has an event for every few rows.
    buffers: [Vec<u8>; 3],
    /// The shelves to remove once a checkpoint no longer needs them.
    garbage: Vec<u64>,
}

impl Ledger {
    pub fn position(&self) -> LogPosition {
        self.position
    }

    pub fn revision_of(&self, name: &TableName) -> Option<u64> {
        self.books.get(name).map(|book| book.revision)
    }

    fn filing(&mut self, shelf: &book::Shelf) -> Result<Rc<Filing>> {
        if let Some(filing) = self.filings.get(&(shelf.id, shelf.version)) {
            return Ok(Rc::clone(filing));
        }
        if self.filings.len() >= CACHED_FILINGS {
            self.filings.clear();
        }
        let filing = Rc::new(Filing::new(shelf, shelf.table(&self.log)?, self.tools.version.flavor)?);
        self.filings.insert((shelf.id, shelf.version), Rc::clone(&filing));
        Ok(filing)
    }
}
