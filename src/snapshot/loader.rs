//! The stream's side of reading in chunks: which readers run, and what becomes of their rounds.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::checksums::Checksums;
use super::hand_in::{Refusal, end_first_snapshot, freeze, hand_in};
use super::pace::Pace;
use super::plan::{Item, Plan};
use super::progress::Progress;
use super::reader::{Obstacle, Readers, Round};
use super::settings::{Mode, Settings};
use super::watch::Watch;
use crate::base::{Backoff, Error, MOST_ATTEMPTS, Peer, Result, Setback, Waiting, Work};
use crate::binlog::SourcePosition;
use crate::catalog::{Table, TableName};
use crate::chunk::Extent;
use crate::log::{LogPosition, LogWriter};
use crate::source::{Source, with_reading_remedy};
use crate::state::{Options, State};

/// After so many chunks in a row that are overtaken, or that fail, a table is read whole.
const MOST_OVERTAKEN: u32 = 8;
const MOST_FAILURES: u32 = 3;
/// A later snapshot's chunk waits for the sink to take the one before, so that transactions do not queue behind many. But not for longer than this.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A new plan costs the chunks in flight, so readers get at least this long with one.
const REPLAN_AFTER: Duration = Duration::from_secs(2);

/// What has gone wrong with one table since its last chunk was taken.
#[derive(Default)]
struct Trouble {
    overtaken: u32,
    failures: Backoff,
    /// It is left out of the plan until then.
    postponed: Option<(Instant, Waiting)>,
}

/// Plans which tables to read in chunks, runs the readers, and puts their chunks into the log and the shadow.
pub struct Loader {
    pub watch: Watch,
    source: Source,
    scratch: PathBuf,
    pace: Arc<Pace>,
    /// Whether it never gives up on a failure that may pass.
    is_patient: bool,
    readers: Option<Readers>,
    planned_at: Instant,
    /// The next round, while the stream has not passed it or has no room for it.
    round: Option<Round>,
    /// The state's revision that the last plan was made for, and when a new one is due without a change.
    planned: Option<(u64, Option<Instant>)>,
    troubles: BTreeMap<TableName, Trouble>,
    outage: Backoff,
    /// The rounds that the sink has not taken: where each begins in the log, when it was written, and its bytes.
    undelivered: VecDeque<(LogPosition, Instant, u64)>,
    most_undelivered_bytes: u64,
    checksums: Option<Checksums>,
    /// Requested snapshots that were given up, with the reason.
    pub refused: Vec<(TableName, Error)>,
    progress: Progress,
}

impl Loader {
    pub fn new(source: &Source, scratch: &Path, settings: &Settings, options: &Options, is_patient: bool) -> Self {
        Self {
            watch: Watch::new(options.memory_bytes / 12),
            source: source.clone(),
            scratch: scratch.to_owned(),
            pace: Arc::new(Pace::new(settings, options.memory_bytes)),
            is_patient,
            readers: None,
            planned_at: Instant::now(),
            round: None,
            planned: None,
            troubles: BTreeMap::new(),
            outage: Backoff::default(),
            undelivered: VecDeque::new(),
            most_undelivered_bytes: options.log.retain_size.0 / 4,
            checksums: None,
            refused: Vec::new(),
            progress: Progress::new(source),
        }
    }

    /// Whether a table is being read in chunks, or is about to be.
    pub fn is_busy(&self) -> bool {
        self.readers.is_some() || self.checksums.is_some() || self.planned.is_none_or(|(_, due)| due.is_some())
    }

    /// Whether the frozen tables' turn has come. During the first snapshot they wait for a locked table too, which may be their parent.
    pub fn has_done_its_part(&self, state: &State) -> bool {
        let is_current = |(revision, due): (u64, Option<Instant>)| {
            revision == state.loads_revision && (due.is_none() || !state.shadow.has_unread_tables())
        };
        self.planned.is_some_and(is_current) && self.readers.iter().all(|it| it.items.iter().all(Item::is_for_checksum))
    }

