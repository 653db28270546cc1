//! Holding the catalog against `information_schema` when the log has caught up.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::binlog::SourcePosition;
use crate::catalog::{self, Catalog, CatalogChange, Dialect, TableName};
use crate::error::{Error, Kind, Result};
use crate::source::Source;

const PAUSE: Duration = Duration::from_secs(1);

pub(super) fn drift(table: &TableName, difference: &str) -> Error {
    Error::new(Kind::Drift, format!("{table} is not as fkrelay knows it: {difference}")).remedy(
        "run `fkrelay verify --repair` to take the schema anew; this follows DDL that bypassed the binlog or was skipped",
    )
}

/// Fails unless both catalogs have the same definition of each of `names`, or neither has one.
pub(super) fn require_same<'a>(
    ours: &Catalog,
    theirs: &Catalog,
    names: impl IntoIterator<Item = &'a TableName>,
) -> Result<()> {
    for name in names {
        let difference = match (ours.table(name), theirs.table(name)) {
            (Some(ours), Some(theirs)) => ours.difference(theirs),
            (Some(_), None) => Some("the source has no such table".to_owned()),
            (None, Some(_)) => Some("no statement created it".to_owned()),
            (None, None) => None,
        };
        if let Some(difference) = difference {
            return Err(drift(name, &difference));
        }
    }
    Ok(())
}

pub(super) fn all_names(catalogs: [&Catalog; 2]) -> impl Iterator<Item = &TableName> {
    catalogs.into_iter().flat_map(Catalog::tables).map(|table| &table.name)
}

/// What `information_schema` showed shortly before the source's binlog reached a position.
struct Sighting {
    to: SourcePosition,
    catalog: Catalog,
}

pub(super) struct Audit {
    covers_all: bool,
    changed: BTreeSet<TableName>,
    sighting: Option<Sighting>,
    not_before: Instant,
    /// A statement shows in `information_schema` a moment before or after it is logged, so a
    /// difference counts only when it is seen twice.
    has_seen_difference: bool,
}

impl Audit {
    pub fn new(covers_all: bool) -> Self {
        Self {
            covers_all,
            changed: BTreeSet::new(),
            sighting: None,
            not_before: Instant::now(),
            has_seen_difference: false,
        }
    }

    pub fn note_change(&mut self, change: &CatalogChange) {
        let tables = change.tables.iter().flat_map(|table| table.before.iter().chain(&table.after));
        self.changed.extend(tables.map(|table| table.name.clone()));
        self.sighting = None;
        self.has_seen_difference = false;
        self.not_before = Instant::now() + PAUSE;
    }

    pub fn is_due(&self) -> bool {
        self.is_wanted() && Instant::now() >= self.not_before
    }

    pub fn is_wanted(&self) -> bool {
        self.sighting.is_none() && (self.covers_all || !self.changed.is_empty())
    }

    pub fn is_under_way(&self) -> bool {
        self.sighting.is_some() || self.has_seen_difference
    }

    pub fn abandon(&mut self) {
        self.sighting = None;
    }

    pub fn look(&mut self, source: &Source, dialect: &Dialect) -> Result<()> {
        self.not_before = Instant::now() + PAUSE;
        let mut connection = source.connect()?;
        let mut catalog = Catalog::default();
        if self.covers_all {
            catalog = catalog::load(&mut connection, dialect)?;
        } else {
            let names: Vec<TableName> = self.changed.iter().cloned().collect();
            catalog::load_tables(&mut connection, dialect, &names)?
                .into_iter()
                .for_each(|table| catalog.insert(table.into()));
        }
        self.sighting = Some(Sighting { to: connection.binlog_status()?.position, catalog });
        connection.close();
        Ok(())
    }

    /// Compares once the log has reached the sighting with no DDL on the way.
    pub fn conclude(&mut self, ours: &Catalog, position: &SourcePosition) -> Result<()> {
        let Some(Sighting { catalog: theirs, .. }) = self.sighting.take_if(|sighting| *position >= sighting.to) else {
            return Ok(());
        };
        let outcome = if self.covers_all {
            require_same(ours, &theirs, all_names([ours, &theirs]))
        } else {
            require_same(ours, &theirs, &self.changed)
        };
        match outcome {
            Ok(()) => *self = Self::new(false),
            Err(error) if self.has_seen_difference => return Err(error),
            Err(_) => self.has_seen_difference = true,
        }
        Ok(())
    }
}
