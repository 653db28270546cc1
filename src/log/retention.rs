//! Removing old files.

use std::fs;
use std::time::Duration;

use serde::Deserialize;
use smart_default::SmartDefault;

use super::handle::Log;
use super::position::LogPosition;
use crate::base::{OnDisk, Period, Result, Size};

/// How large the log's files grow, and how much of the log is kept for how long.
#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A file ends after the transaction that takes it past this size.
    #[default(Size::mib(128))]
    pub file_size: Size,
    #[default(Size::mib(10 << 10))]
    pub retain_size: Size,
    #[default(Period::seconds(7 * 86_400))]
    pub retain_age: Period,
}

impl Settings {
    /// The log gets half of a volume that it could otherwise fill, unless the user has chosen a size that fits.
    pub(crate) fn fit_to_volume(&mut self, volume_bytes: u64) {
        let is_chosen = self.retain_size != Self::default().retain_size && self.retain_size.0 < volume_bytes;
        if !is_chosen && self.retain_size.0 > volume_bytes / 2 {
            (self.retain_size, self.file_size) =
                (Size(volume_bytes / 2), Size(self.file_size.0.min(volume_bytes / 16)));
        }
    }
}

/// A log file, with the batches that it notes.
struct Footprint {
    number: u32,
    bytes: u64,
    age: Duration,
}

impl Log {
    pub fn disk_bytes(&self) -> u64 {
        self.footprints().iter().map(|footprint| footprint.bytes).sum()
    }

    pub(super) fn batch_bytes_of(&self, file: u32) -> u64 {
        self.0.state.lock().batch_bytes.get(&file).copied().unwrap_or(0)
    }

    /// Removes the oldest files while the log is too large or they are too old, but never the
    /// last file, nor one that is pinned.
    pub fn enforce_retention(&self, settings: &Settings) -> Result<()> {
        let (footprints, mut has_batches_up_to) = (self.footprints(), None);
        let mut total: u64 = footprints.iter().map(|footprint| footprint.bytes).sum();
        for Footprint { number, bytes, age } in footprints {
            if total <= settings.retain_size.0 && age <= settings.retain_age.0 {
                break;
            }
            let mut state = self.0.state.lock();
            if number >= self.tip().position.file || state.pins.values().any(|pin| pin.file <= number) {
                break;
            }
            state.files.remove(&number);
            has_batches_up_to = state.batch_bytes.remove(&number).map(|_| number).or(has_batches_up_to);
            drop(state);
            // The log file goes first: batches without one are swept up at the next start.
            fs::remove_file(self.path_of(number)).on(&self.path_of(number))?;
            total -= bytes;
            tracing::info!("removed {} from the log", LogPosition::start_of(number).file_name());
        }
        has_batches_up_to.map_or(Ok(()), |last| self.remove_batches(last))
    }

    /// Removes the batches of the log files up to `last`.
    fn remove_batches(&self, last: u32) -> Result<()> {
        for entry in fs::read_dir(self.folder()).on(self.folder())? {
            let entry = entry.on(self.folder())?;
            if entry.file_name().to_str().and_then(LogPosition::parse_batch_name).is_some_and(|it| it.file <= last) {
                fs::remove_file(entry.path()).on(&entry.path())?;
            }
        }
        Ok(())
    }

    /// Oldest first.
    fn footprints(&self) -> Vec<Footprint> {
        let footprint = |number: u32| {
            // Retention may have removed it just now.
            let file = self.path_of(number).metadata().ok()?;
            let age = file.modified().ok().and_then(|time| time.elapsed().ok()).unwrap_or_default();
            Some(Footprint { number, bytes: file.len() + self.batch_bytes_of(number), age })
        };
        self.files().iter().filter_map(|file| footprint(file.number)).collect()
    }
}
