//! Finding the parts of a query whose answer must be the log's and not the source's.

use std::ops::Range;

use crate::catalog::lexer::{self, Kind, Rules};

/// No client asks about the binlog in a longer query, so longer ones are not read.
const MAX_QUERY_BYTES: usize = 16 << 10;

/// What a client's query asks about the binlog, as far as its text shows.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct BinlogQuestions {
    /// It has a SHOW of the binlog's position or files.
    pub shows_binlog: bool,
    /// It has a SHOW of variables or status.
    pub shows_variables: bool,
    /// That SHOW asks for `binlog_snapshot_*` by name.
    pub names_snapshot: bool,
    pub mentions: Vec<Mention>,
}

/// An expression to be replaced by its value.
#[derive(Debug, PartialEq, Eq)]
pub struct Mention {
    pub term: Term,
    pub range: Range<usize>,
    /// It is a whole column without an alias, so its text is the column's name.
    pub names_column: bool,
}

/// A variable or a function call whose value fkrelay gives in the source's stead.
#[derive(Debug, PartialEq, Eq)]
pub enum Term {
    Checksum,
    PurgedGtids,
    GtidPosition { file: String, offset: u64 },
}

struct Spelling<'a> {
    text: &'a [u8],
    start: usize,
}

impl Spelling<'_> {
    fn is(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.text.eq_ignore_ascii_case(word.as_bytes()))
    }

    fn unquoted(&self) -> Option<&str> {
        str::from_utf8(self.text).ok().map(|text| text.trim_matches(['\'', '"']))
    }
}

impl BinlogQuestions {
    pub fn of(sql: &[u8]) -> Self {
        let mut reading = Self::default();
        if sql.len() > MAX_QUERY_BYTES {
            return reading;
        }
        for statement in spellings(sql).split(|token| token.text == b";") {
            match statement {
                [verb, rest @ ..] if verb.is(&["show"]) => reading.read_show(rest),
                // Where a string ends after a backslash depends on the session, so such text is never edited.
                _ if sql.contains(&b'\\') => {}
                [verb, ..] if verb.is(&["select"]) => reading.find_mentions(statement, true),
                [verb, ..] if verb.is(&["set"]) => reading.find_mentions(statement, false),
                _ => {}
            }
        }
        reading
    }

    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    fn read_show(&mut self, tokens: &[Spelling<'_>]) {
        match tokens {
            [first, second, ..] if first.is(&["master", "binlog", "binary"]) => {
                self.shows_binlog |= second.is(&["status", "log", "logs"]);
            }
            _ if tokens.iter().take(2).any(|token| token.is(&["variables", "status"])) => {
                self.shows_variables = true;
                let mut texts = tokens.iter().filter_map(Spelling::unquoted);
                self.names_snapshot |= texts.any(|text| text.to_ascii_lowercase().contains("snapshot"));
            }
            _ => {}
        }
    }

    fn find_mentions(&mut self, tokens: &[Spelling<'_>], is_select: bool) {
        let (mut depth, mut in_columns) = (0_usize, is_select);
        let mut at = 1;
        while let Some(token) = tokens.get(at) {
            let before = &tokens[at - 1];
            // In a SET, anything but a value may be the variable that is assigned to.
            let Some((term, length)) = term_at(&tokens[at..]).filter(|_| is_select || before.is(&["="])) else {
                depth = (depth + usize::from(token.is(&["("]))).saturating_sub(token.is(&[")"]).into());
                in_columns &= depth > 0 || !token.is(&["from", "into"]);
                at += 1;
                continue;
            };
            at += length;
            let stands_alone = before.is(&["select", ","])
                && tokens.get(at).is_none_or(|after| after.is(&[",", "from", "limit", "into"]));
            let range = token.start..tokens[at - 1].start + tokens[at - 1].text.len();
            self.mentions.push(Mention { term, range, names_column: in_columns && depth == 0 && stands_alone });
        }
    }
}

/// The term that `tokens` begin with, and how many of them it takes.
fn term_at(tokens: &[Spelling<'_>]) -> Option<(Term, usize)> {
    match tokens {
        [name, ..] if name.is(&["@@binlog_checksum", "@@global.binlog_checksum"]) => Some((Term::Checksum, 1)),
        [name, ..] if name.is(&["@@gtid_purged", "@@global.gtid_purged"]) => Some((Term::PurgedGtids, 1)),
        [name, open, file, comma, offset, close, ..]
            if name.is(&["binlog_gtid_pos"]) && open.is(&["("]) && comma.is(&[","]) && close.is(&[")"]) =>
        {
            let file = file.unquoted().filter(|name| name.len() < file.text.len())?.to_owned();
            Some((Term::GtidPosition { file, offset: offset.unquoted()?.parse().ok()? }, 6))
        }
        _ => None,
    }
}

/// The lexer's tokens, of which those that spell one variable are joined.
fn spellings(sql: &[u8]) -> Vec<Spelling<'_>> {
    let mut tokens = lexer::tokenize(sql, Rules { backslash_escapes: false, ..Rules::PLAIN });
    tokens.pop();
    tokens.dedup_by(|next, last| {
        let is_part = last.of(sql).starts_with(b"@") && matches!(next.kind, Kind::Word | Kind::Symbol(b'@' | b'.'));
        (is_part && last.end == next.start).then(|| last.end = next.end).is_some()
    });
    tokens.iter().map(|token| Spelling { text: token.of(sql), start: token.start as usize }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mentioned(sql: &str) -> Vec<(&str, bool)> {
        let mentions = BinlogQuestions::of(sql.as_bytes()).mentions;
        mentions.into_iter().map(|mention| (&sql[mention.range], mention.names_column)).collect()
    }

    #[test]
    fn shows_are_found_behind_comments_and_other_statements() {
        for sql in ["show /* gh-ost */ master status", "DO 1; /*!80200 SHOW BINARY LOG STATUS */", "SHOW MASTER LOGS"] {
            assert!(BinlogQuestions::of(sql.as_bytes()).shows_binlog, "{sql}");
        }
        for sql in ["SELECT '; SHOW MASTER STATUS'", "-- SHOW MASTER STATUS", "SHOW BINLOG EVENTS", "SHOW TABLES", "/*"]
        {
            assert!(BinlogQuestions::of(sql.as_bytes()).is_plain(), "{sql}");
        }
        assert!(BinlogQuestions::of(br"SHOW STATUS LIKE 'Binlog\_snapshot\_%'").names_snapshot);
    }

    #[test]
    fn only_values_are_replaced() {
        assert_eq!(mentioned("SET @a= @@global.binlog_checksum"), [("@@global.binlog_checksum", false)]);
        assert_eq!(mentioned("SET @@GLOBAL.gtid_purged = '', @@global.binlog_checksum = NONE"), []);
        assert_eq!(mentioned("INSERT INTO t VALUES (@@gtid_purged); SELECT 'it''s @@gtid_purged'"), []);
        assert_eq!(mentioned(r"SELECT 'a\', @@gtid_purged, \''"), []);
        assert_eq!(
            mentioned("SELECT binlog_gtid_pos('f', 4), IF(1, @@gtid_purged, 2), @@binlog_checksum c"),
            [("binlog_gtid_pos('f', 4)", true), ("@@gtid_purged", false), ("@@binlog_checksum", false)]
        );
    }
}
