//! Events in the form that one client can take.
//!
//! Whatever stands in for a stored event ends at the same offset, and depends only on that event
//! and on the kind of client, so that positions hold and a replay is identical.

use super::options::DumpOptions;
use crate::base::{Flavor, Result};
use crate::binlog::event::{self, CHECKSUM_BYTES, HEADER_BYTES, flag, kind};
use crate::binlog::{Event, GtidEvent, GtidState, Header, QueryEvent};
use crate::log::{FramedEvent, LogPosition};
use crate::serve::link::Outbox;
use crate::serve::protocol::{DumpRequest, OK};

/// Each event's packet opens with one of these. The second never asks for an acknowledgement.
const PLAIN: &[u8] = &[OK];
const SEMI_SYNC: &[u8] = &[OK, 0xef, 0];

/// The kind of client, which decides what form events take. A parallel applier sorts events into transactions, and has
/// no place for an unknown one between two of them. So replicas never get fkrelay's notes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ClientKind {
    /// Gets the log as it is stored.
    MySqlReader,
    /// Gets each note as padding of the GTID event after it.
    MySqlReplica,
    /// Gets each note as a checkpoint event.
    MariaDb,
    /// Gets BEGIN for a GTID event, and ignorable events for MariaDB's other ones.
    BeforeMariaDbGtids,
}

/// Writes the log's events in the form that one client can take.
pub struct EventWriter {
    audience: ClientKind,
    prefix: &'static [u8],
    server_id: u32,
    wants_annotations: bool,
    knows_checksums: bool,
    /// Until the first format description, this is what the client said it expects.
    adds_checksums: bool,
    /// The latest format description of a MySQL 5, whose replicas forget it at each rotate event.
    old_format: Option<(Header, Vec<u8>)>,
}

impl EventWriter {
    pub fn new(flavor: Flavor, request: &DumpRequest, options: &DumpOptions, server_id: u32) -> Self {
        Self {
            audience: match flavor {
                Flavor::MySql if options.has_uuid => ClientKind::MySqlReplica,
                Flavor::MySql => ClientKind::MySqlReader,
                Flavor::MariaDb if options.knows_mariadb_gtids => ClientKind::MariaDb,
                Flavor::MariaDb => ClientKind::BeforeMariaDbGtids,
            },
            prefix: if options.is_semi_sync { SEMI_SYNC } else { PLAIN },
            server_id,
            wants_annotations: request.wants_annotations,
            knows_checksums: options.checksum.is_some(),
            adds_checksums: options.checksum.as_deref() == Some("CRC32"),
            old_format: None,
        }
    }

    /// The rotate event that is in no file, and says where the next event is.
    pub fn go_to(&self, out: &mut Outbox, position: LogPosition) {
        let body = [&position.offset.to_le_bytes(), position.file_name().as_bytes()].concat();
        self.write(out, self.artificial(kind::ROTATE), 0, &body);
    }

    pub fn heartbeat(&self, out: &mut Outbox, position: LogPosition) {
        let header = Header { flags: 0, ..self.artificial(kind::HEARTBEAT) };
        self.write(out, header, position.offset, position.file_name().as_bytes());
    }

    /// Moves the client's position past transactions that it has, as each server does.
    pub fn skipped_to(&self, out: &mut Outbox, position: LogPosition, gtids: &GtidState) {
        match self.audience {
            ClientKind::MariaDb => {
                self.write(out, self.artificial(kind::GTID_LIST), position.offset, &gtids.encode_list())
            }
            ClientKind::MySqlReader | ClientKind::MySqlReplica => self.heartbeat(out, position),
            ClientKind::BeforeMariaDbGtids => {}
        }
    }

    /// This event always has a checksum. Its last byte says whether the others do.
    pub fn format(&mut self, out: &mut Outbox, format: &Event<'_>, end: u64) {
        let mut body = format.body.to_vec();
        // The server's version follows the two bytes of the binlog's.
        self.old_format = (body.get(2..4) == Some(b"5.")).then(|| (format.header, body.clone()));
        if let Some(algorithm) = body.last_mut().filter(|_| !self.knows_checksums) {
            *algorithm = 0;
        }
        self.adds_checksums = true;
        self.write(out, format.header, end, &body);
        self.adds_checksums = self.knows_checksums;
    }

