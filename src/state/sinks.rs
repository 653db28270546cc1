//! Beginning a run for a sink: which tables it is owed, under its present filters.

use std::sync::Arc;

use super::State;
use crate::base::Result;
use crate::catalog::Table;
use crate::sink::Selection;
use crate::table_state::Event;

/// A sequence's one row is its counter, and no data.
pub fn wants_snapshot(selection: Option<&Selection>, table: &Table) -> bool {
    !table.is_sequence() && selection.is_some_and(|selection| selection.wants_snapshot(table))
}

impl State {
    fn apply_to_all<'a>(&mut self, event: impl Fn(&Self, &Table) -> Option<Event<'a>>) -> Result<()> {
        for table in Vec::from_iter(self.catalog.tables().cloned()) {
            event(self, &table).map(|event| self.shadow.apply(&table, event)).transpose()?;
        }
        Ok(())
    }

    /// Counts the sink as having no table.
    pub(super) fn reset_sink(&mut self, sink: &str) -> Result<()> {
        self.shadow.states.sinks.known.insert(sink.to_owned());
        self.apply_to_all(|_, _| Some(Event::SinkReset(sink)))
    }

    /// Has a sink given all tables anew. No other sink's snapshot may be waiting for the shadow.
    pub fn begin_sink_anew(&mut self, sink: &str) -> Result<()> {
        self.reset_sink(sink)?;
        self.make_current(sink)
    }

    fn make_current(&mut self, sink: &str) -> Result<()> {
        (self.snapshot.has_begun, self.snapshot.rows_read) = (false, 0);
        self.apply_to_all(|_, _| Some(Event::LoadDropped))?;
        self.shadow.states.sinks.current = Arc::from(sink);
        Ok(())
    }

    pub(super) fn start_sink(&mut self) -> Result<()> {
        self.last_runs.active.clone_from(&self.sink);
        let Some(sink) = self.sink.clone() else { return Ok(()) };
        let mut is_at_tip = self.log.load_cursor(&sink)?.is_some_and(|it| it.position >= self.log.tip().position);
        if *self.shadow.states.sinks.current != sink {
            // Unless no sink has run yet, this one may have been given rows that nothing here tells of.
            let is_first = self.shadow.states.sinks.current.is_empty() && !self.has_given_rows;
            is_at_tip = is_first && self.log.is_in_first_snapshot();
            self.make_current(&sink)?;
        }
        let Some(now) = self.selection.clone() else { return Ok(()) };
        if let Some(earlier) = self.last_runs.rules.insert(sink, now.rules.clone()).filter(|it| *it != now.rules) {
            let earlier = Selection::of_rules(&earlier, &now.inheritance)?;
            self.apply_to_all(|_, table| {
                let is_freer = |name: &str| now.treatment(&table.name, name) < earlier.treatment(&table.name, name);
                let is_published = earlier.publishes_version(table) && now.wants_snapshot(table);
                (is_published && table.columns.iter().any(|column| is_freer(&column.name))).then(|| {
                    tracing::info!("publishing {} again, since a rule for one of its columns is lifted", table.name);
                    Event::RuleLifted
                })
            })?;
        }
        self.apply_to_all(|_, table| {
            let (is_published, wants_snapshot) = (now.publishes(&table.name), wants_snapshot(Some(&now), table));
            Some(Event::SinkStarted { is_published, wants_snapshot, is_at_tip })
        })
    }
}
