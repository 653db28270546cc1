//! Which of the log's files replication clients get.
//!
//! While the first snapshot is read in chunks, the log can lack cascades. So clients get nothing
//! until it is over, and then no file that lacks one. The same holds after a run that has **thinned** the log, by
//! leaving out what only clients would need.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use super::handle::{Log, LogFile};
use super::recover::FOLDER;
use crate::base::{OnDisk, Result, damage, if_present, sync_folder, write_atomically};

/// It holds the number of the first file that is served. Without it, all are.
pub(super) const FIRST_SERVED_FILE: &str = "first-served";
const NONE_YET: u32 = 0;
/// It exists from the first thing that is left out until clients are served again.
pub(super) const THINNED_FILE: &str = "thinned";

/// What the two files say.
pub(super) struct Served {
    first: AtomicU32,
    is_thinned: AtomicBool,
}

impl Served {
    pub fn read(folder: &Path) -> Result<Self> {
        let is_thinned = fs::exists(folder.join(THINNED_FILE)).on(folder)?;
        Ok(Self { first: read_first_served(folder)?.into(), is_thinned: is_thinned.into() })
    }
}

fn read_first_served(folder: &Path) -> Result<u32> {
    let path = folder.join(FIRST_SERVED_FILE);
    let Some(text) = if_present(fs::read_to_string(&path)).on(&path)? else { return Ok(1) };
    text.trim().parse().map_err(|error| damage(&path, 0, error))
}

/// Whether the first snapshot is unfinished, in a data directory that is not open.
pub fn is_in_first_snapshot(data_dir: &Path) -> bool {
    read_first_served(&data_dir.join(FOLDER)).is_ok_and(|file| file == NONE_YET)
}

impl Log {
    pub(crate) fn is_in_first_snapshot(&self) -> bool {
        self.first_served() == NONE_YET
    }

    pub(crate) fn begin_first_snapshot(&self) -> Result<()> {
        self.serve_from(NONE_YET)
    }

    /// Ends the first snapshot.
    pub(crate) fn serve_from(&self, file: u32) -> Result<()> {
        write_atomically(&self.folder().join(FIRST_SERVED_FILE), format!("{file}\n").as_bytes())?;
        self.0.served.first.store(file, Ordering::SeqCst);
        Ok(())
    }

    /// To be called before the log or the shadow leaves out anything that a client would need.
    pub(crate) fn note_thinned(&self) -> Result<()> {
        if !self.is_thinned() {
            write_atomically(&self.folder().join(THINNED_FILE), b"")?;
            self.0.served.is_thinned.store(true, Ordering::SeqCst);
        }
        Ok(())
    }

    pub(crate) fn is_thinned(&self) -> bool {
        self.0.served.is_thinned.load(Ordering::SeqCst)
    }

    /// Says that nothing is left out from `file` on.
    pub(crate) fn end_thinning(&self, file: u32) -> Result<()> {
        self.serve_from(file)?;
        let path = self.folder().join(THINNED_FILE);
        fs::remove_file(&path).on(&path).and_then(|()| sync_folder(self.folder()))?;
        self.0.served.is_thinned.store(false, Ordering::SeqCst);
        Ok(())
    }

    fn first_served(&self) -> u32 {
        self.0.served.first.load(Ordering::SeqCst)
    }

    /// The files that replication clients get, oldest first.
    pub(crate) fn served_files(&self) -> Vec<Arc<LogFile>> {
        self.files().into_iter().filter(|file| file.number >= self.first_served()).collect()
    }

    pub(crate) fn served_file(&self, number: u32) -> Option<Arc<LogFile>> {
        self.file(number).filter(|_| number >= self.first_served())
    }
}
