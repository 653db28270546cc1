//! Whether reads have lately had to wait for the disk.
//!
//! Then it pays to tell the system of many blocks before they are needed, so that it fetches them together.
//! While they are in memory anyway, that would only cost time.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU32, Ordering};

const HINTS_FOR_WAIT: u32 = 128;
const MOST_HINTS: u32 = 8192;

/// Counts the hints to fetch ahead that are still worth giving.
/// Reads that wait earn hints, and hints use them up. Threads may lose each other's counts, which does no harm.
#[derive(Default)]
pub(super) struct DiskWaits {
    hints_left: AtomicU32,
}

impl DiskWaits {
    /// Fills `bytes`, and notes whether the system had them in memory.
    #[inline]
    pub fn read(&self, file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        let target = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        // SAFETY: the descriptor is open, and `target` describes `bytes`, for the length of the call.
        let read = unsafe { libc::preadv2(file.as_raw_fd(), &target, 1, offset as libc::off_t, libc::RWF_NOWAIT) };
        if usize::try_from(read) == Ok(bytes.len()) {
            return Ok(());
        }
        // Any other failure is of a file system that cannot tell, or comes again below.
        if read >= 0 || io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock {
            self.change(|left| MOST_HINTS.min(left + HINTS_FOR_WAIT));
        }
        file.read_exact_at(bytes, offset)
    }

    /// Debug builds always say yes, so that the tests give hints.
    #[inline]
    pub fn are_frequent(&self) -> bool {
        cfg!(debug_assertions) || self.hints_left.load(Ordering::Relaxed) > 0
    }

    pub fn count_hint(&self) {
        self.change(|left| left.saturating_sub(1));
    }

    fn change(&self, change: impl FnOnce(u32) -> u32) {
        self.hints_left.store(change(self.hints_left.load(Ordering::Relaxed)), Ordering::Relaxed);
    }
}
