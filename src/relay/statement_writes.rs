//! Writes that were logged as statements, so that the binlog does not have their rows.

use std::collections::{BTreeMap, BTreeSet};

use super::mismatches::present_definition;
use crate::base::{Error, Result};
use crate::catalog::ddl::{Statement, WriteOutline};
use crate::catalog::{Storage, TableName};
use crate::log::{AsideFor, Remark};
use crate::sql::quote_text;
use crate::state::State;

const REASON: &str = "a write to it was logged as a statement";
const MOST_ANSWERS: usize = 10_000;

/// What the source has said of views, triggers and functions. It holds until a statement other than a write is logged.
#[derive(Default)]
pub(super) struct StatementWrites {
    /// The names of the source's stored functions, in lower case.
    functions: Option<BTreeSet<String>>,
    /// By name: whether a write to it can reach other tables, as one to a view or to a table with triggers does.
    leads_further: BTreeMap<TableName, bool>,
}

impl StatementWrites {
    /// What the log must say of the write. `uses_session` is the event's flag for one that may name a temporary table.
    pub fn remarks(&mut self, state: &mut State, statement: &Statement<'_>, uses_session: bool) -> Result<Vec<Remark>> {
        let dialect = &state.dialect()?;
        let Some(WriteOutline { targets, calls }) = WriteOutline::of(dialect, statement, state.shadow.oracle())? else {
            return for_any_table(state);
        };
        let mut remarks = Vec::new();
        for name in &targets {
            let table = state.catalog.table(name).cloned();
            if let Some(table) = table.as_ref().filter(|_| state.holds.aside_for(name).is_none())
                && !state.matters(table)?
            {
                remarks.push(Remark::Unknown { version: table.version });
                continue;
            }
            if !dialect.follows(name) && !state.catalog.is_in_cascade(name) {
                continue;
            }
            let is_listed = table.is_some() || state.holds.aside_for(name).is_some();
            let is_temporary = uses_session && !is_listed && !state.catalog.is_in_cascade(name);
            if !is_temporary && !state.may_set_aside(name) {
                return Err(logged_as_statement(&name.to_string()));
            }
            if self.leads_further(state, name)? || self.has_stored_function(state, &calls)? {
                return for_any_table(state);
            }
            if is_listed {
                remarks.push(state.setting_aside(name, AsideFor::Changes, REASON));
                remarks.extend(state.gaps_below(name)?);
            } else if !is_temporary {
                // A name that is gone may have been a view of any table.
                let theirs = present_definition(state.shadow.oracle(), dialect, name)?;
                if state.cannot_heal(&theirs, name) || (theirs.table(name).is_none() && theirs.opaque(name).is_none()) {
                    return for_any_table(state);
                }
                remarks.push(state.setting_aside(name, AsideFor::Definition, REASON));
            }
        }
        Ok(remarks)
    }

    fn leads_further(&mut self, state: &mut State, name: &TableName) -> Result<bool> {
        if let Some(&known) = self.leads_further.get(name) {
            return Ok(known);
        }
        let (database, table) = (quote_text(&name.database), quote_text(&name.table));
        let found = state.shadow.oracle().rows(&format!(
            "SELECT 1 FROM information_schema.tables \
             WHERE table_schema = {database} AND table_name = {table} AND table_type = 'VIEW' \
             UNION ALL SELECT 1 FROM information_schema.triggers \
             WHERE event_object_schema = {database} AND event_object_table = {table}"
        ))?;
        if self.leads_further.len() >= MOST_ANSWERS {
            self.leads_further.clear();
        }
        self.leads_further.insert(name.clone(), !found.is_empty());
        Ok(!found.is_empty())
    }

    fn has_stored_function(&mut self, state: &mut State, calls: &[String]) -> Result<bool> {
        if self.functions.is_none() {
            let rows = state.shadow.oracle().rows(
                "SELECT routine_name FROM information_schema.routines \
                 WHERE routine_type = 'FUNCTION' AND routine_schema <> 'sys'",
            )?;
            self.functions = Some(rows.iter().map(|row| row.text(0).to_lowercase()).collect());
        }
        Ok(self.functions.iter().any(|functions| calls.iter().any(|call| functions.contains(call))))
    }
}

/// The remarks for a write that may have reached any table.
fn for_any_table(state: &State) -> Result<Vec<Remark>> {
    let mut tables = state.catalog.tables().filter(|table| table.storage != Storage::Nothing).peekable();
    if !state.shadow.settings().heals() || tables.peek().is_some_and(|table| !state.may_set_aside(&table.name)) {
        return Err(logged_as_statement("tables that it does not name"));
    }
    let mut remarks = Vec::new();
    for table in tables {
        remarks.push(state.setting_aside(
            &table.name,
            AsideFor::Changes,
            "a write that was logged as a statement may have reached it",
        ));
        remarks.extend(state.gaps_below(&table.name)?);
    }
    Ok(remarks)
}

fn logged_as_statement(tables: &str) -> Error {
    Error::unreadable(format!(
        "a write to {tables} was logged as a statement, so its rows are not known: binlog_format was not ROW"
    ))
    .remedy("set binlog_format = 'ROW' in every session, then run `fkrelay verify --repair`")
}
