//! Which readings run, and what the stream does for them between transactions.

mod answers;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::job::{Ending, Job};
use super::needs::Reason;
use super::requests::{KeepRequest, SnapshotRequest};
use super::retries::{Retries, Subject};
use super::verification::{self, Stage, Verification};
use super::worker::Scope;
use crate::base::{Error, Gauge, Kind, MOST_ATTEMPTS, Peer, Result, Setback, Stop, Waiting, Work};
use crate::binlog::SourcePosition;
use crate::catalog::{CatalogChange, Dialect, Storage, TableName};
use crate::log::{Doubt, LogWriter};
use crate::sink::TablePatterns;
use crate::snapshot::Loader;
use crate::source::{Source, with_reading_remedy};
use crate::state::State;

const PLAN_EVERY: Duration = Duration::from_millis(50);
const LOOK_EVERY: Duration = Duration::from_millis(100);
const MOST_JOBS_FOR_ONE_REASON: usize = 3;
/// Cascades that keep making cells unknown have their table read no more often than this.
const REFILL_EVERY: Duration = Duration::from_secs(600);

const SPARE: Subject = (Reason::Spare, None);
const VERIFY: Subject = (Reason::Verify, None);

static AWAITING: Gauge =
    Gauge::new("fkrelay_shadow_tables_awaiting_reread", "Tables that must be read from the source again.");

/// How much a run reads of its own accord, and whether it gives up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Reads all that is needed, and never gives up on a failure that may pass.
    Forever,
    /// Reads all that is needed.
    Once,
    /// Reads only what a request needs.
    OnRequest,
}

/// The table versions that a transaction changes.
#[derive(Default)]
pub struct Footprint {
    pub written: BTreeSet<u64>,
    /// The table versions that the transaction may cascade into.
    pub reached: BTreeSet<u64>,
}

/// All readings of tables beside the stream, and the requests that wait for them. The main loop drives it.
pub struct Rereads {
    /// Reads what can be read in chunks.
    pub loader: Loader,
    source: Source,
    scratch: PathBuf,
    stop: Stop,
    mode: Mode,
    jobs: Vec<Job>,
    retries: Retries,
    /// When each table version had its cells filled in.
    filled: BTreeMap<u64, Instant>,
    verification: Option<Verification>,
    /// How long after one verification the next begins by itself, and of which tables.
    schedule: Option<(Duration, TablePatterns)>,
    verified_at: Instant,
    keeps: Vec<KeepRequest>,
    snapshots: Vec<SnapshotRequest>,
    plan_at: Instant,
    has_needs: bool,
}

