//! Making a table's empty copy, in its new form.

use super::checks;
use super::definition::Definition;
use super::plan::Changing;
use super::server_rules::{ServerRules, within};
use super::session::{WriteSession, run_on};
use crate::base::{Error, Kind, Result};
use crate::catalog::{self, Dialect, Table, TableName, working};
use crate::sql::Connection;

/// An empty table that has been made like a changing one.
pub(super) struct Likeness {
    /// It is so in every detail, but for foreign keys, triggers and the names of checks.
    pub is_faithful: bool,
    /// The user's clauses, as they must be put for it.
    pub clauses: String,
    pub check_names: checks::NewNames,
}

pub(super) fn create_like(
    session: &mut WriteSession,
    dialect: &Dialect,
    table: &Changing,
    copy: &TableName,
) -> Result<Likeness> {
    session.drop_working_table(copy)?;
    session.make_room_for(copy)?;
    session.run(copy, &format!("CREATE TABLE {copy} LIKE {}", table.name))?;
    let names = checks::name_like(session, table, copy)?;
    let outline = Definition::of(&mut session.main, copy)?.with_former_check_names(&names).outline_as(&table.name);
    let clauses = table.clause_text(dialect).with_checks_renamed(&names);
    Ok(Likeness { is_faithful: outline == table.outline, clauses, check_names: names })
}

/// Runs `clauses` on `target`, which is `table` or like it, as a session of the user's would.
pub(super) fn alter(
    session: &mut WriteSession,
    (table, rules): (&Changing, &ServerRules),
    (target, clauses): (&TableName, &str),
    is_instant: bool,
) -> Result<()> {
    // The clauses may end in a comment. Of two algorithms, the last counts.
    let sql = working::alter_statement(target, clauses) + if is_instant { "\n, ALGORITHM = INSTANT" } else { "" };
    let mode = table.sql_mode.as_ref().map(|mode| format!(", sql_mode = '{mode}'")).unwrap_or_default();
    let assignments = format!("foreign_key_checks = 1, {}{mode}", rules.for_zone());
    let run = |connection: &mut Connection| within(connection, &assignments, |it| run_on(it, target, &sql));
    let altered = if table.sql_mode.is_some() { session.under_policies(run) } else { run(&mut session.main) };
    session.main.execute("SET foreign_key_checks = 0").and(altered)
}

/// Whether the server has refused the statement itself, and not just this try of it.
pub(super) fn is_refusal(error: &Error) -> bool {
    error.kind() == Kind::Source && !matches!(error.server_code(), None | Some(1205 | 1213))
}

pub(super) fn load(session: &mut WriteSession, dialect: &Dialect, name: &TableName) -> Result<Table> {
    let loaded = catalog::load_tables(&mut session.observer, dialect, std::slice::from_ref(name))?.pop();
    loaded.ok_or_else(|| {
        Error::new(Kind::Drift, format!("{name} is gone")).remedy("run the command with --abort, and then start again")
    })
}

/// Makes the table's triggers on `copy` and drops them again, since the cut-over must not be the first to try.
pub(super) fn try_triggers(session: &mut WriteSession, table: &Changing, copy: &TableName) -> Result<()> {
    let name = working::stand_in(copy, "trial");
    let drop = format!("DROP TRIGGER IF EXISTS {}", TableName::new(&copy.database, &name));
    for trigger in &table.triggers {
        session.run(copy, &drop)?;
        trigger.create(session, &name, copy).map_err(|error| {
            error.remedy(
                "it must fit the table's new form. Another account's trigger needs SET USER on MariaDB, and on MySQL \
                 SET_USER_ID or SET_ANY_DEFINER, with SYSTEM_USER if that account has it",
            )
        })?;
    }
    if table.triggers.is_empty() { Ok(()) } else { session.run(copy, &drop) }
}
