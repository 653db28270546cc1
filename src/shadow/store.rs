//! A sorted map that becomes durable only at checkpoints.
//!
//! From newest to oldest, its layers are the write buffer, a full buffer on its way to disk, the
//! overflow, and the main tree. The overflow takes full buffers between two checkpoints, as in a
//! huge transaction. It lies in the scratch folder, so a crash forgets it.

use std::iter::Peekable;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use fjall::Slice;

use super::buffer::{Buffer, KeyRange};
use super::tree::{Tree, Write};
use crate::crash;
use crate::error::{Error, OnDisk, Result};

/// No table has the id 0, so no row has this key.
const CHECKPOINT_KEY: &[u8] = &[0];
/// Writing waits while more files than this await a merge. Work beside the stream waits first.
const MOST_UNMERGED: usize = 12;
const MOST_UNMERGED_BESIDE: usize = 7;
/// A store beside the stream hands over a buffer of up to this size in memory.
const HANDED_OVER_BYTES: usize = 1 << 20;
const OVERFLOW_CACHE_BYTES: u64 = 8 << 20;

type Layer<'a> = Box<dyn Iterator<Item = Result<Write>> + Send + 'a>;
/// Entries as they were when the scan was made. Another thread can read them at its leisure.
pub(super) type FrozenScan = Box<dyn Iterator<Item = Result<(Slice, Slice)>> + Send>;

pub(super) struct Store {
    buffer: Buffer,
    buffer_limit: usize,
    flushing: Option<(Arc<Buffer>, JoinHandle<Result<()>>)>,
    /// Each value is a byte that says whether it is a deletion, then the value.
    overflow: Option<Tree>,
    main: Tree,
    /// Until the first checkpoint there is nothing to protect, and full buffers go to `main`.
    has_checkpoint: bool,
    most_unmerged: usize,
    scratch: PathBuf,
}

impl Store {
    /// Returns the store and its last checkpoint. Without one, the store is emptied.
    pub fn open(path: &Path, scratch: &Path, memory_bytes: usize) -> Result<(Self, Option<Slice>)> {
        let marker = path.with_extension("started");
        // A quarter of the memory is the cache, and the rest is the two buffers.
        let open = || Tree::open(path, memory_bytes as u64 / 4, false);
        // Without the marker, a crash came while the tree was being created.
        let found = if marker.exists() && path.exists() { Some(open()?) } else { None };
        let checkpoint = found.as_ref().map(|main| main.get(CHECKPOINT_KEY)).transpose()?.flatten();
        let main = match found.filter(|_| checkpoint.is_some()) {
            Some(main) => main,
            None => {
                for outcome in [std::fs::remove_file(&marker), std::fs::remove_dir_all(path)] {
                    outcome
                        .or_else(|error| if error.kind() == std::io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
                        .on(path)?;
                }
                let main = open()?;
                crate::data_dir::write_atomically(&marker, b"")?;
                main
            }
        };
        Ok((Self::around(main, checkpoint.is_some(), scratch, memory_bytes / 8 * 3), checkpoint))
    }

    /// A store for sorting, which is gone when dropped.
    pub fn temporary(&self) -> Result<Self> {
        Ok(Self::around(self.temporary_tree()?, false, &self.scratch, self.buffer_limit / 4))
    }

    /// A store for another thread, over the same tree. It must write only keys that nobody else reads or writes.
    pub fn beside(&self) -> Self {
        let mut store = Self::around(self.main.clone(), false, &self.scratch, self.buffer_limit / 3);
        store.most_unmerged = MOST_UNMERGED_BESIDE;
        store
    }

    /// Ends the work of a store beside the stream. Returns the writes that are too few to be worth a file.
    pub fn hand_over(&mut self) -> Result<Buffer> {
        if self.buffer.bytes() > HANDED_OVER_BYTES {
            self.start_flush()?;
        }
        self.finish_flush().map(|()| std::mem::take(&mut self.buffer))
    }

    pub fn take_over(&mut self, writes: &Buffer) -> Result<()> {
        writes.all().try_for_each(|(key, value)| self.write(&key, value.as_deref()))
    }

    pub fn tree(&self) -> &Tree {
        &self.main
    }

    fn around(main: Tree, has_checkpoint: bool, scratch: &Path, buffer_limit: usize) -> Self {
        Self {
            buffer: Buffer::default(),
            buffer_limit,
            flushing: None,
            overflow: None,
            main,
            has_checkpoint,
            most_unmerged: MOST_UNMERGED,
            scratch: scratch.to_owned(),
        }
    }

    fn temporary_tree(&self) -> Result<Tree> {
        Tree::open(&self.scratch.join(format!("tree-{:x}", fastrand::u64(..))), OVERFLOW_CACHE_BYTES, true)
    }

    /// Sets `key`, or deletes it.
    pub fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.buffer.write(key, value);
        // The margin lets most transactions end, and a checkpoint take the buffer, first.
        if self.buffer.bytes() < self.buffer_limit + self.buffer_limit / 4 {
            return Ok(());
        }
        crash::point("shadow-overflowing");
        if self.has_checkpoint && self.overflow.is_none() {
            self.overflow = Some(self.temporary_tree()?);
        }
        self.start_flush()
    }

