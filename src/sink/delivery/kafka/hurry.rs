//! When to make librdkafka send batches that are not full.
//!
//! It has one batch of a partition under way at a time. If the next one has lingered for its time, or a flush is on,
//! its thread spins until the broker answers, and so takes a core. Hence records linger for long, and a backlog is
//! flushed only once its full batches no longer go by themselves.

use std::time::{Duration, Instant};

use smart_default::SmartDefault;

/// How long a record that nobody flushes waits for its batch to fill.
pub(super) const LINGER: Duration = Duration::from_millis(250);
/// Fewer records than this may well have no full batch among them.
const BACKLOG_RECORDS: i32 = 10_000;
const LONGEST_SILENCE: Duration = Duration::from_millis(20);
/// What a flush gets acknowledged must not pass for batches that go by themselves, so it goes on for this long.
const LASTS: Duration = Duration::from_millis(500);

#[derive(SmartDefault)]
pub(super) struct Hurry {
    #[default(Instant::now())]
    reported_at: Instant,
    #[default(Instant::now())]
    until: Instant,
}

impl Hurry {
    pub fn note_report(&mut self) {
        self.reported_at = Instant::now();
    }

    /// Whether a wait for the `in_flight` records must flush them.
    pub fn is_needed(&mut self, in_flight: i32) -> bool {
        let now = Instant::now();
        if in_flight >= BACKLOG_RECORDS && now >= self.until && now - self.reported_at >= LONGEST_SILENCE {
            self.until = now + LASTS;
        }
        in_flight < BACKLOG_RECORDS || now < self.until
    }
}
