//! Reading tables from the source into a batch file.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::base::Result;
use crate::binlog::{Operation, RowChange, RowChanges, RowLayout};
use crate::catalog::Table;
use crate::inspect::counted;
use crate::log::{BatchFile, BatchWriter, Part, PartRole};
use crate::source::{Opening, Snapshot};

/// One table's rows in a reading.
pub struct TableRows {
    /// The table as the source described it, without a version.
    pub table: Arc<Table>,
    pub bytes: Range<u64>,
    pub rows: u64,
}

/// Tables as they were at `opening`.
pub struct Reading {
    pub opening: Opening,
    pub tables: Vec<TableRows>,
    pub file: BatchWriter,
}

impl Reading {
    /// Reads each of the snapshot's tables. `watch` is given the table and its bytes so far after each row, and may fail.
    pub fn of(
        mut snapshot: Snapshot,
        scratch: &Path,
        mut watch: impl FnMut(&Table, u64) -> Result<()>,
    ) -> Result<Self> {
        let wanted: Vec<Arc<Table>> =
            snapshot.tables.iter().filter_map(|name| snapshot.opening.catalog.table(name).cloned()).collect();
        tracing::info!("snapshot of {} at {}", counted(wanted.len(), "table"), snapshot.opening.state.position);
        let mut file = BatchWriter::create(scratch)?;
        let mut tables = Vec::new();
        for table in &wanted {
            let mut read_bytes = 0;
            snapshot.read(table, |image| {
                read_bytes += image.len() as u64;
                watch(table, read_bytes)?;
                file.push(RowChange { before: None, after: Some(image) })
            })?;
            let (bytes, rows) = file.end_part()?;
            tables.push(TableRows { table: Arc::clone(table), bytes, rows });
            if rows > 0 {
                let (name, done, all) = (&table.name, tables.len(), wanted.len());
                tracing::info!("snapshot: read {rows} rows of {name} (table {done} of {all})");
            }
        }
        Ok(Self { opening: snapshot.close(), tables, file })
    }
}

impl TableRows {
    pub fn as_part(&self, version: u64, role: PartRole) -> Part {
        Part::new(version, role, (self.bytes.clone(), self.rows))
    }

    pub fn each_image(
        &self,
        file: &mut BatchFile,
        layout: &RowLayout,
        visit: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        file.read_part(&self.bytes, |_, images| {
            RowChanges::new(layout, Operation::Insert, images)
                .try_for_each(|change| visit(change?.after.unwrap_or_default()))
        })
    }
}
