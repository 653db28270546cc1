//! Directories that a file keeps for as long as it lives.
//!
//! A look into the cache takes a lock and counts a reference, which costs more than the search that follows.
//! So the directories that are used first stay with their files, within a budget, and the cache has the others.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::directory::Directory;
use super::entry::head_of;

/// The bytes that all files of one tree may still pin.
pub(super) struct PinBudget {
    left: AtomicU64,
    /// Every look passes a root, so this much is kept for those of later files.
    kept_for_roots: u64,
}

impl PinBudget {
    pub fn new(bytes: u64) -> Arc<Self> {
        Arc::new(Self { left: AtomicU64::new(bytes), kept_for_roots: bytes / 8 })
    }

    /// `None` if fewer than `spare` bytes would be left.
    fn take(self: &Arc<Self>, bytes: usize, spare: u64) -> Option<Share> {
        // The allocator rounds up.
        let bytes = (bytes + bytes / 8) as u64;
        let less = |left: u64| left.checked_sub(bytes).filter(|&left| left >= spare);
        self.left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less).ok()?;
        Some(Share { budget: Arc::clone(self), bytes })
    }
}

/// Bytes taken from a [`PinBudget`]. Dropping it gives them back.
struct Share {
    budget: Arc<PinBudget>,
    bytes: u64,
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.left.fetch_add(self.bytes, Ordering::Relaxed);
    }
}

type PinnedSlot = OnceLock<(Directory, Share)>;

/// A file's root, and some of the directories that it lists.
pub(super) struct PinnedRoot {
    pub root: Directory,
    /// The first 16 bytes of each item's key. A file may hold several tables, and the root's own eight then tell little.
    heads: Vec<u128>,
    directories: Vec<PinnedSlot>,
    share: Share,
}

impl PinnedRoot {
    /// `None` if the budget has no room.
    pub fn new(root: &Directory, budget: &Arc<PinBudget>) -> Option<Self> {
        let share = budget.take(root.bytes() + root.count() * (size_of::<u128>() + size_of::<PinnedSlot>()), 0)?;
        let heads = (0..root.count()).map(|at| Some(head_of(&root.last_key(at)?))).collect::<Option<_>>()?;
        let directories = (0..root.count()).map(|_| PinnedSlot::new()).collect();
        Some(Self { root: root.clone(), heads, directories, share })
    }

    /// As `Directory::find`.
    #[inline]
    pub fn find(&self, key: &[u8]) -> usize {
        let head = head_of(key);
        let at = self.heads.partition_point(|&other| other < head);
        if self.heads.get(at) == Some(&head) { self.root.find(key) } else { at }
    }

    #[inline]
    pub fn directory(&self, at: usize) -> Option<&Directory> {
        self.directories.get(at)?.get().map(|(directory, _)| directory)
    }

    /// Pins the root's item `at`, which takes about `bytes`, if the budget has room. `read` is called only then.
    pub fn pin<E>(&self, at: usize, bytes: usize, read: impl FnOnce() -> Result<Directory, E>) -> Result<(), E> {
        let budget = &self.share.budget;
        if let Some((slot, share)) = self.directories.get(at).zip(budget.take(bytes, budget.kept_for_roots)) {
            // Another thread may have been first.
            let _ = slot.set((read()?, share));
        }
        Ok(())
    }
}
