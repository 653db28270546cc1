//! How rows that were read from the source change the state. The stream and the replay after a crash both come here.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::State;
use crate::base::Result;
use crate::binlog::Operation;
use crate::catalog::Table;
use crate::chunk::Extent;
use crate::log::{Batch, Chunk, Part, PartRole, ShadowUse};
use crate::table_state::{Event, Load, Need, Purpose};

impl State {
    pub fn has_sink(&self) -> bool {
        self.sink.is_some()
    }

    /// `None` also while the table rests.
    pub fn need(&self, table: &Table) -> Option<Need> {
        let need = self.shadow.states.of(table.version).need(&self.shadow.facts(table), self.has_sink());
        need.filter(|_| !self.holds.rests(&table.name))
    }

    /// Whether the shadow or this run's sink waits for a snapshot.
    pub fn has_loads(&self) -> bool {
        self.shadow.states.has_unread_tables() || (self.has_sink() && self.due_loads().next().is_some())
    }

    /// The loads, by table version, but for those of tables that rest.
    pub fn due_loads(&self) -> impl Iterator<Item = (u64, &Load)> {
        let resting = Vec::from_iter(self.holds.resting().filter_map(|name| Some(self.catalog.table(name)?.version)));
        self.shadow.states.loads().filter(move |(version, _)| !resting.contains(version))
    }

    /// The table's snapshot for this run's sink, if one is due.
    pub fn active_load(&self, table: &Table) -> Option<&Load> {
        self.shadow.states.load(table.version).filter(|_| self.has_sink() && !self.holds.rests(&table.name))
    }

    /// Picks those that the budget has room for, of the tables that `batch` holds whole and nothing requires.
    pub(super) fn spare_tables_that_fit(&self, batch: &Batch) -> Result<BTreeSet<u64>> {
        let mut sizes = Vec::new();
        for part in batch.parts.iter().filter(|part| part.holds_table()) {
            if !self.shadow.is_required(&*self.table(part.version)?) {
                sizes.push((part.bytes.end - part.bytes.start, part.version));
            }
        }
        Ok(self.shadow.settings().fitting(sizes, self.shadow.spare_room()).map(|(_, version)| version).collect())
    }

    /// Does all that a part does, but for the shadow's rows. `fits` is for one that holds a spare table.
    pub fn note_part(&mut self, part: &Part, fits: bool) -> Result<()> {
        if part.role == PartRole::Difference {
            return Ok(());
        }
        let table = &self.table(part.version)?;
        if let Some(chunk) = &part.chunk {
            return self.note_chunk(part, chunk, table);
        }
        match (part.role, part.piece) {
            (PartRole::Snapshot, piece) if piece.is_none_or(|piece| piece.closes_table) => {
                let (sink, is_requested) = (part.only_for.as_deref(), piece.is_some_and(|piece| piece.is_requested));
                self.shadow.apply(table, Event::SnapshotGiven { sink, is_requested })?;
            }
            (PartRole::Repair | PartRole::Fill, _) => self.shadow.apply(table, Event::RepairPublished)?,
            _ => {}
        }
        match part.role {
            // What the shadow learnt from such a reading is in its checkpoints, or is read again.
            _ if part.piece.is_some() => Ok(()),
            PartRole::Repair => self.shadow.apply(table, Event::Confirmed),
            PartRole::Fill => Ok(()),
            _ if fits || self.shadow.is_required(table) => self.shadow.apply(table, Event::Replaced),
            _ => {
                self.shadow.note_size(part.version, part.bytes.end - part.bytes.start);
                self.shadow.apply(table, Event::ChangedUnseen)
            }
        }
    }

    fn note_chunk(&mut self, part: &Part, chunk: &Chunk, table: &Arc<Table>) -> Result<()> {
        let extent = chunk.extent.clone();
        match chunk.shadow {
            _ if extent == Some(Extent::NeedsFullRead) => return self.shadow.apply(table, Event::ChunksImpossible),
            ShadowUse::None => {}
            ShadowUse::Replaces => self.shadow.apply(table, Event::Replaced)?,
            ShadowUse::Rechecks => self.shadow.apply(table, Event::Rechecked(extent.clone()))?,
            ShadowUse::Applies => {
                if self.shadow.states.extent(table.version).is_some()
                    && let Some(key) = self.planner.recheck_key(&self.catalog, table)?
                {
                    self.shadow.order_by_key(table.version, key);
                }
                self.shadow.apply(table, Event::ShadowRead(extent.clone()))?;
            }
        }
        if part.role != PartRole::Repair {
            self.snapshot.rows_read += part.rows;
        }
        if let Some(sink) = part.only_for.as_deref() {
            self.has_given_rows = true;
            let piece = part.piece.unwrap_or_default();
            if part.role == PartRole::Snapshot && part.rows > 0 && !piece.is_requested {
                self.snapshot.has_begun = !(piece.closes_table && piece.is_of_last_table);
            }
            let purpose =
                if piece.is_requested { Purpose::Requested(chunk.condition.clone()) } else { Purpose::Lacking };
            let event = match extent {
                Some(extent) => Event::SinkRead { extent, opens_table: piece.opens_table, purpose },
                None => Event::SnapshotGiven { sink: Some(sink), is_requested: piece.is_requested },
            };
            self.shadow.apply(table, event)?;
        }
        if self.due_loads().next().is_none() && !self.shadow.states.has_unread_tables() {
            (self.snapshot.has_begun, self.snapshot.rows_read) = (false, 0);
        }
        Ok(())
    }

    /// Gives the shadow some rows of a part, if they are for it.
    pub fn store_rows(&mut self, part: &Part, operation: Operation, images: &[u8]) -> Result<()> {
        let is_for_shadow = match &part.chunk {
            Some(chunk) => chunk.shadow != ShadowUse::None,
            None => part.role == PartRole::Repair || part.holds_table(),
        };
        self.shadow.apply_read(part.version, operation, if is_for_shadow { images } else { &[] }, &part.lacks.columns)
    }
}
