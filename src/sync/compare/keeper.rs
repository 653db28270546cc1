//! The thread that keeps the ledger, and holds it against the source.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::proposal::{Proposal, Verdict};
use super::turns::Turns;
use super::{Board, Terms};
use crate::base::{Error, Gauge, Gauges, Kind, Result, Setback, Stop, Work, crash, since_epoch};
use crate::catalog::TableName;
use crate::chunk::{Extent, Range};
use crate::ledger::{Book, Difference, Ledger, Seed};
use crate::log::{Log, LogPosition, RepairCause};
use crate::source::Source;
use crate::sync::chunks::{ChunkObstacle, LoneReader, Round};

/// The log is entered in gulps, since waking for each small transaction would cost more than entering it.
const LOOK_EVERY: Duration = Duration::from_millis(20);
const AWAIT_EVERY: Duration = Duration::from_millis(1);
/// This bounds what is entered and compared again after a crash.
const TIDY_EVERY: Duration = Duration::from_secs(60);

static AGREED_AT: Gauges = Gauges::new(
    "fkrelay_table_agreed_timestamp_seconds",
    "When the last whole comparison of a table with the source began.",
    &["database", "table"],
);
static DUE: Gauge =
    Gauge::new("fkrelay_tables_due", "Tables whose difference from the source is still to be published.");
static LEDGER_BYTES: Gauge = Gauge::new("fkrelay_ledger_bytes", "The ledger's size on disk.");

pub struct Keeper {
    ledger: Ledger,
    log: Log,
    reader: LoneReader,
    turns: Turns,
    board: Arc<Mutex<Board>>,
    proposals: Sender<Proposal>,
    stop: Stop,
    retain_age: Duration,
    tidied_at: Instant,
    /// Those who wait for the passes under way.
    askers: BTreeMap<TableName, Sender<LogPosition>>,
    /// The tables that have a series in the metrics.
    shown: BTreeSet<TableName>,
    /// The ledger's revision at which the tables that are due were counted.
    counted_at: Option<u64>,
}

impl Keeper {
    pub fn new(
        terms: Terms,
        seed: Option<Seed>,
        source: &Source,
        (board, proposals): (Arc<Mutex<Board>>, Sender<Proposal>),
        stop: Stop,
    ) -> Result<Self> {
        let Terms { place, snapshot, schedule, retain_age } = terms;
        Ok(Self {
            log: place.log.clone(),
            reader: LoneReader::new(source, &snapshot, place.memory_bytes, &stop),
            ledger: Ledger::open(place, seed, source.oracle())?,
            turns: Turns::new(schedule),
            board,
            proposals,
            stop,
            retain_age,
            tidied_at: Instant::now(),
            askers: BTreeMap::new(),
            shown: BTreeSet::new(),
            counted_at: None,
        })
    }

    pub fn run(mut self) -> Result<()> {
        self.show();
        let error = loop {
            if let Err(error) = self.step() {
                break error;
            }
        };
        if error.kind() != Kind::Stopped {
            return Err(error);
        }
        self.ledger.tidy(self.retain_age)?;
        let awaits_erasing = self.board.lock().awaits_erasing;
        if awaits_erasing { self.ledger.wait_for_erasing(&Stop::default()) } else { Ok(()) }
    }

    fn step(&mut self) -> Result<()> {
        self.ledger.compared = None;
        self.follow(self.log.tip().position)?;
        self.serve_askers()?;
        let names = {
            let mut board = self.board.lock();
            if std::mem::take(&mut board.is_all_in_doubt) {
                self.ledger.books.values_mut().for_each(|book| book.checked_at = 0);
            }
            let due = self.turns.due(&self.ledger);
            board.due = due.iter().filter_map(|name| self.ledger.books[name].version()).collect();
            board.entered = Some(self.ledger.position());
            board.barred.as_ref().map(|barred| self.turns.next(&self.ledger, barred, &due))
        };
        if self.counted_at.replace(self.ledger.revision) != Some(self.ledger.revision) {
            DUE.set(self.ledger.books.values().filter(|it| it.due.is_some() && it.version().is_some()).count() as i64);
        }
        let Some(names) = names.filter(|names| !names.is_empty()) else {
            self.reader.rest();
            let is_awaited = self.board.lock().is_awaited;
            return self.stop.sleep(if is_awaited { AWAIT_EVERY } else { LOOK_EVERY });
        };
        match self.take_turn(&names) {
            Err(error) if matches!(error.kind(), Kind::Connection | Kind::Source) => self.note_failure(&names, &error),
            outcome => outcome?,
        }
        Ok(())
    }

