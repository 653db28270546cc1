//! Row images: a bitmap of NULLs, then each other column's bytes.

use super::bytes::{Bytes, put_little_endian};
use crate::base::{Error, Result};

/// Type codes as table maps hold them.
pub mod column_type {
    pub const TINY: u8 = 1;
    pub const SHORT: u8 = 2;
    pub const LONG: u8 = 3;
    pub const FLOAT: u8 = 4;
    pub const DOUBLE: u8 = 5;
    pub const NULL: u8 = 6;
    pub const TIMESTAMP: u8 = 7;
    pub const LONGLONG: u8 = 8;
    pub const INT24: u8 = 9;
    pub const DATE: u8 = 10;
    pub const TIME: u8 = 11;
    pub const DATETIME: u8 = 12;
    pub const YEAR: u8 = 13;
    pub const VARCHAR: u8 = 15;
    pub const BIT: u8 = 16;
    pub const TIMESTAMP2: u8 = 17;
    pub const DATETIME2: u8 = 18;
    pub const TIME2: u8 = 19;
    pub const TYPED_ARRAY: u8 = 20;
    pub const BLOB_COMPRESSED: u8 = 140;
    pub const VARCHAR_COMPRESSED: u8 = 141;
    pub const VECTOR: u8 = 242;
    pub const JSON: u8 = 245;
    pub const DECIMAL: u8 = 246;
    pub const ENUM: u8 = 247;
    pub const SET: u8 = 248;
    pub const BLOB: u8 = 252;
    pub const STRING: u8 = 254;
    pub const GEOMETRY: u8 = 255;
}

use column_type as ty;

/// One column's bytes without their length prefix. `None` is NULL.
pub type Cell<'a> = Option<&'a [u8]>;

