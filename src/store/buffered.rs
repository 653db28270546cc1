//! The map as one thread sees it: its write buffer, a full buffer on its way to disk, and the tree.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use super::buffer::Buffer;
use super::entry::{Entry, Key, Span};
use super::file::Caching;
use super::policy::USUAL_RUNS;
use super::scan::{FrozenScan, Scan};
use super::tree::{Placement, Tree, TreeOwner};
use crate::base::{Peer, Result, Waiting, crash, threads};

/// Nobody else may write this key.
const CHECKPOINT_KEY: &[u8] = &[0];
/// Writing waits while there are more runs than this. Work beside the stream waits first.
const MOST_RUNS: usize = USUAL_RUNS + 16;
const MOST_RUNS_BESIDE: usize = USUAL_RUNS + 8;
/// A look into the buffer may have to sort all of it, so more memory goes to the cache instead.
const LARGEST_BUFFER: usize = Buffer::LARGEST / 8;
/// A store beside the stream hands over a buffer of up to this size in memory.
const HANDED_OVER_BYTES: usize = 1 << 20;
const TEMPORARY_CACHE_BYTES: u64 = 2 << 20;
/// So many lookups take several times as long as starting a thread.
const WORTH_A_THREAD: usize = 48;

/// The margin lets most transactions end, and a checkpoint take the buffer, before it must be written out.
#[inline]
fn with_margin(buffer_limit: usize) -> usize {
    buffer_limit + buffer_limit / 8
}

/// One thread's handle on the sorted map, through which it reads and writes.
pub struct Store {
    buffer: Buffer,
    buffer_limit: usize,
    flushing: Option<(Arc<Buffer>, JoinHandle<Result<()>>)>,
    /// The buffer that was last written out. Using its memory again keeps the allocator from holding a third.
    spare: Buffer,
    tree: Arc<Tree>,
    /// `None` for a store beside the stream.
    owner: Option<TreeOwner>,
    /// It has no checkpoint yet, or runs that are pending.
    lacks_checkpoint: bool,
    scratch: PathBuf,
}

impl Store {
    /// Returns the store and its last checkpoint. Without one, the store is emptied.
    pub fn open(path: &Path, scratch: &Path, memory_bytes: usize) -> Result<(Self, Option<Vec<u8>>)> {
        let buffer_limit = (memory_bytes / 16 * 5).min(LARGEST_BUFFER);
        let cache_bytes = memory_bytes - 2 * with_margin(buffer_limit);
        // Each file costs a sync, and in a merge a manifest too.
        let least_file_bytes = (buffer_limit / 10).max((buffer_limit / 2).min(4 << 20));
        let (tree, owner) = Tree::open(path, cache_bytes as u64, least_file_bytes as u64, false)?;
        let mut store = Self::around(tree, Some(owner), scratch, buffer_limit);
        let checkpoint = store.get(Key::plain(CHECKPOINT_KEY))?;
        if checkpoint.is_none() {
            store.tree.drop_files(|_| true)?;
            store.lacks_checkpoint = true;
        }
        Ok((store, checkpoint))
    }

    /// A store for sorting, which is gone when dropped.
    pub fn temporary(&self) -> Result<Self> {
        Self::temporary_in(&self.scratch, self.buffer_limit)
    }

    /// It takes about half of `memory_bytes`.
    pub fn temporary_in(scratch: &Path, memory_bytes: usize) -> Result<Self> {
        let (path, limit) = (scratch.join(format!("tree-{:x}", fastrand::u64(..))), memory_bytes.min(LARGEST_BUFFER));
        let (tree, owner) = Tree::open(&path, TEMPORARY_CACHE_BYTES, limit as u64, true)?;
        Ok(Self::around(tree, Some(owner), scratch, limit / 4))
    }

    /// A store for another thread, over the same tree. It must write only keys that nobody else reads or writes.
    pub fn beside(&self) -> Self {
        Self::around(Arc::clone(&self.tree), None, &self.scratch, self.buffer_limit / 3)
    }

