//! The difference between the entries and rows that were read from the source.
//!
//! The rows are read while the stream goes on. A row that the log changes meanwhile is left out: consumers get it from
//! there, and what was read of it may be older or newer.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::filing::{Entered, Filing};
use super::{Baseline, Book, Ledger};
use crate::base::{Error, Result};
use crate::binlog::{Operation, RowChanges};
use crate::catalog::{Catalog, Table, TableName};
use crate::chunk::Range;
use crate::shadow::RowIdentity;
use crate::store::{Key, Store};

/// About the most bytes of rows in one difference.
const MOST_BYTES: usize = 2 << 20;
/// What a row costs in memory beside its image.
const ROW_OVERHEAD: usize = 96;

/// Rows of the source under the keys that their entries would have. No image is empty, so that marks a changed row.
pub struct SourceRows {
    store: Store,
    shelves: Vec<u64>,
}

/// Some of the events that turn what consumers hold into the source's rows.
pub struct Difference {
    pub table: Arc<Table>,
    /// The table no longer has this definition.
    pub is_former: bool,
    /// By the row's identity: its image, and whether it is to be deleted.
    pub rows: BTreeMap<Vec<u8>, (Vec<u8>, bool)>,
    /// The columns that the deleted rows lack.
    pub lacking: Vec<usize>,
    /// Where the comparison goes on, if it is unfinished.
    pub next: Option<Vec<u8>>,
    bytes: usize,
}

impl SourceRows {
    pub(super) fn has_shelf(&self, id: u64) -> bool {
        self.shelves.contains(&id)
    }

    pub(super) fn strike_out(&mut self, key: &[u8]) -> Result<()> {
        self.store.write(Key::plain(key), Some(&[]))
    }
}

impl Difference {
    fn new(filing: &Filing, is_former: bool) -> Self {
        let (table, lacking) = (Arc::clone(&filing.table), filing.lacking.clone());
        Self { table, is_former, rows: BTreeMap::new(), lacking, next: None, bytes: 0 }
    }

    fn add(&mut self, filing: &Filing, image: Vec<u8>, is_deleted: bool) -> Result<()> {
        let mut identity = Vec::new();
        RowIdentity::Key(filing.identity.clone()).append(&self.table, &filing.layout.split(&image)?, &mut identity)?;
        // A row whose chosen key has changed is here twice, and its delete sorts first.
        identity.push((!is_deleted).into());
        self.bytes += image.len() + ROW_OVERHEAD;
        self.rows.insert(identity, (image, is_deleted));
        Ok(())
    }

    /// Leaves out a row that has changed since it was compared.
    pub fn strike_out(&mut self, mut identity: Vec<u8>) {
        for last in [0, 1] {
            identity.push(last);
            self.rows.remove(&identity);
            identity.pop();
        }
    }
}

impl Ledger {
    fn book(&self, name: &TableName) -> Result<&Book> {
        self.books.get(name).ok_or_else(|| Error::internal(format!("the ledger has no book for {name}")))
    }

    /// The table that has the name, as the ledger knows it.
    pub fn table(&mut self, name: &TableName) -> Result<Arc<Table>> {
        self.filing(&self.book(name)?.shelf.clone()).map(|filing| Arc::clone(&filing.table))
    }

    /// The tables that have a book.
    pub fn catalog(&self) -> Result<Catalog> {
        let mut catalog = Catalog::default();
        for book in self.books.values().filter(|book| book.version().is_some()) {
            catalog.insert(book.shelf.table(&self.log)?);
        }
        Ok(catalog)
    }

    /// Adds a run of the source's images to those that are compared. The log must not have been followed since they
    /// were asked for.
    pub fn add_source_rows(&mut self, name: &TableName, images: &[u8]) -> Result<()> {
        let shelf = self.book(name)?.shelf.clone();
        let (filing, mut key) = (self.filing(&shelf)?, Vec::new());
        let compared = match &mut self.compared {
            Some(compared) => compared,
            none => none.insert(SourceRows { store: self.store.temporary()?, shelves: Vec::new() }),
        };
        compared.shelves.extend((!compared.has_shelf(shelf.id)).then_some(shelf.id));
        filing.prefetch(&mut self.tools.keys, Operation::Insert, images)?;
        RowChanges::new(&filing.layout, Operation::Insert, images).try_for_each(|change| {
            let image = change?.after.unwrap_or_default();
            filing.key(&filing.layout.split(image)?, &mut self.tools.keys, &mut key)?;
            compared.store.write(Key::plain(&key), Some(image))
        })
    }

