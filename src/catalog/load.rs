//! Reads the server's present schema.
//!
//! `information_schema` names the tables, and `SHOW CREATE TABLE` defines them. Only the latter
//! shows MariaDB's foreign-key rules to a read-only user, and MySQL's indexes in their order.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::column::{ColumnType, Visibility, printable};
use super::ddl::{self, Statement};
use super::dialect::Dialect;
use super::graph::Catalog;
use super::key_quotes;
use super::opaque::{KeyWords, Opaque};
use super::table::{Table, TableName};
use crate::base::{Error, Kind, Result};
use crate::binlog::Session;
use crate::sql::{Connection, blame_remote_table, is_of_remote_table, quote_name, quote_text};

/// The server's codes for a missing database and a missing table.
const GONE: [u16; 2] = [1049, 1146];
/// The server's codes for a table that nobody can use:
/// the engine has lost it, is not loaded, or lacks a part of a MERGE table.
const UNUSABLE: [u16; 4] = [1932, 1286, 1168, 1472];
const DENIED: u16 = 1142;
const ROWS_SEARCHED_FOR_LABELS: u32 = 100_000;
const USERS_TABLES: &str = "FROM information_schema.tables \
    WHERE table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')";

/// Every database but the server's own, with its tables and sequences. A table whose definition
/// cannot be read is left out with a warning, if no foreign key has to do with it.
pub fn load(connection: &mut Connection, dialect: &Dialect) -> Result<Catalog> {
    let catalog = load_with_opaque(connection, dialect)?;
    for (name, Opaque { error, keys }) in catalog.opaque_tables() {
        if *keys != KeyWords::NoKey || catalog.references_to(name).next().is_some() {
            return Err(error.clone());
        }
        tracing::warn!("leaving a table out: {}", error.cause());
    }
    Ok(catalog)
}

/// Like [`load`], for a caller that itself judges the tables whose definitions cannot be read.
pub fn load_with_opaque(connection: &mut Connection, dialect: &Dialect) -> Result<Catalog> {
    let (mut catalog, names) = load_names(connection, dialect)?;
    load_into(&mut catalog, connection, dialect, &names).map(|()| catalog)
}

/// A catalog with the databases alone, and the names of their tables.
pub fn load_names(connection: &mut Connection, dialect: &Dialect) -> Result<(Catalog, Vec<TableName>)> {
    let mut catalog = Catalog::default();
    for row in connection.rows("SELECT schema_name, default_collation_name FROM information_schema.schemata")? {
        let name = dialect.table_name(&row.text(0), "");
        if dialect.follows(&name) {
            catalog.set_database(&name.database, Some(dialect.collation(&row.text(1))?.clone()));
        }
    }
    let listed = connection.rows(
        "SELECT table_schema, table_name FROM information_schema.tables \
         WHERE table_type IN ('BASE TABLE', 'SYSTEM VERSIONED', 'SEQUENCE')",
    )?;
    let names = listed.iter().map(|row| dialect.table_name(&row.text(0), &row.text(1)));
    Ok((catalog, names.filter(|name| dialect.follows(name)).collect()))
}

/// Those of `names` that exist and are not views, in the order given.
pub fn load_tables(connection: &mut Connection, dialect: &Dialect, names: &[TableName]) -> Result<Vec<Table>> {
    let mut catalog = Catalog::default();
    load_into(&mut catalog, connection, dialect, names)?;
    if let Some((_, opaque)) = catalog.opaque_tables().next() {
        return Err(opaque.error.clone());
    }
    Ok(names.iter().filter_map(|name| catalog.table(name)).map(|table| Table::clone(table)).collect())
}

/// Adds those of `names` that exist and are not views, as tables or as opaque ones.
pub fn load_into(
    catalog: &mut Catalog,
    connection: &mut Connection,
    dialect: &Dialect,
    names: &[TableName],
) -> Result<()> {
    if dialect.is_mysql_since(80_030) {
        connection.execute("SET show_gipk_in_create_table_and_information_schema = ON")?;
    } else if !dialect.version.is_mariadb() && dialect.version.number < 80_000 {
        connection.execute("SET show_old_temporals = ON")?;
    }
    for name in names {
        let place = |error: Error| error.at(format!("cannot read the definition of {name}"));
        match load_table(connection, dialect, name).map_err(place)? {
            Some(Ok(table)) => catalog.insert(Arc::new(table)),
            Some(Err(Opaque { error, keys })) => catalog.insert_opaque(name, Opaque { error: place(error), keys }),
            None => {}
        }
    }
    Ok(())
}

