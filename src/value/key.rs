//! Cells as keys. Keys are stored in the data directory, so their bytes must never change.
//!
//! No key is a prefix of another, so the keys of several columns can simply be joined.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::cell::{integer, little_endian, put_big_endian, trim_end, zero_padded_length};
use super::charset::{Encoding, padding};
use super::collation::Collator;
use crate::base::{Result, ServerVersion};
use crate::binlog::{RowChange, RowChanges, RowLayout};
use crate::catalog::{Collation, Column, ColumnType};
use crate::sql::Oracle;

/// Makes keys that are equal when a foreign key finds their values equal.
pub struct Keys {
    oracle: Oracle,
    version: ServerVersion,
    collators: FxHashMap<u16, Collator>,
}

impl Keys {
    pub fn new(oracle: Oracle, version: ServerVersion) -> Self {
        Self { oracle, version, collators: FxHashMap::default() }
    }

    #[inline]
    pub fn append(&mut self, column: &Column, cell: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let Some(collation) = text_collation(column) else {
            append_exact(column, cell, out);
            return Ok(());
        };
        let (collator, oracle) = self.collator(collation)?;
        collator.append(cell, out, oracle)
    }

    /// The same, but in the index's order for a UUID too.
    pub(crate) fn append_ordered(&mut self, column: &Column, cell: &[u8], out: &mut Vec<u8>) -> Result<()> {
        if column.kind == ColumnType::Uuid {
            return self.append(column, &uuid_in_index(cell), out);
        }
        self.append(column, cell, out)
    }

    /// Asks for the keys of many cells at once, so that `append` finds them cached.
    pub fn prefetch(&mut self, column: &Column, cells: &[&[u8]]) -> Result<()> {
        let Some(collation) = text_collation(column) else { return Ok(()) };
        let (collator, oracle) = self.collator(collation)?;
        collator.prefetch(cells, oracle)
    }

    /// The same for one column, with its place, of all rows in `changes`. It does nothing where no query is needed.
    pub fn prefetch_column(
        &mut self,
        (column, at): (&Column, usize),
        layout: &RowLayout,
        changes: RowChanges<'_>,
    ) -> Result<()> {
        let Some(collation) = text_collation(column) else { return Ok(()) };
        if !self.collator(collation)?.0.needs_server() {
            return Ok(());
        }
        let mut cells = Vec::new();
        for change in changes {
            let RowChange { before, after } = change?;
            for image in before.into_iter().chain(after) {
                cells.extend(layout.split(image)?[at]);
            }
        }
        self.prefetch(column, &cells)
    }

    /// The order of two cells in an index.
    pub(crate) fn compare(&mut self, column: &Column, one: &[u8], other: &[u8]) -> Result<Ordering> {
        let Some(collation) = text_collation(column) else { return Ok(compare_exact(column, one, other)) };
        let (collator, oracle) = self.collator(collation)?;
        collator.compare(one, other, oracle)
    }

    /// The same, or `None` where it would take a query.
    pub(crate) fn compare_cheaply(&mut self, column: &Column, one: &[u8], other: &[u8]) -> Result<Option<Ordering>> {
        let Some(collation) = text_collation(column) else { return Ok(Some(compare_exact(column, one, other))) };
        let (collator, oracle) = self.collator(collation)?;
        collator.compare_by_keys(one, other, oracle)
    }

    #[inline]
    fn collator(&mut self, collation: &Collation) -> Result<(&mut Collator, &mut Oracle)> {
        let collator = match self.collators.entry(collation.id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(Collator::learn(collation, self.version.flavor, &mut self.oracle)?),
        };
        Ok((collator, &mut self.oracle))
    }
}

#[inline]
fn text_collation(column: &Column) -> Option<&Collation> {
    column.kind.string_collation().filter(|collation| !collation.is_binary())
}

fn compare_exact(column: &Column, one: &[u8], other: &[u8]) -> Ordering {
    let [one, other] = [one, other].map(|cell| {
        let mut key = Vec::new();
        match column.kind {
            ColumnType::Uuid => key.extend(uuid_in_index(cell)),
            _ => append_exact(column, cell, &mut key),
        }
        key
    });
    one.cmp(&other)
}

/// MariaDB reverses the five groups of a standard UUID before version 6, so that time-based ones sort by time.
fn uuid_in_index(cell: &[u8]) -> [u8; 16] {
    let bytes: [u8; 16] = std::array::from_fn(|at| cell.get(at).copied().unwrap_or(0));
    let is_reversed = (1..0x60).contains(&bytes[6]) && bytes[8] & 0x80 != 0;
    if is_reversed { [10, 11, 12, 13, 14, 15, 8, 9, 6, 7, 4, 5, 0, 1, 2, 3].map(|at| bytes[at]) } else { bytes }
}

