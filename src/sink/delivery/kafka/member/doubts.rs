//! The tables for which consumers may not hold what this log says. They are stored beside the sink's cursor, and before
//! it, so fields may only be added.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Context, require_same_source};
use crate::base::{OnDisk, Result, if_present, write_json};
use crate::catalog::{Table, TableName};
use crate::log::{Log, LogPosition};
use crate::sink::delivery::kafka::cursor::StoredCursor;
use crate::sink::model::fingerprint::Fingerprint;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Doubts {
    /// That of the cursors which are known to be of this source.
    pub stream: Option<u64>,
    /// How many of Kafka's disturbances are this log's own, or have been taken into `tables`.
    pub disturbances: u64,
    /// Those of the last cursor that was seen or written.
    pub settings: Option<Fingerprint>,
    /// All tables are in doubt, and their names are yet to be asked for.
    pub is_for_all: bool,
    /// Each with the first of its repairs that was passed over. One that is not published stays, in case it comes to be.
    #[serde(with = "as_pairs")]
    pub tables: BTreeMap<TableName, Option<LogPosition>>,
}

/// JSON's keys can only be text.
mod as_pairs {
    use serde::{Deserialize, Deserializer, Serializer};

    type Tables = super::BTreeMap<super::TableName, Option<super::LogPosition>>;

    pub fn serialize<S: Serializer>(tables: &Tables, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(tables)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Tables, D::Error> {
        Vec::deserialize(deserializer).map(Tables::from_iter)
    }
}

/// The doubts, and their file.
pub struct DoubtFile {
    pub doubts: Doubts,
    /// The tables that have been doubted anew, for whoever is about to clear them.
    pub news: BTreeSet<TableName>,
    saved: Doubts,
    path: PathBuf,
}

impl DoubtFile {
    pub fn open(log: &Log) -> Result<Self> {
        let path = log.folder().join("doubts-kafka.json");
        let doubts = match if_present(std::fs::read(&path)).on(&path)? {
            None => Doubts::default(),
            Some(json) => serde_json::from_slice(&json).unwrap_or_else(|error| {
                tracing::warn!("{} is damaged, so all tables are checked: {error}", path.display());
                Doubts { is_for_all: true, ..Doubts::default() }
            }),
        };
        Ok(Self { news: doubts.tables.keys().cloned().collect(), saved: doubts.clone(), doubts, path })
    }

    pub fn save(&mut self) -> Result<()> {
        if self.saved != self.doubts {
            write_json(&self.path, &self.doubts)?;
            self.saved = self.doubts.clone();
        }
        Ok(())
    }

    /// `repair` is where the log has one that Kafka is not given.
    pub fn add(&mut self, table: &TableName, repair: Option<LogPosition>) {
        let first = self.doubts.tables.entry(table.clone()).or_default();
        *first = first.or(repair);
        self.news.insert(table.clone());
    }

    /// Takes the catalog's `tables` for all that are in doubt, and forgets those that are gone.
    pub fn resolve(&mut self, tables: &[Arc<Table>], context: &Context) {
        let published = tables.iter().filter(|it| context.selection.publishes_version(it) && !it.is_sequence());
        if std::mem::take(&mut self.doubts.is_for_all) {
            published.for_each(|table| self.add(&table.name, None));
        }
        let present = BTreeSet::from_iter(tables.iter().filter(|it| !it.is_sequence()).map(|it| &it.name));
        self.doubts.tables.retain(|name, _| present.contains(name) || !context.selection.publishes(name));
    }

    /// The published tables that are in doubt, as far as they are named.
    pub fn published<'a>(&'a self, context: &'a Context) -> impl Iterator<Item = &'a TableName> {
        self.doubts.tables.keys().filter(|name| context.selection.publishes(name))
    }

    /// Takes in what a cursor says. Fails if it is of another source.
    pub fn learn(&mut self, stored: &StoredCursor, context: &Context) -> Result<()> {
        let is_own = stored.log_id == context.log.id();
        let Some(place) = &stored.place else {
            self.doubts.is_for_all |= !is_own;
            return Ok(());
        };
        if !is_own && (stored.stream.is_none() || stored.stream != self.doubts.stream) {
            (!context.is_source_known)
                .then(|| require_same_source(&context.source, &place.source, false))
                .transpose()?;
            self.doubts.is_for_all = true;
        }
        if is_own || place.source != Default::default() {
            self.doubts.stream = stored.stream;
        }
        let (disturbances, seen) = (&place.disturbances, self.doubts.disturbances);
        self.doubts.is_for_all |= disturbances.unnamed > seen || disturbances.count < seen;
        disturbances.tables.iter().filter(|(_, number)| *number > seen).for_each(|(table, _)| self.add(table, None));
        self.doubts.disturbances = disturbances.count;
        if let Some(theirs) = &stored.settings {
            // The leader may have begun to leave out a table that this member publishes.
            let is_new = self.doubts.settings.as_ref().is_some_and(|it| !it.has_table_filters_of(theirs));
            self.doubts.is_for_all |= is_new && !theirs.has_table_filters_of(&context.settings);
            self.doubts.settings = Some(theirs.clone());
        }
        Ok(())
    }
}
