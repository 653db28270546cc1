//! The stream's side of reading in chunks: which readers run, and what becomes of their rounds.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::checksums::Checksums;
use super::pace::ChunkPace;
use super::plan::{ChunkPlan, Item};
use super::progress::Reporter;
use super::reader::{ChunkObstacle, ChunkReaders, Round};
use super::round::{self, Refusal};
use super::watch::Watch;
use crate::base::{Error, MOST_ATTEMPTS, Peer, Result, Retry, Setback, Waiting, Work};
use crate::catalog::{Table, TableName};
use crate::chunk::Extent;
use crate::log::{Chunk, LogWriter, Part, PartRole, ShadowUse};
use crate::source::{Source, with_reading_remedy};
use crate::state::State;
use crate::sync::hand_in::HandIn;
use crate::sync::{SnapshotMode, SnapshotSettings};
use crate::table_state::{Event, Load};

/// After so many chunks in a row that are overtaken, or that fail, a table is read whole.
const MOST_OVERTAKEN: u32 = 8;
const MOST_FAILURES: u32 = 3;
/// A new plan costs the chunks in flight, so readers get at least this long with one.
const REPLAN_AFTER: Duration = Duration::from_secs(2);

/// What a step of the loader works on.
type Stream<'a> = (&'a mut State, &'a mut LogWriter, &'a mut HandIn);

/// Runs the readers for the tables that need chunks, and takes their rounds.
pub struct Loader {
    pub watch: Watch,
    source: Source,
    pace: Arc<ChunkPace>,
    /// Whether it never gives up on a failure that may pass.
    is_patient: bool,
    readers: Option<ChunkReaders>,
    /// The next round, while the stream has not passed it or has no room for it.
    round: Option<Round>,
    /// The revision of the states that the last plan was made for, and when.
    planned: Option<(u64, Instant)>,
    has_postponed: bool,
    /// How many chunks in a row were overtaken.
    overtaken: u32,
    outage: Retry,
    checksums: Option<Checksums>,
    /// Requested snapshots that were given up, with the reason.
    pub refused: Vec<(TableName, Error)>,
    reporter: Reporter,
}

impl Loader {
    pub fn new(source: &Source, settings: &SnapshotSettings, memory_bytes: usize, is_patient: bool) -> Self {
        Self {
            watch: Watch::new(memory_bytes / 12),
            source: source.clone(),
            pace: Arc::new(ChunkPace::new(settings, memory_bytes)),
            is_patient,
            readers: None,
            round: None,
            planned: None,
            has_postponed: false,
            overtaken: 0,
            outage: Retry::default(),
            checksums: None,
            refused: Vec::new(),
            reporter: Reporter::new(source),
        }
    }

    /// Whether a table is being read in chunks, or is about to be.
    pub fn is_busy(&self) -> bool {
        self.readers.is_some() || self.checksums.is_some() || self.planned.is_none() || self.has_postponed
    }

    fn has_current_plan(&self, state: &State) -> bool {
        self.planned.is_some_and(|(revision, _)| revision == state.shadow.states.revision)
    }

