//! Where a table's rows lie in the store.
//!
//! A key is `table id, slot, group, identity`. Each cascading key's columns have a slot, and a
//! row's group there is their value under its collation, so a cascade is one range. The first
//! slot holds the row, and each other slot holds the row's group in the first.
//!
//! A keying outlives schema changes for as long as a row of the new definition gives the same keys.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::base::{Error, Result};
use crate::binlog::{Cell, RowLayout, put_packed};
use crate::catalog::{Action, Column, Table, Visibility};
use crate::chunk::ChunkKey;
use crate::value::{self, Keys, RowConverter};

/// Longer groups and identities are replaced by their hash.
const LONGEST_PART: usize = 1024;
const NULL_GROUP: u8 = 0;
const PLAIN: u8 = 1;
const HASHED: u8 = 2;
/// No table has so many keys.
pub(super) const KEY_ORDER_SLOT: usize = 60_000;

/// The columns from which a table's keys in the store are made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Keying {
    /// Each slot's columns, or `None` once one of them is gone. A slot stays when its key is dropped,
    /// so that adding the key again costs nothing. A table that was never a child has one without columns.
    pub slots: Vec<Option<Vec<usize>>>,
    pub identity: RowIdentity,
    /// A row whose identity is not known is told by the hash of the cells that are. These are the sets of such columns.
    pub anonymous: Vec<Vec<usize>>,
    /// Set while each row also has an entry in `KEY_ORDER_SLOT`, in the order of this key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order: Option<ChunkKey>,
}

/// What tells a table's rows apart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RowIdentity {
    Key(Vec<usize>),
    /// No key does. Rows may be duplicates, and are counted under a hash. A column that was `added` with one
    /// value for all rows counts only where it has another, so that the rows' hashes stay.
    Content {
        columns: Vec<usize>,
        added: Vec<(usize, Option<Vec<u8>>)>,
    },
}

impl RowIdentity {
    pub fn of(table: &Table) -> Self {
        let mut columns = table.clustered_columns();
        columns.retain(|&column| table.versioning.is_none_or(|versioning| versioning.end != column));
        if table.clustered_index().is_some() {
            Self::Key(columns)
        } else {
            Self::of_content(content_columns(table).collect())
        }
    }

    pub(super) fn of_content(columns: Vec<usize>) -> Self {
        Self::Content { columns, added: Vec::new() }
    }

    pub fn is_key(&self) -> bool {
        matches!(self, Self::Key(_))
    }

    pub fn is_known(&self, unknown: &[usize]) -> bool {
        match self {
            Self::Key(columns) => !overlap(columns, unknown),
            Self::Content { columns, added } => {
                !overlap(columns, unknown) && added.iter().all(|(column, _)| !unknown.contains(column))
            }
        }
    }

    #[inline]
    pub fn append(&self, table: &Table, cells: &[Cell<'_>], out: &mut Vec<u8>) -> Result<()> {
        match self {
            Self::Key(columns) => {
                let start = out.len();
                for &column in columns {
                    value::append_exact(&table.columns[column], cells[column].unwrap_or_default(), out);
                }
                if out.len() - start > LONGEST_PART {
                    hash_from(start, out);
                }
            }
            Self::Content { columns, added } => {
                let mut hasher = hasher_of(table, cells, columns.iter().copied())?;
                for (place, (column, original)) in (0_u32..).zip(added) {
                    if !is_same_cell(&table.columns[*column], cells[*column], original.as_deref())? {
                        hasher.update(place.to_le_bytes());
                        add_cell(&mut hasher, &table.columns[*column], cells[*column])?;
                    }
                }
                out.extend_from_slice(&hasher.finalize()[..16]);
            }
        }
        Ok(())
    }
}

impl Keying {
    /// The best keying for `table`, which new rows are stored under.
    pub fn of(table: &Table) -> Result<Self> {
        // Deletes are the commonest cascade, so their key gets the rows.
        let mut keys: Vec<(bool, &Vec<usize>)> =
            table.cascading_keys().map(|(_, key)| (key.on_delete != Action::Cascade, &key.columns)).collect();
        keys.sort();
        let mut keying =
            Self { slots: Vec::new(), identity: RowIdentity::of(table), anonymous: Vec::new(), order: None };
        for (_, columns) in keys {
            if keying.slot_of(columns).is_none() {
                keying.slots.push(Some(columns.clone()));
            }
        }
        if keying.slots.is_empty() {
            keying.slots.push(Some(Vec::new()));
        }
        keying.check(table).map(|()| keying)
    }