    /// Begins the passes that are asked for, and answers for the tables that no reading has left to put right.
    fn serve_askers(&mut self) -> Result<()> {
        let mut board = self.board.lock();
        board.suspects.append(&mut self.ledger.suspects);
        if let Some(barred) = board.barred.as_ref().filter(|_| !self.askers.is_empty() && board.suspects.is_empty()) {
            let is_pressing = |name: &TableName| self.ledger.books.get(name).is_some_and(Book::is_pressing);
            let mut ended = BTreeSet::from_iter(self.askers.keys().filter(|name| !is_pressing(name)).cloned());
            for &version in barred.iter().take(if ended.is_empty() { 0 } else { usize::MAX }) {
                ended.remove(&self.log.table(version)?.name);
            }
            let replies = ended.iter().filter_map(|name| self.askers.remove(name));
            replies.for_each(|reply| _ = reply.send(self.ledger.position()));
        }
        for (name, reply) in std::mem::take(&mut board.asked) {
            if self.askers.contains_key(&name) {
                board.asked.push((name, reply));
                continue;
            }
            self.ledger.books.get_mut(&name).into_iter().for_each(Book::ask_for_pass);
            self.ledger.revision += 1;
            self.askers.insert(name, reply);
        }
        Ok(())
    }

    /// Enters the log up to `end`, and gives up what it no longer needs.
    fn follow(&mut self, end: LogPosition) -> Result<()> {
        self.ledger.follow(end, &self.stop)?;
        if self.ledger.holds_back_room() || self.tidied_at.elapsed() >= TIDY_EVERY.min(self.retain_age / 10) {
            self.ledger.tidy(self.retain_age)?;
            self.tidied_at = Instant::now();
            self.show();
        }
        Ok(())
    }

    /// Returns once the ledger has passed `position`, which the log has or is about to have on disk.
    fn await_position(&mut self, position: LogPosition) -> Result<()> {
        while self.ledger.position() < position {
            self.log.wait_past(self.ledger.position(), LOOK_EVERY);
            self.follow(position)?;
        }
        Ok(())
    }

    fn show(&mut self) {
        let agreed =
            || self.ledger.books.iter().filter(|(_, book)| book.version().is_some() && book.agreed_at.is_some());
        let shown = BTreeSet::from_iter(agreed().map(|(name, _)| name.clone()));
        self.shown.difference(&shown).for_each(|it| _ = AGREED_AT.remove_label_values(&[&it.database, &it.table]));
        agreed().for_each(|(name, book)| show_agreed(name, book));
        self.shown = shown;
        LEDGER_BYTES.set(self.ledger.disk_bytes() as i64);
    }

    fn note_failure(&mut self, names: &[TableName], error: &Error) {
        let may_pass = Work::ReadingTables.retries(error);
        for name in names {
            if self.turns.note_failure(name, may_pass) && error.setback() != Some(Setback::SourceAway) {
                tracing::warn!("cannot compare {name} with the source now: {}", error.cause());
            }
        }
        self.board.lock().unreadable.extend(names.iter().filter(|_| !may_pass).cloned());
    }

    /// Compares the next chunk of the first of `names`, and as many of the others as are small.
    fn take_turn(&mut self, names: &[TableName]) -> Result<()> {
        for name in names {
            if !self.delete_former_records(name)? {
                return Ok(());
            }
        }
        let revisions = Vec::from_iter(names.iter().map(|name| self.ledger.revision_of(name)));
        let Some(first) = self.ledger.books.get(&names[0]).cloned().filter(|_| revisions.iter().all(Option::is_some))
        else {
            return Ok(());
        };
        if self.reader.must_spare_source()? {
            return self.stop.sleep(10 * LOOK_EVERY);
        }
        let (logged, began_at) = (self.log.tip().source.position.clone(), since_epoch().as_secs());
        let round = self.read(names, first.is_read_whole)?;
        if !first.is_pressing() {
            self.turns.note_reading(round.took, first.is_large);
        }
        // Another server has answered at the source's address.
        if round.to < logged || !self.await_round(&round)? {
            return Err(Error::passing(Setback::SourceAway, "the source has failed over"));
        }
        for chunk in &round.chunks {
            let name = &names[chunk.item];
            if self.compare(name, &chunk.range, revisions[chunk.item])? {
                self.advance(name, &chunk.range, began_at);
            }
        }
        match round.obstacle.filter(|(item, _)| self.ledger.revision_of(&names[*item]) == revisions[*item]) {
            Some((item, ChunkObstacle::Failure(error))) => self.note_failure(&names[item..=item], &error),
            Some((item, ChunkObstacle::NoChunks(reason))) => {
                tracing::info!("{} will be compared in one transaction: {reason}", names[item]);
                let book = self.ledger.books.get_mut(&names[item]);
                book.into_iter()
                    .for_each(|it| (it.is_read_whole, it.is_large, it.pass.extent) = (true, true, Extent::Nothing));
            }
            None => {}
        }
        Ok(())
    }

