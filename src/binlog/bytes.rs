//! A checked cursor over bytes, and the protocol's number encodings.

use std::io::Read;

use super::event::MAX_EVENT_BYTES;
use crate::base::{Error, Result};

/// The bytes that are still to be read. Each read takes from the front, and fails if too few are left.
#[derive(Clone, Copy)]
pub struct Bytes<'a>(pub &'a [u8]);

impl<'a> Bytes<'a> {
    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(length).ok_or_else(ends_early)?;
        self.0 = rest;
        Ok(taken)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk().ok_or_else(ends_early)?;
        self.0 = rest;
        Ok(*taken)
    }

    /// A little-endian number of up to eight bytes.
    #[inline]
    pub fn uint(&mut self, length: usize) -> Result<u64> {
        Ok(self.take(length)?.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// The protocol's length-encoded integer.
    #[inline]
    pub fn packed(&mut self) -> Result<u64> {
        match self.u8()? {
            small @ 0..=250 => Ok(small.into()),
            marker => self.long_packed(marker),
        }
    }

    fn long_packed(&mut self, marker: u8) -> Result<u64> {
        match marker {
            252 => self.uint(2),
            253 => self.uint(3),
            254 => self.u64(),
            other => Err(Error::unreadable(format!("{other:#x} does not begin a packed integer"))),
        }
    }

    /// Bytes preceded by their length in `width` bytes.
    #[inline]
    pub fn prefixed(&mut self, width: usize) -> Result<&'a [u8]> {
        let length = self.uint(width)?;
        self.take(usize::try_from(length).unwrap_or(usize::MAX))
    }

    /// Bytes preceded by their length as a packed integer.
    #[inline]
    pub fn packed_bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.packed()?;
        self.take(usize::try_from(length).unwrap_or(usize::MAX))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cold]
fn ends_early() -> Error {
    Error::unreadable("the data ends in the middle of a field")
}

#[inline]
pub fn put_little_endian(value: u64, length: usize, out: &mut Vec<u8>) {
    // A copy of fixed size is one instruction, and any other is a call.
    out.extend_from_slice(&value.to_le_bytes());
    out.truncate(out.len() - 8 + length.min(8));
}

#[inline]
pub fn put_packed(out: &mut Vec<u8>, value: u64) {
    let (marker, width) = match value {
        0..=250 => return out.push(value as u8),
        251..=0xffff => (252, 2),
        0x1_0000..=0xff_ffff => (253, 3),
        _ => (254, 8),
    };
    out.push(marker);
    put_little_endian(value, width, out);
}

/// `bytes` after their packed length.
#[inline]
pub fn put_packed_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_packed(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Appends the content of MariaDB's compression frame, as used by events and compressed columns.
pub fn inflate(frame: &[u8], out: &mut Vec<u8>) -> Result<()> {
    const RAW_DEFLATE: u8 = 0x08;
    let mut bytes = Bytes(frame);
    let header = bytes.u8()?;
    let length = bytes.take(usize::from(header & 7))?.iter().fold(0_u64, |sum, &byte| sum << 8 | u64::from(byte));
    if header & 0xf0 != 0x80 || length > MAX_EVENT_BYTES as u64 {
        return Err(Error::unreadable("compressed data has an unknown header or is too large"));
    }
    let read = if header & RAW_DEFLATE == 0 {
        flate2::bufread::ZlibDecoder::new(bytes.0).take(length + 1).read_to_end(out)
    } else {
        flate2::bufread::DeflateDecoder::new(bytes.0).take(length + 1).read_to_end(out)
    };
    match read {
        Ok(read) if read as u64 == length => Ok(()),
        Ok(read) => Err(Error::unreadable(format!("compressed data holds {read} bytes, not the {length} it declares"))),
        Err(error) => Err(Error::unreadable(format!("compressed data cannot be read: {error}"))),
    }
}
