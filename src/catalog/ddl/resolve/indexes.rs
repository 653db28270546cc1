//! Which indexes a table has after a statement, under what names and in what order.
//!
//! The server does not show which indexes it made for foreign keys, and drops those unasked. A
//! loaded table may therefore keep an index that the server has lost, which is why dropping an
//! unknown index is no error here, and a new index displaces an old one of its name.

use super::columns::Columns;
use super::{index_parts, missing};
use crate::base::{Error, Result};
use crate::catalog::column::same_name;
use crate::catalog::ddl::context::Context;
use crate::catalog::ddl::syntax::{Clauses, Existing, KeySpec, Object};
use crate::catalog::{Column, Index, IndexKind, IndexPart, Table, Visibility};

const PRIMARY: &str = "PRIMARY";
/// The server tries the suffixes `_2` to `_99`.
const LAST_SUFFIX: usize = 99;

/// Also makes the columns of the primary key NOT NULL.
pub fn resolve(
    context: &Context<'_>,
    old: &Table,
    clauses: &Clauses,
    engine: &str,
    columns: &mut Columns,
) -> Result<Vec<Index>> {
    let kept = old.indexes.iter().filter(|index| !is_dropped(old, clauses, index));
    let mut indexes = Vec::new();
    for mut index in kept.filter_map(|index| carry(context, old, clauses, columns, index)) {
        index_parts::fit(context, &mut index, engine, columns);
        add(context, &mut indexes, index);
    }
    let mut adds_index = false;
    for (number, key) in clauses.keys.iter().enumerate() {
        if key.existing == Existing::Keep && exists(old, clauses, key, &clauses.keys[..number]) {
            continue;
        }
        adds_index = true;
        let mut index = declare(context, key, columns)?;
        index_parts::fit(context, &mut index, engine, columns);
        if !(index.name.is_empty() || key.implicit) {
            indexes.retain(|other| other.implicit || !same_name(&other.name, &index.name));
        }
        add(context, &mut indexes, index);
    }
    let mut ranks = Vec::with_capacity(indexes.len());
    for at in 0..indexes.len() {
        if indexes[at].name.is_empty() {
            indexes[at].name = free_name(&indexes, at, columns)?;
        }
        let index = &indexes[at];
        if index.kind == IndexKind::Primary {
            index.parts.iter().filter_map(|part| part.column).for_each(|column| columns.forbid_null(column));
        }
        // A key that stands before the primary key still sees that key's columns as nullable.
        ranks.push(rank(context, index, columns));
    }
    if only_adds_back(old, clauses, &indexes) {
        return Ok(old.indexes.clone());
    }
    // MariaDB keeps the order unless an index is added or the clustered index loses a column.
    let loses_column =
        |index: &Index| index.parts.iter().any(|part| part.column.is_some_and(|at| columns.heir(old, at).is_none()));
    let sorts = if context.is_mariadb() {
        adds_index || old.clustered_index().is_some_and(loses_column)
    } else {
        clauses.redefines || adds_index
    };
    if sorts && !context.is_shown {
        let mut ranked: Vec<_> = ranks.into_iter().zip(indexes).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        indexes = ranked.into_iter().map(|(_, index)| index).collect();
    }
    Ok(indexes)
}

/// The server does nothing at all for a statement that drops indexes and adds the same ones.
fn only_adds_back(old: &Table, clauses: &Clauses, indexes: &[Index]) -> bool {
    let touches_columns = !(clauses.columns.is_empty() && clauses.column_edits.is_empty() && clauses.convert.is_none());
    let drops_only_indexes = clauses.drops.iter().all(|(object, _)| *object == Object::Index);
    !(touches_columns || clauses.adds_check || clauses.copies == Some(true) || clauses.engine.is_some())
        && drops_only_indexes
        && clauses.foreign_keys.is_empty()
        && indexes.len() == old.indexes.len()
        && indexes.iter().all(|index| old.indexes.contains(index))
}

fn is_dropped(old: &Table, clauses: &Clauses, index: &Index) -> bool {
    let is_constraint = matches!(index.kind, IndexKind::Primary | IndexKind::Unique)
        && !old.foreign_keys.iter().any(|key| same_name(&key.name, &index.name));
    clauses.drops(Object::Index, &index.name) || (is_constraint && clauses.drops(Object::Constraint, &index.name))
}

/// An old index over the new columns. `None` if they are all gone.
fn carry(context: &Context<'_>, old: &Table, clauses: &Clauses, columns: &Columns, index: &Index) -> Option<Index> {
    let carry_part = |part: &IndexPart| {
        let Some(before) = part.column else { return Some(part.clone()) };
        let column = columns.heir(old, before).filter(|&at| columns.get(at).visibility != Visibility::Hidden)?;
        Some(IndexPart { column: Some(column), ..part.clone() })
    };
    let mut carried = Index { parts: index.parts.iter().filter_map(carry_part).collect(), ..index.clone() };
    // MariaDB decides anew whether a key needs its hash.
    if carried.hashed && clauses.redefines {
        (carried.hashed, carried.using_hash) = (false, false);
    }
    if let Some((_, new)) = clauses.index_renames.iter().find(|(old, _)| same_name(old, &index.name)) {
        (carried.name, carried.implicit) = (new.clone(), false);
    }
    if carried.parts.is_empty() {
        return None;
    }
    if old.versioning.is_none() {
        add_row_end(context, &mut carried, columns);
    }
    Some(carried)
}

