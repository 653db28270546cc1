//! What `fkrelay migrate` must know of the text of an ALTER, and the catalog does not keep.

mod list;

pub use self::list::{Clause, Intent, Part};
use super::Statement;
use super::context::{Context, mode};
use super::lexer::{self, Kind, Token};
use crate::binlog::Session;
use crate::catalog::Dialect;
use crate::catalog::column::same_name;
use crate::sql::quote_name;

/// The clauses of an ALTER TABLE in UTF-8, and the session in which they are read.
pub struct ClauseText<'a> {
    text: &'a str,
    dialect: &'a Dialect,
    pub session: Session,
}

impl<'a> ClauseText<'a> {
    pub fn new(dialect: &'a Dialect, text: &'a str, sql_mode: &str) -> Self {
        Self { text, dialect, session: Session { sql_mode: mode::from_names(sql_mode), ..Session::default() } }
    }

    fn context(&self) -> Context<'_> {
        Context::new(self.dialect, &Statement { sql: self.text.as_bytes(), database: "", session: &self.session }, None)
    }

    fn tokens(&self) -> Vec<Token> {
        lexer::tokenize(self.text.as_bytes(), self.context().rules())
    }

    /// Whether the server would run them as one statement, and not as several.
    pub fn is_single(&self) -> bool {
        self.tokens().iter().all(|token| !matches!(token.kind, Kind::Symbol(b';') | Kind::Broken(_)))
    }

    /// The number in the table option `AUTO_INCREMENT = N`. No number follows the column attribute of that name.
    pub fn counter(&self) -> Option<u64> {
        let (mut tokens, mut depth) = (self.tokens(), 0);
        tokens.retain(|token| {
            depth += i32::from(token.kind == Kind::Symbol(b'(')) - i32::from(token.kind == Kind::Symbol(b')'));
            depth == 0 && !matches!(token.kind, Kind::Symbol(b'=' | b'+'))
        });
        let sql = self.text.as_bytes();
        let is_option = |pair: &&[Token]| pair[0].is_word(sql, "AUTO_INCREMENT") && pair[1].kind == Kind::Number;
        let number = tokens.windows(2).rfind(is_option)?[1].of(sql);
        str::from_utf8(number).ok()?.split('.').next()?.parse().ok()
    }

    /// The text with each check that is named on the left of `names` under the name on the right.
    pub fn with_checks_renamed(&self, names: &[(String, String)]) -> String {
        let (mut text, sql) = (self.text.to_owned(), self.text.as_bytes());
        let follows_keyword = |pair: &&[Token]| pair[0].is_word(sql, "CHECK") || pair[0].is_word(sql, "CONSTRAINT");
        for pair in self.tokens().windows(2).rev().filter(follows_keyword).filter(|pair| pair[1].is_name()) {
            let name = lexer::unquote(pair[1], sql, self.context().rules());
            if let Some((_, new)) = names.iter().find(|(old, _)| same_name(old, &String::from_utf8_lossy(&name))) {
                text.replace_range(pair[1].start as usize..pair[1].end as usize, &quote_name(new));
            }
        }
        text
    }
}
