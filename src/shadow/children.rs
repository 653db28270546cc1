//! Finding one parent's children.

use super::formats::StoredValue;
use super::kept::Kept;
use super::keying::{append_group, slot_prefix};
use super::tables::Shadow;
use crate::base::{Error, Result};
use crate::binlog::Cell;
use crate::catalog::Column;
use crate::store::{Key, Scan};

/// What a child costs in memory beside its row.
const CHILD_OVERHEAD: usize = 128;
/// The entries of a table's second key are followed about 250 at a time.
const POINTER_BYTES: usize = 32 << 10;

/// An entry's key in a scan, and a value.
pub(super) type Stored = (Vec<u8>, Vec<u8>);

/// A scan of one parent's children.
pub struct Children {
    version: u64,
    slot: usize,
    prefix: Vec<u8>,
    after: Option<Vec<u8>>,
    pub is_finished: bool,
    /// Whether the rows come in the order of their primary key, and stay in place when other columns change.
    pub has_keys: bool,
}

/// One row that a scan of a parent's children has found.
pub struct Child {
    entry: Vec<u8>,
    value: Vec<u8>,
    image_start: usize,
    /// The columns that hold a filler.
    pub unknown: Vec<usize>,
}

impl Child {
    /// The row's image under the table's present definition.
    pub fn image(&self) -> &[u8] {
        &self.value[self.image_start..]
    }
}

impl Children {
    fn group(&self) -> Key<'_> {
        Key::grouped(&self.prefix, self.prefix.len())
    }

    pub fn rewind(&mut self) {
        (self.after, self.is_finished) = (None, false);
    }
}

impl Shadow {
    /// Whether a scan by `columns` can begin while the table is being sorted.
    pub(crate) fn can_scan(&self, version: u64, columns: &[usize]) -> bool {
        self.tables.get(&version).is_some_and(|kept| kept.can_be_scanned_by(columns))
    }

    /// The key that consumers know the table's rows by, where they lack the present one. Empty if there is none.
    pub(crate) fn former_key(&self, version: u64) -> &[usize] {
        self.tables.get(&version).map_or(&[], |kept| &kept.facts.former_key)
    }

