//! Entries as they once were, for another thread to read at its leisure.

use std::sync::Arc;

use super::buffer::Buffer;
use super::entry::{Key, Span};
use super::file::Caching;
use super::run::Run;
use super::scan::Scan;
use crate::base::Result;

/// A scan that later writes do not affect. Making one reads no file, and it keeps only the files that it needs on disk.
pub struct FrozenScan {
    prefix: Vec<u8>,
    /// The buffered entries, and the runs newest first, until the first row is asked for.
    layers: Option<(Buffer, Vec<Arc<Run>>)>,
    scan: Scan<'static>,
}

impl FrozenScan {
    pub(super) fn new<'a>(prefix: &[u8], buffered: Buffer, runs: impl Iterator<Item = &'a Arc<Run>>) -> Self {
        let runs = runs.map(|run| Arc::new(run.files_with(prefix))).collect();
        Self { prefix: prefix.to_vec(), layers: Some((buffered, runs)), scan: Scan::new(&Span::of(Key::plain(prefix))) }
    }

    pub fn next_row(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        if let Some((buffered, runs)) = self.layers.take() {
            buffered.into_cursor().into_iter().for_each(|cursor| self.scan.add_cursor(cursor));
            self.scan.add_runs(runs.iter(), &Span::of(Key::plain(&self.prefix)), Caching::Bypass)?;
        }
        self.scan.next_row()
    }
}
