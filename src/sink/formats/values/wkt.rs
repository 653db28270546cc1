//! Well-known binary as well-known text.

use std::io::Write;

use crate::base::{Error, Result};
use crate::binlog::Bytes;
use crate::sink::model::json::JsonBuffer;

const MAX_DEPTH: usize = 64;
const NAMES: [&str; 7] =
    ["POINT", "LINESTRING", "POLYGON", "MULTIPOINT", "MULTILINESTRING", "MULTIPOLYGON", "GEOMETRYCOLLECTION"];

pub fn write(wkb: &[u8], out: &mut Vec<u8>) -> Result<()> {
    WkbReader { bytes: Bytes(wkb), is_big_endian: false, out }.geometry(true, 0).map_err(|_| {
        Error::unreadable("a geometry is not well-known binary")
            .remedy("leave the column out with output.exclude_columns, or use Debezium's format")
    })
}

struct WkbReader<'a> {
    bytes: Bytes<'a>,
    is_big_endian: bool,
    out: &'a mut Vec<u8>,
}

impl WkbReader<'_> {
    fn little_endian<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = self.bytes.array::<N>()?;
        if self.is_big_endian {
            bytes.reverse();
        }
        Ok(bytes)
    }

    fn geometry(&mut self, is_named: bool, depth: usize) -> Result<()> {
        self.is_big_endian = self.bytes.u8()? == 0;
        let name = NAMES.get(u32::from_le_bytes(self.little_endian()?).wrapping_sub(1) as usize);
        let name = *name.filter(|_| depth < MAX_DEPTH).ok_or_else(|| Error::unreadable("no known shape"))?;
        if is_named {
            self.out.raw(name).raw(" ");
        }
        match name {
            "POINT" => self.items(1, Self::point),
            "LINESTRING" => self.list(Self::point),
            "POLYGON" => self.list(|rings| rings.list(Self::point)),
            _ => self.list(|members| members.geometry(name == "GEOMETRYCOLLECTION", depth + 1)),
        }
    }

    fn point(&mut self) -> Result<()> {
        let (x, y) = (f64::from_le_bytes(self.little_endian()?), f64::from_le_bytes(self.little_endian()?));
        let _ = write!(self.out, "{x} {y}");
        Ok(())
    }

    fn list(&mut self, item: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        let count = u32::from_le_bytes(self.little_endian()?);
        self.items(count, item)
    }

    fn items(&mut self, count: u32, mut item: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        for at in 0..count {
            self.out.raw(if at == 0 { "(" } else { ", " });
            item(self)?;
        }
        self.out.raw(if count == 0 { "EMPTY" } else { ")" });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_nesting_and_false_counts_are_refused() {
        let collection_of_one = [1, 7, 0, 0, 0, 1, 0, 0, 0];
        assert!(write(&collection_of_one.repeat(100_000), &mut Vec::new()).is_err());
        assert!(write(&[1, 2, 0, 0, 0, 255, 255, 255, 255], &mut Vec::new()).is_err());
    }
}
