//! Holding the catalog against the source's definitions when the log has caught up.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::binlog::SourcePosition;
use crate::catalog::{self, Catalog, CatalogChange, Dialect, TableName};
use crate::error::{Kind, Result};
use crate::source::{Source, impatient_connection};
use crate::state::{all_names, require_same};
use crate::threads;

const PAUSE: Duration = Duration::from_secs(1);

/// The source's definitions, as they were shortly before its binlog reached `position`.
struct Loaded {
    position: SourcePosition,
    catalog: Catalog,
}

pub(super) struct Audit {
    covers_all: bool,
    changed: BTreeSet<TableName>,
    /// Loading takes a round trip for each table and can wait for locks, so it has a thread.
    loader: Option<JoinHandle<Result<Loaded>>>,
    loaded: Option<Loaded>,
    not_before: Instant,
    /// A statement shows in the definitions a moment before or after it is logged, so a
    /// difference counts only when it is seen twice.
    has_seen_difference: bool,
}

impl Audit {
    pub fn new(covers_all: bool) -> Self {
        Self {
            covers_all,
            changed: BTreeSet::new(),
            loader: None,
            loaded: None,
            not_before: Instant::now(),
            has_seen_difference: false,
        }
    }

    pub fn note_change(&mut self, change: &CatalogChange) {
        let tables = change.tables.iter().flat_map(|table| table.before.iter().chain(&table.after));
        self.changed.extend(tables.map(|table| table.name.clone()));
        self.abandon();
        self.not_before = Instant::now() + PAUSE;
    }

    pub fn is_due(&self) -> bool {
        self.is_wanted() && Instant::now() >= self.not_before
    }

    pub fn is_wanted(&self) -> bool {
        !self.is_looking() && (self.covers_all || !self.changed.is_empty())
    }

    pub fn is_looking(&self) -> bool {
        self.loader.is_some() || self.loaded.is_some()
    }

    pub fn is_under_way(&self) -> bool {
        self.is_looking() || self.has_seen_difference
    }

    pub fn abandon(&mut self) {
        (self.loader, self.loaded, self.has_seen_difference) = (None, None, false);
    }

    pub fn look(&mut self, source: &Source, dialect: Arc<Dialect>) -> Result<()> {
        self.not_before = Instant::now() + PAUSE;
        let (source, names) =
            (source.clone(), (!self.covers_all).then(|| self.changed.iter().cloned().collect::<Vec<_>>()));
        self.loader = Some(threads::spawn("audit", move || load(&source, &dialect, names.as_deref()))?);
        Ok(())
    }

    /// Compares once the log has reached what was loaded, with no DDL on the way.
    pub fn conclude(&mut self, ours: &Catalog, position: &SourcePosition) -> Result<()> {
        match self.loader.take_if(|loader| loader.is_finished()).map(threads::join).transpose() {
            // A table can vanish while it is being looked at. The stream does not depend on this.
            Err(error) if matches!(error.kind(), Kind::Connection | Kind::Source) => {
                tracing::warn!("cannot compare the catalog with the source now: {}", error.cause());
                self.abandon();
            }
            loaded => self.loaded = loaded?.or(self.loaded.take()),
        }
        let Some(Loaded { catalog: theirs, .. }) = self.loaded.take_if(|loaded| *position >= loaded.position) else {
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

/// Without `names`, all tables.
fn load(source: &Source, dialect: &Dialect, names: Option<&[TableName]>) -> Result<Loaded> {
    let mut connection = impatient_connection(source)?;
    let mut catalog = Catalog::default();
    match names {
        None => catalog = catalog::load(&mut connection, dialect)?,
        Some(names) => catalog::load_tables(&mut connection, dialect, names)?
            .into_iter()
            .for_each(|table| catalog.insert(table.into())),
    }
    let position = connection.binlog_status()?.position;
    connection.close();
    Ok(Loaded { position, catalog })
}
