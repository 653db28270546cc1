//! The catalog at one binlog position, loaded while DDL goes on.
//!
//! `information_schema` has no snapshots. So the binlog is read across each load, and the tables
//! that DDL has touched meanwhile are loaded again. Statements on other tables are followed as the
//! stream would follow them. Each round is shorter than the one before.

use super::dump::Dump;
use super::locks::{impatient_connection, retry_if_blocked};
use super::resume::{gtids_at, identify};
use super::server::Source;
use super::snapshot::format_at;
use crate::base::{Error, Result, Setback};
use crate::binlog::{FormatDescription, GtidEvent, QueryEvent, SourcePosition};
use crate::catalog::ddl::{self, Effect, Statement, Subjects};
use crate::catalog::{self, Catalog, Dialect};
use crate::log::SourceState;
use crate::sql::{Connection, Oracle};

const MOST_ROUNDS: usize = 100;

/// Where a log can begin.
pub struct Opening {
    pub state: SourceState,
    pub format: FormatDescription,
    pub catalog: Catalog,
}

/// One load, and the statements that were logged around it.
struct OpeningRound<'a> {
    dialect: &'a Dialect,
    oracle: &'a mut Oracle,
    catalog: &'a mut Catalog,
    /// What was loaded, and shows every statement up to the position. `None` if all was, after the first statement.
    loaded: Option<(Subjects, SourcePosition)>,
    /// What must be loaded again.
    stale: Subjects,
}

impl Opening {
    /// A transient failure calls for another try.
    pub fn find(source: &Source, dialect: &Dialect) -> Result<Self> {
        let (mut connection, mut oracle) = (impatient_connection(source)?, source.oracle());
        let mut origin = identify(&mut connection)?;
        let mut position = source.await_commits(&mut connection, &[])?;
        // MySQL's set can be ahead of `position`, but not of the end of the first round.
        let mut gtids = connection.binlog_status()?.executed;
        let (mut catalog, mut loaded) =
            (catalog::load_with_opaque(&mut connection, dialect).map_err(retry_if_blocked)?, None);
        for _ in 0..MOST_ROUNDS {
            let end = connection.binlog_status()?.position;
            let (oracle, stale) = (&mut oracle, Subjects::default());
            let mut round = OpeningRound { dialect, oracle, catalog: &mut catalog, loaded, stale };
            if position < end {
                let mut dump = Dump::look_back(source, &position)?;
                while dump.position < end {
                    let received = dump.expect()?;
                    let event = received.event();
                    if QueryEvent::is_kind(event.header.kind) {
                        round.take(&QueryEvent::parse(&event)?, &dump.position)?;
                    } else if GtidEvent::is_kind(event.header.kind) {
                        GtidEvent::parse(&event)?.gtid.into_iter().for_each(|gtid| gtids.add(gtid));
                    }
                }
            }
            let stale = round.stale;
            position = end;
            if stale.is_empty() {
                if connection.version().is_mariadb() {
                    let gone = || Error::passing(Setback::SourceChanged, "the snapshot's binlog file is gone");
                    gtids = gtids_at(&mut connection, &position)?.ok_or_else(gone)?;
                }
                connection.close();
                let format;
                (format, origin.file_created) = format_at(source, &position)?;
                return Ok(Self { state: SourceState { origin, position, gtids }, format, catalog });
            }
            let shown_up_to = source.await_commits(&mut connection, &[])?;
            load_again(&mut connection, dialect, &stale, &mut catalog).map_err(retry_if_blocked)?;
            loaded = Some((stale, shown_up_to));
        }
        Err(Error::passing(Setback::SourceChanged, "one table's definition keeps changing while it is being loaded"))
    }
}

impl OpeningRound<'_> {
    /// `end` is where the statement ends in the binlog.
    fn take(&mut self, query: &QueryEvent<'_>, end: &SourcePosition) -> Result<()> {
        if query.is_transaction_control() {
            return Ok(());
        }
        let (database, session) = (String::from_utf8_lossy(query.database), query.session()?);
        let statement = Statement { sql: &query.sql, database: &database, session: &session };
        let (mut subjects, is_drop) = Subjects::of(self.dialect, &statement, self.oracle).map_err(|error| {
            Error::passing(Setback::SourceChanged, format!("a statement was not understood: {}", error.cause()))
        })?;
        if subjects.is_empty() {
            return Ok(());
        }
        // A dropped table is gone whatever it was, so its later statements can be followed. Loading
        // alone would never catch up with a table that is made and dropped without pause.
        if let Some((loaded, shown_up_to)) = &mut self.loaded
            && is_drop
            && query.error_code == 0
            && end > shown_up_to
        {
            for name in &subjects.tables {
                self.catalog.remove(name);
                self.stale.tables.remove(name);
                loaded.tables.remove(name);
            }
            return Ok(());
        }
        subjects.tables.extend(subjects.copied.take());
        // A child's keys follow the names of its parent and of the parent's columns.
        let children = subjects.tables.iter().flat_map(|name| self.catalog.references_to(name));
        let children: Vec<_> = children.map(|reference| reference.child.name.clone()).collect();
        subjects.tables.extend(children);
        let is_settled = match &self.loaded {
            _ if self.stale.overlaps(&subjects) => false,
            _ if subjects.tables.iter().any(|name| self.catalog.opaque(name).is_some()) => false,
            None => false,
            Some((loaded, shown_up_to)) if loaded.overlaps(&subjects) => {
                end <= shown_up_to && loaded.has_all(&subjects)
            }
            Some(_) => query.error_code == 0 && self.follow(&statement),
        };
        if !is_settled {
            self.stale.add(subjects);
        }
        Ok(())
    }

    /// Returns false if the statement's tables must be loaded instead.
    fn follow(&mut self, statement: &Statement<'_>) -> bool {
        let change = match ddl::interpret(self.catalog, self.dialect, statement, self.oracle) {
            Ok(Effect::Schema { change, .. }) => change,
            outcome => return outcome.is_ok(),
        };
        // MariaDB can log one ALTER twice, and a new key depends on its parent's definition.
        let is_plain = change.tables.iter().all(|table| match (&table.before, &table.after) {
            (Some(before), Some(after)) => before == after,
            (_, after) => after.iter().flat_map(|after| &after.foreign_keys).all(|key| {
                !self.stale.has_table(&key.parent) && self.loaded.iter().all(|(it, _)| !it.has_table(&key.parent))
            }),
        });
        if is_plain {
            self.catalog.apply(&change);
        }
        is_plain
    }
}

fn load_again(connection: &mut Connection, dialect: &Dialect, stale: &Subjects, catalog: &mut Catalog) -> Result<()> {
    let mut names = stale.tables.clone();
    if !stale.databases.is_empty() {
        let (databases, listed) = catalog::load_names(connection, dialect)?;
        names.extend(listed.into_iter().filter(|name| stale.has_table(name)));
        for database in &stale.databases {
            names.extend(catalog.tables_in(database).map(|table| table.name.clone()));
            names.extend(catalog.opaque_tables().map(|(name, _)| name.clone()).filter(|it| it.database == *database));
            catalog.set_database(database, databases.databases().get(database).cloned());
        }
    }
    names.iter().for_each(|name| catalog.remove(name));
    catalog::load_into(catalog, connection, dialect, &Vec::from_iter(names))
}
