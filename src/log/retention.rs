//! Removing old files.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use serde::Deserialize;

use super::handle::Log;
use super::position::LogPosition;
use crate::error::{OnDisk, Result};
use crate::units::{Period, Size};

/// How large the log's files grow, and how much of the log is kept for how long.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A file ends after the transaction that takes it past this size.
    pub file_size: Size,
    pub retain_size: Size,
    pub retain_age: Period,
}

impl Default for Settings {
    fn default() -> Self {
        Self { file_size: Size::mib(128), retain_size: Size::mib(10 << 10), retain_age: Period::seconds(7 * 86_400) }
    }
}

/// A log file and the batches that it notes.
#[derive(Default)]
struct Footprint {
    batches: Vec<PathBuf>,
    bytes: u64,
    age: Duration,
}

impl Log {
    pub fn disk_bytes(&self) -> Result<u64> {
        Ok(self.footprints()?.values().map(|footprint| footprint.bytes).sum())
    }

    pub(super) fn batch_bytes_of(&self, file: u32) -> Result<u64> {
        let batches = self.footprints()?.remove(&file).unwrap_or_default().batches;
        Ok(batches.iter().filter_map(|path| path.metadata().ok()).map(|metadata| metadata.len()).sum())
    }

    /// Removes the oldest files while the log is too large or they are too old, but never the
    /// last file, nor one that is pinned.
    pub fn enforce_retention(&self, settings: &Settings) -> Result<()> {
        let footprints = self.footprints()?;
        let mut total: u64 = footprints.values().map(|footprint| footprint.bytes).sum();
        for (number, footprint) in footprints {
            if total <= settings.retain_size.0 && footprint.age <= settings.retain_age.0 {
                break;
            }
            let mut state = self.0.state.lock();
            if number >= self.tip().position.file || state.pins.values().any(|pin| pin.file <= number) {
                break;
            }
            state.files.remove(&number);
            drop(state);
            // The log file goes first: batches without one are swept up at the next start.
            for path in [self.path_of(number)].iter().chain(&footprint.batches) {
                fs::remove_file(path).on(path)?;
            }
            total -= footprint.bytes;
            tracing::info!("removed {} from the log", LogPosition::start_of(number).file_name());
        }
        Ok(())
    }

    fn footprints(&self) -> Result<BTreeMap<u32, Footprint>> {
        let mut footprints = BTreeMap::<u32, Footprint>::new();
        for entry in fs::read_dir(self.folder()).on(self.folder())? {
            let entry = entry.on(self.folder())?;
            let (Ok(name), Ok(metadata)) = (entry.file_name().into_string(), entry.metadata()) else { continue };
            if let Some(number) = LogPosition::parse_file_name(&name) {
                let footprint = footprints.entry(number).or_default();
                footprint.bytes += metadata.len();
                footprint.age = metadata
                    .modified()
                    .ok()
                    .and_then(|time| SystemTime::now().duration_since(time).ok())
                    .unwrap_or_default();
            } else if let Some(position) = LogPosition::parse_batch_name(&name) {
                let footprint = footprints.entry(position.file).or_default();
                footprint.bytes += metadata.len();
                footprint.batches.push(entry.path());
            }
        }
        Ok(footprints)
    }
}
