//! Rows of which some cells are not known.

use super::encode::cell_of;
use crate::catalog::{Column, ColumnType};

/// A full row image. Each cell that is not known holds its column's [`filler`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PartialRow {
    pub image: Vec<u8>,
    /// In ascending order.
    pub unknown: Vec<usize>,
}

/// What stands for a cell that is not known: NULL, or else the type's zero. Every reader can decode it.
pub(crate) fn filler(column: &Column) -> Option<Vec<u8>> {
    use ColumnType as T;
    let zero: &[u8] = match column.kind {
        _ if column.nullable => return None,
        T::Integer { .. } | T::Float | T::Double | T::Decimal { .. } | T::Set { .. } => b"0",
        T::Enum { .. } => b"1",
        T::Year => b"0000",
        T::Date => b"0000-00-00",
        T::Time { .. } => b"00:00:00",
        T::DateTime { .. } | T::Timestamp { .. } => b"0000-00-00 00:00:00",
        // SRID 0, then POINT(0 0) in little-endian well-known binary.
        T::Geometry { .. } => return Some([&[0, 0, 0, 0, 1, 1, 0, 0, 0][..], &[0; 16]].concat()),
        T::Vector { dimensions } => return Some(vec![0; 4 * dimensions as usize]),
        _ => b"",
    };
    Some(cell_of(column, zero).unwrap_or_default())
}
