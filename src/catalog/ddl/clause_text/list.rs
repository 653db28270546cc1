//! An ALTER's clauses one by one, each with what it adds, drops or renames.

use super::ClauseText;
use crate::catalog::ddl::lexer::{self, Kind, Token};

/// What stands between two commas.
pub struct Clause<'a> {
    pub text: &'a str,
    pub intent: Intent<'a>,
}

/// A part of a table that has a name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Column,
    Index,
    ForeignKey,
    /// A check. In a DROP it may also be a foreign or unique key.
    Constraint,
}

pub enum Intent<'a> {
    /// `definition` begins with the name.
    AddColumn {
        name: String,
        definition: &'a str,
    },
    /// An index or a check. An index without a name has the one that the server tries first.
    Add(Part, String),
    /// `rules` are as written, such as `ON DELETE CASCADE`.
    AddForeignKey {
        is_named: bool,
        rules: &'a str,
    },
    Drop {
        part: Part,
        name: String,
        if_exists: bool,
    },
    /// `definition` is that of a CHANGE, from the new name on.
    Rename {
        part: Part,
        old: String,
        new: String,
        definition: Option<&'a str>,
    },
    /// It does nothing but to bring the definition into some form.
    Define,
    /// It may be meant for its effect on the rows or their storage, as FORCE is.
    Other,
}

const DEFINING: &str = "ADD MODIFY CHANGE ALTER CONVERT COMMENT DEFAULT CHARACTER CHARSET COLLATE ROW_FORMAT PARTITION";

impl<'a> ClauseText<'a> {
    /// With commas between them, their texts are the whole text.
    pub fn clauses(&self) -> Vec<Clause<'a>> {
        let (tokens, mut depth, mut start) = (self.tokens(), 0, 0);
        let ends_clause = |token: &Token| {
            depth += i32::from(token.kind == Kind::Symbol(b'(')) - i32::from(token.kind == Kind::Symbol(b')'));
            depth == 0 && token.kind == Kind::Symbol(b',')
        };
        let clause = |tokens: &[Token]| {
            let (last, rest) = tokens.split_last()?;
            let end = if last.kind == Kind::Symbol(b',') { last.start as usize } else { self.text.len() };
            let text = self.text.get(std::mem::replace(&mut start, end + 1)..end)?;
            Some(Clause { text, intent: Reader { text: self, rest }.intent().unwrap_or(Intent::Other) })
        };
        tokens.split_inclusive(ends_clause).filter_map(clause).collect()
    }
}

struct Reader<'a, 'r> {
    text: &'r ClauseText<'a>,
    rest: &'r [Token],
}

impl<'a> Reader<'a, '_> {
    /// Whether one of `words`, which are separated by spaces, comes next.
    fn sees(&self, words: &str) -> bool {
        self.rest.first().is_some_and(|token| token.kind == Kind::Word && token.is_among(self.text.text, words))
    }

    fn eat(&mut self, words: &str) -> bool {
        self.sees(words) && self.rest.split_off_first().is_some()
    }

    fn name(&mut self) -> Option<String> {
        let name = *self.rest.first().filter(|token| token.is_name())?;
        self.rest = &self.rest[1..];
        String::from_utf8(lexer::unquote(name, self.text.text.as_bytes(), self.text.context().rules())).ok()
    }

    fn remainder(&self) -> &'a str {
        let range =
            self.rest.first().zip(self.rest.last()).map(|(first, last)| first.start as usize..last.end as usize);
        range.and_then(|range| self.text.text.get(range)).unwrap_or_default()
    }

    fn intent(mut self) -> Option<Intent<'a>> {
        if self.eat("ADD") {
            self.addition().or(Some(Intent::Define))
        } else if self.eat("DROP") {
            self.removal()
        } else if self.eat("CHANGE") {
            self.eat("COLUMN");
            let (old, definition) = (self.name()?, Some(self.remainder()));
            Some(Intent::Rename { part: Part::Column, old, new: self.name()?, definition })
        } else if self.eat("RENAME") {
            let part = if self.eat("COLUMN") { Part::Column } else { self.eat("INDEX KEY").then_some(Part::Index)? };
            let old = self.name().filter(|_| self.eat("TO"))?;
            Some(Intent::Rename { part, old, new: self.name()?, definition: None })
        } else {
            self.sees(DEFINING).then_some(Intent::Define)
        }
    }

    fn addition(&mut self) -> Option<Intent<'a>> {
        let is_named = self.eat("CONSTRAINT") && !self.sees("PRIMARY UNIQUE FOREIGN CHECK");
        let symbol = if is_named { self.name() } else { None };
        if self.eat("FOREIGN") {
            while !self.sees("ON") && self.rest.split_off_first().is_some() {}
            Some(Intent::AddForeignKey { is_named, rules: self.remainder() })
        } else if self.eat("CHECK") {
            Some(Intent::Add(Part::Constraint, symbol?))
        } else if self.eat("PRIMARY") {
            Some(Intent::Add(Part::Index, "PRIMARY".to_owned()))
        } else if self.eat("UNIQUE FULLTEXT SPATIAL") | self.eat("INDEX KEY") {
            let name = self.name().or(symbol).or_else(|| self.rest.split_off_first().and_then(|_| self.name()));
            Some(Intent::Add(Part::Index, name?))
        } else {
            self.eat("COLUMN");
            Some(Intent::AddColumn { definition: self.remainder(), name: self.name()? })
        }
    }

    fn removal(&mut self) -> Option<Intent<'a>> {
        let part = if self.eat("PRIMARY") {
            return Some(Intent::Drop { part: Part::Index, name: "PRIMARY".to_owned(), if_exists: false });
        } else if self.eat("FOREIGN") && self.eat("KEY") {
            Part::ForeignKey
        } else if self.eat("INDEX KEY") {
            Part::Index
        } else if self.eat("CONSTRAINT CHECK") {
            Part::Constraint
        } else {
            self.eat("COLUMN");
            Part::Column
        };
        let if_exists = self.eat("IF") && self.eat("EXISTS");
        // More words show that this was no name, as in DROP PARTITION.
        let name = self.name().filter(|_| self.rest.is_empty())?;
        Some(Intent::Drop { part, name, if_exists })
    }
}