fn load_table(
    connection: &mut Connection,
    dialect: &Dialect,
    name: &TableName,
) -> Result<Option<Result<Table, Opaque>>> {
    let row = match connection.row(&format!("SHOW CREATE TABLE {name}")).map_err(blame_remote_table) {
        // Only InnoDB has keys.
        Err(error) if is_of_remote_table(&error) => return Ok(Some(Err(Opaque { error, keys: KeyWords::NoKey }))),
        Err(error) if error.server_code().is_some_and(|code| GONE.contains(&code)) => return Ok(None),
        Err(error) if error.server_code() == Some(DENIED) && error.cause().contains("SHOW VIEW") => return Ok(None),
        Err(error) if error.server_code().is_some_and(|code| UNUSABLE.contains(&code)) => {
            tracing::warn!("leaving out {name}, which the source cannot open: {}", error.cause());
            return Ok(None);
        }
        row => row.map_err(|error| error.remedy("grant SELECT on its database, and repair or drop a damaged table"))?,
    };
    let (is_view, sql) = (row.columns() > 2, row.bytes(1).unwrap_or_default());
    if is_view {
        return Ok(None);
    }
    let needs_mending = dialect.version.is_mariadb() && key_quotes::may_need_mending(sql);
    let mended = needs_mending.then(|| key_quotes::mended(connection, name, sql)).transpose()?;
    let sql = mended.as_deref().unwrap_or(sql);
    let mut table = match ddl::read_definition(dialect, name, sql) {
        Err(error) if error.kind() == Kind::Unreadable => {
            let keys = ddl::key_words(dialect, &Statement { sql, database: "", session: &Session::default() });
            let error = error.remedy("give the table a type that fkrelay knows, or report the message");
            return Ok(Some(Err(Opaque { error, keys })));
        }
        table => table?,
    };
    for column in &mut table.columns {
        if column.visibility == Visibility::Hidden && is_integer(connection, name, &column.name)? {
            column.kind = ColumnType::Integer { bytes: 8, unsigned: true };
        }
        let is_set = matches!(column.kind, ColumnType::Set { .. });
        if let ColumnType::Enum { labels, collation } | ColumnType::Set { labels, collation } = &mut column.kind
            && (collation.max_bytes == 4 || collation.is_binary())
        {
            recover_labels(connection, name, &column.name, labels, is_set)?;
        }
    }
    Ok(Some(Ok(table)))
}

/// A hidden period column holds transaction ids if it did so before it was dropped.
fn is_integer(connection: &mut Connection, table: &TableName, column: &str) -> Result<bool> {
    let query =
        format!("SELECT HEX(IFNULL(t.{}, 10)) FROM (SELECT 1) one LEFT JOIN {table} t ON FALSE", quote_name(column));
    Ok(connection.row(&query)?.text(0) == "A")
}

/// Both servers print `?` for a label's characters outside the Basic Multilingual Plane.
fn recover_labels(
    connection: &mut Connection,
    table: &TableName,
    column: &str,
    labels: &mut [String],
    is_set: bool,
) -> Result<()> {
    let value_of = |index: usize| if is_set { 1_u64 << (index % 64) } else { index as u64 + 1 };
    let mut doubtful: Vec<usize> = (0..labels.len()).filter(|&index| labels[index].contains('?')).collect();
    if doubtful.is_empty() {
        return Ok(());
    }
    let column = quote_name(column);
    let values = if connection.version().is_mariadb() {
        // A recursive query keeps the column's own type, and so turns each number into its label.
        let numbers: Vec<String> = doubtful.iter().map(|&index| format!("SELECT {} n", value_of(index))).collect();
        format!(
            "WITH RECURSIVE found (n, v) AS (SELECT 0, t.{column} FROM (SELECT 1) one LEFT JOIN {table} t ON FALSE \
             UNION ALL SELECT 1, wanted.n FROM found JOIN ({}) wanted WHERE found.n = 0) SELECT v FROM found",
            numbers.join(" UNION ALL ")
        )
    } else {
        format!("SELECT {column} v FROM {table} LIMIT {ROWS_SEARCHED_FOR_LABELS}")
    };
    let query = format!(
        "SELECT DISTINCT CAST(v AS UNSIGNED), IF(CHARSET(v) = 'binary', v, CAST(CONVERT(v USING utf8mb4) AS BINARY)) \
         FROM ({values}) seen WHERE v IS NOT NULL"
    );
    for row in connection.rows(&query)? {
        let (value, text) = (row.number::<u64>(0)?, printable(row.bytes(1).unwrap_or_default()));
        let members: Vec<(usize, &str)> = if is_set {
            (0..64).filter(|bit| value >> bit & 1 == 1).zip(text.split(',')).collect()
        } else {
            value.checked_sub(1).map(|index| (index as usize, text.as_str())).into_iter().collect()
        };
        for (index, label) in members {
            let changed = || Error::new(Kind::Drift, format!("{column} changed while it was being read"));
            *labels.get_mut(index).ok_or_else(changed)? = label.to_owned();
            doubtful.retain(|&other| other != index);
        }
    }
    if !doubtful.is_empty() {
        tracing::warn!("{table}.{column} has a label with `?`, which the source may be showing for another character");
    }
    Ok(())
}

/// The server's estimate of a table's size.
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
