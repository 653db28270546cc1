//! Splits a statement into tokens, in the client's character set and under its `sql_mode`.

use super::{MAX_BYTES, MAX_NESTING};
use crate::base::ServerVersion;

/// The server's and the session's settings that decide how a statement splits into tokens.
#[derive(Clone, Copy, Debug)]
pub struct Rules<'a> {
    /// Without one, what any versioned comment holds counts as code.
    pub version: Option<ServerVersion>,
    pub charset: &'a str,
    pub ansi_quotes: bool,
    pub bracket_quotes: bool,
    pub backslash_escapes: bool,
    /// Whether to heed the comments with which `SHOW CREATE TABLE` marks old temporal formats.
    pub format_comments: bool,
}

impl Rules<'_> {
    /// For UTF-8 under the default `sql_mode`.
    pub const PLAIN: Self = Self {
        version: None,
        charset: "utf8mb4",
        ansi_quotes: false,
        bracket_quotes: false,
        backslash_escapes: true,
        format_comments: false,
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A keyword or a name without quotes.
    Word,
    QuotedName,
    Text,
    Number,
    /// `x'0a'` or `0x0a`.
    Hex,
    /// `b'01'` or `0b01`.
    Bits,
    Symbol(u8),
    OldFormat,
    End,
    /// Tokens stop here. That matters only to a parser that reads this far.
    Broken(Fault),
}

/// Why the rest of a statement cannot be split into tokens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unclosed,
    TooLong,
    TooDeep,
}

/// A token's kind, and the range of the statement's bytes that it covers.
#[derive(Clone, Copy, Debug)]
pub struct Token {
    pub kind: Kind,
    pub start: u32,
    pub end: u32,
}

impl Token {
    pub fn of(self, sql: &[u8]) -> &[u8] {
        sql.get(self.start as usize..self.end as usize).unwrap_or_default()
    }

    /// Whether it is one of `words`, which are separated by spaces.
    pub fn is_among(self, sql: &str, words: &str) -> bool {
        words.split(' ').any(|word| word.as_bytes().eq_ignore_ascii_case(self.of(sql.as_bytes())))
    }

    pub fn is_word(self, sql: &[u8], word: &str) -> bool {
        self.kind == Kind::Word && self.of(sql).eq_ignore_ascii_case(word.as_bytes())
    }

    pub fn is_name(self) -> bool {
        matches!(self.kind, Kind::Word | Kind::QuotedName)
    }

    /// The name that it spells, if it is one.
    pub fn name(self, sql: &str) -> Option<String> {
        self.is_name().then(|| String::from_utf8(unquote(self, sql.as_bytes(), Rules::PLAIN)).ok())?
    }
}

/// The last token is `End` or `Broken`.
pub fn tokenize(sql: &[u8], rules: Rules<'_>) -> Vec<Token> {
    let is_cut = sql.len() > MAX_BYTES;
    let mut lexer = Lexer { sql: &sql[..sql.len().min(MAX_BYTES)], rules, at: 0, in_live_comment: false };
    let (mut tokens, mut depth) = (Vec::new(), 0_usize);
    loop {
        let (start, mut kind) = lexer.next();
        match kind {
            Kind::Symbol(b'(') => depth += 1,
            Kind::Symbol(b')') => depth = depth.saturating_sub(1),
            _ => {}
        }
        if is_cut && lexer.at >= MAX_BYTES {
            kind = Kind::Broken(Fault::TooLong);
        } else if depth > MAX_NESTING {
            kind = Kind::Broken(Fault::TooDeep);
        }
        tokens.push(Token { kind, start: start as u32, end: lexer.at as u32 });
        if matches!(kind, Kind::End | Kind::Broken(_)) {
            return tokens;
        }
    }
}