    /// A note that no GTID event follows.
    pub fn note(&mut self, out: &mut Outbox, bytes: &[u8], end: LogPosition) -> Result<()> {
        let event = Event::parse(bytes)?;
        match self.audience {
            ClientKind::MySqlReplica => {
                self.go_to(out, end);
                if let Some((header, body)) = self.old_format.take() {
                    self.format(out, &Event { header, body: &body }, 0);
                }
            }
            ClientKind::MariaDb => {
                let name = end.file_name();
                let mut body = [&(name.len() as u32).to_le_bytes(), name.as_bytes()].concat();
                body.resize(event.body.len(), 0);
                self.write(out, event.header.sibling(kind::BINLOG_CHECKPOINT), end.offset, &body);
            }
            ClientKind::MySqlReader | ClientKind::BeforeMariaDbGtids => {
                self.event(out, FramedEvent { event, bytes }, end)
            }
        }
        Ok(())
    }

    /// A transaction's note and its first event, which ends at `end`.
    pub fn opening(&mut self, out: &mut Outbox, note: &[u8], first: FramedEvent<'_>, end: LogPosition) -> Result<()> {
        if self.audience == ClientKind::MySqlReplica && GtidEvent::is_kind(first.event.header.kind) {
            self.write(out, first.event.header, end.offset, &GtidEvent::padded(&first.event, note.len())?);
        } else {
            self.note(out, note, LogPosition { offset: end.offset - first.bytes.len() as u64, ..end })?;
            self.event(out, first, end);
        }
        Ok(())
    }

    pub fn event(&mut self, out: &mut Outbox, framed: FramedEvent<'_>, end: LogPosition) {
        let Event { header, body } = framed.event;
        let is_old = self.audience == ClientKind::BeforeMariaDbGtids;
        let is_unwanted = header.kind == kind::ANNOTATE_ROWS && !self.wants_annotations;
        let begins = || GtidEvent::parse(&framed.event).is_ok_and(|gtid| gtid.begins_transaction);
        match header.kind {
            kind::FORMAT_DESCRIPTION => self.format(out, &framed.event, end.offset),
            kind::MARIADB_GTID if is_old && begins() => {
                let header = Header { kind: kind::QUERY, flags: header.flags | flag::SUPPRESS_USE, ..header };
                self.write(out, header, end.offset, &begin_of_length(body.len()));
            }
            code if is_old && (is_unwanted || code > kind::ANNOTATE_ROWS) => {
                self.write(out, Header { kind: kind::IGNORABLE, flags: flag::IGNORABLE, ..header }, end.offset, body);
            }
            // A client that knows MariaDB's GTIDs also takes such a hole in the offsets.
            _ if is_unwanted => {}
            _ if self.adds_checksums => out.push(&[self.prefix, framed.bytes]),
            _ => self.write(out, header, end.offset, body),
        }
    }

    fn artificial(&self, kind: u8) -> Header {
        Header { timestamp: 0, kind, server_id: self.server_id, flags: flag::ARTIFICIAL }
    }

    fn write(&self, out: &mut Outbox, header: Header, end: u64, body: &[u8]) {
        if self.adds_checksums {
            let mut framed = Vec::new();
            event::frame(&mut framed, header, end, &[body]);
            out.push(&[self.prefix, &framed]);
        } else {
            let length = event::framed_length(body.len()) - CHECKSUM_BYTES;
            let header: [u8; HEADER_BYTES] = header.encode(length as u32, end as u32);
            out.push(&[self.prefix, &header, body]);
        }
    }
}

/// The body of a BEGIN, stretched by a catalog name, which nobody reads.
fn begin_of_length(length: usize) -> Vec<u8> {
    const STATUS_LENGTH_AT: usize = 11;
    const CATALOG: u8 = 6;
    let mut body = QueryEvent::plain(0, b"BEGIN").encode();
    let extra = length.saturating_sub(body.len());
    let mut status = vec![CATALOG, extra.saturating_sub(2) as u8];
    status.resize(extra, b' ');
    body.splice(STATUS_LENGTH_AT..STATUS_LENGTH_AT + 2, (extra as u16).to_le_bytes().into_iter().chain(status));
    body
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_begin_takes_the_length_of_any_gtid_event() {
        for length in [19, 21, 22, 26] {
            let body = begin_of_length(length);
            let query =
                QueryEvent::parse(&Event { header: Header::default().sibling(kind::QUERY), body: &body }).unwrap();
            assert_eq!((body.len(), &*query.sql), (length, &b"BEGIN"[..]));
            query.session().unwrap();
        }
    }
}
