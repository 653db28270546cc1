//! Every table definition that the log refers to, by version.
//!
//! A table map's id in the log is its table's version, so a reader has the schema as of any
//! position without replaying DDL. The file is a run of checksummed events holding JSON.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, OpenOptions};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::reader::EventFile;
use crate::base::{Error, Kind, OnDisk, Result, crash, damage, to_json, write_atomically};
use crate::binlog::{Bytes, Event, Header, event};
use crate::catalog::Table;

/// The kind of a record that stands for removed definitions. It holds their number and their bytes.
const OMISSION: u8 = 1;

/// The file `log/tables`: it gives each new definition its version, and finds a definition by that.
pub(super) struct TableHistory {
    path: PathBuf,
    records: RwLock<Records>,
    census: Mutex<Option<Census>>,
}

struct Records {
    file: File,
    places: BTreeMap<u64, Range<u64>>,
    last_version: u64,
    end: u64,
    /// The file's length if nothing had been removed. It only grows, so `log/durable` can hold it.
    full_length: u64,
}

/// The definitions that were in use while one log file was being written. Any other that existed
/// then is named by no later file.
#[derive(Serialize, Deserialize)]
struct Census {
    file: u32,
    last_version: u64,
    in_use: BTreeSet<u64>,
}

impl Records {
    /// Opens the file for writing, and cuts a torn tail off.
    fn read(path: &Path, durable_length: u64) -> Result<Self> {
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path).on(path)?;
        let records = Self::index(file, path, durable_length)?;
        records.file.set_len(records.end).on(path).map(|()| records)
    }

    /// Anything unreadable past `durable_length` is a torn tail.
    fn index(file: File, path: &Path, durable_length: u64) -> Result<Self> {
        let mut records = Self { file, places: BTreeMap::new(), last_version: 0, end: 0, full_length: 0 };
        let mut events = EventFile::open(path, 0)?;
        let length = events.length()?;
        while records.end < length || records.full_length < durable_length {
            match events.next(length) {
                Ok(record) if record.event.header.kind == OMISSION => {
                    let mut fields = Bytes(record.event.body);
                    records.last_version += fields.u64()?;
                    records.full_length += fields.u64()?;
                    records.end += record.bytes.len() as u64;
                }
                Ok(record) => records.add(record.bytes.len() as u64),
                Err(error) if error.kind() == Kind::Damage && records.full_length >= durable_length => break,
                Err(error) => return Err(error),
            }
        }
        Ok(records)
    }

    fn add(&mut self, bytes: u64) {
        self.last_version += 1;
        self.places.insert(self.last_version, self.end..self.end + bytes);
        self.end += bytes;
        self.full_length += bytes;
    }

    fn framed(&self, place: &Range<u64>) -> std::io::Result<Vec<u8>> {
        let mut framed = vec![0; (place.end - place.start) as usize];
        self.file.read_exact_at(&mut framed, place.start).map(|()| framed)
    }

    /// The file's content with only the versions that `is_kept`.
    fn without_others(&self, is_kept: impl Fn(u64) -> bool) -> std::io::Result<Vec<u8>> {
        let (mut content, mut previous, mut omitted_bytes) = (Vec::new(), 0, self.full_length);
        let omit = |content: &mut Vec<u8>, versions: u64, bytes: u64| {
            let header = Header { kind: OMISSION, ..Header::default() };
            event::frame(content, header, 0, &[&versions.to_le_bytes(), &bytes.to_le_bytes()]);
        };
        for (&version, place) in self.places.iter().filter(|(version, _)| is_kept(**version)) {
            if version > previous + 1 {
                omit(&mut content, version - previous - 1, 0);
            }
            content.extend(self.framed(place)?);
            omitted_bytes -= place.end - place.start;
            previous = version;
        }
        omit(&mut content, self.last_version - previous, omitted_bytes);
        Ok(content)
    }
}

impl TableHistory {
    pub fn open(folder: &Path, durable_length: u64) -> Result<Self> {
        let path = folder.join("tables");
        // Without a census, removal only waits for the next one.
        let census = fs::read(census_path(&path)).ok().and_then(|json| serde_json::from_slice(&json).ok());
        Ok(Self { records: RwLock::new(Records::read(&path, durable_length)?), census: Mutex::new(census), path })
    }

    pub fn read_only(folder: &Path, durable_length: u64) -> Result<Self> {
        let path = folder.join("tables");
        let records = Records::index(File::open(&path).on(&path)?, &path, durable_length)?;
        Ok(Self { records: RwLock::new(records), census: Mutex::new(None), path })
    }

    pub fn versions(&self) -> Vec<u64> {
        self.records.read().places.keys().copied().collect()
    }

    pub fn length(&self) -> u64 {
        self.records.read().full_length
    }

    /// Gives each table its version. They are on disk when this returns.
    pub fn register<'a>(&self, tables: impl Iterator<Item = &'a mut Arc<Table>>) -> Result<()> {
        let records = self.records.read();
        let (mut encoded, mut lengths) = (Vec::new(), Vec::new());
        for table in tables {
            Arc::make_mut(table).version = records.last_version + 1 + lengths.len() as u64;
            let start = encoded.len();
            event::frame(&mut encoded, Header::default(), 0, &[&to_json(table)?]);
            lengths.push((encoded.len() - start) as u64);
        }
        if !lengths.is_empty() {
            records.file.write_all_at(&encoded, records.end).and_then(|()| records.file.sync_data()).on(&self.path)?;
            drop(records);
            let mut records = self.records.write();
            lengths.into_iter().for_each(|bytes| records.add(bytes));
        }
        Ok(())
    }

    pub fn get(&self, version: u64) -> Result<Arc<Table>> {
        let records = self.records.read();
        let missing = || damage(&self.path, records.end, format!("table version {version} is missing"));
        let place = records.places.get(&version).ok_or_else(missing)?;
        Event::parse(&records.framed(place).on(&self.path)?)
            .and_then(|event| serde_json::from_slice(event.body).map_err(|error| Error::unreadable(error.to_string())))
            .map_err(|error| damage(&self.path, place.start, error.cause()))
    }

    /// Removes the definitions that only removed log files named. It must be due. `in_use` are the
    /// versions that are needed at the log's end, which lies in `last_file` and must be on disk.
    pub fn trim(&self, last_file: u32, in_use: BTreeSet<u64>) -> Result<()> {
        let mut census = self.census.lock();
        if let Some(old) = &*census {
            let is_kept = |version: u64| version > old.last_version || old.in_use.contains(&version);
            let records = self.records.read();
            if !records.places.keys().all(|&version| is_kept(version)) {
                write_atomically(&self.path, &records.without_others(is_kept).on(&self.path)?)?;
                crash::point("log-tables-trimmed");
                drop(records);
                *self.records.write() = Records::read(&self.path, 0)?;
            }
        }
        let new = Census { file: last_file, last_version: self.records.read().last_version, in_use };
        write_atomically(&census_path(&self.path), &to_json(&new)?)?;
        *census = Some(new);
        Ok(())
    }

    /// Whether the file of the last census is gone.
    pub fn is_due_for_trim(&self, first_file: u32) -> bool {
        self.census.lock().as_ref().is_none_or(|census| census.file < first_file)
    }
}

fn census_path(tables: &Path) -> PathBuf {
    tables.with_file_name("tables-in-use.json")
}
