//! Holding the catalog against the source's definitions when the log has caught up.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use smart_default::SmartDefault;

use crate::base::{Kind, Result, threads};
use crate::binlog::SourcePosition;
use crate::catalog::{self, Catalog, CatalogChange, Dialect, Table, TableName};
use crate::log::LogWriter;
use crate::source::{Source, impatient_connection};
use crate::state::State;

const PAUSE: Duration = Duration::from_secs(1);
/// Looking at all tables by routine takes no more than one part in so many of the time.
const ROUTINE_PAUSE_FACTOR: u32 = 200;

/// The source's definitions, as they were shortly before its binlog reached `position`.
struct Loaded {
    position: SourcePosition,
    catalog: Catalog,
    /// The tables that were loaded. `None` for all.
    names: Option<BTreeSet<TableName>>,
    took: Duration,
}

/// Loads definitions from the source in the background, and finds those that differ from the catalog's.
#[derive(SmartDefault)]
pub(super) struct Audit {
    covers_all: bool,
    /// The least time between two looks at all tables, and when the next is due. DDL can bypass the binlog.
    routine: Option<(Duration, Instant)>,
    /// The tables for the next look.
    due: BTreeSet<TableName>,
    /// The tables that have changed since the present look began.
    changed: BTreeSet<TableName>,
    /// Loading takes a round trip for each table and can wait for locks, so it has a thread.
    loader: Option<JoinHandle<Result<Loaded>>>,
    loaded: Option<Loaded>,
    #[default(Instant::now())]
    not_before: Instant,
    /// A statement shows in the definitions a moment before or after it is logged, so a difference
    /// counts only when it is seen twice. These are the source's definitions at the first sight.
    seen_once: BTreeMap<TableName, Option<Arc<Table>>>,
    /// The same for the databases that the catalog lacks.
    new_databases: BTreeSet<String>,
}

impl Audit {
    pub fn new(covers_all: bool, every: Option<Duration>) -> Self {
        Self { covers_all, routine: every.map(|every| (every, Instant::now() + every)), ..Self::default() }
    }

    pub fn note_change(&mut self, change: &CatalogChange) {
        let tables = change.tables.iter().flat_map(|table| table.before.iter().chain(&table.after));
        tables.for_each(|table| self.note_statement(&table.name));
    }

    /// Has the next look cover a table that a statement may have changed.
    pub fn note_statement(&mut self, name: &TableName) {
        if self.due.is_empty() {
            self.not_before = Instant::now() + PAUSE;
        }
        self.due.insert(name.clone());
        self.changed.insert(name.clone());
        self.seen_once.remove(name);
    }

    pub fn take_requests(&mut self, state: &mut State) {
        if let Some((every, due)) = self.routine.as_mut().filter(|(_, due)| *due <= Instant::now()) {
            (self.covers_all, *due) = (true, Instant::now() + *every);
        }
        for name in std::mem::take(&mut state.unaudited) {
            if !state.catalog.databases().contains_key(&name.database) {
                self.covers_all = true;
                self.changed.insert(name.clone());
            }
            self.due.insert(name);
        }
    }

    pub fn is_due(&self) -> bool {
        self.is_wanted() && Instant::now() >= self.not_before
    }

    pub fn is_wanted(&self) -> bool {
        !self.is_looking() && (self.covers_all || !self.due.is_empty())
    }

    pub fn is_looking(&self) -> bool {
        self.loader.is_some() || self.loaded.is_some()
    }

    pub fn is_under_way(&self) -> bool {
        self.is_looking() || !self.seen_once.is_empty() || !self.new_databases.is_empty()
    }

    pub fn abandon(&mut self) {
        (self.loader, self.loaded) = (None, None);
        self.seen_once.clear();
        self.new_databases.clear();
    }