    /// Ends the work of a store beside the stream. Returns the writes that are too few to be worth a file.
    pub fn hand_over(&mut self) -> Result<Buffer> {
        if self.buffer.bytes() > HANDED_OVER_BYTES {
            self.start_flush(Placement::Beside)?;
        }
        self.finish_flush().map(|()| std::mem::take(&mut self.buffer))
    }

    pub fn take_over(&mut self, writes: &Buffer) -> Result<()> {
        writes.entries().try_for_each(|entry| self.write(entry.key, entry.value))
    }

    pub fn tree(&self) -> &Arc<Tree> {
        &self.tree
    }

    fn around(tree: Arc<Tree>, owner: Option<TreeOwner>, scratch: &Path, buffer_limit: usize) -> Self {
        let (buffer, scratch) = (Buffer::default(), scratch.to_owned());
        Self {
            buffer,
            buffer_limit,
            flushing: None,
            spare: Buffer::default(),
            tree,
            owner,
            lacks_checkpoint: false,
            scratch,
        }
    }

    /// Sets `key`, or deletes it.
    #[inline]
    pub fn write(&mut self, key: Key<'_>, value: Option<&[u8]>) -> Result<()> {
        let most_bytes = with_margin(self.buffer_limit);
        self.buffer.write(Entry { key, value });
        if self.buffer.bytes() > HANDED_OVER_BYTES {
            self.buffer.reserve(most_bytes + HANDED_OVER_BYTES);
        }
        if self.buffer.bytes() < most_bytes {
            return Ok(());
        }
        crash::point("shadow-overflowing");
        self.lacks_checkpoint = true;
        self.start_flush(if self.owner.is_some() { Placement::Pending } else { Placement::Beside })
    }

