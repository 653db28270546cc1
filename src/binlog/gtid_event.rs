//! The event that opens a transaction.

use super::bytes::Bytes;
use super::event::{Event, kind};
use super::gtid::Gtid;
use super::gtid_tag::{GtidTag, TaggedEvent};
use crate::base::Result;

const STANDALONE: u8 = 0x01;
const GROUP_COMMIT_ID: u8 = 0x02;
const TRANSACTIONAL: u8 = 0x04;
const PREPARED_XA: u8 = 0x40;
const COMPLETED_XA: u8 = 0x80;
const START_ALTER: u8 = 0x02;
const ROLLBACK_ALTER: u8 = 0x08;
const MARIADB_BODY_BYTES: usize = 19;
/// MySQL's flags, server UUID and transaction number.
const MYSQL_ID_BYTES: usize = 25;
const LOGICAL_CLOCK: u8 = 2;
/// The first flag of MySQL's event. Without it, a replica refuses a statement in the transaction.
const MAY_HAVE_STATEMENTS: u8 = 1;

/// MySQL's numbering of a file's transactions, by which a replica tells which it may apply side by side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogicalClock {
    /// The transaction may begin once all up to this number have ended.
    pub last_committed: u64,
    /// Its own number, from 1.
    pub sequence: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GtidEvent {
    /// `None` when MySQL runs with `gtid_mode=OFF`.
    pub gtid: Option<Gtid>,
    /// MariaDB logs no BEGIN: this event stands for it, unless a single statement follows.
    pub begins_transaction: bool,
    /// The first phase of a two-phase ALTER, or its rollback: the statement changes nothing.
    pub is_void_alter: bool,
    /// MySQL 8's commit time.
    pub commit_micros: Option<u64>,
    /// Zeros on MariaDB.
    pub clock: LogicalClock,
}

impl GtidEvent {
    pub fn is_kind(kind: u8) -> bool {
        matches!(kind, kind::GTID | kind::TAGGED_GTID | kind::ANONYMOUS_GTID | kind::MARIADB_GTID)
    }

    pub fn parse(event: &Event<'_>) -> Result<Self> {
        let mut bytes = Bytes(event.body);
        if event.header.kind == kind::TAGGED_GTID {
            let tagged = TaggedEvent::parse(event.body)?;
            let gtid = Some(Gtid::MySql { server: tagged.server, tag: tagged.tag, number: tagged.number() });
            let (commit_micros, clock) = (tagged.commit_micros(), tagged.clock());
            return Ok(Self { gtid, begins_transaction: false, is_void_alter: false, commit_micros, clock });
        }
        if event.header.kind != kind::MARIADB_GTID {
            bytes.u8()?;
            let (server, number) = (bytes.array()?, bytes.u64()?);
            let gtid =
                (event.header.kind == kind::GTID).then_some(Gtid::MySql { server, tag: GtidTag::default(), number });
            let mut clock = LogicalClock::default();
            if bytes.u8().is_ok_and(|kind| kind == LOGICAL_CLOCK) {
                clock = LogicalClock { last_committed: bytes.u64()?, sequence: bytes.u64()? };
            }
            let commit_micros = bytes.uint(7).ok().map(|micros| micros & !(1 << 55));
            return Ok(Self { gtid, begins_transaction: false, is_void_alter: false, commit_micros, clock });
        }
        let (sequence, domain, flags) = (bytes.u64()?, bytes.u32()?, bytes.u8()?);
        if flags & GROUP_COMMIT_ID != 0 {
            bytes.u64()?;
        }
        let is_xa = flags & (PREPARED_XA | COMPLETED_XA) != 0;
        let extra_flags = if is_xa { 0 } else { bytes.u8().unwrap_or(0) };
        Ok(Self {
            gtid: Some(Gtid::MariaDb { domain, server: event.header.server_id, sequence }),
            begins_transaction: flags & STANDALONE == 0,
            is_void_alter: extra_flags & (START_ALTER | ROLLBACK_ALTER) != 0,
            commit_micros: None,
            clock: LogicalClock::default(),
        })
    }

