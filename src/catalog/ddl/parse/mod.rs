//! Reads tokens into `syntax`. Nothing here recurses: nested text is passed over by counting.

mod alter;
mod column;
mod data_type;
mod expression;
mod key;
mod outline;
mod statement;
mod table;
mod writes;

pub use self::expression::rename_columns;
pub use self::outline::{WriteOutline, key_words};
pub use self::statement::Verb;
use super::context::Context;
use super::lexer::{self, Fault, Kind, Token};
use super::{MAX_BYTES, MAX_ITEMS, MAX_NESTING};
use crate::base::{Error, Result};
use crate::catalog::TableName;
use crate::catalog::column::within_utf8mb3;

/// A cursor over one statement's tokens. The files beside this one add the grammar.
pub struct Parser<'a, 'c> {
    context: &'a Context<'c>,
    sql: &'a [u8],
    tokens: Vec<Token>,
    at: usize,
}

impl<'a, 'c> Parser<'a, 'c> {
    pub fn new(context: &'a Context<'c>, sql: &'a [u8]) -> Self {
        Self { context, sql, tokens: lexer::tokenize(sql, context.rules()), at: 0 }
    }

    /// The last token repeats for ever.
    fn token(&self, ahead: usize) -> Token {
        self.tokens[(self.at + ahead).min(self.tokens.len() - 1)]
    }

    fn kind(&self) -> Kind {
        self.token(0).kind
    }

    fn is_word(&self, ahead: usize, word: &str) -> bool {
        self.token(ahead).is_word(self.sql, word)
    }

    /// Whether these keywords, separated by spaces, come next.
    fn sees(&self, words: &str) -> bool {
        words.split(' ').enumerate().all(|(ahead, word)| self.is_word(ahead, word))
    }

    fn sees_any(&self, choices: &[&str]) -> bool {
        choices.iter().any(|words| self.sees(words))
    }

    fn eat(&mut self, words: &str) -> bool {
        let is_next = self.sees(words);
        if is_next {
            self.at += words.split(' ').count();
        }
        is_next
    }

    fn eat_any(&mut self, choices: &[&str]) -> bool {
        choices.iter().any(|words| self.eat(words))
    }

    fn expect(&mut self, words: &str) -> Result<()> {
        if self.eat(words) { Ok(()) } else { Err(self.unexpected(words)) }
    }

    fn sees_symbol(&self, symbol: u8) -> bool {
        self.kind() == Kind::Symbol(symbol)
    }

    fn eat_symbol(&mut self, symbol: u8) -> bool {
        let is_next = self.sees_symbol(symbol);
        self.at += usize::from(is_next);
        is_next
    }

    fn expect_symbol(&mut self, symbol: u8) -> Result<()> {
        if self.eat_symbol(symbol) { Ok(()) } else { Err(self.unexpected(&format!("`{}`", char::from(symbol)))) }
    }

    fn at_end(&self) -> bool {
        matches!(self.kind(), Kind::End | Kind::Symbol(b';'))
    }

    fn at_item_end(&self) -> bool {
        self.at_end() || matches!(self.kind(), Kind::Symbol(b',' | b')'))
    }

    fn sees_name(&self) -> bool {
        self.token(0).is_name()
    }

    fn sees_name_before(&self, symbol: u8) -> bool {
        self.sees_name() && self.token(1).kind == Kind::Symbol(symbol)
    }

    /// Quotes one word at most, and never a literal, which could be a password.
    fn unexpected(&self, wanted: &str) -> Error {
        let token = self.token(0);
        let found = match token.kind {
            Kind::Broken(fault) => {
                return Error::unreadable(match fault {
                    Fault::Unclosed => "the statement ends inside a quotation or a comment".to_owned(),
                    Fault::TooLong => format!("the statement is longer than the limit of {MAX_BYTES} bytes"),
                    Fault::TooDeep => format!("the statement nests deeper than the limit of {MAX_NESTING} levels"),
                });
            }
            Kind::End => "its end".to_owned(),
            Kind::Word | Kind::Symbol(_) => format!("`{:.40}`", String::from_utf8_lossy(token.of(self.sql))),
            Kind::QuotedName => "a quoted name".to_owned(),
            _ => "a literal".to_owned(),
        };
        Error::unreadable(format!("the statement has {found} at byte {}, where {wanted} belongs", token.start))
    }