    /// Until `end_run`, only keys that have never been written may be, and nothing may be read.
    pub fn begin_run(&mut self, expected_bytes: usize) {
        self.buffer.begin_run(expected_bytes);
    }

    pub fn end_run(&mut self) {
        self.buffer.end_run();
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Slice>> {
        if let Some(value) = self.buffers().find_map(|buffer| buffer.get(key)) {
            return Ok(value);
        }
        match self.overflow.as_ref().map(|overflow| overflow.get(key)).transpose()?.flatten() {
            Some(tagged) => Ok(untag(&tagged)),
            None => self.main.get(key),
        }
    }

    /// The entries that begin with `prefix` and come after the key `after`, in order.
    pub fn scan<'a>(
        &'a self,
        prefix: &[u8],
        after: Option<&[u8]>,
    ) -> impl Iterator<Item = Result<(Slice, Slice)>> + use<'a> {
        let end = successor(prefix);
        let range: KeyRange<'_> = (
            after.map_or(Bound::Included(prefix), Bound::Excluded),
            end.as_deref().map_or(Bound::Unbounded, Bound::Excluded),
        );
        let mut layers: Vec<Layer<'a>> = Vec::with_capacity(4);
        layers.extend(self.buffers().map(|buffer| Box::new(buffer.range(range).map(Ok)) as Layer<'a>));
        self.merge_with_trees(layers, range)
    }

    /// Costs a copy of the buffered entries that begin with `prefix`.
    pub fn frozen_scan(&self, prefix: &[u8]) -> FrozenScan {
        let end = successor(prefix);
        let range: KeyRange<'_> = (Bound::Included(prefix), end.as_deref().map_or(Bound::Unbounded, Bound::Excluded));
        let copy =
            |buffer: &Buffer| Box::new(buffer.range(range).collect::<Vec<_>>().into_iter().map(Ok)) as Layer<'static>;
        Box::new(self.merge_with_trees(self.buffers().map(copy).collect(), range))
    }

    fn merge_with_trees<'a>(
        &self,
        mut layers: Vec<Layer<'a>>,
        range: KeyRange<'_>,
    ) -> impl Iterator<Item = Result<(Slice, Slice)>> + use<'a> {
        layers.extend(self.overflow.iter().map(|overflow| Box::new(read_overflow(overflow, range)) as Layer<'a>));
        layers.push(Box::new(self.main.range(range).map(|entry| entry.map(|(key, value)| (key, Some(value))))));
        Merged::new(layers).filter_map(|write| write.map(|(key, value)| Some((key, value?))).transpose())
    }

    /// Whether more can be written without coming to wait for the disk.
    pub fn has_room(&mut self) -> Result<bool> {
        Ok(self.buffer.bytes() < self.buffer_limit / 2 || self.is_settled()?)
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.buffer.bytes() >= self.buffer_limit || self.overflow.is_some() || !self.has_checkpoint
    }

    /// Starts making everything written so far durable, together with `state`.
    pub fn checkpoint(&mut self, state: &[u8]) -> Result<()> {
        self.buffer.write(CHECKPOINT_KEY, Some(state));
        self.has_checkpoint = true;
        self.finish_flush()?;
        let Some(overflow) = self.overflow.take() else { return self.start_flush() };
        let buffer = std::mem::take(&mut self.buffer);
        let layers: Vec<Layer<'_>> = vec![
            Box::new(buffer.all().map(Ok)),
            Box::new(read_overflow(&overflow, (Bound::Unbounded, Bound::Unbounded))),
        ];
        self.main.ingest(Merged::new(layers)).map(|()| self.main.wait_for_merges(self.most_unmerged))
    }

    /// Whether the last checkpoint is on disk. Does not wait.
    pub fn is_settled(&mut self) -> Result<bool> {
        if self.flushing.as_ref().is_some_and(|(_, thread)| thread.is_finished()) {
            self.finish_flush()?;
        }
        Ok(self.flushing.is_none())
    }

    pub fn finish_flush(&mut self) -> Result<()> {
        let Some((_, thread)) = self.flushing.take() else { return Ok(()) };
        thread.join().unwrap_or_else(|_| Err(Error::internal("the shadow's writer panicked")))
    }

    fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        std::iter::once(&self.buffer).chain(self.flushing.iter().map(|(buffer, _)| &**buffer))
    }

    /// Writes the buffer to the overflow if there is one, and to the main tree otherwise.
    fn start_flush(&mut self) -> Result<()> {
        self.finish_flush()?;
        self.buffer.end_run();
        let full = Arc::new(std::mem::take(&mut self.buffer));
        let (buffer, overflow, main) = (Arc::clone(&full), self.overflow.clone(), self.main.clone());
        let most_unmerged = self.most_unmerged;
        let thread = std::thread::Builder::new().name("shadow-flush".into()).spawn(move || {
            crash::point("shadow-before-flush");
            match &overflow {
                Some(overflow) => {
                    overflow.ingest(buffer.all().map(|(key, value)| Ok((key, Some(tag(value.as_ref()))))))?
                }
                None => main.ingest(buffer.all().map(Ok))?,
            }
            crash::point("shadow-after-flush");
            overflow.unwrap_or(main).wait_for_merges(most_unmerged);
            Ok(())
        });
        self.flushing = Some((full, thread.map_err(|error| Error::internal(error.to_string()))?));
        Ok(())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = self.finish_flush();
    }
}

