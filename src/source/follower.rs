//! The source's committed transactions, across reconnections and failovers.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::assembler::{Assembler, Prepared, Step, Transaction};
use super::dump::Dump;
use super::repeats::Repeats;
use super::resume::{Resumed, explain_refusal, is_displacement, purged, resume};
use super::server::Source;
use crate::base::{Backoff, Counter, Error, Gauge, Kind, Peer, Result, Setback, Waiting, Work, crash, heartbeat};
use crate::binlog::event::kind;
use crate::binlog::{FormatDescription, Gtid, SourcePosition};
use crate::log::{Origin, SourceState};
use crate::sql::Connection;

static CONNECTED: Gauge = Gauge::new("fkrelay_source_connected", "Whether the binlog is being read.");
static RECONNECTS: Counter =
    Counter::new("fkrelay_source_reconnects_total", "Times that the binlog connection was lost.");

/// What one wait on the source's binlog has brought.
pub enum Arrival {
    Transaction(Box<Transaction>),
    /// The source moved on without a transaction.
    Progress(SourcePosition, Origin, FormatDescription),
    /// Nothing whole came in time.
    Idle,
}

/// Reads the source's binlog as whole transactions, and joins it or a failover address again after a loss.
pub struct Follower {
    source: Source,
    assembler: Assembler,
    link: Option<Resumed>,
    backoff: Backoff,
    repeats: Repeats,
    /// Set from the loss of the source until it is joined again.
    waiting: Option<Waiting>,
    is_in_first_snapshot: bool,
    /// Whether it gives up a server that cannot be reached for one that has lost transactions.
    accepts_loss: bool,
    /// When it last had a connection, or began.
    linked_at: Instant,
}

impl Follower {
    pub fn new(source: &Source, accepts_loss: bool) -> Self {
        CONNECTED.set(0);
        RECONNECTS.declare();
        Self {
            source: source.clone(),
            assembler: Assembler::new(&source.spool),
            link: None,
            backoff: Backoff::default(),
            repeats: Repeats::default(),
            waiting: None,
            is_in_first_snapshot: false,
            accepts_loss,
            linked_at: Instant::now(),
        }
    }

    /// Scripts take the words "following the binlog" for readiness, so they wait for the first snapshot's end.
    pub(crate) fn set_in_first_snapshot(&mut self, is_in_first_snapshot: bool) {
        if std::mem::replace(&mut self.is_in_first_snapshot, is_in_first_snapshot) != is_in_first_snapshot
            && let Some(link) = &self.link
        {
            self.say_where(&link.dump.position);
        }
    }

    fn say_where(&self, position: &SourcePosition) {
        let endpoint = self.source.current.borrow().clone();
        match self.is_in_first_snapshot {
            true => tracing::info!("reading the binlog of {endpoint} from {position}, beside the first snapshot"),
            false => tracing::info!("following the binlog of {endpoint} from {position}"),
        }
    }

    /// The end of the source's binlog when the present connection was made.
    pub fn end_at_connection(&self) -> Option<&SourcePosition> {
        self.link.as_ref().map(|link| &link.server_end)
    }

    /// What comes after `state`, which must include every earlier arrival. A lost connection is
    /// `Idle`, and is made again by a later call.
    pub fn next(&mut self, state: &SourceState, wait: Duration) -> Result<Arrival> {
        match self.read(state, wait) {
            Err(error) if is_displacement(&error) && self.source.yield_server_id() => {
                self.link = None;
                Ok(Arrival::Idle)
            }
            Err(error) if Work::AskingSource.retries(&error) => {
                match &self.link {
                    Some(link) => self.repeats.count(&link.dump.position, &error)?,
                    None => self.repeats.forget(),
                }
                tracing::warn!("reconnecting to the source: {}", error.cause());
                let waiting = self.waiting.get_or_insert_with(|| Waiting::on(Peer::Source, ""));
                waiting.describe(format!("a server to follow ({})", error.cause()));
                if self.link.take().is_some() {
                    self.linked_at = Instant::now();
                    CONNECTED.set(0);
                    RECONNECTS.inc();
                }
                Ok(Arrival::Idle)
            }
            outcome => outcome.map_err(|error| explain_refusal(error, state)),
        }
    }

