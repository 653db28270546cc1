//! What the ledger knows of one name, beside its entries. It is stored in checkpoints, so fields may only be added.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::{Result, since_epoch};
use crate::catalog::Table;
use crate::chunk::Extent;
use crate::log::{Log, RepairCause};

/// The epoch of an entry whose row was published without some cells.
pub(super) const UNSURE: u64 = 0;

/// What consumers hold under one table name, and how far its comparison with the source has got.
#[derive(Clone, Serialize, Deserialize)]
pub struct Book {
    pub(super) shelf: Shelf,
    /// Records under keys that the table no longer has. All are to be deleted.
    pub(super) former: Vec<Shelf>,
    /// Since when no table with a key has the name. Its records stay, in case one comes.
    pub(super) absent_since: Option<u64>,
    pub baseline: Baseline,
    /// Hashes can be compared only within an epoch. A new one begins when a column goes.
    pub(super) epoch: u64,
    /// Consumers have the right values of rows from this epoch on, as far as the log tells.
    pub(super) trusted_epoch: u64,
    /// Why consumers are known to differ from the source, or may.
    pub due: Option<RepairCause>,
    pub pass: Pass,
    /// When the last whole comparison began. Like the next, it is in seconds since 1970.
    pub agreed_at: Option<u64>,
    /// When that comparison ended, or the book was begun.
    pub checked_at: u64,
    /// Its rows take more than one chunk.
    pub is_large: bool,
    /// Its rows cannot be read in chunks.
    pub is_read_whole: bool,
    /// A member of the standby group waits for a pass that begins after it asked.
    #[serde(skip)]
    pub is_asked_for: bool,
    /// Grows with whatever makes a reading of the table useless.
    #[serde(skip)]
    pub revision: u64,
}

/// The entries that are filed under one kind of key.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Shelf {
    /// Its keys in the store begin with this.
    pub id: u64,
    pub version: u64,
    /// That definition, once the log may forget it.
    pub retired: Option<Arc<Table>>,
    /// The columns of the records' key, if `output.key_columns` chooses it.
    pub chosen_key: Vec<String>,
}

/// Whether the entries are all that consumers hold.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Baseline {
    Complete,
    /// They will be once the table's snapshot has passed.
    Awaited,
    /// The next comparison enters the rows that it finds, as they are.
    Unknown,
}

/// One comparison of the whole table.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Pass {
    pub extent: Extent,
    pub began_at: Option<u64>,
    /// Something has happened that the part compared so far may not show.
    pub must_repeat: bool,
    /// A difference has had the shadow read again. If that finds nothing, what still differs is published from here.
    pub has_mended_shadow: bool,
}

impl Shelf {
    pub fn table(&self, log: &Log) -> Result<Arc<Table>> {
        self.retired.clone().map_or_else(|| log.table(self.version), Ok)
    }
}

impl Book {
    pub(super) fn new(shelf: Shelf, baseline: Baseline) -> Self {
        Self {
            shelf,
            former: Vec::new(),
            absent_since: None,
            baseline,
            epoch: UNSURE + 1,
            trusted_epoch: UNSURE + 1,
            due: None,
            pass: Pass::default(),
            agreed_at: None,
            // Until its first pass, the ledger could not tell which rows DDL has removed.
            checked_at: if baseline == Baseline::Complete { since_epoch().as_secs() } else { 0 },
            is_large: false,
            is_read_whole: false,
            is_asked_for: false,
            revision: 0,
        }
    }

    /// The version of the table that has the name, if one does.
    pub fn version(&self) -> Option<u64> {
        self.absent_since.is_none().then_some(self.shelf.version)
    }

    /// A pass that is due already goes on to its end first, or constant mishaps would never let it get there.
    pub(super) fn fall_due(&mut self, cause: RepairCause) {
        if self.due.is_some() && !cause.is_ddl() {
            self.pass.must_repeat = true;
        } else {
            (self.pass, self.revision) = (Pass::default(), self.revision + 1);
        }
        self.due = self.due.max(Some(cause));
    }

    /// Whether its pass comes first, and at full pace.
    pub fn is_pressing(&self) -> bool {
        (self.due.is_some() || self.is_asked_for) && self.version().is_some()
    }

    pub fn ask_for_pass(&mut self) {
        if self.due.is_some() {
            self.pass.must_repeat |= self.pass.began_at.is_some();
        } else {
            self.pass = Pass { has_mended_shadow: self.pass.has_mended_shadow, ..Pass::default() };
        }
        self.is_asked_for = true;
    }

    /// Has the next pass publish every row.
    pub(super) fn distrust_all(&mut self) {
        self.epoch += 1;
        self.trusted_epoch = self.epoch;
    }

    pub fn end_pass(&mut self) {
        let (pass, now) = (std::mem::take(&mut self.pass), since_epoch().as_secs());
        (self.baseline, self.checked_at) = (Baseline::Complete, now);
        if !pass.must_repeat {
            (self.due, self.is_asked_for, self.agreed_at) = (None, false, pass.began_at.or(Some(now)));
        }
    }
}
