//! How one definition's rows become entries. These bytes are stored, so they must never change.
//!
//! A key is the shelf's id and the row's primary key, in the source's order where the table can be read in chunks. A
//! value is the epoch, the hash, and the cells that a delete needs.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::book::Shelf;
use crate::base::{Flavor, Kind, Result, ServerVersion};
use crate::binlog::{Bytes, Cell, Operation, RowChanges, RowLayout, put_packed};
use crate::catalog::{Column, Table, Visibility};
use crate::chunk::{Bound, ChunkKey};
use crate::shadow::RowIdentity;
use crate::sink::is_working_copy;
use crate::sql::Oracle;
use crate::value::{self, Decoder, Keys, Value};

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
    pub key_cells: &'a [u8],
}

/// Makes the entries of one definition's rows on one shelf.
pub(super) struct Filing {
    pub table: Arc<Table>,
    pub layout: RowLayout,
    pub prefix: Vec<u8>,
    pub order: Option<ChunkKey>,
    pub identity: Vec<usize>,
    /// The columns whose cells an entry holds, in the table's order, and their layout.
    pub key_columns: Vec<usize>,
    pub key_layout: RowLayout,
    /// The other columns, which a delete lacks.
    pub lacking: Vec<usize>,
    /// The columns that count for the hash, each with a seed made of its name.
    pub hashed: Vec<(usize, u64)>,
    fillers: Vec<Option<Vec<u8>>>,
}

impl Tools {
    pub fn new(oracle: Oracle, version: ServerVersion) -> Self {
        let (keys, decoder) = (Keys::new(oracle.sibling(), version), Decoder::new(oracle.sibling(), version.flavor));
        Self { keys, oracle, version, decoder }
    }

    /// It goes by the value, so a change of type or character set that consumers do not see leaves it as it is.
    #[inline]
    pub fn hash_cell(&mut self, column: &Column, cell: &[u8], seed: u64) -> Result<u64> {
        let of = |kind: u64, bytes: &[u8]| xxh3_64_with_seed(bytes, seed ^ kind);
        let of_numbers = |kind: u64, numbers: [i64; 4]| of(kind, numbers.map(i64::to_le_bytes).as_flattened());
        let day = |date: value::Date| i64::from(date.year) << 16 | i64::from(date.month) << 8 | i64::from(date.day);
        Ok(match self.decoder.decode(column, cell) {
            Ok(Value::Int(number)) => of(u64::from(number < 0), &number.to_le_bytes()),
            Ok(Value::UInt(number)) => of(0, &number.to_le_bytes()),
            Ok(Value::Year(year)) => of(0, &u64::from(year).to_le_bytes()),
            Ok(Value::Float(number)) => of(2, &f64::from(number).to_le_bytes()),
            Ok(Value::Double(number)) => of(2, &number.to_le_bytes()),
            Ok(Value::Decimal(decimal)) => of(3, decimal.text.as_bytes()),
            Ok(Value::Bit(bits)) => of(4, &bits.to_le_bytes()),
            Ok(Value::Date(date)) => of_numbers(5, [day(date), 0, 0, 0]),
            Ok(Value::Time(time)) => of_numbers(5, [0, time.total_micros(), 1, 0]),
            Ok(Value::DateTime(at)) => of_numbers(5, [day(at.date), at.time.total_micros(), 2, 0]),
            Ok(Value::Timestamp(at)) => of_numbers(5, [at.seconds.into(), at.micros.into(), 3, 0]),
            Ok(Value::Text(text) | Value::Json(text) | Value::Uuid(text) | Value::Inet(text)) => of(6, text.as_bytes()),
            Ok(Value::Enum { label: text, .. } | Value::Set { labels: text, .. }) => of(6, text.as_bytes()),
            Ok(Value::Bytes(bytes)) => of(7, bytes),
            Ok(Value::Vector(vector)) => of(8, vector.bytes),
            Ok(Value::Geometry { .. }) => of(9, cell),
            // The sink reports such a cell, if it publishes it.
            Err(error) if error.kind() == Kind::Unreadable => of(9, cell),
            Err(error) => return Err(error),
        })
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

/// A virtual column can depend on the reader's clock or time zone, so two readings of one row may differ in it.
pub(super) fn is_hashed(column: &Column) -> bool {
    column.left_out.is_none() && column.visibility != Visibility::Hidden && !column.is_virtual()
}

impl Filing {
    pub fn new(shelf: &Shelf, table: Arc<Table>, flavor: Flavor) -> Result<Self> {
        let (RowIdentity::Key(identity) | RowIdentity::Content { columns: identity, .. }) = RowIdentity::of(&table);
        let is_in_key =
            |at: &usize| identity.contains(at) || shelf.chosen_key.iter().any(|it| table.columns[*at].is_named(it));
        let (key_columns, lacking): (Vec<_>, Vec<_>) = (0..table.columns.len()).partition(is_in_key);
        let hashed = table.columns.iter().enumerate().filter(|(_, column)| is_hashed(column));
        let layout = table.layout(flavor)?;
        // A row of a system-versioned table is published only while its period is open.
        let filler = |(at, column)| match table.versioning {
            Some(period) if period.end == at => value::period_cell(column, u32::MAX, 999_999).or(Some(vec![0xff; 8])),
            _ => value::filler(column),
        };
        Ok(Self {
            prefix: prefix_of(shelf.id),
            order: ChunkKey::of(&table),
            key_layout: layout.without(&lacking),
            hashed: hashed.map(|(at, column)| (at, xxh3_64_with_seed(column.name.as_bytes(), 0))).collect(),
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
        for column in self.order.iter().flat_map(ChunkKey::columns) {
            let changes = RowChanges::new(&self.layout, operation, images);
            keys.prefetch_column((&self.table.columns[column], column), &self.layout, changes)?;
        }
        Ok(())
    }

    /// Replaces `out` with the row's key.
    #[inline]
    pub fn key(&self, cells: &[Cell<'_>], keys: &mut Keys, out: &mut Vec<u8>) -> Result<()> {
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

    /// What sorts after the keys up to `bound`, and before all others.
    pub fn key_after(&self, bound: &Bound, keys: &mut Keys) -> Result<Vec<u8>> {
        let mut key = self.prefix.clone();
        self.order.iter().try_for_each(|order| order.append_order(&self.table, bound.cells(), keys, &mut key))?;
        key.push(1);
        Ok(key)
    }

    /// A sum in which NULL counts for nothing, so that neither a new empty column nor a new order changes it.
    #[inline]
    pub fn hash(&self, cells: &[Cell<'_>], tools: &mut Tools) -> Result<u64> {
        let mut sum = 0_u64;
        for &(at, seed) in &self.hashed {
            if let Some(cell) = cells[at] {
                sum = sum.wrapping_add(tools.hash_cell(&self.table.columns[at], cell, seed)?);
            }
        }
        Ok(sum)
    }

    /// Replaces `out` with the row's value.
    #[inline]
    pub fn value(&self, (epoch, hash): (u64, u64), cells: &[Cell<'_>], out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        put_packed(out, epoch);
        out.extend_from_slice(&hash.to_le_bytes());
        self.key_layout.join_all(self.key_columns.iter().map(|&at| cells[at]), out)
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