    /// Drops the chunks in flight. The next plan goes on after the last one that was taken.
    pub fn start_over(&mut self) {
        (self.readers, self.round, self.planned) = (None, None, None);
        self.watch.start([].into_iter(), &Default::default());
    }

    pub fn begin_checksums(&mut self, names: impl Iterator<Item = TableName>, state: &State) -> Result<()> {
        self.end_checksums();
        self.checksums = Some(Checksums::start(names, &state.shadow)?);
        self.start_over();
        Ok(())
    }

    /// The tables whose checksums agree, once all are compared.
    pub fn take_equal_tables(&mut self) -> Result<Option<BTreeSet<TableName>>> {
        let Some(checksums) = &mut self.checksums else { return Ok(None) };
        let equal = checksums.is_done()?.then(|| std::mem::take(&mut checksums.equal));
        Ok(equal.inspect(|_| self.end_checksums()))
    }

    pub fn end_checksums(&mut self) {
        if self.checksums.take().is_some_and(|checksums| !checksums.unread.is_empty()) {
            self.start_over();
        }
        self.watch.sums.clear();
    }

    /// Takes at most one round.
    pub fn advance(&mut self, state: &mut State, writer: &mut LogWriter) -> Result<()> {
        // Much can free a table that waits for another, such as the budget giving that one up. So it is looked at again unasked.
        let is_idle = self.readers.is_none() && state.has_loads();
        let is_old = || self.planned_at.elapsed() >= REPLAN_AFTER;
        let is_due = |(revision, due): (u64, Option<Instant>)| {
            revision != state.loads_revision || due.map_or_else(|| is_idle && is_old(), |due| due <= Instant::now())
        };
        if self.planned.is_none_or(is_due) && (self.readers.is_none() || is_old()) {
            self.plan(state, writer)?;
        }
        if let Some(readers) = self.readers.as_mut().filter(|_| self.round.is_none()) {
            match readers.poll() {
                Some(Ok(round)) => {
                    self.watch.forget_up_to(&round.from);
                    (self.round, self.outage) = (Some(round), Backoff::default());
                }
                Some(Err(error)) => self.note_outage(error, state)?,
                None if readers.has_ended => self.plan(state, writer)?,
                None => {}
            }
        }
        let waits_for_sink = self.waits_for_sink(writer);
        let stream = &writer.committed().source;
        match &self.round {
            Some(round) if !round.origin.is_same_server(&stream.origin) => {
                self.note_outage(Error::passing(Setback::SourceAway, "the source has failed over"), state)?;
            }
            // After a failover, the log may hold transactions from beyond its position.
            Some(round) if round.to > stream.position || stream.origin.resume_by_gtid => {}
            Some(_) if !waits_for_sink && state.shadow.has_room()? => self.take_round(state, writer)?,
            _ => {}
        }
        end_first_snapshot(state, writer)?;
        self.report(state)
    }