    /// Deletes for the records under a key that the table no longer has, from `after` on. `None` if there are none.
    pub fn former_records(&mut self, name: &TableName, after: Option<&[u8]>) -> Result<Option<Difference>> {
        let Some(shelf) = self.book(name)?.former.first().cloned() else { return Ok(None) };
        let filing = self.filing(&shelf)?;
        let (mut difference, mut scan) =
            (Difference::new(&filing, true), self.store.scan(Key::plain(&filing.prefix), after)?);
        while difference.next.is_none()
            && let Some((key, value)) = scan.next_row()?
        {
            difference.add(&filing, filing.image(&filing.key_cells(key, value)?)?, true)?;
            difference.next = (difference.bytes >= MOST_BYTES).then(|| key.to_vec());
        }
        Ok(Some(difference))
    }

    /// To be called when all of those deletes are published.
    pub fn drop_former_records(&mut self, name: &TableName) {
        let book = self.books.get_mut(name).filter(|book| !book.former.is_empty());
        self.garbage.extend(book.map(|book| book.former.remove(0).id));
    }

    /// Compares the entries of `range` with the source's rows, from the key `after` on. The log must have been
    /// followed past their reading. Rows that consumers are taken to hold already are entered, and not returned.
    pub fn difference(&mut self, name: &TableName, range: &Range, after: Option<&[u8]>) -> Result<Difference> {
        let book = self.book(name)?.clone();
        let filing = self.filing(&book.shelf)?;
        let Self { store, tools, compared: Some(compared), .. } = self else {
            return Err(Error::internal("no rows were read to compare the ledger with"));
        };
        let mut key_after =
            |bound: &Option<_>| bound.as_ref().map(|it| filing.key_after(it, &mut tools.keys)).transpose();
        let (start, end) = (key_after(&range.after)?, key_after(&range.up_to)?);
        let mut our_rows = store.scan(Key::plain(&filing.prefix), start.as_deref().max(after))?;
        let mut their_rows = compared.store.scan(Key::plain(&filing.prefix), after)?;
        let (mut ours, mut theirs) = (our_rows.next_row()?, their_rows.next_row()?);
        let (mut difference, mut adopted) = (Difference::new(&filing, false), Vec::new());
        while difference.next.is_none() {
            ours = ours.filter(|(key, _)| end.as_deref().is_none_or(|end| *key < end));
            let Some(key) = ours.into_iter().chain(theirs).map(|(key, _)| key).min() else { break };
            let [entry, image] = [ours, theirs].map(|side| side.filter(|(own, _)| *own == key).map(|(_, value)| value));
            match (entry, image) {
                (_, Some([])) | (None, None) => {}
                // The keys of a few collations sort otherwise here than in the source's index.
                (Some(entry), None) => {
                    let key_cells = &filing.key_cells(key, entry)?;
                    if range.covers(&filing.table, &filing.row(key_cells)?, &mut tools.keys)? {
                        difference.add(&filing, filing.image(key_cells)?, true)?;
                    }
                }
                (_, Some(image)) => {
                    let elsewhere = if entry.is_none() { store.get(Key::plain(key))? } else { None };
                    let entry = entry.or(elsewhere.as_deref());
                    let held = entry.map(Entered::parse).transpose()?;
                    let cells = filing.layout.split(image)?;
                    let hash = filing.hash(&cells, tools)?;
                    let is_adopted = match &held {
                        Some(held) if held.epoch == book.epoch => false,
                        Some(held) => book.due.is_none() || held.epoch >= book.trusted_epoch,
                        None => book.due.is_none() && book.baseline != Baseline::Complete,
                    };
                    if is_adopted || held.as_ref().is_none_or(|held| (held.epoch, held.hash) != (book.epoch, hash)) {
                        let mut value = Vec::new();
                        filing.value((book.epoch, hash), &cells, &mut value)?;
                        if let Some(entry) = entry.filter(|_| !is_adopted)
                            && let key_cells = filing.key_cells(key, entry)?
                            && key_cells != filing.key_cells(key, &value)?
                        {
                            difference.add(&filing, filing.image(&key_cells)?, true)?;
                        }
                        if is_adopted {
                            difference.bytes += ROW_OVERHEAD;
                            adopted.push((key.to_vec(), value));
                        } else {
                            difference.add(&filing, image.to_vec(), false)?;
                        }
                    }
                }
            }
            difference.next = (difference.bytes >= MOST_BYTES).then(|| key.to_vec());
            let (has_ours, has_theirs) = (entry.is_some(), image.is_some());
            if has_ours {
                ours = our_rows.next_row()?;
            }
            if has_theirs {
                theirs = their_rows.next_row()?;
            }
        }
        drop(our_rows);
        adopted.iter().try_for_each(|(key, value)| store.write(Key::plain(key), Some(value)))?;
        Ok(difference)
    }
}
