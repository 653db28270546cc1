//! When to tell the shadow which rows will be needed next.

use super::tables::Shadow;

/// A disk serves about this many reads at once.
const ROWS_AHEAD: usize = 64;

/// Decides when to tell the shadow of coming rows, in one pass over rows that may have children.
#[derive(Default)]
pub struct ReadAhead {
    /// How many of the coming rows the shadow has been told of.
    told: usize,
}

impl ReadAhead {
    /// To be asked before each row. Returns of how many rows to tell, from this one on.
    #[inline]
    pub fn rows_to_tell(&mut self, shadow: &Shadow) -> usize {
        self.told = self.told.saturating_sub(1);
        if self.told > 0 || !shadow.waits_for_disk() {
            return 0;
        }
        self.told = ROWS_AHEAD;
        ROWS_AHEAD
    }
}
