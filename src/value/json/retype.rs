//! Dates, times and binary strings in a document that was read as text, where they look like strings.
//!
//! The server is asked which of the values that look so are true strings. The others get their types back.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::diff::value_at;
use super::document::Document;
use crate::binlog::column_type as ty;
use crate::value::temporal::{Date, DateTime, Time};

/// SQL for the paths of the true strings in `column` that could be taken for something else.
pub fn true_strings_sql(column: &str) -> String {
    let searches =
        ["____-__-__", "%:__:__.______", "base64:type%"].map(|it| format!("JSON_SEARCH({column}, 'all', '{it}')"));
    format!("JSON_ARRAY({})", searches.join(", "))
}

impl Document {
    /// `true_strings` is the answer to `true_strings_sql`. `None` if it does not fit.
    pub fn retype(&mut self, true_strings: &[u8]) -> Option<()> {
        let mut paths = Vec::new();
        Self::parse(true_strings).ok()?.each_string(&mut |path| paths.extend(path.take_string()));
        let mut spared = Vec::new();
        for path in &paths {
            spared.push(value_at(self, path)?.take_string());
        }
        self.each_string(&mut |value| {
            if let Self::String(text) = value
                && let Some(opaque) = opaque(text)
            {
                *value = opaque;
            }
        });
        // Two searches can find one string, which the first has then taken.
        for (path, text) in paths.iter().zip(spared).filter_map(|(path, text)| Some((path, text?))) {
            *value_at(self, path)? = Self::String(text);
        }
        Some(())
    }

    fn take_string(&mut self) -> Option<Vec<u8>> {
        let Self::String(text) = self else { return None };
        let text = std::mem::take(text);
        *self = Self::Literal(0);
        Some(text)
    }

    fn each_string(&mut self, visit: &mut impl FnMut(&mut Self)) {
        match self {
            Self::String(_) => visit(self),
            Self::Array(values) => values.iter_mut().for_each(|value| value.each_string(visit)),
            Self::Object(members) => members.iter_mut().for_each(|(_, value)| value.each_string(visit)),
            _ => {}
        }
    }
}

/// The value that the server prints as `text`, if the searches would have found a string like it.
fn opaque(text: &[u8]) -> Option<Document> {
    let (code, packed) = match text {
        _ if let Some(rest) = text.strip_prefix(b"base64:type") => {
            let (code, lines) = str::from_utf8(rest).ok()?.split_once(':')?;
            return Some(Document::Opaque(code.parse().ok()?, STANDARD.decode(lines.replace('\n', "")).ok()?));
        }
        [_, _, _, _, b'-', _, _, b'-', _, _] => {
            (ty::DATE, (DateTime { date: Date::parse(text)?, time: Time::unpack(0, 0) }.packed() << 24) as i64)
        }
        [.., b':', _, _, b':', _, _, b'.', _, _, _, _, _, _] => match DateTime::parse(text) {
            Some(moment) => (ty::DATETIME, (moment.packed() << 24) as i64 + i64::from(moment.time.micros)),
            None => {
                let time = Time::parse(text)?;
                (ty::TIME, ((time.packed() << 24) as i64 + i64::from(time.micros)) * if time.negative { -1 } else { 1 })
            }
        },
        _ => return None,
    };
    Some(Document::Opaque(code, packed.to_le_bytes().to_vec()))
}
