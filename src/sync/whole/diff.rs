//! What is to be made of one table's rows once they are read. All of it takes the whole table, so it is a worker's job.

use std::sync::Arc;

use super::reading::TableRows;
use crate::base::Result;
use crate::binlog::{RowChange, RowLayout};
use crate::catalog::Table;
use crate::log::{BatchFile, BatchWriter, Lacks, Part, PartRole, RepairCause};
use crate::shadow::{Differences, FrozenPointers, FrozenRows, Replacement, Shadow, Workshop};
use crate::state::State;
use crate::table_state::Load;

/// What the stream asks a worker to do with one table's rows: compare them, publish some, or store them anew.
#[derive(Default)]
pub struct DiffRequest {
    /// The catalog's definition, which equals the one that was read.
    pub table: Arc<Table>,
    pub comparison: Option<Comparison>,
    /// The shadow's rows, to find those that sinks are owed.
    pub owed: Option<FrozenRows>,
    /// Whether the shadow gets the rows even if they equal its own.
    pub replaces: bool,
    /// The current sink's snapshot that the rows are for.
    pub load: Option<Load>,
    /// A cascade into the table cannot be exact before the reading is in.
    pub holds_cascades: bool,
    /// The number of the recording of the table's changes. 0 for a verification, which has none.
    pub recording: u64,
}

/// The shadow's rows to compare a reading with, and which of the differences are published.
pub struct Comparison {
    pub passes: [FrozenRows; 2],
    pub pointers: Option<FrozenPointers>,
    pub former_key: Vec<usize>,
    pub publishes_deletes: bool,
    pub publishes_others: bool,
    /// What the rows that the shadow lacks are published as.
    pub inserts: PartRole,
    /// Whether a difference is a reason to give the shadow the rows.
    pub mends_shadow: bool,
    pub cause: Option<RepairCause>,
}

impl Comparison {
    /// A comparison with the shadow's rows as they are now, which publishes nothing. `None` if the shadow has none to
    /// compare with.
    pub fn with(shadow: &Shadow, table: &Table) -> Option<Self> {
        let passes = [shadow.frozen_rows(table.version)?, shadow.frozen_rows(table.version)?];
        Some(Self {
            passes,
            pointers: shadow.frozen_pointers(table.version),
            former_key: shadow.former_key(table.version).to_vec(),
            publishes_deletes: false,
            publishes_others: false,
            inserts: PartRole::Repair,
            mends_shadow: false,
            cause: None,
        })
    }
}

/// A table that the worker is done with, and that is to be handed in.
pub struct Member {
    pub table: Arc<Table>,
    pub read: TableRows,
    pub differences: Option<Differences>,
    /// The rows for the sinks.
    pub parts: Vec<Part>,
    /// The new rows for the shadow.
    pub replacement: Option<Replacement>,
    pub load: Option<Load>,
    recording: u64,
}

impl Member {
    /// A schema change or a gap makes a reading useless.
    pub fn is_of_use(&self, state: &State) -> bool {
        state.shadow.is_recording(self.table.version, self.recording)
    }

    /// The new rows must have caught up.
    pub fn finish(self, state: &mut State) -> Result<()> {
        state.shadow.stop_recording(self.table.version, self.recording);
        self.replacement.map_or(Ok(()), |replacement| state.shadow.adopt(replacement))
    }
}

/// Writes one table's changes, and begins a new part whenever the role or the lacking cells change.
pub struct PartWriter<'a> {
    out: &'a mut BatchWriter,
    version: u64,
    cause: Option<RepairCause>,
    parts: Vec<Part>,
}

impl<'a> PartWriter<'a> {
    pub fn new(out: &'a mut BatchWriter, version: u64, cause: Option<RepairCause>) -> Self {
        Self { out, version, cause, parts: Vec::new() }
    }

    pub fn push(&mut self, role: PartRole, lacks: &Lacks, change: RowChange<'_>) -> Result<()> {
        if self.parts.last().is_none_or(|open| (open.role, &open.lacks) != (role, lacks)) {
            self.close()?;
            self.parts.push(Part {
                lacks: lacks.clone(),
                cause: self.cause,
                ..Part::new(self.version, role, (0..0, 0))
            });
        }
        self.out.push(change)
    }

    fn close(&mut self) -> Result<()> {
        self.parts.last_mut().map_or(Ok(()), |open| self.out.end_part().map(|place| (open.bytes, open.rows) = place))
    }

    pub fn finish(mut self) -> Result<Vec<Part>> {
        self.close().map(|()| self.parts)
    }
}

impl DiffRequest {
    /// `read` lies in `file`. The rows for the sinks are written to `out`.
    pub fn carry_out(
        self,
        workshop: &mut Workshop,
        layout: &RowLayout,
        read: TableRows,
        file: &mut BatchFile,
        out: &mut BatchWriter,
    ) -> Result<Member> {
        let Self { table, comparison, owed, mut replaces, load, recording, .. } = self;
        let mut parts = PartWriter::new(out, table.version, comparison.as_ref().and_then(|it| it.cause));
        let mut differences = None;
        if let Some(comparison) = comparison {
            let Comparison { passes, pointers, former_key, publishes_deletes, publishes_others, inserts, .. } =
                comparison;
            let mend = |change: RowChange<'_>, unknown: &[usize]| match change {
                RowChange { after: None, .. } if !publishes_deletes => Ok(()),
                RowChange { after: Some(_), .. } if !publishes_others => Ok(()),
                RowChange { before: None, .. } => parts.push(inserts, Lacks::NOTHING, change),
                _ if unknown.is_empty() => parts.push(PartRole::Repair, Lacks::NOTHING, change),
                RowChange { after: None, .. } => {
                    let lacks = Lacks { columns: unknown.to_vec(), former_key: former_key.clone() };
                    parts.push(PartRole::Repair, &lacks, change)
                }
                // An update would need the old values.
                RowChange { after, .. } => {
                    parts.push(PartRole::Fill, Lacks::NOTHING, RowChange { before: None, after })
                }
            };
            let mut found = workshop.compare(&table, passes, |visit| read.each_image(file, layout, visit), mend)?;
            found.is_misfiled |= workshop.is_misfiled(pointers)?;
            replaces |= comparison.mends_shadow && found != Differences::default();
            differences = Some(found);
        }
        if let Some(rows) = owed {
            let owed = workshop.owed_rows(&table, rows)?;
            read.each_image(file, layout, &mut |image| match owed.contains(&table, layout, image)? {
                true => parts.push(PartRole::Fill, Lacks::NOTHING, RowChange { before: None, after: Some(image) }),
                false => Ok(()),
            })?;
        }
        let parts = parts.finish()?;
        let mut replacement = replaces.then(|| workshop.begin(&table)).transpose()?;
        if let Some(replacement) = &mut replacement {
            file.read_part(&read.bytes, |_, images| workshop.add(replacement, images))?;
        }
        Ok(Member { table, read, differences, parts, replacement, load, recording })
    }
}
