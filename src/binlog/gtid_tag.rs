//! The tags that MySQL 8.3 and later allow in a GTID, and the event that has one.
//!
//! The event is a version byte, its size, the last field that a reader must know, and then numbered
//! fields. Every number is of variable length: the low bits of its first byte say how long.

use std::fmt;

use mysql_common::io::ParseBuf;
use mysql_common::misc::{read_varlen_uint, varlen_uint_size, write_varlen_uint};

use super::bytes::Bytes;
use super::gtid::ServerUuid;
use super::gtid_event::LogicalClock;
use crate::base::{Error, Result};

const VERSION: u8 = 2;
const LONGEST_TAG: usize = 32;

mod field {
    pub const FLAGS: u64 = 0;
    pub const SERVER: u64 = 1;
    pub const NUMBER: u64 = 2;
    pub const TAG: u64 = 3;
    pub const LAST_COMMITTED: u64 = 4;
    pub const SEQUENCE: u64 = 5;
    pub const COMMIT_TIME: u64 = 6;
    pub const LENGTH: u64 = 8;
    pub const LAST_KNOWN: u64 = 11;
}

/// Lower-case letters, digits and underscores, padded with zeros. The default stands for no tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct GtidTag([u8; LONGEST_TAG]);

impl GtidTag {
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let is_valid = text.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
            && !text.first().is_some_and(u8::is_ascii_digit);
        let mut tag = Self::default();
        tag.0.get_mut(..text.len())?.copy_from_slice(&text.to_ascii_lowercase());
        is_valid.then_some(tag)
    }

    pub(crate) fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0[0] == 0
    }

    pub(super) fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        let length = usize::try_from(number(bytes)?).unwrap_or(usize::MAX);
        Self::parse(bytes.take(length)?).ok_or_else(|| Error::unreadable("a GTID's tag is not valid"))
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        write_varlen_uint(out, self.as_str().len() as u64);
        out.extend_from_slice(self.as_str().as_bytes());
    }
}

impl fmt::Display for GtidTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

fn number(bytes: &mut Bytes<'_>) -> Result<u64> {
    let mut rest = ParseBuf(bytes.0);
    let number = read_varlen_uint(&mut rest).map_err(|_| Error::unreadable("a tagged GTID is cut short"))?;
    bytes.0 = rest.0;
    Ok(number)
}

/// The body of a tagged GTID event.
#[derive(Default)]
pub(super) struct TaggedEvent {
    pub server: ServerUuid,
    pub tag: GtidTag,
    last_required_field: u64,
    /// The fields that are one number each. Those with a sign have it in the lowest bit.
    numbers: [Option<u64>; field::LAST_KNOWN as usize + 1],
}

impl TaggedEvent {
    pub fn parse(body: &[u8]) -> Result<Self> {
        let (mut bytes, mut event) = (Bytes(body), Self::default());
        if bytes.u8()? != VERSION {
            return Err(Error::unreadable("a tagged GTID event is of a version that is not known"));
        }
        let size = usize::try_from(number(&mut bytes)?).unwrap_or(usize::MAX);
        let read = body.len() - bytes.0.len();
        bytes = Bytes(Bytes(bytes.0).take(size.saturating_sub(read))?);
        event.last_required_field = number(&mut bytes)?;
        while !bytes.is_empty() {
            match number(&mut bytes)? {
                field::SERVER => {
                    for byte in &mut event.server {
                        *byte = number(&mut bytes)? as u8;
                    }
                }
                field::TAG => event.tag = GtidTag::decode(&mut bytes)?,
                id @ ..=field::LAST_KNOWN => event.numbers[id as usize] = Some(number(&mut bytes)?),
                // Fields come in order, so all that are left may be passed over.
                id if id > event.last_required_field => break,
                id => return Err(Error::unreadable(format!("a tagged GTID event has the unknown field {id}"))),
            }
        }
        if event.tag.is_empty() || event.number() == 0 {
            return Err(Error::unreadable("a tagged GTID event lacks its tag or its number"));
        }
        Ok(event)
    }

