//! How far each sink has delivered.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::handle::Log;
use super::position::LogPosition;
use super::recover::FOLDER;
use crate::data_dir::{DataDir, damage, to_json, write_atomically};
use crate::error::{OnDisk, Result};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    /// Every entry before this position is delivered.
    pub position: LogPosition,
    /// How much of the next entry is delivered too, in the sink's own count.
    pub delivered: u64,
}

const PREFIX: &str = "cursor-";

/// Whether any sink has ever read this data directory's log.
pub fn has_cursor(dir: &DataDir) -> bool {
    let entries = fs::read_dir(dir.path().join(FOLDER)).into_iter().flatten().flatten();
    entries.into_iter().any(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX))
}

impl Log {
    /// Reads a sink's cursor and pins the log there. `name` becomes part of a file name.
    pub fn load_cursor(&self, name: &str) -> Result<Option<Cursor>> {
        let path = self.cursor_path(name);
        let json = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.on(&path)?,
        };
        let cursor: Cursor = serde_json::from_slice(&json).map_err(|error| damage(&path, 0, error))?;
        self.pin(name, cursor.position);
        Ok(Some(cursor))
    }

    /// Stores the cursor durably, which costs two syncs, and moves the pin.
    pub fn save_cursor(&self, name: &str, cursor: Cursor) -> Result<()> {
        write_atomically(&self.cursor_path(name), &to_json(&cursor)?)?;
        self.pin(name, cursor.position);
        Ok(())
    }

    fn cursor_path(&self, name: &str) -> PathBuf {
        self.folder().join(format!("{PREFIX}{name}.json"))
    }
}
