//! A migration's files on the runner: its own relay and its watcher's log. Another runner does without them.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::journal::Journal;
use crate::base::{Error, Kind, MIGRATIONS_FOLDER, OnDisk, Result, if_present, sync_folder};
use crate::catalog::TableName;
use crate::sql::Endpoint;

/// Where format 1 kept the journal.
const JOURNAL_FILE: &str = "journal.json";

/// What stands in for a data directory if none is given. Each run finds the same one, and so what a killed run has left.
pub fn temporary_data_dir(source: &Endpoint) -> Result<PathBuf> {
    // SAFETY: geteuid takes no pointer and cannot fail.
    let user = unsafe { libc::geteuid() };
    let home = std::env::temp_dir().join(format!("fkrelay-{user}"));
    DirBuilder::new().recursive(true).mode(0o700).create(&home).on(&home)?;
    let found = fs::symlink_metadata(&home).on(&home)?;
    if !found.is_dir() || found.uid() != user || found.mode() & 0o077 != 0 {
        return Err(Error::new(Kind::DataDir, format!("{} is not this user's alone", home.display()))
            .remedy("remove it, or give --data-dir"));
    }
    let server = xxhash_rust::xxh3::xxh3_64(format!("{}:{}", source.host, source.port).as_bytes());
    Ok(home.join(format!("{server:016x}")))
}

/// One table's folder in the data directory.
pub(super) struct Folder {
    path: PathBuf,
    lock: Option<File>,
}

impl Folder {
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
        let file = File::open(&self.path).on(&self.path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                Err(Error::new(Kind::DataDir, "a migration of this table is running").remedy("wait for it, or stop it"))
            }
            outcome => outcome.map(|()| self.lock = Some(file)).map_err(Into::into).on(&self.path),
        }
    }

    /// The journal that an earlier version has left here.
    pub fn stored_journal(&self) -> Result<Option<Journal>> {
        let path = self.path.join(JOURNAL_FILE);
        if_present(fs::read(&path))
            .on(&path)?
            .map(|json| Journal::parse(&json, &path.display().to_string()))
            .transpose()
    }

    pub fn remove_stored_journal(&self) -> Result<()> {
        fs::remove_file(self.path.join(JOURNAL_FILE)).on(&self.path)?;
        sync_folder(&self.path)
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

impl Drop for Folder {
    fn drop(&mut self) {
        // It goes only if it is empty, as after a refusal or an instant change.
        let _ = self.lock.as_ref().map(|_| fs::remove_dir(&self.path));
    }
}
