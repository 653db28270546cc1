//! The server's estimates of its tables' sizes.

use std::collections::BTreeMap;

use super::table::TableName;
use crate::base::Result;
use crate::sql::{Connection, quote_text};

const USERS_TABLES: &str = "FROM information_schema.tables \
    WHERE table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')";

#[derive(Clone, Copy)]
pub struct TableSize {
    pub rows: u64,
    pub bytes: u64,
}

/// Tables whose rows are on another server are left out: the source would ask that one, and fail or hang with it.
pub fn table_sizes(connection: &mut Connection) -> Result<BTreeMap<TableName, TableSize>> {
    let remote = connection.rows(&format!(
        "SELECT table_schema, table_name {USERS_TABLES} AND engine IN ('FEDERATED', 'SPIDER', 'CONNECT', 'SPHINX')"
    ))?;
    let mut query =
        format!("SELECT table_schema, table_name, IFNULL(table_rows, 0), IFNULL(data_length, 0) {USERS_TABLES}");
    for row in remote {
        query += &format!(
            " AND (table_schema <> {} OR table_name <> {})",
            quote_text(&row.text(0)),
            quote_text(&row.text(1))
        );
    }
    let mut sizes = BTreeMap::new();
    for row in connection.rows(&query)? {
        sizes.insert(
            TableName::new(&row.text(0), &row.text(1)),
            TableSize { rows: row.number(2)?, bytes: row.number(3)? },
        );
    }
    Ok(sizes)
}
