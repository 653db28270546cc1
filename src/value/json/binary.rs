//! Reads binary JSON in place.

use super::{LITERALS, MAX_DEPTH, invalid, tag};
use crate::base::Result;
use crate::binlog::Bytes;
use crate::value::cell::integer;

/// One value in a binary JSON document, borrowed from its bytes.
pub enum JsonNode<'a> {
    /// An index into `LITERALS`.
    Literal(u8),
    Int(i64),
    UInt(u64),
    Double(f64),
    String(&'a [u8]),
    /// A value of an SQL type that JSON lacks, with the type's code.
    Opaque(u8, &'a [u8]),
    Container(Container<'a>),
}

/// An array or an object whose entries have not been read yet.
pub struct Container<'a> {
    pub is_object: bool,
    pub count: usize,
    /// How many bytes each count and offset takes.
    width: usize,
    bytes: &'a [u8],
    depth: usize,
}

/// Reads one document. Offsets could point many entries at the same bytes, so it refuses to
/// read more than the document holds.
pub struct JsonReader {
    unread: usize,
}

impl JsonReader {
    /// The server reads an empty cell as JSON's null.
    pub fn open(cell: &[u8]) -> Result<(Self, JsonNode<'_>)> {
        let mut reader = Self { unread: cell.len() };
        let root = match cell.split_first() {
            Some((&tag, bytes)) => reader.node(tag, bytes, 0)?,
            None => JsonNode::Literal(0),
        };
        Ok((reader, root))
    }

    /// The key, which is empty in an array, and the value.
    pub fn entry<'a>(&mut self, container: &Container<'a>, index: usize) -> Result<(&'a [u8], JsonNode<'a>)> {
        let &Container { is_object, count, width, bytes, depth } = container;
        let from = |offset: usize| bytes.get(offset..).map(Bytes).ok_or_else(invalid);
        let key_entry_bytes = if is_object { width + 2 } else { 0 };
        let mut key: &[u8] = &[];
        if is_object {
            let mut entry = from(2 * width + index * key_entry_bytes)?;
            key = from(entry.uint(width)? as usize)?.take(entry.u16()?.into())?;
        }
        self.spend(key.len() + 1 + width)?;
        let mut entry = from(2 * width + count * key_entry_bytes + index * (1 + width))?;
        let tag = entry.u8()?;
        let value = if tag::is_inline(tag, width) { entry } else { from(entry.uint(width)? as usize)? };
        Ok((key, self.node(tag, value.0, depth + 1)?))
    }

    fn node<'a>(&mut self, tag: u8, bytes: &'a [u8], depth: usize) -> Result<JsonNode<'a>> {
        let mut cursor = Bytes(bytes);
        Ok(match tag {
            tag::SMALL_OBJECT..=tag::LARGE_ARRAY if depth < MAX_DEPTH => {
                let width = if matches!(tag, tag::LARGE_OBJECT | tag::LARGE_ARRAY) { 4 } else { 2 };
                let (count, size) = (cursor.uint(width)? as usize, cursor.uint(width)? as usize);
                let bytes = bytes.get(..size).filter(|_| count <= size).ok_or_else(invalid)?;
                JsonNode::Container(Container { is_object: tag <= tag::LARGE_OBJECT, count, width, bytes, depth })
            }
            tag::LITERAL => JsonNode::Literal(
                Some(cursor.u8()?).filter(|&at| usize::from(at) < LITERALS.len()).ok_or_else(invalid)?,
            ),
            tag::INT16 | tag::INT32 | tag::INT64 => {
                JsonNode::Int(integer(cursor.take(2 << ((tag - tag::INT16) / 2))?, false)? as i64)
            }
            tag::UINT16 | tag::UINT32 | tag::UINT64 => JsonNode::UInt(cursor.uint(2 << ((tag - tag::UINT16) / 2))?),
            tag::DOUBLE => JsonNode::Double(
                Some(f64::from_bits(cursor.u64()?)).filter(|value| value.is_finite()).ok_or_else(invalid)?,
            ),
            tag::STRING => JsonNode::String(self.sized(cursor)?),
            tag::OPAQUE => JsonNode::Opaque(cursor.u8()?, self.sized(cursor)?),
            _ => return Err(invalid()),
        })
    }

    /// Bytes behind their length, which has seven bits to the byte.
    fn sized<'a>(&mut self, mut cursor: Bytes<'a>) -> Result<&'a [u8]> {
        let mut length = 0;
        for shift in (0..35).step_by(7) {
            let byte = cursor.u8()?;
            length |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                self.spend(length)?;
                return cursor.take(length);
            }
        }
        Err(invalid())
    }

    fn spend(&mut self, bytes: usize) -> Result<()> {
        self.unread = self.unread.checked_sub(bytes).ok_or_else(invalid)?;
        Ok(())
    }
}
