//! A DDL statement as consumers may see it.

use super::plan::{Planner, Shape};
use crate::catalog::{Column, ColumnType, DatabaseChange, Table};
use crate::error::Result;
use crate::log::SchemaChange;

pub struct Statement<'a> {
    /// `None` if the text could name a table or column that is not published in clear.
    pub sql: Option<&'a str>,
    pub databases: &'a [DatabaseChange],
    /// Each published table before and after.
    pub tables: Vec<(Option<Shape>, Option<Shape>)>,
}

/// Whether all that changed is the name by which the table knows a parent.
fn only_follows_parent(before: &Table, after: &Table) -> bool {
    (&before.name, &before.columns, &before.indexes) == (&after.name, &after.columns, &after.indexes)
        && before.foreign_keys != after.foreign_keys
}

impl<'a> Statement<'a> {
    pub fn resolve(change: &'a SchemaChange, planner: &Planner<'_>) -> Result<Self> {
        let (steps, selection) = (&change.change.tables, planner.selection);
        let mut statement = Self { sql: Some(&change.sql), databases: &change.change.databases, tables: Vec::new() };
        let load = |version: Option<u64>| version.map(|version| planner.log.table(version)).transpose();
        for step in steps {
            let sides = [load(step.before)?, load(step.after)?];
            if matches!(&sides, [Some(before), Some(after)] if steps.len() > 1 && only_follows_parent(before, after)) {
                continue;
            }
            let is_secret = |table: &Table| !selection.publishes(&table.name) || selection.guards_columns_of(table);
            if sides.iter().flatten().any(|table| is_secret(table)) {
                statement.sql = None;
            }
            let [before, after] =
                sides.map(|side| side.filter(|it| selection.publishes(&it.name)).map(|it| planner.shape(&it)));
            if before.is_some() || after.is_some() {
                statement.tables.push((before, after));
            }
        }
        Ok(statement)
    }
}

/// In lower case, without length or sign.
pub fn type_name(column: &Column) -> &str {
    let by_charset =
        |text, binary| if column.kind.string_collation().is_some_and(|it| it.is_binary()) { binary } else { text };
    match &column.kind {
        ColumnType::Integer { bytes: 1, .. } => "tinyint",
        ColumnType::Integer { bytes: 2, .. } => "smallint",
        ColumnType::Integer { bytes: 3, .. } => "mediumint",
        ColumnType::Integer { bytes: 4, .. } => "int",
        ColumnType::Integer { .. } => "bigint",
        ColumnType::Float => "float",
        ColumnType::Double => "double",
        ColumnType::Decimal { .. } => "decimal",
        ColumnType::Bit { .. } => "bit",
        ColumnType::Year => "year",
        ColumnType::Date => "date",
        ColumnType::Time { .. } => "time",
        ColumnType::DateTime { .. } => "datetime",
        ColumnType::Timestamp { .. } => "timestamp",
        ColumnType::Char { .. } => by_charset("char", "binary"),
        ColumnType::VarChar { .. } => by_charset("varchar", "varbinary"),
        ColumnType::Text { length_bytes: 1, .. } => by_charset("tinytext", "tinyblob"),
        ColumnType::Text { length_bytes: 2, .. } => by_charset("text", "blob"),
        ColumnType::Text { length_bytes: 3, .. } => by_charset("mediumtext", "mediumblob"),
        ColumnType::Text { .. } => by_charset("longtext", "longblob"),
        ColumnType::Enum { .. } => "enum",
        ColumnType::Set { .. } => "set",
        ColumnType::Json => "json",
        ColumnType::Geometry { shape } => shape,
        ColumnType::Uuid => "uuid",
        ColumnType::Inet4 => "inet4",
        ColumnType::Inet6 => "inet6",
        ColumnType::Vector { .. } => "vector",
    }
}

/// How many digits of a second's fraction a column keeps.
pub fn fraction_digits(column: &Column) -> Option<u8> {
    match column.kind {
        ColumnType::Time { digits } | ColumnType::DateTime { digits } | ColumnType::Timestamp { digits } => {
            Some(digits)
        }
        _ => None,
    }
}
