//! Finding the patterns that spell out a column which does not exist. Such a typo would let the real one out in clear.

use std::collections::BTreeSet;

use super::patterns::{compile, dotted_column, spells_out};
use super::selection::Selection;
use crate::base::{Error, Result};
use crate::catalog::{Catalog, TableName};
use crate::sql::Connection;

/// The patterns of one config that spell a column out and have never matched one, each with its key.
pub struct Unproven<'a> {
    selection: &'a Selection,
    patterns: Vec<(&'static str, &'a String)>,
    /// The dotted names that they were held against.
    columns: BTreeSet<String>,
    /// The patterns that have matched since.
    pub matched: Vec<String>,
}

impl<'a> Unproven<'a> {
    pub fn of(selection: &'a Selection) -> Self {
        let is_unproven = |pattern: &String| {
            spells_out(pattern)
                && !selection.inheritance.has_matched(pattern)
                && !selection.future_columns.contains(pattern)
        };
        let lists = selection.rules.column_lists().into_iter();
        let patterns = lists.flat_map(|(key, list)| list.iter().map(move |pattern| (key, pattern)));
        let patterns = patterns.filter(|(_, pattern)| is_unproven(pattern)).collect();
        Self { selection, patterns, columns: BTreeSet::new(), matched: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    /// Holds them against the catalog's columns, and against the names that those have had.
    pub fn try_catalog(&mut self, catalog: &Catalog) -> Result<()> {
        let columns =
            catalog.tables().flat_map(|table| table.columns.iter().map(|it| dotted_column(&table.name, &it.name)));
        self.try_columns(columns.chain(self.selection.inheritance.former_columns()))
    }

    /// Holds them against the columns that the source has now.
    pub fn try_source(&mut self, connection: &mut Connection) -> Result<()> {
        let rows = connection.rows(
            "SELECT table_schema, table_name, column_name FROM information_schema.columns \
             WHERE table_schema NOT IN ('information_schema', 'performance_schema', 'mysql', 'sys') \
             AND (table_schema, table_name) NOT IN (SELECT table_schema, table_name FROM information_schema.views)",
        )?;
        self.try_columns(
            rows.iter().map(|row| dotted_column(&TableName::new(&row.text(0), &row.text(1)), &row.text(2))),
        )
    }

    fn try_columns(&mut self, columns: impl Iterator<Item = String>) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        self.columns.extend(columns);
        let compiled = compile("output", self.patterns.iter().map(|(_, pattern)| *pattern))?;
        let found = BTreeSet::from_iter(self.columns.iter().flat_map(|name| compiled.matches(name)));
        self.matched.extend(found.into_iter().rev().map(|at| self.patterns.remove(at).1.clone()));
        Ok(())
    }

    /// The error for those that are left, if any are.
    pub fn refusal(&self) -> Option<Error> {
        let line = |(key, pattern): &(&str, &String)| {
            let written = pattern.replace(['\\', '[', ']'], "").to_lowercase();
            let nearest =
                self.columns.iter().min_by_key(|it| strsim::damerau_levenshtein(&written, &it.to_lowercase()));
            let hint = nearest.map(|name| format!("; the nearest is {name:?}")).unwrap_or_default();
            format!("output.{key} has '{pattern}', which matches no column{hint}")
        };
        let remedy =
            "correct the pattern; if its column is yet to be made, list the pattern in output.future_columns too";
        let cause = Vec::from_iter(self.patterns.iter().map(line)).join("\n  and ");
        (!self.is_empty()).then(|| Error::config(cause).remedy(remedy))
    }

    /// Lets those that are left pass from now on.
    pub fn accept(&mut self) {
        self.matched.extend(self.patterns.drain(..).map(|(_, pattern)| pattern.clone()));
    }
}
