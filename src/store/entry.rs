//! Keys, entries, and the spans of keys that are looked for.

use std::borrow::Cow;

use xxhash_rust::xxh3::xxh3_64;

use crate::binlog::{Bytes, put_packed};

/// A key, which may begin with a group. It must be looked for under the group that it was written with, or under none.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    /// How many of the first bytes are its group. 0 if it has none.
    pub group_length: usize,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn grouped(bytes: &'a [u8], group_length: usize) -> Self {
        Self { bytes, group_length }
    }

    pub fn plain(bytes: &'a [u8]) -> Self {
        Self { bytes, group_length: 0 }
    }

    /// The hash of the key's group, if it has one. Files hold a part of this, so it must never change.
    #[inline]
    pub(super) fn group_hash(self) -> Option<u64> {
        self.bytes.get(..self.group_length).filter(|group| !group.is_empty()).map(xxh3_64)
    }
}

/// A key with its value, or with its deletion.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub key: Key<'a>,
    /// `None` is a deletion.
    pub value: Option<&'a [u8]>,
}

/// The keys that begin with `prefix`, from `start` on.
pub(super) struct Span<'a> {
    pub prefix: &'a [u8],
    pub start: Cow<'a, [u8]>,
    /// Set if they are all of one group.
    pub group_hash: Option<u64>,
    /// Only the key that equals the prefix is wanted.
    pub is_exact: bool,
}

impl<'a> Span<'a> {
    pub fn all() -> Self {
        Self::of(Key::plain(&[]))
    }

    #[inline]
    pub fn of(prefix: Key<'a>) -> Self {
        Self {
            prefix: prefix.bytes,
            start: Cow::Borrowed(prefix.bytes),
            group_hash: prefix.group_hash(),
            is_exact: false,
        }
    }

    #[inline]
    pub fn only(key: Key<'a>) -> Self {
        Self { is_exact: true, ..Self::of(key) }
    }

    #[inline]
    pub fn after(self, key: Option<&[u8]>) -> Self {
        match key {
            Some(key) => Self { start: Cow::Owned([key, &[0]].concat()), ..self },
            None => self,
        }
    }
}

/// A packed number up to this is one byte.
const SHORT: usize = 250;

/// Appends the lengths that an entry begins with, as packed numbers.
#[inline]
pub(super) fn put_lengths<const N: usize>(lengths: [usize; N], out: &mut Vec<u8>) {
    if lengths.iter().all(|&length| length <= SHORT) {
        out.extend_from_slice(&lengths.map(|length| length as u8));
    } else {
        lengths.iter().for_each(|&length| put_packed(out, length as u64));
    }
}

#[inline]
pub(super) fn take_lengths<const N: usize>(bytes: &[u8]) -> Option<([usize; N], &[u8])> {
    #[inline(never)]
    fn take_long<const N: usize>(mut bytes: Bytes<'_>) -> Option<([usize; N], &[u8])> {
        let mut lengths = [0; N];
        lengths.iter_mut().try_for_each(|length| bytes.packed().ok().map(|it| *length = it as usize))?;
        Some((lengths, bytes.0))
    }
    let (lengths, rest) = bytes.split_first_chunk().map(|(lengths, rest)| (lengths.map(usize::from), rest))?;
    if lengths.iter().all(|&length| length <= SHORT) { Some((lengths, rest)) } else { take_long(Bytes(bytes)) }
}

/// A key's first bytes as a number, which settles most comparisons without a call.
#[inline]
pub(super) fn head_of(key: &[u8]) -> u128 {
    if let Some(head) = key.first_chunk() {
        return u128::from_be_bytes(*head);
    }
    // Two reads that overlap cost less than a copy of unknown length.
    if let (Some(first), Some(last)) = (key.first_chunk(), key.last_chunk()) {
        let [first, last] = [first, last].map(|bytes| u128::from(u64::from_be_bytes(*bytes)));
        return first << 64 | last << (8 * (16 - key.len()));
    }
    (0..).zip(key).fold(0, |head, (at, &byte): (u32, _)| head | u128::from(byte) << (120 - 8 * at))
}

/// `one < other`. Keys are short, so this is faster than a call.
#[inline]
pub(super) fn is_before(one: &[u8], other: &[u8]) -> bool {
    let shared = shared_length(one, other);
    one.get(shared) < other.get(shared)
}

#[inline]
pub(super) fn begins_with(key: &[u8], prefix: &[u8]) -> bool {
    shared_length(key, prefix) == prefix.len()
}

/// How many first bytes two keys have in common.
#[inline]
pub(super) fn shared_length(one: &[u8], other: &[u8]) -> usize {
    let mut length = 0;
    while let (Some(left), Some(right)) = (one[length..].first_chunk(), other[length..].first_chunk()) {
        let difference = u64::from_le_bytes(*left) ^ u64::from_le_bytes(*right);
        if difference != 0 {
            return length + difference.trailing_zeros() as usize / 8;
        }
        length += 8;
    }
    length + one[length..].iter().zip(&other[length..]).take_while(|(left, right)| left == right).count()
}
