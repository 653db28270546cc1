//! The settings under which one statement is read.

use std::cell::RefCell;

use super::Statement;
use super::lexer::Rules;
use super::syntax::{Charset, Literal};
use crate::base::{Error, Result};
use crate::binlog::Session;
use crate::catalog::column::printable;
use crate::catalog::{Collation, Dialect, Table, TableName, load_tables};
use crate::sql::{Connection, Oracle, quote_name};

/// Bits of `sql_mode`.
pub mod mode {
    pub const REAL_AS_FLOAT: u64 = 1;
    pub const PIPES_AS_CONCAT: u64 = 1 << 1;
    pub const ANSI_QUOTES: u64 = 1 << 2;
    pub const ORACLE: u64 = 1 << 9;
    pub const MSSQL: u64 = 1 << 10;
    pub const MAXDB: u64 = 1 << 12;
    pub const NO_BACKSLASH_ESCAPES: u64 = 1 << 20;
    pub const NO_ENGINE_SUBSTITUTION: u64 = 1 << 30;
    /// MariaDB only.
    pub const EMPTY_STRING_IS_NULL: u64 = 1 << 32;

    /// The bits of a value of `@@sql_mode`, as far as they decide how a statement is read.
    pub fn from_names(names: &str) -> u64 {
        let bit = |name: &str| match name {
            "REAL_AS_FLOAT" => REAL_AS_FLOAT,
            "PIPES_AS_CONCAT" => PIPES_AS_CONCAT,
            "ANSI_QUOTES" => ANSI_QUOTES,
            "ORACLE" => ORACLE,
            "MSSQL" => MSSQL,
            "MAXDB" => MAXDB,
            "NO_BACKSLASH_ESCAPES" => NO_BACKSLASH_ESCAPES,
            "NO_ENGINE_SUBSTITUTION" => NO_ENGINE_SUBSTITUTION,
            "EMPTY_STRING_IS_NULL" => EMPTY_STRING_IS_NULL,
            _ => 0,
        };
        names.split(',').map(bit).fold(0, |bits, bit| bits | bit)
    }
}

/// Bits of MariaDB's logged options.
const EXPLICIT_DEFAULTS_FOR_TIMESTAMP: u32 = 1 << 24;
const NO_FOREIGN_KEY_CHECKS: u32 = 1 << 26;
const SQL_IF_EXISTS: u32 = 1 << 28;

pub struct Context<'a> {
    pub dialect: &'a Dialect,
    pub session: &'a Session,
    pub database: &'a str,
    /// The text is the server's own, from `SHOW CREATE TABLE`, and leaves nothing to its rules.
    pub is_shown: bool,
    pub client_charset: &'a str,
    oracle: RefCell<Option<&'a mut Oracle>>,
}

impl<'a> Context<'a> {
    pub fn new(dialect: &'a Dialect, statement: &Statement<'a>, oracle: Option<&'a mut Oracle>) -> Self {
        let Statement { database, session, .. } = *statement;
        // Statements that the server writes itself carry no character set, and are UTF-8.
        let client = dialect.collation_by_id(session.client_collation);
        let client_charset = client.map_or("utf8mb4", |collation| collation.charset.as_str());
        Self { dialect, session, database, is_shown: false, client_charset, oracle: RefCell::new(oracle) }
    }

    pub fn is_mariadb(&self) -> bool {
        self.dialect.version.is_mariadb()
    }

    pub fn has_mode(&self, bits: u64) -> bool {
        self.session.sql_mode & bits != 0
    }

    pub fn has_mariadb_mode(&self, bits: u64) -> bool {
        self.is_mariadb() && self.has_mode(bits)
    }

