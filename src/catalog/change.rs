//! What one statement did to the catalog, fully resolved.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::column::Collation;
use super::table::Table;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CatalogChange {
    pub databases: Vec<DatabaseChange>,
    /// Each table at most once, from its state before the statement to its state after it.
    /// Children whose keys follow a renamed parent or column are here too.
    pub tables: Vec<TableChange>,
}

impl CatalogChange {
    /// The definitions that differ from what they were.
    pub(crate) fn new_definitions(&mut self) -> impl Iterator<Item = &mut Table> {
        self.tables
            .iter_mut()
            .filter(|step| step.before != step.after)
            .filter_map(|step| step.after.as_mut().map(Arc::make_mut))
    }
}

/// A database that a statement created, altered or dropped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatabaseChange {
    pub name: String,
    /// The database's default. `None` when it was dropped.
    pub collation: Option<Collation>,
}

/// One table's definition before and after a statement, and what became of its rows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableChange {
    /// `None` when the table was created.
    pub before: Option<Arc<Table>>,
    /// `None` when the table was dropped.
    pub after: Option<Arc<Table>>,
    pub rows: RowFate,
}

/// What became of a table's rows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RowFate {
    /// The table was created, truncated or dropped.
    Emptied,
    /// Every row is still there. One origin for each new column.
    Carried(Vec<ColumnOrigin>),
    /// A partition statement took whole rows away, brought some in, or both. The columns are as before.
    Moved { has_lost: bool, has_gained: bool },
    /// Rows came, went or changed in a way that only the source knows, for the reason given.
    Unknown(String),
}

impl RowFate {
    /// Every row is still there, with each of its `columns` in its old place.
    pub(crate) fn unchanged(columns: usize) -> Self {
        Self::Carried((0..columns).map(ColumnOrigin::Old).collect())
    }
}

/// Where a column's values come from after a schema change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnOrigin {
    /// The old column at this index, converted if its type changed.
    Old(usize),
    /// The column is new, and has its default or generated value.
    Added,
    /// Only the source knows its values.
    Unknown,
}
