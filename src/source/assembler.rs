//! From events to whole transactions: commits, savepoints and XA.

use std::collections::HashMap;

use super::fragments::Fragments;
use super::savepoints::Savepoints;
use super::spool::{Spool, SpoolLimits, SpooledEvent};
use crate::base::{Error, Result};
use crate::binlog::event::{flag, kind};
use crate::binlog::{Bytes, Event, Gtid, GtidEvent, Header, QueryEvent, RowsEvent, SourcePosition};

/// An event that owns its body, and so outlives the buffer that it was read from.
pub struct OwnedEvent {
    header: Header,
    body: Vec<u8>,
}

impl OwnedEvent {
    fn copy(event: Event<'_>) -> Self {
        Self { header: event.header, body: event.body.to_vec() }
    }

    fn statement(like: Header, thread: u32, sql: &[u8]) -> Self {
        Self {
            header: Header { kind: kind::QUERY, flags: flag::SUPPRESS_USE, ..like },
            body: QueryEvent::plain(thread, sql).encode(),
        }
    }

    pub fn event(&self) -> Event<'_> {
        Event { header: self.header, body: &self.body }
    }
}

/// What the source committed under one GTID, as a plain transaction or a single statement.
///
/// An XA transaction's rows come with its commit. Its prepare is an empty transaction.
#[derive(Default)]
pub struct Transaction {
    /// The header of the transaction's first event.
    pub header: Header,
    pub start: u64,
    pub end: SourcePosition,
    pub gtid_event: Option<OwnedEvent>,
    pub gtid: Option<GtidEvent>,
    /// MySQL's BEGIN.
    pub begin: Option<OwnedEvent>,
    /// `None` after a single statement.
    pub commit: Option<OwnedEvent>,
    pub xid: u64,
    pub thread: u32,
    /// Whether there is a query event among its events.
    pub has_statements: bool,
    /// Its rows were logged by an earlier XA PREPARE.
    pub is_xa_commit: bool,
    events: Spool,
    is_open: bool,
    is_closed_plainly: bool,
    savepoints: Savepoints,
    fragments: Fragments,
    xa_id: Vec<u8>,
}

impl Transaction {
    pub fn id(&self) -> Option<Gtid> {
        self.gtid?.gtid
    }

    /// Whether a storage engine committed it, and not the binlog alone. `None` for XA and rollbacks, whose ends are made here.
    pub(crate) fn has_xid(&self) -> Option<bool> {
        self.commit.as_ref().filter(|_| !self.is_closed_plainly).map(|commit| commit.header.kind == kind::XID)
    }

    /// Shows `visit` the events between the begin and the commit.
    pub fn read(&self, visit: impl FnMut(SpooledEvent<'_>) -> Result<()>) -> Result<()> {
        self.events.read(visit)
    }

    /// Takes on the rows of the prepared transaction that this one commits.
    pub(super) fn adopt(&mut self, prepared: Prepared) {
        (self.events, self.has_statements, self.is_xa_commit) = (prepared.events, prepared.has_statements, true);
    }

    /// Makes a plain transaction of an XA phase or of a rollback.
    fn close_plainly(&mut self, like: Header) {
        if self.header.kind != kind::MARIADB_GTID && self.begin.is_none() {
            self.begin = Some(OwnedEvent::statement(self.header, self.thread, b"BEGIN"));
        }
        self.commit = Some(OwnedEvent::statement(like, self.thread, b"COMMIT"));
        self.is_closed_plainly = true;
    }
}

/// The events of an XA transaction that is prepared, kept until its commit or rollback.
pub(super) struct Prepared {
    events: Spool,
    has_statements: bool,
}

/// What the assembler made of one event.
pub(super) enum Step {
    Inside,
    /// The event belongs to no transaction.
    Between,
    Complete(Box<Transaction>),
    /// An XA commit whose prepare, of this id, came before the assembler's first event.
    LacksPrepare(Box<Transaction>, Vec<u8>),
}

/// Gathers a dump's events into whole transactions, and holds the XA transactions that are prepared.
pub(super) struct Assembler {
    limits: SpoolLimits,
    current: Option<Box<Transaction>>,
    is_compressed: bool,
    pub prepared: HashMap<Vec<u8>, Prepared>,
}

impl Assembler {
    pub fn new(limits: &SpoolLimits) -> Self {
        Self { limits: limits.clone(), current: None, is_compressed: false, prepared: HashMap::new() }
    }

    /// After a reconnection the unfinished transaction comes again.
    pub fn forget_unfinished(&mut self) {
        self.current = None;
    }