    fn unquoted(&self, token: Token) -> Vec<u8> {
        lexer::unquote(token, self.sql, self.context.rules())
    }

    fn name(&mut self) -> Result<String> {
        if !self.sees_name() {
            return Err(self.unexpected("a name"));
        }
        let name = self.context.decode(&self.unquoted(self.token(0)))?;
        self.at += 1;
        Ok(within_utf8mb3(&name))
    }

    /// The name of a character set, a collation or an engine, in lower case. It may be a string.
    fn setting(&mut self) -> Result<String> {
        if self.kind() != Kind::Text {
            return Ok(self.name()?.to_ascii_lowercase());
        }
        let text = self.unquoted(self.token(0));
        self.at += 1;
        Ok(String::from_utf8_lossy(&text).to_ascii_lowercase())
    }

    /// A table's name, with its database if that is stated.
    fn qualified_name(&mut self) -> Result<(Option<String>, String)> {
        self.eat_symbol(b'.');
        let first = self.name()?;
        Ok(if self.eat_symbol(b'.') { (Some(first), self.name()?) } else { (None, first) })
    }

    fn table_name(&mut self) -> Result<TableName> {
        let (database, table) = self.qualified_name()?;
        Ok(self.context.dialect.table_name(database.as_deref().unwrap_or(self.context.database), &table))
    }

    /// A column's name, without the table that may stand before it.
    fn column_name(&mut self) -> Result<String> {
        let mut name = self.qualified_name()?.1;
        if self.eat_symbol(b'.') {
            name = self.name()?;
        }
        Ok(name)
    }

    /// The whole part of a number, at most `u32::MAX`.
    fn number(&mut self) -> Result<u32> {
        if self.kind() != Kind::Number {
            return Err(self.unexpected("a number"));
        }
        let digits = self.token(0).of(self.sql).iter().take_while(|byte| byte.is_ascii_digit());
        self.at += 1;
        Ok(digits.fold(0_u32, |number, digit| number.saturating_mul(10).saturating_add(u32::from(digit - b'0'))))
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat_symbol(b',') {
            if items.len() == MAX_ITEMS {
                return Err(Error::unreadable(format!("a list is longer than the limit of {MAX_ITEMS} items")));
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn enclosed_list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect_symbol(b'(')?;
        let items = self.list(item)?;
        self.expect_symbol(b')')?;
        Ok(items)
    }

    /// Passes over one token, or over parentheses and all that they hold.
    fn skip(&mut self) -> Result<()> {
        let mut depth = 0_usize;
        loop {
            match self.kind() {
                Kind::End | Kind::Broken(_) => return Err(self.unexpected("more")),
                Kind::Symbol(b'(') => depth += 1,
                Kind::Symbol(b')') => depth = depth.saturating_sub(1),
                _ => {}
            }
            self.at += 1;
            if depth == 0 {
                return Ok(());
            }
        }
    }

    fn skip_until(&mut self, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        while !is_done(self) {
            self.skip()?;
        }
        Ok(())
    }

    /// Passes over all before the first of `choices`, and over that.
    fn skip_past(&mut self, choices: &[&str]) -> Result<()> {
        while !self.eat_any(choices) {
            self.skip()?;
        }
        Ok(())
    }

    /// Passes over `[=] value`.
    fn skip_value(&mut self) -> Result<()> {
        self.eat_symbol(b'=');
        let _sign = self.eat_symbol(b'-') || self.eat_symbol(b'+');
        self.skip()
    }

    /// Passes over `name = value`, which engines may define for tables, columns and indexes.
    fn skip_engine_option(&mut self) -> Result<bool> {
        let is_option = self.sees_name_before(b'=');
        if is_option {
            self.at += 1;
            self.skip_value()?;
        }
        Ok(is_option)
    }

    fn skip_lock_wait(&mut self) -> Result<()> {
        if self.eat("WAIT") {
            self.skip_value()?;
        }
        self.eat("NOWAIT");
        Ok(())
    }
}
