//! The data directory: private to its owner, locked against a second process, and versioned.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::{Error, Kind, OnDisk, Result, crash};

pub const FORMAT_VERSION: u32 = 5;
/// The names of the tables that the shadow does not keep, for `status`.
pub const NOT_KEPT_FILE: &str = "not-kept.json";
/// The tables that are set aside, each with the reason, for `status`.
pub const SET_ASIDE_FILE: &str = "set-aside.json";
/// The patterns for columns that starts have accepted, and which columns inherit their rules.
pub const COLUMN_RULES_FILE: &str = "column-rules.json";
/// The journals of `fkrelay migrate`, which may be there before any relay has been.
pub const MIGRATIONS_FOLDER: &str = "migrations";
/// The hard links of a backup that is under way.
pub const BACKUP_IMAGE_FOLDER: &str = "scratch/backup";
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
        require_owner(path)?;
        let lock = File::open(path).on(path)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(Error::disk(path, &error)),
            Err(TryLockError::WouldBlock) => {
                return Err(Error::new(Kind::DataDir, format!("{} is in use by another fkrelay", path.display()))
                    .remedy("stop that process, or give this one its own --data-dir"));
            }
        }
        let Format { id, .. } = match read_format(path)? {
            Some(found) => found,
            None => initialize(path)?,
        };
        fs::set_permissions(path, fs::Permissions::from_mode(0o700)).on(path)?;
        let scratch = path.join("scratch");
        if scratch.exists() {
            fs::remove_dir_all(&scratch).on(&scratch)?;
        }
        Ok(Self { path: path.to_owned(), id, _lock: lock })
    }

    /// The id of the data directory at `path`, read without locking it. `None` if there is none.
    pub fn read_id(path: &Path) -> Result<Option<String>> {
        Ok(read_format(path)?.map(|found| found.id))
    }

    /// Whether the data directory at `path` has this fkrelay's own format.
    pub fn has_present_format(path: &Path) -> Result<bool> {
        Ok(read_format(path)?.is_some_and(|found| found.format == FORMAT_VERSION))
    }

    /// Shuts older fkrelays out, before anything is written that they would misread.
    /// It is not part of `open`, since a full disk must get its room back first.
    pub(crate) fn upgrade_format(&self) -> Result<()> {
        if !Self::has_present_format(&self.path)? {
            let format = Format { format: FORMAT_VERSION, id: self.id.clone() };
            write_json(&self.path.join(FORMAT_FILE), &format)?;
            crash::point("format-upgraded");
        }
        Ok(())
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

    /// The folder for files that mean nothing after a restart.
    pub fn scratch(&self) -> Result<PathBuf> {
        self.folder("scratch")
    }
}

/// Root can write where another user's fkrelay runs, which could then not open what it wrote.
pub fn require_owner(path: &Path) -> Result<()> {
    // SAFETY: geteuid takes no pointer and cannot fail.
    let user = unsafe { libc::geteuid() };
    match fs::metadata(path.join(FORMAT_FILE)).map(|file| file.uid()) {
        Ok(owner) if owner != user => {
            let cause =
                format!("{} belongs to user {owner}, who could not open the files of user {user}", path.display());
            Err(Error::new(Kind::DataDir, cause).remedy(format!(
                "run the command as that user, with `sudo -u '#{owner}'`; or give the whole directory to this one, with `chown -R`"
            )))
        }
        _ => Ok(()),
    }
}

fn read_format(path: &Path) -> Result<Option<Format>> {
    let Some(found) = read_json::<Format>(&path.join(FORMAT_FILE))? else { return Ok(None) };
    if found.format > FORMAT_VERSION {
        let cause = format!(
            "{} has format version {}, and this fkrelay reads up to version {FORMAT_VERSION}",
            path.display(),
            found.format
        );
        return Err(Error::new(Kind::DataDir, cause).remedy("run the newer fkrelay that wrote it"));
    }
    Ok(Some(found))
}

fn initialize(path: &Path) -> Result<Format> {
    for entry in fs::read_dir(path).on(path)? {
        let name = entry.on(path)?.file_name();
        if name != "lost+found" && name != "format.new" && name != MIGRATIONS_FOLDER {
            let cause = format!("{} holds {name:?} and is not an fkrelay data directory", path.display());
            return Err(Error::new(Kind::DataDir, cause).remedy("give --data-dir an empty or new directory"));
        }
    }
    let format = Format { format: FORMAT_VERSION, id: format!("{:032x}", fastrand::u128(..)) };
    write_json(&path.join(FORMAT_FILE), &format)?;
    Ok(format)
}

/// After a crash, `path` holds either its old content or all of `content`.
pub fn write_atomically(path: &Path, content: &[u8]) -> Result<()> {
    let staged = path.with_extension("new");
    let mut file = File::create(&staged).on(&staged)?;
    if let Err(error) = file.write_all(content).and_then(|()| file.sync_all()) {
        // On a full disk, the part that was written holds room that is needed.
        let _ = fs::remove_file(&staged);
        return Err(Error::disk(&staged, &error));
    }
    fs::rename(&staged, path).on(path)?;
    path.parent().map_or(Ok(()), sync_folder)
}

/// `None` if the file is missing.
pub fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    outcome.map(Some).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

pub fn sync_folder(folder: &Path) -> Result<()> {
    File::open(folder).and_then(|handle| handle.sync_all()).on(folder)
}

pub fn to_json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(|error| Error::internal(error.to_string()))
}

/// `None` if the file is missing.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let json = if_present(fs::read(path)).on(path)?;
    json.map(|json| serde_json::from_slice(&json).map_err(|error| damage(path, 0, error))).transpose()
}

pub fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    write_atomically(path, &to_json(value)?)
}

pub fn damage(file: &Path, offset: u64, cause: impl std::fmt::Display) -> Error {
    Error::new(Kind::Damage, format!("{} is damaged at offset {offset}: {cause}", file.display()))
        .remedy("start with an empty data directory, which restores the latest backup or else takes a new snapshot")
}
