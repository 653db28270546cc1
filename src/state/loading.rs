//! How snapshots in chunks change the state. The stream and the replay after a crash both come here.

use std::sync::Arc;

use super::State;
use super::loads::{Load, Loads, Purpose};
use super::published::wants_snapshot;
use crate::base::Result;
use crate::catalog::{RowFate, Table, TableChange, TableName};
use crate::chunk::Extent;
use crate::log::{Chunk, Part, PartRole, ShadowUse};

impl State {
    pub fn has_sink(&self) -> bool {
        self.sink.is_some()
    }

    /// Whether the shadow or this run's sink waits for a snapshot.
    pub fn has_loads(&self) -> bool {
        self.shadow.has_unread_tables() || (self.has_sink() && self.due_loads().next().is_some())
    }

    /// The loads, by table version, but for those of tables that are set aside and resting.
    pub fn due_loads(&self) -> impl Iterator<Item = (u64, &Load)> {
        self.loads.tables.iter().map(|(&version, load)| (version, load)).filter(|(version, _)| !self.rests(*version))
    }

    fn rests(&self, version: u64) -> bool {
        let has_version = |name: &TableName| self.catalog.table(name).is_some_and(|table| table.version == version);
        self.aside.tables().any(|(name, _)| self.aside.rests(name) && has_version(name))
    }

    /// The table's snapshot for this run's sink, if one is due.
    pub fn active_load(&self, version: u64) -> Option<&Load> {
        self.loads.tables.get(&version).filter(|_| self.sink.is_some() && !self.rests(version))
    }

    /// Makes the loads those of this run's sink. One that has delivered the whole log has seen no row of a
    /// table that it lacks, unless the table has a load already.
    pub(super) fn activate_loads(&mut self, mut is_at_tip: bool) {
        let Some(sink) = self.sink.as_deref() else { return };
        if *self.loads.sink != *sink {
            // Unless no sink has run yet, this one may have been given rows that nothing here tells of.
            is_at_tip = self.loads.sink.is_empty() && self.log.is_in_first_snapshot();
            let Loads { missed, .. } = std::mem::take(&mut self.loads);
            self.loads = Loads { sink: sink.into(), missed, ..Loads::default() };
        }
        let mut earlier = std::mem::take(&mut self.loads.tables);
        for table in self.catalog.tables() {
            let publishes = self.selection.as_ref().is_some_and(|selection| selection.publishes(&table.name));
            let is_lacking = self.lacks_snapshot(table);
            let load = earlier.remove(&table.version).filter(|load| is_lacking || (publishes && load.is_requested()));
            let new = || Load { withholds: is_at_tip, has_rows: !is_at_tip, ..Load::new(Purpose::Lacking) };
            self.loads.tables.extend(load.or_else(|| is_lacking.then(new)).map(|load| (table.version, load)));
        }
    }

    /// Has a sink given all tables anew. No other sink's snapshot may be waiting for the shadow.
    pub fn begin_sink_anew(&mut self, sink: &str) {
        self.published.clear(sink);
        let Loads { missed, .. } = std::mem::take(&mut self.loads);
        self.loads = Loads { sink: sink.into(), missed, ..Loads::default() };
    }

    /// Has the sinks given the table anew, from its first row.
    pub fn snapshot_again(&mut self, table: &Table) {
        self.published.remove(table.version);
        self.loads.tables.remove(&table.version);
        self.load_if_lacking(table);
    }

    pub fn request_snapshot(&mut self, table: &Table, condition: Option<String>) {
        self.loads.tables.insert(table.version, Load::new(Purpose::Requested(condition)));
        self.loads_revision += 1;
    }

    pub(super) fn load_if_lacking(&mut self, table: &Table) {
        // The filters of another run's sink are not known, and that run's start drops what it does not want.
        let knows_filters = self.sink.as_deref() == Some(&self.loads.sink);
        if self.published.is_lacked_by(&self.loads.sink, table.version)
            && (!knows_filters || wants_snapshot(self.selection.as_ref(), table))
            && self.loads.tables.get(&table.version).is_none_or(Load::is_requested)
        {
            self.loads.tables.insert(table.version, Load::new(Purpose::Lacking));
            self.loads_revision += 1;
        }
    }

    /// Takes the table's load out, ready for the definition after `change`. Comes before the shadow follows that.
    pub(super) fn load_after(&mut self, change: &TableChange) -> Option<Load> {
        let before = change.before.as_ref()?;
        let is_mirrored = self.is_mirrored(before.version);
        let (mut load, after) = (self.loads.tables.remove(&before.version)?, change.after.as_ref()?);
        load.has_rows &= !(load.withholds && change.rows == RowFate::Emptied);
        load.extent = load.extent.follow(before, after, &change.rows).unwrap_or_else(|| {
            if !is_mirrored {
                tracing::warn!(
                    "the snapshot of {} starts again, since a statement changed its key or rows",
                    after.name
                );
            }
            load.withholds = is_mirrored;
            if is_mirrored { Extent::Frozen } else { Extent::Nothing }
        });
        Some(load)
    }