    pub fn check(&self, table: &Table) -> Result<()> {
        let (RowIdentity::Key(identity) | RowIdentity::Content { columns: identity, .. }) = &self.identity;
        if self
            .slots
            .iter()
            .flatten()
            .chain(&self.anonymous)
            .chain([identity])
            .flatten()
            .any(|&column| column >= table.columns.len())
        {
            return Err(Error::internal(format!("a key of {} names a column that it lacks", table.name)));
        }
        Ok(())
    }

    pub fn slot_of(&self, columns: &[usize]) -> Option<usize> {
        self.slots.iter().position(|slot| slot.as_deref() == Some(columns))
    }

    /// The slots that are in use, with their columns.
    pub fn live_slots(&self) -> impl Iterator<Item = (usize, &[usize])> {
        self.slots.iter().enumerate().filter_map(|(slot, columns)| Some((slot, columns.as_deref()?)))
    }

    pub fn home_columns(&self) -> &[usize] {
        self.live_slots().next().map_or(&[], |(_, columns)| columns)
    }

    /// Whether each row has a key of its own, which also orders it among its parent's children.
    pub fn has_keys(&self) -> bool {
        self.identity.is_key() && self.anonymous.is_empty()
    }

    /// The same keys in the columns of `after`. `None` if its rows cannot be found under them.
    pub fn follow(&self, plan: &RowConverter, after: &Table) -> Option<Self> {
        let all = || 0..after.columns.len();
        let copy = |old: usize| all().find(|&new| plan.copied_from(new) == Some(old));
        let copies = |columns: &[usize]| columns.iter().map(|&old| copy(old)).collect::<Option<Vec<_>>>();
        let slots: Vec<_> = self.slots.iter().map(|slot| follow_key(slot.as_ref()?, plan, after)).collect();
        slots.first()?.as_ref()?;
        let identity = match (&self.identity, RowIdentity::of(after)) {
            (RowIdentity::Key(old), RowIdentity::Key(new)) => {
                (follow_key(old, plan, after)? == new).then_some(RowIdentity::Key(new))?
            }
            (RowIdentity::Content { columns, added }, RowIdentity::Content { columns: content, .. }) => {
                let columns = copies(columns)?;
                let mut added =
                    added.iter().map(|(old, cell)| Some((copy(*old)?, cell.clone()))).collect::<Option<Vec<_>>>()?;
                for &new in &content {
                    if !columns.contains(&new) && added.iter().all(|(column, _)| *column != new) {
                        added.push((new, plan.constant(new)?.map(<[u8]>::to_vec)));
                    }
                }
                (columns.len() + added.len() == content.len()).then_some(RowIdentity::Content { columns, added })?
            }
            _ => return None,
        };
        let anonymous = self.anonymous.iter().map(|columns| copies(columns)).collect::<Option<_>>()?;
        // Entries of a key that has changed its direction would sort wrongly, so the table is stored anew without them.
        let order = match &self.order {
            Some(old) => Some(ChunkKey::of(after).filter(|new| new.has_directions_of(old))?),
            None => None,
        };
        Some(Self { slots, identity, anonymous, order })
    }