/// A column as a table map describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WireColumn {
    pub code: u8,
    /// The type's metadata, padded with zeros. The old temporal types log none:
    /// there, the catalog puts the fractional digits in the first byte, on which MariaDB 5.3's formats depend.
    pub metadata: [u8; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CellFormat {
    Fixed(u8),
    Prefixed(u8),
}

impl WireColumn {
    /// How many bytes of metadata a table map holds for this type code.
    pub fn metadata_length(code: u8) -> usize {
        match code {
            ty::FLOAT | ty::DOUBLE | ty::TIMESTAMP2 | ty::DATETIME2 | ty::TIME2 => 1,
            ty::BLOB | ty::BLOB_COMPRESSED | ty::JSON | ty::GEOMETRY | ty::VECTOR => 1,
            ty::VARCHAR | ty::VARCHAR_COMPRESSED | ty::BIT | ty::DECIMAL | ty::STRING => 2,
            _ => 0,
        }
    }

    /// Whether a table map's column is this one.
    pub fn matches(self, logged: Self) -> bool {
        let length = Self::metadata_length(self.code);
        self.code == logged.code && self.metadata[..length] == logged.metadata[..length]
    }

    /// The bytes of each cell, unless that varies.
    pub(crate) fn fixed_length(self) -> Option<u8> {
        if let CellFormat::Fixed(length) = self.format()? { Some(length) } else { None }
    }

    fn format(self) -> Option<CellFormat> {
        use CellFormat::{Fixed, Prefixed};
        let [first, second] = self.metadata;
        let by_digits = |lengths: [u8; 7]| lengths.get(usize::from(first)).copied().map(Fixed);
        let prefix_for = |max_bytes: u16| Prefixed(if max_bytes > 255 { 2 } else { 1 });
        Some(match self.code {
            ty::NULL => Fixed(0),
            ty::TINY | ty::YEAR => Fixed(1),
            ty::SHORT => Fixed(2),
            ty::INT24 | ty::DATE => Fixed(3),
            ty::LONG | ty::FLOAT => Fixed(4),
            ty::LONGLONG | ty::DOUBLE => Fixed(8),
            ty::TIMESTAMP | ty::TIMESTAMP2 => by_digits([4, 5, 5, 6, 6, 7, 7])?,
            ty::DATETIME2 => by_digits([5, 6, 6, 7, 7, 8, 8])?,
            ty::TIME2 => by_digits([3, 4, 4, 5, 5, 6, 6])?,
            ty::DATETIME => by_digits([8, 6, 6, 7, 7, 7, 8])?,
            ty::TIME => by_digits([3, 4, 4, 5, 5, 5, 6])?,
            ty::BIT => Fixed(second.checked_add(u8::from(first > 0))?),
            ty::DECIMAL => Fixed(decimal_bytes(first.checked_sub(second)?) + decimal_bytes(second)),
            ty::VARCHAR | ty::VARCHAR_COMPRESSED => prefix_for(u16::from_le_bytes(self.metadata)),
            ty::STRING if matches!(first, ty::ENUM | ty::SET) => Fixed(second),
            // Bits 8 and 9 of a CHAR's byte length are stored, inverted, in the type byte.
            ty::STRING => prefix_for(u16::from(!first & 0x30) << 4 | u16::from(second)),
            ty::BLOB | ty::BLOB_COMPRESSED | ty::JSON | ty::GEOMETRY | ty::VECTOR if (1..=4).contains(&first) => {
                Prefixed(first)
            }
            _ => return None,
        })
    }
}

/// Nine digits take four bytes.
fn decimal_bytes(digits: u8) -> u8 {
    digits / 9 * 4 + [0, 1, 1, 2, 2, 3, 3, 4, 4][usize::from(digits % 9)]
}

/// Finds the cells in the full row images of one table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RowLayout(Vec<CellFormat>);

impl RowLayout {
    pub fn new(columns: &[WireColumn]) -> Result<Self> {
        let format = |column: &WireColumn| {
            column.format().ok_or_else(|| {
                Error::unreadable(format!(
                    "column type {} with metadata {:?} is not known",
                    column.code, column.metadata
                ))
            })
        };
        columns.iter().map(format).collect::<Result<_>>().map(Self)
    }

    pub fn columns(&self) -> usize {
        self.0.len()
    }

    /// The layout of images that leave the columns `absent` out.
    pub(crate) fn without(&self, absent: &[usize]) -> Self {
        Self(
            self.0
                .iter()
                .enumerate()
                .filter(|(column, _)| !absent.contains(column))
                .map(|(_, format)| *format)
                .collect(),
        )
    }

    /// Reads the next cell, which is in `column` and not NULL.
    #[inline]
    pub fn take_cell<'a>(&self, column: usize, bytes: &mut Bytes<'a>) -> Result<&'a [u8]> {
        match self.0.get(column) {
            Some(&CellFormat::Fixed(length)) => bytes.take(length.into()),
            Some(&CellFormat::Prefixed(width)) => bytes.prefixed(width.into()),
            None => Err(Error::unreadable("a row has more columns than its table")),
        }
    }

    /// Reads one image from `bytes`, showing `visit` each cell, and returns the image.
    #[inline]
    pub fn walk<'a>(&self, bytes: &mut Bytes<'a>, mut visit: impl FnMut(Cell<'a>)) -> Result<&'a [u8]> {
        let start = bytes.0;
        let nulls = bytes.take(self.0.len().div_ceil(8))?;
        for column in 0..self.0.len() {
            let is_null = nulls[column / 8] >> (column % 8) & 1 == 1;
            visit(if is_null { None } else { Some(self.take_cell(column, bytes)?) });
        }
        Ok(&start[..start.len() - bytes.0.len()])
    }

    /// Replaces `cells` with those of `image`.
    #[inline]
    pub fn split_into<'a>(&self, image: &'a [u8], cells: &mut Vec<Cell<'a>>) -> Result<()> {
        cells.clear();
        self.walk(&mut Bytes(image), |cell| cells.push(cell)).map(drop)
    }

    pub fn split<'a>(&self, image: &'a [u8]) -> Result<Vec<Cell<'a>>> {
        let mut cells = Vec::with_capacity(self.0.len());
        self.split_into(image, &mut cells)?;
        Ok(cells)
    }

    /// Appends the image of `cells`, one for each column.
    pub fn join(&self, cells: &[Cell<'_>], out: &mut Vec<u8>) -> Result<()> {
        self.join_all(cells.iter().copied(), out)
    }

    #[inline]
    pub(crate) fn join_all<'a>(&self, cells: impl ExactSizeIterator<Item = Cell<'a>>, out: &mut Vec<u8>) -> Result<()> {
        if cells.len() != self.0.len() {
            return Err(Error::internal("a row has another number of columns than its table"));
        }
        let nulls = out.len();
        // The servers set the bitmap's spare bits.
        out.resize(nulls + cells.len().div_ceil(8), 0xff);
        for (column, (cell, format)) in cells.zip(&self.0).enumerate() {
            let Some(cell) = cell else { continue };
            out[nulls + column / 8] &= !(1 << (column % 8));
            let length = cell.len() as u64;
            match *format {
                CellFormat::Fixed(fixed) if length == u64::from(fixed) => {}
                CellFormat::Prefixed(width) if length >> (8 * width) == 0 => {
                    put_little_endian(length, width.into(), out);
                }
                _ => return Err(Error::unreadable(format!("{length} bytes do not fit column {}", column + 1))),
            }
            out.extend_from_slice(cell);
        }
        Ok(())
    }
}
