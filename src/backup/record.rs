//! How the last backup has ended, for `status`, the metrics and the schedule. It is no harm if this is lost.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::{Error, Kind, read_json, write_json};

const FILE: &str = "backup.json";

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct BackupRecord {
    /// When the last whole backup was begun, in seconds since 1970.
    pub taken_at: Option<u64>,
    /// Why the last attempt has failed, if it has.
    pub failure: Option<String>,
}

impl BackupRecord {
    /// `None` if no backup has been tried.
    pub fn read(data_dir: &Path) -> Option<Self> {
        read_json(&data_dir.join(FILE)).ok()?
    }

    pub(super) fn note(data_dir: &Path, began_at: u64, failure: Option<&Error>) {
        let record = match failure {
            None => Self { taken_at: Some(began_at), failure: None },
            Some(error) if error.kind() == Kind::Stopped => return,
            Some(error) => Self { failure: Some(error.in_one_line()), ..Self::read(data_dir).unwrap_or_default() },
        };
        let _ = write_json(&data_dir.join(FILE), &record);
    }
}
