//! Making a table's empty copy, in its new form.

use super::definition::Definition;
use super::plan::Changing;
use super::session::Session;
use crate::catalog::{self, Dialect, Table, TableName, working};
use crate::error::{Error, Kind, Result};
use crate::sql::quote_name;

/// Makes `copy` as the table is now, but for its foreign keys and triggers. Returns whether that is so in every detail.
pub(super) fn create_like(session: &mut Session, table: &Changing, copy: &TableName) -> Result<bool> {
    session.drop_working_table(copy)?;
    session.make_room_for(copy)?;
    session.run(&format!("CREATE TABLE {copy} LIKE {}", table.name))?;
    if working::is_working(&copy.database) {
        // MySQL has given the checks other names.
        let (original, made) =
            (Definition::of(&mut session.main, &table.name)?, Definition::of(&mut session.main, copy)?);
        let drops = made.checks().into_iter().map(|(name, _)| format!("DROP CHECK {}", quote_name(&name)));
        let adds =
            original.checks().into_iter().map(|(name, rest)| format!("ADD CONSTRAINT {}{rest}", quote_name(&name)));
        for clauses in [Vec::from_iter(drops), Vec::from_iter(adds)] {
            session.run(&format!("ALTER TABLE {copy} {}", clauses.join(", ")))?;
        }
    }
    Ok(Definition::of(&mut session.main, copy)?.outline() == table.outline)
}

/// Runs the user's clauses on `target`, as a session of the user's would: in the server's time zone, and with keys checked.
pub(super) fn alter(session: &mut Session, target: &TableName, clauses: &str, is_instant: bool) -> Result<()> {
    // The clauses may end in a comment. Of two algorithms, the last counts.
    let algorithm = if is_instant { "\n, ALGORITHM = INSTANT" } else { "" };
    session.main.execute("SET time_zone = @@global.time_zone, foreign_key_checks = 1")?;
    let altered = session.main.execute(&(working::alter_statement(target, clauses) + algorithm));
    session.main.execute("SET time_zone = '+00:00', foreign_key_checks = 0").and(altered)
}

/// Whether the server has refused the statement itself, and not just this try of it.
pub(super) fn is_refusal(error: &Error) -> bool {
    error.kind() == Kind::Source && !matches!(error.server_code(), None | Some(1205 | 1213))
}

pub(super) fn load(session: &mut Session, dialect: &Dialect, name: &TableName) -> Result<Table> {
    let loaded = catalog::load_tables(&mut session.watcher, dialect, std::slice::from_ref(name))?.pop();
    loaded.ok_or_else(|| {
        Error::new(Kind::Drift, format!("{name} is gone")).remedy("run the command with --abort, and then start again")
    })
}

/// Makes the table's triggers on `copy` and drops them again, since the cut-over must not be the first to try.
pub(super) fn try_triggers(session: &mut Session, table: &Changing, copy: &TableName) -> Result<()> {
    let name = working::stand_in(copy, "trial");
    let drop = format!("DROP TRIGGER IF EXISTS {}", TableName::new(&copy.database, &name));
    for trigger in &table.triggers {
        session.run(&drop)?;
        trigger.create(session, &name, copy).map_err(|error| {
            error.remedy(
                "it must fit the table's new form. Another account's trigger needs SET USER on MariaDB, and on MySQL \
                 SET_USER_ID, with SYSTEM_USER if that account has it",
            )
        })?;
    }
    if table.triggers.is_empty() { Ok(()) } else { session.run(&drop) }
}
