//! Which tables each sink has been given whole.
//!
//! A sink that is not configured in this run still has its cursor, and reads all of this run's log
//! when it returns. So each has a list of its own, and a run's filters touch only its own sink's.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::catalog::{RowFate, Storage, Table, TableChange};
use crate::sink::{Rules, Selection};

/// A sequence's one row is its counter, and no data.
pub fn wants_snapshot(selection: Option<&Selection>, table: &Table) -> bool {
    !table.is_sequence() && selection.is_some_and(|selection| selection.wants_snapshot(table))
}

/// For each sink, the table versions of which it needs no snapshot.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Published {
    /// Table versions, by the sink's name.
    by_sink: BTreeMap<String, BTreeSet<u64>>,
    /// The sink that is reading the log.
    active: Option<String>,
    /// The rules of each sink's last run. The checkpoints of earlier versions lack them.
    #[serde(default)]
    pub rules: BTreeMap<String, Rules>,
    /// Whether the last run was without replication clients.
    #[serde(default)]
    pub lacks_clients: bool,
    /// The table versions that a sink has had under a rule that is lifted since.
    #[serde(default)]
    pub outdated: BTreeSet<u64>,
}

impl Published {
    /// Gives each of `sinks` that has no list yet the list `versions`.
    pub fn add_sinks(&mut self, sinks: Vec<String>, versions: &BTreeSet<u64>) {
        for sink in sinks {
            self.by_sink.entry(sink).or_insert_with(|| versions.clone());
        }
    }

    /// Empties the list of a sink that starts anew.
    pub fn clear(&mut self, sink: &str) {
        self.by_sink.insert(sink.to_owned(), BTreeSet::new());
    }

    /// Whether the sink has ever read the log.
    pub fn knows(&self, sink: &str) -> bool {
        self.by_sink.contains_key(sink)
    }

    pub fn active_sink(&self) -> Option<&str> {
        self.active.as_deref()
    }

    /// Makes `sink` the one that reads. Of `tables` it keeps those that it selects: the changes of the others pass it by.
    pub fn activate<'a>(
        &mut self,
        sink: Option<&str>,
        selection: Option<&Selection>,
        tables: impl Iterator<Item = &'a Table>,
    ) {
        self.active = sink.map(str::to_owned);
        self.rules.extend(sink.zip(selection).map(|(sink, selection)| (sink.to_owned(), selection.rules.clone())));
        if let Some(sink) = sink {
            let versions = self.by_sink.entry(sink.to_owned()).or_default();
            *versions = tables
                .filter(|table| versions.contains(&table.version) && wants_snapshot(selection, table))
                .map(|table| table.version)
                .collect();
        }
    }

    pub fn is_lacked_by(&self, sink: &str, version: u64) -> bool {
        self.by_sink.get(sink).is_some_and(|versions| !versions.contains(&version))
    }

    pub fn is_held_by(&self, sink: &str, version: u64) -> bool {
        self.by_sink.get(sink).is_some_and(|versions| versions.contains(&version))
    }

    /// Records a snapshot for one sink, or for all.
    pub fn insert(&mut self, version: u64, only_for: Option<&str>) {
        for (_, versions) in self.by_sink.iter_mut().filter(|(sink, _)| only_for.is_none_or(|only| only == *sink)) {
            versions.insert(version);
        }
    }

    /// The sinks that have the table `from`, and no others, count as having `to`.
    pub fn hand_over(&mut self, from: u64, to: u64) {
        for versions in self.by_sink.values_mut().chain([&mut self.outdated]) {
            versions.remove(&to);
            if versions.remove(&from) {
                versions.insert(to);
            }
        }
    }

    pub fn remove(&mut self, version: u64) {
        self.by_sink.values_mut().for_each(|versions| _ = versions.remove(&version));
    }

    /// `is_wanted` says whether the active sink publishes a table. A table that `has_unseen_rows` needs a new snapshot.
    pub fn follow(&mut self, change: &TableChange, has_unseen_rows: bool, is_wanted: impl Fn(&Table) -> bool) {
        if change.before.as_ref().is_some_and(|before| self.outdated.remove(&before.version)) {
            self.outdated.extend(change.after.as_ref().map(|after| after.version));
        }
        for (sink, versions) in &mut self.by_sink {
            // A table that the log has seen from its creation needs no snapshot.
            let is_whole = change
                .before
                .as_ref()
                .map_or(change.rows == RowFate::Emptied, |before| versions.remove(&before.version));
            let is_whole = is_whole && !has_unseen_rows;
            if let Some(after) = change
                .after
                .as_ref()
                .filter(|after| after.storage == Storage::Rows)
                .filter(|after| is_whole && (self.active.as_ref() != Some(sink) || is_wanted(after)))
            {
                versions.insert(after.version);
            }
        }
    }
}
