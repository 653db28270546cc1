//! Temporary folders in memory, since servers and fkrelay spend much of a short test on syncing files.

use std::sync::LazyLock;

use tempfile::TempDir;

const MEMORY: &str = "/dev/shm";
const NEEDED_BYTES: u64 = 4 << 30;

static IS_IN_MEMORY: LazyLock<bool> = LazyLock::new(|| {
    let free_bytes = || {
        let output = std::process::Command::new("df").args(["--block-size=1", "--output=avail", MEMORY]).output();
        String::from_utf8(output.ok()?.stdout).ok()?.lines().last()?.trim().parse::<u64>().ok()
    };
    std::env::var_os("ON_DISK").is_none() && free_bytes().is_some_and(|bytes| bytes >= NEEDED_BYTES)
});

/// A new folder. It is in the usual temporary folder if memory is short, or `ON_DISK` is set.
pub fn scratch_folder() -> TempDir {
    if *IS_IN_MEMORY { TempDir::new_in(MEMORY) } else { TempDir::new() }.unwrap()
}