/// Appends a key that ignores collations. Numbers and times sort as in an index, and -0 is 0.
#[inline]
pub fn append_exact(column: &Column, cell: &[u8], out: &mut Vec<u8>) {
    let signed = || integer(cell, false).unwrap_or_default();
    match column.kind {
        ColumnType::Integer { unsigned: false, .. } => put_number(signed(), out),
        ColumnType::Time { digits: 0 } if column.legacy_temporal => put_number(signed(), out),
        ColumnType::DateTime { digits: 0 } | ColumnType::Timestamp { digits: 0 } if column.legacy_temporal => {
            put_number(little_endian(cell).into(), out);
        }
        ColumnType::Integer { .. }
        | ColumnType::Enum { .. }
        | ColumnType::Set { .. }
        | ColumnType::Year
        | ColumnType::Date => put_number(little_endian(cell).into(), out),
        ColumnType::Float | ColumnType::Double => {
            let sign = 1 << (8 * cell.len().clamp(1, 8) - 1);
            let bits = little_endian(cell);
            put_big_endian(if bits > sign { !bits } else { bits | sign }, cell.len(), out);
        }
        // InnoDB compares the other types as binary strings, even those of different precision.
        _ => put_bytes(cell, zero_padded_length(column).saturating_sub(cell.len()), out),
    }
}

/// One byte for 0 to 238. For other numbers, that byte gives the sign and how many bytes follow.
#[inline]
fn put_number(value: i128, out: &mut Vec<u8>) {
    const ZERO: u8 = 9;
    const LAST_SMALL: u8 = 0xf7;
    if (0..=i128::from(LAST_SMALL - ZERO)).contains(&value) {
        return out.push(ZERO + value as u8);
    }
    let magnitude = if value < 0 { !value } else { value } as u64;
    let length = (magnitude | 1).ilog2() as u8 / 8 + 1;
    out.push(if value < 0 { ZERO - length } else { LAST_SMALL + length });
    put_big_endian(value as u64, length.into(), out);
}

/// Appends `bytes` and as many more `zeros`, with 0 and 1 escaped, and a 0 to end them.
#[inline]
pub fn put_bytes(bytes: &[u8], zeros: usize, out: &mut Vec<u8>) {
    if bytes.iter().fold(true, |is_plain, &byte| is_plain & (byte > 1)) {
        out.extend_from_slice(bytes);
    } else {
        for &byte in bytes {
            if byte > 1 { out.push(byte) } else { out.extend([1, byte + 1]) }
        }
    }
    out.extend(std::iter::repeat_n(1, 2 * zeros));
    out.push(0);
}

/// Whether keys can tell which children InnoDB finds for the parent's `cell`. Under a NO PAD
/// collation, between a CHAR and a VARCHAR, InnoDB counts the CHAR's padding in some comparisons
/// and not in others, so only values that need no padding are safe.
pub fn is_comparable(parent: &Column, cell: &[u8], child: &Column) -> bool {
    let ((ColumnType::Char { length, collation }, ColumnType::VarChar { .. })
    | (ColumnType::VarChar { .. }, ColumnType::Char { length, collation })) = (&parent.kind, &child.kind)
    else {
        return true;
    };
    let encoding = Encoding::of(&collation.charset);
    !(collation.name.contains("_nopad") || collation.name.contains("_0900_"))
        || (encoding.characters(cell).count() >= *length as usize && !cell.ends_with(encoding.space()))
}

/// The child's cell after ON UPDATE CASCADE. InnoDB copies the bytes that it stores, so a CHAR's
/// padding arrives in a VARCHAR.
pub fn copy_key_cell<'a>(parent: &Column, cell: &'a [u8], child: &Column) -> Cow<'a, [u8]> {
    match (&parent.kind, &child.kind) {
        (_, ColumnType::Char { collation, .. }) => Cow::Borrowed(trim_end(cell, padding(collation))),
        (ColumnType::Char { length, collation }, ColumnType::VarChar { .. }) => {
            let pad = padding(collation);
            // Where a character can be one byte, InnoDB pads to one byte for each character.
            let stored = (*length).min(255) as usize * if pad.len() == 1 { 1 } else { collation.max_bytes.into() };
            Cow::Owned(cell.iter().chain(pad.iter().cycle()).take(stored.max(cell.len())).copied().collect())
        }
        _ => Cow::Borrowed(cell),
    }
}
