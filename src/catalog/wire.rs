//! How the catalog's columns appear in table maps and row images.

use super::column::{Column, ColumnType};
use super::table::Table;
use crate::base::{Flavor, Result};
use crate::binlog::{RowLayout, WireColumn, column_type as ty};

impl Column {
    pub fn wire(&self, flavor: Flavor) -> WireColumn {
        let temporal = |old: u8, new: u8, digits: u8| (if self.legacy_temporal { old } else { new }, [digits, 0]);
        let fixed_string = |bytes: u32| (ty::STRING, [ty::STRING ^ ((bytes & 0x300) >> 4) as u8, bytes as u8]);
        let (code, metadata) = match &self.kind {
            ColumnType::Integer { bytes: 1, .. } => (ty::TINY, [0, 0]),
            ColumnType::Integer { bytes: 2, .. } => (ty::SHORT, [0, 0]),
            ColumnType::Integer { bytes: 3, .. } => (ty::INT24, [0, 0]),
            ColumnType::Integer { bytes: 4, .. } => (ty::LONG, [0, 0]),
            ColumnType::Integer { .. } => (ty::LONGLONG, [0, 0]),
            ColumnType::Float => (ty::FLOAT, [4, 0]),
            ColumnType::Double => (ty::DOUBLE, [8, 0]),
            ColumnType::Decimal { precision, scale } => (ty::DECIMAL, [*precision, *scale]),
            ColumnType::Bit { bits } => (ty::BIT, [bits % 8, bits / 8]),
            ColumnType::Year => (ty::YEAR, [0, 0]),
            ColumnType::Date => (ty::DATE, [0, 0]),
            ColumnType::Time { digits } => temporal(ty::TIME, ty::TIME2, *digits),
            ColumnType::DateTime { digits } => temporal(ty::DATETIME, ty::DATETIME2, *digits),
            ColumnType::Timestamp { digits } => temporal(ty::TIMESTAMP, ty::TIMESTAMP2, *digits),
            ColumnType::Char { length, collation } => fixed_string(length.saturating_mul(collation.max_bytes.into())),
            ColumnType::VarChar { length, collation } => {
                // A compressed column has room for its header byte.
                let bytes = length.saturating_mul(collation.max_bytes.into()).saturating_add(self.compressed.into());
                (if self.compressed { ty::VARCHAR_COMPRESSED } else { ty::VARCHAR }, (bytes as u16).to_le_bytes())
            }
            ColumnType::Text { length_bytes, .. } => {
                (if self.compressed { ty::BLOB_COMPRESSED } else { ty::BLOB }, [*length_bytes, 0])
            }
            ColumnType::Enum { labels, .. } => (ty::STRING, [ty::ENUM, if labels.len() < 256 { 1 } else { 2 }]),
            ColumnType::Set { labels, .. } => match labels.len().div_ceil(8) {
                bytes @ 0..=4 => (ty::STRING, [ty::SET, bytes as u8]),
                _ => (ty::STRING, [ty::SET, 8]),
            },
            ColumnType::Json => (ty::JSON, [4, 0]),
            ColumnType::Geometry { .. } => (ty::GEOMETRY, [4, 0]),
            ColumnType::Uuid | ColumnType::Inet6 => fixed_string(16),
            ColumnType::Inet4 => fixed_string(4),
            ColumnType::Vector { dimensions } => match flavor {
                Flavor::MySql => (ty::VECTOR, [4, 0]),
                Flavor::MariaDb => (ty::VARCHAR, (dimensions.saturating_mul(4) as u16).to_le_bytes()),
            },
        };
        WireColumn { code, metadata }
    }
}

impl Table {
    pub fn wire_columns(&self, flavor: Flavor) -> Vec<WireColumn> {
        self.columns.iter().map(|column| column.wire(flavor)).collect()
    }

    pub fn layout(&self, flavor: Flavor) -> Result<RowLayout> {
        RowLayout::new(&self.wire_columns(flavor)).map_err(|error| error.at(&self.name))
    }
}
