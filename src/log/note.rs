//! fkrelay's own records in the log. They are part of the stored format: fields may only be added.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::RepairCause;
use crate::base::{Error, Result, to_json};
use crate::binlog::event::{flag, kind};
use crate::binlog::{Bytes, Event, GtidState, Header, Session, SourcePosition};
use crate::catalog::{DatabaseChange, RowFate, TableName};
use crate::chunk::Extent;

const NOTE_TAG: &[u8] = b"fkrN";
const REMARK_TAG: &[u8] = b"fkrR";
/// Opens a list of the table versions whose rows a transaction may lack. It is for `fkrelay undo`.
pub(super) const OMITTED_TAG: &[u8] = b"fkrO";

/// The server that source positions refer to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub server_id: u32,
    /// MySQL only.
    pub server_uuid: String,
    /// When the current binlog file was created, which tells it from a later one of the same name.
    pub file_created: u32,
    /// After a failover, transactions past the position may be in the log already.
    pub resume_by_gtid: bool,
    /// Tells a Galera node from the others, which share its server id.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub node: String,
    /// MariaDB's host name and port. Many of its servers have the same id.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub address: String,
}

impl Origin {
    pub fn is_same_server(&self, other: &Self) -> bool {
        self.has_same_id(other) && (self.node == other.node || self.node.is_empty() || other.node.is_empty())
    }

    /// MySQL servers are known by their UUID, and MariaDB servers by their id.
    pub(crate) fn has_same_id(&self, other: &Self) -> bool {
        self.server_uuid == other.server_uuid && (!self.server_uuid.is_empty() || self.server_id == other.server_id)
    }
}

/// All that is needed to go on reading the source.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceState {
    pub origin: Origin,
    pub position: SourcePosition,
    pub gtids: GtidState,
}

/// The record that opens each entry, with the entry's length and its place in the source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The bytes of the whole entry, this note included. Zero while the entry is being written.
    pub length: u64,
    /// Where the transaction began, in the file of `end`.
    pub start: u64,
    /// The source position that the entry brings the log to.
    pub end: SourcePosition,
    /// The source's commit number, or zero.
    pub xid: u64,
    /// The source's connection id, or zero where it logs none.
    pub thread: u32,
    pub detail: Detail,
}

/// Which kind of entry a note opens, and what that kind needs recorded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Detail {
    /// A transaction, or a statement that changed no table.
    Transaction,
    /// A statement that changed the catalog. CREATE TABLE ... SELECT has rows too.
    Schema(Box<SchemaChange>),
    /// No transaction: the source moved on, to another file or server.
    Progress(Origin),
    /// The first entry of a file that continues the one before it.
    FileStart(Box<SourceState>),
    /// The first entry of a file that begins with a snapshot. If there is a file before it,
    /// source transactions between the two are missing, and replication cannot cross.
    Restart(Box<Restart>),
    /// Rows read from the source's tables, for sinks and the shadow only.
    Batch(Box<Batch>),
    /// No transaction: what fkrelay has found out between two.
    Remarks(Vec<Remark>),
}

/// A DDL statement, and what it did to the catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SchemaChange {
    /// The statement's default database.
    pub database: String,
    pub sql: String,
    pub session: Session,
    pub change: LoggedChange,
    /// Whether it was TRUNCATE.
    pub truncates: bool,
}

/// A catalog change whose tables are named by version.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoggedChange {
    pub databases: Vec<DatabaseChange>,
    pub tables: Vec<TableStep>,
}

/// One table's versions before and after a catalog change, and what became of its rows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableStep {
    pub before: Option<u64>,
    pub after: Option<u64>,
    pub rows: RowFate,
}

/// The log's beginning, or a jump ahead in the source: the position, catalog and rows that it goes on from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restart {
    pub state: SourceState,
    /// From the catalog before, empty at first, to the one at `state`.
    pub change: LoggedChange,
    pub batch: Batch,
    /// The table versions that the shadow is to get in chunks, from here on.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) unread: Vec<u64>,
    /// The table versions that may have changed in a stretch of binlog that is jumped over.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) doubtful: Vec<u64>,
    /// `change` is from an empty catalog, so a replay can begin here. Formats without a ledger did not set it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) begins_anew: bool,
}

/// The list of what a file of rows beside the log holds. The rows were read from the source's tables.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    pub parts: Vec<Part>,
}

