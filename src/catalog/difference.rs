//! Compares a followed definition with the server's, in all that decides events.

use std::fmt::Debug;

use super::column::{Column, ColumnType, same_name, within_utf8mb3};
use super::table::{ForeignKey, Table};
use crate::sql::quote_name;

impl Table {
    /// The first difference that matters. Defaults, expressions and secondary indexes do not.
    pub fn difference(&self, server: &Table) -> Option<String> {
        let names = |table: &Table| table.columns.iter().map(|column| column.name.clone()).collect::<Vec<_>>();
        let primary_key = |table: &Table| table.names_of(&table.primary_key().unwrap_or_default());
        let key_names = |table: &Table| table.foreign_keys.iter().map(|key| key.name.clone()).collect::<Vec<_>>();
        let mut columns = self.columns.iter().zip(&server.columns);
        let mut keys = self.foreign_keys.iter().zip(&server.foreign_keys);
        compare("the name", self.name.to_string(), server.name.to_string())
            .or_else(|| compare("the engine", &self.engine, &server.engine))
            .or_else(|| compare("the list of columns", names(self), names(server)))
            .or_else(|| columns.find_map(|(ours, theirs)| column_difference(ours, theirs)))
            .or_else(|| compare("the primary key", primary_key(self), primary_key(server)))
            .or_else(|| compare("system versioning", self.versioning, server.versioning))
            .or_else(|| compare("the list of foreign keys", key_names(self), key_names(server)))
            .or_else(|| keys.find_map(|(ours, theirs)| key_difference(self, ours, theirs)))
    }

    /// Whether the server made this table in another engine, or has settled a doubt about it. Keys come and go with the engine.
    pub(crate) fn differs_only_in_engine(&self, server: &Table) -> bool {
        let mut ours = Table { engine: server.engine.clone(), ..self.clone() };
        if self.engine != server.engine {
            ours.foreign_keys.clone_from(&server.foreign_keys);
        }
        ours.difference(server).is_none()
    }
}

fn compare<T: PartialEq + Debug>(what: &str, ours: T, theirs: T) -> Option<String> {
    (ours != theirs).then(|| format!("{what} is {ours:?} in the catalog and {theirs:?} on the source"))
}

fn column_difference(ours: &Column, theirs: &Column) -> Option<String> {
    let stored = |column: &Column| column.generated.as_ref().map(|generated| generated.stored);
    compare("the type", &ours.kind, &theirs.kind)
        .filter(|_| !differs_only_in_unshown_labels(&ours.kind, &theirs.kind))
        .or_else(|| compare("nullable", ours.nullable, theirs.nullable))
        .or_else(|| compare("generated and stored", stored(ours), stored(theirs)))
        .or_else(|| compare("visibility", ours.visibility, theirs.visibility))
        .or_else(|| compare("compressed", ours.compressed, theirs.compressed))
        .or_else(|| compare("in the old temporal format", ours.legacy_temporal, theirs.legacy_temporal))
        .map(|difference| format!("column {}: {difference}", quote_name(&ours.name)))
}

/// A label loaded from MySQL may have `?` for a character that the server cannot print.
fn differs_only_in_unshown_labels(ours: &ColumnType, theirs: &ColumnType) -> bool {
    use ColumnType::{Enum, Set};

    match (ours, theirs) {
        (Enum { labels, collation }, Enum { labels: others, collation: other })
        | (Set { labels, collation }, Set { labels: others, collation: other }) => {
            collation == other
                && labels.len() == others.len()
                && labels.iter().zip(others).all(|(a, b)| a == b || within_utf8mb3(a) == *b || *a == within_utf8mb3(b))
        }
        _ => false,
    }
}

fn key_difference(table: &Table, ours: &ForeignKey, theirs: &ForeignKey) -> Option<String> {
    let (left, right) = (&ours.parent_columns, &theirs.parent_columns);
    let same_parent_columns = left.len() == right.len() && left.iter().zip(right).all(|(a, b)| same_name(a, b));
    compare("the list of columns", table.names_of(&ours.columns), table.names_of(&theirs.columns))
        .or_else(|| compare("the parent", ours.parent.to_string(), theirs.parent.to_string()))
        .or_else(|| compare("the list of parent columns", left, right).filter(|_| !same_parent_columns))
        .or_else(|| compare("ON DELETE", ours.on_delete, theirs.on_delete))
        .or_else(|| compare("ON UPDATE", ours.on_update, theirs.on_update))
        .map(|difference| format!("foreign key {}: {difference}", quote_name(&ours.name)))
}
