//! The servers' character sets, and their conversion to UTF-8.

use std::borrow::Cow;

use rustc_hash::FxHashMap;

use super::cell::{big_endian, little_endian};
use super::questions::select_each;
use crate::base::{Error, Result};
use crate::catalog::Collation;
use crate::sql::{Oracle, quote_name};

/// The servers' latin1 is cp1252, whose five unassigned bytes keep their number.
const LATIN1_FROM_80: [char; 32] = [
    '€', '\u{81}', '‚', 'ƒ', '„', '…', '†', '‡', 'ˆ', '‰', 'Š', '‹', 'Œ', '\u{8d}', 'Ž', '\u{8f}', '\u{90}', '‘', '’',
    '“', '”', '•', '–', '—', '˜', '™', 'š', '›', 'œ', '\u{9d}', 'ž', 'Ÿ',
];

/// How a character set marks where its characters end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Latin1,
    SingleByte,
    Ucs2,
    Utf16,
    Utf16Le,
    Utf32,
    DoubleByte,
    ShiftJis,
    EucJp,
    Gb18030,
}

impl Encoding {
    #[inline]
    pub fn of(charset: &str) -> Self {
        match charset {
            "utf8mb4" | "utf8mb3" | "utf8" => Self::Utf8,
            "latin1" => Self::Latin1,
            "ucs2" => Self::Ucs2,
            "utf16" => Self::Utf16,
            "utf16le" => Self::Utf16Le,
            "utf32" => Self::Utf32,
            "big5" | "euckr" | "gb2312" | "gbk" => Self::DoubleByte,
            "sjis" | "cp932" => Self::ShiftJis,
            "ujis" | "eucjpms" => Self::EucJp,
            "gb18030" => Self::Gb18030,
            _ => Self::SingleByte,
        }
    }

    pub fn space(self) -> &'static [u8] {
        match self {
            Self::Ucs2 | Self::Utf16 => b"\0 ",
            Self::Utf16Le => b" \0",
            Self::Utf32 => b"\0\0\0 ",
            _ => b" ",
        }
    }

    /// The bytes of each character. The last may be cut short.
    pub fn characters(self, mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let length = match (self, text) {
                (_, []) => return None,
                (Self::Utf8, [lead, ..]) => lead.leading_ones().clamp(1, 4) as usize,
                (Self::Utf16, [0xd8..=0xdb, ..]) | (Self::Utf16Le, [_, 0xd8..=0xdb, ..]) | (Self::Utf32, _) => 4,
                (Self::Gb18030, [0x81..=0xfe, b'0'..=b'9', ..]) => 4,
                (Self::EucJp, [0x8f, ..]) => 3,
                (Self::Ucs2 | Self::Utf16 | Self::Utf16Le, _) => 2,
                (Self::DoubleByte | Self::Gb18030 | Self::EucJp, [0x81..=0xfe, ..]) => 2,
                (Self::ShiftJis, [0x81..=0x9f | 0xe0..=0xfc, ..]) => 2,
                _ => 1,
            };
            text.split_off(..length.min(text.len()))
        })
    }

    /// `None` where only the server has the table.
    #[inline]
    fn to_unicode(self, character: &[u8]) -> Option<char> {
        let pair = |high: u64, low: u64| 0x1_0000 + ((high & 0x3ff) << 10 | low & 0x3ff);
        let code = match (self, character) {
            (Self::Latin1, &[byte @ 0x80..=0x9f]) => return Some(LATIN1_FROM_80[usize::from(byte - 0x80)]),
            (Self::Utf16, [_, _, _, _]) => pair(big_endian(&character[..2]), big_endian(&character[2..])),
            (Self::Utf16Le, [_, _, _, _]) => pair(little_endian(&character[..2]), little_endian(&character[2..])),
            (Self::Utf16Le, _) => little_endian(character),
            (Self::Latin1 | Self::Ucs2 | Self::Utf16 | Self::Utf32, _) => big_endian(character),
            _ => return None,
        };
        Some(char::from_u32(code as u32).unwrap_or(char::REPLACEMENT_CHARACTER))
    }
}

/// `text` in UTF-8. `None` if it is not valid, or if only the source has the character set's table.
pub fn to_utf8<'a>(text: &'a [u8], charset: &str) -> Option<Cow<'a, str>> {
    let encoding = Encoding::of(charset);
    if encoding == Encoding::Utf8 || (text.is_ascii() && extends_ascii(charset)) {
        return str::from_utf8(text).ok().map(Cow::Borrowed);
    }
    let decode = |bytes| encoding.to_unicode(bytes).filter(|&character| character != char::REPLACEMENT_CHARACTER);
    encoding.characters(text).map(decode).collect::<Option<String>>().map(Cow::Owned)
}