    /// Gives the ledger the rows to compare with.
    fn read(&mut self, names: &[TableName], is_whole: bool) -> Result<Round> {
        if is_whole {
            let table = self.ledger.table(&names[0])?;
            return self.reader.read_whole(&table, |images| self.ledger.add_source_rows(&names[0], images));
        }
        let mut tables = Vec::new();
        for name in names {
            tables.push((self.ledger.table(name)?, self.ledger.books[name].pass.extent.bound().cloned()));
        }
        let mut round = self.reader.read_chunks(tables)?;
        for chunk in &mut round.chunks {
            self.ledger.add_source_rows(&names[chunk.item], &std::mem::take(&mut chunk.rows).images)?;
        }
        Ok(round)
    }

    /// Enters the log until it has all that the reading can have seen. Returns false if it is another server's.
    fn await_round(&mut self, round: &Round) -> Result<bool> {
        loop {
            let tip = self.log.tip();
            if !tip.source.origin.is_same_server(&round.origin) {
                return Ok(false);
            }
            self.await_position(tip.position)?;
            // After a failover, the log may hold transactions from beyond its position.
            if tip.source.position >= round.to && !tip.source.origin.resume_by_gtid {
                return Ok(true);
            }
            self.stop.sleep(AWAIT_EVERY)?;
            self.log.wait_past(tip.position, LOOK_EVERY);
        }
    }

    /// Has the range's difference published. Returns false if that was given up.
    fn compare(&mut self, name: &TableName, range: &Range, revision: Option<u64>) -> Result<bool> {
        let mut after = None;
        while self.ledger.revision_of(name) == revision {
            let difference = self.ledger.difference(name, range, after.as_deref())?;
            after.clone_from(&difference.next);
            if !self.publish(name, difference)? {
                break;
            } else if after.is_none() {
                return Ok(self.ledger.revision_of(name) == revision);
            }
        }
        Ok(false)
    }

    /// Returns false if the table's turn must end.
    fn delete_former_records(&mut self, name: &TableName) -> Result<bool> {
        let (revision, mut after) = (self.ledger.revision_of(name), None);
        while let Some(difference) = self.ledger.former_records(name, after.as_deref())? {
            after.clone_from(&difference.next);
            if !self.publish(name, difference)? || self.ledger.revision_of(name) != revision {
                return Ok(false);
            } else if after.is_none() {
                // The log has gone on meanwhile, and may have changed the other tables of this turn.
                self.ledger.drop_former_records(name);
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns whether the main loop has taken it. The ledger has then entered it.
    fn publish(&mut self, name: &TableName, difference: Difference) -> Result<bool> {
        let book = &self.ledger.books[name];
        let Some(version) = book.version().filter(|_| !difference.rows.is_empty()) else { return Ok(true) };
        let (cause, (reply, replies)) = (book.due.unwrap_or(RepairCause::Mismatch), mpsc::channel());
        let doubts_shadow = book.due.is_none() && !book.pass.has_mended_shadow;
        let mut proposal =
            Proposal { version, difference, position: self.ledger.position(), cause, doubts_shadow, reply };
        loop {
            if !proposal.catch_up(&self.log)? {
                return Ok(false);
            }
            self.proposals.send(proposal).map_err(|_| Error::stopped())?;
            // The main loop may be waiting for the room that the ledger holds.
            let verdict = loop {
                match replies.recv_timeout(LOOK_EVERY) {
                    Ok(verdict) => break verdict,
                    Err(_) => self.follow(self.log.tip().position)?,
                }
            };
            match verdict {
                Verdict::Behind(again) => proposal = *again,
                Verdict::Outdated => return self.stop.sleep(LOOK_EVERY).map(|()| false),
                Verdict::MendingShadow => {
                    self.ledger.books.get_mut(name).into_iter().for_each(|book| book.pass.has_mended_shadow = true);
                    return Ok(false);
                }
                Verdict::Published(position) => {
                    crash::point("difference-published");
                    return self.await_position(position).map(|()| true);
                }
            }
        }
    }

    fn advance(&mut self, name: &TableName, range: &Range, began_at: u64) {
        let Some(book) = self.ledger.books.get_mut(name) else { return };
        self.turns.note_success(name);
        book.pass.began_at.get_or_insert(began_at);
        book.is_large = book.is_read_whole || range.after.is_some() || range.up_to.is_some();
        if let Some(bound) = &range.up_to {
            book.pass.extent = Extent::UpTo(bound.clone());
            return;
        }
        self.ledger.revision += u64::from(book.is_pressing());
        book.end_pass();
        show_agreed(name, book);
        self.shown.insert(name.clone());
    }
}

fn show_agreed(TableName { database, table }: &TableName, book: &Book) {
    book.agreed_at.inspect(|&at| AGREED_AT.with_label_values(&[database, table]).set(at as i64));
}