    pub fn look(&mut self, source: &Source, state: &mut State) -> Result<()> {
        let dialect = state.dialect()?;
        self.not_before = Instant::now() + PAUSE;
        self.changed.clear();
        self.due.extend(state.holds.without_definitions().cloned());
        let (source, names) = (source.clone(), (!self.covers_all).then(|| self.due.clone()));
        // A statement that was not followed may have given a table a name that the catalog has never had.
        let known = state.holds.without_definitions().next().map(|_| state.catalog.clone());
        self.loader = Some(threads::spawn("audit", move || load(&source, &dialect, names, known))?);
        Ok(())
    }

    /// Compares once the log has reached what was loaded, but for the tables with DDL on the way.
    pub fn conclude(&mut self, state: &mut State, writer: &mut LogWriter, position: &SourcePosition) -> Result<()> {
        match self.loader.take_if(|loader| loader.is_finished()).map(threads::join).transpose() {
            // A table can vanish while it is being looked at. The stream does not depend on this.
            Err(error) if matches!(error.kind(), Kind::Connection | Kind::Source) => {
                tracing::warn!("cannot compare the catalog with the source now: {}", error.cause());
                self.abandon();
            }
            loaded => self.loaded = loaded?.or(self.loaded.take()),
        }
        let Some(Loaded { catalog: theirs, names, took, .. }) = self.loaded.take_if(|it| *position >= it.position)
        else {
            return Ok(());
        };
        self.take_requests(state);
        if names.is_none() {
            self.routine
                .iter_mut()
                .for_each(|(_, due)| *due = (*due).max(Instant::now() + took * ROUTINE_PAUSE_FACTOR));
            self.join_new_databases(state, writer, &theirs)?;
        }
        let (names, mut seen_once) = (names.unwrap_or_else(|| state.all_names(&theirs)), BTreeMap::new());
        for name in names.iter().filter(|name| !self.changed.contains(name)) {
            if self.new_databases.contains(&name.database) || (state.awaits_joining(name) && theirs.is_in_cascade(name))
            {
                self.covers_all = true;
                continue;
            }
            let (Some(difference), table) = (state.difference(&theirs, name), theirs.table(name).cloned()) else {
                self.due.remove(name);
                continue;
            };
            if self.seen_once.get(name) == Some(&table) {
                let remarks = state.reconciling(writer, &theirs, name, &difference)?;
                state.log_remarks(writer, remarks)?;
            } else {
                self.due.insert(name.clone());
                seen_once.insert(name.clone(), table);
            }
        }
        self.seen_once = seen_once;
        Ok(())
    }

    /// `theirs` has all tables.
    fn join_new_databases(&mut self, state: &mut State, writer: &mut LogWriter, theirs: &Catalog) -> Result<()> {
        let earlier = std::mem::replace(&mut self.new_databases, state.new_databases(theirs));
        let is_steady =
            earlier == self.new_databases && !self.changed.iter().any(|name| earlier.contains(&name.database));
        if is_steady && !earlier.is_empty() {
            let remarks = state.joining(writer, theirs)?;
            state.log_remarks(writer, remarks)?;
            self.new_databases.clear();
        }
        self.covers_all = !self.new_databases.is_empty();
        Ok(())
    }
}

/// Loads the definitions of `names`, or else of all tables. With `known`, also those that this catalog lacks.
fn load(
    source: &Source,
    dialect: &Dialect,
    mut names: Option<BTreeSet<TableName>>,
    known: Option<Catalog>,
) -> Result<Loaded> {
    let mut connection = impatient_connection(source)?;
    let (mut catalog, began) = (Catalog::default(), Instant::now());
    if let Some(names) = &mut names {
        if let Some(known) = known {
            let (_, listed) = catalog::load_names(&mut connection, dialect)?;
            names.extend(listed.into_iter().filter(|name| known.table(name).is_none()));
        }
        catalog::load_into(&mut catalog, &mut connection, dialect, &Vec::from_iter(names.iter().cloned()))?;
    } else {
        catalog = catalog::load_with_opaque(&mut connection, dialect)?;
    }
    let position = connection.binlog_status()?.position;
    connection.close();
    Ok(Loaded { position, catalog, names, took: began.elapsed() })
}
