//! The `source` block.

use std::io::Write;

use crate::binlog::Header;
use crate::log::{Detail, Entry, LogPosition};
use crate::sink::encoder::SnapshotPlace;
use crate::sink::json::{JsonBuffer, fragment};

/// The block's text around `ts_us` and `ts_ns`, which lie between the database and the table.
pub struct Names([Vec<u8>; 2]);

impl Names {
    pub fn new(database: &str, table: Option<&str>) -> Self {
        let table = fragment(|out| if let Some(table) = table { out.string(table) } else { out.raw("null") });
        Self([
            fragment(|out| out.raw(r#"","db":"#).string(database).raw(r#","sequence":null,"ts_us":"#)),
            fragment(|out| out.raw(r#","table":"#).raw(table).raw(r#","server_id":"#)),
        ])
    }
}

pub struct Coordinates<'a> {
    pub entry: &'a Entry,
    pub header: Header,
    pub offset: u64,
    /// Rows read from a table come from no server id.
    pub is_logged: bool,
}

pub fn commit_micros(entry: &Entry, header: Header) -> u64 {
    entry.gtid.and_then(|event| event.commit_micros).unwrap_or(u64::from(header.timestamp) * 1_000_000)
}

/// Holds one group's block, cut where `snapshot` and `row` go.
pub struct Source {
    identity: Vec<u8>,
    /// The entry that `place` and `tail` are for.
    entry: Option<LogPosition>,
    place: Vec<u8>,
    head: Vec<u8>,
    middle: Vec<u8>,
    tail: Vec<u8>,
}

impl Source {
    pub fn new(name: &str, connector: &str) -> Self {
        let identity = fragment(|out| {
            out.raw(r#"{"version":"#).string(env!("CARGO_PKG_VERSION")).raw(r#","connector":"#).string(connector);
            out.raw(r#","name":"#).string(name).raw(r#","ts_ms":"#)
        });
        let [place, head, middle, tail] = Default::default();
        Self { identity, entry: None, place, head, middle, tail }
    }

    pub fn prepare(&mut self, Names([database, table]): &Names, at: &Coordinates<'_>) {
        if self.entry.replace(at.entry.position) != Some(at.entry.position) {
            self.enter(at.entry);
        }
        let micros = commit_micros(at.entry, at.header);
        self.head.clear();
        self.head.raw(&self.identity).integer(micros / 1_000).raw(r#","snapshot":""#);
        self.middle.clear();
        self.middle.raw(database).integer(micros).raw(r#","ts_ns":"#).integer(micros.saturating_mul(1_000)).raw(table);
        self.middle.integer(if at.is_logged { at.header.server_id } else { 0 });
        self.middle.raw(&self.place).integer(at.offset).raw(r#","row":"#);
    }

    fn enter(&mut self, entry: &Entry) {
        self.place.clear();
        let _ = match entry.gtid.and_then(|event| event.gtid) {
            Some(gtid) => write!(self.place, r#","gtid":"{gtid}""#),
            None => write!(self.place, r#","gtid":null"#),
        };
        self.place.raw(r#","file":"#).string(&entry.note.end.file).raw(r#","pos":"#);
        self.tail.clear();
        self.tail.raw(r#","thread":"#);
        // Debezium gives no thread for DDL.
        let has_thread = entry.note.thread != 0 && entry.note.detail == Detail::Transaction;
        let tail = if has_thread { self.tail.integer(entry.note.thread) } else { self.tail.raw("null") };
        tail.raw(r#","query":null}"#);
    }

    #[inline]
    pub fn write(&self, snapshot: Option<SnapshotPlace>, row: u32, out: &mut Vec<u8>) {
        let snapshot = match snapshot {
            None => "false",
            Some(SnapshotPlace::First) => "first",
            Some(SnapshotPlace::FirstOfTable) => "first_in_data_collection",
            Some(SnapshotPlace::Middle) => "true",
            Some(SnapshotPlace::LastOfTable) => "last_in_data_collection",
            Some(SnapshotPlace::Last) => "last",
            Some(SnapshotPlace::Incremental) => "incremental",
        };
        out.raw(&self.head).raw(snapshot).raw(&self.middle).integer(row).raw(&self.tail);
    }
}
