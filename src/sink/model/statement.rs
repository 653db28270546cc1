//! A DDL statement as consumers may see it.

use std::sync::Arc;

use super::plan::{OutputPlanner, PublishedTable};
use crate::base::Result;
use crate::catalog::working::{self, Swap};
use crate::catalog::{Column, ColumnType, DatabaseChange, Table};
use crate::log::SchemaChange;

pub struct PublishedStatement<'a> {
    /// `None` if the text could name a table or column that is not published in clear.
    pub sql: Option<&'a str>,
    pub databases: &'a [DatabaseChange],
    /// Each published table before and after.
    pub tables: Vec<(Option<PublishedTable>, Option<PublishedTable>)>,
}

/// Whether all that changed is the name by which the table knows a parent.
fn only_follows_parent(before: &Table, after: &Table) -> bool {
    (&before.name, &before.columns, &before.indexes) == (&after.name, &after.columns, &after.indexes)
        && before.foreign_keys != after.foreign_keys
}

/// A table before and after a statement.
type Sides = [Option<Arc<Table>>; 2];

impl<'a> PublishedStatement<'a> {
    /// Shows `publish` what consumers get for `change`. Of a whole migration, that is one ALTER for each table.
    pub fn resolve(
        change: &'a SchemaChange,
        planner: &OutputPlanner<'_>,
        mut publish: impl FnMut(&PublishedStatement<'_>) -> Result<()>,
    ) -> Result<()> {
        let load = |version: Option<u64>| version.map(|version| planner.log.table(version)).transpose();
        let steps = change.change.tables.iter().map(|step| Ok([load(step.before)?, load(step.after)?]));
        let mut steps = steps.collect::<Result<Vec<Sides>>>()?;
        let pairs = Vec::from_iter(steps.iter().filter_map(|[before, after]| before.as_deref().zip(after.as_deref())));
        let swaps = Swap::all(&change.sql, &pairs);
        if !swaps.is_empty() {
            return swaps.iter().try_for_each(|swap| {
                let sides = [swap.original, swap.successor].map(|table| Some(Arc::new(table.clone())));
                publish(&PublishedStatement::of(&swap.sql, &[], vec![sides], planner))
            });
        }
        let (is_marked, has_several) = (working::is_marked(&change.sql), steps.len() > 1);
        steps.retain(|sides| match sides {
            [Some(before), Some(after)] if is_marked => {
                (&before.name, &before.columns) != (&after.name, &after.columns)
            }
            [Some(before), Some(after)] => !(has_several && only_follows_parent(before, after)),
            _ => true,
        });
        let databases = &change.change.databases[..];
        let is_hidden = databases.iter().all(|database| working::is_working(&database.name));
        publish(&Self::of(&change.sql, if is_hidden { &[] } else { databases }, steps, planner))
    }

    fn of(sql: &'a str, databases: &'a [DatabaseChange], steps: Vec<Sides>, planner: &OutputPlanner<'_>) -> Self {
        let selection = planner.selection;
        let is_secret = |table: &Arc<Table>| !selection.publishes_version(table) || selection.guards_columns_of(table);
        let sql = (!steps.iter().flatten().flatten().any(is_secret)).then_some(sql);
        let published = |side: Option<Arc<Table>>| {
            side.filter(|it| selection.publishes_version(it)).map(|it| planner.published(&it))
        };
        let sides = steps.into_iter().map(|[before, after]| (published(before), published(after)));
        Self { sql, databases, tables: sides.filter(|(before, after)| before.is_some() || after.is_some()).collect() }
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
