//! Literals, and expressions restated as UTF-8 SQL for an empty `sql_mode`.

use std::ops::Range;

use super::Parser;
use crate::base::{Error, Result};
use crate::catalog::column::same_name;
use crate::catalog::ddl::context::{Context, mode};
use crate::catalog::ddl::lexer::{self, Kind, Rules, Token};
use crate::catalog::ddl::syntax::Literal;
use crate::sql::{quote_name, quote_text};

impl Parser<'_, '_> {
    /// A string, hexadecimal or bit literal, if one comes next.
    pub(super) fn literal(&mut self) -> Result<Option<Literal>> {
        let mut charset = self.introducer(self.at);
        self.at += usize::from(charset.is_some());
        let token = self.token(0);
        let mut bytes = Vec::new();
        match token.kind {
            Kind::Hex | Kind::Bits => {
                bytes = digits_to_bytes(token, self.sql).ok_or_else(|| self.unexpected("a literal of digits"))?;
                self.at += 1;
            }
            Kind::Text => {
                charset.get_or_insert_with(|| self.context.client_charset.to_owned());
                while self.kind() == Kind::Text {
                    bytes.extend(self.unquoted(self.token(0)));
                    self.at += 1;
                }
            }
            _ => return Ok(None),
        }
        // For MariaDB, 0x31 is 49 and x'31' is the string '1'.
        let is_string = token.kind == Kind::Hex && self.context.is_mariadb() && token.of(self.sql).ends_with(b"'");
        Ok(Some(Literal { bytes, is_number: charset.is_none() && !is_string, charset }))
    }

    /// The character set that the token at `at` gives the literal after it, as in `_latin1'a'`.
    fn introducer(&self, at: usize) -> Option<String> {
        let (token, literal) = (self.tokens.get(at)?, self.tokens.get(at + 1)?);
        if token.kind != Kind::Word || !matches!(literal.kind, Kind::Text | Kind::Hex | Kind::Bits) {
            return None;
        }
        let charset = match token.of(self.sql) {
            b"N" | b"n" if token.end == literal.start => "utf8mb3",
            word => str::from_utf8(word.strip_prefix(b"_")?).ok()?,
        };
        Some(self.context.dialect.default_collation(charset).ok()?.charset.clone())
    }

    /// What the parentheses that come next hold.
    pub(super) fn enclosed_expression(&mut self) -> Result<String> {
        if !self.sees_symbol(b'(') {
            return Err(self.unexpected("`(`"));
        }
        let start = self.at;
        self.skip()?;
        self.restate(start + 1..self.at - 1)
    }

    pub(super) fn restate(&self, range: Range<usize>) -> Result<String> {
        let mut pieces: Vec<String> = Vec::with_capacity(range.len());
        for at in range.clone() {
            let token = self.tokens[at];
            let gap = if at > range.start && self.tokens[at - 1].end < token.start { " " } else { "" };
            pieces.push(format!("{gap}{}", self.restate_token(at)?));
        }
        if self.context.has_mode(mode::PIPES_AS_CONCAT) {
            self.restate_pipes(&self.tokens[range], &mut pieces)?;
        }
        Ok(pieces.concat())
    }

    fn restate_token(&self, at: usize) -> Result<String> {
        let token = self.tokens[at];
        match token.kind {
            Kind::QuotedName => Ok(quote_name(&self.context.decode(&self.unquoted(token))?)),
            Kind::Text => {
                let bytes = self.unquoted(token);
                let is_introduced = at.checked_sub(1).is_some_and(|before| {
                    self.tokens[before].of(self.sql).starts_with(b"_") && self.introducer(before).is_some()
                });
                if is_introduced && !bytes.is_ascii() {
                    return Ok(format!(" x'{}'", hex::encode(bytes)));
                }
                Ok(quote_text(&self.context.decode(&bytes)?))
            }
            _ => self.context.decode(token.of(self.sql)),
        }
    }

