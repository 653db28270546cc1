//! Filling the copies, and keeping them up with their tables.
//!
//! Work goes in rounds: a few chunks at once, and then the rows that the log has named. The two never
//! overlap, so a chunk cannot bring back a row that the log has taken out.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::comparison::Comparison;
use super::feed::Feed;
use super::journal::{CopyProgress, Journal, TableProgress};
use super::mapping::Mapping;
use super::orphan_check::OrphanCheck;
use super::pending::{KEYS_AT_ONCE, MOST_UNDER_LOCK, PendingKeys, is_about_a_row};
use super::plan::Plan;
use super::report::Reporter;
use super::rounds::{ChunkWork, Rounds};
use super::session::{Seat, WriteSession};
use super::settings::Settings;
use super::steering::Steering;
use crate::base::{Result, Stop, crash};
use crate::binlog::SourcePosition;
use crate::chunk::{Bound, Range};
use crate::log::{KeysQuestion, Origin, ReadingPlace, RowKey};
use crate::source::identify;
use crate::sql::Connection;

const SAVE_EVERY: Duration = Duration::from_secs(1);
/// How long one question waits for the log. A longer wait is reported.
const LOG_PATIENCE: Duration = Duration::from_secs(2);
const REPORT_EVERY: Duration = Duration::from_secs(30);

/// One table's copy while it is being filled and kept up: how far it has got, and which rows are to be copied again.
pub(super) struct TableCopy {
    pub mapping: Mapping,
    pub pending: PendingKeys,
    /// Rows that differed in a comparison, and that the log has not named since.
    pub unexplained: BTreeSet<RowKey>,
    /// How many rows the table has, by the source's estimate.
    pub rows: u64,
    /// Some rows lie in no range of the key.
    pub has_holes: bool,
    bound: Option<Bound>,
    is_whole: bool,
}

impl TableCopy {
    /// A walk for a comparison.
    pub fn walk(&self) -> Rounds {
        if self.has_holes { Rounds::without_ranges() } else { Rounds::new(None) }
    }

    fn progress(&self) -> TableProgress {
        TableProgress { bound: self.bound.clone(), is_whole: self.is_whole, pending: self.pending.keys() }
    }
}

/// The work on all of a migration's copies, with the connections and the feed of changes that it takes.
pub(super) struct Copying<'a> {
    pub copies: Vec<TableCopy>,
    /// One for each key that is added, from when the copies are full.
    pub checks: Vec<OrphanCheck>,
    /// Changes may have been missed, which only a comparison can find.
    pub is_in_doubt: bool,
    /// The plan may be out of date.
    pub has_schema_change: bool,
    pub last_comparison: Option<Comparison>,
    pub steering: Steering<'a>,
    pub reporter: &'a Reporter,
    pub stop: &'a Stop,
    pub workers: Vec<Connection>,
    pub settings: &'a Settings,
    feed: Feed,
    place: Option<ReadingPlace>,
    server: Origin,
}

