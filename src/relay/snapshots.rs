//! Reading tables from the source into a batch file.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::binlog::{FormatDescription, RowChange};
use crate::catalog::{Catalog, Dialect, Table, TableName};
use crate::error::Result;
use crate::log::{BatchWriter, SourceState};
use crate::retry::Work;
use crate::source::{Snapshot, Source};
use crate::stop::{Backoff, Stop};

/// After this many, a snapshot that keeps failing is reported.
const MOST_ATTEMPTS: u32 = 12;

/// One table's rows in a reading.
pub(super) struct TableRows {
    /// As the source described it, without a version.
    pub table: Arc<Table>,
    pub bytes: Range<u64>,
    pub rows: u64,
}

/// Tables as they were at `state`.
pub(super) struct Reading {
    pub state: SourceState,
    pub format: FormatDescription,
    pub catalog: Catalog,
    pub tables: Vec<TableRows>,
    pub file: BatchWriter,
}

pub(super) struct Reader<'a> {
    pub source: &'a Source,
    pub dialect: &'a Dialect,
    pub scratch: &'a Path,
    pub stop: &'a Stop,
}

impl Reader<'_> {
    /// Reads the wanted tables among `scope`, or among all. It starts again after a transient failure.
    pub fn read(
        &self,
        scope: Option<&[TableName]>,
        mut is_wanted: impl FnMut(&Table) -> Result<bool>,
    ) -> Result<Reading> {
        let mut backoff = Backoff::default();
        loop {
            match self.read_once(scope, &mut is_wanted) {
                Err(error) if Work::ReadingTables.retries(&error) && backoff.failures() < MOST_ATTEMPTS => {
                    tracing::warn!("starting the snapshot again: {}", error.cause());
                    backoff.pause(self.stop)?;
                }
                outcome => {
                    return outcome
                        .map_err(|error| error.remedy("try again when no long query or stream of DDL is running"));
                }
            }
        }
    }

    fn read_once(&self, scope: Option<&[TableName]>, is_wanted: impl FnMut(&Table) -> Result<bool>) -> Result<Reading> {
        let mut snapshot = Snapshot::begin(self.source, self.dialect, scope, is_wanted)?;
        let wanted: Vec<Arc<Table>> =
            snapshot.tables.iter().filter_map(|name| snapshot.catalog.table(name).cloned()).collect();
        tracing::info!("snapshot of {} tables at {}", wanted.len(), snapshot.state.position);
        let mut file = BatchWriter::create(self.scratch)?;
        let mut tables = Vec::new();
        for table in &wanted {
            snapshot.read(table, |image| {
                self.stop.check()?;
                file.push(RowChange { before: None, after: Some(image) })
            })?;
            let (bytes, rows) = file.end_part()?;
            tables.push(TableRows { table: Arc::clone(table), bytes, rows });
            if rows > 0 {
                tracing::info!(
                    "snapshot: read {rows} rows of {} (table {} of {})",
                    table.name,
                    tables.len(),
                    wanted.len()
                );
            }
        }
        let (state, format, catalog) = snapshot.close();
        Ok(Reading { state, format, catalog, tables, file })
    }

    /// The tables that, by the server's estimate, are far larger than `bytes`.
    pub fn tables_larger_than(&self, bytes: u64) -> Result<BTreeSet<TableName>> {
        let mut connection = self.source.connect()?;
        // InnoDB's pages hold a row in up to several times the bytes of its image.
        let limit = bytes.saturating_mul(8).max(1 << 20);
        let rows = connection.rows(&format!(
            "SELECT table_schema, table_name FROM information_schema.tables WHERE data_length > {limit}"
        ))?;
        connection.close();
        Ok(rows.iter().map(|row| TableName::new(&row.text(0), &row.text(1))).collect())
    }
}
