//! The tables that a write names, when it was logged as a statement.

use super::Parser;
use crate::base::{Kind as ErrorKind, Result};
use crate::catalog::TableName;
use crate::catalog::ddl::lexer::Kind;

/// Which kind of statement writes the rows.
#[derive(Clone, Copy)]
pub enum Write {
    Insert,
    Update,
    Delete,
    Load,
    /// A routine is called, or the targets are too hard to find.
    Opaque,
}

impl Parser<'_, '_> {
    pub(super) fn write(&mut self) -> Option<Write> {
        if self.sees_symbol(b'(') {
            return Some(Write::Opaque);
        }
        self.choose(&[
            ("INSERT", Write::Insert),
            ("REPLACE", Write::Insert),
            ("UPDATE", Write::Update),
            ("DELETE", Write::Delete),
            ("LOAD", Write::Load),
            ("SELECT", Write::Opaque),
            ("DO", Write::Opaque),
            ("CALL", Write::Opaque),
            ("WITH", Write::Opaque),
        ])
    }

    /// The tables that the statement writes to, or `None` if they cannot be told. Every table of a join counts.
    pub fn targets(&mut self, write: Write) -> Result<Option<Vec<TableName>>> {
        match self.read_targets(write) {
            Err(error) if error.kind() == ErrorKind::Unreadable => Ok(None),
            targets => targets,
        }
    }

    fn read_targets(&mut self, write: Write) -> Result<Option<Vec<TableName>>> {
        while self.eat_any(&["LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED", "IGNORE"]) {}
        let targets = match write {
            Write::Opaque => return Ok(None),
            Write::Insert => {
                self.eat("INTO");
                vec![self.table_name()?]
            }
            Write::Load => {
                self.skip_until(|parser| parser.sees("INTO TABLE"))?;
                self.at += 2;
                vec![self.table_name()?]
            }
            Write::Update => self.joined_tables()?,
            Write::Delete => {
                self.skip_until(|parser| parser.sees("FROM"))?;
                self.at += 1;
                let from = self.joined_tables()?;
                // Before USING there may be aliases; the tables themselves follow it.
                if self.eat("USING") { self.joined_tables()? } else { from }
            }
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
