//! The states of all tables, by version.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{Alteration, Effect, Event, Facts, Load, TableState};
use crate::chunk::Extent;

static UNKNOWN: LazyLock<TableState> = LazyLock::new(TableState::default);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sinks {
    /// All that have ever read the log.
    pub known: BTreeSet<String>,
    /// That of the last run which had one, or else empty. Loads are for this sink.
    pub current: Arc<str>,
}

#[derive(Clone, Default)]
pub struct TableStates {
    pub sinks: Sinks,
    states: FxHashMap<u64, TableState>,
    /// The tables of which the shadow has yet to read or recheck some rows.
    unread: BTreeSet<u64>,
    /// The tables that have a load.
    loading: BTreeSet<u64>,
    /// The scheduler takes a table out when it finds that it needs nothing.
    pub may_need_read: BTreeSet<u64>,
    /// Grows whenever a plan of chunks may have become wrong.
    pub revision: u64,
}

impl TableStates {
    pub fn restore(sinks: Sinks, stored: BTreeMap<u64, TableState>) -> Self {
        let mut this = Self { sinks, ..Self::default() };
        stored.into_iter().for_each(|(version, state)| _ = this.put(version, state));
        this
    }

    pub fn stored(&self) -> BTreeMap<u64, TableState> {
        self.states.iter().map(|(&version, state)| (version, state.clone())).collect()
    }

    #[inline]
    pub fn of(&self, version: u64) -> &TableState {
        self.states.get(&version).unwrap_or_else(|| &UNKNOWN)
    }

    /// An event for a definition that no longer holds does nothing.
    pub fn apply(&mut self, event: Event<'_>, facts: &Facts<'_>) -> Effect {
        let (version, is_new) = (facts.table.version, matches!(event, Event::Altered(_)));
        let old_version = match &event {
            Event::Altered(Alteration { before: Some(before), .. }) => before.version,
            _ => version,
        };
        let is_progress = matches!(
            event,
            Event::ShadowRead(_) | Event::SinkRead { .. } | Event::SnapshotGiven { .. } | Event::Rechecked(_)
        );
        let (old, was_due) = self.take(old_version);
        let Some(old) = old.or(is_new.then(TableState::default)) else { return Effect::None };
        let mut state = old.clone();
        let effect = state.apply(event, facts, &self.sinks);
        let is_news = is_new || (state != old && !is_progress);
        self.revision += u64::from((self.put(version, state) || was_due) && is_news);
        effect
    }

    /// For a table that is dropped.
    pub fn remove(&mut self, version: u64) {
        self.revision += u64::from(self.take(version).1);
    }

    /// Also says whether it may have needed chunks, as `put` does.
    fn take(&mut self, version: u64) -> (Option<TableState>, bool) {
        self.may_need_read.remove(&version);
        (self.states.remove(&version), self.unread.remove(&version) | self.loading.remove(&version))
    }

    fn put(&mut self, version: u64, state: TableState) -> bool {
        let (is_unread, has_load) = (state.extent().is_some() || state.rechecked.is_some(), state.sinks.load.is_some());
        self.unread.extend(is_unread.then_some(version));
        self.loading.extend(has_load.then_some(version));
        self.may_need_read.insert(version);
        self.states.insert(version, state);
        is_unread || has_load
    }

    /// The tables of which the shadow has yet to read or recheck some rows.
    #[inline]
    pub fn unread(&self) -> &BTreeSet<u64> {
        &self.unread
    }

    pub fn has_unread_tables(&self) -> bool {
        !self.unread.is_empty()
    }

    /// The current sink's unfinished snapshots.
    pub fn loads(&self) -> impl Iterator<Item = (u64, &Load)> {
        self.loading.iter().filter_map(|&version| Some((version, self.load(version)?)))
    }

    #[inline]
    pub fn load(&self, version: u64) -> Option<&Load> {
        if self.loading.is_empty() { None } else { self.of(version).sinks.load.as_ref() }
    }

    #[inline]
    pub fn extent(&self, version: u64) -> Option<&Extent> {
        if self.unread.is_empty() { None } else { self.of(version).extent() }
    }

    /// Whether a missed cascade may have left some of the table's stored rows stale.
    #[inline]
    pub fn may_be_stale(&self, version: u64) -> bool {
        !self.unread.is_empty() && self.of(version).rechecked.is_some()
    }
}