    pub fn number(&self) -> u64 {
        self.numbers[field::NUMBER as usize].unwrap_or(0) >> 1
    }

    pub fn commit_micros(&self) -> Option<u64> {
        self.numbers[field::COMMIT_TIME as usize]
    }

    pub fn flags(&mut self) -> &mut u64 {
        self.numbers[field::FLAGS as usize].get_or_insert(0)
    }

    /// The length of the whole transaction.
    pub fn length(&mut self) -> &mut u64 {
        self.numbers[field::LENGTH as usize].get_or_insert(0)
    }

    pub fn clock(&self) -> LogicalClock {
        let number = |field: u64| self.numbers[field as usize].unwrap_or(0) >> 1;
        LogicalClock { last_committed: number(field::LAST_COMMITTED), sequence: number(field::SEQUENCE) }
    }

    pub fn set_clock(&mut self, clock: LogicalClock) {
        self.numbers[field::LAST_COMMITTED as usize] = Some(clock.last_committed << 1);
        self.numbers[field::SEQUENCE as usize] = Some(clock.sequence << 1);
    }

    /// The transaction's length is written at full width, so that it can be filled in last.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut fields = Vec::new();
        write_varlen_uint(&mut fields, self.last_required_field);
        for (id, value) in (0..).zip(self.numbers) {
            if value.is_some() || matches!(id, field::SERVER | field::TAG) {
                write_varlen_uint(&mut fields, id);
            }
            match (id, value) {
                (field::SERVER, _) => self.server.iter().for_each(|&byte| write_varlen_uint(&mut fields, byte.into())),
                (field::TAG, _) => self.tag.encode(&mut fields),
                (field::LENGTH, Some(length)) => fields.extend([0xff].into_iter().chain(length.to_le_bytes())),
                (_, Some(value)) => write_varlen_uint(&mut fields, value),
                (_, None) => {}
            }
        }
        // The size counts the version's byte, and its own one or two.
        let least = fields.len() as u64 + 2;
        out.push(VERSION);
        write_varlen_uint(out, least + varlen_uint_size(least) as u64 - 1);
        out.extend(fields);
    }
}

#[cfg(test)]
mod tests {
    use mysql_common::binlog::BinlogCtx;
    use mysql_common::binlog::consts::BinlogVersion;
    use mysql_common::binlog::events::{FormatDescriptionEvent, GtidEvent};
    use mysql_common::packets::Tag;
    use mysql_common::proto::MySerialize;

    use super::*;

    /// The driver has a reader and a writer of its own. The tags' lengths take the size across 128, where it gains a byte.
    #[test]
    fn an_event_is_rewritten_so_that_the_driver_reads_it() {
        for length in 1..=LONGEST_TAG {
            let (tag, mut body, mut rewritten) = ("t".repeat(length), Vec::new(), Vec::new());
            let original = GtidEvent::new_tagged([200; 16], Tag::new(tag.clone()).unwrap(), u64::MAX >> 2)
                .with_immediate_commit_timestamp(1 << 50)
                .with_original_commit_timestamp(1 << 49)
                .with_commit_group_ticket(u64::MAX);
            original.serialize(&mut body);
            let mut event = TaggedEvent::parse(&body).unwrap();
            assert_eq!((event.server, event.tag.as_str(), event.number()), ([200; 16], &*tag, u64::MAX >> 2));
            let clock = LogicalClock { last_committed: 8, sequence: 9 };
            event.set_clock(clock);
            assert_eq!(event.clock(), clock);
            *event.length() = 5000;
            event.encode(&mut rewritten);
            let format = FormatDescriptionEvent::new(BinlogVersion::Version4);
            let read: GtidEvent =
                ParseBuf(&rewritten).parse(BinlogCtx::new(rewritten.len() + 19, &format, 42)).unwrap();
            assert_eq!(read, original.with_last_committed(8).with_sequence_number(9).with_tx_length(5000));
            assert!((0..body.len()).all(|end| TaggedEvent::parse(&body[..end]).is_err()));
        }
    }
}
