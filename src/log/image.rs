//! A copy of a log that may be in use. It opens as the log itself would after a crash at that moment.

use std::fs;
use std::path::{Path, PathBuf};

use super::LogPosition;
use super::recover::{FOLDER, MARKER_FILE, names_in};
use super::served::{FIRST_SERVED_FILE, THINNED_FILE};
use crate::base::{OnDisk, Result, if_present};

/// It is taken in two steps. What stands at a position of the log, as a store does, must be copied between them.
pub struct LogImage {
    log: PathBuf,
    copy: PathBuf,
    first_file: Option<u32>,
}

fn file_numbers(folder: &Path) -> impl Iterator<Item = u32> {
    names_in(folder).unwrap_or_default().into_iter().filter_map(|name| LogPosition::parse_file_name(&name))
}

/// Whether a run has begun the log of this data directory.
pub fn has_log(data_dir: &Path) -> bool {
    file_numbers(&data_dir.join(FOLDER)).next().is_some()
}

impl LogImage {
    /// Copies what the sinks have stored into the folder `image`.
    pub fn begin(data_dir: &Path, image: &Path) -> Result<Self> {
        let log = data_dir.join(FOLDER);
        let this = Self { first_file: file_numbers(&log).min(), log, copy: image.join(FOLDER) };
        fs::create_dir(&this.copy).on(&this.copy)?;
        let mut names = names_in(&this.log).unwrap_or_default();
        // A cursor comes before the doubts about what it has passed.
        names.sort();
        names.iter().filter(|name| name.ends_with(".json")).try_for_each(|name| this.copy_file(name))?;
        this.copy_file(THINNED_FILE).map(|()| this)
    }

    fn copy_file(&self, name: &str) -> Result<()> {
        if_present(fs::copy(self.log.join(name), self.copy.join(name))).on(&self.copy).map(drop)
    }

    fn link(&self, name: &str) -> Result<()> {
        if_present(fs::hard_link(self.log.join(name), self.copy.join(name))).on(&self.copy).map(drop)
    }

    /// Returns the last file, which goes on growing, and how much of it belongs to the image. `None` if retention has
    /// removed a file meanwhile, or there is none.
    pub fn finish(self) -> Result<Option<(PathBuf, u64)>> {
        [MARKER_FILE, FIRST_SERVED_FILE].into_iter().try_for_each(|name| self.copy_file(name))?;
        let Some((first, last)) = self.first_file.zip(file_numbers(&self.log).max()) else { return Ok(None) };
        let name = |number| LogPosition::start_of(number).file_name();
        (first..=last).try_for_each(|number| self.link(&name(number)))?;
        let growing = self.copy.join(name(last));
        let Ok(length) = growing.metadata().map(|file| file.len()) else { return Ok(None) };
        // Each of these is written before the entries that need it.
        let names = names_in(&self.log).unwrap_or_default().into_iter();
        names.filter(|name| LogPosition::parse_batch_name(name).is_some()).try_for_each(|name| self.link(&name))?;
        ["tables", THINNED_FILE].into_iter().try_for_each(|name| self.copy_file(name))?;
        Ok(self.log.join(name(first)).exists().then_some((growing, length)))
    }
}
