//! How one definition's rows become entries. These bytes are stored, so they must never change.
//!
//! A key is the shelf's id and the row's primary key, in the source's order where the table can be read in chunks. A
//! value is the epoch, the hash, and the cells that a delete needs, unless they are the one integer that the key has.

use std::borrow::Cow;
use std::sync::Arc;

use super::book::Shelf;
use super::hash::{RowHasher, widened};
use crate::base::{Flavor, Result, ServerVersion};
use crate::binlog::{Bytes, Cell, Operation, RowChange, RowChanges, RowLayout, put_packed};
use crate::catalog::{ColumnType, Table};
use crate::chunk::{Bound, ChunkKey};
use crate::shadow::RowIdentity;
use crate::sink::is_working_copy;
use crate::sql::Oracle;
use crate::value::{self, Decoder, Keys};

/// Whether the table has a book. A schema change tool's copy has none: it is about to take another name, or be dropped.
pub fn is_tracked(table: &Table) -> bool {
    table.can_be_upserted() && !is_working_copy(&table.name)
}

/// What filing needs of the source: collations and character sets.
pub(super) struct Tools {
    pub keys: Keys,
    pub oracle: Oracle,
    pub version: ServerVersion,
    decoder: Decoder,
}

/// An entry's value, taken apart.
pub(super) struct Entered<'a> {
    pub epoch: u64,
    pub hash: u64,
    key_cells: &'a [u8],
}

/// The commonest key: one integer, in ascending order. It is filed as eight bytes, from which its cell is had again.
#[derive(Clone, Copy)]
pub(super) struct NumberKey {
    column: usize,
    bytes: u8,
    unsigned: bool,
}

/// Makes the entries of one definition's rows on one shelf.
pub(super) struct Filing {
    pub table: Arc<Table>,
    pub layout: RowLayout,
    shelf: u64,
    pub prefix: Vec<u8>,
    pub order: Option<ChunkKey>,
    pub identity: Vec<usize>,
    /// The columns whose cells an entry holds, in the table's order, and their layout.
    pub key_columns: Vec<usize>,
    key_layout: RowLayout,
    pub number: Option<NumberKey>,
    /// The other columns, which a delete lacks.
    pub lacking: Vec<usize>,
    hasher: RowHasher,
    fillers: Vec<Option<Vec<u8>>>,
}

impl Tools {
    pub fn new(oracle: Oracle, version: ServerVersion) -> Self {
        let (keys, decoder) = (Keys::new(oracle.sibling(), version), Decoder::new(oracle.sibling(), version.flavor));
        Self { keys, oracle, version, decoder }
    }
}

impl NumberKey {
    fn of(table: &Table, order: Option<&ChunkKey>, key_columns: &[usize]) -> Option<Self> {
        let (&[column], order) = (key_columns, order?) else { return None };
        let ColumnType::Integer { bytes, unsigned } = table.columns[column].kind else { return None };
        let ascends = table.clustered_index()?.parts.iter().all(|part| !part.descending);
        (ascends && order.columns().eq([column])).then_some(Self { column, bytes, unsigned })
    }

    /// Puts negative numbers first. Doing it twice undoes it.
    #[inline]
    fn shifted(self, word: u64) -> u64 {
        word ^ u64::from(!self.unsigned) << 63
    }
}

impl<'a> Entered<'a> {
    pub fn parse(value: &'a [u8]) -> Result<Self> {
        let mut bytes = Bytes(value);
        Ok(Self { epoch: bytes.packed()?, hash: bytes.u64()?, key_cells: bytes.0 })
    }
}

pub(super) fn prefix_of(shelf: u64) -> Vec<u8> {
    let mut prefix = Vec::new();
    put_packed(&mut prefix, shelf);
    prefix
}

impl Filing {
    pub fn new(shelf: &Shelf, table: Arc<Table>, flavor: Flavor) -> Result<Self> {
        let (RowIdentity::Key(identity) | RowIdentity::Content { columns: identity, .. }) = RowIdentity::of(&table);
        let is_in_key =
            |at: &usize| identity.contains(at) || shelf.chosen_key.iter().any(|it| table.columns[*at].is_named(it));
        let (key_columns, lacking): (Vec<_>, Vec<_>) = (0..table.columns.len()).partition(is_in_key);
        let order = ChunkKey::of(&table);
        let layout = table.layout(flavor)?;
        // A row of a system-versioned table is published only while its period is open.
        let filler = |(at, column)| match table.versioning {
            Some(period) if period.end == at => value::period_cell(column, u32::MAX, 999_999).or(Some(vec![0xff; 8])),
            _ => value::filler(column),
        };
        Ok(Self {
            shelf: shelf.id,
            prefix: prefix_of(shelf.id),
            number: NumberKey::of(&table, order.as_ref(), &key_columns),
            order,
            key_layout: layout.without(&lacking),
            hasher: RowHasher::new(&table),
            fillers: table.columns.iter().enumerate().map(filler).collect(),
            table,
            layout,
            identity,
            key_columns,
            lacking,
        })
    }

