//! The writes that are not on disk yet, in order.

use std::collections::BTreeMap;
use std::ops::Bound;

use fjall::Slice;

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
    bytes: usize,
}

impl Buffer {
    /// `None` records a deletion.
    pub fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.bytes += ENTRY_OVERHEAD + key.len() + value.map_or(0, <[u8]>::len);
        self.entries.insert(Key::new(key), value.map(Slice::from));
    }

    /// An upper bound on the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, key: &[u8]) -> Option<&Option<Slice>> {
        self.entries.get(&Key::new(key))
    }

    pub fn range(&self, (start, end): KeyRange<'_>) -> impl Iterator<Item = Write> + use<'_> {
        let range = self.entries.range((start.map(Key::new), end.map(Key::new)));
        range.map(|(key, value)| (key.bytes.clone(), value.clone()))
    }

    pub fn all(&self) -> impl Iterator<Item = Write> {
        self.range((Bound::Unbounded, Bound::Unbounded))
    }
}
