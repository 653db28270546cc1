//! The metrics that have a series for each table.

use prometheus::IntCounter;

use crate::base::Counters;
use crate::binlog::Operation;
use crate::catalog::{Catalog, CatalogChange, TableName};
use crate::log::RepairCause;
use crate::sync::REPAIRED_ROWS;

static ROWS: Counters = Counters::new(
    "fkrelay_rows_total",
    "Row changes written to the log, added ones included.",
    &["database", "table", "operation"],
);
static ADDED_ROWS: Counters =
    Counters::new("fkrelay_added_rows_total", "Rows added for cascades.", &["database", "table", "constraint"]);

pub(super) fn rows(TableName { database, table }: &TableName, operation: Operation) -> IntCounter {
    ROWS.with_label_values(&[database, table, operation.name()])
}

pub(super) fn added_rows(TableName { database, table }: &TableName, constraint: &str) -> IntCounter {
    ADDED_ROWS.with_label_values(&[database, table, constraint])
}

/// Removes the series of the tables and keys that `change` took out of `catalog`.
pub(super) fn remove_dropped(change: &CatalogChange, catalog: &Catalog) {
    for old in change.tables.iter().filter_map(|table| table.before.as_ref()) {
        let (TableName { database, table }, present) = (&old.name, catalog.table(&old.name));
        // A series that never counted does not exist, and its removal fails.
        if present.is_none() {
            for operation in [Operation::Insert, Operation::Update, Operation::Delete] {
                let _ = ROWS.remove_label_values(&[database, table, operation.name()]);
            }
            for cause in RepairCause::ALL {
                let _ = REPAIRED_ROWS.remove_label_values(&[database, table, cause.name()]);
            }
        }
        for key in &old.foreign_keys {
            if !present.is_some_and(|present| present.foreign_keys.iter().any(|kept| kept.name == key.name)) {
                let _ = ADDED_ROWS.remove_label_values(&[database, table, &key.name]);
            }
        }
    }
}
