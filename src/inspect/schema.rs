use std::sync::Arc;

use super::names::{label, parse_table, table_label};
use crate::base::{Error, Kind, Result};
use crate::catalog::{self, Catalog, Dialect, Table};
use crate::sql::{Connection, Endpoint};

/// A server's tables as they are now, and a session that cannot write.
pub struct ServerSchema {
    pub(super) connection: Connection,
    pub(super) catalog: Catalog,
}

impl ServerSchema {
    pub fn open(endpoint: &Endpoint) -> Result<Self> {
        Self::load(Connection::open(endpoint)?)
    }

    pub fn load(mut connection: Connection) -> Result<Self> {
        let dialect = Dialect::load(&mut connection)?;
        let catalog = catalog::load(&mut connection, &dialect)?;
        if connection.execute("SELECT 1 FROM mysql.db LIMIT 0").is_err_and(|error| error.kind() == Kind::Source) {
            tracing::warn!("this user has no SELECT ON *.*: tables that it cannot see are left out, with their keys");
        }
        Self::of(connection, catalog)
    }

    pub(crate) fn of(mut connection: Connection, catalog: Catalog) -> Result<Self> {
        connection.execute("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")?;
        Ok(Self { connection, catalog })
    }

    pub fn close(self) {
        self.connection.close();
    }

    /// The table that a user wrote as `db.table`.
    pub(super) fn table(&self, written: &str) -> Result<Arc<Table>> {
        let name = parse_table(written)?;
        self.catalog.table(&name).cloned().ok_or_else(|| {
            let wanted = table_label(&name);
            let known = self.catalog.tables().map(|table| table_label(&table.name));
            let error = Error::config(format!("there is no table {wanted}"));
            match known.min_by_key(|known| strsim::damerau_levenshtein(known, &wanted)) {
                Some(nearest) => error.remedy(format!("did you mean {nearest}?")),
                None => error.remedy("this user sees no table at all: check its grants"),
            }
        })
    }
}

/// The places of the columns called `names`.
pub(super) fn columns_of(table: &Table, names: &[String]) -> Result<Vec<usize>> {
    let find = |name: &String| {
        table
            .column_index(name)
            .ok_or_else(|| Error::config(format!("{} has no column {}", table_label(&table.name), label(name))))
    };
    names.iter().map(find).collect()
}
