//! Reads the server's JSON text. `serde_json` alone would round the DECIMALs in it.

use super::document::{Document, key_order};
use super::text::write_double;
use super::{LITERALS, MAX_DEPTH, invalid};
use crate::base::Result;
use crate::binlog::column_type;
use crate::value::cell::split_number;
use crate::value::decimal;

impl Document {
    pub fn parse(mut text: &[u8]) -> Result<Self> {
        value(&mut text, 0).filter(|_| text.trim_ascii().is_empty()).ok_or_else(invalid)
    }
}

/// Skips `token` if it comes next.
pub fn eat(text: &mut &[u8], token: &str) -> bool {
    let rest = text.trim_ascii_start().strip_prefix(token.as_bytes());
    rest.inspect(|rest| *text = rest).is_some()
}

fn value(text: &mut &[u8], depth: usize) -> Option<Document> {
    *text = text.trim_ascii_start();
    match text.first().filter(|_| depth <= MAX_DEPTH)? {
        b'[' => list(text, "]", |text| value(text, depth + 1)).map(Document::Array),
        b'{' => {
            let member = |text: &mut &[u8]| Some((string(text).filter(|_| eat(text, ":"))?, value(text, depth + 1)?));
            let mut members = list(text, "}", member)?;
            members.sort_by(|left, right| key_order(&left.0, &right.0));
            Some(Document::Object(members))
        }
        b'"' => string(text).map(Document::String),
        b'-' | b'0'..=b'9' => number(text),
        _ => LITERALS.iter().position(|literal| eat(text, literal)).map(|at| Document::Literal(at as u8)),
    }
}

fn list<T>(text: &mut &[u8], end: &str, mut item: impl FnMut(&mut &[u8]) -> Option<T>) -> Option<Vec<T>> {
    text.split_off_first()?;
    let mut items = Vec::new();
    while !eat(text, end) {
        if !items.is_empty() && !eat(text, ",") {
            return None;
        }
        items.push(item(text)?);
    }
    Some(items)
}

/// Works on bytes, as the server may hold strings that are not quite UTF-8.
pub fn string(text: &mut &[u8]) -> Option<Vec<u8>> {
    eat(text, "\"").then_some(())?;
    let mut content = Vec::new();
    loop {
        content.extend_from_slice(text.split_off(..text.iter().position(|byte| matches!(byte, b'"' | b'\\'))?)?);
        if *text.split_off_first()? == b'"' {
            return Some(content);
        }
        content.push(match *text.split_off_first()? {
            b'b' => 0x08,
            b't' => b'\t',
            b'n' => b'\n',
            b'f' => 0x0c,
            b'r' => b'\r',
            // The server writes only control characters in this way.
            b'u' => u8::from_str_radix(str::from_utf8(text.split_off(..4)?).ok()?, 16).ok().filter(u8::is_ascii)?,
            other => other,
        });
    }
}

/// A number that the server would not print for any integer or double was a DECIMAL.
fn number(text: &mut &[u8]) -> Option<Document> {
    let length = text.iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e')).count();
    let written = str::from_utf8(text.split_off(..length)?).ok()?;
    if let Ok(integer) = written.parse().map(Document::Int).or_else(|_| written.parse().map(Document::UInt)) {
        return Some(integer);
    }
    let double = written.parse().ok().filter(|double: &f64| double.is_finite())?;
    let mut printed = Vec::new();
    write_double(double, &mut printed);
    if written.contains('e') || printed == written.as_bytes() {
        return Some(Document::Double(double));
    }
    let (_, whole, fraction) = split_number(written.as_bytes());
    let (precision, scale) = (u8::try_from(whole.len() + fraction.len()).ok()?, fraction.len() as u8);
    let mut bytes = vec![precision, scale];
    decimal::encode(precision, scale, written.as_bytes(), &mut bytes)?;
    Some(Document::Opaque(column_type::DECIMAL, bytes))
}
