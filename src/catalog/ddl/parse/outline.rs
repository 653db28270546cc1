//! What can be told of a statement without understanding all of it.

use super::statement::Definition;
use super::{Context, Kind, Parser, Verb};
use crate::base::Result;
use crate::catalog::ddl::Statement;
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
        let Verb::Write = parser.verb()? else { return Ok(None) };
        let Some(targets) = parser.targets()? else { return Ok(None) };
        let mut calls = Vec::new();
        for at in 0..parser.tokens.len() {
            parser.at = at;
            if parser.sees_name_before(b'(') {
                calls.push(parser.name()?.to_lowercase());
            }
        }
        Ok(Some(Self { targets, calls }))
    }
}

pub fn key_words(dialect: &Dialect, statement: &Statement<'_>) -> KeyWords {
    let context = Context::new(dialect, statement, None);
    let mut parser = Parser::new(&context, statement.sql);
    let mut sees_somewhere = |words: &[&str]| {
        (0..parser.tokens.len()).any(|at| {
            parser.at = at;
            parser.sees_any(words) || matches!(parser.kind(), Kind::Broken(_))
        })
    };
    match (sees_somewhere(&["REFERENCES"]), sees_somewhere(&["CASCADE", "SET NULL"])) {
        (false, _) => KeyWords::NoKey,
        (true, false) => KeyWords::Restricting,
        (true, true) => KeyWords::MayCascade,
    }
}

impl Parser<'_, '_> {
    /// The table that a statement is about, if it names one at its beginning. To be called after `verb`.
    pub fn first_table(&mut self, definition: Definition) -> Result<Option<TableName>> {
        match definition {
            Definition::CreateTable(_) | Definition::CreateSequence(_) => _ = self.eat("IF NOT EXISTS"),
            Definition::AlterTable { .. } | Definition::AlterSequence => _ = self.eat("IF EXISTS"),
            Definition::CreateIndex(_) | Definition::DropIndex => self.skip_past(&["ON"])?,
            _ => return Ok(None),
        }
        self.table_name().map(Some)
    }
}
