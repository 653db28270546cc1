//! Rows events of both servers, and the changes in them.

use super::bytes::{Bytes, put_packed};
use super::event::{Event, kind};
use super::image::RowLayout;
use super::table_map::TableMap;
use crate::base::{Error, Flavor, Result};

pub mod rows_flag {
    pub const STATEMENT_END: u16 = 0x01;
    pub const NO_FOREIGN_KEY_CHECKS: u16 = 0x02;
    /// The source logs this statement's cascades itself.
    pub const CASCADES_LOGGED: u16 = 0x10;
}

/// What a change does to its row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    Insert,
    Update,
    Delete,
}

impl Operation {
    pub fn event_kind(self, flavor: Flavor) -> u8 {
        let first = match flavor {
            Flavor::MySql => kind::WRITE_ROWS,
            Flavor::MariaDb => kind::WRITE_ROWS_V1,
        };
        first + self as u8
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }
}

/// An event with changes of one kind to one table's rows. Its images are not yet split into cells.
#[derive(Debug)]
pub struct RowsEvent<'a> {
    pub table_id: u64,
    pub flags: u16,
    pub operation: Operation,
    pub columns: usize,
    /// Which columns the first image of each change holds, and which the second.
    pub present: [&'a [u8]; 2],
    /// `images` is a MariaDB compression frame.
    pub is_compressed: bool,
    /// After images may hold JSON columns as differences.
    pub has_partial_json: bool,
    pub images: &'a [u8],
}

impl<'a> RowsEvent<'a> {
    pub fn is_kind(kind: u8) -> bool {
        Self::classify(kind).is_some()
    }

    /// The operation, whether there is version 2's extra data, and whether rows are compressed.
    fn classify(kind: u8) -> Option<(Operation, bool, bool)> {
        let (first, has_extra, is_compressed) = match kind {
            kind::WRITE_ROWS_V1..=kind::DELETE_ROWS_V1 => (kind::WRITE_ROWS_V1, false, false),
            kind::WRITE_ROWS..=kind::DELETE_ROWS => (kind::WRITE_ROWS, true, false),
            kind::COMPRESSED_WRITE_ROWS_V1..=kind::COMPRESSED_DELETE_ROWS_V1 => {
                (kind::COMPRESSED_WRITE_ROWS_V1, false, true)
            }
            kind::COMPRESSED_WRITE_ROWS..=kind::COMPRESSED_DELETE_ROWS => (kind::COMPRESSED_WRITE_ROWS, true, true),
            kind::PARTIAL_UPDATE_ROWS => return Some((Operation::Update, true, false)),
            _ => return None,
        };
        Some((
            [Operation::Insert, Operation::Update, Operation::Delete][usize::from(kind - first)],
            has_extra,
            is_compressed,
        ))
    }

    pub fn parse(event: &Event<'a>) -> Result<Self> {
        let (operation, has_extra, is_compressed) =
            Self::classify(event.header.kind).ok_or_else(|| Error::unreadable("not a rows event"))?;
        let (table_id, rest) = TableMap::split_id(event.body)?;
        let mut bytes = Bytes(rest);
        let flags = bytes.u16()?;
        if has_extra {
            let length = bytes.u16()?;
            bytes.take(usize::from(length).saturating_sub(2))?;
        }
        let columns = usize::try_from(bytes.packed()?).unwrap_or(usize::MAX);
        let first = bytes.take(columns.div_ceil(8))?;
        let second = if operation == Operation::Update { bytes.take(first.len())? } else { first };
        let has_partial_json = event.header.kind == kind::PARTIAL_UPDATE_ROWS;
        Ok(Self {
            table_id,
            flags,
            operation,
            columns,
            present: [first, second],
            is_compressed,
            has_partial_json,
            images: bytes.0,
        })
    }

    /// Those of the first `columns` columns that some image lacks.
    pub fn lacking_columns(&self, columns: usize) -> Vec<usize> {
        let is_present =
            |at: usize| at < self.columns && self.present.iter().all(|bits| bits[at / 8] >> (at % 8) & 1 == 1);
        (0..columns).filter(|&at| !is_present(at)).collect()
    }

    /// Appends the part of an event's body that precedes its full images.
    pub fn encode_head(
        flavor: Flavor,
        table_id: u64,
        flags: u16,
        operation: Operation,
        columns: usize,
        out: &mut Vec<u8>,
    ) {
        out.extend_from_slice(&TableMap::encode_id(table_id));
        out.extend_from_slice(&flags.to_le_bytes());
        if flavor == Flavor::MySql {
            out.extend_from_slice(&2_u16.to_le_bytes());
        }
        put_packed(out, columns as u64);
        let bitmaps = if operation == Operation::Update { 2 } else { 1 };
        out.resize(out.len() + bitmaps * columns.div_ceil(8), 0xff);
    }
}

/// The full images of one changed row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowChange<'a> {
    pub before: Option<&'a [u8]>,
    pub after: Option<&'a [u8]>,
}

impl RowChange<'_> {
    pub fn operation(&self) -> Operation {
        match (self.before, self.after) {
            (Some(_), Some(_)) => Operation::Update,
            (Some(_), None) => Operation::Delete,
            (None, _) => Operation::Insert,
        }
    }
}

/// The changes in a run of full, uncompressed images.
pub struct RowChanges<'a> {
    layout: &'a RowLayout,
    operation: Operation,
    images: Bytes<'a>,
}

impl<'a> RowChanges<'a> {
    pub fn new(layout: &'a RowLayout, operation: Operation, images: &'a [u8]) -> Self {
        Self { layout, operation, images: Bytes(images) }
    }

    #[inline]
    fn read(&mut self) -> Result<RowChange<'a>> {
        let mut image = |wanted: bool| wanted.then(|| self.layout.walk(&mut self.images, drop)).transpose();
        let change = RowChange {
            before: image(self.operation != Operation::Insert)?,
            after: image(self.operation != Operation::Delete)?,
        };
        if self.layout.columns() == 0 {
            return Err(Error::unreadable("a rows event is for a table without columns"));
        }
        Ok(change)
    }
}

impl<'a> Iterator for RowChanges<'a> {
    type Item = Result<RowChange<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        (!self.images.is_empty()).then(|| self.read().inspect_err(|_| self.images = Bytes(&[])))
    }
}
