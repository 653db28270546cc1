//! The shadow's side of reading a table from the source while the stream goes on.
//!
//! From the reading's position on, the table's changes are recorded. They bring the rows that were
//! read up to date, which then take the table's place. A schema change or a gap ends the recording,
//! and with it the reading's use.

use std::sync::Arc;

use super::formats::Formats;
use super::garbage::Loan;
use super::journal::{Change, Journal};
use super::kept::Facts;
use super::keying::id_prefix;
use super::sorting::CATCH_UP_BYTES;
use super::tables::Shadow;
use super::workshop::{FrozenRows, Replacement, Unflushed};
use crate::base::Result;
use crate::binlog::{RowChange, RowLayout};
use crate::catalog::Table;
use crate::store::Key;

/// What reading a table would put right.
#[derive(Clone, Copy, Default)]
pub struct Condition {
    /// All of its rows are stored.
    pub is_whole: bool,
    /// Some of its rows are.
    pub has_rows: bool,
    /// Rows are missing that a cascade or the user wants.
    pub lacks_rows: bool,
    /// The stored rows may differ from the source's, and so may the consumers'.
    pub is_doubtful: bool,
    pub hides_removals: bool,
    pub lacks_cells: bool,
    pub owes_rows: bool,
}

/// Keys and values that live as long as this value, and spill to disk as the shadow's rows do.
pub struct Notepad(Loan);

/// A key and its value.
type Note = (Vec<u8>, Vec<u8>);

impl Shadow {
    pub(crate) fn condition(&self, table: &Table) -> Condition {
        let Some(kept) = self.tables.get(&table.version) else {
            return Condition { lacks_rows: self.settings.requires(table), ..Condition::default() };
        };
        let is_wanted_whole = kept.facts.is_pinned || self.settings.names(table);
        Condition {
            is_whole: kept.is_whole(),
            has_rows: !kept.facts.is_untouched,
            lacks_rows: !kept.is_whole()
                && (is_wanted_whole || table.cascading_keys().any(|(_, key)| !kept.has_children_by(&key.columns))),
            is_doubtful: kept.state.is_doubtful || (kept.is_whole() && kept.facts.gap_reason.is_some()),
            hides_removals: kept.facts.hides_removals,
            lacks_cells: kept.segment.lacks_cells,
            owes_rows: kept.segment.owes_rows,
        }
    }

    /// The table's rows as they are now, for another thread to read.
    /// `None` if the table is not kept, or is being sorted.
    pub(crate) fn frozen_rows(&self, version: u64) -> Option<FrozenRows> {
        let kept = self.tables.get(&version).filter(|kept| kept.backlog.is_none())?;
        Some(FrozenRows::of(&kept.segment, &self.access.store))
    }

    /// Returns the recording's number.
    pub(crate) fn start_recording(&mut self, version: u64) -> Result<u64> {
        let loan = Loan::new(&mut self.access.store, &self.garbage.returns)?;
        let id = loan.id;
        self.recordings.insert(version, (Journal::new(id), loan));
        Ok(id)
    }

    pub(crate) fn is_being_read(&self, version: u64) -> bool {
        self.recordings.contains_key(&version)
    }

    pub(crate) fn is_recording(&self, version: u64, number: u64) -> bool {
        self.recordings.get(&version).is_some_and(|(journal, _)| journal.id == number)
    }

    /// Makes a reading that is under way useless.
    pub(crate) fn stop_reading(&mut self, version: u64) {
        self.recordings.remove(&version);
    }

    pub(crate) fn stop_recording(&mut self, version: u64, number: u64) {
        if self.is_recording(version, number) {
            self.recordings.remove(&version);
        }
    }

