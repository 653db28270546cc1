//! The names of checks on MySQL, where each is unique in its database and none can be changed without a copy.
//!
//! A name that the server made up, such as `team_chk_1`, follows its table through a RENAME. A copy can have any
//! other name only in a database of its own.

use super::definition::Definition;
use super::plan::Changing;
use super::session::WriteSession;
use crate::base::Result;
use crate::catalog::{TableName, working};
use crate::sql::quote_name;

/// The names of a table's checks, each with that of its like in a working table.
pub(super) type NewNames = Vec<(String, String)>;

/// What follows `_chk_` in a name that the server made up.
fn number<'a>(name: &'a str, table: &TableName) -> Option<&'a str> {
    let digits = name.strip_prefix(&table.table)?.strip_prefix("_chk_")?;
    (digits.parse::<u16>().is_ok()).then_some(digits)
}

pub(super) fn has_own_names(definition: &Definition, table: &TableName) -> bool {
    definition.checks().iter().any(|(name, _)| number(name, table).is_none())
}

/// Names the checks of `copy`, which has just been made like the table.
/// Only in a table that will never be swapped in do names of the user's get stand-ins.
pub(super) fn name_like(session: &mut WriteSession, table: &Changing, copy: &TableName) -> Result<NewNames> {
    let original = Definition::of(&mut session.main, &table.name)?;
    let checks = original.checks();
    if session.is_mariadb() || checks.is_empty() {
        return Ok(NewNames::new());
    }
    let new_name = |at: usize, name: &str| match number(name, &table.name) {
        _ if working::is_working(&copy.database) => name.to_owned(),
        Some(number) => format!("{}_chk_{number}", copy.table),
        None => working::stand_in(copy, &format!("check{at}")),
    };
    let names =
        NewNames::from_iter(checks.iter().enumerate().map(|(at, (name, _))| (name.clone(), new_name(at, name))));
    let made = Definition::of(&mut session.main, copy)?;
    let drops = made.checks().into_iter().map(|(name, _)| format!("DROP CHECK {}", quote_name(&name)));
    let adds =
        names.iter().zip(&checks).map(|((_, name), (_, rest))| format!("ADD CONSTRAINT {}{rest}", quote_name(name)));
    for clauses in [Vec::from_iter(drops), Vec::from_iter(adds)] {
        session.run(copy, &working::alter_statement(copy, &clauses.join(", ")))?;
    }
    Ok(names)
}
