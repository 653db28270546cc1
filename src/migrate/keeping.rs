//! Having a running fkrelay keep a table's rows before cascades reach them, so that its stream has no gap.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use super::phases::LOOK_EVERY;
use super::plan::Plan;
use crate::base::{Result, Stop, threads};
use crate::catalog::TableName;
use crate::ops::{self, ControlRequest};

const PATIENCE: Duration = Duration::from_secs(10);

/// The tables that the fkrelay in a data directory has been asked to keep. They are released when this is dropped.
pub(super) struct Keeping<'a> {
    data_dir: &'a Path,
    tables: BTreeSet<TableName>,
}

impl<'a> Keeping<'a> {
    pub fn new(data_dir: &'a Path) -> Self {
        Self { data_dir, tables: BTreeSet::new() }
    }

    /// A copy that is made after this is kept as its table is.
    pub fn keep_new_children(&mut self, plan: &Plan, stop: &Stop) -> Result<()> {
        plan.keys.iter().filter(|key| key.is_new() && key.cascades()).try_for_each(|key| self.keep(&key.child, stop))
    }

    /// The rows of an old table were let go, and must be read again.
    pub fn keep_adopted_copies(&mut self, plan: &Plan, stop: &Stop) -> Result<()> {
        let is_child = |name: &TableName| plan.keys_after(name).any(|key| key.cascades());
        for table in plan.copied().iter().filter(|table| table.adopted.is_some() && is_child(&table.name)) {
            self.keep(&table.copy, stop)?;
            self.tables.insert(table.name.clone());
        }
        Ok(())
    }

    /// A refusal is no reason to stop: that fkrelay then heals the gap.
    fn keep(&mut self, table: &TableName, stop: &Stop) -> Result<()> {
        if !ops::is_running(self.data_dir) || !self.tables.insert(table.clone()) {
            return Ok(());
        }
        tracing::info!("waiting for the fkrelay in {} to keep the rows of {table}", self.data_dir.display());
        let began = Instant::now();
        while let Err(error) = self.ask(table, true, stop) {
            // It may not have read the statement that named the table.
            stop.sleep(LOOK_EVERY)?;
            if began.elapsed() >= PATIENCE {
                tracing::warn!("the running fkrelay does not keep {table}: {}", error.cause());
                break;
            }
        }
        Ok(())
    }

    /// Once a stop is requested, the answer is not waited for.
    fn ask(&self, table: &TableName, keeps: bool, stop: &Stop) -> Result<()> {
        let (data_dir, request) = (self.data_dir.to_owned(), ControlRequest::Keep { table: table.clone(), keeps });
        let asking = threads::spawn("keep", move || ops::request_errand(&data_dir, request))?;
        while !asking.is_finished() {
            std::thread::sleep(LOOK_EVERY);
            stop.check()?;
        }
        threads::join(asking).map(drop)
    }
}

impl Drop for Keeping<'_> {
    fn drop(&mut self) {
        let at_once = Stop::default();
        at_once.request();
        self.tables.iter().for_each(|table| _ = self.ask(table, false, &at_once));
    }
}