impl Rereads {
    pub fn new(
        source: &Source,
        scratch: &Path,
        stop: &Stop,
        mode: Mode,
        loader: Loader,
        schedule: Option<(Duration, TablePatterns)>,
    ) -> Self {
        AWAITING.declare();
        verification::declare_metrics();
        Self {
            loader,
            source: source.clone(),
            scratch: scratch.to_owned(),
            stop: stop.clone(),
            mode,
            jobs: Vec::new(),
            retries: Retries::default(),
            filled: BTreeMap::new(),
            verification: None,
            schedule: schedule.filter(|_| mode == Mode::Forever),
            verified_at: Instant::now(),
            keeps: Vec::new(),
            snapshots: Vec::new(),
            plan_at: Instant::now(),
            has_needs: true,
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.jobs.is_empty() || self.has_requests() || self.loader.is_busy()
    }

    pub fn has_requests(&self) -> bool {
        self.verification.is_some() || !self.keeps.is_empty() || !self.snapshots.is_empty()
    }

    /// Whether nothing is left to read, as of the last call to `advance`.
    pub fn is_settled(&self, state: &State) -> bool {
        !self.is_busy() && !self.has_needs && !state.has_loads() && !state.aside.is_mending()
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
                    job.step(state, writer, &self.scratch, true)?;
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
    pub fn advance(
        &mut self,
        state: &mut State,
        writer: &mut LogWriter,
        dialect: &mut dyn FnMut(&mut State) -> Result<Arc<Dialect>>,
    ) -> Result<()> {
        state.tend_aside();
        self.loader.advance(state, writer)?;
        self.advance_verification(state, writer)?;
        let mut endings = Vec::new();
        for job in &mut self.jobs {
            job.listen(state, writer, Duration::ZERO)?;
            job.pass(state, writer, &writer.committed().source.position.clone())?;
            job.end_if_useless(state);
            job.step(state, writer, &self.scratch, false)?;
            endings.extend(job.take_ending(state).map(|ending| (job.reason, std::mem::take(&mut job.names), ending)));
        }
        self.jobs.retain(|job| !job.has_ended());
        let news = state.shadow.take_unsettled();
        let is_due = !endings.is_empty()
            || Instant::now() >= self.plan_at
            || news.iter().any(|name| !state.unsettled.contains(name));
        state.unsettled.extend(news);
        endings
            .into_iter()
            .try_for_each(|(reason, names, ending)| self.conclude(state, writer, reason, names, ending))?;
        if is_due || state.unsettled.len() != AWAITING.get() as usize {
            self.plan_at = Instant::now() + PLAN_EVERY;
            for (reason, scope) in self.plan(state, writer.log().is_in_first_snapshot()) {
                let dialect = dialect(state)?;
                self.jobs.push(Job::start(reason, scope, state, &self.source, dialect, &self.scratch)?);
            }
        }
        self.answer_requests(state, writer)
    }

    /// Begins a verification that is due, and takes it through its checksums.
    fn advance_verification(&mut self, state: &State, writer: &LogWriter) -> Result<()> {
        let is_due = |(every, _): &&(Duration, TablePatterns)| self.verified_at.elapsed() >= *every;
        if let Some((_, tables)) = self.schedule.as_ref().filter(is_due).filter(|_| self.verification.is_none()) {
            self.verification =
                Some(Verification { repair: false, tables: tables.clone(), reply: None, stage: Stage::Asked });
        }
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

    /// The readings to start now.
    fn plan(&mut self, state: &mut State, is_in_first_snapshot: bool) -> Vec<(Reason, Scope)> {
        self.filled.retain(|_, at| at.elapsed() < REFILL_EVERY);
        let is_turn_of_frozen =
            self.loader.has_done_its_part(state) && self.jobs.iter().all(|job| job.reason != Reason::Frozen);
        let mut unsettled = std::mem::take(&mut state.unsettled);
        let (mut together, mut alone) = (BTreeMap::<Reason, Vec<TableName>>::new(), Vec::new());
        self.has_needs = false;
        unsettled.retain(|name| {
            let Some(table) = state.catalog.table(name) else { return false };
            let Some(reason) = Reason::of(state, table) else { return false };
            let subject = (reason, Some(name.clone()));
            let rests = self.retries.is_resting(&subject)
                || (reason == Reason::Cells && self.filled.contains_key(&table.version));
            if self.is_requested(name) || !(rests || (self.mode == Mode::OnRequest && !is_in_first_snapshot)) {
                self.has_needs = true;
                let is_taken = self.jobs.iter().any(|job| job.reason <= reason && job.names.contains(name))
                    || state.shadow.is_sorting(table.version)
                    || state.shadow.is_being_read(table.version);
                match self.retries.failures(&subject) {
                    _ if is_taken || !(rests || self.retries.is_due(&subject)) => {}
                    _ if reason == Reason::Frozen && !is_turn_of_frozen => {}
                    // Tables that cascade into each other can only be finished together.
                    _ if state.shadow.extent(table.version).is_some() && table.cascading_keys().next().is_some() => {
                        together.entry(reason).or_default().push(name.clone())
                    }
                    ..2 => together.entry(reason).or_default().push(name.clone()),
                    // One table that cannot be read must not keep the others from it.
                    _ => alone.push((reason, vec![name.clone()])),
                }
            }
            true
        });
        self.retries.keep_only(&unsettled);
        AWAITING.set(unsettled.len() as i64);
        state.unsettled = unsettled;

        let running = |reason: Reason| self.jobs.iter().filter(|job| job.reason == reason).count();
        let mut jobs: Vec<(Reason, Scope)> = Vec::new();
        for (reason, names) in together.into_iter().chain(alone) {
            if running(reason) + jobs.iter().filter(|(other, _)| *other == reason).count() < MOST_JOBS_FOR_ONE_REASON {
                let later = (reason == Reason::Frozen).then(|| other_loads(state, &names));
                jobs.push((reason, Scope::Tables { names, later }));
            }
        }
        if let Some(verification @ Verification { stage: Stage::Comparing(equal), .. }) = &self.verification
            && running(Reason::Verify) == 0
            && self.retries.is_due(&VERIFY)
            && !state.shadow.has_sorting_to_do()
        {
            jobs.push((Reason::Verify, Scope::Verify(&verification.scope(state) - equal)));
        }
        self.has_needs |= is_in_first_snapshot;
        if self.mode != Mode::OnRequest && !self.has_needs && running(Reason::Spare) == 0 && self.retries.is_due(&SPARE)
        {
            match spare_scope(state) {
                Some(scope) => jobs.push((Reason::Spare, scope)),
                None => self.retries.rest(&[SPARE]),
            }
        }
        self.has_needs |= self.mode != Mode::OnRequest && !self.retries.is_resting(&SPARE);
        jobs
    }

    fn conclude(
        &mut self,
        state: &mut State,
        writer: &mut LogWriter,
        reason: Reason,
        mut names: BTreeSet<TableName>,
        ending: Ending,
    ) -> Result<()> {
        match ending {
            Ending::Mended(tables) => {
                for table in &tables {
                    names.remove(&table.name);
                    self.filled.extend((reason == Reason::Cells).then(|| (table.version, Instant::now())));
                    self.retries.forget(&(reason, None));
                }
                if tables.is_empty() || (reason != Reason::Spare && !names.is_empty()) {
                    let error = Error::passing(Setback::SourceChanged, "a table was locked, changed or gone");
                    return self.note_failure(state, writer, reason, &names, error);
                }
            }
            Ending::Verified(report, differing) => {
                self.retries.forget(&VERIFY);
                if let Some(verification) = &mut self.verification {
                    verification.conclude(state, report, &differing)?;
                }
            }
            Ending::NothingToRead => self.retries.rest(&[SPARE]),
            Ending::TooLarge(name, bytes) => {
                state.catalog.table(&name).into_iter().for_each(|table| state.shadow.note_size(table.version, bytes))
            }
            Ending::Failed(error) => return self.note_failure(state, writer, reason, &names, error),
        }
        Ok(())
    }

    /// Fails if the run cannot do its job without the reading. One that goes on for good keeps trying.
    fn note_failure(
        &mut self,
        state: &mut State,
        writer: &mut LogWriter,
        reason: Reason,
        names: &BTreeSet<TableName>,
        error: Error,
    ) -> Result<()> {
        let subjects: Vec<Subject> = match reason {
            Reason::Verify | Reason::Spare => vec![(reason, None)],
            _ => names.iter().map(|name| (reason, Some(name.clone()))).collect(),
        };
        let failures = self.retries.fail(&subjects);
        let lacks_room = error.kind() == Kind::DiskFull && !reason.is_pressing();
        if !(lacks_room || matches!(error.kind(), Kind::Connection | Kind::Source)) {
            self.refuse_requests(&error);
            return Err(error);
        }
        let may_pass = Work::ReadingTables.retries(&error);
        // The fault may lie with one table of several, which shows when each is read alone.
        if (may_pass && failures <= MOST_ATTEMPTS) || (subjects.len() > 1 && !may_pass) {
            match failures {
                ..=2 => tracing::debug!("starting a reading of tables again: {}", error.cause()),
                _ => tracing::warn!("cannot read the source's tables now: {}", error.cause()),
            }
            return Ok(());
        }
        let error = with_reading_remedy(error);
        let is_awaited = |verification: &Verification| names.iter().any(|name| verification.awaits(name));
        if reason == Reason::Verify || self.verification.as_ref().is_some_and(is_awaited) {
            self.refuse_verification(&error);
        }
        if !matches!(reason, Reason::Verify | Reason::Spare) {
            self.refuse_requests_for(|name| names.contains(name), &error);
        }
        if reason.is_pressing() && error.kind() == Kind::Source && names.iter().all(|name| state.may_set_aside(name)) {
            subjects.iter().for_each(|subject| self.retries.forget(subject));
            let remarks = names.iter().map(|name| state.setting_aside(name, Doubt::Reading, &error.in_one_line()));
            return state.log_remarks(writer, Vec::from_iter(remarks));
        }
        let is_required = |name: &TableName| {
            state
                .catalog
                .table(name)
                .is_some_and(|table| state.shadow.is_required(table) || state.active_load(table.version).is_some())
        };
        let is_needed = reason.is_pressing() && names.iter().any(is_required);
        // What the server says of a table can change, as between DISCARD and IMPORT TABLESPACE. A missing grant does not.
        if is_needed && (self.mode != Mode::Forever || !(may_pass || error.server_code().is_some())) {
            return Err(error);
        }
        tracing::warn!("cannot read the source's tables: {error}");
        if reason != Reason::Verify && !(reason.is_pressing() && self.mode == Mode::Forever) {
            self.retries.rest(&subjects);
        }
        Ok(())
    }
}

/// The tables beside `names` that the sink waits for.
fn other_loads(state: &State, names: &[TableName]) -> Vec<TableName> {
    let waiting = state
        .catalog
        .tables()
        .filter(|table| state.loads.tables.contains_key(&table.version) && !state.aside.rests(&table.name));
    let names: BTreeSet<&TableName> = names.iter().collect();
    waiting.map(|table| &table.name).filter(|name| !names.contains(name)).cloned().collect()
}

/// The tables that the budget may have room for. Only InnoDB has cascades, and reading other engines would take a lock.
fn spare_scope(state: &State) -> Option<Scope> {
    let (shadow, room) = (&state.shadow, state.shadow.spare_room());
    let may_get_key = state.catalog.tables().filter(|table| table.engine == "innodb" && !table.name.is_working());
    let may_get_key = may_get_key.filter(|table| table.storage == Storage::Rows);
    let unkept = may_get_key.filter(|table| shadow.kept(table.version).is_none() && !state.aside.rests(&table.name));
    let sizes = unkept.map(|table| (shadow.least_size(table.version), table.name.clone()));
    let candidates: Vec<_> =
        sizes.filter(|(bytes, _)| *bytes < room.min(shadow.settings().largest_spare_table())).collect();
    (!candidates.is_empty()).then(|| Scope::Spare { candidates, room, settings: shadow.settings().clone() })
}