/// One table's rows in a batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub version: u64,
    pub role: PartRole,
    pub rows: u64,
    /// Its place in the batch's file.
    pub bytes: Range<u64>,
    /// The one sink that a snapshot is for. The others have the table already.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) only_for: Option<String>,
    /// Set if the table's rows come in several batches, between transactions. Such a snapshot is for sinks alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) piece: Option<Piece>,
    #[serde(default, skip_serializing_if = "Lacks::is_empty")]
    pub(crate) lacks: Lacks,
    /// Set if it is a step of a snapshot in chunks. No sink takes it then but the one that it is `only_for`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) chunk: Option<Chunk>,
    /// Why its rows are published, if they make up for something.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) cause: Option<RepairCause>,
}

/// What a part records as a step of a snapshot in chunks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    /// What has been read of the table with this part. `None` for all of it.
    pub extent: Option<Extent>,
    pub shadow: ShadowUse,
    /// The condition of `fkrelay snapshot`, so that it can go on after a crash.
    pub condition: Option<String>,
}

/// What the shadow does with a chunk's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ShadowUse {
    None,
    Applies,
    /// The chunk's rows take the place of all that the shadow has of the table.
    Replaces,
    /// They are the changes that put the stored rows of its range right. All sinks get them.
    Rechecks,
}

/// Where a part stands among those of one reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub opens_table: bool,
    pub closes_table: bool,
    pub is_of_first_table: bool,
    pub is_of_last_table: bool,
    /// `fkrelay snapshot` asked for it.
    #[serde(default)]
    pub is_requested: bool,
    /// It is the chunk with the table's lowest keys, even if it has no rows and so does not open the table.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_first_chunk: bool,
}

/// What some rows do not say.
#[derive(Clone, Debug, Default, Eq, Serialize, Deserialize)]
pub struct Lacks {
    /// The columns that hold a filler.
    pub columns: Vec<usize>,
    /// The key that consumers know the rows by, if those columns are in the present one. Empty if there is none.
    pub former_key: Vec<usize>,
}

/// `==` on lists calls `memcmp`, whose AVX-512 form takes hundreds of cycles for two empty ones. Each added row asks this.
impl PartialEq for Lacks {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.columns.iter().eq(&other.columns) && self.former_key.iter().eq(&other.former_key)
    }
}

impl Lacks {
    pub const NOTHING: &'static Self = &Self { columns: Vec::new(), former_key: Vec::new() };

    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }
}

/// What the rows of a part are, and whom they are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PartRole {
    /// All of the table's rows, for sinks to publish as read.
    Snapshot,
    /// All of the table's rows, for the shadow alone.
    Reread,
    /// The changes that turn the shadow's rows into the source's.
    Repair,
    /// Whole rows that sinks were given without some cells.
    Fill,
    /// What consumers are owed by the ledger: deletes of keys, and rows to take as they are. It is not for the shadow.
    Difference,
}

/// Something that happened in the middle of an entry, or between two transactions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Remark {
    /// A cascade through `constraint` reached rows that are not known, and is missing.
    /// It may also have reached the `doubtful` table versions.
    Gap { table: TableName, version: u64, constraint: String, doubtful: Vec<u64> },
    /// The table version changed in a way that is not in the log as full rows.
    Unknown { version: u64 },
    /// During the first snapshot, a cascade through `constraint` may have reached rows that are not read yet.
    /// It may have gone on through them to rows that are, of the table versions `stale` and `frozen`. The former are
    /// rechecked in chunks, and the latter read in one transaction.
    Unread {
        version: u64,
        constraint: String,
        frozen: Vec<u64>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        stale: Vec<u64>,
    },
    /// A table is not known well enough. `is_news` unless an earlier remark still stands for that.
    SetAside { table: TableName, doubt: AsideFor, reason: String, is_news: bool },
    /// The table's definition was corrected without a statement, or is no longer in doubt.
    Redefined { table: TableName, change: LoggedChange },
    /// Definitions have changed in nothing but fkrelay's own marks: their namesakes, or what is stored of them.
    Marked { change: LoggedChange },
}

/// What is not known of a table that is set aside. Each is graver than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum AsideFor {
    /// Some of the table's changes are not known. Later ones are published as usual.
    Changes,
    /// The table's rows are not known: the source refuses to give them.
    Reading,
    /// The table's columns are not known, so its changes reach replication clients alone.
    Definition,
}

pub(super) fn own_header(like: Header) -> Header {
    Header { kind: kind::IGNORABLE, flags: flag::IGNORABLE, ..like }
}

pub(super) fn tagged<'a>(event: &Event<'a>, tag: &[u8]) -> Option<&'a [u8]> {
    event.body.strip_prefix(tag).filter(|_| event.header.kind == kind::IGNORABLE)
}

