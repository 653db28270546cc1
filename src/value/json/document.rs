//! A JSON document in memory, and its binary form as the server would write it.

use std::cmp::Ordering;

use super::binary::{JsonNode, JsonReader};
use super::{invalid, tag};
use crate::base::Result;
use crate::binlog::put_little_endian;

#[derive(Clone, Debug, PartialEq)]
pub enum Document {
    Literal(u8),
    Int(i64),
    UInt(u64),
    Double(f64),
    String(Vec<u8>),
    Opaque(u8, Vec<u8>),
    Array(Vec<Document>),
    /// Sorted by `key_order`.
    Object(Vec<(Vec<u8>, Document)>),
}

pub fn key_order(left: &[u8], right: &[u8]) -> Ordering {
    (left.len(), left).cmp(&(right.len(), right))
}

impl Document {
    pub fn from_cell(cell: &[u8]) -> Result<Self> {
        let (mut reader, root) = JsonReader::open(cell)?;
        Self::from_node(&mut reader, root)
    }

    fn from_node(reader: &mut JsonReader, node: JsonNode<'_>) -> Result<Self> {
        Ok(match node {
            JsonNode::Literal(at) => Self::Literal(at),
            JsonNode::Int(value) => Self::Int(value),
            JsonNode::UInt(value) => Self::UInt(value),
            JsonNode::Double(value) => Self::Double(value),
            JsonNode::String(text) => Self::String(text.to_vec()),
            JsonNode::Opaque(code, bytes) => Self::Opaque(code, bytes.to_vec()),
            JsonNode::Container(container) => {
                let entries = (0..container.count).map(|index| {
                    let (key, value) = reader.entry(&container, index)?;
                    Ok((key.to_vec(), Self::from_node(reader, value)?))
                });
                if container.is_object {
                    Self::Object(entries.collect::<Result<_>>()?)
                } else {
                    Self::Array(entries.map(|entry| Ok(entry?.1)).collect::<Result<_>>()?)
                }
            }
        })
    }

    /// Whether the server would make this same document of its text, which has no DECIMALs or dates.
    pub fn is_plain(&self) -> bool {
        match self {
            Self::Opaque(..) => false,
            // The server's parser misses long doubles by a bit.
            Self::Double(value) => value.to_string().len() <= 16,
            Self::Array(values) => values.iter().all(Self::is_plain),
            Self::Object(members) => members.iter().all(|(_, value)| value.is_plain()),
            _ => true,
        }
    }

    pub fn write_cell(&self, out: &mut Vec<u8>) -> Result<()> {
        let (tag, body) = self.encode()?;
        out.push(tag);
        out.extend(body);
        Ok(())
    }

    fn encode(&self) -> Result<(u8, Vec<u8>)> {
        let number = |first_tag: u8, value: u64, fits_16: bool, fits_32: bool| {
            let size = u8::from(!fits_16) + u8::from(!fits_32);
            (first_tag + 2 * size, value.to_le_bytes()[..2 << size].to_vec())
        };
        Ok(match self {
            &Self::Literal(at) => (tag::LITERAL, vec![at]),
            &Self::Int(value) => {
                number(tag::INT16, value as u64, i16::try_from(value).is_ok(), i32::try_from(value).is_ok())
            }
            &Self::UInt(value) => number(tag::UINT16, value, value >> 16 == 0, value >> 32 == 0),
            Self::Double(value) => (tag::DOUBLE, value.to_le_bytes().to_vec()),
            Self::String(text) => (tag::STRING, with_length(Vec::new(), text)),
            Self::Opaque(code, bytes) => (tag::OPAQUE, with_length(vec![*code], bytes)),
            Self::Array(values) => encode_container(tag::SMALL_ARRAY, &[], values.iter())?,
            Self::Object(members) => {
                let keys: Vec<&[u8]> = members.iter().map(|(key, _)| key.as_slice()).collect();
                encode_container(tag::SMALL_OBJECT, &keys, members.iter().map(|(_, value)| value))?
            }
        })
    }
}

fn with_length(mut out: Vec<u8>, bytes: &[u8]) -> Vec<u8> {
    let mut length = bytes.len();
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
    out.extend_from_slice(bytes);
    out
}

fn encode_container<'a>(
    small_tag: u8,
    keys: &[&[u8]],
    values: impl Iterator<Item = &'a Document>,
) -> Result<(u8, Vec<u8>)> {
    let values = values.map(Document::encode).collect::<Result<Vec<_>>>()?;
    let header_bytes = |width: usize| 2 * width + keys.len() * (width + 2) + values.len() * (width + 1);
    let size = |width: usize| {
        let outside = values.iter().filter(|(tag, _)| !tag::is_inline(*tag, width)).map(|(_, body)| body.len());
        header_bytes(width) + keys.iter().map(|key| key.len()).chain(outside).sum::<usize>()
    };
    let (tag, width) = if size(2) <= 0xffff { (small_tag, 2) } else { (small_tag + 1, 4) };
    let size = u32::try_from(size(width)).map_err(|_| invalid())?;
    let (mut out, mut rest) = (Vec::with_capacity(size as usize), Vec::new());
    put_little_endian(values.len() as u64, width, &mut out);
    put_little_endian(size.into(), width, &mut out);
    let mut place = |bytes: &[u8], out: &mut Vec<u8>| {
        put_little_endian((header_bytes(width) + rest.len()) as u64, width, out);
        rest.extend_from_slice(bytes);
    };
    for key in keys {
        place(key, &mut out);
        out.extend(u16::try_from(key.len()).map_err(|_| invalid())?.to_le_bytes());
    }
    for (tag, body) in &values {
        out.push(*tag);
        if tag::is_inline(*tag, width) {
            let is_negative = *tag == tag::INT16 && body.last().is_some_and(|&top| top >= 0x80);
            out.extend(body.iter().copied().chain(std::iter::repeat(if is_negative { 0xff } else { 0 })).take(width));
        } else {
            place(body, &mut out);
        }
    }
    out.extend(rest);
    Ok((tag, out))
}