fn tag(value: Option<&Slice>) -> Slice {
    value.map_or_else(|| Slice::from([0]), |value| [&[1], &value[..]].concat().into())
}

fn untag(tagged: &Slice) -> Option<Slice> {
    tagged.strip_prefix(&[1]).map(Slice::from)
}

fn read_overflow(overflow: &Tree, range: KeyRange<'_>) -> impl Iterator<Item = Result<Write>> + use<> {
    overflow.range(range).map(|entry| entry.map(|(key, tagged)| (key, untag(&tagged))))
}

/// The first key after all that begin with `prefix`.
pub(super) fn successor(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    Some(end)
}

/// Sorted layers as one. Of equal keys, the earlier layer's wins.
struct Merged<'a>(Vec<Peekable<Layer<'a>>>);

impl<'a> Merged<'a> {
    fn new(layers: Vec<Layer<'a>>) -> Self {
        Self(layers.into_iter().map(Iterator::peekable).collect())
    }
}

impl Iterator for Merged<'_> {
    type Item = Result<Write>;

    fn next(&mut self) -> Option<Self::Item> {
        // A failure has no key, and so comes first.
        let heads = self
            .0
            .iter_mut()
            .enumerate()
            .filter_map(|(index, layer)| Some((layer.peek()?.as_ref().ok().map(|(key, _)| key), index)));
        let (_, first) = heads.min()?;
        let write = self.0[first].next()?;
        if let Ok((key, _)) = &write {
            for older in &mut self.0[first + 1..] {
                older.next_if(|hidden| hidden.as_ref().is_ok_and(|(other, _)| other == key));
            }
        }
        Some(write)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_map_and_reopens_at_its_last_checkpoint() {
        let home = tempfile::tempdir().unwrap();
        let open = || Store::open(&home.path().join("store"), home.path(), 30_000).unwrap();
        let mut random = fastrand::Rng::with_seed(7);
        let (mut model, mut durable) = (BTreeMap::new(), BTreeMap::new());
        let (mut store, _) = open();
        for round in 0..12_u8 {
            for run in 0..3 {
                store.begin_run(0);
                for last in 60 + 12 * round..72 + 12 * round {
                    let key = vec![1, 255, last, run, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, random.u8(..)];
                    store.write(&key, Some(&[run])).unwrap();
                    model.insert(key, vec![run]);
                }
                store.end_run();
            }
            let keys: Vec<Vec<u8>> = model.keys().cloned().collect();
            for key in keys {
                assert_eq!(store.get(&key).unwrap().map(|found| found.to_vec()), model.get(&key).cloned());
                if random.u8(..8) == 0 {
                    store.write(&key, None).unwrap();
                    model.remove(&key);
                }
            }
            for _ in 0..random.usize(20..500) {
                let key = vec![1, random.u8(253..), random.u8(..60)];
                let value = random.bool().then(|| vec![round; random.usize(..40)]);
                store.write(&key, value.as_deref()).unwrap();
                assert_eq!(store.get(&key).unwrap().map(|found| found.to_vec()), value);
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
            if round % 3 == 0 {
                drop(store);
                (store, _) = open();
                model.clone_from(&durable);
            } else {
                store.checkpoint(&[round]).unwrap();
                durable.clone_from(&model);
            }
            store.tree().release_old_files().unwrap();
            let scanned: Vec<_> = store
                .scan(&[1, 255], Some(&[1, 255, 9]))
                .map(|entry| entry.map(|(k, v)| (k.to_vec(), v.to_vec())).unwrap())
                .collect();
            let expected: Vec<_> = model.range(vec![1, 255, 10]..).map(|(k, v)| (k.clone(), v.clone())).collect();
            assert_eq!(scanned, expected, "round {round}");
        }
    }
}
