//! New rows that came in bulk, packed and sorted a chunk at a time. That takes far less time and memory than a map.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Bound;

use fjall::Slice;

use super::buffer::KeyRange;
use super::tree::Write;

/// With more, looking through them would cost more than they save.
const MOST_RUNS: usize = 64;

/// No key is in two runs, or twice in one.
#[derive(Default)]
pub(super) struct Runs {
    sorted: Vec<Run>,
    open: Option<Run>,
}

/// Keys and values, one after another.
#[derive(Default)]
struct Run {
    bytes: Vec<u8>,
    /// Where each key begins, and where its value does.
    starts: Vec<[u32; 2]>,
}

/// A key's first bytes, which settle most comparisons.
#[inline]
fn head_of(key: &[u8]) -> u128 {
    let mut head = [0; 16];
    let length = key.len().min(head.len());
    head[..length].copy_from_slice(&key[..length]);
    u128::from_be_bytes(head)
}

impl Run {
    #[inline]
    fn key(&self, at: usize) -> &[u8] {
        let [key, value] = self.starts[at];
        &self.bytes[key as usize..value as usize]
    }

    #[inline]
    fn value(&self, at: usize) -> &[u8] {
        &self.bytes
            [self.starts[at][1] as usize..self.starts.get(at + 1).map_or(self.bytes.len(), |next| next[0] as usize)]
    }

    #[inline]
    fn push(&mut self, key: &[u8], value: &[u8]) {
        self.starts.push([self.bytes.len() as u32, (self.bytes.len() + key.len()) as u32]);
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
    }

    /// The bytes are put in order too, while they are still in the processor's cache.
    fn sorted(&self) -> Self {
        let mut order: Vec<(u128, usize)> = (0..self.starts.len()).map(|at| (head_of(self.key(at)), at)).collect();
        order.sort_unstable_by(|one, other| one.0.cmp(&other.0).then_with(|| self.key(one.1).cmp(self.key(other.1))));
        let mut sorted = Self { bytes: Vec::with_capacity(self.bytes.len()), starts: Vec::with_capacity(order.len()) };
        order.into_iter().for_each(|(_, at)| sorted.push(self.key(at), self.value(at)));
        sorted
    }

    /// How many keys come before `key`, or with `is_counted` up to it.
    fn place(&self, key: &[u8], is_counted: bool) -> usize {
        self.starts.partition_point(|&[start, end]| {
            let order = self.bytes[start as usize..end as usize].cmp(key);
            order.is_lt() || (is_counted && order.is_eq())
        })
    }
}

impl Runs {
    /// What an entry costs in memory beside its bytes, with its share of what sorting a run takes.
    pub const ENTRY_OVERHEAD: usize = 24;

    pub fn open(&mut self, expected_bytes: usize) {
        let run = || Run { bytes: Vec::with_capacity(expected_bytes), starts: Vec::new() };
        self.open = (self.sorted.len() < MOST_RUNS).then(run);
    }

    /// Returns false if no run is open, or it has no room.
    #[inline]
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> bool {
        let has_room = |run: &&mut Run| u32::try_from(run.bytes.len() + key.len() + value.len()).is_ok();
        self.open.as_mut().filter(has_room).map(|run| run.push(key, value)).is_some()
    }

    pub fn close(&mut self) {
        self.sorted.extend(self.open.take().map(|run| run.sorted()));
    }

    pub fn get(&self, key: &[u8]) -> Option<Slice> {
        self.sorted.iter().find_map(|run| {
            let at = run.place(key, false);
            (at < run.starts.len() && run.key(at) == key).then(|| run.value(at).into())
        })
    }

    pub fn range(&self, (start, end): KeyRange<'_>) -> impl Iterator<Item = Write> + use<'_> {
        // Each run's next key with its place, and the place where the range ends.
        let next = |run: usize, at: usize, last: usize| {
            let key = (at < last).then(|| self.sorted[run].key(at))?;
            Some(Reverse((head_of(key), key, run, at, last)))
        };
        let first_of = |(number, run): (usize, &Run)| {
            let [first, last] =
                [(start, false, 0), (end, true, run.starts.len())].map(|(bound, is_end, open)| match bound {
                    Bound::Included(key) => run.place(key, is_end),
                    Bound::Excluded(key) => run.place(key, !is_end),
                    Bound::Unbounded => open,
                });
            next(number, first, last)
        };
        let mut heads: BinaryHeap<_> = self.sorted.iter().enumerate().filter_map(first_of).collect();
        std::iter::from_fn(move || {
            let mut least = heads.peek_mut()?;
            let Reverse((_, key, run, at, last)) = *least;
            match next(run, at + 1, last) {
                Some(following) => *least = following,
                None => drop(PeekMut::pop(least)),
            }
            Some((key.into(), Some(self.sorted[run].value(at).into())))
        })
    }
}
