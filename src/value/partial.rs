//! Rows of which some cells are not known.

use std::borrow::Cow;

use super::encode::cell_of;
use crate::base::Result;
use crate::binlog::{Bytes, Cell, RowLayout};
use crate::catalog::{Column, ColumnType, Table};

/// A full row image. Each cell that is not known holds its column's [`filler`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PartialRow {
    pub image: Vec<u8>,
    /// The columns whose cells are not known, in ascending order.
    pub unknown: Vec<usize>,
}

impl PartialRow {
    pub(super) fn of_slots(layout: &RowLayout, slots: &[Slot<'_>], fillers: &[Option<Vec<u8>>]) -> Result<Self> {
        let cells = slots.iter().zip(fillers).map(|(slot, filler)| slot.cell().unwrap_or(filler.as_deref()));
        let mut image = Vec::new();
        layout.join(&cells.collect::<Vec<Cell<'_>>>(), &mut image)?;
        Ok(Self { image, unknown: (0..slots.len()).filter(|&at| slots[at] == Slot::Unknown).collect() })
    }
}

/// The columns of a table whose values are not stored, each with its filler.
pub struct Blanks(Vec<(usize, Option<Vec<u8>>)>);

impl Blanks {
    pub fn of(table: &Table) -> Self {
        Self(table.left_out().map(|at| (at, filler(&table.columns[at]))).collect())
    }

    /// A run of images as it is stored.
    #[inline]
    pub fn apply<'a>(&self, layout: &RowLayout, images: Cow<'a, [u8]>) -> Result<Cow<'a, [u8]>> {
        if self.0.is_empty() {
            return Ok(images);
        }
        let (mut rest, mut cells, mut out) = (Bytes(&images), Vec::new(), Vec::new());
        while !rest.is_empty() {
            cells.clear();
            layout.walk(&mut rest, |cell| cells.push(cell))?;
            self.0.iter().for_each(|(at, filler)| cells[*at] = filler.as_deref());
            layout.join(&cells, &mut out)?;
        }
        Ok(Cow::Owned(out))
    }
}

/// One cell of a row that is being worked on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Slot<'a> {
    Unknown,
    Null,
    Value(Cow<'a, [u8]>),
}

impl<'a> Slot<'a> {
    pub fn of(cell: Cell<'a>) -> Self {
        cell.map_or(Self::Null, |cell| Self::Value(Cow::Borrowed(cell)))
    }

    pub fn of_row(layout: &RowLayout, image: &'a [u8], unknown: &[usize]) -> Result<Vec<Self>> {
        let slot = |(at, cell)| if unknown.contains(&at) { Self::Unknown } else { Self::of(cell) };
        Ok(layout.split(image)?.into_iter().enumerate().map(slot).collect())
    }

    /// The slot for a computed cell, which is unknown if `cell` is `None`.
    pub fn computed(cell: Option<Vec<u8>>) -> Self {
        cell.map_or(Self::Unknown, |cell| Self::Value(Cow::Owned(cell)))
    }

    /// `None` if it is not known.
    pub fn cell(&self) -> Option<Cell<'_>> {
        match self {
            Self::Unknown => None,
            Self::Null => Some(None),
            Self::Value(cell) => Some(Some(cell)),
        }
    }

    pub fn owned(&self) -> Slot<'static> {
        self.cell().map_or(Slot::Unknown, |cell| cell.map_or(Slot::Null, |cell| Slot::Value(cell.to_vec().into())))
    }
}

/// What stands for a cell that is not known: NULL, or else the type's zero. Every reader can decode it.
pub fn filler(column: &Column) -> Option<Vec<u8>> {
    (!column.nullable).then(|| match column.kind {
        // SRID 0, then POINT(0 0) in little-endian well-known binary.
        ColumnType::Geometry { .. } => [&[0, 0, 0, 0, 1, 1, 0, 0, 0][..], &[0; 16]].concat(),
        ColumnType::Vector { dimensions } => vec![0; 4 * dimensions as usize],
        ColumnType::Enum { .. } => cell_of(column, b"1").unwrap_or_default(),
        _ => zero_cell(column).unwrap_or_default(),
    })
}

/// The cell of a column that the server has cleared. `None` for the types in which that is no value.
pub(super) fn zero_cell(column: &Column) -> Option<Vec<u8>> {
    use ColumnType as T;
    let zero: &[u8] = match column.kind {
        T::Integer { .. } | T::Float | T::Double | T::Decimal { .. } | T::Enum { .. } | T::Set { .. } => b"0",
        T::Year => b"0000",
        T::Date => b"0000-00-00",
        T::Time { .. } => b"00:00:00",
        T::DateTime { .. } | T::Timestamp { .. } => b"0000-00-00 00:00:00",
        T::Bit { .. } => b"",
        T::Geometry { .. } | T::Vector { .. } => return None,
        T::Char { .. } | T::VarChar { .. } | T::Text { .. } | T::Json | T::Uuid | T::Inet4 | T::Inet6 => {
            return Some(Vec::new());
        }
    };
    cell_of(column, zero)
}