    pub fn rules(&self) -> Rules<'a> {
        Rules {
            version: Some(self.dialect.version),
            charset: self.client_charset,
            ansi_quotes: self.has_mode(mode::ANSI_QUOTES),
            bracket_quotes: self.has_mariadb_mode(mode::MSSQL),
            backslash_escapes: !self.has_mode(mode::NO_BACKSLASH_ESCAPES),
            format_comments: self.is_shown,
        }
    }

    pub fn explicit_defaults_for_timestamp(&self) -> bool {
        if self.is_shown {
            true
        } else if self.dialect.is_mariadb_since(101_000) {
            self.session.options & EXPLICIT_DEFAULTS_FOR_TIMESTAMP != 0
        } else {
            self.session.explicit_defaults_for_timestamp.unwrap_or(self.dialect.explicit_defaults_for_timestamp)
        }
    }

    pub fn checks_foreign_keys(&self) -> bool {
        self.session.options & NO_FOREIGN_KEY_CHECKS == 0
    }

    /// MariaDB's `sql_if_exists` puts IF EXISTS into every statement.
    pub fn implies_if_exists(&self) -> bool {
        self.is_mariadb() && self.session.options & SQL_IF_EXISTS != 0
    }

    /// Text of the statement, in UTF-8.
    pub fn decode(&self, bytes: &[u8]) -> Result<String> {
        self.convert(bytes, self.client_charset, "utf8mb4")
    }

    /// What a column in `charset` makes of `literal`, in UTF-8.
    pub fn stored_text(&self, literal: &Literal, charset: &str) -> Result<String> {
        match literal.charset.as_deref() {
            _ if self.is_shown => Ok(printable(&literal.bytes)),
            // MySQL shows such a label up to the first byte that is not text.
            from if charset.starts_with("utf8")
                && !self.is_mariadb()
                && from.is_none_or(|from| from == charset || from == "binary") =>
            {
                Ok(literal.bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()).to_owned())
            }
            None | Some("binary") => self.convert(&literal.bytes, charset, charset),
            Some(_) if charset == "binary" => self.convert(&literal.bytes, charset, charset),
            Some(from) if from.starts_with("utf8") && !self.is_mariadb() && str::from_utf8(&literal.bytes).is_err() => {
                Err(Error::unreadable("a label is not valid in the statement's character set"))
            }
            Some(from) => self.convert(&literal.bytes, from, charset),
        }
    }

    /// Reads `bytes` in the character set `from`, and loses what `through` cannot hold.
    pub fn convert(&self, bytes: &[u8], from: &str, through: &str) -> Result<String> {
        let is_lossless = from == through || matches!(through, "utf8mb4" | "utf16" | "utf16le" | "utf32");
        let is_ascii = bytes.is_ascii() && extends_ascii(from);
        if is_ascii || (matches!(from, "utf8mb4" | "utf8mb3" | "binary") && is_lossless) {
            return Ok(printable(bytes));
        }
        let digits = if from.starts_with("utf8") { hex::encode(printable(bytes)) } else { hex::encode(bytes) };
        let (from, through) = (quote_name(from), quote_name(through));
        let query = format!("SELECT CONVERT(CONVERT(CONVERT(x'{digits}' USING {from}) USING {through}) USING utf8mb4)");
        let row = self.ask(|connection| connection.row(&query))?;
        // MySQL answers NULL where the bytes are not text, as in a binary literal.
        Ok(printable(row.bytes(0).unwrap_or(bytes)))
    }

    /// The bytes of `text` in `charset`.
    pub fn encode(&self, text: &str, charset: &str) -> Result<Vec<u8>> {
        if charset.starts_with("utf8") || (text.is_ascii() && extends_ascii(charset)) {
            return Ok(text.as_bytes().to_vec());
        }
        let (digits, charset) = (hex::encode(text), quote_name(charset));
        let query = format!("SELECT CAST(CONVERT(CONVERT(x'{digits}' USING utf8mb4) USING {charset}) AS BINARY)");
        let row = self.ask(|connection| connection.row(&query))?;
        Ok(row.bytes(0).unwrap_or_default().to_vec())
    }

    /// The server's own tables are not followed, and change only with its version.
    pub fn system_table(&self, name: &TableName) -> Result<Option<Table>> {
        Ok(self.ask(|connection| load_tables(connection, self.dialect, std::slice::from_ref(name)))?.pop())
    }

    fn ask<T>(&self, question: impl FnMut(&mut Connection) -> Result<T>) -> Result<T> {
        let mut oracle = self.oracle.borrow_mut();
        oracle
            .as_mut()
            .ok_or_else(|| Error::unreadable("the statement cannot be read without the source"))?
            .ask(question)
    }

    pub fn server_collation(&self) -> Result<Collation> {
        self.dialect.collation_by_id(self.session.server_collation).cloned()
    }

    /// The collation that `charset` asks for, where `inherited` is that of the enclosing object.
    pub fn collation(&self, charset: &Charset, inherited: &Collation) -> Result<Collation> {
        let base = match &charset.name {
            Some(name) => self.default_collation(name)?,
            None if charset.inherits && self.is_mariadb() => self.default_collation(&inherited.charset)?,
            None => inherited,
        };
        let with_suffix = |suffix: &str| self.dialect.collation(&format!("{}_{suffix}", base.charset));
        let collation = match charset.collation.as_deref() {
            Some("default") => self.default_collation(&base.charset)?,
            Some(name) if name.starts_with("uca1400_") => with_suffix(name)?,
            Some(name) if charset.binary && !self.is_mariadb() && name != "binary" => {
                self.dialect.collation(&format!("{}_bin", self.dialect.collation(name)?.charset))?
            }
            Some(name) => self.dialect.collation(name)?,
            None if charset.binary && !base.is_binary() => with_suffix("bin")?,
            None => base,
        };
        Ok(collation.clone())
    }

    fn default_collation(&self, charset: &str) -> Result<&'a Collation> {
        let built_in = self.dialect.default_collation(charset)?;
        let mariadb = self.session.character_set_collations.iter().find(|(charset, _)| *charset == built_in.id);
        let mysql = self.session.default_collation_for_utf8mb4.filter(|_| built_in.charset == "utf8mb4");
        mariadb.map(|(_, id)| *id).or(mysql).map_or(Ok(built_in), |id| self.dialect.collation_by_id(id))
    }
}

/// Whether ASCII text has the same bytes in `charset`.
fn extends_ascii(charset: &str) -> bool {
    !matches!(charset, "ucs2" | "utf16" | "utf16le" | "utf32" | "swe7")
}
