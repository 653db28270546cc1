//! Which readings run, and what the stream does for them between transactions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use prometheus::IntGauge;

use super::job::{Ending, Job};
use super::needs::Reason;
use super::reading::MOST_ATTEMPTS;
use super::requests::{KeepRequest, Verification, VerifyRequest};
use super::retries::{Retries, Subject};
use super::worker::Scope;
use crate::binlog::SourcePosition;
use crate::catalog::{CatalogChange, Dialect, TableName};
use crate::error::{Error, Kind, Result, Setback};
use crate::log::LogWriter;
use crate::metrics;
use crate::retry::Work;
use crate::source::Source;
use crate::state::State;
use crate::stop::Stop;
use crate::waits::{Peer, Waiting};

const PLAN_EVERY: Duration = Duration::from_millis(50);
const LOOK_EVERY: Duration = Duration::from_millis(100);
const MOST_JOBS_FOR_ONE_REASON: usize = 3;
/// Cascades that keep making cells unknown have their table read no more often than this.
const REFILL_EVERY: Duration = Duration::from_secs(600);

const SPARE: Subject = (Reason::Spare, None);
const VERIFY: Subject = (Reason::Verify, None);

static AWAITING: LazyLock<IntGauge> = LazyLock::new(|| {
    metrics::gauge("fkrelay_shadow_tables_awaiting_reread", "Tables that must be read from the source again.")
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Reads all that is needed, and never gives up on a failure that may pass.
    Forever,
    /// Reads all that is needed.
    Once,
    /// Reads only what a request needs.
    OnRequest,
}

/// The table versions that a transaction changes.
#[derive(Default)]
pub(crate) struct Footprint {
    pub written: BTreeSet<u64>,
    /// Those that it may cascade into.
    pub reached: BTreeSet<u64>,
}

pub(crate) struct Rereads {
    source: Source,
    scratch: PathBuf,
    stop: Stop,
    mode: Mode,
    jobs: Vec<Job>,
    retries: Retries,
    /// When each table version had its cells filled in.
    filled: BTreeMap<u64, Instant>,
    /// Tables that a repair publishes anew.
    forced_snapshots: BTreeSet<TableName>,
    verification: Option<Verification>,
    keeps: Vec<KeepRequest>,
    plan_at: Instant,
    has_needs: bool,
}

impl Rereads {
    pub fn new(source: &Source, scratch: &Path, stop: &Stop, mode: Mode) -> Self {
        LazyLock::force(&AWAITING);
        Self {
            source: source.clone(),
            scratch: scratch.to_owned(),
            stop: stop.clone(),
            mode,
            jobs: Vec::new(),
            retries: Retries::default(),
            filled: BTreeMap::new(),
            forced_snapshots: BTreeSet::new(),
            verification: None,
            keeps: Vec::new(),
            plan_at: Instant::now(),
            has_needs: true,
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.jobs.is_empty() || self.has_requests()
    }

    pub fn has_requests(&self) -> bool {
        self.verification.is_some() || !self.keeps.is_empty()
    }

    /// Whether nothing is left to read, as of the last call to `tend`.
    pub fn is_settled(&self) -> bool {
        !self.is_busy() && !self.has_needs
    }

    pub fn verify(&mut self, request: VerifyRequest) {
        self.verification = Some(Verification { request, found: None });
    }

    pub fn keep(&mut self, request: KeepRequest, state: &mut State) -> Result<()> {
        match request.apply(state)? {
            Ok(()) => self.keeps.push(request),
            // Whoever asked may have gone.
            refusal => _ = request.reply.send(refusal),
        }
        Ok(())
    }

    /// Answers each request with `error`.
    pub fn refuse_requests(&mut self, error: &Error) {
        self.jobs.retain(|job| job.reason != Reason::Verify);
        if let Some(verification) = self.verification.take() {
            let _ = verification.request.reply.send(Err(error.clone()));
        }
        self.keeps.drain(..).for_each(|request| _ = request.reply.send(Err(error.clone())));
    }

    /// For a failover: their positions were the other server's.
    pub fn give_up_readings(&mut self) {
        self.jobs.iter_mut().for_each(|job| job.give_up("the source has failed over"));
    }

    pub fn note_ddl(&mut self, change: &CatalogChange, end: &SourcePosition) {
        for table in change.tables.iter().flat_map(|table| table.before.iter().chain(&table.after)) {
            self.jobs.iter_mut().for_each(|job| job.note_ddl(&table.name, end));
        }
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
            job.pass(state, start, &self.forced_snapshots)?;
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
    pub fn tend(
        &mut self,
        state: &mut State,
        writer: &mut LogWriter,
        dialect: &mut dyn FnMut(&mut State) -> Result<Arc<Dialect>>,
    ) -> Result<()> {
        let mut endings = Vec::new();
        for job in &mut self.jobs {
            job.listen(state, writer, Duration::ZERO)?;
            job.pass(state, &writer.committed().source.position, &self.forced_snapshots)?;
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
        endings.into_iter().try_for_each(|(reason, names, ending)| self.conclude(state, reason, names, ending))?;
        if is_due || state.unsettled.len() != AWAITING.get() as usize {
            self.plan_at = Instant::now() + PLAN_EVERY;
            for (reason, scope) in self.plan(state) {
                let dialect = dialect(state)?;
                self.jobs.push(Job::start(reason, scope, state, &self.source, dialect, &self.scratch)?);
            }
        }
        self.answer_requests(state, writer)
    }

    /// The readings to start now.
    fn plan(&mut self, state: &mut State) -> Vec<(Reason, Scope)> {
        self.filled.retain(|_, at| at.elapsed() < REFILL_EVERY);
        self.forced_snapshots.retain(|name| state.catalog.table(name).is_some());
        let mut unsettled = std::mem::take(&mut state.unsettled);
        let (mut together, mut alone) = (BTreeMap::<Reason, Vec<TableName>>::new(), Vec::new());
        self.has_needs = false;
        unsettled.retain(|name| {
            let Some(table) = state.catalog.table(name) else { return false };
            let Some(reason) = Reason::of(state, table, self.forced_snapshots.contains(name)) else { return false };
            let subject = (reason, Some(name.clone()));
            let rests = self.retries.is_resting(&subject)
                || (reason == Reason::Cells && self.filled.contains_key(&table.version));
            if self.is_requested(name) || !(rests || self.mode == Mode::OnRequest) {
                self.has_needs = true;
                let is_taken = self.jobs.iter().any(|job| job.reason <= reason && job.names.contains(name))
                    || state.shadow.is_sorting(table.version)
                    || state.shadow.is_being_read(table.version);
                match self.retries.failures(&subject) {
                    _ if is_taken || !(rests || self.retries.is_due(&subject)) => {}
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
                jobs.push((reason, Scope::Tables(names)));
            }
        }
        let is_asked = self.verification.as_ref().is_some_and(|verification| verification.found.is_none());
        if is_asked && running(Reason::Verify) == 0 && self.retries.is_due(&VERIFY) && !state.shadow.has_sorting_to_do()
        {
            jobs.push((Reason::Verify, Scope::Verify(Verification::scope(state))));
        }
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

    fn is_requested(&self, name: &TableName) -> bool {
        let found = self.verification.as_ref().and_then(|verification| verification.found.as_ref());
        found.is_some_and(|(_, awaited)| awaited.contains(name))
            || self.keeps.iter().any(|request| request.table == *name)
    }

    fn conclude(
        &mut self,
        state: &mut State,
        reason: Reason,
        mut names: BTreeSet<TableName>,
        ending: Ending,
    ) -> Result<()> {
        match ending {
            Ending::Mended(tables) => {
                for table in &tables {
                    names.remove(&table.name);
                    self.forced_snapshots.remove(&table.name);
                    self.filled.extend((reason == Reason::Cells).then(|| (table.version, Instant::now())));
                    self.retries.forget(&(reason, None));
                }
                if tables.is_empty() || (reason != Reason::Spare && !names.is_empty()) {
                    let error = Error::passing(Setback::SourceChanged, "a table was locked, changed or gone");
                    return self.note_failure(state, reason, &names, error);
                }
            }
            Ending::Verified(report, differing) => {
                self.retries.forget(&VERIFY);
                if let Some(verification) = &mut self.verification {
                    verification.conclude(state, report, &differing, &mut self.forced_snapshots)?;
                }
            }
            Ending::NothingToRead => self.retries.rest(&[SPARE]),
            Ending::TooLarge(name, bytes) => {
                state.catalog.table(&name).into_iter().for_each(|table| state.shadow.note_size(table.version, bytes))
            }
            Ending::Failed(error) => return self.note_failure(state, reason, &names, error),
        }
        Ok(())
    }

    /// Fails if the run cannot do its job without the reading. One that goes on for good keeps trying.
    fn note_failure(&mut self, state: &State, reason: Reason, names: &BTreeSet<TableName>, error: Error) -> Result<()> {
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
        let error =
            if may_pass { error.remedy("try again when no long query or stream of DDL is running") } else { error };
        if reason == Reason::Verify || names.iter().any(|name| self.is_requested(name)) {
            self.retries.forget(&VERIFY);
            self.refuse_requests(&error);
        }
        let is_required = |name: &TableName| {
            state
                .catalog
                .table(name)
                .is_some_and(|table| state.shadow.is_required(table) || state.lacks_snapshot(table))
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

    fn answer_requests(&mut self, state: &mut State, writer: &mut LogWriter) -> Result<()> {
        let is_pressing = |name: &TableName| {
            let table = state.catalog.table(name);
            table
                .and_then(|table| Reason::of(state, table, self.forced_snapshots.contains(name)))
                .is_some_and(Reason::is_pressing)
        };
        let is_done = |verification: &mut Verification| {
            verification.found.as_ref().is_some_and(|(_, awaited)| !awaited.iter().any(is_pressing))
        };
        if let Some(Verification { request, found: Some((report, _)) }) = self.verification.take_if(is_done) {
            writer.sync()?;
            let _ = request.reply.send(Ok(report));
        }
        for request in std::mem::take(&mut self.keeps) {
            match request.outcome(state)? {
                Some(outcome) => _ = request.reply.send(outcome),
                None => self.keeps.push(request),
            }
        }
        Ok(())
    }
}

/// The tables that the budget may have room for. Only InnoDB has cascades, and reading other engines would take a lock.
fn spare_scope(state: &State) -> Option<Scope> {
    let (shadow, room) = (&state.shadow, state.shadow.spare_room());
    let unkept =
        state.catalog.tables().filter(|table| table.engine == "innodb" && shadow.kept(table.version).is_none());
    let sizes = unkept.map(|table| (shadow.least_size(table.version), table.name.clone()));
    let candidates: Vec<_> =
        sizes.filter(|(bytes, _)| *bytes < room.min(shadow.settings().largest_spare_table())).collect();
    (!candidates.is_empty()).then(|| Scope::Spare { candidates, room, settings: shadow.settings().clone() })
}
