//! The main loop, and the work that it does between transactions.

use std::time::{Duration, Instant};

use super::audit::Audit;
use super::early_drops::EarlyDrops;
use super::enrich::{self, Enricher};
use super::listings::Listings;
use super::mismatches::TableMapMismatches;
use super::output::Output;
use super::statement_writes::StatementWrites;
use super::statements::{self, Statements};
use super::upkeep::Upkeep;
use super::{Relay, counters, footprint};
use crate::base::{Error, Gauge, Kind, Result, Work, heartbeat};
use crate::binlog::SourcePosition;
use crate::ledger;
use crate::log::{LogPosition, Remark};
use crate::source::{Arrival, Follower, Transaction};
use crate::state::{Audience, Options, State};
use crate::sync::{Comparer, Goal, Scheduler, Terms};

const IDLE_WAIT: Duration = Duration::from_millis(500);
/// While other threads are at work for the loop, it looks at them this often.
const BUSY_WAIT: Duration = Duration::from_millis(2);
/// While the source keeps sending, one sync covers this much time.
const GROUP_COMMIT: Duration = Duration::from_millis(4);
const CHORES_EVERY: Duration = Duration::from_secs(1);

/// A run that has caught up leaves the audit to the next one, if the source has run too far ahead meanwhile.
const LONGEST_WAIT_FOR_AUDIT: Duration = Duration::from_secs(5);

static SHADOW_BYTES: Gauge = Gauge::new("fkrelay_shadow_bytes", "The shadow's size on disk.");

impl Relay<'_> {
    pub(super) fn ledger_place(&self) -> ledger::Place {
        let Options { selection, history, memory_bytes, .. } = &self.options;
        ledger::Place {
            folder: self.dir.path().join(ledger::FOLDER),
            scratch: self.scratch.clone(),
            memory_bytes: memory_bytes / 12,
            log: self.writer.log().clone(),
            rules: ledger::Rules { selection: selection.clone(), history: history.clone() },
        }
    }

    /// `None` for a run that publishes no differences: one for a command, or for a migration.
    fn start_comparer(&self, state: &State, goal: Goal) -> Result<Option<Comparer>> {
        if goal == Goal::Answered || self.options.audience == Audience::Migration {
            return Ok(None);
        }
        let schedule = self.schedule.clone().filter(|_| goal == Goal::Forever);
        let (snapshot, retain_age) = (self.snapshot.clone(), self.options.log.retain_age.0);
        let terms = Terms { place: self.ledger_place(), snapshot, schedule, retain_age };
        Comparer::start(terms, &self.source, state).map(Some)
    }
}

/// One run of the loop. After a failure it is dropped with its state, which the log can bring back.
pub(super) struct MainLoop<'a, 'dir> {
    relay: &'a mut Relay<'dir>,
    goal: Goal,
    /// The loop ends before its goal, once the shadow has no unread table.
    ends_with_shadow: bool,
    state: State,
    follower: Follower,
    output: Output,
    early_drops: EarlyDrops,
    mismatches: TableMapMismatches,
    statement_writes: StatementWrites,
    audit: Audit,
    scheduler: Scheduler,
    upkeep: Upkeep,
    listings: Listings,
    /// What the log was last told.
    had_unread_tables: Option<bool>,
    has_had_request: bool,
    audited_at_goal: Option<Instant>,
    /// The log's end when all but the comparer had first reached the goal.
    settled_at: Option<LogPosition>,
    flushed_at: Instant,
    chores_at: Instant,
    side_work_at: Instant,
}