/// The content of a `Text` or `QuotedName` token. Any other is returned as it is.
pub fn unquote(token: Token, sql: &[u8], rules: Rules<'_>) -> Vec<u8> {
    let (Kind::Text | Kind::QuotedName, [_, content @ .., closing]) = (token.kind, token.of(sql)) else {
        return token.of(sql).to_vec();
    };
    let mut rest = content;
    let mut out = Vec::with_capacity(rest.len());
    while let [first, tail @ ..] = rest {
        let mut width = character_width(rules.charset, rest);
        match tail.first() {
            Some(&escaped) if *first == b'\\' && token.kind == Kind::Text && rules.backslash_escapes => {
                width = 2;
                match escaped {
                    b'0' => out.push(0),
                    b'b' => out.push(8),
                    b'n' => out.push(b'\n'),
                    b'r' => out.push(b'\r'),
                    b't' => out.push(b'\t'),
                    b'Z' => out.push(0x1a),
                    b'%' | b'_' => out.extend([b'\\', escaped]),
                    other => out.push(other),
                }
            }
            Some(_) if first == closing => {
                width = 2;
                out.push(*first);
            }
            _ => out.extend_from_slice(&rest[..width]),
        }
        rest = &rest[width..];
    }
    out
}

/// How many bytes to take as one character:
/// two for a pair whose second byte could be taken for a backslash, a backtick or another symbol.
fn character_width(charset: &str, bytes: &[u8]) -> usize {
    let is_pair = match *bytes {
        [lead @ 0x81..=0xfe, 0x40..=0x7e | 0x80..=0xfe, ..] => match charset {
            "sjis" | "cp932" => matches!(lead, 0x81..=0x9f | 0xe0..=0xfc),
            "big5" => matches!(lead, 0xa1..=0xf9),
            "gbk" | "gb18030" => true,
            _ => false,
        },
        _ => false,
    };
    1 + usize::from(is_pair)
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

struct Lexer<'a> {
    sql: &'a [u8],
    rules: Rules<'a>,
    at: usize,
    /// Inside `/*! ... */`, whose content the server ran.
    in_live_comment: bool,
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a [u8] {
        self.sql.get(self.at..).unwrap_or_default()
    }

    fn count(&self, offset: usize, accept: impl Fn(u8) -> bool) -> usize {
        self.rest().iter().skip(offset).take_while(|&&byte| accept(byte)).count()
    }

    fn next(&mut self) -> (usize, Kind) {
        loop {
            let start = self.at;
            let kind = match *self.rest() {
                [] => Some(Kind::End),
                [b'\t'..=b'\r' | b' ' | 0, ..] => self.pass(1),
                [0xa0, ..] if matches!(self.rules.charset, "latin1" | "latin2" | "cp1250") => self.pass(1),
                [b'#', ..] | [b'-', b'-'] | [b'-', b'-', 0..=b' ' | 0x7f, ..] => {
                    self.pass(self.count(0, |byte| byte != b'\n'))
                }
                [b'/', b'*', ..] => self.comment(),
                [b'*', b'/', ..] if self.in_live_comment => {
                    self.in_live_comment = false;
                    self.pass(2)
                }
                [first, ..] => Some(self.token(first)),
            };
            if let Some(kind) = kind {
                return (start, kind);
            }
        }
    }

    fn pass(&mut self, bytes: usize) -> Option<Kind> {
        self.at += bytes;
        None
    }

    fn comment(&mut self) -> Option<Kind> {
        let version = self.rules.version;
        let opening = match self.rest() {
            [_, _, b'!', ..] => 3,
            [_, _, b'M', b'!', ..] if version.is_none_or(|it| it.is_mariadb()) => 4,
            _ => return self.dead_comment(false),
        };
        let digits = match self.count(opening, |byte| byte.is_ascii_digit()) {
            0..=4 => 0,
            5 => 5,
            _ if version.is_none_or(|it| it.is_mariadb() || it.number >= 80_034) => 6,
            _ => 5,
        };
        let since = self.rest().iter().skip(opening).take(digits).fold(0, |n, digit| n * 10 + u32::from(digit - b'0'));
        let is_for_mysql = opening == 3 && (50_700..100_000).contains(&since);
        if version.is_some_and(|it| since > it.number || (it.is_mariadb() && is_for_mysql)) {
            return self.dead_comment(true);
        }
        self.in_live_comment = true;
        self.pass(opening + digits)
    }

    /// A comment for another version may hold one more comment.
    fn dead_comment(&mut self, may_nest: bool) -> Option<Kind> {
        let (start, mut is_nested) = (self.at, false);
        self.at += 2;
        loop {
            match self.rest() {
                [] => return Some(Kind::Broken(Fault::Unclosed)),
                [b'/', b'*', ..] if may_nest && !is_nested => (is_nested, self.at) = (true, self.at + 2),
                [b'*', b'/', ..] if is_nested => (is_nested, self.at) = (false, self.at + 2),
                [b'*', b'/', ..] => break,
                _ => self.at += 1,
            }
        }
        self.at += 2;
        let marks_format = matches!(&self.sql[start..self.at], b"/* mariadb-5.3 */" | b"/* 5.5 binary format */");
        (marks_format && self.rules.format_comments).then_some(Kind::OldFormat)
    }

    fn token(&mut self, first: u8) -> Kind {
        let before = |back: usize| self.at.checked_sub(back).map(|at| self.sql[at]);
        let ends_name = |byte: Option<u8>| byte.is_some_and(|byte| is_word_byte(byte) || matches!(byte, b'`' | b'"'));
        let follows_qualifier = before(1) == Some(b'.') && ends_name(before(2));
        match (first, self.rest().get(1)) {
            (b'`', _) => self.quoted(0, b'`', Kind::QuotedName),
            (b'"', _) if self.rules.ansi_quotes => self.quoted(0, b'"', Kind::QuotedName),
            (b'[', _) if self.rules.bracket_quotes => self.quoted(0, b']', Kind::QuotedName),
            (b'\'' | b'"', _) => self.quoted(0, first, Kind::Text),
            (b'x' | b'X', Some(b'\'')) => self.quoted(1, b'\'', Kind::Hex),
            (b'b' | b'B', Some(b'\'')) => self.quoted(1, b'\'', Kind::Bits),
            (b'0'..=b'9', _) if !follows_qualifier => self.number(),
            (b'.', Some(b'0'..=b'9')) if !ends_name(before(1)) => self.number(),
            _ if is_word_byte(first) => self.word(),
            _ => {
                self.at += 1;
                Kind::Symbol(first)
            }
        }
    }

    fn quoted(&mut self, prefix: usize, closing: u8, kind: Kind) -> Kind {
        self.at += prefix + 1;
        loop {
            self.at += match *self.rest() {
                [] => return Kind::Broken(Fault::Unclosed),
                [b'\\', _, ..] if kind == Kind::Text && self.rules.backslash_escapes => 2,
                [first, second, ..] if first == closing && second == closing => 2,
                [first, ..] if first == closing => break,
                _ => character_width(self.rules.charset, self.rest()),
            };
        }
        self.at += 1;
        kind
    }

    fn word(&mut self) -> Kind {
        while self.rest().first().is_some_and(|&byte| is_word_byte(byte)) {
            self.at += character_width(self.rules.charset, self.rest());
        }
        Kind::Word
    }

    /// A name may begin with digits too.
    fn number(&mut self) -> Kind {
        let digits = |offset: usize| self.count(offset, |byte| byte.is_ascii_digit());
        let (rest, whole) = (self.rest(), digits(0));
        let mut length = whole;
        if rest.get(length) == Some(&b'.') {
            length += 1 + digits(length + 1);
        }
        if let Some(b'e' | b'E') = rest.get(length) {
            let exponent = length + 1 + usize::from(matches!(rest.get(length + 1), Some(b'+' | b'-')));
            if digits(exponent) > 0 {
                length = exponent + digits(exponent);
            }
        }
        if length > whole || !rest.get(length).is_some_and(|&byte| is_word_byte(byte)) {
            self.at += length;
            return Kind::Number;
        }
        let start = self.at;
        self.word();
        match &self.sql[start..self.at] {
            [b'0', b'x', digits @ ..] if !digits.is_empty() && digits.iter().all(u8::is_ascii_hexdigit) => Kind::Hex,
            [b'0', b'b', digits @ ..] if !digits.is_empty() && digits.iter().all(|digit| b"01".contains(digit)) => {
                Kind::Bits
            }
            _ => Kind::Word,
        }
    }
}
