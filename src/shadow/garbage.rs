//! Rows that nobody needs any more, and their removal beside the stream.
//!
//! A marker in the store names each prefix whose keys are garbage. An id that is only on loan has
//! one too, so whatever a crash interrupts is swept up after the next start.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::keying::id_prefix;
use crate::base::{Result, threads};
use crate::binlog::Bytes;
use crate::store::{Key, Store, Tree};

/// No table has the id 0. The checkpoint's key is this byte alone.
const MARKERS: &[u8] = &[0];
/// From this size on, garbage is worth a checkpoint.
const LARGE_BYTES: u64 = 16 << 20;

fn marker(prefix: &[u8]) -> Vec<u8> {
    [MARKERS, prefix].concat()
}

pub(super) fn new_id(store: &Store) -> u64 {
    store.tree().last_id.fetch_add(1, Ordering::SeqCst) + 1
}

/// Where loans go when they end.
#[derive(Clone, Default)]
pub(super) struct Returns {
    ended: Arc<Mutex<Vec<Ended>>>,
    /// Alive for as long as the borrower's store may still put something on disk.
    writer: Weak<()>,
}

struct Ended {
    id: u64,
    /// About how much lies under the id.
    bytes: u64,
    writer: Weak<()>,
}

impl Returns {
    /// The same place, for the loans of a store that is dropped before `writer` is.
    pub fn after(&self, writer: &Arc<()>) -> Self {
        Self { ended: Arc::clone(&self.ended), writer: Arc::downgrade(writer) }
    }
}

/// An id whose keys become garbage when this is dropped, on whichever thread.
pub(super) struct Loan {
    pub id: u64,
    pub bytes: u64,
    returns: Option<Returns>,
}

impl Loan {
    pub fn new(store: &mut Store, returns: &Returns) -> Result<Self> {
        let id = new_id(store);
        store.write(Key::plain(&marker(&id_prefix(id))), Some(&[]))?;
        Ok(Self { id, bytes: 0, returns: Some(returns.clone()) })
    }

    /// Makes the keys a lasting part of the shadow, from the next checkpoint on.
    pub fn keep(mut self, store: &mut Store) -> Result<()> {
        self.returns = None;
        store.write(Key::plain(&marker(&id_prefix(self.id))), None)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some(returns) = &self.returns {
            returns.ended.lock().push(Ended { id: self.id, bytes: self.bytes, writer: returns.writer.clone() });
        }
    }
}

/// The prefixes whose keys are to be removed, and the thread that removes them.
#[derive(Default)]
pub(super) struct Garbage {
    pub returns: Returns,
    /// A prefix may go only when no checkpoint on disk needs it,
    /// so it moves from `fresh` to `checkpointed` to `removable`.
    fresh: Vec<Vec<u8>>,
    checkpointed: Vec<Vec<u8>>,
    removable: Vec<Vec<u8>>,
    /// Whether much lies under one of `fresh`.
    is_much: bool,
    remover: Option<JoinHandle<Result<()>>>,
}

impl Garbage {
    /// Finds what an earlier run left. Its ids are not given out again.
    pub fn find(store: &Store) -> Result<Self> {
        let mut garbage = Self::default();
        let mut markers = store.scan(Key::plain(MARKERS), Some(MARKERS))?;
        while let Some((marker, _)) = markers.next_row()? {
            let prefix = marker[MARKERS.len()..].to_vec();
            store.tree().last_id.fetch_max(Bytes(&prefix).packed()?, Ordering::SeqCst);
            garbage.removable.push(prefix);
        }
        Ok(garbage)
    }

    /// `bytes` is about how much lies under `prefix`. Nothing may be written there afterwards.
    pub fn retire(&mut self, store: &mut Store, prefix: Vec<u8>, bytes: u64) -> Result<()> {
        store.write(Key::plain(&marker(&prefix)), Some(&[]))?;
        self.fresh.push(prefix);
        self.is_much |= bytes >= LARGE_BYTES;
        Ok(())
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.fresh.len() > 1000 || self.is_much
    }

    pub fn has_fresh(&self) -> bool {
        !self.fresh.is_empty()
    }

    /// Waits for the removal that is under way.
    pub fn finish(&mut self) -> Result<()> {
        self.remover.take().map_or(Ok(()), threads::join)
    }

    pub fn note_checkpoint_begun(&mut self) {
        self.checkpointed.append(&mut self.fresh);
        self.is_much = false;
    }

    pub fn note_checkpoint_settled(&mut self) {
        self.removable.append(&mut self.checkpointed);
    }

    /// Starts removing what may go. It never waits.
    pub fn collect(&mut self, store: &mut Store) -> Result<()> {
        let ended: Vec<Ended> =
            self.returns.ended.lock().extract_if(.., |loan| loan.writer.strong_count() == 0).collect();
        ended.into_iter().try_for_each(|loan| self.retire(store, id_prefix(loan.id), loan.bytes))?;
        self.remover.take_if(|thread| thread.is_finished()).map(threads::join).transpose()?;
        if self.remover.is_none() && !self.removable.is_empty() {
            let (tree, prefixes) = (Arc::clone(store.tree()), std::mem::take(&mut self.removable));
            self.remover = Some(threads::spawn("shadow-garbage", move || remove(&tree, prefixes))?);
        }
        Ok(())
    }
}

fn remove(tree: &Tree, mut prefixes: Vec<Vec<u8>>) -> Result<()> {
    prefixes.sort();
    prefixes.dedup();
    let markers: Vec<Vec<u8>> = prefixes.iter().map(|prefix| marker(prefix)).collect();
    // A slot's prefix lies within its table's.
    prefixes.dedup_by(|inner, outer| inner.starts_with(outer));
    tree.remove(&markers, &prefixes)
}