    /// `event` began at `offset`, and the dump is now at `position`.
    pub fn push(&mut self, event: Event<'_>, offset: u64, position: &SourcePosition) -> Result<Step> {
        let event_kind = event.header.kind;
        let mut transaction = match self.current.take() {
            Some(transaction) => transaction,
            None if GtidEvent::is_kind(event_kind) => return self.open_with_gtid(event, offset),
            None if is_between_transactions(event.header) => return Ok(Step::Between),
            None => self.open(event.header, offset),
        };
        let (events, fragments, limits) = (&mut transaction.events, &mut transaction.fragments, &self.limits);
        match event_kind {
            // Only a crash ends a file inside a transaction, and the source then rolls it back.
            kind::ROTATE if event.header.timestamp == 0 && !self.is_compressed => return Ok(Step::Between),
            kind::HEARTBEAT | kind::HEARTBEAT_V2 => {}
            kind::ROWS_FRAGMENT => fragments.push(event, offset, |joined, began| events.push(joined, began, limits))?,
            _ if !fragments.is_empty() => return Err(Error::unreadable("a rows event lacks its last piece")),
            kind::XID => {
                transaction.xid = Bytes(event.body).u64()?;
                transaction.commit = Some(OwnedEvent::copy(event));
                return Ok(complete(transaction, position));
            }
            kind::XA_PREPARE => return Ok(self.prepare(transaction, event, position)),
            _ if QueryEvent::is_kind(event_kind) => return self.push_query(transaction, event, offset, position),
            kind::TRANSACTION_PAYLOAD => self.is_compressed = true,
            kind::ANNOTATE_ROWS | kind::ROWS_QUERY | kind::VIEW_CHANGE => {}
            kind::TABLE_MAP | kind::INTVAR | kind::RAND | kind::USER_VAR => events.push(event, offset, limits)?,
            kind::BEGIN_LOAD_QUERY | kind::APPEND_BLOCK | kind::DELETE_FILE => events.push(event, offset, limits)?,
            _ if RowsEvent::is_kind(event_kind) => events.push(event, offset, limits)?,
            _ if event.header.flags & flag::IGNORABLE != 0 => {}
            _ => return Err(unexpected(event_kind)),
        }
        self.current = Some(transaction);
        Ok(Step::Inside)
    }

    fn open(&mut self, header: Header, start: u64) -> Box<Transaction> {
        self.is_compressed = false;
        Box::new(Transaction { header, start, ..Transaction::default() })
    }

    fn open_with_gtid(&mut self, event: Event<'_>, offset: u64) -> Result<Step> {
        let gtid = GtidEvent::parse(&event)?;
        let mut transaction = self.open(event.header, offset);
        transaction.is_open = gtid.begins_transaction;
        transaction.gtid = Some(gtid);
        transaction.gtid_event = Some(OwnedEvent::copy(event));
        self.current = Some(transaction);
        Ok(Step::Inside)
    }

    fn prepare(&mut self, mut transaction: Box<Transaction>, event: Event<'_>, position: &SourcePosition) -> Step {
        let is_one_phase = event.body.first() != Some(&0);
        if !is_one_phase {
            let events = std::mem::take(&mut transaction.events);
            let has_statements = std::mem::take(&mut transaction.has_statements);
            self.prepared.insert(std::mem::take(&mut transaction.xa_id), Prepared { events, has_statements });
        }
        transaction.close_plainly(event.header);
        complete(transaction, position)
    }

    /// The server writes the transaction-control statements itself, so their spelling is fixed.
    fn push_query(
        &mut self,
        mut transaction: Box<Transaction>,
        event: Event<'_>,
        offset: u64,
        position: &SourcePosition,
    ) -> Result<Step> {
        let query = QueryEvent::parse(&event)?;
        let sql: &[u8] = &query.sql;
        transaction.thread = query.thread;
        if sql == b"BEGIN" {
            (transaction.is_open, transaction.begin) = (true, Some(OwnedEvent::copy(event)));
        } else if sql == b"COMMIT" {
            transaction.commit = Some(OwnedEvent::copy(event));
            return Ok(complete(transaction, position));
        } else if sql == b"ROLLBACK" {
            transaction.events.undo_from(0);
            transaction.close_plainly(event.header);
            return Ok(complete(transaction, position));
        } else if let Some(name) = sql.strip_prefix(b"SAVEPOINT ") {
            transaction.savepoints.set(name, transaction.events.mark());
        } else if let Some(name) = sql.strip_prefix(b"ROLLBACK TO ") {
            transaction.events.undo_from(transaction.savepoints.roll_back_to(name)?);
        } else if sql.starts_with(b"XA START ") {
            transaction.is_open = true;
        } else if let Some(id) = sql.strip_prefix(b"XA END ") {
            transaction.xa_id = id.to_vec();
        } else if let Some(id) = sql.strip_prefix(b"XA ROLLBACK ") {
            self.prepared.remove(id);
            transaction.close_plainly(event.header);
            return Ok(complete(transaction, position));
        } else if let Some(id) = sql.strip_prefix(b"XA COMMIT ") {
            transaction.close_plainly(event.header);
            transaction.end = position.clone();
            let Some(prepared) = self.prepared.remove(id) else {
                return Ok(Step::LacksPrepare(transaction, id.to_vec()));
            };
            transaction.adopt(prepared);
            return Ok(Step::Complete(transaction));
        } else {
            transaction.has_statements = true;
            transaction.events.push(event, offset, &self.limits)?;
            if !transaction.is_open {
                return Ok(complete(transaction, position));
            }
        }
        self.current = Some(transaction);
        Ok(Step::Inside)
    }
}

fn complete(mut transaction: Box<Transaction>, position: &SourcePosition) -> Step {
    transaction.end = position.clone();
    Step::Complete(transaction)
}

fn is_between_transactions(header: Header) -> bool {
    matches!(
        header.kind,
        kind::ROTATE
            | kind::FORMAT_DESCRIPTION
            | kind::STOP
            | kind::HEARTBEAT
            | kind::HEARTBEAT_V2
            | kind::GTID_LIST
            | kind::PREVIOUS_GTIDS
            | kind::BINLOG_CHECKPOINT
            | kind::START_ENCRYPTION
    ) || header.flags & flag::IGNORABLE != 0
}

fn unexpected(event_kind: u8) -> Error {
    match event_kind {
        kind::INCIDENT => Error::unreadable("the source logged an incident: changes are missing from its binlog"),
        _ if GtidEvent::is_kind(event_kind) || event_kind == kind::ROTATE => {
            Error::unreadable("a transaction has no end")
        }
        _ => Error::unreadable(format!("events of type {event_kind} are not supported")),
    }
}
