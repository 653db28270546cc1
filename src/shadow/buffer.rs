//! The writes that are not on disk yet, in order.

use std::collections::BTreeMap;
use std::ops::Bound;

use fjall::Slice;

use super::runs::Runs;
use super::tree::Write;

/// What an entry costs in memory beside its bytes.
const ENTRY_OVERHEAD: usize = 88;

pub(super) type KeyRange<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

/// Ordered as its bytes. The first eight, as a number, settle most comparisons without a call.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    head: u64,
    bytes: Slice,
}

impl Key {
    #[inline]
    fn new(bytes: &[u8]) -> Self {
        let head = match bytes.first_chunk() {
            Some(head) => *head,
            None => std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0)),
        };
        Self { head: u64::from_be_bytes(head), bytes: bytes.into() }
    }
}

#[derive(Default)]
pub(super) struct Buffer {
    entries: BTreeMap<Key, Option<Slice>>,
    /// Older than all of `entries`.
    runs: Runs,
    bytes: usize,
}

impl Buffer {
    /// `None` records a deletion.
    pub fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        if let Some(value) = value.filter(|value| self.runs.push(key, value)) {
            self.bytes += Runs::ENTRY_OVERHEAD + key.len() + value.len();
            return;
        }
        self.bytes += ENTRY_OVERHEAD + key.len() + value.map_or(0, <[u8]>::len);
        self.entries.insert(Key::new(key), value.map(Slice::from));
    }

    /// An upper bound on the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Until `end_run`, only keys that have never been written may be, and nothing may be read.
    pub fn begin_run(&mut self, expected_bytes: usize) {
        self.runs.open(expected_bytes);
    }

    pub fn end_run(&mut self) {
        self.runs.close();
    }

    /// `Some(None)` for a deletion.
    pub fn get(&self, key: &[u8]) -> Option<Option<Slice>> {
        self.entries.get(&Key::new(key)).cloned().or_else(|| self.runs.get(key).map(Some))
    }

    pub fn range(&self, (start, end): KeyRange<'_>) -> impl Iterator<Item = Write> + use<'_> {
        let range = self.entries.range((start.map(Key::new), end.map(Key::new)));
        let mut newer = range.map(|(key, value)| (key.bytes.clone(), value.clone())).peekable();
        let mut older = self.runs.range((start, end)).peekable();
        std::iter::from_fn(move || {
            let Some((old, _)) = older.peek() else { return newer.next() };
            match newer.next_if(|(new, _)| new <= old) {
                Some(write) => {
                    older.next_if(|(old, _)| *old == write.0);
                    Some(write)
                }
                None => older.next(),
            }
        })
    }

    pub fn all(&self) -> impl Iterator<Item = Write> {
        self.range((Bound::Unbounded, Bound::Unbounded))
    }
}
