//! The main loop, and the work that it does between transactions.

use std::rc::Rc;
use std::sync::LazyLock;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use prometheus::IntGauge;

use super::audit::Audit;
use super::enrich::{self, Enricher};
use super::output::Output;
use super::rereads::{Reread, VerifyRequest};
use super::snapshots::Reader;
use super::start::Relay;
use super::state::State;
use super::statements::{self, Statements};
use super::upkeep::Upkeep;
use crate::binlog::SourcePosition;
use crate::catalog::Dialect;
use crate::error::{Error, Kind, Result};
use crate::retry::Work;
use crate::source::{Arrival, Follower, Transaction};
use crate::{metrics, progress};

const IDLE_WAIT: Duration = Duration::from_millis(500);
/// While the source keeps sending, one sync covers this much time.
const GROUP_COMMIT: Duration = Duration::from_millis(4);
const CHORES_EVERY: Duration = Duration::from_secs(1);

static SHADOW_BYTES: LazyLock<IntGauge> =
    LazyLock::new(|| metrics::gauge("fkrelay_shadow_bytes", "The shadow's size on disk."));
static AWAITING_REREAD: LazyLock<IntGauge> = LazyLock::new(|| {
    metrics::gauge("fkrelay_shadow_tables_awaiting_reread", "Tables that must be read from the source again.")
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Forever,
    /// Until the log holds all that the source had committed at the start.
    CaughtUp,
    /// Until the first request to verify is answered.
    Verified,
}

pub(super) struct Stream<'r, 'd> {
    relay: &'r mut Relay<'d>,
    state: State,
    follower: Follower,
    output: Output,
    /// Loaded at first need, and again when the server changes.
    dialect: Option<Rc<Dialect>>,
    audit: Audit,
    reread: Option<Reread>,
    requests: &'r Receiver<VerifyRequest>,
    request: Option<VerifyRequest>,
    has_answered: bool,
    has_audited_at_goal: bool,
    flushed_at: Instant,
    chores_at: Instant,
    upkeep: Upkeep,
}

impl<'r, 'd> Stream<'r, 'd> {
    pub fn new(relay: &'r mut Relay<'d>, state: State, requests: &'r Receiver<VerifyRequest>) -> Self {
        enrich::declare_metrics();
        let now = Instant::now();
        Self {
            follower: Follower::new(&relay.source),
            output: Output::new(state.version.flavor),
            dialect: None,
            audit: Audit::new(!relay.has_fresh_catalog),
            reread: None,
            requests,
            request: None,
            has_answered: false,
            has_audited_at_goal: false,
            flushed_at: now,
            chores_at: now,
            upkeep: Upkeep::new(&relay.options.log),
            relay,
            state,
        }
    }

    pub fn run(mut self, goal: Goal, on_ready: &dyn Fn(bool)) -> Result<()> {
        self.require_room()?;
        let mut arrival = match self.follower.connect(&self.relay.writer.committed().source) {
            Err(error) if goal == Goal::Forever && Work::FollowingBinlog.retries(&error) => Arrival::Idle,
            outcome => outcome?,
        };
        let mut was_connected = false;
        loop {
            progress::note();
            let is_idle = matches!(arrival, Arrival::Idle);
            self.take(arrival)?;
            let is_connected = self.follower.end_at_connection().is_some();
            if std::mem::replace(&mut was_connected, is_connected) != is_connected {
                on_ready(is_connected);
            }
            self.tend(goal, is_idle, is_connected)?;
            if self.has_reached(goal)? {
                break;
            }
            arrival = match self
                .follower
                .next(&self.relay.writer.committed().source, if is_idle { IDLE_WAIT } else { Duration::ZERO })
            {
                Err(error) if error.kind() == Kind::Stopped => break,
                outcome => outcome?,
            };
        }
        self.checkpoint()?;
        self.state.settle()
    }

    fn take(&mut self, arrival: Arrival) -> Result<()> {
        match arrival {
            Arrival::Idle => return Ok(()),
            Arrival::Transaction(transaction) => {
                let start = SourcePosition { offset: transaction.start, ..transaction.end.clone() };
                self.pass_position(&start)?;
                self.write(&transaction).map_err(|error| match transaction.id() {
                    _ if error.kind() == Kind::Stopped => error,
                    Some(gtid) => error.at(format!("stopped before the transaction at {start} (GTID {gtid})")),
                    None => error.at(format!("stopped before the transaction at {start}")),
                })?;
            }
            Arrival::Progress(position, origin, format) => {
                if !origin.is_same_server(&self.relay.writer.committed().source.origin) {
                    // Their positions were the other server's.
                    self.reread = None;
                    self.audit.abandon();
                }
                self.dialect.take_if(|dialect| dialect.version != format.version());
                self.relay.writer.progress(position, origin, &format)?;
            }
        }
        self.state.advance(self.relay.writer.committed().position);
        Ok(())
    }

    fn write(&mut self, transaction: &Transaction) -> Result<()> {
        let mut statements = Statements::default();
        if transaction.has_statements {
            let dialect = self.dialect()?;
            statements = statements::read(
                transaction,
                &mut self.state,
                &dialect,
                &self.relay.source.settings().skip_statements,
            )?;
        }
        if let Some(ddl) = &statements.ddl {
            self.audit.note_change(&ddl.change);
        }
        Enricher::new(&mut self.state, &mut self.relay.writer, &mut self.output, &self.relay.options.stop)
            .write(transaction, statements)
    }

    /// Does what was waiting for the stream to reach `position`.
    fn pass_position(&mut self, position: &SourcePosition) -> Result<()> {
        self.audit.conclude(&self.state.catalog, position)?;
        let Some(reread) = self.reread.take_if(|reread| reread.state().position <= *position) else { return Ok(()) };
        let outcome = reread.finish(&self.state, &mut self.relay.writer, &self.relay.scratch).and_then(|report| {
            self.relay.writer.sync()?;
            self.state.replay(&self.relay.options).map(|()| report)
        });
        if let Some(answer) = outcome.clone().transpose() {
            self.answer(answer);
        }
        outcome.map(drop)
    }

    fn answer(&mut self, answer: Result<super::Report>) {
        if let Some(request) = self.request.take() {
            // Whoever asked may have gone.
            let _ = request.reply.send(answer);
            self.has_answered = true;
        }
    }

    fn tend(&mut self, goal: Goal, is_idle: bool, is_connected: bool) -> Result<()> {
        let now = Instant::now();
        if is_idle || now - self.flushed_at >= GROUP_COMMIT {
            self.relay.writer.flush()?;
            self.flushed_at = now;
            self.require_room()?;
        }
        if self.state.wants_checkpoint() {
            self.checkpoint()?;
        }
        if now >= self.chores_at && goal != Goal::Verified {
            self.do_chores()?;
        }
        if !is_connected && self.reread.is_none() && goal != Goal::Verified {
            self.request = self.request.take().or_else(|| self.requests.try_recv().ok());
            self.answer(Err(Error::new(Kind::Connection, "fkrelay cannot verify while it has no source")
                .remedy("try again once `fkrelay status` says that it is following")));
        }
        if is_connected && self.reread.is_none() {
            self.start_reread(goal)?;
        }
        if is_connected && is_idle && goal == Goal::Forever && self.audit.is_due() {
            self.look_at_schema()?;
        }
        if self.reread.is_some() || self.audit.is_under_way() {
            self.pass_position(&self.relay.writer.committed().source.position.clone())?;
        }
        Ok(())
    }

    fn start_reread(&mut self, goal: Goal) -> Result<()> {
        self.request = self.request.take().or_else(|| self.requests.try_recv().ok());
        if !self.state.unsettled.is_empty() {
            let mut unsettled = std::mem::take(&mut self.state.unsettled);
            unsettled
                .retain(|name| self.state.catalog.table(name).is_some_and(|table| self.state.needs_reading(table)));
            AWAITING_REREAD.set(unsettled.len() as i64);
            self.state.unsettled = unsettled;
        }
        if self.request.is_none() && self.state.unsettled.is_empty() {
            return Ok(());
        }
        self.relay.writer.flush()?;
        let dialect = self.dialect()?;
        let reader = Reader {
            source: &self.relay.source,
            dialect: &dialect,
            scratch: &self.relay.scratch,
            stop: &self.relay.options.stop,
        };
        let started = match &self.request {
            Some(request) if self.state.unsettled.is_empty() || goal == Goal::Verified => {
                Reread::to_verify(&self.state, &reader, request.repair)
            }
            _ => Reread::of_unsettled(&self.state, &reader),
        };
        match started {
            Ok(reread) if reread.state().origin.is_same_server(&self.relay.writer.committed().source.origin) => {
                self.reread = Some(reread)
            }
            Ok(_) => {}
            Err(error) if goal == Goal::Forever && (self.request.is_some() || Work::ReadingTables.retries(&error)) => {
                tracing::warn!("cannot read the source's tables now: {}", error.cause());
                self.answer(Err(error));
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn look_at_schema(&mut self) -> Result<()> {
        self.relay.writer.flush()?;
        let dialect = self.dialect()?;
        match self.audit.look(&self.relay.source, &dialect) {
            // A table can vanish while it is being looked at. The stream does not depend on this.
            Err(error) if matches!(error.kind(), Kind::Connection | Kind::Source) => {
                tracing::warn!("cannot compare the catalog with the source now: {}", error.cause());
                self.audit.abandon();
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn has_reached(&mut self, goal: Goal) -> Result<bool> {
        if goal != Goal::CaughtUp {
            return Ok(goal == Goal::Verified && self.has_answered);
        }
        let position = self.relay.writer.committed().source.position.clone();
        let is_level = self.follower.end_at_connection().is_some_and(|end| position >= *end);
        if !is_level || self.reread.is_some() || !self.state.unsettled.is_empty() {
            return Ok(false);
        }
        // Once, and again only to confirm a difference: DDL may never pause.
        let is_first_look = !std::mem::replace(&mut self.has_audited_at_goal, true);
        if (is_first_look && self.audit.is_wanted()) || (self.audit.is_under_way() && self.audit.is_due()) {
            self.look_at_schema()?;
            self.pass_position(&position)?;
        }
        Ok(!self.audit.is_under_way())
    }

    fn do_chores(&mut self) -> Result<()> {
        self.chores_at = Instant::now() + CHORES_EVERY;
        SHADOW_BYTES.set(self.state.shadow.disk_bytes() as i64);
        LazyLock::force(&AWAITING_REREAD);
        self.upkeep.do_chores(&mut self.state, &mut self.relay.writer)
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.upkeep.checkpoint(&mut self.state, &mut self.relay.writer)
    }

    fn require_room(&mut self) -> Result<()> {
        let Relay { room, writer, options, .. } = &mut *self.relay;
        self.upkeep.require_room(room, &mut self.state, writer, &options.stop)
    }

    fn dialect(&mut self) -> Result<Rc<Dialect>, Error> {
        let dialect = match self.dialect.take() {
            Some(dialect) => dialect,
            None => Rc::new(self.state.shadow.oracle().ask(Dialect::load)?),
        };
        Ok(Rc::clone(self.dialect.insert(dialect)))
    }
}
