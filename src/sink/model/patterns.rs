//! Patterns for the names of databases, tables and columns.

use regex::{RegexSet, RegexSetBuilder};

use crate::base::{Error, Result};
use crate::catalog::TableName;

/// Patterns for `db.table`, as in `output.include_tables`. With none, every table matches.
#[derive(Clone, Default)]
pub struct TablePatterns(RegexSet);

impl TablePatterns {
    /// `origin` is what an error calls them.
    pub fn new(origin: &str, patterns: &[String]) -> Result<Self> {
        compile(origin, patterns).map(Self)
    }

    pub fn is_all(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, name: &TableName) -> bool {
        self.is_all() || self.0.is_match(&dotted(name))
    }
}

/// Each pattern must match a whole name, in any case. `origin` is what an error calls them.
pub(super) fn compile<'a>(origin: &str, patterns: impl IntoIterator<Item = &'a String> + Clone) -> Result<RegexSet> {
    let refusal = |error: regex::Error| {
        Error::config(format!("{origin} has a pattern that cannot be read: {error}"))
            .remedy(r"patterns are regular expressions, such as 'app\.orders' or 'app\..*'")
    };
    // Read alone first, so that a stray parenthesis cannot pair with those that anchor it.
    RegexSet::new(patterns.clone()).map_err(refusal)?;
    let anchored = patterns.into_iter().map(|pattern| format!("^(?:{pattern})$"));
    RegexSetBuilder::new(anchored).case_insensitive(true).dot_matches_new_line(true).build().map_err(refusal)
}

/// Whether the pattern is for particular names, and not for all that look alike.
pub(super) fn spells_out(pattern: &str) -> bool {
    !pattern.contains(['*', '+'])
}

pub(super) fn dotted(name: &TableName) -> String {
    format!("{}.{}", name.database, name.table)
}

pub(super) fn dotted_column(table: &TableName, column: &str) -> String {
    format!("{}.{}.{column}", table.database, table.table)
}
