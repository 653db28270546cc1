//! Which readings run, and what the stream does for them between transactions.

mod answers;
mod failures;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;

use super::SnapshotSettings;
use super::chunks::Loader;
use super::compare::Comparer;
use super::hand_in::HandIn;
use super::requests::{KeepRequest, SnapshotRequest};
use super::verification::{self, Stage, Verification};
use super::whole::{Job, Subject};
use crate::base::{Gauge, Peer, Result, Retry, Stop, Waiting, crash};
use crate::binlog::SourcePosition;
use crate::catalog::{CatalogChange, Storage, TableName};
use crate::log::{LogPosition, LogWriter};
use crate::source::Source;
use crate::state::{Options, State};
use crate::table_state::{Need, Reason};

const PLAN_EVERY: Duration = Duration::from_millis(50);
const LOOK_EVERY: Duration = Duration::from_millis(100);
const MOST_JOBS_FOR_ONE_REASON: usize = 3;
/// How long a reading that nothing waits for rests once it has been given up.
const REST: Duration = Duration::from_secs(3600);

static AWAITING: Gauge =
    Gauge::new("fkrelay_shadow_tables_awaiting_reread", "Tables that must be read from the source again.");

/// How long the main loop runs, unless it is stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// It never gives up on a failure that may pass.
    Forever,
    /// Until the log holds all that the source had committed at the start, and no table needs reading.
    CaughtUp,
    /// Until the first request, such as one to verify, is answered. It reads only what that needs.
    Answered,
}

/// The table versions that a transaction changes.
#[derive(Default)]
pub struct Footprint {
    pub written: BTreeSet<u64>,
    /// The table versions that the transaction may cascade into.
    pub reached: BTreeSet<u64>,
}

/// All readings of tables beside the stream, and the requests that wait for them. The main loop drives it.
pub struct Scheduler {
    pub loader: Loader,
    jobs: Vec<Job>,
    hand_in: HandIn,
    source: Source,
    stop: Stop,
    goal: Goal,
    /// For the two readings that are not one table's.
    spare_retry: Retry,
    verify_retry: Retry,
    /// By table version: the time before which it is not read for its cells alone.
    cells_due: BTreeMap<u64, Instant>,
    verification: Option<Verification>,
    comparer: Option<Comparer>,
    keeps: Vec<KeepRequest>,
    snapshots: Vec<SnapshotRequest>,
    plan_at: Instant,
    /// The table versions that needed a reading in one transaction at the last look.
    awaiting: BTreeSet<u64>,
    has_needs: bool,
}

impl Scheduler {
    pub fn new(
        source: &Source,
        (scratch, options): (&Path, &Options),
        goal: Goal,
        settings: &SnapshotSettings,
        comparer: Option<Comparer>,
    ) -> Self {
        AWAITING.declare();
        verification::declare_metrics();
        Self {
            loader: Loader::new(source, settings, options.memory_bytes, goal == Goal::Forever),
            jobs: Vec::new(),
            hand_in: HandIn::new(scratch, options),
            source: source.clone(),
            stop: options.stop.clone(),
            goal,
            spare_retry: Retry::default(),
            verify_retry: Retry::default(),
            cells_due: BTreeMap::new(),
            verification: None,
            comparer,
            keeps: Vec::new(),
            snapshots: Vec::new(),
            plan_at: Instant::now(),
            awaiting: BTreeSet::new(),
            has_needs: true,
        }
    }

    pub fn is_busy(&self) -> bool {
        self.is_reading() || self.comparer.as_ref().is_some_and(Comparer::is_busy)
    }

    fn is_reading(&self) -> bool {
        !self.jobs.is_empty() || self.has_requests() || self.loader.is_busy()
    }

    pub fn has_requests(&self) -> bool {
        self.verification.is_some() || !self.keeps.is_empty() || !self.snapshots.is_empty()
    }

    /// Whether nothing is left to read, as of the last call to `advance`.
    pub fn is_settled(&self, state: &State) -> bool {
        !self.is_reading() && !self.has_needs && !state.has_loads() && !state.holds.is_mending()
    }

