//! Carrying rows through a schema change.

use std::sync::Arc;

use super::shape::{Shape, begin_key, split_value};
use super::tables::{Kept, Shadow};
use crate::binlog::{Operation, RowChange, Session};
use crate::catalog::{ColumnOrigin, RowFate, Table, TableChange};
use crate::error::Result;
use crate::value::Migration;

impl Shadow {
    /// A table whose rows cannot be recomputed is no longer kept afterwards.
    pub fn migrate(&mut self, change: &TableChange, session: &Session) -> Result<()> {
        let old = change.before.as_ref().and_then(|before| self.tables.remove(&before.version));
        let old_id = old.as_ref().map(|kept| kept.state.id);
        let mut is_reused = false;
        match (&change.after, &change.rows, old) {
            (Some(after), RowFate::Emptied, _) => self.reset(after, 0)?,
            (Some(after), RowFate::Carried(origins), Some(old)) => {
                is_reused = self.carry(&old, after, origins, session)?
            }
            (Some(after), RowFate::Unknown(reason), Some(_)) => {
                tracing::info!("the rows of {} are no longer known: {reason}", after.name)
            }
            _ => {}
        }
        old_id.filter(|_| !is_reused).map_or(Ok(()), |id| self.purge(id))
    }

    /// Returns true if the stored rows serve as they are.
    fn carry(&mut self, old: &Kept, after: &Arc<Table>, origins: &[ColumnOrigin], session: &Session) -> Result<bool> {
        let plan = Migration::plan(&old.shape.table, after, origins, session, self.version, &mut self.oracle)?;
        if plan.as_ref().is_some_and(Migration::is_identity)
            && old.shape.has_keys_of(&Shape::new(after, self.version.flavor)?)
        {
            self.keep_as(after, old.state)?;
            return Ok(true);
        }
        self.reset(after, old.state.bytes)?;
        self.set_doubtful(after.version, old.state.is_doubtful);
        if !self.rewrite(old, after.version, plan)? {
            tracing::info!("the rows of {} cannot be recomputed after this schema change", after.name);
            self.forget(after.version)?;
        }
        Ok(false)
    }

    /// Returns false if some row cannot be converted. An empty table needs no `plan`.
    fn rewrite(&mut self, old: &Kept, version: u64, mut plan: Option<Migration>) -> Result<bool> {
        let (mut prefix, mut after) = (Vec::new(), None);
        begin_key(old.state.id, 0, &mut prefix);
        while self.kept(version).is_some() {
            self.stop.check()?;
            let chunk = self.chunk(&prefix, after.as_deref())?;
            let Some((last, _)) = chunk.last() else { break };
            after = Some(last.clone());
            let Some(plan) = &mut plan else { return Ok(false) };
            let (copies, images): (Vec<u64>, Vec<&[u8]>) =
                chunk.iter().map(|(_, value)| split_value(&old.shape, value)).collect::<Result<_>>()?;
            let Some(converted) = plan.apply(&images, &mut self.oracle)? else { return Ok(false) };
            self.prepare(version, Operation::Insert, &converted.concat())?;
            for (image, copies) in converted.iter().zip(copies) {
                for _ in 0..copies {
                    self.apply(version, RowChange { before: None, after: Some(image) })?;
                }
            }
        }
        Ok(true)
    }
}
