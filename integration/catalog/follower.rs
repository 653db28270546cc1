//! Runs DDL on a server, follows it from the server's binlog, and compares the two.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;

use fkrelay::internals::base::{Error, Result, Stop};
use fkrelay::internals::binlog::event::kind;
use fkrelay::internals::binlog::{Event, QueryEvent, Session, TableMap};
use fkrelay::internals::catalog::ddl::{self, Effect, Statement};
use fkrelay::internals::catalog::{self, Catalog, ColumnDefault, Dialect, RowFate, Table, TableChange};
use fkrelay::internals::value::RowConverter;
use fkrelay::internals::{Connection, Oracle};

use super::witnesses;
use crate::harness::{Server, Sql};

pub enum Failure {
    /// The server refused the statement.
    Refused(Error),
    Unreadable(Error),
    Differs(String),
}

pub struct Follower<'a> {
    server: &'a Server,
    pub session: Sql,
    /// Has no more than the grants that fkrelay asks for.
    reader: Connection,
    witness: Sql,
    binlog: File,
    pub oracle: Oracle,
    pub dialect: Dialect,
    pub catalog: Catalog,
    pub table_maps_checked: usize,
    /// The statements after which a table's rows, or all cells of a column, would be unknown.
    pub lossy: Vec<String>,
}

/// A connection with SELECT and the replication grants alone.
pub fn read_only(server: &Server) -> Connection {
    let user = "reader@'127.0.0.1'";
    let grants = "SELECT, REPLICATION SLAVE, REPLICATION CLIENT";
    server.sql().run(&format!("CREATE USER IF NOT EXISTS {user}; GRANT {grants} ON *.* TO {user}"));
    let mut endpoint = server.endpoint();
    "reader".clone_into(&mut endpoint.user);
    Connection::open(&endpoint).unwrap()
}

impl<'a> Follower<'a> {
    /// Starts from an empty database called `app`.
    pub fn new(server: &'a Server) -> Self {
        let session = server.fresh_app();
        let mut reader = read_only(server);
        let dialect = Dialect::load(&mut reader).unwrap();
        let mut witness = server.sql();
        witness.run("SET sql_mode = '', foreign_key_checks = 0");
        let file = witness.value(dialect.version.show_binlog_status());
        let mut binlog = File::open(server.home().join("data").join(file)).unwrap();
        binlog.seek(SeekFrom::End(0)).unwrap();
        let catalog = catalog::load(&mut reader, &dialect).unwrap();
        let oracle = Oracle::new(vec![server.endpoint()], Stop::default());
        Self {
            server,
            session,
            reader,
            witness,
            binlog,
            oracle,
            dialect,
            catalog,
            table_maps_checked: 0,
            lossy: Vec::new(),
        }
    }

    /// Drops every database, and begins a new session in an empty `app`.
    pub fn start_over(&mut self) {
        self.session = self.server.fresh_app();
        assert!(self.reload());
    }

    /// Returns whether the server's schema could be read.
    pub fn reload(&mut self) -> bool {
        self.new_events(|_| {});
        catalog::load(&mut self.reader, &self.dialect).map(|loaded| self.catalog = loaded).is_ok()
    }

    /// The effect of the last statement that `sql` logged, after all checks have passed.
    #[track_caller]
    pub fn run(&mut self, sql: &str) -> Effect {
        match self.step(sql.as_bytes()) {
            Ok(effect) => effect,
            Err(failure) => panic!("{sql:.400}\n{failure}"),
        }
    }

    pub fn step(&mut self, sql: &[u8]) -> Result<Effect, Failure> {
        let outcome = self.session.0.execute_bytes(sql);
        // A statement that fails may have done, and logged, a part of its work.
        let mut effects = self.follow_binlog().map_err(Failure::Unreadable)?;
        if let (Err(error), true) = (&outcome, effects.is_empty()) {
            return Err(Failure::Refused(error.clone()));
        }
        let loaded = catalog::load(&mut self.reader, &self.dialect).map_err(Failure::Unreadable)?;
        compare_catalogs(&self.catalog, &loaded).map_err(Failure::Differs)?;
        for effect in &effects {
            let Effect::Schema { change, .. } = effect else { continue };
            for table in change.tables.iter().filter_map(|change| loaded.table(&change.after.as_ref()?.name)) {
                witnesses::information_schema(&mut self.witness, table).map_err(Failure::Differs)?;
                self.check_table_map(table).map_err(Failure::Differs)?;
            }
        }
        outcome.map_err(Failure::Refused)?;
        Ok(effects.pop().unwrap_or(Effect::Nothing))
    }

