//! The stream's recent changes to the tables that are being read in chunks.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::checksums::Sum;
use crate::base::Result;
use crate::binlog::{RowChange, RowLayout, SourcePosition};
use crate::cascade::UnreadChildren;
use crate::catalog::Table;
use crate::shadow::RowIdentity;
use crate::value::{self, Keys};

/// What an entry costs in memory beside its bytes.
const ENTRY_OVERHEAD: usize = 160;

/// A change in the stream that a chunk may have been read too early to show.
pub(super) enum WatchedChange {
    /// A row that the source logged, or that a cascade found in the shadow.
    Row { before: Option<Box<[u8]>>, after: Option<Box<[u8]>>, is_whole: bool },
    /// What a cascade did to those children of one parent that the shadow does not have yet.
    Cascade(WatchedCascade),
}

/// A cascade as a rule to apply to a chunk's rows: whose children it finds, and what it does to them.
pub(super) struct WatchedCascade {
    /// The key's place in the table's `foreign_keys`.
    pub key_index: usize,
    /// The parent's key, as `Keys` makes it.
    pub parent: Vec<u8>,
    /// The cells that it sets. None for a delete.
    pub assignments: Vec<(usize, Option<Vec<u8>>)>,
    pub changes_more: bool,
}

struct WatchedEntry {
    /// Where its transaction ends in the source.
    end: SourcePosition,
    version: u64,
    bytes: usize,
    change: WatchedChange,
}

/// Keeps the changes by which chunks in flight are brought up to date, and the checksums of `verify`.
pub struct Watch {
    /// By table version: the position up to which its changes are not all here.
    blind_until: FxHashMap<u64, SourcePosition>,
    entries: VecDeque<WatchedEntry>,
    bytes: usize,
    most_bytes: usize,
    /// No chunk needs the changes up to here, or they were too many to keep.
    floor: SourcePosition,
    /// By table version: the checksums that `verify` is adding up.
    pub(super) sums: FxHashMap<u64, Sum>,
}

impl Watch {
    pub(super) fn new(most_bytes: usize) -> Self {
        let (blind_until, entries, floor, sums) = Default::default();
        Self { blind_until, entries, bytes: 0, most_bytes, floor, sums }
    }

    /// Watches just `tables`, from `position` on.
    pub(super) fn start<'a>(&mut self, tables: impl Iterator<Item = &'a Arc<Table>>, position: &SourcePosition) {
        self.blind_until = tables.map(|table| (table.version, SourcePosition::default())).collect();
        (self.entries, self.bytes, self.floor) = (VecDeque::new(), 0, position.clone());
    }

    #[inline]
    pub fn is_on(&self, version: u64) -> bool {
        self.blind_until.contains_key(&version) || self.sums.contains_key(&version)
    }

    /// Takes a change in the transaction that ends at `end`. Its rows lack the cells `unknown`.
    pub fn note_row(
        &mut self,
        end: &SourcePosition,
        (table, layout): (&Table, &RowLayout),
        change: RowChange<'_>,
        unknown: &[usize],
        keys: &mut Keys,
    ) -> Result<()> {
        let Some(change) = value::current_rows(table, layout, change)? else { return Ok(()) };
        if let Some(sum) = self.sums.get_mut(&table.version) {
            sum.follow(table, layout, change, keys)?;
        }
        if !unknown.is_empty() && !RowIdentity::of(table).is_known(unknown) {
            self.note_unknown(end, table.version);
        } else if self.wants(end, table.version) {
            let RowChange { before, after } = change;
            let row = WatchedChange::Row {
                before: before.map(Box::from),
                after: after.map(Box::from),
                is_whole: unknown.is_empty(),
            };
            self.push(end, table.version, before.into_iter().chain(after).map(<[u8]>::len).sum(), row);
        }
        Ok(())
    }

    pub fn note_cascade(&mut self, end: &SourcePosition, children: &UnreadChildren<'_>, keys: &mut Keys) -> Result<()> {
        let UnreadChildren { edge, parent: Some(row), assignments, changes_more } = *children else { return Ok(()) };
        if !self.wants(end, edge.child.version) {
            return Ok(());
        }
        let mut parent = Vec::new();
        for &column in &edge.parent_columns {
            keys.append(&edge.parent.columns[column], row[column].unwrap_or_default(), &mut parent)?;
        }
        let assignments = assignments.iter().map(|(column, cell)| (*column, cell.as_deref().map(Vec::from))).collect();
        let (bytes, cascade) =
            (2 * parent.len(), WatchedCascade { key_index: edge.key_index, parent, assignments, changes_more });
        self.push(end, edge.child.version, bytes, WatchedChange::Cascade(cascade));
        Ok(())
    }

    /// The table has changed in a way that no chunk can be brought across.
    pub fn note_unknown(&mut self, end: &SourcePosition, version: u64) {
        self.blind_until.get_mut(&version).into_iter().for_each(|until| until.clone_from(end));
        self.sums.get_mut(&version).into_iter().for_each(|sum| *sum = Sum::default());
    }

    fn wants(&self, end: &SourcePosition, version: u64) -> bool {
        self.blind_until.contains_key(&version) && *end > self.floor
    }

    fn push(&mut self, end: &SourcePosition, version: u64, bytes: usize, change: WatchedChange) {
        self.bytes += bytes + ENTRY_OVERHEAD;
        self.entries.push_back(WatchedEntry { end: end.clone(), version, bytes: bytes + ENTRY_OVERHEAD, change });
        if self.bytes > self.most_bytes {
            self.forget_up_to(end);
        }
    }

    pub(super) fn forget_up_to(&mut self, position: &SourcePosition) {
        while let Some(entry) = self.entries.pop_front_if(|entry| entry.end <= *position) {
            self.bytes -= entry.bytes;
        }
        self.floor = self.floor.clone().max(position.clone());
    }

    /// Each table version's changes after `from`. `None` if they were too many to keep.
    pub(super) fn since(&self, from: &SourcePosition) -> Option<FxHashMap<u64, Vec<&WatchedChange>>> {
        let mut changes = FxHashMap::<u64, Vec<&WatchedChange>>::default();
        for entry in self.entries.iter().filter(|entry| entry.end > *from) {
            changes.entry(entry.version).or_default().push(&entry.change);
        }
        (self.floor <= *from).then_some(changes)
    }

    pub(super) fn has_seen_all(&self, version: u64, from: &SourcePosition) -> bool {
        self.blind_until.get(&version).is_some_and(|until| until <= from)
    }
}
