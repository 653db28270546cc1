//! Changing what is stored of the tables, when readers or their rules do.

use super::State;
use super::readers::Audience;
use crate::base::Result;
use crate::binlog::Session;
use crate::catalog::{CatalogChange, Storage, Table};
use crate::log::{LogWriter, LoggedChange, Remark, sink_names};
use crate::sink::Selection;
use crate::table_state::Event;

impl State {
    /// A sink that this run does not feed reads its log later, for as long as its place is in the log.
    pub(super) fn add_earlier_readers(&mut self, audience: Audience) -> Result<()> {
        let mut others = sink_names(self.log.folder());
        others.retain(|name| self.sink.as_ref() != Some(name) && self.log.has_place_for(name));
        for name in &others {
            let rules = self.last_runs.rules.get(name);
            let selection = rules.map(|rules| Selection::of_rules(rules, &self.readers.inheritance)).transpose()?;
            if self.sink.is_some() && !self.readers.need_all() {
                tracing::info!("also storing what the {name} sink needs, until log/cursor-{name}.json is removed");
            }
            self.readers.add_sink(selection);
        }
        match audience {
            Audience::AsBefore if !self.last_runs.lacks_clients => self.readers.add_clients(),
            Audience::AsBefore if others.is_empty() => self.readers.add_sink(None),
            _ => self.last_runs.lacks_clients = !self.readers.has_clients,
        }
        Ok(())
    }

    /// Stores exactly what the readers need from here on, and parts the tables that share a topic in a directory of
    /// format 4 or earlier.
    pub fn mark_at_start(&mut self, writer: &mut LogWriter) -> Result<()> {
        let is_pinned = |table: &Table| self.of(table).is_pinned;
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
        let is_pinned = |table: &Table| self.of(table).is_pinned;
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
        self.publish_parted_namesakes(&change)?;
        for (before, after) in change.tables.iter().filter_map(|step| step.before.as_ref().zip(step.after.as_ref())) {
            if before.storage < after.storage {
                self.shadow.apply(after, Event::Joined { has_rows: before.storage == Storage::Keys })?;
            }
        }
        self.corrections.push(change);
        Ok(())
    }
}
