//! Free space on the data directory's volume, and a reserve of it for when it runs out.
//!
//! Getting room back takes room: the log must start a new file, and the shadow must be stored,
//! before retention may remove anything.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::base::{Error, OnDisk, Result};

const RESERVE_FILE: &str = "reserve";
const LARGEST_RESERVE: u64 = 8 << 20;

/// Watches the free space on the data directory's volume, and holds the reserve.
pub struct Room {
    folder: PathBuf,
    /// With less free space than this, nothing more is read from the source.
    floor: u64,
    reserve: u64,
    pub volume_bytes: u64,
}

impl Room {
    /// `wanted_floor` is lowered on a small volume.
    pub fn of(folder: &Path, wanted_floor: u64) -> Result<Self> {
        let (_, total) = free_and_total(folder)?;
        Ok(Self {
            folder: folder.to_owned(),
            floor: wanted_floor.min(total / 16),
            reserve: LARGEST_RESERVE.min(total / 32),
            volume_bytes: total,
        })
    }

    /// Whether there is room to go on. The reserve is given up when there is not, and taken again when there is.
    pub fn check(&self) -> Result<bool> {
        let (path, (free, _)) = (self.folder.join(RESERVE_FILE), free_and_total(&self.folder)?);
        let missing = self.reserve.saturating_sub(fs::metadata(&path).map_or(0, |file| file.len()));
        if free < self.floor + missing {
            let _ = fs::remove_file(&path);
            return Ok(false);
        }
        if missing > 0 {
            let file = File::create(&path).on(&path)?;
            // SAFETY: the descriptor is open for the length of the call.
            let failure = unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, self.reserve as libc::off_t) };
            // A file system that cannot set space aside leaves only the floor.
            if failure != 0 {
                file.set_len(self.reserve).on(&path)?;
            }
        }
        Ok(true)
    }

    /// How much may be written between two checks.
    pub fn bytes_between_checks(&self) -> u64 {
        self.floor / 4
    }

    /// How many more bytes must be free to go on, and not only for a moment.
    pub fn lacking_bytes(&self) -> Result<u64> {
        Ok((2 * self.floor + self.reserve).saturating_sub(free_and_total(&self.folder)?.0))
    }

    pub fn shortage(&self) -> Error {
        let needed = (self.floor + self.reserve).div_ceil(1 << 10);
        let error = io::Error::new(
            io::ErrorKind::StorageFull,
            format!("the volume has less than the {needed} KiB that must stay free"),
        );
        Error::disk(&self.folder, &error)
    }
}

/// The bytes of the volume that holds `folder`.
pub fn free_and_total(folder: &Path) -> Result<(u64, u64)> {
    let path = CString::new(folder.as_os_str().as_bytes()).map_err(io::Error::from).on(folder)?;
    // SAFETY: `statvfs` is plain numbers, and both pointers are valid for the length of the call.
    let (failure, volume) = unsafe {
        let mut volume: libc::statvfs = std::mem::zeroed();
        (libc::statvfs(path.as_ptr(), &mut volume), volume)
    };
    if failure != 0 {
        return Err(Error::disk(folder, &io::Error::last_os_error()));
    }
    Ok((volume.f_bavail.saturating_mul(volume.f_frsize), volume.f_blocks.saturating_mul(volume.f_frsize)))
}
