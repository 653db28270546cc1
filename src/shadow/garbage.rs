//! Rows that nobody needs any more, and their removal beside the stream.
//!
//! A marker in the store names each prefix whose keys are garbage. An id that is only on loan has
//! one too, so whatever a crash interrupts is swept up after the next start.

use std::ops::Bound;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::keying::id_prefix;
use super::store::{Store, successor};
use super::tree::Tree;
use crate::binlog::Bytes;
use crate::crash;
use crate::error::Result;
use crate::threads;

/// No table has the id 0. The checkpoint's key is this byte alone.
const MARKERS: &[u8] = &[0];
/// From this size on, garbage is worth a checkpoint, and dropping whole files.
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
    /// For the loans of a store that is dropped before `writer` is.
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
        store.write(&marker(&id_prefix(id)), Some(&[]))?;
        Ok(Self { id, bytes: 0, returns: Some(returns.clone()) })
    }

    /// Makes the keys a lasting part of the shadow, from the next checkpoint on.
    pub fn keep(mut self, store: &mut Store) -> Result<()> {
        self.returns = None;
        store.write(&marker(&id_prefix(self.id)), None)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some(returns) = &self.returns {
            returns.ended.lock().push(Ended { id: self.id, bytes: self.bytes, writer: returns.writer.clone() });
        }
    }
}

#[derive(Default)]
pub(super) struct Garbage {
    pub returns: Returns,
    /// Each prefix, and whether much lies under it. It may go only when no checkpoint on disk needs it,
    /// so it moves from `fresh` to `checkpointed` to `removable`.
    fresh: Vec<(Vec<u8>, bool)>,
    checkpointed: Vec<(Vec<u8>, bool)>,
    removable: Vec<(Vec<u8>, bool)>,
    remover: Option<JoinHandle<Result<()>>>,
}

impl Garbage {
    /// Finds what an earlier run left. Its ids are not given out again.
    pub fn find(store: &Store) -> Result<Self> {
        let mut garbage = Self::default();
        for entry in store.scan(MARKERS, Some(MARKERS)) {
            let prefix = entry?.0[MARKERS.len()..].to_vec();
            store.tree().last_id.fetch_max(Bytes(&prefix).packed()?, Ordering::SeqCst);
            garbage.removable.push((prefix, true));
        }
        Ok(garbage)
    }

    /// `bytes` is about how much lies under `prefix`. Nothing may be written there afterwards.
    pub fn retire(&mut self, store: &mut Store, prefix: Vec<u8>, bytes: u64) -> Result<()> {
        store.write(&marker(&prefix), Some(&[]))?;
        self.fresh.push((prefix, bytes >= LARGE_BYTES));
        Ok(())
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.fresh.len() > 1000 || self.fresh.iter().any(|(_, is_large)| *is_large)
    }

    pub fn note_checkpoint_begun(&mut self) {
        self.checkpointed.append(&mut self.fresh);
    }

    pub fn note_checkpoint_settled(&mut self) {
        self.removable.append(&mut self.checkpointed);
    }

    /// Starts removing what may go. It never waits.
    pub fn tend(&mut self, store: &mut Store) -> Result<()> {
        let ended: Vec<Ended> =
            self.returns.ended.lock().extract_if(.., |loan| loan.writer.strong_count() == 0).collect();
        ended.into_iter().try_for_each(|loan| self.retire(store, id_prefix(loan.id), loan.bytes))?;
        self.remover.take_if(|thread| thread.is_finished()).map(threads::join).transpose()?;
        if self.remover.is_none() && !self.removable.is_empty() {
            let (tree, prefixes) = (store.tree().clone(), std::mem::take(&mut self.removable));
            self.remover = Some(threads::spawn("shadow-garbage", move || remove(&tree, prefixes))?);
        }
        Ok(())
    }
}

fn remove(tree: &Tree, mut prefixes: Vec<(Vec<u8>, bool)>) -> Result<()> {
    fn range<'a>(prefix: &'a [u8], end: &'a Option<Vec<u8>>) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
        (Bound::Included(prefix), end.as_deref().map_or(Bound::Unbounded, Bound::Excluded))
    }
    prefixes.sort();
    let mut markers: Vec<Vec<u8>> = prefixes.iter().map(|(prefix, _)| marker(prefix)).collect();
    markers.dedup();
    // A slot's prefix lies within its table's.
    prefixes.dedup_by(|(inner, _), (outer, _)| inner.starts_with(outer));
    for (prefix, _) in prefixes.iter().filter(|(_, is_large)| *is_large) {
        tree.drop_files_within(range(prefix, &successor(prefix)))?;
    }
    crash::point("shadow-removing-garbage");
    let rows = prefixes.iter().flat_map(|(prefix, _)| tree.range(range(prefix, &successor(prefix))));
    let deletions = markers.iter().map(|key| Ok((key[..].into(), None)));
    tree.ingest(deletions.chain(rows.map(|entry| entry.map(|(key, _)| (key, None)))))?;
    // The room comes back only when the deletions meet their rows.
    let is_much = prefixes.iter().any(|(_, is_large)| *is_large);
    markers.first().filter(|_| is_much).map_or(Ok(()), |removed| tree.provoke_merge(removed))
}