    /// Asks the source in one round trip for the collation keys that these rows will need.
    pub fn prefetch(&self, keys: &mut Keys, operation: Operation, images: &[u8]) -> Result<()> {
        for column in self.order.iter().filter(|_| self.number.is_none()).flat_map(ChunkKey::columns) {
            let changes = RowChanges::new(&self.layout, operation, images);
            keys.prefetch_column((&self.table.columns[column], column), &self.layout, changes)?;
        }
        Ok(())
    }

    /// Takes the next of `images` apart. Returns false for a row of a system-versioned table's history.
    #[inline]
    pub fn take_row<'a>(&self, images: &mut Bytes<'a>, cells: &mut Vec<Cell<'a>>) -> Result<bool> {
        cells.clear();
        let after = Some(self.layout.walk(images, |cell| cells.push(cell))?);
        Ok(value::current_rows(&self.table, &self.layout, RowChange { before: None, after })?.is_some())
    }

    /// Replaces `out` with the row's key.
    #[inline]
    pub fn key(&self, cells: &[Cell<'_>], keys: &mut Keys, out: &mut Vec<u8>) -> Result<()> {
        if let Some(number) = self.number {
            self.number_key(number, cells[number.column].unwrap_or_default(), out);
            return Ok(());
        }
        out.clone_from(&self.prefix);
        if let Some(order) = &self.order {
            order.append_order(&self.table, order.columns().map(|at| cells[at].unwrap_or_default()), keys, out)?;
        }
        for &at in &self.identity {
            // Texts that a collation holds equal are different keys to a consumer.
            let column = &self.table.columns[at];
            if self.order.is_none() || column.kind.string_collation().is_some() {
                out.push(0);
                value::append_exact(column, cells[at].unwrap_or_default(), out);
            }
        }
        Ok(())
    }

    #[inline]
    fn number_key(&self, number: NumberKey, cell: &[u8], out: &mut Vec<u8>) {
        out.clear();
        put_packed(out, self.shelf);
        out.extend_from_slice(&number.shifted(widened(cell, number.unsigned)).to_be_bytes());
    }

    /// What sorts after the keys up to `bound`, and before all others.
    pub fn key_after(&self, bound: &Bound, keys: &mut Keys) -> Result<Vec<u8>> {
        let mut key = self.prefix.clone();
        if let Some(number) = self.number {
            self.number_key(number, bound.cells().next().unwrap_or_default(), &mut key);
        } else if let Some(order) = &self.order {
            order.append_order(&self.table, bound.cells(), keys, &mut key)?;
        }
        key.push(1);
        Ok(key)
    }

    #[inline]
    pub fn hash(&self, cells: &[Cell<'_>], tools: &mut Tools) -> Result<u64> {
        self.hasher.hash(&self.table, cells, &mut tools.decoder)
    }

    /// Replaces `out` with the row's value.
    #[inline]
    pub fn value(&self, (epoch, hash): (u64, u64), cells: &[Cell<'_>], out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        put_packed(out, epoch);
        out.extend_from_slice(&hash.to_le_bytes());
        if self.number.is_some() {
            return Ok(());
        }
        self.key_layout.join_all(self.key_columns.iter().map(|&at| cells[at]), out)
    }

    /// An entry's cells in `key_columns`, as an image.
    pub fn key_cells<'a>(&self, key: &[u8], value: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        let Some((number, word)) = self.number.zip(key.last_chunk()) else {
            return Ok(Cow::Borrowed(Entered::parse(value)?.key_cells));
        };
        let (cell, mut image) = (number.shifted(u64::from_be_bytes(*word)).to_le_bytes(), Vec::new());
        self.key_layout.join(&[cell.get(..number.bytes.into())], &mut image).map(|()| Cow::Owned(image))
    }

    /// A row that has an entry's `key_cells`, and a filler in each other column.
    pub fn row<'a>(&'a self, key_cells: &'a [u8]) -> Result<Vec<Cell<'a>>> {
        let mut row = Vec::from_iter(self.fillers.iter().map(Option::as_deref));
        self.key_columns.iter().zip(self.key_layout.split(key_cells)?).for_each(|(&at, cell)| row[at] = cell);
        Ok(row)
    }

    pub fn image(&self, key_cells: &[u8]) -> Result<Vec<u8>> {
        let mut image = Vec::new();
        self.layout.join(&self.row(key_cells)?, &mut image).map(|()| image)
    }
}