    pub fn get(&self, key: Key<'_>) -> Result<Option<Vec<u8>>> {
        let span = Span::only(key);
        let value_of = |entry: Entry<'_>| (entry.key.bytes == key.bytes).then(|| entry.value.map(<[u8]>::to_vec));
        if let Some(found) = self.buffers().flat_map(|buffer| buffer.seek(&span)).find_map(|it| value_of(it.entry())) {
            return Ok(found);
        }
        for run in self.tree.runs().newest_first() {
            if let Some(found) = run.seek(&span, Caching::Keep)?.and_then(|cursor| value_of(cursor.entry())) {
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// The values of `keys`, or of as many of the first as take about `most_bytes`. Many are shared with a second thread.
    pub fn get_several(&self, keys: &[Key<'_>], most_bytes: usize) -> Result<Vec<Option<Vec<u8>>>> {
        let get = |keys: &[Key<'_>], most_bytes: usize| -> Result<Vec<_>> {
            let (mut values, mut bytes) = (Vec::with_capacity(keys.len()), 0);
            for &key in keys {
                let value = self.get(key)?;
                bytes += value.as_ref().map_or(0, Vec::len);
                values.push(value);
                if bytes >= most_bytes {
                    break;
                }
            }
            Ok(values)
        };
        if keys.len() < WORTH_A_THREAD {
            return get(keys, most_bytes);
        }
        // The second thread starts a little later.
        let (first, second) = keys.split_at(keys.len().midpoint(WORTH_A_THREAD / 4));
        let (mut values, more) =
            threads::both("shadow-read", || get(first, most_bytes / 2), || get(second, most_bytes / 2))?;
        if values.len() == first.len() {
            values.extend(more);
        }
        Ok(values)
    }

    /// The entries that begin with `prefix` and come after the key `after`.
    #[inline]
    pub fn scan(&self, prefix: Key<'_>, after: Option<&[u8]>) -> Result<Scan<'_>> {
        let span = Span::of(prefix).after(after);
        let mut scan = self.scan_buffers(&span);
        scan.add_runs(self.tree.runs().newest_first(), &span, Caching::Keep).map(|()| scan)
    }

    /// Whether reads have lately waited for the disk, so that `expect` is worth calling.
    #[inline]
    pub fn waits_for_disk(&self) -> bool {
        self.tree.folder.disk_waits.are_frequent()
    }

    /// Begins to fetch the first entries that begin with `prefix`, and does not wait for them.
    pub fn expect(&self, prefix: Key<'_>) -> Result<()> {
        self.tree.folder.disk_waits.count_hint();
        let span = Span::of(prefix);
        self.tree.runs().newest_first().try_for_each(|run| run.expect(&span))
    }

    /// A scan of the entries that begin with `prefix`, as they are now. It costs a copy of those that are buffered.
    pub fn frozen_scan(&self, prefix: &[u8]) -> FrozenScan {
        let (mut buffered, mut copy) = (self.scan_buffers(&Span::of(Key::plain(prefix))), Buffer::default());
        // Only files can fail to be read.
        while let Ok(Some(entry)) = buffered.next_entry() {
            copy.write(entry);
        }
        FrozenScan::new(prefix, copy, self.tree.runs().newest_first())
    }

    #[inline]
    fn scan_buffers(&self, span: &Span<'_>) -> Scan<'_> {
        let mut scan = Scan::new(span);
        self.buffers().for_each(|buffer| scan.add_buffer(buffer, span));
        scan
    }

    /// Whether more can be written without coming to wait for the disk.
    pub fn has_room(&mut self) -> Result<bool> {
        Ok(self.buffer.bytes() < self.buffer_limit / 2 || self.is_settled()?)
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.buffer.bytes() >= self.buffer_limit || self.lacks_checkpoint
    }

    /// Starts making everything written so far durable, together with `state`.
    pub fn checkpoint(&mut self, state: &[u8]) -> Result<()> {
        self.buffer.write(Entry { key: Key::plain(CHECKPOINT_KEY), value: Some(state) });
        self.lacks_checkpoint = false;
        self.start_flush(Placement::Checkpoint)
    }

    /// Whether the last checkpoint is on disk. Does not wait.
    pub fn is_settled(&mut self) -> Result<bool> {
        if self.flushing.as_ref().is_some_and(|(_, thread)| thread.is_finished()) {
            self.finish_flush()?;
        }
        Ok(self.flushing.is_none())
    }

    pub fn finish_flush(&mut self) -> Result<()> {
        let Some((buffer, thread)) = self.flushing.take() else { return Ok(()) };
        let _waiting = (!thread.is_finished()).then(|| Waiting::on(Peer::Disk, "the shadow's rows to be written"));
        let outcome = threads::join(thread);
        let most_bytes = with_margin(self.buffer_limit) + HANDED_OVER_BYTES;
        self.spare = Arc::into_inner(buffer).unwrap_or_default().emptied(most_bytes);
        outcome
    }

    /// Newest first.
    #[inline]
    fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        std::iter::once(&self.buffer).chain(self.flushing.iter().map(|(buffer, _)| &**buffer))
    }

    fn start_flush(&mut self, placement: Placement) -> Result<()> {
        self.finish_flush()?;
        let full = Arc::new(std::mem::replace(&mut self.buffer, std::mem::take(&mut self.spare)));
        let (buffer, tree) = (Arc::clone(&full), Arc::clone(&self.tree));
        let most_runs = if self.owner.is_some() { MOST_RUNS } else { MOST_RUNS_BESIDE };
        let thread = threads::spawn("shadow-flush", move || {
            crash::point("shadow-before-flush");
            let (span, mut run) = (Span::all(), tree.run_writer());

            // A buffer that nobody has looked into is one list, which needs no merging.
            if let [only] = &mut buffer.seek(&span)[..] {
                run.add(only.entry())?;
                while only.advance() {
                    run.add(only.entry())?;
                }
            } else {
                let mut scan = Scan::new(&span);
                scan.add_buffer(&buffer, &span);
                while let Some(entry) = scan.next_entry()? {
                    run.add(entry)?;
                }
            }
            tree.add(run, placement)?;
            crash::point("shadow-after-flush");
            tree.wait_for_merges(most_runs)
        })?;
        self.flushing = Some((full, thread));
        Ok(())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = self.finish_flush();
    }
}
