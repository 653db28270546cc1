//! CREATE TABLE, CREATE SEQUENCE and table options.

use super::Parser;
use crate::base::{Error, Result};
use crate::catalog::ddl::lexer::Kind;
use crate::catalog::ddl::syntax::{Charset, Clauses, ColumnSpec, Ddl, Existing};
use crate::catalog::{Column, ColumnType};

/// Options that take a value with or without `=`, and change nothing in the catalog.
#[rustfmt::skip]
const IDLE_OPTIONS: &[&str] = &[
    "AUTO_INCREMENT", "AUTOEXTEND_SIZE", "AVG_ROW_LENGTH", "CHECKSUM", "COMMENT", "COMPRESSION", "CONNECTION",
    "DATA DIRECTORY", "DELAY_KEY_WRITE", "ENCRYPTION", "ENGINE_ATTRIBUTE", "INDEX DIRECTORY", "INSERT_METHOD",
    "KEY_BLOCK_SIZE", "MAX_ROWS", "MIN_ROWS", "PACK_KEYS", "PAGE_CHECKSUM", "PASSWORD", "ROW_FORMAT",
    "SECONDARY_ENGINE", "SECONDARY_ENGINE_ATTRIBUTE", "STATS_AUTO_RECALC", "STATS_PERSISTENT", "STATS_SAMPLE_PAGES",
    "STORAGE", "TABLE_CHECKSUM", "TABLESPACE", "TRANSACTIONAL", "UNION",
];

const QUERY_WORDS: &[&str] = &["AS", "SELECT", "IGNORE", "REPLACE", "VALUES", "TABLE", "WITH"];

impl Parser<'_, '_> {
    pub(super) fn create_table(&mut self, existing: Existing) -> Result<Ddl> {
        let existing = self.if_not_exists(existing);
        let name = self.table_name()?;
        let is_enclosed = self.eat_symbol(b'(');
        if self.eat("LIKE") {
            let original = self.table_name()?;
            self.eat_symbol(b')');
            return Ok(Ddl::CreateLike { name, existing, original });
        }
        let mut clauses = Box::<Clauses>::default();
        if is_enclosed && !self.sees_query() {
            self.list(|parser| parser.table_element(&mut clauses, Existing::Fail))?;
            self.expect_symbol(b')')?;
        }
        // MySQL ends the row-logged form of CREATE ... SELECT with START TRANSACTION.
        while self.table_option(&mut clauses)? || self.eat_symbol(b',') || self.eat("START TRANSACTION") {}
        self.partitioning(&mut clauses)?;
        if self.sees_query() {
            let cause = format!("{name} was created from a query that was logged as a statement, without its rows");
            return Err(Error::unreadable(cause).remedy("set binlog_format = ROW in every session of the source"));
        }
        Ok(Ddl::CreateTable { name, existing, clauses })
    }

    fn sees_query(&self) -> bool {
        self.sees_any(QUERY_WORDS) || self.sees_symbol(b'(')
    }

    /// A column, a key, a check or a period.
    pub(super) fn table_element(&mut self, clauses: &mut Clauses, existing: Existing) -> Result<()> {
        if !self.constraint(clauses)? {
            let spec = self.column(clauses, existing)?;
            clauses.columns.push(spec);
        }
        Ok(())
    }

    /// Returns whether an option came next.
    pub(super) fn table_option(&mut self, clauses: &mut Clauses) -> Result<bool> {
        self.eat("DEFAULT");
        if self.eat_any(&["ENGINE", "STORAGE ENGINE"]) {
            self.eat_symbol(b'=');
            clauses.engine = Some(self.setting()?);
        } else if self.eat("SEQUENCE") {
            self.eat_symbol(b'=');
            clauses.sequence = Some(!self.eat("DEFAULT") && self.number()? != 0);
        } else if self.eat("WITH SYSTEM VERSIONING") {
            clauses.versioning = Some(true);
        } else if self.eat_any(IDLE_OPTIONS) {
            self.skip_value()?;
        } else {
            return Ok(self.charset_option(&mut clauses.charset)? || self.skip_engine_option()?);
        }
        Ok(true)
    }

    /// Returns whether CHARACTER SET or COLLATE came next.
    pub(super) fn charset_option(&mut self, charset: &mut Charset) -> Result<bool> {
        if self.eat_any(&["CHARACTER SET", "CHAR SET", "CHARSET"]) {
            self.eat_symbol(b'=');
            charset.inherits = self.eat("DEFAULT");
            charset.name = if charset.inherits { None } else { Some(self.setting()?) };
        } else if self.eat("COLLATE") {
            self.eat_symbol(b'=');
            let name = self.setting()?;
            if name != "default" || charset.collation.is_none() {
                charset.collation = Some(name);
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Passes over PARTITION BY. Only the engine matters, which partitions may name for their table.
    pub(super) fn partitioning(&mut self, clauses: &mut Clauses) -> Result<()> {
        if !self.eat("PARTITION BY") {
            return Ok(());
        }
        let mut depth = 0_usize;
        while !(self.at_end() || self.sees("SELECT") || (depth == 0 && self.sees_any(QUERY_WORDS))) {
            depth = (depth + usize::from(self.sees_symbol(b'('))).saturating_sub(self.sees_symbol(b')').into());
            if self.sees("ENGINE") && self.token(1).kind != Kind::Symbol(b')') && self.names_partition_engine() {
                self.table_option(clauses)?;
            } else if !self.eat_symbol(b'(') {
                self.skip()?;
            }
        }
        Ok(())
    }

    /// A column or a partition may be called `engine` too.
    fn names_partition_engine(&self) -> bool {
        let value = self.token(1 + usize::from(self.token(1).kind == Kind::Symbol(b'=')));
        let name = self.unquoted(value);
        self.context.dialect.engines.iter().any(|engine| engine.as_bytes().eq_ignore_ascii_case(&name))
    }

    /// A sequence is a table of one row, with columns that the server fixes.
    pub(super) fn create_sequence(&mut self, existing: Existing) -> Result<Ddl> {
        let existing = self.if_not_exists(existing);
        let name = self.table_name()?;
        let mut clauses = Clauses { sequence: Some(true), ..Clauses::default() };
        let integer = |bytes: u8, unsigned: bool| ColumnType::Integer { bytes, unsigned };
        let mut value = integer(8, false);
        while !self.at_end() {
            if self.eat("AS") {
                value = self.data_type()?.column.kind;
                if let ColumnType::Integer { unsigned, .. } = &mut value {
                    *unsigned = self.eat("UNSIGNED");
                }
            } else if !self.table_option(&mut clauses)? {
                self.skip()?;
            }
        }
        let values = ["next_not_cached_value", "minimum_value", "maximum_value", "start_value"];
        let columns = values.into_iter().map(|name| (name, value.clone())).chain([
            ("increment", integer(8, false)),
            ("cache_size", integer(8, true)),
            ("cycle_option", integer(1, true)),
            ("cycle_count", integer(8, false)),
        ]);
        for (name, kind) in columns {
            let column = Column::new(name, kind);
            clauses.columns.push(ColumnSpec { column, nullable: Some(false), ..ColumnSpec::default() });
        }
        Ok(Ddl::CreateTable { name, existing, clauses: Box::new(clauses) })
    }
}