impl<'a> Copying<'a> {
    pub fn new(
        session: &mut WriteSession,
        (settings, reporter, stop): (&'a Settings, &'a Reporter, &'a Stop),
        feed: Feed,
        mappings: Vec<(Mapping, u64)>,
        progress: &CopyProgress,
    ) -> Result<Self> {
        let copy = |(at, (mapping, rows))| {
            let TableProgress { bound, is_whole, pending: keys } = progress.tables.get(at).cloned().unwrap_or_default();
            let mut pending = PendingKeys::default();
            pending.add(keys);
            TableCopy { mapping, pending, unexplained: BTreeSet::new(), rows, has_holes: false, bound, is_whole }
        };
        let copies: Vec<TableCopy> = mappings.into_iter().enumerate().map(copy).collect();
        let seats = (0..settings.pacing.connections).map(Seat::Worker);
        let workers = seats.map(|seat| session.connect(seat)).collect::<Result<_>>()?;
        Ok(Self {
            copies,
            is_in_doubt: progress.is_in_doubt,
            has_schema_change: true,
            last_comparison: None,
            checks: Vec::new(),
            steering: Steering::new(settings),
            reporter,
            stop,
            workers,
            settings,
            feed,
            place: progress.place.clone(),
            server: identify(&mut session.main)?,
        })
    }

    pub fn progress(&self) -> CopyProgress {
        CopyProgress {
            tables: self.copies.iter().map(TableCopy::progress).collect(),
            place: self.place.clone(),
            is_in_doubt: self.is_in_doubt,
        }
    }

    pub fn has_own_relay(&self) -> bool {
        matches!(self.feed, Feed::Own(_))
    }

    /// Stops the migration's own relay, for when the log is needed no more. It would begin to read the new tables.
    pub fn let_relay_go(&self) {
        if let Feed::Own(relay) = &self.feed {
            relay.stop.request();
        }
    }

    pub fn close(self) {
        self.workers.into_iter().for_each(Connection::close);
    }

    /// Copies all that is not copied yet.
    pub fn fill(&mut self, session: &mut WriteSession, journal: &mut Journal) -> Result<()> {
        self.catch_up(session, &journal.plan)?;
        // Rows that get into a copy must be newer than the journal's place in the log.
        journal.save_progress(session, self.progress())?;
        if self.copies.iter().all(|copy| copy.is_whole) {
            return Ok(());
        }
        let rows_done = |copies: &[TableCopy]| copies.iter().map(|copy| copy.progress().rows_done(copy.rows)).sum();
        let mut pass =
            self.reporter.begin("copying", rows_done(&self.copies), self.copies.iter().map(|copy| copy.rows).sum());
        let mut saved_at = Instant::now();
        for at in 0..self.copies.len() {
            let mut walk = Rounds::new(self.copies[at].bound.clone());
            while !self.copies[at].is_whole {
                let left_over = self.round(session, at, &mut walk, copy_chunk)?;
                let copy = &mut self.copies[at];
                copy.pending.add(left_over);
                (copy.bound, copy.is_whole) = (walk.bound.clone(), walk.is_over);
                crash::point("migrate-chunk-copied");
                self.catch_up(session, &journal.plan)?;
                pass.show(rows_done(&self.copies), self.copies.len() - at);
                if walk.is_over || saved_at.elapsed() >= SAVE_EVERY {
                    journal.save_progress(session, self.progress())?;
                    saved_at = Instant::now();
                }
            }
        }
        Ok(())
    }

    /// Has each worker do `work` on a chunk of the table `at`, and returns the keys that they find.
    pub fn round(
        &mut self,
        session: &mut WriteSession,
        at: usize,
        walk: &mut Rounds,
        work: ChunkWork,
    ) -> Result<Vec<RowKey>> {
        self.steering.wait(session, self.stop)?;
        walk.most_rows = self.steering.chunk_rows();
        walk.round(&mut session.main, &mut self.workers, &self.copies[at].mapping, work)
    }

    /// Brings the copies up to the source's present, but for rows that are being written just now.
    pub fn catch_up(&mut self, session: &mut WriteSession, plan: &Plan) -> Result<()> {
        let mut until = session.source.await_commits(&mut session.observer, &[])?;
        let mut reported_at: Option<Instant> = None;
        loop {
            let (began, had_place) = (Instant::now(), self.place.is_some());
            let has_arrived = self.read_log(session, plan, &until, LOG_PATIENCE, self.settings.source.timeout.0)?;
            if has_arrived && had_place {
                break;
            }
            self.stop.check()?;
            if !had_place {
                // The place is the log's end, which can be ahead of what the source shows.
                until = session.source.await_commits(&mut session.observer, &[])?;
            } else if self.place.is_some() {
                self.apply(&mut session.main)?;
                // The rest of the log may yet name a row that is in their way.
                self.copies.iter_mut().for_each(|copy| copy.pending.forget_failures());
            }
            if began.elapsed() >= LOG_PATIENCE && reported_at.is_none_or(|at| at.elapsed() >= REPORT_EVERY) {
                tracing::info!("waiting for the relay to read its tables, and to reach {until} in the binlog");
                reported_at = Some(Instant::now());
            }
        }
        self.copies.iter().try_for_each(|copy| copy.pending.require_that_rows_fit(&copy.mapping))?;
        if !self.is_in_doubt {
            self.checks.iter().try_for_each(|check| check.require_no_orphans(&mut session.main))?;
        }
        self.apply(&mut session.main)
    }

    /// Like `catch_up`, with the tables locked.
    /// Returns whether the copies equal them, which must not take longer than the lock may.
    pub fn drain(&mut self, session: &mut WriteSession, plan: &Plan) -> Result<bool> {
        let (until, patience) = (session.main.binlog_status()?.position, session.lock_timeout);
        let has_arrived = self.read_log(session, plan, &until, patience, patience)?;
        Ok(has_arrived && !self.is_in_doubt && !self.has_schema_change && self.apply_under_lock(session)?)
    }

    /// Copies the pending rows and clears the suspects, unless they are too many. Returns whether none is left.
    pub fn apply_under_lock(&mut self, session: &mut WriteSession) -> Result<bool> {
        if self.copies.iter().all(|copy| copy.pending.is_short()) && self.suspects() <= MOST_UNDER_LOCK {
            self.apply(&mut session.main)?;
        }
        Ok(self.copies.iter().all(|copy| copy.pending.is_empty()) && self.suspects() == 0)
    }

    /// How many values may have orphans.
    pub fn suspects(&self) -> usize {
        self.checks.iter().map(OrphanCheck::suspects).sum()
    }

    /// Returns whether all up to `until` has been read.
    fn read_log(
        &mut self,
        session: &mut WriteSession,
        plan: &Plan,
        until: &SourcePosition,
        patience: Duration,
        timeout: Duration,
    ) -> Result<bool> {
        let key_of = |TableCopy { mapping, .. }: &TableCopy| {
            (mapping.keys.name.clone(), mapping.keys.columns.iter().map(|column| column.name.clone()).collect())
        };
        let tables =
            self.copies.iter().map(key_of).chain(self.checks.iter().flat_map(OrphanCheck::questions)).collect();
        let question = KeysQuestion {
            tables,
            neighbours: plan.locks(|_| None),
            from: self.place.clone(),
            until: until.clone(),
            server: self.server.clone(),
            patience,
        };
        let answer = self.feed.ask(&question, timeout)?;
        if answer.has_schema_change {
            plan.require_same_tables(session)?;
        }
        if answer.is_incomplete && !std::mem::replace(&mut self.is_in_doubt, true) {
            tracing::info!("the log lacks some changes; a comparison will find those rows");
        }
        self.has_schema_change |= answer.has_schema_change || answer.is_incomplete;
        let mut answers = answer.keys.into_iter();
        for (copy, keys) in self.copies.iter_mut().zip(&mut answers) {
            copy.unexplained.retain(|key| !keys.contains(key));
            copy.pending.add_changed(keys);
        }
        self.checks.iter_mut().for_each(|check| check.take_answers(&mut answers));
        self.place = answer.place;
        Ok(answer.has_arrived)
    }

    fn apply(&mut self, connection: &mut Connection) -> Result<()> {
        for TableCopy { mapping, pending, bound, is_whole, .. } in
            self.copies.iter_mut().filter(|copy| !copy.pending.is_empty())
        {
            let is_copied = match bound {
                _ if *is_whole => "TRUE".to_owned(),
                Some(bound) => bound.condition(&mapping.keys, true)?,
                None => "FALSE".to_owned(),
            };
            let keys = pending.apply(connection, mapping, &is_copied)?;
            for check in self.checks.iter_mut().filter(|check| check.child.name == mapping.copy) {
                keys.chunks(KEYS_AT_ONCE)
                    .try_for_each(|batch| check.suspect_rows(connection, &mapping.in_copy(batch)))?;
            }
            if self.is_in_doubt {
                // A stale row may be in their way, so the failure proves nothing. The comparison finds them again.
                pending.clear();
            }
        }
        self.checks.iter_mut().try_for_each(|check| check.look_again(connection))
    }
}

/// Returns the keys of the chunk's rows if they are to be copied by key instead.
fn copy_chunk(connection: &mut Connection, mapping: &Mapping, range: &Range) -> Result<Vec<RowKey>> {
    let condition = mapping.walk().condition(range)?;
    // Rows that go by key are compared at once, so a change that mangles every row fails at the start.
    if range.after.is_some() {
        match mapping.insert(connection, &condition) {
            Ok(()) => return Ok(Vec::new()),
            // A stale row, one from before a kill, or another worker is in the way. Or a row does not fit, and is to be named.
            Err(error) if is_about_a_row(&error) || matches!(error.server_code(), Some(1205 | 1213)) => {}
            Err(error) => return Err(error),
        }
    }
    mapping.keys_where(connection, &condition)
}