    /// Whether the withheld tables' turn has come. During the first snapshot they wait for a locked table too, which may be their parent.
    pub fn has_done_its_part(&self, state: &State) -> bool {
        self.has_current_plan(state)
            && !(self.has_postponed && state.shadow.states.has_unread_tables())
            && self.readers.iter().all(|readers| readers.items.iter().all(Item::is_for_checksum))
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
    pub fn advance(&mut self, state: &mut State, writer: &mut LogWriter, hand_in: &mut HandIn) -> Result<()> {
        self.outage.wake();
        let may_replan = self.readers.is_none() || self.planned.is_none_or(|(_, at)| at.elapsed() >= REPLAN_AFTER);
        if !self.has_current_plan(state) && may_replan && !self.outage.is_paused() {
            self.plan((state, writer, hand_in))?;
        }
        if let Some(readers) = self.readers.as_mut().filter(|_| self.round.is_none()) {
            match readers.poll() {
                Some(Ok(round)) => {
                    self.watch.forget_up_to(&round.from);
                    (self.round, self.outage) = (Some(round), Retry::default());
                }
                Some(Err(error)) => self.note_outage(error)?,
                None if readers.has_ended => self.plan((state, writer, hand_in))?,
                None => {}
            }
        }
        let stream = &writer.committed().source;
        match self.round.as_ref().zip(self.readers.as_ref()) {
            Some((round, _)) if !round.origin.is_same_server(&stream.origin) => {
                self.note_outage(Error::passing(Setback::SourceAway, "the source has failed over"))?;
            }
            // After a failover, the log may hold transactions from beyond its position.
            Some((round, _)) if round.to > stream.position || stream.origin.resume_by_gtid => {}
            Some((round, readers)) => {
                let is_for_sink = round.chunks.iter().any(|chunk| readers.items[chunk.item].is_for_sink());
                if !(is_for_sink && hand_in.waits_for_sink(writer)) && state.shadow.has_room()? {
                    self.take_round((state, writer, hand_in))?;
                }
            }
            None => {}
        }
        self.report(state)
    }

    fn plan(&mut self, (state, writer, hand_in): Stream<'_>) -> Result<()> {
        self.start_over();
        let ChunkPlan { mut items, mut to_read_whole, has_postponed } = ChunkPlan::of(state);
        self.has_postponed = has_postponed;
        if self.pace.settings.mode == SnapshotMode::OnePosition {
            let is_requested = |item: &Item| state.active_load(&item.table).is_some_and(Load::is_requested);
            to_read_whole.extend(items.extract_if(.., |item| !is_requested(item)).map(|item| item.table));
        }
        if !to_read_whole.is_empty() {
            return leave_to_full_read(&to_read_whole, (state, writer, hand_in));
        }
        if let Some(checksums) = &mut self.checksums {
            // A table that is redefined meanwhile is summed anew.
            let is_kept = |table: &Arc<Table>| state.of(table).is_whole();
            checksums.unread.retain(|name| state.catalog.table(name).is_some_and(is_kept) && !state.holds.rests(name));
            let mut sums = std::mem::take(&mut self.watch.sums);
            for table in checksums.unread.iter().filter_map(|name| state.catalog.table(name)) {
                let (sum, is_paused) =
                    (sums.remove(&table.version).unwrap_or_default(), state.holds.is_paused(&table.name));
                let item =
                    Item { table: Arc::clone(table), after: sum.extent.bound().cloned(), condition: None, need: None };
                items.extend((!is_paused).then_some(item));
                self.watch.sums.insert(table.version, sum);
            }
        }
        self.planned = Some((state.shadow.states.revision, Instant::now()));
        if !items.is_empty() {
            self.watch.start(items.iter().map(|item| &item.table), &writer.committed().source.position);
            self.readers = Some(ChunkReaders::start(items, &self.source, &self.pace)?);
        }
        Ok(())
    }

    /// Has the reading start again after a pause, or gives it up, for a failure that is not one table's.
    fn note_outage(&mut self, error: Error) -> Result<()> {
        if !Work::ReadingTables.retries(&error) || (self.outage.fail() > MOST_ATTEMPTS && !self.is_patient) {
            return Err(with_reading_remedy(error));
        }
        tracing::warn!("cannot read the source's tables now: {}", error.cause());
        self.start_over();
        Ok(())
    }

    fn take_round(&mut self, (state, writer, hand_in): Stream<'_>) -> Result<()> {
        let (Some(mut round), Some(readers)) = (self.round.take(), &self.readers) else { return Ok(()) };
        let (items, watching) = (Arc::clone(&readers.items), (&mut self.watch, self.checksums.as_mut()));
        let refusal = round::take(&mut round, &items, watching, (state, writer, hand_in))?;
        for chunk in &round.chunks {
            state.holds.forget_failures(&items[chunk.item].table.name);
            self.overtaken = 0;
        }
        let is_unchanged = |table: &Table| {
            state.catalog.table(&table.name).is_some_and(|now| now.version == table.version)
                && self.watch.has_seen_all(table.version, &round.from)
        };
        let failure = match (refusal, round.obstacle) {
            (None, None) => return Ok(()),
            (Some((item, Refusal::Overtaken(rows))), _) => {
                self.pace.shrink(items[item].table.version, rows);
                self.overtaken += 1;
                (self.overtaken >= MOST_OVERTAKEN).then(|| (item, Error::config("changes keep overtaking its chunks")))
            }
            (Some((item, Refusal::Incomparable)), _) => Some((item, Error::config("its rows cannot be rechecked"))),
            // DDL explains an obstacle, and has removed it.
            (None, Some((item, obstacle))) if is_unchanged(&items[item].table) => {
                self.weigh(&items[item], obstacle, state)?.map(|error| (item, error))
            }
            _ => None,
        };
        self.start_over();
        failure.map_or(Ok(()), |(item, why)| self.give_up(&items[item], why, (state, writer, hand_in)))
    }

    /// Has the table tried again later, or returns why its chunks are to be given up.
    fn weigh(&mut self, item: &Item, obstacle: ChunkObstacle, state: &mut State) -> Result<Option<Error>> {
        let error = match obstacle {
            ChunkObstacle::NoChunks(reason) => return Ok(Some(Error::config(reason))),
            ChunkObstacle::Failure(error) if error.setback() == Some(Setback::SourceAway) => {
                return self.note_outage(error).map(|()| None);
            }
            ChunkObstacle::Failure(error) => error,
        };
        let (name, is_locked) = (&item.table.name, error.setback() == Some(Setback::LockWait));
        let (hold, has_caller) = (state.holds.of_table(name), item.condition.is_some() || item.is_for_checksum());
        let failures = hold.retry.fail();
        if is_locked && failures > MOST_ATTEMPTS && !self.is_patient && !has_caller {
            return Err(with_reading_remedy(error));
        }
        if (!is_locked && failures >= MOST_FAILURES) || (has_caller && failures > MOST_ATTEMPTS) {
            return Ok(Some(error));
        }
        tracing::warn!("trying again later: {}", error.cause());
        hold.waiting.get_or_insert_with(|| Waiting::on(Peer::Source, format!("{name} to be readable")));
        Ok(None)
    }

    /// Leaves the table to a reading in one transaction, which reports an error that lasts. That cannot take a condition.
    fn give_up(&mut self, item: &Item, why: Error, (state, writer, hand_in): Stream<'_>) -> Result<()> {
        let table = &item.table;
        state.holds.forget_failures(&table.name);
        self.overtaken = 0;
        if item.condition.is_some() {
            self.refused.push((table.name.clone(), why.remedy("leave out --where, or choose fewer rows")));
            state.shadow.apply(table, Event::LoadDropped)
        } else if let Some(checksums) = self.checksums.as_mut().filter(|_| item.is_for_checksum()) {
            checksums.unread.remove(&table.name);
            Ok(())
        } else {
            tracing::info!("{} will be read in one transaction: {}", table.name, why.cause());
            leave_to_full_read(std::slice::from_ref(table), (state, writer, hand_in))
        }
    }

    fn report(&mut self, state: &State) -> Result<()> {
        if !state.has_loads() && self.checksums.is_none() {
            self.reporter.finish();
        } else if self.reporter.is_due() {
            let extent = |table: &Table| -> Option<&Extent> {
                let (known, sum) = (state.of(table), self.watch.sums.get(&table.version));
                let of_others = state.active_load(table).map(|load| &load.extent).or(sum.map(|sum| &sum.extent));
                known.extent().or(known.rechecked.as_ref()).or(of_others)
            };
            let done = state.snapshot.rows_read + self.checksums.as_ref().map_or(0, |checksums| checksums.rows_read);
            self.reporter.update(done, state.catalog.tables().filter_map(|table| Some((table, extent(table)?))))?;
        }
        Ok(())
    }
}

fn leave_to_full_read(tables: &[Arc<Table>], (state, writer, hand_in): Stream<'_>) -> Result<()> {
    let chunk = Some(Chunk { extent: Some(Extent::NeedsFullRead), shadow: ShadowUse::None, condition: None });
    let part =
        |table: &Arc<Table>| Part { chunk: chunk.clone(), ..Part::new(table.version, PartRole::Reread, (0..0, 0)) };
    hand_in.append((state, writer), (tables.iter().map(part).collect(), hand_in.new_file()?), |_, _| Ok(()))
}