impl<'a, 'dir> MainLoop<'a, 'dir> {
    pub fn new(relay: &'a mut Relay<'dir>, state: State, goal: Goal) -> Result<Self> {
        enrich::declare_metrics();
        let comparer = relay.start_comparer(&state, goal)?;
        let Relay { source, options, scratch, dir, has_fresh_catalog, snapshot, schedule, .. } = &*relay;
        let now = Instant::now();
        Ok(Self {
            follower: Follower::new(source, options.shadow.heals()),
            output: Output::new(state.version.flavor),
            early_drops: EarlyDrops::new(source, &options.stop),
            mismatches: TableMapMismatches::new(source),
            statement_writes: StatementWrites::default(),
            audit: Audit::new(
                !has_fresh_catalog,
                schedule.as_ref().filter(|_| goal == Goal::Forever && comparer.is_some()).map(|it| it.every),
            ),
            scheduler: Scheduler::new(source, (scratch, options), goal, snapshot, comparer),
            upkeep: Upkeep::default(),
            listings: Listings::new(dir.path()),
            ends_with_shadow: false,
            had_unread_tables: None,
            has_had_request: false,
            audited_at_goal: None,
            settled_at: None,
            flushed_at: now,
            chores_at: now,
            side_work_at: now,
            relay,
            goal,
            state,
        })
    }

    pub fn until_shadow_is_read(self) -> Result<()> {
        Self { ends_with_shadow: true, ..self }.run(&|_| {})
    }

    pub fn run(mut self, on_ready: &dyn Fn(bool)) -> Result<()> {
        self.upkeep.require_room(&mut self.state, self.relay)?;
        self.upkeep.rotate_if_old(&mut self.state, &mut self.relay.writer)?;
        if !self.ends_with_shadow && self.relay.options.audience != Audience::AsBefore {
            self.state.mark_at_start(&mut self.relay.writer)?;
        }
        self.review_storage()?;
        if self.withholds_from_clients() {
            tracing::info!("an earlier run has left out what only replication clients need, so they begin from here");
        }
        self.follower.set_in_first_snapshot(self.relay.writer.log().is_in_first_snapshot());
        let mut arrival = match self.follower.connect(&self.relay.writer.committed().source) {
            Err(error) if self.goal == Goal::Forever && Work::AskingSource.retries(&error) => Arrival::Idle,
            outcome => outcome?,
        };
        let (mut was_ready, mut has_lost_source) = (false, false);
        loop {
            heartbeat::note();
            let is_idle = matches!(arrival, Arrival::Idle);
            self.take(arrival)?;
            let is_connected = self.follower.end_at_connection().is_some();
            if std::mem::replace(&mut has_lost_source, !is_connected) && is_connected {
                self.scheduler.note_reconnection();
            }
            let mut say_if_ready = |main_loop: &mut Self| {
                let is_in_first_snapshot = main_loop.relay.writer.log().is_in_first_snapshot();
                let is_ready = is_connected && !is_in_first_snapshot && !main_loop.withholds_from_clients();
                if std::mem::replace(&mut was_ready, is_ready) != is_ready {
                    on_ready(is_ready);
                }
                main_loop.follower.set_in_first_snapshot(is_in_first_snapshot);
            };
            say_if_ready(&mut self);
            self.between_transactions(is_idle, is_connected)?;
            say_if_ready(&mut self);
            if self.has_reached_goal(is_idle)? {
                break;
            }
            let is_busy = self.scheduler.is_busy() || self.state.shadow.has_sorting_to_do() || self.audit.is_looking();
            let wait = match (is_idle, is_busy || self.goal != Goal::Forever) {
                (false, _) => Duration::ZERO,
                (true, true) => BUSY_WAIT,
                (true, false) => IDLE_WAIT,
            };
            arrival = match self.follower.next(&self.relay.writer.committed().source, wait) {
                Err(error) if error.kind() == Kind::Stopped => break,
                outcome => outcome?,
            };
        }
        self.state.shadow.enforce_budget()?;
        self.listings.update(&self.state);
        self.scheduler
            .finish(|| self.upkeep.finish(&mut self.state, &mut self.relay.writer, self.goal == Goal::CaughtUp))
    }

    /// Begins to store what has come to be needed. It must come between two transactions.
    fn review_storage(&mut self) -> Result<()> {
        let writer = &mut self.relay.writer;
        self.state.review_storage(writer)?;
        let has_unread_tables = self.state.shadow.states.has_unread_tables();
        if self.had_unread_tables.replace(has_unread_tables) != Some(has_unread_tables) {
            writer.log().note_unread_tables(has_unread_tables, writer.committed().position);
        }
        Ok(())
    }

    fn withholds_from_clients(&self) -> bool {
        self.relay.options.audience == Audience::Clients && self.relay.writer.log().is_thinned()
    }

