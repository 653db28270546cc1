//! Which runs are worth merging.
//!
//! Filters make a run cheap to look into, and a merge rewrites each of its rows. So runs wait until
//! there are several of about one size, and a row is rewritten once each time that the store grows eightfold.

use std::ops::Range;
use std::sync::Arc;

use super::run::{Run, pick};
use crate::base::Result;

const MERGED_AT_ONCE: usize = 8;
/// A merge must make each of its runs at least this many times larger.
const LEAST_GROWTH: u64 = 4;
/// Runs below this size count as of this size.
const SMALLEST_BYTES: u64 = 256 << 10;
/// With more runs than this, the cheapest few are merged whatever their sizes.
pub(super) const USUAL_RUNS: usize = 24;
const SAMPLES: usize = 256;

/// The neighbours to merge, given the runs' sizes. `is_crowded` takes any rather than none.
pub(super) fn choose(sizes: &[u64], is_crowded: bool) -> Option<Range<usize>> {
    let windows = |width: usize| (0..(sizes.len() + 1).saturating_sub(width)).map(move |start| start..start + width);
    let sizes_in = |window: &Range<usize>| sizes[window.clone()].iter().map(|&size| size.max(SMALLEST_BYTES));
    let is_even = |window: &Range<usize>| sizes_in(window).max() <= Some(sizes_in(window).sum::<u64>() / LEAST_GROWTH);
    let even = (MERGED_AT_ONCE..=sizes.len()).rev().flat_map(windows).find(is_even);
    let cheapest = || windows(sizes.len().clamp(2, 4)).min_by_key(|window| sizes_in(window).sum::<u64>());
    even.or_else(|| cheapest().filter(|_| is_crowded))
}

/// Whether about a third of the room is taken by deletions and by what later entries hide. `runs` come oldest first.
pub(super) fn is_wasteful(runs: &[Arc<Run>]) -> Result<bool> {
    let sized: Vec<(usize, u64)> = runs.iter().map(|run| run.bytes()).enumerate().collect();
    if runs.len() < 2 || sized.iter().map(|(_, bytes)| bytes).sum::<u64>() < SMALLEST_BYTES {
        return Ok(false);
    }
    let mut wasted = 0;
    for _ in 0..SAMPLES {
        let Some(&(at, _)) = pick(&sized, |(_, bytes)| *bytes) else { break };
        let Some((key, is_deletion)) = runs[at].sample()? else { continue };
        let mut is_wasted = is_deletion || key < runs[at].from;
        for later in &runs[at + 1..] {
            is_wasted = is_wasted || later.seems_to_have(&key)?;
        }
        wasted += usize::from(is_wasted);
    }
    Ok(wasted > SAMPLES / 3)
}
