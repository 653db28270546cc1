//! When to read, to commit, to save the cursor and to wait.

use std::time::{Duration, Instant};

use super::lag::Lag;
use crate::base::{Error, Result, Stop, crash};
use crate::log::{Cursor, Entry, Log};
use crate::sink::model::output::{Outlet, Pace};

/// Saving costs two syncs.
const SAVE_EVERY: Duration = Duration::from_secs(1);

/// Commits a sink's records at the pace that its output asks for, and moves and saves its cursor.
pub struct Pump<'a> {
    pub name: &'static str,
    log: &'a Log,
    pub lag: &'a Lag,
    pub stop: &'a Stop,
    pub outlet: Outlet,
    pace: Pace,
    /// When the records now uncommitted began to gather.
    gathering_since: Instant,
    committed_at: Instant,
    saved: Cursor,
    saved_at: Instant,
}

impl<'a> Pump<'a> {
    pub fn new(name: &'static str, log: &'a Log, outlet: Outlet, lag: &'a Lag, stop: &'a Stop) -> Self {
        let (pace, saved, now) = (outlet.output.pace(), lag.cursor(), Instant::now());
        Self { name, log, lag, stop, outlet, pace, gathering_since: now, committed_at: now, saved, saved_at: now }
    }

    /// Called after each entry, and at the log's tip with `has_read` false. It commits when that is due, and at the tip
    /// waits for more, until `wake_at` at most.
    pub fn pass_time(&mut self, cursor: Cursor, has_read: bool, now: Instant, wake_at: Option<Instant>) -> Result<()> {
        let mut due =
            if has_read { self.gathering_since + self.pace.behind } else { self.committed_at + self.pace.caught_up };
        if now >= due {
            self.commit(cursor)?;
            self.lag.advance(cursor, self.outlet.output.tend(cursor)?);
            due = now + self.pace.idle;
            if cursor != self.saved {
                due = due.min(self.saved_at + SAVE_EVERY);
            }
        }
        if !has_read {
            self.outlet.output.keep_alive()?;
            let until = wake_at.map_or(due, |wake_at| wake_at.min(due));
            self.log.wait_past(cursor.position, until.saturating_duration_since(Instant::now()));
            if self.outlet.uncommitted == 0 {
                self.gathering_since = Instant::now();
            }
        }
        Ok(())
    }

    /// Called where an entry can be split, with everything before `cursor` sent and nothing after it.
    pub fn offer_split(&mut self, entry: &Entry, cursor: Cursor) -> Result<()> {
        if self.outlet.is_muted {
            return self.stop.check();
        }
        if self.stop.is_requested() {
            if !self.pace.is_atomic {
                self.commit(cursor)?;
            }
            return Err(Error::stopped());
        }
        if self.gathering_since.elapsed() < self.pace.split {
            return Ok(());
        }
        self.outlet.mark(|bookmark| bookmark.split(entry));
        self.commit(cursor)
    }

    /// Whether to split between two rows of one event, which a cursor cannot express but a bookmark can.
    pub fn wants_split_in_event(&mut self) -> bool {
        !self.outlet.is_muted
            && self.outlet.output.bookmark().is_some()
            && (self.gathering_since.elapsed() >= self.pace.split || self.stop.is_requested())
    }

    pub fn commit(&mut self, cursor: Cursor) -> Result<()> {
        let started = Instant::now();
        if self.outlet.uncommitted > 0 {
            self.outlet.output.commit(cursor)?;
            (self.committed_at, self.pace) = (started, self.outlet.output.pace());
        }
        self.lag.advance(cursor, std::mem::take(&mut self.outlet.uncommitted));
        if cursor != self.saved && started >= self.saved_at + SAVE_EVERY {
            self.log.save_cursor(self.name, cursor)?;
            crash::point("sink-after-save");
            (self.saved, self.saved_at) = (cursor, started);
        }
        self.gathering_since = Instant::now();
        Ok(())
    }
}
