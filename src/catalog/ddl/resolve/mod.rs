//! The server's rules for making a table out of an old one and a list of clauses.
//!
//! CREATE TABLE is the same work on a table with no columns.

mod algorithm;
mod column;
mod columns;
mod foreign_keys;
mod index_parts;
mod indexes;

pub use self::algorithm::copies;
pub use self::column::upgrade_format;
use self::columns::Columns;
pub use self::foreign_keys::rename_generated_names;
use super::context::{Context, mode};
use super::syntax::{Charset, Clauses, Object};
use crate::base::{Error, Result};
use crate::catalog::column::same_name;
use crate::catalog::table::SEQUENCE;
use crate::catalog::{Collation, ColumnOrigin, EngineDoubt, ForeignKey, RowFate, Table, TableName};

/// The servers' own limits are 4,096 columns and at most 128 indexes.
const MAX_CLAUSES: usize = 10_000;

/// A table's definition after a statement's clauses, and what became of its rows.
pub struct Altered {
    pub table: Table,
    pub rows: RowFate,
    /// The old and new names of renamed columns.
    pub renames: Vec<(String, String)>,
    /// The foreign keys that the table would have in InnoDB, if its own engine ignores them.
    ignored_keys: Option<Vec<ForeignKey>>,
}

/// `database` is the default collation of the table's database.
pub fn create(context: &Context<'_>, name: &TableName, database: &Collation, clauses: &Clauses) -> Result<Table> {
    let empty = Table::new(name.clone(), &context.dialect.default_engine, database.clone(), Vec::new());
    let Altered { mut table, ignored_keys, .. } = alter(context, &empty, database, clauses)?;
    let is_certain = clauses.engine.is_some() && (context.is_shown || context.has_mode(mode::NO_ENGINE_SUBSTITUTION));
    if !(is_certain || clauses.foreign_keys.is_empty() || table.is_transactional()) {
        table.engine_doubt = ignored_keys.map(EngineDoubt::IgnoredKeys);
    }
    Ok(table)
}

/// The table keeps its name. Parent columns stay as the clauses spell them, or leave them out.
pub fn alter(context: &Context<'_>, old: &Table, database: &Collation, clauses: &Clauses) -> Result<Altered> {
    let engine = engine(context, old, clauses)?;
    let counts = [clauses.columns.len(), clauses.column_edits.len(), clauses.keys.len(), clauses.drops.len()];
    if counts.iter().sum::<usize>() > MAX_CLAUSES {
        return Err(Error::unreadable(format!("the statement has more than the limit of {MAX_CLAUSES} clauses")));
    }
    let resolve = |charset: &Charset, current: &Collation| {
        context.collation(charset, if charset.inherits { database } else { current })
    };
    let converted = clauses.convert.as_ref().map(|charset| resolve(charset, &old.collation)).transpose()?;
    let collation = resolve(&clauses.charset, converted.as_ref().unwrap_or(&old.collation))?;
    let mut columns = Columns::resolve(context, old, clauses, &collation, converted.as_ref())?;
    // The server does not show a sequence's default, which no column uses.
    let collation = if engine == SEQUENCE { Collation::binary() } else { collation };
    let indexes = indexes::resolve(context, old, clauses, &engine, &mut columns)?;
    let (foreign_keys, ignored_keys) = match foreign_keys::resolve(context, old, clauses, &columns) {
        keys if matches!(engine.as_str(), "innodb" | "ndbcluster") => (keys?, None),
        keys => (Vec::new(), keys.ok()),
    };
    let (renames, origins) = (columns.renames(old), columns.origins(context, old));
    let (versioning, period) = (columns.versioning, columns.period.clone());
    let plain = Table::new(old.name.clone(), &engine, collation, columns.into_columns());
    // Ignored keys name their columns by place.
    let keeps_places =
        origins.iter().take(old.columns.len()).copied().eq((0..old.columns.len()).map(ColumnOrigin::Old));
    let keeps_doubt = clauses.engine.is_none() && (old.has_contested_engine() || keeps_places);
    let engine_doubt = old.engine_doubt.clone().filter(|_| keeps_doubt);
    let (version, namesake) = (old.version, old.namesake.clone());
    let table = Table { version, namesake, indexes, foreign_keys, versioning, period, engine_doubt, ..plain };
    let rows = if old.engine != table.engine && (old.is_rowless() || table.is_rowless()) {
        RowFate::Unknown("the table moved to or from an engine that keeps no rows of its own".to_owned())
    } else {
        clauses.rows.clone().unwrap_or(RowFate::Carried(origins))
    };
    Ok(Altered { table, rows, renames, ignored_keys })
}

fn engine(context: &Context<'_>, old: &Table, clauses: &Clauses) -> Result<String> {
    match (clauses.sequence, old.engine == SEQUENCE) {
        (Some(true), _) | (None, true) => return Ok(SEQUENCE.to_owned()),
        (Some(false), true) if clauses.engine.is_none() => {
            return Err(Error::unreadable("a sequence became a table, in an engine that is not known"));
        }
        _ => {}
    }
    let name = match clauses.engine.as_deref() {
        None => &old.engine,
        Some("default") => &context.dialect.default_engine,
        Some("innobase") => "innodb",
        Some("heap") => "memory",
        Some("merge") => "mrg_myisam",
        Some("maria") => "aria",
        Some("ndb") => "ndbcluster",
        Some(name) => name,
    };
    let is_kept = context.is_shown
        || context.has_mode(mode::NO_ENGINE_SUBSTITUTION)
        || context.dialect.engines.iter().any(|engine| engine == name);
    Ok(if is_kept { name } else { &old.engine }.to_owned())
}

impl Clauses {
    fn drops(&self, object: Object, name: &str) -> bool {
        self.drops.iter().any(|(dropped, dropped_name)| *dropped == object && same_name(dropped_name, name))
    }
}

/// The server found something that the catalog does not have.
fn missing(what: &str, name: &str) -> Error {
    Error::unreadable(format!("the catalog has no {what} {:.70}", crate::sql::quote_name(name)))
}
