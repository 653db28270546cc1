use serde::Deserialize;

use crate::catalog::{Table, TableName};
use crate::units::Size;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GapPolicy {
    #[default]
    Stop,
    /// Publish a notice and go on.
    Notice,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Tables to keep whatever their size, each as `db.table`, or `all`.
    pub tables: Vec<String>,
    /// Any other table is kept while its rows take no more than this.
    pub small_table_size: Size,
    pub on_gap: GapPolicy,
}

impl Default for Settings {
    fn default() -> Self {
        Self { tables: Vec::new(), small_table_size: Size::mib(16), on_gap: GapPolicy::Stop }
    }
}

impl Settings {
    /// Whether `table` is kept at any size.
    pub fn requires(&self, table: &Table) -> bool {
        let TableName { database, table: name } = &table.name;
        let is_named = |entry: &String| {
            entry == "all"
                || entry.strip_prefix(database.as_str()).and_then(|rest| rest.strip_prefix('.')) == Some(name)
        };
        table.cascading_keys().next().is_some() || (!table.is_sequence() && self.tables.iter().any(is_named))
    }
}
