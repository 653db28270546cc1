//! Prints binary JSON as the server does.

use base64::Engine;

use super::binary::{JsonNode, JsonReader};
use super::{LITERALS, invalid};
use crate::base::Result;
use crate::binlog::column_type as ty;
use crate::value::cell::{fixed, split_number};
use crate::value::decimal;
use crate::value::temporal::{DateTime, Time};

/// Whether printed JSON has spaces between its tokens.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spacing {
    Compact,
    /// The server's: a space after each comma and colon.
    Spaced,
}

pub fn write_text(cell: &[u8], spacing: Spacing, out: &mut Vec<u8>) -> Result<()> {
    let (mut reader, root) = JsonReader::open(cell)?;
    write_node(&mut reader, root, spacing, out)
}

fn write_node(reader: &mut JsonReader, node: JsonNode<'_>, spacing: Spacing, out: &mut Vec<u8>) -> Result<()> {
    let separate = |mark: u8, out: &mut Vec<u8>| {
        out.extend_from_slice(&[mark, b' '][..1 + usize::from(spacing == Spacing::Spaced)]);
    };
    match node {
        JsonNode::Literal(at) => out.extend_from_slice(LITERALS[usize::from(at)].as_bytes()),
        JsonNode::Int(value) => out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes()),
        JsonNode::UInt(value) => out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes()),
        JsonNode::Double(value) => write_double(value, out),
        JsonNode::String(text) => write_string(text, out),
        JsonNode::Opaque(code, bytes) => write_opaque(code, bytes, out)?,
        JsonNode::Container(container) => {
            out.push(if container.is_object { b'{' } else { b'[' });
            for index in 0..container.count {
                if index > 0 {
                    separate(b',', out);
                }
                let (key, value) = reader.entry(&container, index)?;
                if container.is_object {
                    write_string(key, out);
                    separate(b':', out);
                }
                write_node(reader, value, spacing, out)?;
            }
            out.push(if container.is_object { b'}' } else { b']' });
        }
    }
    Ok(())
}

/// The shortest digits that read back the same, with an exponent only for extreme sizes.
pub fn write_double(value: f64, out: &mut Vec<u8>) {
    let mut buffer = ryu::Buffer::new();
    let shortest = buffer.format(value);
    let (mantissa, exponent) = shortest.split_once('e').unwrap_or((shortest, "0"));
    let (negative, whole, fraction) = split_number(mantissa.as_bytes());
    out.extend(negative.then_some(b'-'));
    match exponent.parse::<i32>() {
        Ok(exponent @ -15..=-1) => {
            out.extend_from_slice(b"0.");
            out.resize(out.len() + exponent.unsigned_abs() as usize - 1, b'0');
            out.extend(whole.iter().chain(fraction));
        }
        Ok(0) if whole.len() > 15 && fraction == b"0" => {
            let digits = crate::value::cell::trim_end(whole, b"0");
            out.push(digits[0]);
            out.extend((digits.len() > 1).then_some(b'.'));
            out.extend_from_slice(&digits[1..]);
            out.extend_from_slice(b"e15");
        }
        _ => out.extend_from_slice(shortest.trim_start_matches('-').as_bytes()),
    }
}

fn write_string(text: &[u8], out: &mut Vec<u8>) {
    let needs_escape = |byte: &u8| matches!(byte, 0..0x20 | b'"' | b'\\');
    out.push(b'"');
    for run in text.split_inclusive(needs_escape) {
        let Some((&last, plain)) = run.split_last().filter(|(last, _)| needs_escape(last)) else {
            out.extend_from_slice(run);
            continue;
        };
        out.extend_from_slice(plain);
        out.push(b'\\');
        match last {
            b'"' | b'\\' => out.push(last),
            b'\x08' => out.push(b'b'),
            b'\t' => out.push(b't'),
            b'\n' => out.push(b'n'),
            b'\x0c' => out.push(b'f'),
            b'\r' => out.push(b'r'),
            _ => out.extend([b'u', b'0', b'0', b'0' + (last >> 4), b"0123456789abcdef"[usize::from(last & 15)]]),
        }
    }
    out.push(b'"');
}

fn write_opaque(code: u8, bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    if code == ty::DECIMAL {
        let [precision, scale, cell @ ..] = bytes else { return Err(invalid()) };
        return decimal::write_text(*precision, *scale, cell, out);
    }
    if !matches!(code, ty::DATE | ty::TIME | ty::DATETIME | ty::TIMESTAMP) {
        let encoded = base64::engine::general_purpose::STANDARD.encode(bytes);
        let lines: Vec<&[u8]> = encoded.as_bytes().chunks(76).collect();
        write_string(&[format!("base64:type{code}:").into_bytes(), lines.join(&b'\n')].concat(), out);
        return Ok(());
    }
    let packed = i64::from_le_bytes(fixed(bytes, "date or time in JSON")?);
    let (whole, micros) = (packed.unsigned_abs() >> 24, packed.unsigned_abs() as u32 & 0xff_ffff);
    out.push(b'"');
    match code {
        ty::DATE => DateTime::unpack(whole, micros).date.write(out),
        ty::TIME => Time { negative: packed < 0, ..Time::unpack(whole, micros) }.write(6, out),
        _ => DateTime::unpack(whole, micros).write(6, out),
    }
    out.push(b'"');
    Ok(())
}