    /// Comes after the shadow has followed the change to `table`.
    pub(super) fn resume_load(&mut self, table: &Arc<Table>, load: Option<Load>) -> Result<()> {
        let has_nothing = match &load {
            Some(load) => load.withholds && !load.has_rows,
            None => self.published.is_lacked_by(&self.loads.sink, table.version) || self.loads.sink.is_empty(),
        };
        self.loads.tables.extend(load.map(|load| (table.version, load)));
        self.load_if_lacking(table);
        // While nobody has its rows, a table that gets its first key can simply join the first snapshot.
        let lacks_rows = self.shadow.extent(table.version).is_none() && self.shadow.condition(table).lacks_rows;
        if has_nothing && lacks_rows && self.shadow.has_unread_tables() {
            self.shadow.begin_unread(table)?;
            self.loads_revision += 1;
        }
        Ok(())
    }

    /// Whether the shadow has just the rows of the table that the sink has been given.
    fn is_mirrored(&self, version: u64) -> bool {
        let load = self.loads.tables.get(&version);
        load.is_some_and(|load| load.withholds && self.shadow.extent(version) == Some(&load.extent))
    }

    /// Leaves the rest of a table to one reading of all of it. With `has_missed_cascade`, its stored rows may be wrong, whole or not.
    pub(super) fn freeze(&mut self, table: &Table, has_missed_cascade: bool) {
        let (version, is_mirrored) = (table.version, self.is_mirrored(table.version));
        if let Some(load) = self.loads.tables.get_mut(&version) {
            load.withholds &= is_mirrored || !load.has_rows;
            load.extent = Extent::Frozen;
        } else if has_missed_cascade && self.published.is_held_by(&self.loads.sink, version) {
            let load = Load { extent: Extent::Frozen, withholds: true, ..Load::new(Purpose::Mending) };
            self.loads.tables.insert(version, load);
        }
        if has_missed_cascade {
            self.published.remove(version);
            self.shadow.stop_reading(version);
        }
        if has_missed_cascade || self.shadow.extent(version).is_some() {
            self.shadow.set_extent(version, Some(Extent::Frozen));
        }
        self.unsettled.insert(table.name.clone());
        self.loads_revision += 1;
    }

    /// Does all that a part of a snapshot in chunks does, but for the shadow's rows.
    pub fn begin_chunk(&mut self, part: &Part, chunk: &Chunk, table: &Arc<Table>) -> Result<()> {
        if chunk.extent == Some(Extent::Frozen) {
            self.freeze(table, false);
            return Ok(());
        }
        if chunk.shadow == ShadowUse::Replaces {
            self.shadow.reset(table, 0)?;
        }
        self.note_chunk(part, chunk, table);
        Ok(())
    }

    /// Does what `begin_chunk` does, where the shadow has been given the chunk's rows in another way.
    pub fn note_chunk(&mut self, part: &Part, chunk: &Chunk, table: &Table) {
        if chunk.shadow != ShadowUse::None {
            self.shadow.set_extent(part.version, chunk.extent.clone());
        }
        if part.role != PartRole::Repair {
            self.loads.rows_read += part.rows;
        }
        if let Some(sink) = part.only_for.as_deref() {
            let piece = part.piece.unwrap_or_default();
            if part.role == PartRole::Snapshot && part.rows > 0 && !piece.is_requested {
                self.loads.has_begun = !(piece.closes_table && piece.is_of_last_table);
            }
            match chunk.extent.clone() {
                None => self.finish_load(part.version, Some(sink), piece.is_requested),
                Some(extent) => {
                    let purpose =
                        if piece.is_requested { Purpose::Requested(chunk.condition.clone()) } else { Purpose::Lacking };
                    let load = self.loads.tables.entry(part.version).or_insert_with(|| Load::new(purpose));
                    (load.extent, load.has_rows, load.is_open) = (extent, true, load.is_open || piece.opens_table);
                }
            }
        }
        if chunk.extent.is_none() {
            self.unsettled.insert(table.name.clone());
        }
        if self.due_loads().next().is_none() && !self.shadow.has_unread_tables() {
            (self.loads.has_begun, self.loads.rows_read) = (false, 0);
        }
    }

    /// Records a finished snapshot for one sink, or for all.
    pub fn finish_load(&mut self, version: u64, only_for: Option<&str>, is_requested: bool) {
        if !is_requested {
            self.published.insert(version, only_for);
        }
        if only_for.is_none_or(|sink| *sink == *self.loads.sink) {
            self.loads.tables.remove(&version);
        }
    }
}