    fn follow_binlog(&mut self) -> Result<Vec<Effect>> {
        let mut queries = Vec::new();
        self.new_events(|event| {
            if QueryEvent::is_kind(event.header.kind) {
                let query = QueryEvent::parse(&event).unwrap();
                let database = String::from_utf8(query.database.to_vec()).unwrap();
                queries.push((query.sql.to_vec(), database, query.session().unwrap(), query.error_code));
            }
        });
        let mut effects = Vec::new();
        for (sql, database, session, error_code) in
            queries.iter().filter(|(sql, ..)| !matches!(&sql[..], b"BEGIN" | b"COMMIT"))
        {
            let statement = Statement { sql, database, session };
            let interpret = if *error_code == 0 { ddl::interpret } else { ddl::interpret_failed };
            let effect = interpret(&self.catalog, &self.dialect, &statement, &mut self.oracle)?;
            if let Effect::Schema { change, .. } = &effect {
                assert!(ddl::may_change_tables(&self.dialect, &statement));
                if change.tables.iter().any(|table| self.loses_knowledge(table, session)) {
                    self.lossy.push(String::from_utf8_lossy(sql).into_owned());
                }
                self.catalog.apply(change);
            }
            effects.push(effect);
        }
        Ok(effects)
    }

    fn loses_knowledge(&mut self, change: &TableChange, session: &Session) -> bool {
        match change {
            TableChange { before: Some(before), after: Some(after), rows: RowFate::Carried(origins) } => {
                let plan = RowConverter::new(before, after, origins, session, self.dialect.version, &mut self.oracle);
                plan.unwrap().loses_a_column()
            }
            _ => matches!(change.rows, RowFate::Unknown(_)),
        }
    }

    fn new_events(&mut self, mut visit: impl FnMut(Event<'_>)) {
        let mut bytes = Vec::new();
        self.binlog.read_to_end(&mut bytes).unwrap();
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let (event, tail) = rest.split_at(Event::framed_length(rest).unwrap());
            visit(Event::parse(event).unwrap());
            rest = tail;
        }
    }

    /// Writes a row and deletes it. A table that takes no row of defaults goes unchecked.
    fn check_table_map(&mut self, table: &Table) -> Result<(), String> {
        let name = &table.name;
        let write = match table.engine.as_str() {
            "sequence" => format!("DO NEXTVAL({name})"),
            _ => format!("INSERT IGNORE INTO {name} () VALUES (); DELETE FROM {name}"),
        };
        let _ = self.witness.0.execute(&write);
        let (flavor, mut verdict) = (self.dialect.version.flavor, None);
        self.new_events(|event| {
            if event.header.kind == kind::TABLE_MAP {
                let map = TableMap::parse(TableMap::split_id(event.body).unwrap().1).unwrap();
                if (map.database, map.table) == (&name.database, &name.table) {
                    verdict = Some(witnesses::table_map(&map, table, flavor));
                }
            }
        });
        self.table_maps_checked += usize::from(verdict.is_some());
        verdict.unwrap_or(Ok(()))
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Refused(error) => write!(f, "refused: {error}"),
            Self::Unreadable(error) => write!(f, "unreadable: {error}"),
            Self::Differs(difference) => write!(f, "differs: {difference}"),
        }
    }
}

fn compare_catalogs(followed: &Catalog, loaded: &Catalog) -> Result<(), String> {
    // The server cannot show a MERGE table while one of its parts is missing or different.
    let is_shown = |table: &&Arc<Table>| table.engine != "mrg_myisam" || loaded.table(&table.name).is_some();
    let names =
        |catalog: &Catalog| catalog.tables().filter(is_shown).map(|table| table.name.to_string()).collect::<Vec<_>>();
    witnesses::same("databases", followed.databases(), loaded.databases())?;
    witnesses::same("tables", names(followed), names(loaded))?;
    for (ours, theirs) in followed.tables().filter(is_shown).zip(loaded.tables()) {
        if let Some(difference) = ours.difference(theirs) {
            return Err(format!("{}: {difference}", ours.name));
        }
        let (ours, theirs) = (without_spelling(ours), without_spelling(theirs));
        witnesses::same("indexes", describe_indexes(&ours), describe_indexes(&theirs))?;
        ours.columns.iter().zip(&theirs.columns).try_for_each(|(a, b)| witnesses::same("column", a, b))?;
        witnesses::same("table", ours, theirs)?;
    }
    Ok(())
}

fn describe_indexes(table: &Table) -> Vec<String> {
    let describe = |index: &catalog::Index| {
        let parts = index.parts.iter().map(|part| (part.column, part.prefix, part.descending));
        format!("{} {:?} hashed={} {:?}", index.name, index.kind, index.hashed, parts.collect::<Vec<_>>())
    };
    table.indexes.iter().map(describe).collect()
}

/// The server rewrites defaults and expressions, and does not show which indexes are implicit.
fn without_spelling(table: &Table) -> Table {
    let mut table = Table { engine_doubt: None, ..table.clone() };
    for column in &mut table.columns {
        (column.default, column.shown_default, column.is_boolean) = (ColumnDefault::None, None, false);
        column.generated.iter_mut().for_each(|generated| generated.expression.clear());
    }
    for index in &mut table.indexes {
        (index.implicit, index.using_hash) = (false, false);
        // A hash has no order, so the server shows none.
        index.parts.iter_mut().for_each(|part| part.descending &= table.engine != "memory");
    }
    for name in table.foreign_keys.iter_mut().flat_map(|key| &mut key.parent_columns) {
        *name = name.to_lowercase();
    }
    table
}