    fn plan(&mut self, state: &mut State, writer: &mut LogWriter) -> Result<()> {
        self.start_over();
        let now = Instant::now();
        self.planned_at = now;
        self.troubles.retain(|name, _| state.catalog.table(name).is_some());
        let until = |table: &Table| Some(self.troubles.get(&table.name)?.postponed.as_ref()?.0).filter(|at| *at > now);
        let Plan { mut items, mut to_freeze, .. } = Plan::of(state, |table| until(table).is_some());
        if self.pace.settings.mode == Mode::OnePosition {
            let is_requested = |item: &Item| state.active_load(item.table.version).is_some_and(|it| it.is_requested());
            to_freeze.extend(items.extract_if(.., |item| !is_requested(item)).map(|item| item.table));
        }
        if !to_freeze.is_empty() {
            return freeze(&to_freeze, state, writer, &self.scratch);
        }
        if let Some(checksums) = &mut self.checksums {
            // A table that is redefined meanwhile is summed anew.
            let is_kept = |table: &Arc<Table>| state.shadow.kept(table.version).is_some();
            checksums.unread.retain(|name| state.catalog.table(name).is_some_and(is_kept) && !state.aside.rests(name));
            let tables: Vec<_> = checksums.unread.iter().filter_map(|name| state.catalog.table(name)).collect();
            let mut sums = std::mem::take(&mut self.watch.sums);
            for table in tables {
                let sum = sums.remove(&table.version).unwrap_or_default();
                items.extend(until(table).is_none().then(|| Item::for_checksum(table, &sum.extent)));
                self.watch.sums.insert(table.version, sum);
            }
        }
        let postponed = self.troubles.values().filter_map(|trouble| Some(trouble.postponed.as_ref()?.0));
        self.planned = Some((state.loads_revision, postponed.filter(|at| *at > now).min()));
        if items.is_empty() {
            self.troubles.retain(|_, trouble| trouble.postponed.as_ref().is_some_and(|(at, _)| *at > now));
        } else {
            self.watch.start(items.iter().map(|item| &item.table), &writer.committed().source.position);
            self.readers = Some(Readers::start(items, &self.source, &self.pace)?);
        }
        Ok(())
    }

    /// Has the reading start again after a pause, or gives it up, for a failure that is not one table's.
    fn note_outage(&mut self, error: Error, state: &State) -> Result<()> {
        if !Work::ReadingTables.retries(&error) || (!self.is_patient && self.outage.failures() >= MOST_ATTEMPTS) {
            return Err(with_reading_remedy(error));
        }
        tracing::warn!("cannot read the source's tables now: {}", error.cause());
        self.start_over();
        self.planned = Some((state.loads_revision, Some(Instant::now() + self.outage.next_pause())));
        Ok(())
    }

    fn waits_for_sink(&mut self, writer: &LogWriter) -> bool {
        while self.undelivered.pop_front_if(|(start, ..)| writer.log().is_delivered(*start)).is_some() {}
        let bytes: u64 = self.undelivered.iter().map(|(.., bytes)| bytes).sum();
        let is_recent = self.undelivered.back().is_some_and(|(_, at, _)| at.elapsed() < LONGEST_PAUSE);
        let is_for_sink =
            |round: &Round, readers: &Readers| round.chunks.iter().any(|it| readers.items[it.item].for_sink);
        self.round.as_ref().zip(self.readers.as_ref()).is_some_and(|(round, readers)| is_for_sink(round, readers))
            && (bytes > self.most_undelivered_bytes || (is_recent && !writer.log().is_in_first_snapshot()))
    }

    fn take_round(&mut self, state: &mut State, writer: &mut LogWriter) -> Result<()> {
        let (Some(mut round), Some(readers)) = (self.round.take(), &self.readers) else { return Ok(()) };
        let (items, start) = (Arc::clone(&readers.items), writer.committed().position);
        let watching = (&mut self.watch, self.checksums.as_mut());
        let refusal = hand_in(&mut round, &items, watching, state, (writer, &self.scratch))?;
        let for_sink = round.chunks.iter().filter(|chunk| items[chunk.item].for_sink);
        if let bytes @ 1.. = for_sink.map(|chunk| chunk.rows.images.len() as u64).sum() {
            self.undelivered.push_back((start, Instant::now(), bytes));
        }
        round.chunks.iter().for_each(|chunk| _ = self.troubles.remove(&items[chunk.item].table.name));
        match (refusal, round.obstacle) {
            (None, None) => return Ok(()),
            (Some((item, Refusal::Overtaken(rows))), _) => {
                let (item, trouble) = (&items[item], self.trouble(&items[item].table));
                trouble.overtaken += 1;
                if trouble.overtaken >= MOST_OVERTAKEN {
                    self.give_up(item, Error::config("changes keep overtaking its chunks"), state, writer)?;
                }
                self.pace.shrink(item.table.version, rows);
            }
            // DDL explains an obstacle, and has removed it.
            (None, Some((item, obstacle))) if self.is_unchanged(&items[item].table, &round.from, state) => {
                self.note_obstacle(&items[item], obstacle, state, writer)?;
            }
            _ => {}
        }
        self.start_over();
        Ok(())
    }

