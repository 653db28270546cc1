//! Whether MariaDB made a change by copying the table, which the binlog does not say.

use crate::catalog::ddl::context::Context;
use crate::catalog::ddl::syntax::{Clauses, Existing};
use crate::catalog::{Column, ColumnDefault, ColumnOrigin, ColumnType, Index, IndexKind, RowFate, Table};

/// Whether the server copied the table. `None` where that depends on more than the statement and the catalog show.
pub fn copies(context: &Context<'_>, old: &Table, new: &Table, rows: &RowFate, clauses: &Clauses) -> Option<bool> {
    if clauses.copies.is_some() {
        return clauses.copies;
    }
    let origins = if let RowFate::Carried(origins) = rows { origins.as_slice() } else { &[] };
    let is_rewritten = |(column, origin): (&Column, &ColumnOrigin)| match *origin {
        ColumnOrigin::Old(at) => old.columns.get(at).is_some_and(|before| needs_rewriting(before, column)),
        _ => false,
    };
    // A new key is checked by inserting each row into a copy.
    let checks_key = context.checks_foreign_keys()
        && old.engine == "innodb"
        && clauses.foreign_keys.iter().any(|key| key.existing == Existing::Fail);
    if checks_key || new.columns.iter().zip(origins).any(is_rewritten) {
        return Some(true);
    }
    (!may_copy(old, new, rows, clauses)).then_some(false)
}

/// True only for changes of type that InnoDB is sure not to make in place.
fn needs_rewriting(from: &Column, to: &Column) -> bool {
    use ColumnType as T;
    match (&from.kind, &to.kind) {
        _ if from.generated.is_some() || to.generated.is_some() => false,
        (T::Char { length: old, collation: was }, T::Char { length: new, collation })
        | (T::VarChar { length: old, collation: was }, T::VarChar { length: new, collation }) => {
            old > new && was.charset == collation.charset
        }
        (T::Text { length_bytes: old, .. }, T::Text { length_bytes: new, .. }) => old != new,
        (T::Enum { labels: old, .. }, T::Enum { labels: new, .. })
        | (T::Set { labels: old, .. }, T::Set { labels: new, .. }) => old.len() > new.len(),
        (T::Geometry { .. }, T::Geometry { .. }) => false,
        (old, new) => old != new,
    }
}

/// False only for changes that InnoDB is sure to make in place.
fn may_copy(old: &Table, new: &Table, rows: &RowFate, clauses: &Clauses) -> bool {
    let RowFate::Carried(origins) = rows else { return true };
    let needs_copy = |(column, origin): (&Column, &ColumnOrigin)| match origin {
        ColumnOrigin::Old(at) => old.columns.get(*at).is_none_or(|before| {
            (&before.kind, before.nullable, before.compressed, before.legacy_temporal)
                != (&column.kind, column.nullable, column.compressed, column.legacy_temporal)
                || (before.auto_increment, before.unsigned_fraction)
                    != (column.auto_increment, column.unsigned_fraction)
        }),
        ColumnOrigin::Unknown => true,
        ColumnOrigin::Added => {
            column.auto_increment
                || column.generated.is_some()
                || matches!(column.default, ColumnDefault::Expression(_))
        }
    };
    let is_special = |index: &Index| index.hashed || matches!(index.kind, IndexKind::Fulltext | IndexKind::Spatial);
    clauses.adds_check
        || clauses.redefines
            && (new.columns.iter().zip(origins).any(needs_copy)
                || !clauses.foreign_keys.is_empty()
                || new.indexes.iter().any(is_special)
                || old.engine != new.engine
                || old.versioning.is_some() != new.versioning.is_some()
                || old.primary_key().is_some() != new.primary_key().is_some())
}
