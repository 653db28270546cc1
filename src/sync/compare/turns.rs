//! Whose turn it is to be compared.
//!
//! A table that is due goes first, at a snapshot's pace. The others share a small part of one connection's time. Small
//! and large tables take turns, but small ones do not wait out the pause after a long reading.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;

use crate::base::{MOST_ATTEMPTS, Retry, since_epoch};
use crate::catalog::TableName;
use crate::ledger::{Book, Ledger};
use crate::sync::settings::Schedule;

/// The pause after a chunk is so many times as long as its reading, which leaves that 2% of the time.
const PAUSE_FACTOR: u32 = 49;
const LONGEST_PAUSE_FOR_OTHERS: Duration = Duration::from_secs(5);
const MOST_TABLES: usize = 200;
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Nothing waits for a table that has failed so often for a reason that does not pass.
const MOST_FAILURES: u32 = 3;
const REST: Duration = Duration::from_secs(60);

pub struct Turns {
    schedule: Option<Schedule>,
    /// For small tables, and for large ones.
    not_before: [Instant; 2],
    /// Whether the last routine reading was of small tables.
    was_small: bool,
    /// The large table that was read last.
    last_large: Option<TableName>,
    retries: BTreeMap<TableName, Retry>,
    /// The ledger's revision at which no table was due.
    idle_at: Option<u64>,
}

impl Turns {
    pub fn new(schedule: Option<Schedule>) -> Self {
        Self {
            schedule,
            not_before: [Instant::now(); 2],
            was_small: false,
            last_large: None,
            retries: BTreeMap::new(),
            idle_at: None,
        }
    }

    /// The tables that are due, and do not rest.
    pub fn due(&mut self, ledger: &Ledger) -> Vec<TableName> {
        self.retries.retain(|name, retry| (retry.wake(), ledger.books.contains_key(name)).1);
        if self.idle_at == Some(ledger.revision) {
            return Vec::new();
        }
        let mut due = ledger.books.iter().filter(|(_, book)| book.is_pressing()).peekable();
        self.idle_at = due.peek().is_none().then_some(ledger.revision);
        let rests = |name: &TableName| self.retries.get(name).is_some_and(Retry::rests);
        due.filter(|(name, _)| !rests(name)).map(|(name, _)| name.clone()).collect()
    }

    /// The tables to read now, in one transaction as far as they fit.
    pub fn next(&mut self, ledger: &Ledger, barred: &FxHashSet<u64>, due: &[TableName]) -> Vec<TableName> {
        let is_ready = |name: &TableName| !self.retries.get(name).is_some_and(Retry::is_paused);
        let mut books =
            Vec::from_iter(due.iter().filter(|name| is_ready(name)).map(|name| (name, &ledger.books[name])));
        books.retain(|(_, book)| is_open(book, barred));
        let (now, mut may_go) = (Instant::now(), [true; 2]);
        if books.is_empty() {
            may_go = self.not_before.map(|at| now >= at);
            let Some(schedule) = self.schedule.as_ref().filter(|_| may_go != [false; 2]) else { return Vec::new() };
            let latest = since_epoch().saturating_sub(schedule.every).as_secs();
            let is_waiting = |(name, book): &(&TableName, &Book)| {
                book.checked_at <= latest && is_open(book, barred) && is_ready(name) && schedule.tables.matches(name)
            };
            books.extend(ledger.books.iter().filter(is_waiting));
            self.not_before = self.not_before.map(|at| at.max(now + LOOK_EVERY));
        }
        let (large, mut small): (Vec<_>, Vec<_>) = books.into_iter().partition(|(_, book)| book.is_large);
        if may_go[0] && !small.is_empty() && !(self.was_small && may_go[1] && !large.is_empty()) {
            small.sort_by_key(|(_, book)| book.checked_at);
            return small.into_iter().take(MOST_TABLES).map(|(name, _)| name.clone()).collect();
        }
        let later = large.iter().find(|(name, _)| Some(*name) > self.last_large.as_ref());
        let Some((name, _)) = later.or(large.first()).filter(|_| may_go[1]) else { return Vec::new() };
        vec![self.last_large.insert((*name).clone()).clone()]
    }

    /// Begins the pause after a reading that was not due.
    pub fn note_reading(&mut self, took: Duration, is_large: bool) {
        let (now, pause, [small, large]) = (Instant::now(), took * PAUSE_FACTOR, &mut self.not_before);
        *small = now + if is_large { pause.min(LONGEST_PAUSE_FOR_OTHERS) } else { pause };
        // The pauses do not add up, or small tables that never let up would keep the large ones waiting for good.
        (*large, self.was_small) = ((now + pause).max(*large), !is_large);
    }

    pub fn note_success(&mut self, name: &TableName) {
        self.retries.remove(name);
    }

    /// Pauses the table. Returns whether it has failed so often that it now rests.
    pub fn note_failure(&mut self, name: &TableName, may_pass: bool) -> bool {
        let retry = self.retries.entry(name.clone()).or_default();
        let rests = retry.fail() >= if may_pass { MOST_ATTEMPTS } else { MOST_FAILURES };
        if rests {
            retry.rest(REST);
        }
        rests
    }
}

fn is_open(book: &Book, barred: &FxHashSet<u64>) -> bool {
    book.version().is_some_and(|version| !barred.contains(&version))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_tables_do_not_put_off_a_large_ones_turn() {
        let mut turns = Turns::new(None);
        turns.note_reading(Duration::from_secs(1), true);
        let turn = turns.not_before[1];
        (0..100).for_each(|_| turns.note_reading(Duration::from_millis(10), false));
        assert_eq!(turns.not_before[1], turn);
    }
}
