//! Table map events, which give the rows events after them a table and its column types.

use super::bytes::{Bytes, put_packed, put_packed_bytes};
use super::image::{WireColumn, column_type};
use crate::base::{Error, Result};

const TABLE_ID_BYTES: usize = 6;
const EXACT_BIT_LENGTHS: u16 = 1;

#[derive(Debug)]
pub struct TableMap<'a> {
    pub database: &'a str,
    pub table: &'a str,
    pub columns: Vec<WireColumn>,
    pub nullable: Vec<bool>,
    /// What `binlog_row_metadata` adds.
    pub optional_metadata: &'a [u8],
}

impl<'a> TableMap<'a> {
    /// Splits an event's body into the table id and the description that `parse` reads.
    pub fn split_id(body: &[u8]) -> Result<(u64, &[u8])> {
        let mut bytes = Bytes(body);
        Ok((bytes.uint(TABLE_ID_BYTES)?, bytes.0))
    }

    pub fn encode_id(table_id: u64) -> [u8; TABLE_ID_BYTES] {
        std::array::from_fn(|index| table_id.to_le_bytes()[index])
    }

    pub fn parse(description: &'a [u8]) -> Result<Self> {
        let mut bytes = Bytes(description);
        bytes.u16()?;
        let (database, table) = (name(&mut bytes)?, name(&mut bytes)?);
        let codes = bytes.packed_bytes()?;
        let mut metadata = Bytes(bytes.packed_bytes()?);
        let columns = codes.iter().map(|&code| column(code, &mut metadata)).collect::<Result<Vec<_>>>()?;
        let nulls = bytes.take(codes.len().div_ceil(8))?;
        let nullable = (0..codes.len()).map(|index| nulls[index / 8] >> (index % 8) & 1 == 1).collect();
        Ok(Self { database, table, columns, nullable, optional_metadata: bytes.0 })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = EXACT_BIT_LENGTHS.to_le_bytes().to_vec();
        for name in [self.database, self.table] {
            out.push(name.len() as u8);
            out.extend_from_slice(name.as_bytes());
            out.push(0);
        }
        put_packed(&mut out, self.columns.len() as u64);
        out.extend(self.columns.iter().map(|column| column.code));
        let metadata: Vec<u8> = self
            .columns
            .iter()
            .flat_map(|column| &column.metadata[..WireColumn::metadata_length(column.code)])
            .copied()
            .collect();
        put_packed_bytes(&mut out, &metadata);
        out.extend(
            self.nullable.chunks(8).map(|bits| bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit))),
        );
        out.extend_from_slice(self.optional_metadata);
        out
    }
}

fn name<'a>(bytes: &mut Bytes<'a>) -> Result<&'a str> {
    let name = bytes.prefixed(1)?;
    bytes.u8()?;
    str::from_utf8(name).map_err(|_| Error::unreadable("a table map's name is not UTF-8"))
}

fn column(code: u8, metadata: &mut Bytes<'_>) -> Result<WireColumn> {
    if code == column_type::TYPED_ARRAY {
        // The hidden column of a multi-valued index: stored as JSON, described by its element.
        let element = metadata.u8()?;
        metadata.take(match element {
            column_type::VARCHAR => 3,
            other => WireColumn::metadata_length(other),
        })?;
        return Ok(WireColumn { code: column_type::JSON, metadata: [4, 0] });
    }
    let logged = metadata.take(WireColumn::metadata_length(code))?;
    Ok(WireColumn { code, metadata: std::array::from_fn(|index| logged.get(index).copied().unwrap_or(0)) })
}
