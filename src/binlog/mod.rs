//! Binlog events and row images: bytes in, bytes out, no I/O.
//!
//! Parsers borrow from the event's bytes and fail, never panic, on malformed input.

mod bytes;
pub mod event;
mod format;
mod gtid;
mod gtid_event;
mod gtid_tag;
mod image;
mod position;
mod query;
mod rows;
mod table_map;

pub use bytes::{Bytes, inflate, put_little_endian, put_packed, put_packed_bytes};
pub use event::{Event, Header};
pub use format::FormatDescription;
pub use gtid::{Gtid, GtidState};
pub use gtid_event::{GtidEvent, LogicalClock};
pub use gtid_tag::GtidTag;
pub use image::{Cell, RowLayout, WireColumn, column_type};
pub use position::SourcePosition;
pub use query::{QueryEvent, Session};
pub use rows::{Operation, RowChange, RowChanges, RowsEvent, rows_flag};
pub use table_map::TableMap;