/// MariaDB's test for IF NOT EXISTS. A key without a name goes by that of its first column.
fn exists(old: &Table, clauses: &Clauses, key: &KeySpec, earlier: &[KeySpec]) -> bool {
    fn name_of(key: &KeySpec) -> Option<&str> {
        let is_primary = key.kind == IndexKind::Primary;
        is_primary.then_some(PRIMARY).or(key.name.as_deref()).or_else(|| key.parts.first()?.column.as_deref())
    }
    let Some(name) = name_of(key) else { return false };
    old.indexes.iter().any(|index| same_name(&index.name, name) && !clauses.drops(Object::Index, name))
        || (key.implicit && old.foreign_keys.iter().any(|other| same_name(&other.name, name)))
        || earlier
            .iter()
            .any(|other| other.kind == key.kind && name_of(other).is_some_and(|other| same_name(other, name)))
}

/// The name is empty if the server is to choose it.
fn declare(context: &Context<'_>, key: &KeySpec, columns: &Columns) -> Result<Index> {
    let name = if key.kind == IndexKind::Primary { PRIMARY.to_owned() } else { key.name.clone().unwrap_or_default() };
    let mut index = Index { using_hash: key.using_hash, implicit: key.implicit, ..Index::new(name, key.kind) };
    for part in &key.parts[..key.parts.len().saturating_sub(key.without_overlaps.into())] {
        let column = part.column.as_deref().map(|name| columns.position(name)).transpose()?;
        index.parts.push(IndexPart { column, prefix: part.prefix, descending: part.descending });
    }
    add_row_end(context, &mut index, columns);
    if key.without_overlaps {
        let period = columns.period.as_ref().ok_or_else(|| missing("period for the key", &index.name))?;
        index.parts.extend([period.end, period.start].map(whole));
    }
    Ok(index)
}

/// Unique keys of a versioned table end with its `row_end`, which the server shows unless it is hidden.
fn add_row_end(context: &Context<'_>, index: &mut Index, columns: &Columns) {
    if let Some(versioning) = columns.versioning
        && matches!(index.kind, IndexKind::Primary | IndexKind::Unique)
        && !context.is_shown
        && columns.get(versioning.end).visibility != Visibility::Hidden
        && !index.parts.iter().any(|part| part.column == Some(versioning.start) || part.column == Some(versioning.end))
    {
        index.parts.push(whole(versioning.end));
    }
}

fn whole(column: usize) -> IndexPart {
    IndexPart { column: Some(column), prefix: None, descending: false }
}

/// An implicit index gives way to any other that begins with its columns.
fn add(context: &Context<'_>, indexes: &mut Vec<Index>, new: Index) {
    let yields = |implicit: &Index, other: &Index| {
        let same_part = |(a, b): (&IndexPart, &IndexPart)| {
            a.column == b.column && a.prefix == b.prefix && (context.is_mariadb() || a.descending == b.descending)
        };
        implicit.implicit
            && !other.hashed
            && implicit.parts.len() <= other.parts.len()
            && implicit.parts.iter().zip(&other.parts).all(same_part)
    };
    if context.is_shown {
        indexes.extend((!new.implicit).then_some(new));
        return;
    }
    match indexes.iter().position(|other| yields(other, &new) || yields(&new, other)) {
        Some(at) if yields(&indexes[at], &new) => drop(indexes.remove(at)),
        Some(_) => return,
        None => {}
    }
    indexes.push(new);
}

/// Only an index over an expression looks at the names that come after it.
fn free_name(indexes: &[Index], at: usize, columns: &Columns) -> Result<String> {
    let index = &indexes[at];
    let first = index
        .parts
        .first()
        .and_then(|part| part.column)
        .filter(|_| index.parts.iter().all(|part| part.column.is_some()));
    let rivals = if first.is_some() { &indexes[..at] } else { indexes };
    let stem = first.map_or("functional_index", |at| &columns.get(at).name);
    let is_free = |name: &String| !same_name(name, PRIMARY) && !rivals.iter().any(|other| same_name(&other.name, name));
    let mut names =
        std::iter::once(stem.to_owned()).chain((2..=LAST_SUFFIX).map(|number| format!("{stem:.60}_{number}")));
    names.find(is_free).ok_or_else(|| Error::unreadable("too many indexes begin with the same column"))
}

/// Unique keys come first, those most fit to be the clustered index in front; full-text keys last.
fn rank(context: &Context<'_>, index: &Index, columns: &Columns) -> (u8, [bool; 4]) {
    let has_part =
        |test: fn(&Column) -> bool| index.parts.iter().any(|part| part.column.is_none_or(|at| test(columns.get(at))));
    let is_virtual = !context.is_mariadb() && has_part(Column::is_virtual);
    let has_prefix = index.parts.iter().any(|part| part.prefix.is_some());
    match index.kind {
        IndexKind::Unique if index.hashed => (1, [false; 4]),
        IndexKind::Primary | IndexKind::Unique => {
            (0, [has_part(|column| column.nullable), index.kind == IndexKind::Unique, has_prefix, is_virtual])
        }
        IndexKind::Plain | IndexKind::Spatial => (2, [is_virtual; 4]),
        IndexKind::Fulltext => (3, [false; 4]),
        IndexKind::Vector => (4, [false; 4]),
    }
}