    /// The next few recorded changes, which are applied to `replacement` and completed from it. Also says whether they are the last.
    pub(crate) fn next_recorded(
        &mut self,
        table: &Table,
        mut replacement: Option<&mut Replacement>,
    ) -> Result<(Vec<Change>, bool)> {
        let Some((journal, _)) = self.recordings.get_mut(&table.version).filter(|(journal, _)| !journal.is_read())
        else {
            return Ok((Vec::new(), true));
        };
        let formats = Formats::starting_at(table, self.access.version);
        let mut changes = journal.next(&self.access.store, &formats, self.access.oracle.get_mut(), CATCH_UP_BYTES)?;
        if let Some(replacement) = &mut replacement {
            changes.iter_mut().try_for_each(|change| replacement.catch_up(&mut self.access, change))?;
        }
        Ok((changes, journal.is_read()))
    }

    /// Applies a change that mends the stored rows. It is no change to the source's, so it is not recorded.
    pub(crate) fn mend(
        &mut self,
        table: &Table,
        layout: &RowLayout,
        change: RowChange<'_>,
        unknown: &[usize],
    ) -> Result<()> {
        let recording = self.recordings.remove(&table.version);
        self.apply_row(table, layout, change, unknown)?;
        self.recordings.extend(recording.map(|recording| (table.version, recording)));
        Ok(())
    }

    pub(crate) fn take_over(&mut self, unflushed: &Unflushed) -> Result<()> {
        self.access.store.take_over(&unflushed.0)
    }

    /// Makes rows that were read from the source, and have caught up, all that is known of their table.
    pub(crate) fn adopt(&mut self, replacement: Replacement) -> Result<()> {
        self.has_unlogged_work = true;
        self.replace(replacement, |kept| {
            kept.state.is_doubtful = false;
            let Facts { rank, is_pinned, is_migrating, .. } = kept.facts;
            kept.facts = Facts { rank, is_pinned, is_migrating, ..Default::default() };
        })
    }

    /// Marks a table that has changed without rows in the binlog.
    /// A key that it gets later must not rely on the stored ones.
    pub(crate) fn put_in_doubt(&mut self, version: u64, why: &str) {
        self.set_doubtful(version, true);
        if let Some(kept) = self.tables.get_mut(&version) {
            kept.facts.gap_reason = Some(format!("its rows are not known since {why}"));
            kept.facts.always_null.clear();
        }
    }

    /// Forgets the table's rows, but not that `fkrelay keep` asked for them.
    pub(crate) fn give_up_rows(&mut self, table: &Arc<Table>) -> Result<()> {
        let is_pinned = self.is_pinned(table.version);
        self.forget(table.version)?;
        if is_pinned { self.set_pinned(table, true) } else { Ok(()) }
    }

    /// Lifts the doubt from a table that was compared with the source, and found equal.
    pub(crate) fn confirm(&mut self, table: &Arc<Table>) {
        self.has_unlogged_work = true;
        self.set_doubtful(table.version, false);
        self.tables.get_mut(&table.version).into_iter().for_each(|kept| kept.facts.gap_reason = None);
    }

    pub(crate) fn new_notepad(&mut self) -> Result<Notepad> {
        Loan::new(&mut self.access.store, &self.garbage.returns).map(Notepad)
    }

    pub(crate) fn write_note(&mut self, notepad: &mut Notepad, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        notepad.0.bytes += (key.len() + value.map_or(0, <[u8]>::len)) as u64;
        self.access.store.write(Key::plain(&[&id_prefix(notepad.0.id), key].concat()), value)
    }

    pub(crate) fn read_note(&self, notepad: &Notepad, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.access.store.get(Key::plain(&[&id_prefix(notepad.0.id), key].concat()))
    }

    /// The notes whose keys come after `after`, in order.
    pub(crate) fn notes_after<'a>(
        &'a self,
        notepad: &Notepad,
        after: &[u8],
    ) -> Result<impl Iterator<Item = Result<Note>> + use<'a>> {
        let prefix = id_prefix(notepad.0.id);
        let mut scan = self.access.store.scan(Key::plain(&prefix), Some(&[&prefix, after].concat()))?;
        Ok(std::iter::from_fn(move || {
            Some(scan.next_row().transpose()?.map(|(key, value)| (key[prefix.len()..].to_vec(), value.to_vec())))
        }))
    }
}