    fn is_unchanged(&self, table: &Table, since: &SourcePosition, state: &State) -> bool {
        state.catalog.table(&table.name).is_some_and(|now| now.version == table.version)
            && self.watch.has_seen_all(table.version, since)
    }

    fn trouble(&mut self, table: &Table) -> &mut Trouble {
        self.troubles.entry(table.name.clone()).or_default()
    }

    fn note_obstacle(
        &mut self,
        item: &Item,
        obstacle: Obstacle,
        state: &mut State,
        writer: &mut LogWriter,
    ) -> Result<()> {
        let error = match obstacle {
            Obstacle::NoChunks(reason) => return self.give_up(item, Error::config(reason), state, writer),
            Obstacle::Failure(error) if error.setback() == Some(Setback::SourceAway) => {
                return self.note_outage(error, state);
            }
            Obstacle::Failure(error) => error,
        };
        let (is_locked, is_patient) = (error.setback() == Some(Setback::LockWait), self.is_patient);
        let trouble = self.trouble(&item.table);
        let (pause, failures) = (trouble.failures.next_pause(), trouble.failures.failures());
        let has_caller = item.condition.is_some() || item.is_for_checksum();
        if is_locked && failures > MOST_ATTEMPTS && !is_patient && !has_caller {
            return Err(with_reading_remedy(error));
        }
        if (!is_locked && failures >= MOST_FAILURES) || (has_caller && failures > MOST_ATTEMPTS) {
            return self.give_up(item, error, state, writer);
        }
        tracing::warn!("trying again later: {}", error.cause());
        let waiting = trouble.postponed.take().map(|(_, waiting)| waiting);
        let waiting =
            waiting.unwrap_or_else(|| Waiting::on(Peer::Source, format!("{} to be readable", item.table.name)));
        trouble.postponed = Some((Instant::now() + pause, waiting));
        Ok(())
    }

    /// Leaves the table to a reading in one transaction, which reports an error that lasts. That cannot take a condition.
    fn give_up(&mut self, item: &Item, why: Error, state: &mut State, writer: &mut LogWriter) -> Result<()> {
        let table = &item.table;
        self.troubles.remove(&table.name);
        if item.condition.is_some() {
            state.loads.tables.remove(&table.version);
            state.shadow.note_unlogged_work();
            self.refused.push((table.name.clone(), why.remedy("leave out --where, or choose fewer rows")));
        } else if let Some(checksums) = self.checksums.as_mut().filter(|_| item.is_for_checksum()) {
            checksums.unread.remove(&table.name);
        } else {
            tracing::info!("{} will be read in one transaction: {}", table.name, why.cause());
            freeze(std::slice::from_ref(table), state, writer, &self.scratch)?;
        }
        Ok(())
    }

    fn report(&mut self, state: &State) -> Result<()> {
        if !state.has_loads() && self.checksums.is_none() {
            self.progress.finish();
        } else if self.progress.is_due() {
            let extent = |table: &Table| -> Option<&Extent> {
                let load = || state.active_load(table.version).map(|load| &load.extent);
                state.shadow.extent(table.version).or_else(load).or(self
                    .watch
                    .sums
                    .get(&table.version)
                    .map(|it| &it.extent))
            };
            let done = state.loads.rows_read + self.checksums.as_ref().map_or(0, |checksums| checksums.rows_read);
            self.progress.update(done, state.catalog.tables().filter_map(|table| Some((table, extent(table)?))))?;
        }
        Ok(())
    }
}
