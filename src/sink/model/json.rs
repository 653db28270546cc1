//! JSON written straight into a buffer.
//!
//! Strings and floats are spelled as Java's Jackson spells them, because a key's bytes decide its partition.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

/// Appends JSON values to a buffer. The calls can be chained.
pub trait JsonBuffer {
    /// Appends text that is JSON already.
    fn raw(&mut self, json: impl AsRef<[u8]>) -> &mut Self;
    fn string(&mut self, text: &str) -> &mut Self;
    fn integer(&mut self, number: impl itoa::Integer) -> &mut Self;
    fn float<F: ryu::Float + Into<f64> + std::fmt::UpperExp>(&mut self, number: F) -> &mut Self;
    fn base64(&mut self, bytes: &[u8]) -> &mut Self;

    /// Appends what `write` appends, in quotes. It must need no escapes.
    fn quoted(&mut self, write: impl FnOnce(&mut Self)) -> &mut Self {
        write(self.raw("\""));
        self.raw("\"")
    }

    fn array<T>(&mut self, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Self, T)) -> &mut Self {
        self.raw("[");
        for (at, item) in items.into_iter().enumerate() {
            write(self.raw(if at == 0 { "" } else { "," }), item);
        }
        self.raw("]")
    }
}

/// Control characters, quotes, backslashes and the first bytes of characters past U+FFFF.
#[inline]
fn needs_escape(byte: u8) -> bool {
    !(0x20..0xf0).contains(&byte) | (byte == b'"') | (byte == b'\\')
}

/// How each byte is written: up to two bytes, and their number. That is 0 for a byte that needs a `\u`.
const SPELLINGS: [([u8; 2], u16); 256] = {
    let (mut all, mut at) = ([([0; 2], 0); 256], 0);
    while at < all.len() {
        all[at] = match at as u8 {
            byte @ (b'"' | b'\\') => ([b'\\', byte], 2),
            8 => (*b"\\b", 2),
            b'\t' => (*b"\\t", 2),
            b'\n' => (*b"\\n", 2),
            12 => (*b"\\f", 2),
            b'\r' => (*b"\\r", 2),
            byte @ 0x20..0xf0 => ([byte, 0], 1),
            _ => ([0; 2], 0),
        };
        at += 1;
    }
    all
};

/// JSON in a column has a quote every few bytes, so this looks each byte up, and does not branch on what it finds.
fn escape(text: &str, out: &mut Vec<u8>) {
    // A piece takes less than 256 bytes, so a `u8` can point into `spelled` unchecked.
    const PIECE: usize = 120;
    let (mut rest, mut spelled) = (text.as_bytes(), [0; 257]);
    out.reserve(rest.len() + rest.len() / 4);
    while !rest.is_empty() {
        let (mut end, mut taken) = (0_u8, 0);
        for &byte in &rest[..rest.len().min(PIECE)] {
            let (bytes, length @ 1..) = SPELLINGS[usize::from(byte)] else { break };
            spelled[usize::from(end)..][..2].copy_from_slice(&bytes);
            (end, taken) = (end + length as u8, taken + 1);
        }
        out.extend_from_slice(&spelled[..end.into()]);
        rest = &rest[taken..];
        if rest.first().is_some_and(|&byte| SPELLINGS[usize::from(byte)].1 == 0) {
            let Some(character) = text[text.len() - rest.len()..].chars().next() else { break };
            character.encode_utf16(&mut [0; 2]).iter().for_each(|unit| _ = write!(out, "\\u{unit:04X}"));
            rest = &rest[character.len_utf8()..];
        }
    }
}

impl JsonBuffer for Vec<u8> {
    #[inline]
    fn raw(&mut self, json: impl AsRef<[u8]>) -> &mut Self {
        self.extend_from_slice(json.as_ref());
        self
    }

    #[inline]
    fn string(&mut self, text: &str) -> &mut Self {
        // A fold has no early exit, so it is vectorised.
        if text.bytes().fold(false, |found, byte| found | needs_escape(byte)) {
            self.quoted(|out| escape(text, out))
        } else {
            self.raw("\"").raw(text).raw("\"")
        }
    }

    #[inline]
    fn integer(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.raw(itoa::Buffer::new().format(number))
    }

    fn float<F: ryu::Float + Into<f64> + std::fmt::UpperExp>(&mut self, number: F) -> &mut Self {
        let wide: f64 = number.into();
        if wide == 0.0 || (1e-3..1e7).contains(&wide.abs()) {
            return self.raw(ryu::Buffer::new().format_finite(number));
        }
        if !wide.is_finite() {
            return self.string(&wide.to_string().replace("inf", "Infinity"));
        }
        let start = self.len();
        let _ = write!(self, "{number:E}");
        let first_digit_end = start + 1 + usize::from(wide < 0.0);
        if self[first_digit_end] == b'E' {
            self.splice(first_digit_end..first_digit_end, *b".0");
        }
        self
    }

    #[inline]
    fn base64(&mut self, bytes: &[u8]) -> &mut Self {
        self.quoted(|out| append_base64(bytes, out))
    }
}

#[inline]
pub fn append_base64(bytes: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + bytes.len().div_ceil(3) * 4, 0);
    let _ = STANDARD.encode_slice(bytes, &mut out[start..]);
}

/// Empties a reused buffer, and gives back the memory that one huge row made it take.
#[inline]
pub fn reuse(buffer: &mut Vec<u8>) -> &mut Vec<u8> {
    buffer.clear();
    buffer.shrink_to(1 << 20);
    buffer
}

/// What `write` appends to an empty buffer.
pub fn fragment(write: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) -> Vec<u8> {
    let mut buffer = Vec::new();
    write(&mut buffer);
    buffer
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_character_survives() {
        let text: String = ('\0'..='\u{11000}').collect();
        assert_eq!(serde_json::from_slice::<String>(&fragment(|out| out.string(&text))).unwrap(), text);
        assert_eq!(fragment(|out| out.string("é😀\u{1f}\n/")), r#""é\uD83D\uDE00\u001F\n/""#.as_bytes());
    }

    #[test]
    fn long_texts_are_escaped_as_by_a_library() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in 0..600 {
            let some = &['"', '\\', 'a', '\n', 'é', '\t', '\u{1}', '\u{8}', '\r', '\u{c}'][..random.usize(1..=10)];
            let text = String::from_iter((0..length).map(|_| some[random.usize(..some.len())]));
            assert_eq!(fragment(|out| out.string(&text)), serde_json::to_vec(&text).unwrap());
        }
    }

    #[test]
    fn floats_are_spelled_as_in_java() {
        let numbers = [0.0, 0.001, -1e-7, 9_999_999.0, 12_345_678.5, 3e30, f64::NEG_INFINITY];
        let json = fragment(|out| out.array(numbers, |out, number| _ = out.float(number)));
        assert_eq!(json, br#"[0.0,0.001,-1.0E-7,9999999.0,1.23456785E7,3.0E30,"-Infinity"]"#);
    }
}
