//! A data directory as it is at one moment, held in its scratch folder by hard links. It needs no help from a running
//! fkrelay, and opens as the directory would after a crash.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::manifest::Stamp;
use crate::base::{BACKUP_IMAGE_FOLDER, COLUMN_RULES_FILE, DataDir, Error, Kind, OnDisk, Result, require_owner};
use crate::log::{LogImage, has_log};
use crate::store::link_checkpoint;

/// What a backup has beside the log, which comes last.
pub(super) const STORES: [&str; 2] = ["shadow", "ledger"];

const MOST_ATTEMPTS: u32 = 50;

/// Dropping it gives back the room of the files that fkrelay has removed since.
pub(super) struct Image {
    /// The data directory's id.
    pub directory: String,
    pub folder: PathBuf,
    /// Each file's path within the folder.
    pub files: Vec<(String, Stamp)>,
    _lock: File,
}

impl Image {
    pub fn take(data_dir: &Path) -> Result<Self> {
        require_owner(data_dir)?;
        let directory = DataDir::read_id(data_dir)?.filter(|_| has_log(data_dir));
        let Some(directory) = directory.filter(|_| DataDir::has_present_format(data_dir).unwrap_or(false)) else {
            let cause = format!("{} is empty, or has the format of an older fkrelay", data_dir.display());
            return Err(Error::config(cause).remedy("start `fkrelay run` on it first"));
        };
        // The log's folder outlives a restart, which empties the scratch folder.
        let lock = File::open(data_dir.join("log")).on(data_dir)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                let cause = format!("another backup of {} is under way", data_dir.display());
                return Err(Error::new(Kind::DataDir, cause).remedy("wait for it to end"));
            }
            outcome => outcome.map_err(std::io::Error::from).on(data_dir)?,
        }
        let mut image = Self { directory, folder: data_dir.join(BACKUP_IMAGE_FOLDER), files: Vec::new(), _lock: lock };
        for _ in 0..MOST_ATTEMPTS {
            if let Some(growing) = image.link(data_dir)? {
                return image.list(Path::new(""), &growing).map(|()| image);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Err(Error::new(Kind::Connection, "the data directory's files keep going away, or one is missing")
            .remedy("try again; if it lasts, see `fkrelay status`"))
    }

    /// A start of fkrelay removes the image, and so does a lack of room. Its list may then have missed files.
    pub fn require_whole(&self) -> Result<()> {
        self.files.iter().try_for_each(|(path, _)| self.folder.join(path).metadata().map(drop).on(&self.folder))
    }

    /// Returns the log's last file and its length, or `None` if a file has gone meanwhile.
    fn link(&self, data_dir: &Path) -> Result<Option<(PathBuf, u64)>> {
        let _ = fs::remove_dir_all(&self.folder);
        fs::create_dir_all(&self.folder).on(&self.folder)?;
        let log = LogImage::begin(data_dir, &self.folder)?;
        for store in STORES {
            if !link_checkpoint(&data_dir.join(store), &self.folder.join(store))? {
                return Ok(None);
            }
        }
        let growing = log.finish()?;
        if data_dir.join(COLUMN_RULES_FILE).exists() {
            fs::copy(data_dir.join(COLUMN_RULES_FILE), self.folder.join(COLUMN_RULES_FILE)).on(data_dir)?;
        }
        Ok(growing)
    }

    fn list(&mut self, within: &Path, growing: &(PathBuf, u64)) -> Result<()> {
        for entry in fs::read_dir(self.folder.join(within)).on(&self.folder)? {
            let entry = entry.on(&self.folder)?;
            let (path, file) = (within.join(entry.file_name()), entry.metadata().on(&self.folder)?);
            if file.is_dir() {
                self.list(&path, growing)?;
                continue;
            }
            let bytes = if entry.path() == growing.0 { growing.1 } else { file.len() };
            let modified = file.mtime().max(0) as u64 * 1_000_000_000 + file.mtime_nsec() as u64;
            self.files.push((path.to_string_lossy().into_owned(), Stamp { bytes, inode: file.ino(), modified }));
        }
        Ok(())
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}