    /// Clients get the log from a new file on, once the shadow has all that their cascades need.
    fn open_to_clients(&mut self) -> Result<()> {
        if !self.withholds_from_clients()
            || self.relay.writer.log().is_in_first_snapshot()
            || !self.scheduler.is_settled(&self.state)
        {
            return Ok(());
        }
        let writer = &mut self.relay.writer;
        writer.rotate_if_used()?;
        self.state.advance(writer.committed().position);
        self.upkeep.checkpoint(&mut self.state, writer)?;
        self.state.wait_for_checkpoint()?;
        writer.log().end_thinning(writer.committed().position.file)
    }

    fn take(&mut self, arrival: Arrival) -> Result<()> {
        let writer = &mut self.relay.writer;
        match arrival {
            Arrival::Idle => return Ok(()),
            Arrival::Transaction(transaction) => {
                let start = SourcePosition { offset: transaction.start, ..transaction.end.clone() };
                self.audit.conclude(&mut self.state, writer, &start)?;
                self.follow_corrections();
                let (writer, bindings) = (&mut self.relay.writer, &mut self.output.bindings);
                self.scheduler.prepare_for(&mut self.state, writer, &start, |state| {
                    footprint::of(&transaction, state, bindings)
                })?;
                self.write(&transaction).map_err(|error| match transaction.id() {
                    _ if error.kind() == Kind::Stopped => error,
                    Some(gtid) => error.at(format!("stopped before the transaction at {start} (GTID {gtid})")),
                    None => error.at(format!("stopped before the transaction at {start}")),
                })?;
            }
            Arrival::Progress(position, origin, format) => {
                if !origin.is_same_server(&writer.committed().source.origin) {
                    self.scheduler.give_up_readings();
                    self.audit.abandon();
                }
                self.state.dialect.take_if(|dialect| dialect.version != format.version());
                writer.progress(position, origin, &format)?;
            }
        }
        self.state.advance(self.relay.writer.committed().position);
        self.review_storage()
    }

    /// Tells all parts of the changes to the catalog that no statement made.
    fn follow_corrections(&mut self) {
        for change in std::mem::take(&mut self.state.corrections) {
            self.audit.note_change(&change);
            self.scheduler.note_ddl(&change, &self.relay.writer.committed().source.position);
            self.early_drops.forget();
            self.output.forget();
            counters::remove_dropped(&change, &self.state.catalog);
        }
    }

    fn write(&mut self, transaction: &Transaction) -> Result<()> {
        let mut statements = Statements::default();
        if transaction.has_statements {
            let skipped = &self.relay.source.settings().skip_statements;
            statements = statements::read(transaction, &mut self.state, &mut self.statement_writes, skipped)?;
            for remark in &statements.before {
                if let Remark::SetAside { table, .. } | Remark::Redefined { table, .. } = remark {
                    self.audit.note_statement(table);
                    self.scheduler.note_statement(table, &transaction.end);
                    self.mismatches.forget(table);
                    self.output.forget();
                }
            }
            self.state.log_remarks(&mut self.relay.writer, std::mem::take(&mut statements.before))?;
        }
        self.follow_corrections();
        if let Some(ddl) = &statements.ddl {
            self.audit.note_change(&ddl.change);
            self.scheduler.note_ddl(&ddl.change, &transaction.end);
            // A table that must be read again is in danger until its reading has begun.
            self.side_work_at = Instant::now();
        }
        let enricher = Enricher {
            state: &mut self.state,
            writer: &mut self.relay.writer,
            output: &mut self.output,
            early_drops: &mut self.early_drops,
            mismatches: &mut self.mismatches,
            watch: &mut self.scheduler.loader.watch,
            stop: &self.relay.options.stop,
            has_xid: transaction.has_xid(),
            end: &transaction.end,
            mapped: Vec::new(),
            reached: Vec::new(),
            remarks: Vec::new(),
            added_rows: 0,
        };
        enricher.write(transaction, statements)
    }

