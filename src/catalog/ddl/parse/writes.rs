//! The tables that a write names, when it was logged as a statement.

use super::Parser;
use crate::base::{Kind as ErrorKind, Result};
use crate::catalog::TableName;
use crate::catalog::ddl::lexer::Kind;

const WRITES: &[&str] = &["INSERT", "REPLACE", "UPDATE", "DELETE", "LOAD", "SELECT", "DO", "CALL", "WITH"];

impl Parser<'_, '_> {
    pub(super) fn sees_write(&self) -> bool {
        self.sees_any(WRITES) || self.sees_symbol(b'(')
    }

    /// The tables that the statement writes to, or `None` if they cannot be told. Every table of a join counts.
    pub fn targets(&mut self) -> Result<Option<Vec<TableName>>> {
        match self.read_targets() {
            Err(error) if error.kind() == ErrorKind::Unreadable => Ok(None),
            targets => targets,
        }
    }

    fn read_targets(&mut self) -> Result<Option<Vec<TableName>>> {
        let verb = self.token(0).of(self.sql).to_ascii_uppercase();
        self.at += 1;
        while self.eat_any(&["LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED", "IGNORE"]) {}
        let targets = match verb.as_slice() {
            b"INSERT" | b"REPLACE" => {
                self.eat("INTO");
                vec![self.table_name()?]
            }
            b"LOAD" => {
                self.skip_past(&["INTO TABLE"])?;
                vec![self.table_name()?]
            }
            b"UPDATE" => self.joined_tables()?,
            b"DELETE" => {
                self.skip_past(&["FROM"])?;
                let from = self.joined_tables()?;
                // Before USING there may be aliases; the tables themselves follow it.
                if self.eat("USING") { self.joined_tables()? } else { from }
            }
            // A routine is called, or the targets are too hard to find.
            _ => return Ok(None),
        };
        Ok(Some(targets))
    }

    fn joined_tables(&mut self) -> Result<Vec<TableName>> {
        let (mut tables, mut is_joined) = (Vec::new(), false);
        loop {
            tables.push(self.table_name()?);
            loop {
                let ends_list = self.sees_any(&["SET", "WHERE", "ORDER BY", "LIMIT", "RETURNING"]);
                // A word after a dot is a column, whatever it spells.
                let is_column = self.tokens[self.at - 1].kind == Kind::Symbol(b'.');
                if self.at_end() || (!is_column && (ends_list || (!is_joined && self.sees("USING")))) {
                    return Ok(tables);
                }
                if self.eat_any(&["FOR JOIN", "FOR ORDER BY"]) {
                    continue;
                }
                if self.eat_any(&["JOIN", "STRAIGHT_JOIN"]) {
                    is_joined = true;
                    break;
                }
                if self.eat_symbol(b',') {
                    break;
                }
                self.skip()?;
            }
        }
    }
}
