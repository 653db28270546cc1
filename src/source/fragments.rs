//! MariaDB 12.3 logs a rows event that exceeds `binlog_row_event_fragment_threshold` in pieces.
//!
//! Each has their number, its own from 1, flags, and perhaps the size of the whole. Together they are the
//! event with its header and without a checksum.

use crate::base::{Error, Result};
use crate::binlog::event::{HEADER_BYTES, MAX_EVENT_BYTES};
use crate::binlog::{Bytes, Event, Header, RowsEvent};

const HAS_SIZE: u8 = 1;

/// The pieces so far of one event.
#[derive(Default)]
pub(super) struct Fragments {
    joined: Vec<u8>,
    taken: u32,
    /// The offset at which the first piece began.
    offset: u64,
    size: Option<u64>,
}

impl Fragments {
    pub fn is_empty(&self) -> bool {
        self.taken == 0
    }

    /// Takes the piece that began at `offset`. If that was the last, `take` gets the event and where it began.
    pub fn push(
        &mut self,
        piece: Event<'_>,
        offset: u64,
        take: impl FnOnce(Event<'_>, u64) -> Result<()>,
    ) -> Result<()> {
        let mut bytes = Bytes(piece.body);
        let (count, number, flags) = (bytes.u32()?, bytes.u32()?, bytes.u8()?);
        if self.is_empty() {
            self.offset = offset;
        }
        if flags & HAS_SIZE != 0 {
            self.size = Some(bytes.u64()?);
        }
        if Some(number) != self.taken.checked_add(1) || number > count {
            return Err(Error::unreadable(format!("piece {number} of {count} of a rows event is out of place")));
        }
        if self.size.unwrap_or(0).max((self.joined.len() + bytes.0.len()) as u64) > MAX_EVENT_BYTES as u64 {
            return Err(Error::unreadable("a rows event in pieces is larger than the limit of 1 GiB"));
        }
        self.joined.extend_from_slice(bytes.0);
        self.taken = number;
        if number < count {
            return Ok(());
        }
        let Self { joined, offset, size, .. } = std::mem::take(self);
        let header = Header::parse(&mut Bytes(&joined))?;
        if size.is_some_and(|size| size != joined.len() as u64) || !RowsEvent::is_kind(header.kind) {
            return Err(Error::unreadable("the pieces of a rows event do not make one"));
        }
        take(Event { header, body: &joined[HEADER_BYTES..] }, offset)
    }
}
