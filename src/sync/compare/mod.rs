//! Holding what consumers have against the source without end, and publishing the difference.
//!
//! The **keeper** is a thread that keeps the ledger, reads a chunk when a table's turn has come, and compares. What it
//! finds, it proposes to the main loop, which leaves out the rows that have changed since and hands in the rest.

mod keeper;
mod proposal;
mod turns;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use self::keeper::Keeper;
use self::proposal::Proposal;
use super::hand_in::HandIn;
use super::settings::{Schedule, SnapshotSettings};
use crate::base::{Error, Result, Stop, threads};
use crate::catalog::TableName;
use crate::ledger::{Place, Seed};
use crate::log::{LogPosition, LogWriter};
use crate::source::Source;
use crate::state::State;
use crate::table_state::Event;

/// What a run's comparisons go by.
#[derive(Clone)]
pub struct Terms {
    pub place: Place,
    pub snapshot: SnapshotSettings,
    /// `None` if only the tables that are due are compared.
    pub schedule: Option<Schedule>,
    pub retain_age: Duration,
}

/// What the main loop and the keeper know of each other.
#[derive(Default)]
struct Board {
    /// The table versions that other readings have yet to put right. `None` while no table is to be compared.
    barred: Option<FxHashSet<u64>>,
    /// Up to here the ledger has entered the log.
    entered: Option<LogPosition>,
    /// The table versions that are due there, but for those that keep failing.
    due: Vec<u64>,
    /// The tables that the sink wants compared, each with where to say at which position that has ended.
    asked: Vec<(TableName, Sender<LogPosition>)>,
    /// The source may have crashed or been replaced, so every table's turn has come.
    is_all_in_doubt: bool,
    /// The table versions whose stored rows may be wrong, though the ledger no longer shows it.
    suspects: BTreeSet<u64>,
    /// Tables that could not be read, perhaps since they are not as the catalog has them.
    unreadable: Vec<TableName>,
    /// The run only waits for the ledger to catch up.
    is_awaited: bool,
    /// The run has reached its goal, and waits for the erasing that is due.
    awaits_erasing: bool,
}

impl Board {
    /// Whether a table is due and may be compared, so that proposals will come one after another.
    fn has_work(&self) -> bool {
        self.barred.as_ref().is_some_and(|barred| self.due.iter().any(|version| !barred.contains(version)))
    }
}

/// The main loop's side. Dropping it ends the keeper.
pub struct Comparer {
    board: Arc<Mutex<Board>>,
    proposals: Receiver<Proposal>,
    keeper: Option<JoinHandle<Result<()>>>,
    cancel: Stop,
}

impl Comparer {
    /// `state` must stand at the log's end.
    pub fn start(terms: Terms, source: &Source, state: &State) -> Result<Self> {
        let (board, (propose, proposals), cancel) = (Arc::<Mutex<Board>>::default(), mpsc::channel(), Stop::default());
        let seed = seed_if_missing(&terms.place, state, &cancel)?;
        let (source, shared, stop) = (source.until(&cancel), Arc::clone(&board), cancel.clone());
        let keeper =
            threads::spawn("ledger", move || Keeper::new(terms, seed, &source, (shared, propose), stop)?.run())?;
        Ok(Self { board, proposals, keeper: Some(keeper), cancel })
    }

    pub fn is_busy(&self) -> bool {
        self.board.lock().has_work()
    }

    /// Whether consumers have every difference that the log up to `position` calls for, as far as it can be read.
    pub fn has_settled(&self, position: LogPosition) -> bool {
        let mut board = self.board.lock();
        board.is_awaited = true;
        board.entered >= Some(position) && board.barred.is_some() && !board.has_work()
    }

    pub fn bar(&mut self, versions: Option<FxHashSet<u64>>) {
        self.board.lock().barred = versions;
    }

    pub fn ask(&self, table: TableName, reply: Sender<LogPosition>) {
        self.board.lock().asked.push((table, reply));
    }

    pub fn doubt_all(&mut self) {
        self.board.lock().is_all_in_doubt = true;
    }

    /// Takes at most one proposal.
    pub fn advance(&mut self, state: &mut State, writer: &mut LogWriter, hand_in: &mut HandIn) -> Result<()> {
        if let Some(keeper) = self.keeper.take_if(|thread| thread.is_finished()) {
            return threads::join(keeper).and(Err(Error::internal("the ledger's thread has ended")));
        }
        let mut board = self.board.lock();
        state.unaudited.extend(board.unreadable.drain(..));
        for version in std::mem::take(&mut board.suspects) {
            if state.shadow.states.of(version).is_whole() {
                state.apply(version, Event::FoundDifferent)?;
                board.barred.iter_mut().for_each(|barred| _ = barred.insert(version));
            }
        }
        drop(board);
        if !hand_in.waits_for_sink(writer)
            && let Ok(proposal) = self.proposals.try_recv()
        {
            let is_allowed = self.board.lock().barred.as_ref().is_some_and(|it| !it.contains(&proposal.version));
            let (version, reply) = (proposal.version, proposal.reply.clone());
            let verdict =
                if is_allowed { proposal.decide(state, writer, hand_in)? } else { proposal::Verdict::Outdated };
            if matches!(verdict, proposal::Verdict::MendingShadow) {
                self.board.lock().barred.iter_mut().for_each(|barred| _ = barred.insert(version));
            }
            // A keeper that has failed says so when it is joined.
            let _ = reply.send(verdict);
        }
        Ok(())
    }

    /// Has the ledger stored, and does not wait for that.
    pub fn begin_to_finish(&self, awaits_erasing: bool) {
        self.board.lock().awaits_erasing = awaits_erasing;
        self.cancel.request();
    }

    /// Returns when the ledger is on disk.
    pub fn finish(&mut self) -> Result<()> {
        self.cancel.request();
        self.keeper.take().map_or(Ok(()), threads::join)
    }
}

/// What a ledger begins with, if there is none: the whole log if that was written for one, and otherwise `state`.
pub fn seed_if_missing(place: &Place, state: &State, stop: &Stop) -> Result<Option<Seed>> {
    if place.hold_log()? {
        return Ok(None);
    }
    let log = &place.log;
    let is_from_log = log.begins_anew(1)? || (log.file(1).is_some() && log.is_in_first_snapshot());
    let rows = |table| state.of(table).is_exact().then(|| state.shadow.frozen_rows(table.version))?;
    let tables = state.catalog.tables().filter(|_| !is_from_log).map(|table| (Arc::clone(table), rows(table)));
    let position = if is_from_log { LogPosition::start_of(1) } else { log.tip().position };
    let seed = Seed { position, tables: tables.collect(), workshop: state.shadow.workshop(stop) };
    place.hold_log_for(&seed);
    Ok(Some(seed))
}

impl Drop for Comparer {
    fn drop(&mut self) {
        let _ = self.finish();
    }
}