    pub fn has_compared_up_to(&self, position: LogPosition) -> bool {
        self.comparer.as_ref().is_none_or(|comparer| comparer.has_settled(position))
    }

    pub fn note_disconnection(&mut self) {
        self.comparer.iter_mut().for_each(|comparer| comparer.bar(None));
    }

    /// The source may have crashed, and lost or kept what its binlog does not say.
    pub fn note_reconnection(&mut self) {
        self.comparer.iter_mut().for_each(Comparer::doubt_all);
    }

    /// Stores the ledger while `meanwhile` runs.
    pub fn finish(&mut self, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
        self.comparer.iter().for_each(|comparer| comparer.begin_to_finish(self.goal == Goal::CaughtUp));
        meanwhile()?;
        self.comparer.iter_mut().try_for_each(Comparer::finish)
    }

    /// The table versions that must not be compared with the ledger, since another reading is to put them right.
    fn barred(&self, state: &State) -> FxHashSet<u64> {
        let states = &state.shadow.states;
        let awaiting = self.awaiting.iter().filter(|version| !self.cells_due.contains_key(version));
        let mut barred = FxHashSet::from_iter(awaiting.chain(states.unread()).copied());
        barred.extend(state.due_loads().filter(|_| state.has_sink()).map(|(version, _)| version));
        barred.extend(state.holds.resting().filter_map(|name| Some(state.catalog.table(name)?.version)));
        // A cascade through an unread table misses the rows below it.
        if states.has_unread_tables() {
            barred.extend(state.catalog.tables().filter(|it| it.is_child()).map(|it| it.version));
        }
        barred
    }

    /// Gives up all readings after a failover, since their positions were the other server's.
    pub fn give_up_readings(&mut self) {
        self.jobs.iter_mut().for_each(|job| job.give_up("the source has failed over"));
        self.loader.start_over();
    }

    pub fn note_ddl(&mut self, change: &CatalogChange, end: &SourcePosition) {
        for table in change.tables.iter().flat_map(|table| table.before.iter().chain(&table.after)) {
            self.note_statement(&table.name, end);
            self.loader.watch.note_unknown(end, table.version);
        }
    }

    /// Tells the readings of DDL on the table that ends at `end`, whether or not it was followed.
    pub fn note_statement(&mut self, name: &TableName, end: &SourcePosition) {
        self.jobs.iter_mut().for_each(|job| job.note_ddl(name, end));
    }

