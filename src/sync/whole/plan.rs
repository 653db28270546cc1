//! What is to be done with a table's rows, as decided when the stream stands at their position.

use std::sync::Arc;

use super::diff::{Comparison, DiffRequest};
use crate::catalog::Table;
use crate::chunk::Extent;
use crate::log::PartRole;
use crate::shadow::UnavailablePolicy;
use crate::state::State;
use crate::table_state::{Doubt, Load, Purpose, Reason};

impl DiffRequest {
    /// `None` if the rows are of no use after all.
    pub fn plan(state: &State, table: &Arc<Table>, reason: Reason) -> Option<Self> {
        let mut plan = Self { table: Arc::clone(table), ..Self::default() };
        match reason {
            Reason::Verify => {
                plan.comparison = Comparison::with(&state.shadow, table).filter(|_| state.of(table).is_whole());
            }
            // Another reading has it.
            _ if state.shadow.is_being_read(table.version) => {}
            Reason::Withheld => plan.complete(state, table),
            _ if state.of(table).extent().is_some() => {}
            _ => plan.mend(state, table, reason == Reason::Spare),
        }
        (plan.replaces || plan.comparison.is_some() || plan.load.is_some()).then_some(plan)
    }

    /// For a table that is to be mended, kept as a spare one, or published beside its changes.
    fn mend(&mut self, state: &State, table: &Table, is_spare: bool) {
        let (shadow, known, facts) = (&state.shadow, state.of(table), state.shadow.facts(table));
        let (is_whole, is_doubtful) = (known.is_whole(), known.doubt.is_some());
        self.load = state.active_load(table).filter(|it| it.extent == Extent::NeedsFullRead && !it.withholds).cloned();
        if is_doubtful && (is_whole || facts.has_rows) {
            // Rows that the shadow never had are not news to consumers.
            let (publishes_deletes, publishes_others) = (known.doubt != Some(Doubt::GainedRows), is_whole);
            let publishing = |silent| Comparison {
                publishes_deletes,
                publishes_others,
                mends_shadow: true,
                cause: known.cause,
                ..silent
            };
            self.comparison = Comparison::with(shadow, table).map(publishing);
        }
        self.replaces = known.lacks_rows(&facts) || facts.lacks_cells || (!is_whole && (is_spare || is_doubtful));
        self.owed = facts.owes_rows.then(|| shadow.frozen_rows(table.version)).flatten();
        self.holds_cascades = known.doubt.is_some_and(|doubt| doubt != Doubt::SomeRows)
            || table.cascading_keys().any(|(_, key)| known.why_unknown(&key.columns).is_some())
            || (facts.lacks_cells && shadow.settings().on_unavailable == UnavailablePolicy::Stop);
    }

    /// For a table whose changes are withheld from the shadow, from the sink, or from both.
    fn complete(&mut self, state: &State, table: &Table) {
        let replaces = state.of(table).extent() == Some(&Extent::NeedsFullRead);
        let rides_along = |load: &&Load| load.extent == Extent::NeedsFullRead || (replaces && !load.has_rows);
        self.load = state.shadow.states.load(table.version).filter(|load| load.withholds).filter(rides_along).cloned();
        (self.replaces, self.holds_cascades) = (replaces, replaces);
        // The shadow's rows are those that the sink has been given.
        if let Some(load) =
            self.load.as_ref().filter(|it| replaces && it.has_rows && state.shadow.has_rows(table.version))
        {
            let inserts = if load.purpose == Purpose::Mending { PartRole::Repair } else { PartRole::Snapshot };
            let publishing = |silent| Comparison { publishes_deletes: true, publishes_others: true, inserts, ..silent };
            self.comparison = Comparison::with(&state.shadow, table).map(publishing);
        }
    }
}