/// `text` in `charset`, with `?` for each character that it lacks. `None` if only the source has its table.
pub fn from_utf8(text: &str, charset: &str) -> Option<Vec<u8>> {
    let latin1 = |character: char| match LATIN1_FROM_80.iter().position(|&other| other == character) {
        Some(at) => 0x80 + at as u8,
        None => u8::try_from(character).ok().filter(|byte| !(0x80..0xa0).contains(byte)).unwrap_or(b'?'),
    };
    let basic_plane = || text.replace(|character: char| character.len_utf8() == 4, "?");
    Some(match charset {
        "utf8mb4" => text.into(),
        "utf8mb3" => basic_plane().into_bytes(),
        "latin1" => text.chars().map(latin1).collect(),
        "ascii" => text.replace(|character: char| !character.is_ascii(), "?").into_bytes(),
        "ucs2" => basic_plane().encode_utf16().flat_map(u16::to_be_bytes).collect(),
        "utf16" => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        "utf32" => text.chars().flat_map(|character| u32::from(character).to_be_bytes()).collect(),
        _ if text.is_ascii() && extends_ascii(charset) => text.into(),
        _ => return None,
    })
}

/// What pads a CHAR or BINARY value to its length.
pub fn padding(collation: &Collation) -> &'static [u8] {
    if collation.is_binary() { b"\0" } else { Encoding::of(&collation.charset).space() }
}

/// Whether bytes below 0x80 mean what they do in ASCII. Into sjis, a backslash converts to two bytes.
pub fn extends_ascii(charset: &str) -> bool {
    Encoding::of(charset).space().len() == 1 && !matches!(charset, "swe7" | "sjis")
}

/// SQL for `bytes` as a string of `charset`.
pub fn string_sql(bytes: &[u8], charset: &str) -> String {
    format!("CONVERT(X'{}' USING {})", hex::encode(bytes), quote_name(charset))
}

/// SQL for the string `sql` under `collation`.
pub fn collated_sql(sql: &str, collation: &Collation) -> String {
    format!("CONVERT({sql} USING {}) COLLATE {}", quote_name(&collation.charset), quote_name(&collation.name))
}

/// Converts to UTF-8, and remembers each character that it had to ask the source about.
#[derive(Default)]
pub struct Charsets(FxHashMap<String, FxHashMap<u32, char>>);

impl Charsets {
    /// As on the server, a character that Unicode lacks becomes `?`. Half a surrogate pair,
    /// which the servers store but UTF-8 cannot hold, becomes U+FFFD.
    #[inline]
    pub fn convert<'a>(
        &mut self,
        charset: &str,
        text: &'a [u8],
        scratch: &'a mut String,
        oracle: &mut Oracle,
    ) -> Result<&'a str> {
        let encoding = Encoding::of(charset);
        let may_be_utf8 = encoding == Encoding::Utf8 || (matches!(charset, "latin1" | "ascii") && text.is_ascii());
        if may_be_utf8 && let Ok(text) = str::from_utf8(text) {
            return Ok(text);
        }
        scratch.clear();
        if encoding == Encoding::Utf8 {
            scratch.extend(encoding.characters(text).map(|bytes| str::from_utf8(bytes).unwrap_or("\u{fffd}")));
        } else if encoding.to_unicode(encoding.space()).is_some() {
            scratch.extend(encoding.characters(text).filter_map(|bytes| encoding.to_unicode(bytes)));
        } else if self.look_up(charset, text, scratch).is_none() {
            self.learn(charset, text, oracle)?;
            scratch.clear();
            self.look_up(charset, text, scratch).ok_or_else(|| Error::internal("a character was not learnt"))?;
        }
        Ok(scratch)
    }

    fn look_up(&self, charset: &str, text: &[u8], out: &mut String) -> Option<()> {
        let known = self.0.get(charset)?;
        for character in Encoding::of(charset).characters(text) {
            out.push(*known.get(&(big_endian(character) as u32))?);
        }
        Some(())
    }

    #[cold]
    fn learn(&mut self, charset: &str, text: &[u8], oracle: &mut Oracle) -> Result<()> {
        let known = self.0.entry(charset.to_owned()).or_default();
        let is_new = |character: &&[u8]| !known.contains_key(&(big_endian(character) as u32));
        let mut unknown: Vec<&[u8]> = Encoding::of(charset).characters(text).filter(is_new).collect();
        unknown.sort_unstable();
        unknown.dedup();
        let questions = unknown.iter().map(|bytes| format!("CONVERT({} USING utf32)", string_sql(bytes, charset)));
        for (character, answer) in unknown.iter().zip(select_each(questions, oracle)?) {
            let unicode = match answer.as_deref() {
                None | Some([]) => Some('?'),
                Some(code) => Encoding::Utf32.to_unicode(code).filter(|_| code.len() == 4),
            };
            let invalid = || Error::unreadable(format!("0x{} is not one {charset} character", hex::encode(character)));
            known.insert(big_endian(character) as u32, unicode.ok_or_else(invalid)?);
        }
        Ok(())
    }
}
