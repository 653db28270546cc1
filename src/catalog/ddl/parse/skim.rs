//! Looking over a statement whose grammar may not be known.

use super::Parser;
use super::statement::Definition;
use crate::base::Result;
use crate::catalog::ddl::lexer::Kind;
use crate::catalog::{KeyWords, TableName};

impl Parser<'_, '_> {
    /// The table that a statement is about, if it names one at its beginning. To be called after `verb`.
    pub fn first_table(&mut self, definition: Definition) -> Result<Option<TableName>> {
        match definition {
            Definition::CreateTable(_) | Definition::CreateSequence(_) => _ = self.eat("IF NOT EXISTS"),
            Definition::AlterTable { .. } | Definition::AlterSequence => _ = self.eat("IF EXISTS"),
            Definition::CreateIndex(_) | Definition::DropIndex => {
                self.skip_until(|parser| parser.sees("ON"))?;
                self.at += 1;
            }
            _ => return Ok(None),
        }
        self.table_name().map(Some)
    }

    pub fn key_words(&mut self) -> KeyWords {
        let mut sees_somewhere = |words: &[&str]| {
            (0..self.tokens.len()).any(|at| {
                self.at = at;
                self.sees_any(words) || matches!(self.kind(), Kind::Broken(_))
            })
        };
        match (sees_somewhere(&["REFERENCES"]), sees_somewhere(&["CASCADE", "SET NULL"])) {
            (false, _) => KeyWords::NoKey,
            (true, false) => KeyWords::Restricting,
            (true, true) => KeyWords::MayCascade,
        }
    }

    /// The names that stand before a parenthesis, in lower case.
    pub fn calls(&mut self) -> Result<Vec<String>> {
        let mut calls = Vec::new();
        for at in 0..self.tokens.len() {
            self.at = at;
            if self.sees_name() && self.token(1).kind == Kind::Symbol(b'(') {
                calls.push(self.name()?.to_lowercase());
            }
        }
        Ok(calls)
    }
}
