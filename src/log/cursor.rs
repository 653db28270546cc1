//! How far each sink has delivered.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::handle::Log;
use super::position::LogPosition;
use super::recover::{FOLDER, names_in};
use crate::base::{DataDir, Kind, OnDisk, Result, damage, read_json, to_json, write_atomically};

/// A reader's place in the log, which may lie in the middle of an entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    /// Every entry before this position is delivered.
    pub position: LogPosition,
    /// How much of the next entry is delivered too, in the sink's own count.
    pub delivered: u64,
}

/// A cursor as its file has it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct CursorFile {
    position: LogPosition,
    delivered: u64,
    /// Earlier versions wrote none.
    checksum: Option<u32>,
}

impl Cursor {
    /// Before the entry at `position`.
    pub fn at(position: LogPosition) -> Self {
        Self { position, delivered: 0 }
    }

    fn checksum(self) -> u32 {
        let fields = [self.position.file.into(), self.position.offset, self.delivered];
        crc32fast::hash(fields.map(u64::to_le_bytes).as_flattened())
    }
}

const PREFIX: &str = "cursor-";

/// Whether any sink has ever read this data directory's log.
pub fn has_cursor(dir: &DataDir) -> bool {
    !sink_names(&dir.path().join(FOLDER)).is_empty()
}

/// The sinks that have a cursor in the log's `folder`.
pub fn sink_names(folder: &Path) -> Vec<String> {
    let files = names_in(folder).unwrap_or_default().into_iter();
    files.filter_map(|file| Some(file.strip_prefix(PREFIX)?.strip_suffix(".json")?.to_owned())).collect()
}

/// Takes no new room, and is atomic all the same: a cursor lies within one sector.
fn overwrite(path: &Path, mut json: Vec<u8>) -> Result<()> {
    json.resize(json.len().max(128), b' ');
    let file = OpenOptions::new().write(true).open(path).on(path)?;
    file.write_all_at(&json, 0).and_then(|()| file.sync_data()).on(path)
}

impl Log {
    /// Reads a sink's cursor and pins the log there. `name` becomes part of a file name.
    pub fn load_cursor(&self, name: &str) -> Result<Option<Cursor>> {
        Ok(self.read_cursor(name)?.inspect(|cursor| self.pin(name, cursor.position)))
    }

    /// Whether the sink could go on from its cursor. One whose cursor is damaged goes back to the oldest file.
    pub(crate) fn has_place_for(&self, name: &str) -> bool {
        self.read_cursor(name).map_or(true, |cursor| cursor.is_some_and(|it| self.file(it.position.file).is_some()))
    }

    pub(crate) fn remove_cursor(&self, name: &str) -> Result<()> {
        fs::remove_file(self.cursor_path(name)).on(&self.cursor_path(name))
    }

    fn read_cursor(&self, name: &str) -> Result<Option<Cursor>> {
        let path = self.cursor_path(name);
        let Some(CursorFile { position, delivered, checksum }) = read_json(&path)? else { return Ok(None) };
        let cursor = Cursor { position, delivered };
        if checksum.is_some_and(|checksum| checksum != cursor.checksum()) {
            return Err(damage(&path, 0, "its checksum is wrong"));
        }
        Ok(Some(cursor))
    }

    /// Stores the cursor durably, which costs two syncs, and moves the pin.
    pub fn save_cursor(&self, name: &str, cursor: Cursor) -> Result<()> {
        let file =
            CursorFile { position: cursor.position, delivered: cursor.delivered, checksum: Some(cursor.checksum()) };
        let (path, json) = (self.cursor_path(name), to_json(&file)?);
        match write_atomically(&path, &json) {
            Err(error) if error.kind() == Kind::DiskFull && path.exists() => overwrite(&path, json)?,
            outcome => outcome?,
        }
        self.pin(name, cursor.position);
        Ok(())
    }

    fn cursor_path(&self, name: &str) -> PathBuf {
        self.folder().join(format!("{PREFIX}{name}.json"))
    }
}
