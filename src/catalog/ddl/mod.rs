//! Follows the statements of the binlog through the catalog.
//!
//! `parse` reads a statement into `syntax`, `resolve` makes a table of it by the server's rules,
//! and `follow` works out which tables change. The server has accepted every statement that comes
//! here, so nothing is validated for its own sake; what is not understood is an error.

mod authorship;
mod clause_text;
mod context;
mod edit;
mod follow;
pub mod lexer;
mod parse;
mod resolve;
mod subjects;
mod syntax;

pub use self::clause_text::{Clause, ClauseText, Intent, Part};
use self::context::Context;
use self::parse::{Parser, Verb};
pub use self::parse::{WriteOutline, key_words};
pub use self::subjects::Subjects;
use self::syntax::Ddl;
use super::{Catalog, CatalogChange, Collation, Dialect, Table, TableName};
use crate::base::{Error, Result};
use crate::binlog::Session;
use crate::sql::Oracle;

/// The longest table definition. Other statements may be of any length.
pub const MAX_BYTES: usize = 4 << 20;
/// The deepest parentheses.
pub const MAX_NESTING: usize = 1000;
/// The most columns, keys, clauses or names in one list.
pub const MAX_ITEMS: usize = 65_535;

/// A query event.
#[derive(Clone, Copy, Debug)]
pub struct Statement<'a> {
    /// In the session's character set.
    pub sql: &'a [u8],
    /// The default database, or the empty string.
    pub database: &'a str,
    pub session: &'a Session,
}

/// What a logged statement did, as far as tables are concerned.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// No table in the catalog changes: users, views, routines, temporary and system tables.
    Nothing,
    /// `sql` is the statement in UTF-8, `truncates` says that it is a TRUNCATE TABLE, and `copied` is the table after LIKE.
    Schema { change: CatalogChange, sql: String, truncates: bool, copied: Option<TableName> },
    /// A write logged as a statement, with the tables that it names as targets. `None` if unknown.
    Writes(Option<Vec<TableName>>),
}

/// Works out what `statement` did. `oracle` is asked only about text outside ASCII that is not
/// UTF-8 or is bound for another character set, and about a system table that is being copied.
pub fn interpret(
    catalog: &Catalog,
    dialect: &Dialect,
    statement: &Statement<'_>,
    oracle: &mut Oracle,
) -> Result<Effect> {
    let context = Context::new(dialect, statement, Some(&mut *oracle));
    let clients = read(catalog, &context, statement.sql, false);
    let Some(session) = authorship::servers_session(&context, statement) else { return clients };
    let context = Context::new(dialect, &Statement { session: &session, ..*statement }, Some(oracle));
    authorship::choose(statement, clients, read(catalog, &context, statement.sql, false))
}

/// Like [`interpret`], for a query event with an error code. MariaDB logs a CREATE OR REPLACE that
/// failed once it had dropped the old table, and a DROP TABLE that missed some names. What other
/// failed DDL left behind is not known.
pub fn interpret_failed(
    catalog: &Catalog,
    dialect: &Dialect,
    statement: &Statement<'_>,
    oracle: &mut Oracle,
) -> Result<Effect> {
    read(catalog, &Context::new(dialect, statement, Some(oracle)), statement.sql, true)
}

fn read(catalog: &Catalog, context: &Context<'_>, sql: &[u8], has_failed: bool) -> Result<Effect> {
    let mut parser = Parser::new(context, sql);
    let ddl = match parser.verb()? {
        Verb::Harmless => return Ok(Effect::Nothing),
        Verb::Write => {
            // A target that is not known may be a view of any table.
            let is_known = |name: &TableName| !context.dialect.follows(name) || catalog.table(name).is_some();
            return Ok(Effect::Writes(parser.targets()?.filter(|targets| targets.iter().all(is_known))));
        }
        Verb::Define(definition) if has_failed => parser.failed_ddl(definition)?,
        Verb::Define(definition) => parser.ddl(definition)?,
    };
    let change = follow::follow(catalog, context, &ddl)?;
    if change == CatalogChange::default() {
        return Ok(Effect::Nothing);
    }
    let truncates = matches!(ddl, Ddl::Truncate(_));
    let copied = if let Ddl::CreateLike { original, .. } = ddl { Some(original) } else { None };
    Ok(Effect::Schema { change, sql: context.decode(sql)?, truncates, copied })
}

/// Whether `statement` may define, empty or drop a table or a database. True when in doubt.
pub fn may_change_tables(dialect: &Dialect, statement: &Statement<'_>) -> bool {
    let context = Context::new(dialect, statement, None);
    !matches!(Parser::new(&context, statement.sql).verb(), Ok(Verb::Harmless | Verb::Write))
}

/// Reads the text of `SHOW CREATE TABLE`.
pub(super) fn read_definition(dialect: &Dialect, name: &TableName, sql: &[u8]) -> Result<Table> {
    let session = Session::default();
    let mut context = Context::new(dialect, &Statement { sql, database: &name.database, session: &session }, None);
    context.is_shown = true;
    let mut parser = Parser::new(&context, sql);
    if let Verb::Define(definition) = parser.verb()?
        && let Ddl::CreateTable { clauses, .. } = parser.ddl(definition)?
    {
        return resolve::create(&context, name, &Collation::binary(), &clauses);
    }
    Err(Error::unreadable("the source's answer is not a CREATE TABLE statement"))
}