    /// Makes ready for the transaction at `start`. `footprint` is called only if it matters, and gives `None` for DDL.
    pub fn prepare_for(
        &mut self,
        state: &mut State,
        writer: &mut LogWriter,
        start: &SourcePosition,
        mut footprint: impl FnMut(&State) -> Result<Option<Footprint>>,
    ) -> Result<()> {
        for job in &mut self.jobs {
            job.listen(state, writer, Duration::ZERO)?;
            if job.is_position_in_doubt() {
                let is_concerned = |footprint: Footprint| {
                    let mut tables = job.names.iter().filter_map(|name| state.catalog.table(name));
                    tables.any(|table| {
                        footprint.written.contains(&table.version) || footprint.reached.contains(&table.version)
                    })
                };
                if footprint(state)?.is_none_or(is_concerned) {
                    job.listen(state, writer, self.source.settings().lock_wait.0)?;
                    if job.is_position_in_doubt() {
                        job.give_up("the reading's position was not found in time");
                    }
                }
            }
            job.pass(state, writer, start)?;
            if job.holds(state, |_| true)
                && let Some(Footprint { reached, .. }) = footprint(state)?
                && job.holds(state, |version| reached.contains(&version))
            {
                tracing::info!("a cascade at {start} waits for its table to be read");
                let _waiting = Waiting::on(Peer::Source, "a table that a cascade needs to be read");
                job.note_awaited();
                writer.flush()?;
                while job.holds(state, |version| reached.contains(&version)) {
                    self.stop.check()?;
                    job.listen(state, writer, LOOK_EVERY)?;
                    job.step(state, writer, &mut self.hand_in, true)?;
                    if state.wants_checkpoint()? {
                        writer.sync()?;
                        state.checkpoint()?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Takes one short step with each reading, starts those that are due, and answers requests.
    pub fn advance(&mut self, state: &mut State, writer: &mut LogWriter) -> Result<()> {
        state.tend_holds();
        self.loader.advance(state, writer, &mut self.hand_in)?;
        self.advance_verification(state, writer)?;
        let mut endings = Vec::new();
        for job in &mut self.jobs {
            job.listen(state, writer, Duration::ZERO)?;
            job.pass(state, writer, &writer.committed().source.position.clone())?;
            job.end_if_useless(state);
            job.step(state, writer, &mut self.hand_in, false)?;
            endings.extend(job.take_ending(state).map(|ending| (job.reason, std::mem::take(&mut job.names), ending)));
        }
        self.jobs.retain(|job| !job.has_ended());
        // A table that must be read again is in danger until its reading has begun.
        let has_news = !endings.is_empty() || state.shadow.states.may_need_read != self.awaiting;
        for (reason, names, ending) in endings {
            self.conclude(state, writer, reason, names, ending)?;
        }
        end_first_snapshot(state, writer)?;
        if has_news || Instant::now() >= self.plan_at {
            self.plan_at = Instant::now() + PLAN_EVERY;
            for (reason, subject) in self.plan(state, writer.log().is_in_first_snapshot())? {
                self.jobs.push(Job::start(reason, subject, state, &self.source, &self.hand_in.scratch)?);
            }
            let barred = (!writer.log().is_in_first_snapshot()).then(|| self.barred(state));
            self.comparer.iter_mut().for_each(|comparer| comparer.bar(barred.clone()));
        }
        self.comparer.iter_mut().try_for_each(|comparer| comparer.advance(state, writer, &mut self.hand_in))?;
        self.answer_requests(state, writer)
    }

    /// Takes a verification through its checksums.
    fn advance_verification(&mut self, state: &State, writer: &LogWriter) -> Result<()> {
        let Some(verification) = &mut self.verification else { return Ok(()) };
        match verification.stage {
            Stage::Asked if !writer.log().is_in_first_snapshot() && !state.shadow.has_sorting_to_do() => {
                self.loader.begin_checksums(verification.scope(state).into_iter(), state)?;
                verification.stage = Stage::Summing;
            }
            Stage::Summing if let Some(equal) = self.loader.take_equal_tables()? => {
                (verification.stage, self.plan_at) = (Stage::Comparing(equal), Instant::now());
            }
            _ => {}
        }
        Ok(())
    }

    /// The readings in one transaction to start now.
    fn plan(&mut self, state: &mut State, is_in_first_snapshot: bool) -> Result<Vec<(Reason, Subject)>> {
        self.cells_due.retain(|_, at| *at > Instant::now());
        let running = |reason: Reason| self.jobs.iter().filter(|job| job.reason == reason).count();
        let is_turn_of_withheld = self.loader.has_done_its_part(state) && running(Reason::Withheld) == 0;
        let (mut together, mut alone) = (BTreeMap::<Reason, Vec<TableName>>::new(), Vec::new());
        (self.has_needs, self.awaiting) = (is_in_first_snapshot, BTreeSet::new());
        for version in std::mem::take(&mut state.shadow.states.may_need_read) {
            let table = state.table(version)?;
            let (name, need) = (&table.name, state.need(&table));
            let Some(Need::FullRead(reason)) = need else {
                if need.is_none() {
                    state.holds.forget_failures(name);
                }
                continue;
            };
            self.awaiting.insert(version);
            let is_put_off = (reason == Reason::Cells && self.cells_due.contains_key(&version))
                || (self.goal == Goal::Answered && !is_in_first_snapshot);
            if is_put_off && !self.is_requested(name) {
                continue;
            }
            self.has_needs = true;
            let is_taken = self.jobs.iter().any(|job| job.reason <= reason && job.names.contains(name))
                || state.shadow.is_sorting(version)
                || state.shadow.is_being_read(version);
            // Tables that cascade into each other can only be finished together.
            let is_bound = state.of(&table).extent().is_some() && table.is_child();
            if is_taken || state.holds.is_paused(name) || (reason == Reason::Withheld && !is_turn_of_withheld) {
                continue;
            } else if is_bound || state.holds.failures(name) < 2 {
                together.entry(reason).or_default().push(name.clone());
            } else {
                // One table that cannot be read must not keep the others from it.
                alone.push((reason, vec![name.clone()]));
            }
        }
        AWAITING.set(self.awaiting.len() as i64);
        state.shadow.states.may_need_read.clone_from(&self.awaiting);

        let mut jobs: Vec<(Reason, Subject)> = Vec::new();
        for (reason, names) in together.into_iter().chain(alone) {
            if running(reason) + jobs.iter().filter(|(other, _)| *other == reason).count() < MOST_JOBS_FOR_ONE_REASON {
                let later = (reason == Reason::Withheld).then(|| other_loads(state, &names));
                jobs.push((reason, Subject::Tables { names, later }));
            }
        }
        _ = (self.verify_retry.wake(), self.spare_retry.wake());
        if let Some(verification @ Verification { stage: Stage::Comparing(equal), .. }) = &self.verification
            && running(Reason::Verify) == 0
            && !self.verify_retry.is_paused()
            && !state.shadow.has_sorting_to_do()
        {
            jobs.push((Reason::Verify, Subject::Verify(&verification.scope(state) - equal)));
        }
        if self.goal != Goal::Answered && !self.spare_retry.rests() {
            if !self.has_needs && running(Reason::Spare) == 0 && !self.spare_retry.is_paused() {
                match spare_tables(state) {
                    Some(subject) => jobs.push((Reason::Spare, subject)),
                    None => self.spare_retry.rest(REST),
                }
            }
            self.has_needs |= !self.spare_retry.rests();
        }
        Ok(jobs)
    }
}

/// Opens the log to replication clients once the first snapshot has no table left.
fn end_first_snapshot(state: &mut State, writer: &mut LogWriter) -> Result<()> {
    if !writer.log().is_in_first_snapshot() || state.has_loads() {
        return Ok(());
    }
    let mut first_exact_file = 1;
    if !std::mem::take(&mut state.snapshot.missed).is_empty() {
        writer.rotate_if_used()?;
        state.advance(writer.committed().position);
        first_exact_file = writer.committed().position.file;
    }
    writer.sync()?;
    crash::point("first-snapshot-ending");
    // The checkpoint also sets off the merges that were put off.
    state.shadow.ask_for_checkpoint();
    tracing::info!("the first snapshot is complete at {}", writer.committed().source.position);
    writer.log().serve_from(first_exact_file)
}

/// The tables beside `names` that the sink waits for.
fn other_loads(state: &State, names: &[TableName]) -> Vec<TableName> {
    let (names, due) = (BTreeSet::from_iter(names), BTreeMap::from_iter(state.due_loads()));
    let waiting = state.catalog.tables().filter(|table| due.contains_key(&table.version));
    waiting.map(|table| &table.name).filter(|name| !names.contains(name)).cloned().collect()
}

/// The tables that the budget may have room for. Only InnoDB has cascades, and reading other engines would take a lock.
fn spare_tables(state: &State) -> Option<Subject> {
    let (shadow, room) = (&state.shadow, state.shadow.spare_room());
    let may_get_key = state.catalog.tables().filter(|table| table.engine == "innodb" && !table.name.is_working());
    let may_get_key = may_get_key.filter(|table| table.storage == Storage::Rows);
    let unkept = may_get_key.filter(|table| !state.of(table).is_whole() && !state.holds.rests(&table.name));
    let sizes = unkept.map(|table| (shadow.least_size(table.version), table.name.clone()));
    let candidates: Vec<_> =
        sizes.filter(|(bytes, _)| *bytes < room.min(shadow.settings().largest_spare_table())).collect();
    (!candidates.is_empty()).then(|| Subject::Spare { candidates, room, settings: shadow.settings().clone() })
}
