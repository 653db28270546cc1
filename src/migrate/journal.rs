//! What a migration has begun, on disk in the data directory. Fields may only be added.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::alteration::RequestedChange;
use super::plan::Plan;
use crate::base::{Error, Kind, MIGRATIONS_FOLDER, OnDisk, Result, crash, sync_folder, to_json, write_atomically};
use crate::catalog::TableName;
use crate::chunk::Bound;
use crate::log::{ReadingPlace, RowKey};

const FILE: &str = "journal.json";
/// The copies of format 1 were filled without regard to the server's time zone and `sql_mode`.
const FORMAT: u32 = 2;

/// The stage that a migration has reached.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Phase {
    /// The copies may or may not have been made.
    Preparing,
    Copying,
    /// Keys and triggers may have been added that must go again. The point of no return may also have been passed.
    CuttingOver,
    /// There is no way back.
    Committed,
    Done,
}

/// All that a later run needs to resume or abort a migration.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Journal {
    format: u32,
    pub change: RequestedChange,
    pub plan: Plan,
    pub phase: Phase,
    pub progress: CopyProgress,
    /// What earlier migrations of the table have left for `--drop-old`.
    pub older_tables: Vec<TableName>,
    /// The copies were found equal to their tables as both were at the cut-over.
    #[serde(default)]
    pub is_confirmed: bool,
    /// What was found wrong after the point of no return.
    #[serde(default)]
    pub flaw: Option<Error>,
}

/// How far the copying has got.
/// A copy has its table's rows up to a bound, as they were at a place in the log or later, but for the pending ones.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct CopyProgress {
    pub tables: Vec<TableProgress>,
    pub place: Option<ReadingPlace>,
    /// Changes may have been missed, which only a comparison can find.
    pub is_in_doubt: bool,
}

/// How far one table has been copied, and which of its rows must be copied again.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct TableProgress {
    pub bound: Option<Bound>,
    /// All of the table has been copied, so the bound no longer counts.
    pub is_whole: bool,
    pub pending: Vec<RowKey>,
}

impl Journal {
    pub fn new(change: RequestedChange, plan: Plan, older_tables: Vec<TableName>) -> Self {
        let (phase, progress) = (Phase::Preparing, CopyProgress::default());
        Self { format: FORMAT, change, plan, phase, progress, older_tables, is_confirmed: false, flaw: None }
    }

    pub fn is_of_format_1(&self) -> bool {
        self.format == 1
    }

    /// Whether writes may be refused.
    pub fn is_in_cut_over(&self) -> bool {
        matches!(self.phase, Phase::CuttingOver | Phase::Committed)
    }

    /// An aborted migration has no tables. Its journal stays only to list the older ones.
    pub fn is_for(&self, change: &RequestedChange) -> bool {
        self.change == *change && !self.plan.tables.is_empty()
    }

    pub fn old_tables(&self) -> Vec<TableName> {
        let latest = self.plan.tables.iter().filter(|_| self.phase == Phase::Done).map(|table| &table.old);
        self.older_tables.iter().chain(latest).cloned().collect()
    }
}

/// One table's folder in the data directory.
pub(super) struct JournalFolder {
    path: PathBuf,
    lock: Option<File>,
}

impl JournalFolder {
    pub fn of(data_dir: &Path, table: &TableName) -> Self {
        Self { path: data_dir.join(MIGRATIONS_FOLDER).join(table.short_id()), lock: None }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes the folder, and keeps other processes out of it.
    pub fn lock(&mut self) -> Result<()> {
        if self.lock.is_some() {
            return Ok(());
        }
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path).on(&self.path)?;
        self.path.ancestors().skip(1).take(2).try_for_each(sync_folder)?;
        let file = File::open(&self.path).on(&self.path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                Err(Error::new(Kind::DataDir, "a migration of this table is running").remedy("wait for it, or stop it"))
            }
            outcome => outcome.map(|()| self.lock = Some(file)).map_err(Into::into).on(&self.path),
        }
    }

    pub fn read(&self) -> Result<Option<Journal>> {
        let path = self.path.join(FILE);
        let json = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.on(&path)?,
        };
        let damaged = |error: serde_json::Error| {
            Error::new(Kind::Damage, format!("{} is damaged: {error}", path.display()))
                .remedy("restore it from a copy, or see \"Without the journal\" in docs/online-changes.md")
        };
        let value: serde_json::Value = serde_json::from_slice(&json).map_err(damaged)?;
        if let Some(format) = value["format"].as_u64().filter(|&format| format > FORMAT.into()) {
            let cause = format!(
                "{} has format version {format}, and this fkrelay reads up to version {FORMAT}",
                path.display()
            );
            return Err(Error::new(Kind::DataDir, cause).remedy("run the newer fkrelay that wrote it"));
        }
        serde_json::from_value(value).map(Some).map_err(damaged)
    }

    pub fn write(&self, journal: &Journal) -> Result<()> {
        write_atomically(&self.path.join(FILE), &to_json(journal)?)
    }

    /// Records that `phase` begins.
    pub fn enter(&self, journal: &mut Journal, phase: Phase) -> Result<()> {
        let earlier = std::mem::replace(&mut journal.phase, phase);
        self.write(journal).inspect_err(|_| journal.phase = earlier)?;
        if phase >= Phase::CuttingOver {
            crash::point("migrate-step");
        }
        Ok(())
    }

    /// Removes the relays that the migration has run, but for the one in `kept`.
    pub fn remove_relays(&self, kept: Option<&Path>) -> Result<()> {
        for entry in fs::read_dir(&self.path).on(&self.path)? {
            let path = entry.on(&self.path)?.path();
            if path.is_dir() && Some(path.as_path()) != kept {
                fs::remove_dir_all(&path).on(&path)?;
            }
        }
        Ok(())
    }

    pub fn remove(&self) -> Result<()> {
        fs::remove_dir_all(&self.path).on(&self.path)
    }
}

impl Drop for JournalFolder {
    fn drop(&mut self) {
        // It goes only if it is empty, as after a refusal or an instant change.
        let _ = self.lock.as_ref().map(|_| fs::remove_dir(&self.path));
    }
}
