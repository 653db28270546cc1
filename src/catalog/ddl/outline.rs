//! What can be told of a statement without understanding all of it.

use super::Statement;
use super::context::Context;
use super::parse::{Parser, Verb};
use crate::base::Result;
use crate::catalog::{Dialect, KeyWords, TableName};
use crate::sql::Oracle;

/// A write that was logged as a statement.
pub struct WriteOutline {
    /// Tables, views or temporary tables.
    pub targets: Vec<TableName>,
    /// Each name that stands before a parenthesis, in lower case. Any of them may be a stored function.
    pub calls: Vec<String>,
}

impl WriteOutline {
    /// `None` if the statement's targets cannot be told.
    pub fn of(dialect: &Dialect, statement: &Statement<'_>, oracle: &mut Oracle) -> Result<Option<Self>> {
        let context = Context::new(dialect, statement, Some(oracle));
        let mut parser = Parser::new(&context, statement.sql);
        let Verb::Write(write) = parser.verb()? else { return Ok(None) };
        let Some(targets) = parser.targets(write)? else { return Ok(None) };
        Ok(Some(Self { targets, calls: parser.calls()? }))
    }
}

pub fn key_words(dialect: &Dialect, statement: &Statement<'_>) -> KeyWords {
    Parser::new(&Context::new(dialect, statement, None), statement.sql).key_words()
}