    fn between_transactions(&mut self, is_idle: bool, is_connected: bool) -> Result<()> {
        let now = Instant::now();
        let is_room_in_doubt = self.upkeep.is_room_in_doubt(self.relay);
        if is_idle || is_room_in_doubt || now - self.flushed_at >= GROUP_COMMIT {
            self.relay.writer.flush()?;
            self.flushed_at = now;
            self.upkeep.require_room(&mut self.state, self.relay)?;
        }
        if now >= self.chores_at && self.goal != Goal::Answered {
            self.chores_at = now + CHORES_EVERY;
            self.upkeep.do_chores(&mut self.state, self.relay)?;
            self.listings.update(&self.state);
            SHADOW_BYTES.set(self.state.shadow.disk_bytes() as i64);
        }
        if is_idle || now >= self.side_work_at {
            self.do_side_work(is_idle, is_connected)?;
            // Transactions that are waiting get at least as much time.
            self.side_work_at = Instant::now() + now.elapsed().max(BUSY_WAIT);
        }
        if self.state.wants_checkpoint()? {
            self.upkeep.checkpoint(&mut self.state, &mut self.relay.writer)?;
        }
        Ok(())
    }

    /// Takes a short step with each thing that other threads do for the loop.
    fn do_side_work(&mut self, is_idle: bool, is_connected: bool) -> Result<()> {
        let Relay { writer, requests, .. } = &mut *self.relay;
        for request in requests.try_iter() {
            self.scheduler.take(request, &mut self.state, writer)?;
            self.has_had_request = true;
        }
        self.review_storage()?;
        self.follow_corrections();
        self.audit.take_requests(&mut self.state);
        self.state.shadow.sort_a_little()?;
        if !is_connected {
            self.scheduler.note_disconnection();
            if self.scheduler.has_requests() {
                let error = Error::new(Kind::Connection, "fkrelay cannot read tables while it has no source");
                self.scheduler
                    .refuse_requests(&error.remedy("try again once `fkrelay status` says that it is following"));
            }
            return Ok(());
        }
        self.scheduler.advance(&mut self.state, &mut self.relay.writer)?;
        self.open_to_clients()?;
        let Relay { source, writer, .. } = &mut *self.relay;
        if is_idle && self.goal == Goal::Forever && self.audit.is_due() {
            self.audit.look(source, &mut self.state)?;
        }
        let position = writer.committed().source.position.clone();
        self.audit.conclude(&mut self.state, writer, &position)?;
        self.review_storage()
    }

    fn has_reached_goal(&mut self, is_idle: bool) -> Result<bool> {
        if self.ends_with_shadow {
            return Ok(!self.state.shadow.states.has_unread_tables());
        }
        if self.goal != Goal::CaughtUp {
            return Ok(self.goal == Goal::Answered && self.has_had_request && !self.scheduler.has_requests());
        }
        let position = &self.relay.writer.committed().source.position;
        if self.follower.end_at_connection().is_none_or(|end| position < end) {
            return Ok(false);
        }
        // The last transaction may have left a table to be read.
        if !is_idle && self.scheduler.is_settled(&self.state) {
            self.do_side_work(false, true)?;
        }
        if !self.scheduler.is_settled(&self.state) || self.state.shadow.has_sorting_to_do() {
            return Ok(false);
        }
        // Once, and again only to confirm a difference: DDL may never pause.
        let is_first_look = self.audited_at_goal.is_none();
        if self.audited_at_goal.get_or_insert_with(Instant::now).elapsed() > LONGEST_WAIT_FOR_AUDIT && !is_idle {
            self.audit.abandon();
        }
        if (is_first_look && self.audit.is_wanted()) || (self.audit.is_under_way() && self.audit.is_due()) {
            self.audit.look(&self.relay.source, &mut self.state)?;
        }
        if self.audit.is_under_way() {
            return Ok(false);
        }
        let settled_at = *self.settled_at.get_or_insert(self.relay.writer.committed().position);
        if !self.scheduler.has_compared_up_to(settled_at) {
            return Ok(false);
        }
        // The sink must see all of the run's entries when it first hears that the run has caught up.
        if !self.relay.writer.log().has_caught_up() {
            self.relay.writer.sync()?;
        }
        Ok(self.relay.writer.log().note_caught_up())
    }
}
