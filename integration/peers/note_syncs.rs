//! A library for `LD_PRELOAD` that copies what each `fsync` makes durable to the folder `SYNCED`.
//!
//! A file's copy is named by its inode. A folder's is a list of its entries' inodes and names. Files whose names
//! hold `NEVER_SYNCED` are passed over, as if the call were missing.

use std::ffi::c_int;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{env, fs, io};

#[unsafe(no_mangle)]
pub extern "C" fn fsync(descriptor: c_int) -> c_int {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    note(&PathBuf::from(format!("/proc/self/fd/{descriptor}"))).map_or(-1, |()| 0)
}

#[unsafe(no_mangle)]
pub extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    fsync(descriptor)
}

fn note(open: &Path) -> io::Result<()> {
    let (store, path) = (PathBuf::from(env::var_os("SYNCED").unwrap_or_default()), fs::read_link(open)?);
    if env::var("NEVER_SYNCED").is_ok_and(|part| path.to_string_lossy().contains(&part)) {
        return Ok(());
    }
    // A second name keeps an inode's number from being used again. It may have one already.
    let pin = |path: &Path, inode: u64| drop(fs::hard_link(path, store.join(format!("pin-{inode}"))));
    let (metadata, staged) = (fs::metadata(open)?, store.join("staged"));
    if metadata.is_dir() {
        let mut list = String::new();
        for (entry, metadata) in fs::read_dir(open)?.flatten().filter_map(|it| it.metadata().ok().map(|of| (it, of))) {
            pin(&entry.path(), metadata.ino());
            list += &format!("{} {} {}\n", metadata.ino(), metadata.is_dir(), entry.file_name().to_string_lossy());
        }
        fs::write(&staged, list)?;
    } else {
        pin(&path, metadata.ino());
        fs::write(&staged, fs::read(open)?)?;
    }
    fs::rename(staged, store.join(metadata.ino().to_string()))
}
