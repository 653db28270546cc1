//! Changing what is stored of the tables, when readers or their rules do.

use std::sync::Arc;

use super::State;
use super::readers::Audience;
use crate::base::Result;
use crate::binlog::Session;
use crate::catalog::{CatalogChange, Storage, Table};
use crate::log::{LogWriter, LoggedChange, Remark, sink_names};
use crate::sink::Selection;

impl State {
    /// A sink that this run does not feed reads its log later, for as long as its place is in the log.
    pub(super) fn add_earlier_readers(&mut self, audience: Audience) -> Result<()> {
        let mut others = sink_names(self.log.folder());
        others.retain(|name| self.sink.as_ref() != Some(name) && self.log.has_place_for(name));
        for name in &others {
            let rules = self.published.rules.get(name);
            let selection = rules.map(|rules| Selection::of_rules(rules, &self.readers.inheritance)).transpose()?;
            if self.sink.is_some() && !self.readers.need_all() {
                tracing::info!("also storing what the {name} sink needs, until log/cursor-{name}.json is removed");
            }
            self.readers.add_sink(selection);
        }
        match audience {
            Audience::AsBefore if !self.published.lacks_clients => self.readers.add_clients(),
            Audience::AsBefore if others.is_empty() => self.readers.add_sink(None),
            _ => self.published.lacks_clients = !self.readers.has_clients,
        }
        Ok(())
    }

    /// Finds the tables of which the sink now gets more than in its last run.
    pub(super) fn note_lifted_rules(&mut self) -> Result<()> {
        let earlier = self.sink.as_ref().and_then(|sink| self.published.rules.get(sink));
        let Some((earlier, now)) = earlier.zip(self.selection.as_ref()).filter(|(earlier, now)| **earlier != now.rules)
        else {
            return Ok(());
        };
        let earlier = Selection::of_rules(earlier, &now.inheritance)?;
        let is_lifted = |table: &&Arc<Table>| {
            let is_freer = |name: &str| now.treatment(&table.name, name) < earlier.treatment(&table.name, name);
            earlier.publishes_version(table)
                && now.wants_snapshot(table)
                && self.loads.tables.get(&table.version).is_none_or(|load| load.has_rows)
                && table.columns.iter().any(|column| is_freer(&column.name))
        };
        let lifted = Vec::from_iter(self.catalog.tables().filter(is_lifted).map(|table| table.version));
        self.published.outdated.extend(lifted);
        Ok(())
    }

    /// Has those tables published again, each once its present snapshot has ended.
    pub fn publish_outdated(&mut self) -> Result<()> {
        let is_free = |version: &u64| self.sink.is_some() && !self.loads.tables.contains_key(version);
        for version in Vec::from_iter(self.published.outdated.extract_if(.., is_free)) {
            let table = self.log.table(version)?;
            tracing::info!("publishing {} again, since a rule for one of its columns is lifted", table.name);
            self.snapshot_again(&table);
            self.shadow.note_unlogged_work();
        }
        Ok(())
    }

    /// Stores exactly what the readers need from here on, and parts the tables that share a topic in a directory of
    /// format 4 or earlier.
    pub fn mark_at_start(&mut self, writer: &mut LogWriter) -> Result<()> {
        let is_pinned = |table: &Table| self.shadow.is_pinned(table.version);
        let change = self.readers.review(&self.catalog, true, |_| Storage::Nothing, &is_pinned);
        self.log_marks(writer, change)?;
        self.log_marks(writer, self.missing_namesakes())
    }

    pub fn ask_for_review(&mut self) {
        self.needs_review = true;
    }

    /// Begins to store the tables that have come to be needed. To be called between transactions.
    #[inline]
    pub fn review_storage(&mut self, writer: &mut LogWriter) -> Result<()> {
        if !std::mem::take(&mut self.needs_review) || !self.catalog.tables().any(|table| table.is_thinned()) {
            return Ok(());
        }
        let is_pinned = |table: &Table| self.shadow.is_pinned(table.version);
        let change = self.readers.review(&self.catalog, false, |table| table.storage, &is_pinned);
        self.log_marks(writer, change)
    }

    fn log_marks(&mut self, writer: &mut LogWriter, mut change: CatalogChange) -> Result<()> {
        if change.tables.is_empty() {
            return Ok(());
        }
        let remark = Remark::Marked { change: writer.register(&mut change)? };
        self.log_remarks(writer, vec![remark])
    }

    pub(super) fn apply_marks(&mut self, change: &LoggedChange) -> Result<()> {
        let change = self.resolve(change)?;
        self.apply_change(&change, &Session::default(), Some("its readers changed"))?;
        self.publish_parted_namesakes(&change);
        for (before, after) in change.tables.iter().filter_map(|step| step.before.as_ref().zip(step.after.as_ref())) {
            if before.storage < after.storage {
                self.take_on(after, before.storage == Storage::Keys)?;
            }
        }
        self.corrections.push(change);
        Ok(())
    }

    /// Has a table read as in a first snapshot, after its changes have passed the sinks by, and the shadow too unless
    /// that `has_rows`.
    pub(super) fn take_on(&mut self, table: &Arc<Table>, has_rows: bool) -> Result<()> {
        if !has_rows && self.shadow.is_required(table) {
            self.shadow.begin_unread(table)?;
        }
        if let Some(load) = self.loads.tables.get_mut(&table.version) {
            (load.withholds, load.has_rows) = (true, false);
        }
        self.loads_revision += 1;
        Ok(())
    }
}
