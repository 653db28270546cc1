//! Avro's binary encoding, written straight into a buffer.
//!
//! `apache_avro` wants each record as a tree of owned values first, which would cost more than all else that a sink
//! does for a row. So it writes only the records that are rare.

/// What comes before the schema's id in Confluent's wire format.
const MAGIC: u8 = 0;

/// Appends values to a buffer in Avro's binary encoding. The calls can be chained.
pub trait AvroBuffer {
    /// Appends a `long`. That is also an `int`, a union's branch, and the length of a block of items.
    fn long(&mut self, number: i64) -> &mut Self;

    /// Appends `bytes` after their length. That is also a `string`.
    fn sized(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self;

    /// Puts the length of what `write` appends in front of it.
    fn sized_by(&mut self, write: impl FnOnce(&mut Self)) -> &mut Self;

    /// Begins a key or a value.
    fn framed(&mut self, schema_id: u32) -> &mut Self;

    /// A union of null and the type that `write` appends, in that order.
    #[inline]
    fn optional<T>(&mut self, value: Option<T>, write: impl FnOnce(&mut Self, T) -> &mut Self) -> &mut Self {
        match value {
            Some(value) => write(self.long(1), value),
            None => self.long(0),
        }
    }

    fn items<T>(&mut self, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Self, T)) -> &mut Self {
        let items = Vec::from_iter(items);
        if !items.is_empty() {
            self.long(items.len() as i64);
            items.into_iter().for_each(|item| write(self, item));
        }
        self.long(0)
    }
}

impl AvroBuffer for Vec<u8> {
    #[inline]
    fn long(&mut self, number: i64) -> &mut Self {
        let mut zigzag = ((number << 1) ^ (number >> 63)) as u64;
        while zigzag >= 0x80 {
            self.push(zigzag as u8 | 0x80);
            zigzag >>= 7;
        }
        self.push(zigzag as u8);
        self
    }

    #[inline]
    fn sized(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.long(bytes.as_ref().len() as i64).extend_from_slice(bytes.as_ref());
        self
    }

    #[inline]
    fn sized_by(&mut self, write: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.len();
        write(self);
        let end = self.len();
        let length_bytes = self.long((end - start) as i64).len() - end;
        self[start..].rotate_right(length_bytes);
        self
    }

    #[inline]
    fn framed(&mut self, schema_id: u32) -> &mut Self {
        self.push(MAGIC);
        self.extend_from_slice(&schema_id.to_be_bytes());
        self
    }
}

/// Whether a field can be null, and where null stands in its union. A default's type must come first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nullability {
    Required,
    NullFirst,
    NullSecond,
}

#[cfg(test)]
mod tests {
    use apache_avro::Schema;
    use apache_avro::writer::datum::GenericDatumWriter;

    use super::*;

    #[test]
    fn numbers_and_lengths_are_written_as_the_avro_crate_does() {
        let mut random = fastrand::Rng::with_seed(1);
        let [longs, strings] =
            [&Schema::Long, &Schema::String].map(|it| GenericDatumWriter::builder(it).build().unwrap());
        for shift in (0..64).cycle().take(2_000) {
            let (number, text) = (random.i64(..) >> shift, "x".repeat(random.usize(..20_000) >> (shift % 12)));
            assert_eq!(*Vec::new().long(number), longs.write_value_to_vec(number).unwrap());
            assert_eq!(
                *Vec::new().sized_by(|out| out.extend(text.bytes())),
                strings.write_value_to_vec(&*text).unwrap()
            );
        }
    }
}
