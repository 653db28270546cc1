//! When the main loop last got anywhere. Readiness rests on this, and not on what the loop says of itself.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
static LAST_MILLIS: AtomicU64 = AtomicU64::new(0);

/// Records progress.
/// The main loop alone calls it, at each step: an event read or written, or a round with nothing to do.
#[inline]
pub fn note() {
    LAST_MILLIS.store(START.elapsed().as_millis() as u64, Ordering::Relaxed);
}

pub fn stalled_for() -> Duration {
    START.elapsed().saturating_sub(Duration::from_millis(LAST_MILLIS.load(Ordering::Relaxed)))
}