    /// Turns `a || b` into a call, where each side is a name, a literal, a call or in parentheses.
    fn restate_pipes(&self, tokens: &[Token], pieces: &mut [String]) -> Result<()> {
        #[derive(Default)]
        struct Level {
            /// Where the last operand began.
            operand: Option<usize>,
            in_call: bool,
        }
        let too_hard = || Error::unreadable("an expression uses || under PIPES_AS_CONCAT in a way that is not known");
        let call = if self.context.has_mariadb_mode(mode::ORACLE) { " CONCAT_OPERATOR_ORACLE(" } else { " CONCAT(" };
        let kind = |at: usize| tokens.get(at).map_or(Kind::End, |token| token.kind);
        let is_pipes = |at: usize| kind(at) == Kind::Symbol(b'|') && kind(at + 1) == Kind::Symbol(b'|');
        let operators = ["CASE", "WHEN", "THEN", "ELSE", "END", "AND", "OR", "NOT", "LIKE"];
        let is_operator = |at: usize| operators.iter().any(|word| tokens[at].is_word(self.sql, word));
        let opens_call = |at: usize| kind(at) == Kind::Word && kind(at + 1) == Kind::Symbol(b'(') && !is_operator(at);
        let (mut level, mut outer, mut at) = (Level::default(), Vec::new(), 0);
        while at < tokens.len() {
            if is_pipes(at) {
                let left = level.operand.ok_or_else(too_hard)?;
                if !std::mem::replace(&mut level.in_call, true) {
                    pieces[left].insert_str(0, call);
                }
                (pieces[at], pieces[at + 1]) = (",".to_owned(), String::new());
                at += 2;
                continue;
            }
            let is_operand = !matches!(kind(at), Kind::Symbol(_)) && !is_operator(at);
            if kind(at) == Kind::Symbol(b'(') || opens_call(at) {
                level.operand = Some(at);
                outer.push(std::mem::take(&mut level));
                at += 1 + usize::from(opens_call(at));
                continue;
            } else if is_operand {
                level.operand = Some(at);
            } else if level.in_call {
                return Err(too_hard());
            } else if kind(at) == Kind::Symbol(b')') {
                level = outer.pop().unwrap_or_default();
            } else {
                level.operand = None;
            }
            if level.in_call && !is_pipes(at + 1) {
                level.in_call = false;
                pieces[at].push(')');
            }
            at += 1;
        }
        Ok(())
    }
}

fn digits_to_bytes(token: Token, sql: &[u8]) -> Option<Vec<u8>> {
    let text = token.of(sql).get(2..)?;
    let digits = text.strip_suffix(b"'").unwrap_or(text);
    let (radix, per_byte) = if token.kind == Kind::Hex { (16, 2) } else { (2, 8) };
    digits.rchunks(per_byte).rev().map(|chunk| u8::from_str_radix(str::from_utf8(chunk).ok()?, radix).ok()).collect()
}

/// Rewrites a restated expression. Each pair is a column's old name and its new one.
/// Returns `None` if the expression mentions none of them.
pub fn rename_columns(context: &Context<'_>, expression: &str, renames: &[(&str, &str)]) -> Option<String> {
    let rules = Rules { version: context.rules().version, ..Rules::PLAIN };
    let sql = expression.as_bytes();
    let tokens = lexer::tokenize(sql, rules);
    let (mut out, mut copied) = (String::new(), 0);
    for (token, next) in tokens.iter().zip(&tokens[1..]) {
        if !token.is_name() || (token.kind == Kind::Word && matches!(next.kind, Kind::Symbol(b'(' | b'.'))) {
            continue;
        }
        let name = lexer::unquote(*token, sql, rules);
        if let Some((_, new)) = renames.iter().find(|(old, _)| same_name(old, &String::from_utf8_lossy(&name))) {
            out.push_str(expression.get(copied..token.start as usize)?);
            out.push_str(&quote_name(new));
            copied = token.end as usize;
        }
    }
    (copied > 0).then(|| out + expression.get(copied..).unwrap_or_default())
}