    /// Appends the body that the event needs in another log.
    ///
    /// A MariaDB XA phase becomes a plain transaction. MySQL's event gets that log's `clock`, and the
    /// transaction's `length` at a fixed width, so that it can be filled in last.
    pub fn relocate(event: &Event<'_>, clock: LogicalClock, length: u64, out: &mut Vec<u8>) -> Result<()> {
        let mut bytes = Bytes(event.body);
        if event.header.kind == kind::MARIADB_GTID {
            let id = bytes.take(12)?;
            if bytes.u8()? & (PREPARED_XA | COMPLETED_XA) == 0 {
                out.extend_from_slice(event.body);
            } else {
                out.extend_from_slice(id);
                out.push(TRANSACTIONAL);
                out.resize(out.len() + MARIADB_BODY_BYTES - 13, 0);
            }
            return Ok(());
        }
        if event.header.kind == kind::TAGGED_GTID {
            let mut tagged = TaggedEvent::parse(event.body)?;
            tagged.set_clock(clock);
            *tagged.length() = length;
            tagged.encode(out);
            return Ok(());
        }
        out.extend_from_slice(bytes.take(MYSQL_ID_BYTES)?);
        if bytes.is_empty() {
            return Ok(());
        }
        bytes.take(17)?;
        out.push(LOGICAL_CLOCK);
        out.extend_from_slice(&clock.last_committed.to_le_bytes());
        out.extend_from_slice(&clock.sequence.to_le_bytes());
        if !bytes.is_empty() {
            let has_original_time = bytes.0.get(6).is_some_and(|byte| byte & 0x80 != 0);
            out.extend_from_slice(bytes.take(if has_original_time { 14 } else { 7 })?);
        }
        if !bytes.is_empty() {
            bytes.packed()?;
            out.push(254);
            out.extend_from_slice(&length.to_le_bytes());
            out.extend_from_slice(bytes.0);
        }
        Ok(())
    }

    /// Says in the body of an event of this `kind` that its transaction has a statement beside its rows.
    pub(crate) fn allow_statements(kind: u8, body: &mut Vec<u8>) -> Result<()> {
        if kind == kind::TAGGED_GTID {
            let mut tagged = TaggedEvent::parse(body)?;
            *tagged.flags() |= u64::from(MAY_HAVE_STATEMENTS);
            body.clear();
            tagged.encode(body);
        } else if let Some(flags) = body.first_mut().filter(|_| kind != kind::MARIADB_GTID) {
            *flags |= MAY_HAVE_STATEMENTS;
        }
        Ok(())
    }

    /// The body of a relocated MySQL event with `padding` more bytes, which readers take for fields that are not set.
    pub(crate) fn padded(event: &Event<'_>, padding: usize) -> Result<Vec<u8>> {
        /// Flags, the GTID and the logical clock.
        const BEFORE_TIMES: usize = 42;
        let mut padded = Vec::new();
        if event.header.kind == kind::TAGGED_GTID {
            let mut tagged = TaggedEvent::parse(event.body)?;
            *tagged.length() += padding as u64;
            tagged.encode(&mut padded);
        } else {
            padded.extend_from_slice(event.body);
            let has_original_time = padded.get(BEFORE_TIMES + 6).is_some_and(|byte| byte & 0x80 != 0);
            // The log stores the transaction's length at full width, behind a marker byte.
            let length_at = BEFORE_TIMES + if has_original_time { 14 } else { 7 } + 1;
            if let Some(field) = padded.get_mut(length_at..length_at + 8) {
                let length = Bytes(field).u64()? + padding as u64;
                field.copy_from_slice(&length.to_le_bytes());
            }
        }
        padded.resize(event.body.len() + padding, 0);
        Ok(padded)
    }
}
