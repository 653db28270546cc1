use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Deserialize;
use smart_default::SmartDefault;

use crate::base::Size;
use crate::catalog::{Storage, Table, TableName};

const NOT_SET: Size = Size(u64::MAX);
const SPARE_SIZE: Size = Size::mib(10 << 10);

/// What to do when changes are missing from the stream, as when a cascade reaches rows that are not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GapPolicy {
    Stop,
    /// Publish a notice, go on, and publish the difference.
    Notice,
}

/// What to do when a cascade reaches a row of which some cells are not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UnavailablePolicy {
    /// Publish the row, and name those columns.
    Publish,
    Stop,
}

/// What to do when a table that is in no cascade cannot be followed or read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UnknownPolicy {
    SetAside,
    Stop,
}

/// The only tables that a relay looks at. By default it looks at all.
#[derive(Clone, Debug, Default)]
pub struct Scope(Option<Arc<BTreeSet<TableName>>>);

impl Scope {
    pub fn is_all(&self) -> bool {
        self.0.is_none()
    }

    pub fn names(&self, table: &TableName) -> bool {
        self.0.as_ref().is_some_and(|tables| tables.contains(table))
    }

    #[inline]
    pub fn covers(&self, table: &TableName) -> bool {
        self.0.is_none() || self.names(table)
    }
}

#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Tables to keep whatever their size, each as `db.table`, or `all`.
    pub tables: Vec<String>,
    /// If set, no other table is kept beyond this size.
    #[default(NOT_SET)]
    pub small_table_size: Size,
    /// The room for all other tables together. By default 10 GiB or a fifth of the volume, and no limit where `small_table_size` is set.
    pub(crate) spare_size: Option<Size>,
    #[default(GapPolicy::Notice)]
    pub on_gap: GapPolicy,
    #[default(UnavailablePolicy::Publish)]
    pub(crate) on_unavailable: UnavailablePolicy,
    #[default(UnknownPolicy::SetAside)]
    pub(crate) on_unknown: UnknownPolicy,
    #[serde(skip)]
    default_spare_size: Option<Size>,
    #[serde(skip)]
    pub(crate) scope: Scope,
}

impl Settings {
    /// The settings for a relay that knows the changes of `tables`, and keeps no more than that takes.
    /// They must include all that cascade into them.
    pub(crate) fn only_for(tables: BTreeSet<TableName>) -> Self {
        Self {
            spare_size: Some(Size(0)),
            on_gap: GapPolicy::Stop,
            scope: Scope(Some(Arc::new(tables))),
            ..Self::default()
        }
    }

    /// Whether fkrelay makes up for missing changes by itself.
    pub(crate) fn heals(&self) -> bool {
        self.on_gap == GapPolicy::Notice
    }

    /// The room for the tables that nothing requires.
    pub(crate) fn spare_bytes(&self) -> u64 {
        let default = if self.limits_each_table() { NOT_SET } else { self.default_spare_size.unwrap_or(SPARE_SIZE) };
        self.spare_size.unwrap_or(default).0
    }

    /// Tables that may never be needed must not fill a small volume unasked. One is there three times while it is read.
    pub(crate) fn fit_default_to_volume(&mut self, volume_bytes: u64) {
        self.default_spare_size = Some(Size(SPARE_SIZE.0.min(volume_bytes / 5)));
    }

    #[inline]
    pub(crate) fn largest_spare_table(&self) -> u64 {
        self.small_table_size.0.min(self.spare_bytes())
    }

    pub(crate) fn limits_each_table(&self) -> bool {
        self.small_table_size != NOT_SET
    }

    /// Which of `sizes` fit into `room` together, smallest first.
    pub(crate) fn fitting<T>(&self, mut sizes: Vec<(u64, T)>, mut room: u64) -> impl Iterator<Item = (u64, T)> {
        sizes.sort_by_key(|(bytes, _)| *bytes);
        sizes.into_iter().take_while(move |(bytes, _)| {
            let fits = *bytes <= room.min(self.small_table_size.0);
            room = room.saturating_sub(*bytes);
            fits
        })
    }

    /// Whether the config names `table`.
    pub(crate) fn names(&self, table: &Table) -> bool {
        let TableName { database, table: name } = &table.name;
        let is_named = |entry: &String| {
            entry == "all"
                || entry.strip_prefix(database.as_str()).and_then(|rest| rest.strip_prefix('.')) == Some(name)
        };
        !table.is_sequence() && self.tables.iter().any(is_named)
    }

    /// Whether `table` is kept at any size.
    pub fn requires(&self, table: &Table) -> bool {
        (table.is_child() || self.names(table)) && self.may_keep(table)
    }

    #[inline]
    pub(super) fn may_keep(&self, table: &Table) -> bool {
        // A sequence logs its changes as inserts into its one row.
        table.storage != Storage::Nothing && !table.is_sequence() && self.scope.covers(&table.name)
    }
}
