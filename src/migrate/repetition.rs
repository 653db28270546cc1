//! Telling that a change has been made already, so that a pipeline can ask for it again.
//!
//! Each clause is put as it would be for the table that it has left: an ADD of a column that exists becomes a MODIFY,
//! and a DROP of one that does not is left out. If the server then changes nothing, the change is made.

use super::alteration::{Alteration, Circumstances};
use super::definition::Definition;
use super::key_clauses::{self, Split};
use super::session::WriteSession;
use crate::base::Result;
use crate::catalog::ddl::{Clause, Intent, Part};
use crate::catalog::{ColumnOrigin, Table, same_name};
use crate::sql::quote_name;

/// The clauses that must leave the table's definition as it is, if the change has been made. `None` if it plainly has not.
pub(super) fn restated(
    session: &mut WriteSession,
    given: &Circumstances<'_>,
    table: &Table,
    alteration: &Alteration,
) -> Result<Option<Split>> {
    let (definition, text) = (Definition::of(&mut session.main, &table.name)?, alteration.text(&given.dialect));
    let (checks, clauses) = (definition.checks(), text.clauses());
    let has = |part: Part, name: &str| {
        let has_index = table.indexes.iter().any(|index| same_name(&index.name, name));
        let has_key = table.foreign_keys.iter().any(|key| same_name(&key.name, name));
        match part {
            Part::Column => table.column_index(name).is_some(),
            Part::Index => has_index,
            Part::ForeignKey => has_key,
            Part::Constraint => has_index || has_key || checks.iter().any(|check| same_name(&check.0, name)),
        }
    };
    let stays = |part: Part, wanted: &str| {
        let drops = |it: &Clause<'_>| matches!(&it.intent, Intent::Drop { name, .. } if same_name(name, wanted));
        has(part, wanted) && !clauses.iter().any(drops)
    };
    let mut restated = Vec::new();
    for Clause { text, intent } in &clauses {
        restated.extend(match intent {
            Intent::Other => return Ok(None),
            Intent::AddColumn { name, definition } if stays(Part::Column, name) => Some(format!("MODIFY {definition}")),
            Intent::Add(part, name) if stays(*part, name) => Some(format!(
                "DROP {} {}, {text}",
                if *part == Part::Index { "INDEX" } else { "CONSTRAINT" },
                quote_name(name)
            )),
            Intent::Drop { part, name, .. } if !has(*part, name) => None,
            Intent::Rename { part, old, new, definition } if !has(*part, old) && has(*part, new) => {
                definition.map(|definition| format!("MODIFY {definition}"))
            }
            _ => Some((*text).to_owned()),
        });
    }
    // What cannot be read is reported when the change itself is planned.
    let Ok(split) = key_clauses::split(session, given, table, &alteration.with(&restated)) else { return Ok(None) };
    let Split { keys, after, origins, .. } = &split;
    let may_be_made = keys.is_empty()
        && text.counter().is_none()
        && origins.iter().copied().eq((0..table.columns.len()).map(ColumnOrigin::Old))
        && after.columns.iter().zip(&table.columns).all(|(new, old)| (&new.name, &new.kind) == (&old.name, &old.kind))
        && after.indexes.len() == table.indexes.len();
    Ok(may_be_made.then_some(split))
}