    /// Appends the identity of a row that is told by the columns in `anonymous[set]`.
    pub fn append_anonymous(&self, set: usize, table: &Table, cells: &[Cell<'_>], out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(&content_hash(table, cells, self.anonymous[set].iter().copied())?.to_be_bytes());
        put_packed(out, set as u64);
        Ok(())
    }
}

/// The columns of `after` that give the same keys as the old `columns`.
pub(super) fn follow_key(columns: &[usize], plan: &RowConverter, after: &Table) -> Option<Vec<usize>> {
    columns.iter().map(|&old| (0..after.columns.len()).find(|&new| plan.same_keys_from(new) == Some(old))).collect()
}

pub(super) fn overlap(some: &[usize], others: &[usize]) -> bool {
    some.iter().any(|column| others.contains(column))
}

/// Virtual columns follow from the others, and a hidden period's times are not always known.
pub(super) fn content_columns(table: &Table) -> impl Iterator<Item = usize> {
    (0..table.columns.len())
        .filter(|&at| !table.columns[at].is_virtual() && table.columns[at].visibility != Visibility::Hidden)
}

pub(super) fn known_content(table: &Table, unknown: &[usize]) -> Vec<usize> {
    content_columns(table).filter(|column| !unknown.contains(column)).collect()
}

/// Equal for the snapshot's and the binlog's image of one row.
pub(super) fn content_hash(table: &Table, cells: &[Cell<'_>], columns: impl Iterator<Item = usize>) -> Result<u128> {
    Ok(hasher_of(table, cells, columns)?.finalize().iter().take(16).fold(0, |hash, &byte| hash << 8 | u128::from(byte)))
}

/// A table's checksum is the sum of these.
pub fn row_hash(table: &Table, layout: &RowLayout, image: &[u8]) -> Result<u128> {
    content_hash(table, &layout.split(image)?, content_columns(table))
}

fn hasher_of(table: &Table, cells: &[Cell<'_>], mut columns: impl Iterator<Item = usize>) -> Result<Sha256> {
    let mut hasher = Sha256::new();
    columns.try_for_each(|column| add_cell(&mut hasher, &table.columns[column], cells[column])).map(|()| hasher)
}

fn add_cell(hasher: &mut Sha256, column: &Column, cell: Cell<'_>) -> Result<()> {
    let canonical = cell.map(|cell| value::canonical_cell(column, cell)).transpose()?;
    hasher.update(canonical.as_ref().map_or(u32::MAX, |cell| cell.len() as u32).to_le_bytes());
    hasher.update(canonical.as_deref().unwrap_or_default());
    Ok(())
}

fn is_same_cell(column: &Column, one: Cell<'_>, other: Cell<'_>) -> Result<bool> {
    Ok(match (one, other) {
        (Some(one), Some(other)) => {
            one == other || value::canonical_cell(column, one)? == value::canonical_cell(column, other)?
        }
        _ => one == other,
    })
}

/// Whether two rows agree in every cell that is not `unknown`.
pub(super) fn agree(table: &Table, one: &[Cell<'_>], other: &[Cell<'_>], unknown: &[usize]) -> Result<bool> {
    for column in content_columns(table).filter(|column| !unknown.contains(column)) {
        if !is_same_cell(&table.columns[column], one[column], other[column])? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Returns false if a cell is NULL: such a row is nobody's child.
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

/// The beginning of every key under one id.
pub(super) fn id_prefix(id: u64) -> Vec<u8> {
    let mut prefix = Vec::new();
    put_packed(&mut prefix, id);
    prefix
}

/// The beginning of every key in one slot.
pub(super) fn slot_prefix(id: u64, slot: usize) -> Vec<u8> {
    let mut prefix = Vec::with_capacity(32);
    begin_key(id, slot, &mut prefix);
    prefix
}

/// Replaces `out` with the slot's prefix.
pub(super) fn begin_key(id: u64, slot: usize, out: &mut Vec<u8>) {
    out.clear();
    put_packed(out, id);
    put_packed(out, slot as u64);
}
