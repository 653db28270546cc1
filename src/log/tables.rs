//! Every table definition that the log refers to, by version.
//!
//! A table map's id in the log is its table's version, so a reader has the schema as of any
//! position without replaying DDL. The file is a run of checksummed events holding JSON.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;

use super::reader::EventFile;
use crate::binlog::{Event, Header, event};
use crate::catalog::Table;
use crate::data_dir::{damage, to_json};
use crate::error::{Error, Kind, OnDisk, Result};

pub(super) struct TableHistory {
    path: PathBuf,
    file: File,
    /// Version `n` lies between boundaries `n - 1` and `n`.
    boundaries: RwLock<Vec<u64>>,
}

impl TableHistory {
    /// Anything unreadable past `durable_length` is a torn tail.
    pub fn open(folder: &Path, durable_length: u64) -> Result<Self> {
        let path = folder.join("tables");
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(&path).on(&path)?;
        let mut events = EventFile::open(&path, 0)?;
        let length = events.length()?;
        let mut boundaries = vec![0];
        let mut whole = 0;
        while whole < length.max(durable_length) {
            match events.next(length) {
                Ok(_) => whole = events.offset(),
                Err(error) if error.kind() == Kind::Damage && whole >= durable_length => break,
                Err(error) => return Err(error),
            }
            boundaries.push(whole);
        }
        file.set_len(whole).on(&path)?;
        Ok(Self { path, file, boundaries: RwLock::new(boundaries) })
    }

    pub fn length(&self) -> u64 {
        self.boundaries.read().last().copied().unwrap_or(0)
    }

    /// Gives each table its version. They are on disk when this returns.
    pub fn register<'a>(&self, tables: impl Iterator<Item = &'a mut Arc<Table>>) -> Result<()> {
        let (start, first_version) = (self.length(), self.boundaries.read().len());
        let (mut encoded, mut added) = (Vec::new(), Vec::new());
        for table in tables {
            Arc::make_mut(table).version = (first_version + added.len()) as u64;
            event::frame(&mut encoded, Header::default(), 0, &[&to_json(table)?]);
            added.push(start + encoded.len() as u64);
        }
        if !added.is_empty() {
            self.file.write_all_at(&encoded, start).and_then(|()| self.file.sync_data()).on(&self.path)?;
            self.boundaries.write().extend(added);
        }
        Ok(())
    }

    pub fn get(&self, version: u64) -> Result<Arc<Table>> {
        let place = usize::try_from(version).ok().and_then(|version| {
            let boundaries = self.boundaries.read();
            Some((*boundaries.get(version.checked_sub(1)?)?, *boundaries.get(version)?))
        });
        let (start, end) =
            place.ok_or_else(|| damage(&self.path, self.length(), format!("table version {version} is missing")))?;
        let mut framed = vec![0; (end - start) as usize];
        self.file.read_exact_at(&mut framed, start).on(&self.path)?;
        Event::parse(&framed)
            .and_then(|event| serde_json::from_slice(event.body).map_err(|error| Error::unreadable(error.to_string())))
            .map_err(|error| damage(&self.path, start, error.cause()))
    }
}
