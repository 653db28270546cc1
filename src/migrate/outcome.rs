//! Holding the definitions that a migration has left against those that it meant to leave.

use super::definition::Definition;
use super::plan::{MovedKey, Plan};
use super::session::WriteSession;
use super::triggers;
use crate::base::{Error, Kind, Result};
use crate::catalog::{TableName, working};

/// Tables, each with the outline that it is to have.
pub(super) type Outlines = Vec<(TableName, String)>;

/// What `tables` are like now. To be called under their lock, before statements that must change only their keys.
pub(super) fn outlines<'a>(
    session: &mut WriteSession,
    tables: impl IntoIterator<Item = &'a TableName>,
) -> Result<Outlines> {
    tables.into_iter().map(|table| Ok((table.clone(), Definition::of(&mut session.main, table)?.outline()))).collect()
}

pub(super) fn require_outlines(session: &mut WriteSession, intended: &[(TableName, String)]) -> Result<()> {
    for (table, intended) in intended {
        let outline = Definition::of(&mut session.main, table)?.outline();
        if outline != *intended {
            return Err(not_as_meant(table, &format!("it has {}", difference(&outline, intended))));
        }
    }
    Ok(())
}

/// The first line in which two outlines differ, in words.
pub(super) fn difference(found: &str, meant: &str) -> String {
    let only = |one: &str, other: &str| {
        let line = one.lines().find(|line| other.lines().all(|it| it != *line));
        line.map_or("another order".to_owned(), |line| format!("{:?}", line.trim()))
    };
    format!("{} in place of {}", only(found, meant), only(meant, found))
}

/// To be called when the cut-over is finished.
pub(super) fn require_as_planned(session: &mut WriteSession, plan: &Plan) -> Result<()> {
    require_outlines(session, &plan.intended)?;
    for child in plan.children() {
        let shown = Definition::of(&mut session.main, child)?.keys();
        let is_in_place = |key: &&MovedKey| {
            shown.iter().any(|it| it.name == key.name && it.rules == key.rules && !it.has_working_parent)
        };
        let missing = plan.keys_after(child).find(|key| !is_in_place(key)).map(|key| &key.name);
        let is_dropped = |name: &str| {
            plan.keys_of(child).any(|key| key.name == name) && plan.keys_after(child).all(|key| key.name != name)
        };
        let left_over = shown.iter().map(|key| &key.name).find(|name| working::is_working(name) || is_dropped(name));
        if let Some(name) = missing.or(left_over) {
            return Err(not_as_meant(child, &format!("its foreign key {name:?} is missing, changed or left over")));
        }
    }
    for table in &plan.tables {
        let names = triggers::names_on(&mut session.main, &table.name)?;
        if !names.iter().eq(table.triggers.iter().map(|trigger| &trigger.name)) {
            return Err(not_as_meant(&table.name, &format!("its triggers are {names:?}")));
        }
    }
    Ok(())
}

fn not_as_meant(table: &TableName, difference: &str) -> Error {
    Error::new(Kind::Drift, format!("{table} is not as the migration meant to leave it: {difference}"))
        .remedy("unless somebody else has just altered it, correct it with ALTER TABLE and report the message")
}
