//! What is to be made of one table's rows once they are read. All of it takes the whole table, so it is a worker's job.

use std::ops::Range;
use std::sync::Arc;

use super::reading::TableRows;
use crate::base::Result;
use crate::binlog::{RowChange, RowLayout};
use crate::catalog::Table;
use crate::log::{BatchFile, BatchWriter, Lacks, PartRole};
use crate::shadow::{Differences, FrozenPointers, FrozenRows, Replacement, Shadow, Workshop};

/// What the stream asks a worker to do with one table's rows: compare them, publish some, or store them anew.
pub(super) struct Order {
    /// The catalog's definition, which equals the one that was read.
    pub table: Arc<Table>,
    pub comparison: Option<Comparison>,
    /// The shadow's rows, to find those that sinks are owed.
    pub owed: Option<FrozenRows>,
    /// Whether the shadow gets the rows even if they equal its own.
    pub replaces: bool,
}

/// The shadow's rows to compare a reading with, and which of the differences are published.
pub(super) struct Comparison {
    pub passes: [FrozenRows; 2],
    pub pointers: Option<FrozenPointers>,
    pub former_key: Vec<usize>,
    pub publishes_deletes: bool,
    pub publishes_others: bool,
    /// What the rows that the shadow lacks are published as.
    pub inserts: PartRole,
    /// Whether a difference is a reason to give the shadow the rows.
    pub mends_shadow: bool,
}

impl Comparison {
    /// A comparison with the shadow's rows as they are now, which publishes nothing. `None` if the shadow has none to
    /// compare with.
    pub fn with(shadow: &Shadow, table: &Table) -> Option<Self> {
        let passes = [shadow.frozen_rows(table.version)?, shadow.frozen_rows(table.version)?];
        let former_key = shadow.former_key(table.version).to_vec();
        let inserts = PartRole::Repair;
        Some(Self {
            passes,
            pointers: shadow.frozen_pointers(table.version),
            former_key,
            publishes_deletes: false,
            publishes_others: false,
            inserts,
            mends_shadow: false,
        })
    }
}

/// Changes or rows for the sinks, in a batch file.
pub(super) struct Portion {
    pub role: PartRole,
    pub bytes: Range<u64>,
    pub rows: u64,
    pub lacks: Lacks,
}

/// What a worker made of an `Order`: the count of differences, rows for the sinks, and new rows for the shadow.
pub(super) struct Product {
    pub differences: Option<Differences>,
    pub portions: Vec<Portion>,
    pub replacement: Option<Replacement>,
}

/// Writes portions, and begins a new one whenever the role or the lacking cells change.
struct Portions<'a> {
    out: &'a mut BatchWriter,
    open: Option<(PartRole, Lacks)>,
    closed: Vec<Portion>,
}

impl Portions<'_> {
    fn push(&mut self, role: PartRole, lacks: Lacks, change: RowChange<'_>) -> Result<()> {
        if self.open.as_ref().is_none_or(|open| (open.0, &open.1) != (role, &lacks)) {
            self.close()?;
            self.open = Some((role, lacks));
        }
        self.out.push(change)
    }

    fn close(&mut self) -> Result<()> {
        if let Some((role, lacks)) = self.open.take() {
            let (bytes, rows) = self.out.end_part()?;
            self.closed.push(Portion { role, bytes, rows, lacks });
        }
        Ok(())
    }
}

impl Order {
    /// `read` lies in `file`. The portions are written to `out`.
    pub fn carry_out(
        self,
        workshop: &mut Workshop,
        layout: &RowLayout,
        read: &TableRows,
        file: &mut BatchFile,
        out: &mut BatchWriter,
    ) -> Result<Product> {
        let Self { table, comparison, owed, mut replaces } = self;
        let mut portions = Portions { out, open: None, closed: Vec::new() };
        let mut differences = None;
        if let Some(comparison) = comparison {
            let Comparison { passes, pointers, former_key, publishes_deletes, publishes_others, inserts, mends_shadow } =
                comparison;
            let mend = |change: RowChange<'_>, unknown: &[usize]| match change {
                RowChange { after: None, .. } if !publishes_deletes => Ok(()),
                RowChange { after: Some(_), .. } if !publishes_others => Ok(()),
                RowChange { before: None, .. } => portions.push(inserts, Lacks::default(), change),
                _ if unknown.is_empty() => portions.push(PartRole::Repair, Lacks::default(), change),
                RowChange { after: None, .. } => portions.push(
                    PartRole::Repair,
                    Lacks { columns: unknown.to_vec(), former_key: former_key.clone() },
                    change,
                ),
                // An update would need the old values.
                RowChange { after, .. } => {
                    portions.push(PartRole::Fill, Lacks::default(), RowChange { before: None, after })
                }
            };
            let mut found = workshop.compare(&table, passes, |visit| read.each_image(file, layout, visit), mend)?;
            found.is_misfiled |= workshop.is_misfiled(pointers)?;
            replaces |= mends_shadow && found != Differences::default();
            differences = Some(found);
        }
        if let Some(rows) = owed {
            let owed = workshop.owed_rows(&table, rows)?;
            read.each_image(file, layout, &mut |image| match owed.contains(&table, layout, image)? {
                true => portions.push(PartRole::Fill, Lacks::default(), RowChange { before: None, after: Some(image) }),
                false => Ok(()),
            })?;
        }
        portions.close()?;
        let mut replacement = replaces.then(|| workshop.begin(&table)).transpose()?;
        if let Some(replacement) = &mut replacement {
            file.read_part(&read.bytes, |_, images| workshop.add(replacement, images))?;
        }
        Ok(Product { differences, portions: portions.closed, replacement })
    }
}
