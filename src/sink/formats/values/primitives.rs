//! The few kinds of value that Kafka Connect's types come down to, in JSON and in Avro.

use crate::sink::formats::avro::AvroBuffer;
use crate::sink::model::json::JsonBuffer;

/// Appends plain values in one encoding, so that the same code spells a column in JSON and in Avro.
pub trait Primitives {
    fn integer(&mut self, number: i64);
    fn unsigned(&mut self, number: u64);
    fn float(&mut self, number: f32);
    fn double(&mut self, number: f64);
    fn boolean(&mut self, is_true: bool);
    fn text(&mut self, text: &str);
    /// Text that `write` appends, and that needs no escapes.
    fn ascii(&mut self, write: impl FnOnce(&mut Vec<u8>));
    fn bytes(&mut self, bytes: &[u8]);
    /// Bytes that `write` appends, 32 at most.
    fn few_bytes(&mut self, write: impl FnOnce(&mut Vec<u8>));
    fn floats(&mut self, numbers: impl Iterator<Item = f32>);
    /// A column of points also has the coordinates as fields.
    fn geometry(&mut self, point: Option<[f64; 2]>, wkb: &[u8], srid: Option<u32>);
}

/// Appends `Primitives` to a buffer as JSON.
pub struct Json<'a>(pub &'a mut Vec<u8>);

impl Primitives for Json<'_> {
    #[inline]
    fn integer(&mut self, number: i64) {
        self.0.integer(number);
    }

    #[inline]
    fn unsigned(&mut self, number: u64) {
        self.0.integer(number);
    }

    fn float(&mut self, number: f32) {
        self.0.float(number);
    }

    fn double(&mut self, number: f64) {
        self.0.float(number);
    }

    fn boolean(&mut self, is_true: bool) {
        self.0.raw(if is_true { "true" } else { "false" });
    }

    #[inline]
    fn text(&mut self, text: &str) {
        self.0.string(text);
    }

    #[inline]
    fn ascii(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        self.0.quoted(write);
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        self.0.base64(bytes);
    }

    #[inline]
    fn few_bytes(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let (start, mut bytes) = (self.0.len(), [0; 32]);
        write(self.0);
        let bytes = &mut bytes[..self.0.len() - start];
        bytes.copy_from_slice(&self.0[start..]);
        self.0.truncate(start);
        self.0.base64(bytes);
    }

    fn floats(&mut self, numbers: impl Iterator<Item = f32>) {
        self.0.array(numbers, |out, number| _ = out.float(number));
    }

    fn geometry(&mut self, point: Option<[f64; 2]>, wkb: &[u8], srid: Option<u32>) {
        let out = self.0.raw("{");
        if let Some([x, y]) = point {
            out.raw(r#""x":"#).float(x).raw(r#","y":"#).float(y).raw(",");
        }
        out.raw(r#""wkb":"#).base64(wkb).raw(r#","srid":"#);
        let out = if let Some(srid) = srid { out.integer(srid) } else { out.raw("null") };
        out.raw(if point.is_some() { "}" } else { r#","extensions":null}"# });
    }
}

/// Appends `Primitives` to a buffer in Avro's binary encoding.
pub struct Avro<'a>(pub &'a mut Vec<u8>);

impl Primitives for Avro<'_> {
    #[inline]
    fn integer(&mut self, number: i64) {
        self.0.long(number);
    }

    /// Avro has no such type, so it wraps round from 2^63.
    #[inline]
    fn unsigned(&mut self, number: u64) {
        self.0.long(number as i64);
    }

    fn float(&mut self, number: f32) {
        self.0.extend(number.to_le_bytes());
    }

    fn double(&mut self, number: f64) {
        self.0.extend(number.to_le_bytes());
    }

    fn boolean(&mut self, is_true: bool) {
        self.0.push(is_true.into());
    }

    #[inline]
    fn text(&mut self, text: &str) {
        self.0.sized(text);
    }

    #[inline]
    fn ascii(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        self.0.sized_by(write);
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        self.0.sized(bytes);
    }

    #[inline]
    fn few_bytes(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        self.0.sized_by(write);
    }

    fn floats(&mut self, numbers: impl Iterator<Item = f32>) {
        self.0.items(numbers, |out, number| out.extend(number.to_le_bytes()));
    }

    fn geometry(&mut self, point: Option<[f64; 2]>, wkb: &[u8], srid: Option<u32>) {
        match point {
            Some(coordinates) => {
                coordinates.into_iter().for_each(|it| self.double(it));
                self.0.optional(Some(wkb), Vec::sized)
            }
            None => self.0.sized(wkb),
        };
        self.0.optional(srid.map(|srid| i64::from(srid as i32)), Vec::long);
        if point.is_none() {
            // Its `extensions`, which are null.
            self.0.long(0);
        }
    }
}
