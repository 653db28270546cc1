//! The data directory: private to its owner, locked against a second process, and versioned.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Error, Kind, OnDisk, Result};

pub const FORMAT_VERSION: u32 = 1;
const FORMAT_FILE: &str = "format.json";

#[derive(Serialize, Deserialize)]
struct Format {
    format: u32,
    #[serde(default)]
    id: String,
}

pub struct DataDir {
    path: PathBuf,
    id: String,
    _lock: File,
}

impl DataDir {
    /// Creates the directory if need be, and locks it until this value is dropped.
    pub fn open(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).on(path)?;
        let lock = File::open(path).on(path)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(Error::disk(path, &error)),
            Err(TryLockError::WouldBlock) => {
                return Err(Error::new(Kind::DataDir, format!("{} is in use by another fkrelay", path.display()))
                    .remedy("stop that process, or give this one its own --data-dir"));
            }
        }
        let id = match Self::read_id(path)? {
            Some(id) => id,
            None => initialize(path)?,
        };
        fs::set_permissions(path, fs::Permissions::from_mode(0o700)).on(path)?;
        let dir = Self { path: path.to_owned(), id, _lock: lock };
        let scratch = dir.path.join("scratch");
        if scratch.exists() {
            fs::remove_dir_all(&scratch).on(&scratch)?;
        }
        Ok(dir)
    }

    /// The id of the data directory at `path`, read without locking it. `None` if there is none.
    pub fn read_id(path: &Path) -> Result<Option<String>> {
        let file = path.join(FORMAT_FILE);
        let bytes = match fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.on(&file)?,
        };
        let found: Format = serde_json::from_slice(&bytes).map_err(|error| damage(&file, 0, error))?;
        if found.format > FORMAT_VERSION {
            let cause = format!(
                "{} has format version {}, and this fkrelay reads up to version {FORMAT_VERSION}",
                path.display(),
                found.format
            );
            return Err(Error::new(Kind::DataDir, cause).remedy("run the newer fkrelay that wrote it"));
        }
        Ok(Some(found.id))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Random, and fixed at creation: positions mean nothing in a directory with another id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// A subfolder, created on first use.
    pub fn folder(&self, name: &str) -> Result<PathBuf> {
        let folder = self.path.join(name);
        if !folder.is_dir() {
            fs::create_dir_all(&folder).on(&folder)?;
            sync_folder(&self.path)?;
        }
        Ok(folder)
    }

    /// For files that mean nothing after a restart.
    pub fn scratch(&self) -> Result<PathBuf> {
        self.folder("scratch")
    }
}

fn initialize(path: &Path) -> Result<String> {
    for entry in fs::read_dir(path).on(path)? {
        let name = entry.on(path)?.file_name();
        if name != "lost+found" && name != "format.new" {
            let cause = format!("{} holds {name:?} and is not an fkrelay data directory", path.display());
            return Err(Error::new(Kind::DataDir, cause).remedy("give --data-dir an empty or new directory"));
        }
    }
    let format = Format { format: FORMAT_VERSION, id: format!("{:032x}", fastrand::u128(..)) };
    write_atomically(&path.join(FORMAT_FILE), &to_json(&format)?)?;
    Ok(format.id)
}

/// After a crash, `path` holds either its old content or all of `content`.
pub fn write_atomically(path: &Path, content: &[u8]) -> Result<()> {
    let staged = path.with_extension("new");
    let mut file = File::create(&staged).on(&staged)?;
    file.write_all(content).and_then(|()| file.sync_all()).on(&staged)?;
    fs::rename(&staged, path).on(path)?;
    path.parent().map_or(Ok(()), sync_folder)
}

pub fn sync_folder(folder: &Path) -> Result<()> {
    File::open(folder).and_then(|handle| handle.sync_all()).on(folder)
}

pub fn to_json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(|error| Error::internal(error.to_string()))
}

pub fn damage(file: &Path, offset: u64, cause: impl std::fmt::Display) -> Error {
    Error::new(Kind::Damage, format!("{} is damaged at offset {offset}: {cause}", file.display()))
        .remedy("restore the data directory from a copy, or start with an empty one for a new snapshot")
}
