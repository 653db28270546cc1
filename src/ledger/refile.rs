//! Carrying a book's entries over to a new definition of its key.

use std::sync::Arc;

use super::book::Shelf;
use super::filing::{Entered, Filing};
use super::{Book, Ledger};
use crate::base::Result;
use crate::binlog::Session;
use crate::catalog::{Column, ColumnOrigin, Table};
use crate::store::Key;
use crate::value::{PartialRow, RowConverter};

const ENTRIES_AT_ONCE: usize = 1_000;

impl Ledger {
    /// Gives the book a shelf for `table`. Returns whether records are left under keys that the table no longer has.
    pub(super) fn reshelve(&mut self, book: &mut Book, table: &Arc<Table>) -> Result<bool> {
        let mut shelf = self.new_shelf(table, Some(&book.shelf));
        let (old, new) = (self.filing(&book.shelf)?, self.filing(&shelf)?);
        let has_same_names = key_names(&old, &book.shelf) == key_names(&new, &shelf);
        if has_same_names && has_same_entries(&old, &new) {
            shelf.id = book.shelf.id;
            book.shelf = shelf;
            return Ok(false);
        }
        let mut left = std::mem::replace(&mut book.shelf, shelf);
        if has_same_names {
            self.last_shelf += 1;
            self.garbage.push(std::mem::replace(&mut left.id, self.last_shelf));
            let rest = self.filing(&left)?;
            self.refile(&old, &new, &rest)?;
        }
        let is_left = self.has_entries(&left)?;
        book.former.extend(is_left.then_some(left));
        book.pass.extent = Default::default();
        Ok(is_left)
    }

    /// Files each entry of `old` under `new` if consumers see the same key there, and otherwise under `rest`.
    fn refile(&mut self, old: &Filing, new: &Filing, rest: &Filing) -> Result<()> {
        let [from, to] = [old, new].map(|it| it.table.reduced_to(None, &it.key_columns));
        let origin = |it: &Column| from.column_index(&it.name).map_or(ColumnOrigin::Unknown, ColumnOrigin::Old);
        let (origins, version) = (Vec::from_iter(to.columns.iter().map(origin)), self.tools.version);
        let mut converter =
            RowConverter::new(&from, &to, &origins, &Session::default(), version, &mut self.tools.oracle)?;
        let (mut scan, mut key, mut value) = (self.store.frozen_scan(&old.prefix), Vec::new(), Vec::new());
        loop {
            let (mut entries, mut rows) = (Vec::new(), Vec::new());
            while entries.len() < ENTRIES_AT_ONCE
                && let Some((key, value)) = scan.next_row()?
            {
                rows.push(PartialRow { image: old.key_cells(key, value)?.into_owned(), unknown: Vec::new() });
                entries.push((key.to_vec(), value.to_vec()));
            }
            if entries.is_empty() {
                return Ok(());
            }
            converter.carry(&mut rows, &mut self.tools.oracle)?;
            for ((old_key, old_value), row) in entries.iter().zip(&rows) {
                let (Entered { epoch, hash, .. }, key_cells) =
                    (Entered::parse(old_value)?, &old.key_cells(old_key, old_value)?);
                let cells = new.row(&row.image)?;
                if row.unknown.is_empty() && self.key_hash(old, key_cells)? == self.key_hash(new, &row.image)? {
                    new.key(&cells, &mut self.tools.keys, &mut key)?;
                    new.value((epoch, hash), &cells, &mut value)?;
                    self.store.write(Key::plain(&key), Some(&value))?;
                } else {
                    let key = [&rest.prefix, &old_key[old.prefix.len()..]].concat();
                    self.store.write(Key::plain(&key), Some(old_value))?;
                }
            }
        }
    }

    fn key_hash(&mut self, filing: &Filing, key_cells: &[u8]) -> Result<u64> {
        let mut cells = filing.row(key_cells)?;
        filing.lacking.iter().for_each(|&at| cells[at] = None);
        filing.hash(&cells, &mut self.tools)
    }
}

/// The columns of the primary key, and those of a chosen one.
fn key_names<'a>(filing: &'a Filing, shelf: &'a Shelf) -> (Vec<&'a String>, &'a [String]) {
    (filing.identity.iter().map(|&at| &filing.table.columns[at].name).collect(), &shelf.chosen_key)
}

/// Whether a row gives the same bytes under both, for keys of the same names.
fn has_same_entries(old: &Filing, new: &Filing) -> bool {
    let columns = |filing: &Filing| {
        let columns = filing.key_columns.iter().map(|&at| &filing.table.columns[at]);
        Vec::from_iter(columns.map(|it| (it.name.clone(), it.kind.clone(), it.legacy_temporal, it.compressed)))
    };
    let has_same_order = match (&old.order, &new.order) {
        (Some(old), Some(new)) => old.has_directions_of(new),
        (old, new) => old.is_none() && new.is_none(),
    };
    has_same_order && old.number.is_some() == new.number.is_some() && columns(old) == columns(new)
}