    /// Tries each address once. An unreachable one makes the failure transient, since a server
    /// that is behind may catch up and the one that is down may return.
    pub fn connect(&mut self, state: &SourceState) -> Result<Arrival> {
        let current = self.source.current.borrow().clone();
        let others = self.source.endpoints.iter().filter(|other| !other.has_address_of(&current));
        let (mut failure, mut diverged): (Option<Error>, _) = (None, None);
        for endpoint in std::iter::once(&current).chain(others) {
            match resume(&self.source, endpoint, state) {
                Ok(link) => {
                    self.source.current.send_replace(endpoint.clone());
                    self.assembler.forget_unfinished();
                    self.waiting = None;
                    CONNECTED.set(1);
                    self.say_where(&link.dump.position);
                    return Ok(movement(self.link.insert(link), state).unwrap_or(Arrival::Idle));
                }
                Err(error) => {
                    self.source.stop.check()?;
                    if error.kind() == Kind::Diverged && diverged.is_none() {
                        diverged = Some((endpoint, error.clone()));
                    }
                    let is_worse =
                        |first: &Error| !Work::AskingSource.retries(first) && Work::AskingSource.retries(&error);
                    match &failure {
                        Some(first) if !is_worse(first) => {
                            tracing::warn!("cannot follow {endpoint}: {}", error.cause())
                        }
                        _ => failure = Some(error),
                    }
                }
            }
        }
        let failure = failure.unwrap_or_else(|| Error::internal("there is no address to try"));
        // A server that is down may come back with the transactions that the other lacks.
        let is_given_up = self.accepts_loss && self.linked_at.elapsed() >= self.source.settings.timeout.0;
        let Some((endpoint, error)) = diverged.filter(|_| is_given_up || !Work::AskingSource.retries(&failure)) else {
            return Err(failure);
        };
        self.source.current.send_replace(endpoint.clone());
        Err(error)
    }

    /// Without a connection it makes one instead.
    fn read(&mut self, state: &SourceState, wait: Duration) -> Result<Arrival> {
        let Some(link) = &mut self.link else {
            self.backoff.pause(&self.source.stop)?;
            return self.connect(state);
        };
        if self.source.must_rejoin.swap(false, Ordering::Relaxed) {
            let cause = "it has become a replica that does not log what it applies";
            return Err(Error::passing(Setback::SourceAway, cause));
        }
        while let Some(received) = link.dump.next(wait)? {
            heartbeat::note();
            crash::point("source-event-read");
            let step = self.assembler.push(received.event(), received.offset, &link.dump.position);
            let transaction = match step
                .map_err(|error| error.at(SourcePosition { offset: received.offset, ..link.dump.position.clone() }))?
            {
                Step::Inside => continue,
                // The next file is recorded once its format description has come.
                Step::Between if received.event().header.kind == kind::ROTATE => continue,
                Step::Between => {
                    self.backoff = Backoff::default();
                    if matches!(received.event().header.kind, kind::HEARTBEAT | kind::HEARTBEAT_V2) {
                        self.repeats.forget();
                    }
                    return Ok(movement(link, state).unwrap_or(Arrival::Idle));
                }
                Step::Complete(transaction) => transaction,
                Step::LacksPrepare(mut transaction, id) => {
                    let commit = SourcePosition { offset: transaction.start, ..transaction.end.clone() };
                    transaction.adopt(find_prepare(&self.source, &mut self.assembler, &id, &commit, state)?);
                    transaction
                }
            };
            self.backoff = Backoff::default();
            self.repeats.forget();
            // A MySQL replica may have logged transactions in another order than its source.
            if !transaction.id().is_some_and(|id| !matches!(id, Gtid::MariaDb { .. }) && state.gtids.contains(id)) {
                return Ok(Arrival::Transaction(transaction));
            }
        }
        Ok(Arrival::Idle)
    }
}

/// The `Progress` that takes `state` to where the dump stands. `None` if `state` says it all already.
fn movement(link: &mut Resumed, state: &SourceState) -> Option<Arrival> {
    if let Some((format, created)) = &link.dump.format {
        link.format.clone_from(format);
        link.origin.file_created = *created;
    }
    // All that was read elsewhere lay before the server's end when it was joined.
    link.origin.resume_by_gtid &= link.dump.position < link.server_end;
    (link.dump.position != state.position || link.origin != state.origin)
        .then(|| Arrival::Progress(link.dump.position.clone(), link.origin.clone(), link.format.clone()))
}

/// Searches the source's binlog backwards from `commit` for an XA transaction that was prepared
/// before the snapshot or before a restart.
fn find_prepare(
    source: &Source,
    live: &mut Assembler,
    id: &[u8],
    commit: &SourcePosition,
    state: &SourceState,
) -> Result<Prepared> {
    let mut ends = source.connect()?.once(Connection::binlog_files)?;
    ends.retain(|end| end.file != commit.file && end < commit);
    ends.push(commit.clone());
    for end in ends.iter().rev() {
        tracing::info!("looking in {} for the rows of a prepared XA transaction", end.file);
        let mut dump = Dump::look_back(source, &SourcePosition { offset: 4, ..end.clone() })?;
        let mut assembler = Assembler::new(&source.spool);
        while dump.position < *end {
            let received = dump.expect()?;
            heartbeat::note();
            assembler.push(received.event(), received.offset, &dump.position)?;
        }
        let found = assembler.prepared.remove(id);
        if end == commit {
            // These are open too, and would each cost another search.
            live.prepared.extend(assembler.prepared);
        }
        if let Some(prepared) = found {
            return Ok(prepared);
        }
    }
    Err(purged(state, "the XA transaction that commits there was prepared in a file that is gone"))
}
