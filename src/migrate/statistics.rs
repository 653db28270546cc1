//! Giving a copy the optimizer's statistics that its table has.

use super::mapping::Mapping;
use super::session::WriteSession;
use crate::base::{Error, Kind, Result};
use crate::catalog::{TableName, working};
use crate::sql::{Connection, quote_name, quote_text};

/// The optimizer must not meet a full table with the statistics of an empty one.
pub(super) fn analyze(session: &mut WriteSession, copy: &TableName) -> Result<()> {
    session.run(copy, &format!("ANALYZE TABLE {copy}"))
}

/// Builds the histograms that the copy lacks. Like the server's ALTER, it leaves out those of columns that change.
pub(super) fn carry_histograms(connection: &mut Connection, mapping: &Mapping) -> Result<()> {
    let (wanted, present) = (histograms(connection, &mapping.keys.name)?, histograms(connection, &mapping.copy)?);
    let is_unchanged = |name: &str| {
        let mut pairs = mapping.copied.iter().chain(&mapping.recomputed);
        pairs.any(|pair| pair.old.name == name && pair.new.name == name && !pair.changes_type())
    };
    let mut missing = Vec::from_iter(wanted.into_iter().filter(|it| is_unchanged(&it.0) && !present.contains(it)));
    missing.sort_by(|one, other| one.1.cmp(&other.1));
    for alike in missing.chunk_by(|one, other| one.1 == other.1) {
        let (columns, options) = (Vec::from_iter(alike.iter().map(|it| quote_name(&it.0))).join(", "), &alike[0].1);
        let what = if connection.version().is_mariadb() {
            format!("PERSISTENT FOR COLUMNS ({columns}) INDEXES ()")
        } else {
            format!("UPDATE HISTOGRAM ON {columns} {options}")
        };
        connection.execute(&format!("USE {}", quote_name(&mapping.copy.database)))?;
        let report = connection.rows(&working::marked(&format!("ANALYZE TABLE {} {what}", mapping.copy), &[]))?;
        // A column that the change makes unique needs no histogram, and gets none.
        let is_failure =
            |kind: String, text: String| kind.eq_ignore_ascii_case("error") && !text.contains("unique index");
        if let Some(line) = report.iter().find(|line| is_failure(line.text(2), line.text(3))) {
            let cause = format!("the histograms of {} cannot be built: {}", mapping.copy, line.text(3));
            return Err(
                Error::new(Kind::Source, cause).remedy("drop the table's histograms, and build them afterwards")
            );
        }
    }
    Ok(())
}

/// The columns that have one, each with MySQL's options for it.
fn histograms(connection: &mut Connection, table: &TableName) -> Result<Vec<(String, String)>> {
    let (database, name) = (quote_text(&table.database), quote_text(&table.table));
    let rows = connection.rows(&if connection.version().is_mariadb() {
        format!("SELECT column_name, '' FROM mysql.column_stats WHERE db_name = {database} AND table_name = {name}")
    } else {
        format!(
            "SELECT column_name, CONCAT('WITH ', histogram ->> '$.\"number-of-buckets-specified\"', ' BUCKETS', \
             IF(histogram ->> '$.\"auto-update\"' = 'true', ' AUTO UPDATE', '')) \
             FROM information_schema.column_statistics WHERE schema_name = {database} AND table_name = {name}"
        )
    })?;
    Ok(rows.iter().map(|row| (row.text(0), row.text(1))).collect())
}
