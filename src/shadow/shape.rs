//! Where a table's rows lie in the store.
//!
//! A key is `table id, slot, group, identity`. Each cascading key's columns have a slot, and a
//! row's group there is their value under its collation, so a cascade is one range. The first
//! slot holds the row, and each other slot holds the row's group in the first.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::binlog::{Bytes, Cell, RowLayout, put_packed};
use crate::catalog::{Action, Column, Table, Visibility};
use crate::error::{Error, Result};
use crate::flavor::Flavor;
use crate::value::{self, Keys};

/// Longer groups and identities are replaced by their hash.
const LONGEST_PART: usize = 1024;
const NULL_GROUP: u8 = 0;
const PLAIN: u8 = 1;
const HASHED: u8 = 2;

pub(super) struct Shape {
    pub table: Arc<Table>,
    pub layout: RowLayout,
    /// Never empty: a table that is no child has one slot without columns.
    pub slots: Vec<Vec<usize>>,
    /// `None` if no key tells rows apart. They may then be duplicates, and are counted.
    pub identity: Option<Vec<usize>>,
}

impl Shape {
    pub fn new(table: &Arc<Table>, flavor: Flavor) -> Result<Self> {
        // Deletes are the commonest cascade, so their key gets the rows.
        let mut keys: Vec<(bool, &Vec<usize>)> =
            table.cascading_keys().map(|(_, key)| (key.on_delete != Action::Cascade, &key.columns)).collect();
        keys.sort();
        let mut slots: Vec<Vec<usize>> = Vec::new();
        for (_, columns) in keys {
            if !slots.contains(columns) {
                slots.push(columns.clone());
            }
        }
        if slots.is_empty() {
            slots.push(Vec::new());
        }
        let period_end = table.versioning.map(|versioning| versioning.end);
        let identity = table.clustered_index().map(|index| {
            index
                .parts
                .iter()
                .filter_map(|part| part.column)
                .filter(|&column| Some(column) != period_end)
                .collect::<Vec<_>>()
        });
        if slots.iter().chain(&identity).flatten().any(|&column| column >= table.columns.len()) {
            return Err(Error::internal(format!("a key of {} names a column that it lacks", table.name)));
        }
        Ok(Self { table: Arc::clone(table), layout: table.layout(flavor)?, slots, identity })
    }

    /// Whether rows that keep their bytes also keep their keys under the `other` definition.
    pub fn has_keys_of(&self, other: &Self) -> bool {
        let same_column = |&column: &usize| {
            let (ours, theirs) = (&self.table.columns[column], &other.table.columns[column]);
            ours.kind == theirs.kind
                || ours
                    .kind
                    .string_collation()
                    .is_some_and(|collation| Some(collation) == theirs.kind.string_collation())
        };
        let compared = |shape: &Self| shape.table.columns.iter().map(is_content).collect::<Vec<_>>();
        self.slots == other.slots
            && self.identity == other.identity
            && self.slots.iter().chain(&self.identity).flatten().all(same_column)
            && (self.identity.is_some() || compared(self) == compared(other))
    }

    pub fn append_identity(&self, cells: &[Cell<'_>], out: &mut Vec<u8>) -> Result<()> {
        let Some(columns) = &self.identity else {
            out.extend_from_slice(&self.content_hash(cells)?.to_be_bytes());
            return Ok(());
        };
        let start = out.len();
        for &column in columns {
            value::append_exact(&self.table.columns[column], cells[column].unwrap_or_default(), out);
        }
        if out.len() - start > LONGEST_PART {
            hash_from(start, out);
        }
        Ok(())
    }

    /// Equal for the snapshot's and the binlog's image of one row.
    pub fn content_hash(&self, cells: &[Cell<'_>]) -> Result<u128> {
        let mut hasher = Sha256::new();
        for (column, cell) in self.table.columns.iter().zip(cells).filter(|(column, _)| is_content(column)) {
            let canonical = cell.map(|cell| value::canonical_cell(column, cell)).transpose()?;
            hasher.update(canonical.as_ref().map_or(u32::MAX, |cell| cell.len() as u32).to_le_bytes());
            hasher.update(canonical.as_deref().unwrap_or_default());
        }
        Ok(hasher.finalize().iter().take(16).fold(0, |hash, &byte| hash << 8 | u128::from(byte)))
    }

    /// Returns false if a cell is NULL: such a row is nobody's child.
    pub fn append_group(&self, slot: usize, cells: &[Cell<'_>], keys: &mut Keys, out: &mut Vec<u8>) -> Result<bool> {
        append_group(self.slots[slot].iter().map(|&column| (&self.table.columns[column], cells[column])), keys, out)
    }
}

/// Virtual columns follow from the others, and a hidden period's times are not always known.
fn is_content(column: &Column) -> bool {
    !column.is_virtual() && column.visibility != Visibility::Hidden
}

pub(super) fn append_group<'a>(
    key: impl Iterator<Item = (&'a Column, Cell<'a>)>,
    keys: &mut Keys,
    out: &mut Vec<u8>,
) -> Result<bool> {
    let start = out.len();
    out.push(PLAIN);
    for (column, cell) in key {
        let Some(cell) = cell else {
            out.truncate(start);
            out.push(NULL_GROUP);
            return Ok(false);
        };
        keys.append(column, cell, out)?;
    }
    if out.len() - start > LONGEST_PART {
        out[start] = HASHED;
        hash_from(start + 1, out);
    }
    Ok(true)
}

fn hash_from(start: usize, out: &mut Vec<u8>) {
    let hash = Sha256::digest(&out[start..]);
    out.truncate(start);
    out.extend_from_slice(&hash);
}

pub(super) fn table_prefix(id: u64) -> Vec<u8> {
    let mut prefix = Vec::new();
    put_packed(&mut prefix, id);
    prefix
}

/// Replaces `out` with the beginning of every key in one slot.
pub(super) fn begin_key(id: u64, slot: usize, out: &mut Vec<u8>) {
    out.clear();
    put_packed(out, id);
    put_packed(out, slot as u64);
}

/// A stored row's number of copies, and its image.
pub(super) fn split_value<'a>(shape: &Shape, value: &'a [u8]) -> Result<(u64, &'a [u8])> {
    let mut bytes = Bytes(value);
    let copies = if shape.identity.is_some() { 1 } else { bytes.packed()? };
    Ok((copies, bytes.0))
}
