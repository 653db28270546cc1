//! What the statements in a transaction do: change the schema, write rows unseen, or nothing.

use crate::binlog::{QueryEvent, RowsEvent, Session, SourcePosition};
use crate::catalog::ddl::{self, Effect, Statement};
use crate::catalog::{CatalogChange, Dialect, TableName};
use crate::error::{Error, Result};
use crate::source::Transaction;
use crate::state::State;

pub(super) struct Ddl {
    pub change: CatalogChange,
    pub database: String,
    pub sql: String,
    pub session: Session,
    pub truncates: bool,
}

#[derive(Default)]
pub(super) struct Statements {
    pub ddl: Option<Ddl>,
    /// Versions of tables that do not matter to the stream, and were written by statement.
    pub written: Vec<u64>,
}

/// `skipped` names the transactions to pass on unread, by position or GTID.
pub(super) fn read(
    transaction: &Transaction,
    state: &mut State,
    dialect: &Dialect,
    skipped: &[String],
) -> Result<Statements> {
    let mut found = Statements::default();
    let position = SourcePosition { offset: transaction.start, ..transaction.end.clone() }.to_string();
    let gtid = transaction.id().map(|gtid| gtid.to_string());
    if skipped.iter().any(|entry| *entry == position || Some(entry) == gtid.as_ref()) {
        tracing::warn!("passing over the statement at {position}, as source.skip_statements says");
        return Ok(found);
    }
    if transaction.gtid.is_some_and(|gtid| gtid.is_void_alter) {
        return Ok(found);
    }
    let way_past = format!(
        "if the statement changed no table, add \"{position}\" to source.skip_statements; otherwise run `fkrelay verify --repair`"
    );
    let mut is_first = true;
    transaction.read(|spooled| {
        if !QueryEvent::is_kind(spooled.event.header.kind) {
            is_first &= !RowsEvent::is_kind(spooled.event.header.kind);
            return Ok(());
        }
        let query = QueryEvent::parse(&spooled.event)?;
        let (database, session) = (String::from_utf8_lossy(query.database).into_owned(), query.session()?);
        let statement = Statement { sql: &query.sql, database: &database, session: &session };
        let interpret = if query.error_code == 0 { ddl::interpret } else { ddl::interpret_failed };
        let effect = interpret(&state.catalog, dialect, &statement, state.shadow.oracle());
        match effect.map_err(|error| error.also_remedy(&way_past))? {
            Effect::Nothing => {}
            Effect::Writes(None) => return Err(logged_as_statement("tables that it does not name")),
            Effect::Writes(Some(names)) => {
                for name in names.iter().filter(|name| !name.is_system()) {
                    found.written.push(unimportant_version(state, name)?);
                }
            }
            Effect::Schema { change, sql, truncates } if std::mem::take(&mut is_first) => {
                found.ddl = Some(Ddl { change, database, sql, session, truncates });
            }
            Effect::Schema { .. } => {
                return Err(
                    Error::unreadable("a schema change follows other changes in one transaction").remedy(&way_past)
                );
            }
        }
        Ok(())
    })?;
    Ok(found)
}

/// A name that is no table may be a view of any.
fn unimportant_version(state: &State, name: &TableName) -> Result<u64> {
    match state.catalog.table(name) {
        Some(table) if !state.matters(table)? => Ok(table.version),
        _ => Err(logged_as_statement(&name.to_string())),
    }
}

fn logged_as_statement(tables: &str) -> Error {
    Error::unreadable(format!(
        "a write to {tables} was logged as a statement, so its rows are not known: binlog_format was not ROW"
    ))
    .remedy("set binlog_format = 'ROW' in every session, then run `fkrelay verify --repair`")
}
