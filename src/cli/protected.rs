//! The columns that a sink does not publish in clear, for `fkrelay check`.

use std::fmt;

use serde::Serialize;

use crate::catalog::{Catalog, Table, Visibility};
use crate::inspect::{label, printable};
use crate::sink::{Selection, Treatment};

#[derive(Serialize)]
pub(super) struct ProtectedColumn {
    database: String,
    table: String,
    column: String,
    treatment: &'static str,
    reason: String,
    /// `output.unfiltered_keys` puts it into records' keys as it is.
    is_in_clear_in_keys: bool,
}

impl ProtectedColumn {
    pub fn all(catalog: &Catalog, selection: &Selection) -> Vec<Self> {
        let tables = catalog.tables().filter(|table| selection.publishes(&table.name));
        tables.flat_map(|table| (0..table.columns.len()).filter_map(|at| Self::of(table, at, selection))).collect()
    }

    fn of(table: &Table, at: usize, selection: &Selection) -> Option<Self> {
        let column = Some(&table.columns[at]).filter(|column| column.visibility != Visibility::Hidden)?;
        let (treatment, origin) = selection.protection(&table.name, &column.name);
        let (treatment, keys) = match treatment {
            Treatment::Clear => return None,
            Treatment::Hashed => ("hashed", "output.hash_columns"),
            Treatment::Masked => ("masked", "output.mask_columns"),
            Treatment::Dropped if origin.is_some() => ("excluded", "output.exclude_columns"),
            Treatment::Dropped => ("excluded", "output.exclude_columns or output.include_columns"),
        };
        let reason = match origin {
            None => format!("{keys} says so"),
            Some(it) if it.via == it.column => format!("it {} {}, which is in {keys}", it.link.verb(), it.via),
            Some(it) => format!("it {} {}, which holds {} of {keys}", it.link.verb(), it.via, it.column),
        };
        Some(Self {
            database: table.name.database.clone(),
            table: table.name.table.clone(),
            column: column.name.clone(),
            treatment,
            reason,
            is_in_clear_in_keys: selection.unfiltered_key(table).contains(&at),
        })
    }
}

impl fmt::Display for ProtectedColumn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [database, table, column] = [&self.database, &self.table, &self.column].map(|name| label(name));
        write!(f, "{database}.{table}.{column} is {}: {}", self.treatment, printable(&self.reason))?;
        if self.is_in_clear_in_keys {
            write!(f, "; records' keys have it in clear, by output.unfiltered_keys")?;
        }
        Ok(())
    }
}
