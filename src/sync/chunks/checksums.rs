//! Finding out, without a long transaction, which tables of the shadow equal the source's.
//!
//! A table's checksum is the sum of its rows' hashes. Each chunk adds its rows, and the stream keeps
//! the sum up to date for the rows that were read. After the last chunk, a thread adds up the shadow's
//! rows as they are at that moment.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use crate::base::{Result, Stop, StopOnDrop, threads};
use crate::binlog::{RowChange, RowLayout};
use crate::catalog::{Table, TableName};
use crate::chunk::Extent;
use crate::shadow::{FrozenPointers, FrozenRows, Shadow, row_hash};
use crate::value::Keys;

/// The source's checksum of the rows that have been read.
#[derive(Default)]
pub(super) struct Sum {
    pub extent: Extent,
    pub value: u128,
}

impl Sum {
    pub fn follow(&mut self, table: &Table, layout: &RowLayout, change: RowChange<'_>, keys: &mut Keys) -> Result<()> {
        let mut hash = |image: Option<&[u8]>| match image {
            Some(image) if self.extent.covers(table, layout, image, keys)? => row_hash(table, layout, image),
            _ => Ok(0),
        };
        self.value = self.value.wrapping_sub(hash(change.before)?).wrapping_add(hash(change.after)?);
        Ok(())
    }
}

/// A table as the shadow has it, and the source's checksum at that position.
struct Task {
    table: Arc<Table>,
    rows: FrozenRows,
    pointers: Option<FrozenPointers>,
    theirs: u128,
}

/// One verification's checksums. Dropping it ends the thread.
pub(super) struct Checksums {
    _cancel: StopOnDrop,
    /// The tables that are still to be read.
    pub unread: BTreeSet<TableName>,
    /// How many tables the thread has still to give its verdict on.
    awaited: usize,
    pub equal: BTreeSet<TableName>,
    pub rows_read: u64,
    tasks: Sender<Task>,
    verdicts: Receiver<Result<Option<TableName>>>,
}

impl Checksums {
    pub fn start(names: impl Iterator<Item = TableName>, shadow: &Shadow) -> Result<Self> {
        let ((tasks, take_tasks), (tell, verdicts), cancel) = (mpsc::channel(), mpsc::channel(), Stop::default());
        let mut workshop = shadow.workshop(&cancel);
        threads::spawn("checksum", move || {
            for Task { table, rows, pointers, theirs } in take_tasks {
                let is_equal = crate::base::catch_panic("a checksum", || {
                    Ok(workshop.checksum(&table, rows)?.0 == theirs && !workshop.is_misfiled(pointers)?)
                });
                // A verification that was given up has no listener.
                let _ = tell.send(is_equal.map(|is_equal| is_equal.then(|| table.name.clone())));
            }
            Ok(())
        })?;
        let unread = names.collect();
        let _cancel = StopOnDrop(cancel);
        Ok(Self { unread, awaited: 0, equal: BTreeSet::new(), rows_read: 0, tasks, verdicts, _cancel })
    }

    /// `theirs` is the source's checksum at the shadow's position.
    pub fn compare(&mut self, table: &Arc<Table>, theirs: u128, shadow: &Shadow) {
        self.unread.remove(&table.name);
        let rows = shadow.frozen_rows(table.version).filter(|_| shadow.states.of(table.version).is_whole());
        let task =
            |rows| Task { table: Arc::clone(table), rows, pointers: shadow.frozen_pointers(table.version), theirs };
        self.awaited += usize::from(rows.is_some_and(|rows| self.tasks.send(task(rows)).is_ok()));
    }

    pub fn is_done(&mut self) -> Result<bool> {
        for verdict in self.verdicts.try_iter() {
            self.equal.extend(verdict?);
            self.awaited -= 1;
        }
        Ok(self.unread.is_empty() && self.awaited == 0)
    }
}
