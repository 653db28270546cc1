use serde::{Deserialize, Serialize};

use crate::catalog::TableName;
use crate::shadow::Differences;

/// What `fkrelay verify` found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The source position that it holds for.
    pub position: String,
    pub tables_compared: usize,
    pub differences: Vec<TableReport>,
    pub is_repaired: bool,
    /// Tables that the shadow does not keep, and so cannot compare or mend.
    pub not_compared: Vec<String>,
    /// The tables that sinks get anew.
    pub snapshot_again: Vec<String>,
    /// Why the binlog could not be followed up to `position`, if it could not.
    pub jumped_because: Option<String>,
}

/// One table in which the shadow differed from the source, and by how many rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableReport {
    pub table: String,
    #[serde(flatten)]
    pub rows: Differences,
}

impl Report {
    pub(super) fn add(&mut self, table: &TableName, rows: Differences) {
        self.tables_compared += 1;
        if rows != Differences::default() {
            self.differences.push(TableReport { table: table.to_string(), rows });
        }
    }
}
