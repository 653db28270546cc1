//! How many bytes may await Kafka's acknowledgement.
//!
//! A commit must wait for all of them. Under a quota or on a slow link, a full producer queue takes
//! longer to drain than a transaction may last, so the limit follows what Kafka has lately acknowledged.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use smart_default::SmartDefault;

const SMALLEST_LIMIT: u64 = 32 << 10;
/// The limit is one period's acknowledged bytes divided by this. It is that small because a broker lets
/// about ten seconds of a quota through at full speed before it slows a client down.
const DIVISOR: u64 = 4;

/// Totals since the connection was made.
#[derive(Clone, Copy, Default)]
struct Sent {
    records: u64,
    bytes: u64,
}

/// Counts the bytes that Kafka has not acknowledged, against a limit that follows its speed.
#[derive(SmartDefault)]
pub(super) struct Window {
    limit: u64,
    divisor: u64,
    sent: Sent,
    /// Earlier values of `sent` that are not acknowledged yet. librdkafka counts records, and not bytes.
    marks: VecDeque<Sent>,
    next_mark: u64,
    acknowledged: u64,
    period: Duration,
    #[default(Instant::now())]
    period_began: Instant,
    acknowledged_before_period: u64,
    was_full_in_period: bool,
}

impl Window {
    /// The limit is halved `halvings` times, for a connection whose forerunners timed out.
    pub fn new(transaction_timeout: Duration, halvings: u32) -> Self {
        let period = (transaction_timeout / 8).max(Duration::from_millis(100));
        Self { limit: SMALLEST_LIMIT, divisor: DIVISOR << halvings, period, ..Self::default() }
    }

    /// Counts one record, and returns whether it is time to ask `has_room`.
    #[inline]
    pub fn add(&mut self, bytes: usize) -> bool {
        self.sent = Sent { records: self.sent.records + 1, bytes: self.sent.bytes + bytes as u64 };
        if self.sent.bytes < self.next_mark {
            return false;
        }
        self.marks.push_back(self.sent);
        self.next_mark = self.sent.bytes + (self.limit / 8).min(256 << 10);
        true
    }

    /// `in_flight` is the number of records that the producer still holds.
    pub fn has_room(&mut self, in_flight: u64) -> bool {
        let done = self.sent.records.saturating_sub(in_flight);
        while let Some(mark) = self.marks.pop_front_if(|mark| mark.records <= done) {
            self.acknowledged = mark.bytes;
        }
        let share = (self.acknowledged - self.acknowledged_before_period) / self.divisor;
        self.limit = self.limit.max(share);
        let elapsed = self.period_began.elapsed();
        if elapsed >= self.period {
            // A quiet period says nothing about how much Kafka would take.
            if std::mem::take(&mut self.was_full_in_period) {
                self.limit = SMALLEST_LIMIT.max((share as f64 * self.period.div_duration_f64(elapsed)) as u64);
            }
            (self.period_began, self.acknowledged_before_period) = (Instant::now(), self.acknowledged);
        }
        let is_full = self.sent.bytes - self.acknowledged > self.limit;
        self.was_full_in_period |= is_full;
        !is_full
    }
}
