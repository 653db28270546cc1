//! Bringing a chunk up to date by the changes since it may have been read.
//!
//! The reader may have seen the first few of those changes, and it is not known how many. That does no
//! harm to a logged row, whose last image is simply taken. Nor does it to a cascade, which finds no row
//! a second time, unless a later one has given some row the same key.

use std::borrow::Cow;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::query::Rows;
use super::reader::ReadChunk;
use super::watch::{WatchedCascade, WatchedChange};
use crate::base::Result;
use crate::binlog::{Cell, RowLayout};
use crate::catalog::Table;
use crate::chunk::ChunkKey;
use crate::shadow::RowIdentity;
use crate::value::Keys;

/// What the changes have made of a row.
enum Outcome<'a> {
    Row(Cow<'a, [u8]>),
    Gone,
    Unknown,
}

/// A row's last logged image.
struct Logged<'a> {
    /// Its place among the changes.
    place: usize,
    image: &'a [u8],
    is_whole: bool,
}

/// A cascade, with its place among the changes.
type Placed<'a> = (usize, &'a WatchedCascade);

struct Cascades<'a> {
    table: &'a Table,
    layout: &'a RowLayout,
    /// The cascades, by the key's place in the table and the parent's key.
    by_parent: BTreeMap<usize, FxHashMap<&'a [u8], Vec<Placed<'a>>>>,
    /// For each column and value, the place of the last cascade that gave the column that value.
    last_setting: FxHashMap<(usize, &'a [u8]), usize>,
}

/// The chunk's rows after `changes`, or `None` if they cannot be known. With `is_filtered`, no row is added to it.
pub(super) fn catch_up(
    (table, layout): (&Table, &RowLayout),
    chunk: &ReadChunk,
    changes: &[&WatchedChange],
    is_filtered: bool,
    keys: &mut Keys,
) -> Result<Option<Rows>> {
    if ChunkKey::of(table).is_none() {
        return Ok(None);
    }
    let identity = RowIdentity::of(table);
    let identity_of = |image: &[u8]| {
        let mut key = Vec::new();
        identity.append(table, &layout.split(image)?, &mut key).map(|()| key)
    };
    let mut cascades = Cascades { table, layout, by_parent: BTreeMap::new(), last_setting: FxHashMap::default() };
    let mut logged = BTreeMap::<Vec<u8>, Option<Logged<'_>>>::new();
    for (place, change) in changes.iter().enumerate() {
        match change {
            WatchedChange::Cascade(cascade) => cascades.add(place, cascade),
            WatchedChange::Row { before, after, is_whole } => {
                logged.extend(before.as_deref().map(identity_of).transpose()?.map(|key| (key, None)));
                if let Some(image) = after {
                    logged.insert(identity_of(image)?, Some(Logged { place, image, is_whole: *is_whole }));
                }
            }
        }
    }
    let mut merged = Rows::default();
    let mut add = |image: &[u8], last: Option<&Logged<'_>>, keys: &mut Keys| -> Result<bool> {
        match cascades.follow(last.map_or(image, |last| last.image), last.map(|last| last.place), keys)? {
            Outcome::Row(image) if last.is_none_or(|last| last.is_whole) => merged.push(&image),
            Outcome::Gone => {}
            _ => return Ok(false),
        }
        Ok(true)
    };
    for image in chunk.rows.iter() {
        let last = if logged.is_empty() { None } else { logged.remove(&identity_of(image)?) };
        if !matches!(last, Some(None)) && !add(image, last.flatten().as_ref(), keys)? {
            return Ok(None);
        }
    }
    for last in logged.values().flatten().filter(|_| !is_filtered) {
        if chunk.range.covers(table, &layout.split(last.image)?, keys)? && !add(last.image, Some(last), keys)? {
            return Ok(None);
        }
    }
    Ok(Some(merged))
}

impl<'a> Cascades<'a> {
    fn add(&mut self, place: usize, cascade: &'a WatchedCascade) {
        self.by_parent.entry(cascade.key_index).or_default().entry(&cascade.parent).or_default().push((place, cascade));
        let values = cascade.assignments.iter().filter_map(|(column, cell)| Some((*column, cell.as_deref()?)));
        self.last_setting.extend(values.map(|value| (value, place)));
    }

    /// Takes a row through the cascades after the place `logged_at`, or through all if it is as it was read.
    fn follow<'r>(&self, image: &'r [u8], logged_at: Option<usize>, keys: &mut Keys) -> Result<Outcome<'r>> {
        if self.by_parent.is_empty() {
            return Ok(Outcome::Row(image.into()));
        }
        let (mut cells, mut passed) = (self.layout.split(image)?, logged_at);
        while let Some((place, cascade)) = self.next_for(&cells, passed, keys)? {
            let is_set_later = |&column: &usize| {
                cells[column].and_then(|cell| self.last_setting.get(&(column, cell))).is_some_and(|&last| last > place)
            };
            if logged_at.is_none() && self.table.foreign_keys[cascade.key_index].columns.iter().any(is_set_later) {
                return Ok(Outcome::Unknown);
            }
            match cascade {
                WatchedCascade { assignments, .. } if assignments.is_empty() => return Ok(Outcome::Gone),
                WatchedCascade { changes_more: true, .. } => return Ok(Outcome::Unknown),
                _ => cascade.assignments.iter().for_each(|(column, cell)| cells[*column] = cell.as_deref()),
            }
            passed = Some(place);
        }
        if passed == logged_at {
            return Ok(Outcome::Row(image.into()));
        }
        let mut changed = Vec::new();
        self.layout.join(&cells, &mut changed).map(|()| Outcome::Row(changed.into()))
    }

    /// The first cascade after the place `passed` that finds the row.
    fn next_for(&self, row: &[Cell<'_>], passed: Option<usize>, keys: &mut Keys) -> Result<Option<Placed<'a>>> {
        let (mut first, mut parent) = (None::<Placed<'_>>, Vec::new());
        for (&key_index, by_parent) in &self.by_parent {
            let columns = &self.table.foreign_keys[key_index].columns;
            if columns.iter().any(|&column| row[column].is_none()) {
                continue;
            }
            parent.clear();
            for &column in columns {
                keys.append(&self.table.columns[column], row[column].unwrap_or_default(), &mut parent)?;
            }
            let found = by_parent.get(&parent[..]).into_iter().flatten().find(|(place, _)| Some(*place) > passed);
            first = first.into_iter().chain(found.copied()).min_by_key(|(place, _)| *place);
        }
        Ok(first)
    }
}