pub(super) fn from_json<T: serde::de::DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| Error::unreadable(format!("a note cannot be read: {error}")))
}

impl Note {
    /// Where `length` is in an encoded note.
    pub(super) const LENGTH_FIELD: Range<usize> = 4..12;

    /// For an entry that holds no source transaction.
    pub fn at(position: SourcePosition, detail: Detail) -> Self {
        Self { length: 0, start: position.offset, end: position, xid: 0, thread: 0, detail }
    }

    /// `None` if `event` is not a note.
    pub fn parse(event: &Event<'_>) -> Result<Option<Self>> {
        let Some(body) = tagged(event, NOTE_TAG) else { return Ok(None) };
        let mut bytes = Bytes(body);
        let (length, start, offset, xid, thread) =
            (bytes.u64()?, bytes.u64()?, bytes.u64()?, bytes.u64()?, bytes.u32()?);
        let end = SourcePosition::new(&String::from_utf8_lossy(bytes.prefixed(2)?), offset);
        let detail = if bytes.is_empty() { Detail::Transaction } else { from_json(bytes.0)? };
        Ok(Some(Self { length, start, end, xid, thread, detail }))
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(NOTE_TAG);
        for number in [self.length, self.start, self.end.offset, self.xid] {
            out.extend_from_slice(&number.to_le_bytes());
        }
        out.extend_from_slice(&self.thread.to_le_bytes());
        out.extend_from_slice(&(self.end.file.len() as u16).to_le_bytes());
        out.extend_from_slice(self.end.file.as_bytes());
        if self.detail != Detail::Transaction {
            out.extend(to_json(&self.detail)?);
        }
        Ok(())
    }

    pub fn batch(&self) -> Option<&Batch> {
        match &self.detail {
            Detail::Batch(batch) => Some(batch),
            Detail::Restart(restart) => Some(&restart.batch),
            _ => None,
        }
    }
}

impl Part {
    pub(crate) fn new(version: u64, role: PartRole, (bytes, rows): (Range<u64>, u64)) -> Self {
        Self {
            version,
            role,
            rows,
            bytes,
            only_for: None,
            piece: None,
            lacks: Lacks::default(),
            chunk: None,
            cause: None,
        }
    }

    /// Whether it has all of its table's rows, for the shadow too.
    pub(crate) fn holds_table(&self) -> bool {
        self.piece.is_none() && self.chunk.is_none() && matches!(self.role, PartRole::Snapshot | PartRole::Reread)
    }

    pub(crate) fn is_snapshot_for(&self, sink: &str) -> bool {
        self.role == PartRole::Snapshot && self.is_for(sink)
    }

    /// Whether it changes what that sink's consumers hold, or is a step of their snapshot.
    pub(crate) fn has_news_for(&self, sink: &str) -> bool {
        self.is_for(sink) && (self.role == PartRole::Snapshot || (self.role != PartRole::Reread && self.rows > 0))
    }

    pub(crate) fn is_for(&self, sink: &str) -> bool {
        let is_for_all = self.chunk.as_ref().is_none_or(|chunk| chunk.shadow == ShadowUse::Rechecks);
        self.only_for.as_deref().map_or(is_for_all, |only| only == sink)
    }
}

impl SourceState {
    /// Moves past the entry that `note` opens. Its GTID, if it has one, is added separately.
    pub fn advance(&mut self, note: &Note) {
        match &note.detail {
            Detail::Progress(origin) => self.origin.clone_from(origin),
            Detail::FileStart(state) => self.clone_from(state),
            Detail::Restart(restart) => self.clone_from(&restart.state),
            Detail::Transaction | Detail::Schema(_) | Detail::Batch(_) | Detail::Remarks(_) => {}
        }
        self.position.clone_from(&note.end);
    }

    /// Whether a log that stands here has passed every transaction of one that stands at `other`.
    pub fn has_reached(&self, other: &Self) -> bool {
        if self.origin.is_same_server(&other.origin) {
            // A server that was reset uses old positions again, but in newer files.
            self.position >= other.position
                && self.origin.file_created >= other.origin.file_created
                && (!other.origin.resume_by_gtid || self.gtids.contains_all(&other.gtids))
        } else {
            // The default is the state before the first snapshot.
            *other == Self::default() || (!other.gtids.is_empty() && self.gtids.contains_all(&other.gtids))
        }
    }
}

impl Remark {
    pub(super) fn parse(event: &Event<'_>) -> Result<Option<Self>> {
        tagged(event, REMARK_TAG).map(from_json).transpose()
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>> {
        Ok([REMARK_TAG, &to_json(self)?].concat())
    }
}
