//! Telling the shadow whose children will be needed next, while its reads wait for the disk.
//!
//! Callers pass over any failure here. If the cascade does need those rows, it meets the failure itself.

use std::sync::Arc;

use super::plan::{CascadePlan, Planner};
use crate::base::Result;
use crate::binlog::RowChange;
use crate::catalog::{Catalog, Table};
use crate::shadow::Shadow;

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

impl Planner {
    /// Tells of the children that a logged change will reach.
    pub(crate) fn read_ahead(
        &self,
        catalog: &Catalog,
        shadow: &mut Shadow,
        table: &Arc<Table>,
        change: RowChange<'_>,
    ) -> Result<()> {
        let (plan, Some(image)) = (self.plan(catalog, table)?, change.before) else { return Ok(()) };
        let Some(after) = change.after else { return tell(shadow, &plan, image, None) };
        let (before, after) = (plan.layout.split(image)?, plan.layout.split(after)?);
        tell(shadow, &plan, image, Some(&|column| before[column] != after[column]))
    }
}

/// Tells of the children of the row `image`. `changes` says which columns an update changes, and is `None` for a delete.
pub(super) fn tell(
    shadow: &mut Shadow,
    plan: &CascadePlan,
    image: &[u8],
    changes: Option<&dyn Fn(usize) -> bool>,
) -> Result<()> {
    let cells = plan.layout.split(image)?;
    for edge in &plan.edges {
        if edge.fires(changes) {
            let parent_key = edge.parent_columns.iter().map(|&column| (&edge.parent.columns[column], cells[column]));
            shadow.expect_children(edge.child.version, &edge.key().columns, parent_key)?;
        }
    }
    Ok(())
}
