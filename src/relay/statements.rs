//! What the statements in a transaction do: change the schema, write rows unseen, or nothing.

use super::statement_writes::StatementWrites;
use crate::base::{Error, Kind, Result};
use crate::binlog::event::flag;
use crate::binlog::{QueryEvent, RowsEvent, Session, SourcePosition};
use crate::catalog::ddl::{self, Effect, Statement, Subjects};
use crate::catalog::{CatalogChange, Dialect, KeyWords, TableName};
use crate::log::{AsideFor, LoggedChange, Remark};
use crate::source::Transaction;
use crate::state::State;

/// A statement that changes the catalog, and the change that it makes.
pub(super) struct LoggedDdl {
    pub change: CatalogChange,
    pub database: String,
    pub sql: String,
    pub session: Session,
    pub truncates: bool,
    /// The table after LIKE.
    pub copied: Option<TableName>,
}

/// What one transaction's statements come to: a schema change at most, and remarks for the log.
#[derive(Default)]
pub(super) struct Statements {
    pub ddl: Option<LoggedDdl>,
    /// What the log must say before the transaction, of DDL that is not followed.
    pub before: Vec<Remark>,
    /// What the log must say within the transaction, of the tables that were written by statement.
    pub within: Vec<Remark>,
}

/// `skipped` names the transactions to pass on unread, by position or GTID.
pub(super) fn read(
    transaction: &Transaction,
    state: &mut State,
    writes: &mut StatementWrites,
    skipped: &[String],
) -> Result<Statements> {
    let (dialect, mut found) = (&state.dialect()?, Statements::default());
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
        let effect = interpret(state, dialect, &statement, query.error_code != 0, &mut found.before);
        let effect = effect.map_err(|error| error.also_remedy(&way_past))?;
        if !matches!(effect, Effect::Writes(_)) {
            *writes = StatementWrites::default();
        }
        match effect {
            Effect::Nothing => {}
            Effect::Writes(_) => {
                let uses_session = spooled.event.header.flags & flag::THREAD_SPECIFIC != 0;
                found.within.extend(writes.remarks(state, &statement, uses_session)?);
            }
            Effect::Schema { change, sql, truncates, copied } if std::mem::take(&mut is_first) => {
                let mut tables = change.tables.iter().filter_map(|step| step.after.as_ref());
                tables.try_for_each(|table| table.require_parents_in_sight(dialect))?;
                found.ddl = Some(LoggedDdl { change, database, sql, session, truncates, copied });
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

/// DDL that cannot be followed does nothing but set its tables aside, by `remarks`, where that is allowed.
fn interpret(
    state: &mut State,
    dialect: &Dialect,
    statement: &Statement<'_>,
    has_failed: bool,
    remarks: &mut Vec<Remark>,
) -> Result<Effect> {
    let interpret = if has_failed { ddl::interpret_failed } else { ddl::interpret };
    let effect = interpret(&state.catalog, dialect, statement, state.shadow.oracle());
    let is_understood = !effect.as_ref().is_err_and(|error| error.kind() == Kind::Unreadable);
    if is_understood && state.holds.without_definitions().next().is_none() {
        return effect;
    }
    let Ok((subjects, is_drop)) = Subjects::of(dialect, statement, state.shadow.oracle()) else { return effect };
    let undefined = Vec::from_iter(state.holds.without_definitions().filter(|name| subjects.has_table(name)));
    let copies_undefined = subjects.copied.as_ref().is_some_and(|name| state.holds.lacks_definition(name));
    let error = match effect {
        Err(error) if !is_understood => error,
        Ok(_) if !is_drop && subjects.databases.is_empty() && (copies_undefined || !undefined.is_empty()) => {
            Error::unreadable("it changes or copies a table whose definition is not known")
        }
        effect => {
            let is_dropped = |name: &&TableName| is_drop || drops_database(&effect, &name.database);
            let forget = |name: &TableName| Remark::Redefined { table: name.clone(), change: LoggedChange::default() };
            remarks.extend(undefined.into_iter().filter(is_dropped).map(forget));
            return effect;
        }
    };
    if subjects.is_empty() {
        return Ok(Effect::Nothing);
    }
    let databases = subjects.databases.iter().map(|name| TableName::new(name, ""));
    let named = Vec::from_iter(databases.chain(subjects.tables.iter().cloned()));
    if named.iter().all(|name| state.awaits_joining(name)) {
        state.unaudited.extend(named);
        return Ok(Effect::Nothing);
    }
    let can_be_set_aside = subjects.databases.is_empty()
        && subjects.tables.iter().all(|name| state.may_set_aside(name))
        && (state.shadow.settings().heals() || ddl::key_words(dialect, statement) != KeyWords::MayCascade);
    if !can_be_set_aside {
        return Err(error);
    }
    let reason = format!("a statement on it cannot be followed: {}", error.cause());
    remarks.extend(subjects.tables.iter().map(|name| state.setting_aside(name, AsideFor::Definition, &reason)));
    Ok(Effect::Nothing)
}

fn drops_database(effect: &Result<Effect>, name: &str) -> bool {
    let Ok(Effect::Schema { change, .. }) = effect else { return false };
    change.databases.iter().any(|database| database.name == name && database.collation.is_none())
}
