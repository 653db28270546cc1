//! Building a copy's plain indexes after its rows, which is much faster than keeping them up row by row.
//!
//! It is one long statement, during which a replica applies nothing else. So it is done only where there is none.

use super::copy_table::is_refusal;
use super::definition::Definition;
use super::plan::Changing;
use super::server_rules::{ServerRules, within};
use super::session::{WriteSession, run_on};
use crate::base::Result;
use crate::catalog::{TableName, working};
use crate::sql::{Connection, quote_name};

/// The definitions of the indexes that the empty table `trial` can lose and get back without a trace.
pub(super) fn find(session: &mut WriteSession, trial: &TableName) -> Result<Vec<(String, String)>> {
    let before = Definition::of(&mut session.main, trial)?;
    let indexes = before.plain_indexes();
    match drop_all(session, trial, &indexes).and_then(|()| add_missing(&mut session.main, trial, &indexes)) {
        // One of them serves the AUTO_INCREMENT column.
        Err(error) if is_refusal(&error) => return Ok(Vec::new()),
        outcome => outcome?,
    }
    Ok(if Definition::of(&mut session.main, trial)?.outline() == before.outline() { indexes } else { Vec::new() })
}

pub(super) fn drop_all(session: &mut WriteSession, table: &TableName, indexes: &[(String, String)]) -> Result<()> {
    let clauses = Vec::from_iter(indexes.iter().map(|(name, _)| format!("DROP INDEX {}", quote_name(name))));
    if clauses.is_empty() { Ok(()) } else { session.run(table, &working::alter_statement(table, &clauses.join(", "))) }
}

pub(super) fn build(connection: &mut Connection, table: &Changing, rules: &ServerRules) -> Result<()> {
    if !table.late_indexes.is_empty() {
        tracing::info!("building the indexes of {}", table.copy);
    }
    // Under old_alter_table, the server copies the rows and computes their generated columns anew.
    within(connection, &rules.for_values(), |connection| add_missing(connection, &table.copy, &table.late_indexes))
}

fn add_missing(connection: &mut Connection, table: &TableName, indexes: &[(String, String)]) -> Result<()> {
    let present = Definition::of(connection, table)?.plain_indexes();
    let missing = indexes.iter().filter(|(name, _)| present.iter().all(|(other, _)| other != name));
    let clauses = Vec::from_iter(missing.map(|(name, rest)| format!("ADD KEY {}{rest}", quote_name(name)))).join(", ");
    if clauses.is_empty() {
        Ok(())
    } else {
        run_on(connection, table, &working::marked(&working::alter_statement(table, &clauses), &[]))
    }
}
