//! Where a file's keys lie. A file has one directory of directories, and each of those lists blocks.
//!
//! An item is the last key of what it stands for, its place, and a block's filter. A directory holds, in turn:
//! the number of its items; the prefix that their keys share, after its length; the next eight bytes of each key,
//! which settle most searches in a few cache lines; where each item begins and the last one ends; and the items.

use std::cmp::Ordering;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::entry::{head_of, shared_length};
use crate::binlog::{Bytes, put_packed, put_packed_bytes};

/// A part of a file, with its checksum.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct FileLocation {
    pub offset: u64,
    pub length: u64,
}

#[inline]
fn short_head(key: &[u8]) -> u64 {
    (head_of(key) >> 64) as u64
}

#[derive(Default)]
pub(super) struct DirectoryBuilder {
    /// Each item's key, and the rest of it.
    items: Vec<(Vec<u8>, Vec<u8>)>,
    bytes: usize,
}

impl DirectoryBuilder {
    pub fn add(&mut self, last_key: &[u8], place: FileLocation, filter: &[u8]) {
        let mut rest = Vec::with_capacity(filter.len() + 16);
        put_packed(&mut rest, place.offset);
        put_packed(&mut rest, place.length);
        rest.extend_from_slice(filter);
        self.bytes += last_key.len() + rest.len();
        self.items.push((last_key.to_vec(), rest));
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Long keys make longer directories, since the one above them has a key for each.
    pub fn is_full(&self) -> bool {
        self.bytes >= 4 << 10 && self.items.len() >= 32
    }

    /// Appends the directory to `out`, and begins another.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        let items = std::mem::take(self).items;
        let ends = items.first().zip(items.last());
        let prefix = ends.map_or(&[][..], |((first, _), (last, _))| &first[..shared_length(first, last)]);
        out.extend([items.len() as u32, prefix.len() as u32].into_iter().flat_map(u32::to_le_bytes));
        out.extend_from_slice(prefix);
        out.extend(items.iter().flat_map(|(key, _)| short_head(&key[prefix.len()..]).to_le_bytes()));
        let mut encoded = Vec::new();
        for (key, rest) in &items {
            out.extend((encoded.len() as u32).to_le_bytes());
            put_packed_bytes(&mut encoded, &key[prefix.len()..]);
            encoded.extend_from_slice(rest);
        }
        out.extend((encoded.len() as u32).to_le_bytes());
        out.extend(encoded);
    }
}

/// A stored directory, searched in place.
/// It keeps its sizes beside its bytes, which saves a fetch from memory at each look.
#[derive(Clone)]
pub(super) struct Directory {
    bytes: Arc<[u8]>,
    count: u32,
    prefix_length: u32,
}

impl Directory {
    const PREFIX_START: usize = 8;

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut sizes = Bytes(bytes);
        let (count, prefix_length) = (sizes.u32().ok()?, sizes.u32().ok()?);
        let is_whole = u64::from(prefix_length) + 12 * u64::from(count) + 4 <= sizes.0.len() as u64;
        (count > 0 && is_whole).then(|| Self { bytes: bytes.into(), count, prefix_length })
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count as usize
    }

    /// The first item whose last key is at least `key`, or their number.
    #[inline]
    pub fn find(&self, key: &[u8]) -> usize {
        let (prefix, rest) = self.bytes[Self::PREFIX_START..].split_at(self.prefix_length as usize);
        let shared = shared_length(prefix, key);
        if shared < prefix.len() {
            return if key.get(shared) < prefix.get(shared) { 0 } else { self.count() };
        }
        let (key, heads) = (&key[shared..], &rest.as_chunks().0[..self.count()]);
        let (head, head_at) = (short_head(key), |at: usize| u64::from_le_bytes(heads[at]));
        // Every eighth is read at once, where a binary search would wait for memory at each step.
        let eighths = (7..heads.len()).step_by(8).filter(|&at| head_at(at) < head).count() * 8;
        let mut first = eighths + (eighths..heads.len().min(eighths + 8)).filter(|&at| head_at(at) < head).count();
        if first == heads.len() || head_at(first) > head {
            return first;
        }
        let mut end = first + heads[first..].partition_point(|&other| u64::from_le_bytes(other) == head);
        while first < end {
            let middle = first.midpoint(end);
            match self.split_item(middle).map(|(last_key, _)| last_key.cmp(key)) {
                Some(Ordering::Less) => first = middle + 1,
                _ => end = middle,
            }
        }
        first
    }

    pub fn last_key(&self, at: usize) -> Option<Vec<u8>> {
        let prefix = &self.bytes[Self::PREFIX_START..][..self.prefix_length as usize];
        Some([prefix, self.split_item(at)?.0].concat())
    }

    /// An item's place and filter.
    #[inline]
    pub fn item(&self, at: usize) -> Option<(FileLocation, &[u8])> {
        let (_, mut rest) = self.split_item(at)?;
        Some((FileLocation { offset: rest.packed().ok()?, length: rest.packed().ok()? }, rest.0))
    }

    /// An item's key without the prefix, and the rest of it.
    #[inline]
    fn split_item(&self, at: usize) -> Option<(&[u8], Bytes<'_>)> {
        let after_heads = &self.bytes[Self::PREFIX_START + self.prefix_length as usize + 8 * self.count()..];
        let (offsets, items) = after_heads.split_at(4 * (self.count() + 1));
        let [start, end] = offsets.as_chunks().0.get(at..)?.first_chunk()?.map(|it| u32::from_le_bytes(it) as usize);
        let mut item = Bytes(items.get(start..end)?);
        Some((item.packed_bytes().ok()?, item))
    }
}
