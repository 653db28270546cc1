//! JSON written straight into a buffer.
//!
//! Strings and floats are spelled as Java's Jackson spells them, because a key's bytes decide its partition.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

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

fn escape(mut text: &str, out: &mut Vec<u8>) {
    while let Some(at) = text.bytes().position(needs_escape) {
        let (plain, rest) = text.split_at(at);
        let mut characters = rest.chars();
        let Some(character) = characters.next() else { break };
        out.raw(plain);
        match "\"\\\u{8}\t\n\u{c}\r".find(character) {
            Some(place) => out.extend([b'\\', b"\"\\btnfr"[place]]),
            None => {
                for unit in character.encode_utf16(&mut [0; 2]) {
                    let _ = write!(out, "\\u{unit:04X}");
                }
            }
        }
        text = characters.as_str();
    }
    out.raw(text);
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
        self.quoted(|out| {
            let start = out.len();
            out.resize(start + bytes.len().div_ceil(3) * 4, 0);
            let _ = STANDARD.encode_slice(bytes, &mut out[start..]);
        })
    }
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
    fn floats_are_spelled_as_in_java() {
        let numbers = [0.0, 0.001, -1e-7, 9_999_999.0, 12_345_678.5, 3e30, f64::NEG_INFINITY];
        let json = fragment(|out| out.array(numbers, |out, number| _ = out.float(number)));
        assert_eq!(json, br#"[0.0,0.001,-1.0E-7,9999999.0,1.23456785E7,3.0E30,"-Infinity"]"#);
    }
}