    /// Begins a scan of the rows whose `columns` equal `parent_key`, by the server's comparison.
    pub fn children<'a>(
        &mut self,
        version: u64,
        columns: &[usize],
        parent_key: impl Iterator<Item = (&'a Column, Cell<'a>)>,
    ) -> Result<Children> {
        if self.has_sorting_to_do() && !self.can_scan(version, columns) {
            self.finish_sorting(version)?;
        }
        let segment = &self.tables.get(&version).ok_or_else(not_kept)?.segment;
        let slot = segment.keying.slot_of(columns).ok_or_else(not_kept)?;
        let mut prefix = slot_prefix(segment.id, slot);
        let has_parent = append_group(parent_key, &mut self.access.keys, &mut prefix)?;
        Ok(Children {
            version,
            slot,
            prefix,
            after: None,
            is_finished: !has_parent,
            has_keys: segment.keying.has_keys(),
        })
    }

    /// Whether reads have lately waited for the disk, so that `expect_children` is worth calling.
    #[inline]
    pub(crate) fn waits_for_disk(&self) -> bool {
        self.access.store.waits_for_disk()
    }

    /// Begins to fetch what `children` would read, if that is kept. It does not wait.
    pub(crate) fn expect_children<'a>(
        &mut self,
        version: u64,
        columns: &[usize],
        parent_key: impl Iterator<Item = (&'a Column, Cell<'a>)>,
    ) -> Result<()> {
        let segment = self.tables.get(&version).map(|kept| &kept.segment);
        let prefix = segment.and_then(|segment| Some(slot_prefix(segment.id, segment.keying.slot_of(columns)?)));
        let Some(mut prefix) = prefix else { return Ok(()) };
        let has_parent = append_group(parent_key, &mut self.access.keys, &mut prefix)?;
        if has_parent { self.access.store.expect(Key::grouped(&prefix, prefix.len())) } else { Ok(()) }
    }

    /// The scan's next rows, about `most_bytes` of them. Duplicates come once each.
    pub fn next_children(&self, scan: &mut Children, most_bytes: usize) -> Result<Vec<(Child, u64)>> {
        if std::mem::replace(&mut scan.is_finished, true) {
            return Ok(Vec::new());
        }
        let kept = self.tables.get(&scan.version).ok_or_else(not_kept)?;
        let mut entries = self.access.store.scan(scan.group(), scan.after.as_deref())?;
        let (found, is_finished) = match scan.slot {
            0 => {
                let (found, is_last) = take_entries(&mut entries, most_bytes)?;
                (found, is_last || entries.next_row()?.is_none())
            }
            _ => self.follow_pointers(kept, scan, &mut entries, most_bytes)?,
        };
        scan.is_finished = is_finished;
        scan.after = found.last().filter(|_| !is_finished).map(|(entry, _)| entry.clone());
        self.as_children(kept, found)
    }

    /// As `take_entries`, with the rows that the entries point to in place of their values.
    fn follow_pointers(
        &self,
        kept: &Kept,
        scan: &Children,
        entries: &mut Scan<'_>,
        most_bytes: usize,
    ) -> Result<(Vec<Stored>, bool)> {
        let (store, mut found, mut bytes) = (&self.access.store, Vec::new(), 0);
        loop {
            let (pointers, is_last) = take_entries(entries, POINTER_BYTES)?;
            let home_of = |(entry, value): &Stored| kept.segment.home_of(scan.prefix.len(), entry, value);
            let homes: Vec<_> = pointers.iter().map(home_of).collect();
            let homes: Vec<_> = homes.iter().map(|(home, group_length)| Key::grouped(home, *group_length)).collect();
            if store.waits_for_disk() {
                homes.iter().try_for_each(|&home| store.expect(home))?;
            }
            let mut pointers = pointers.into_iter();
            while pointers.len() > 0 {
                if bytes >= most_bytes {
                    return Ok((found, false));
                }
                let rows = store.get_several(&homes[homes.len() - pointers.len()..], most_bytes)?;
                // After a write that bypassed the binlog, a row may have left its entry behind.
                for (entry, row) in rows.into_iter().zip(&mut pointers).filter_map(|(row, it)| Some((it.0, row?))) {
                    bytes += CHILD_OVERHEAD + row.len();
                    found.push((entry, row));
                }
            }
            if is_last {
                return Ok((found, true));
            }
        }
    }

    /// The row as it is now, or `None` if it has left the scan's range.
    pub fn child_again(&self, scan: &Children, child: &Child) -> Result<Option<Child>> {
        let kept = self.tables.get(&scan.version).ok_or_else(not_kept)?;
        let (store, group_length) = (&self.access.store, scan.prefix.len());
        let Some(value) = store.get(Key::grouped(&child.entry, group_length))? else { return Ok(None) };
        let row = match scan.slot {
            0 => Some(value),
            slot => {
                kept.segment.follow_entry(store, slot, group_length, &child.entry, &value)?.map(|found| found.value)
            }
        };
        let found = Vec::from_iter(row.map(|row| (child.entry.clone(), row)));
        Ok(self.as_children(kept, found)?.pop().map(|(child, _)| child))
    }

    /// `found` has each row's entry in the scan and its stored value.
    fn as_children(&self, kept: &Kept, found: Vec<Stored>) -> Result<Vec<(Child, u64)>> {
        let formats = &kept.segment.formats;
        let (mut children, mut is_current) = (Vec::with_capacity(found.len()), true);
        for (entry, value) in found {
            let StoredValue { format, copies, unknown, image, .. } = formats.decode(&value)?;
            is_current &= format == formats.current();
            children.push((Child { entry, image_start: value.len() - image.len(), value, unknown }, copies));
        }
        if !is_current {
            let values = children.iter().map(|(child, _)| formats.decode(&child.value)).collect::<Result<Vec<_>>>()?;
            let rows = formats.current_rows(&values, &mut self.access.oracle.borrow_mut())?;
            for ((child, _), row) in children.iter_mut().zip(rows) {
                (child.value, child.image_start, child.unknown) = (row.image, 0, row.unknown);
            }
        }
        Ok(children)
    }

    /// Appends what orders `cell` as the server does. NULL comes first.
    pub fn append_sort_key(&mut self, column: &Column, cell: Cell<'_>, out: &mut Vec<u8>) -> Result<()> {
        append_group(std::iter::once((column, cell)), &mut self.access.keys, out).map(drop)
    }
}

/// The next entries, about `most_bytes` of them, and whether the scan ended before it had that many.
#[inline]
fn take_entries(entries: &mut Scan<'_>, most_bytes: usize) -> Result<(Vec<Stored>, bool)> {
    let (mut found, mut bytes) = (Vec::new(), 0);
    while bytes < most_bytes {
        let Some((entry, value)) = entries.next_row()? else { return Ok((found, true)) };
        bytes += CHILD_OVERHEAD + value.len();
        found.push((entry.to_vec(), value.to_vec()));
    }
    Ok((found, false))
}

fn not_kept() -> Error {
    Error::internal("a cascade scans a table or key that the shadow does not keep")
}
