//! The rows of a reading that the stream has changed since, and which must not be published as they were read.

use std::hash::BuildHasher;
use std::sync::Arc;

use rustc_hash::FxBuildHasher;

use crate::base::Result;
use crate::binlog::{Bytes, RowLayout, put_packed};
use crate::catalog::Table;
use crate::shadow::{JournaledChange, Notepad, RowIdentity, Shadow};
use crate::value::PartialRow;

const FILTER_WORDS: usize = 1 << 16;
/// What a row costs in memory beside its image.
const ROW_OVERHEAD: usize = 32;

/// For one table, which rows of a reading are out of date, and which rows are to be published instead.
pub struct Overtaken {
    table: Arc<Table>,
    layout: RowLayout,
    identity: RowIdentity,
    /// By identity: how many copies of the row that was read are out of date.
    stale: Notepad,
    /// A bit for each hash of an identity in `stale`, which spares most rows the lookup.
    filter: Vec<u64>,
    /// By identity: the number of copies, and the present image, of rows that are still to be published.
    pending: Notepad,
    /// How far `pending` is published. Rows may be added before that.
    published_up_to: Vec<u8>,
    /// For the snapshot of a table without a key, by identity: how many copies consumers have got since it began.
    /// A change takes one of those if it can, and otherwise one that is still to be published.
    held: Option<Notepad>,
}

impl Overtaken {
    pub fn new(shadow: &mut Shadow, table: &Arc<Table>, layout: &RowLayout, is_snapshot: bool) -> Result<Self> {
        let (identity, stale, pending) = (RowIdentity::of(table), shadow.new_notepad()?, shadow.new_notepad()?);
        Ok(Self {
            table: Arc::clone(table),
            layout: layout.clone(),
            held: (is_snapshot && !identity.is_key()).then(|| shadow.new_notepad()).transpose()?,
            identity,
            stale,
            filter: vec![0; FILTER_WORDS],
            pending,
            published_up_to: Vec::new(),
        })
    }

    fn key(&self, image: &[u8]) -> Result<Vec<u8>> {
        let mut key = Vec::new();
        self.identity.append(&self.table, &self.layout.split(image)?, &mut key).map(|()| key)
    }

    /// With `publishes_all`, the row after any change is to be published. Otherwise only one that sinks got in part.
    pub fn note(&mut self, shadow: &mut Shadow, change: &JournaledChange, publishes_all: bool) -> Result<()> {
        let key_of = |row: &Option<PartialRow>| {
            let row = row.as_ref().filter(|row| self.identity.is_known(&row.unknown));
            row.map(|row| self.key(&row.image)).transpose()
        };
        let (before, after) = (key_of(&change.before)?, key_of(&change.after)?);
        let mut was_pending = false;
        if let Some(key) = &before
            && !self.add_held(shadow, key, -1)?
        {
            was_pending = add_copies(shadow, &mut self.pending, key, -1, None)?;
            if !was_pending {
                self.mark_stale(shadow, key)?;
            }
        }
        let (Some(key), Some(row)) = (&after, &change.after) else { return Ok(()) };
        if self.identity.is_key() {
            self.mark_stale(shadow, key)?;
        }
        if self.held.is_some() && !publishes_all && !change.was_partial {
            self.add_held(shadow, key, 1)?;
        } else if row.unknown.is_empty()
            && (publishes_all || change.was_partial || (was_pending && !self.identity.is_key()))
        {
            add_copies(shadow, &mut self.pending, key, 1, Some(&row.image))?;
            if *key <= self.published_up_to {
                self.published_up_to.clear();
            }
        }
        Ok(())
    }

    /// Counts a row of the snapshot as published.
    pub fn note_published(&mut self, shadow: &mut Shadow, image: &[u8]) -> Result<()> {
        if self.held.is_some() {
            self.add_held(shadow, &self.key(image)?, 1)?;
        }
        Ok(())
    }

    /// Returns whether consumers held a copy.
    fn add_held(&mut self, shadow: &mut Shadow, key: &[u8], copies: i64) -> Result<bool> {
        self.held.as_mut().map_or(Ok(false), |held| add_copies(shadow, held, key, copies, None))
    }

    fn mark_stale(&mut self, shadow: &mut Shadow, key: &[u8]) -> Result<()> {
        let (word, bit) = filter_bit(key);
        self.filter[word] |= bit;
        add_copies(shadow, &mut self.stale, key, 1, None).map(drop)
    }

    /// Whether a row of the reading is out of date. Without a key, each change accounts for one copy.
    pub fn is_stale(&mut self, shadow: &mut Shadow, image: &[u8]) -> Result<bool> {
        let key = self.key(image)?;
        let (word, bit) = filter_bit(&key);
        match self.identity.is_key() {
            _ if self.filter[word] & bit == 0 => Ok(false),
            true => Ok(shadow.read_note(&self.stale, &key)?.is_some()),
            false => add_copies(shadow, &mut self.stale, &key, -1, None),
        }
    }

    /// Like `is_stale`, for a row that the source no longer had. Only one with a key can have come back.
    pub fn has_returned(&mut self, shadow: &mut Shadow, image: &[u8], unknown: &[usize]) -> Result<bool> {
        Ok(self.identity.is_key() && self.identity.is_known(unknown) && self.is_stale(shadow, image)?)
    }

    /// Takes out about `most_bytes` of the rows that are to be published. Also says whether they are the last.
    pub fn take_pending(&mut self, shadow: &mut Shadow, most_bytes: usize) -> Result<(Vec<Vec<u8>>, bool)> {
        let (mut taken, mut bytes, mut is_last) = (Vec::new(), 0, true);
        for note in shadow.notes_after(&self.pending, &self.published_up_to)? {
            if !is_last || bytes > most_bytes {
                is_last = false;
                break;
            }
            let (key, value) = note?;
            let mut image = Bytes(&value);
            let (all, size) = (image.packed()? as usize, image.0.len() + ROW_OVERHEAD);
            let copies = all.min(most_bytes / size + 1);
            (bytes, is_last) = (bytes + copies * size, copies == all);
            taken.push((key, image.0.to_vec(), copies, is_last));
        }
        let mut images = Vec::new();
        for (key, image, copies, is_used_up) in taken {
            images.extend(std::iter::repeat_n(image, copies));
            add_copies(shadow, &mut self.pending, &key, -(copies as i64), None)?;
            self.add_held(shadow, &key, copies as i64)?;
            if is_used_up {
                self.published_up_to = key;
            }
        }
        Ok((images, is_last))
    }
}

fn filter_bit(key: &[u8]) -> (usize, u64) {
    let hash = FxBuildHasher.hash_one(key);
    ((hash >> 6) as usize % FILTER_WORDS, 1 << (hash & 63))
}

/// Changes the count under `key`, and removes the note at zero. Returns whether there was one.
fn add_copies(
    shadow: &mut Shadow,
    notepad: &mut Notepad,
    key: &[u8],
    copies: i64,
    image: Option<&[u8]>,
) -> Result<bool> {
    let old = shadow.read_note(notepad, key)?;
    let mut stored = Bytes(old.as_deref().unwrap_or(&[0]));
    let count = stored.packed()?.saturating_add_signed(copies);
    if old.is_some() || count > 0 {
        let mut value = Vec::new();
        put_packed(&mut value, count);
        value.extend_from_slice(image.unwrap_or(stored.0));
        shadow.write_note(notepad, key, (count > 0).then_some(&value))?;
    }
    Ok(old.is_some())
}
