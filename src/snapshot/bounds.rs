//! Where the chunks of each table have begun, so that a count can confirm that they cover it.

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::chunk::Bound;

/// By table version. `None` for a walk that has been confirmed, since its last chunk may have to be read again.
#[derive(Default)]
pub(super) struct Bounds(Mutex<FxHashMap<u64, Option<Vec<Bound>>>>);

impl Bounds {
    /// A chunk begins after `bound`. Any that began later were not taken.
    pub fn note(&self, version: u64, bound: Option<&Bound>) {
        let mut walks = self.0.lock();
        let Some(bound) = bound else { return drop(walks.remove(&version)) };
        if let Some(bounds) = walks.entry(version).or_insert_with(|| Some(Vec::new())) {
            bounds.truncate(bounds.partition_point(|earlier| earlier.rows < bound.rows));
            bounds.push(bound.clone());
        }
    }

    pub fn unconfirmed(&self, version: u64) -> Option<Vec<Bound>> {
        self.0.lock().get(&version).cloned().flatten()
    }

    pub fn confirm(&self, version: u64) {
        self.0.lock().insert(version, None);
    }
}
