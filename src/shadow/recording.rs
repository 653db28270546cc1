//! The shadow's side of reading a table from the source while the stream goes on.
//!
//! From the reading's position on, the table's changes are recorded. They bring the rows that were
//! read up to date, which then take the table's place. A schema change or a gap ends the recording,
//! and with it the reading's use.

use std::sync::Arc;

use super::children::Stored;
use super::formats::Formats;
use super::garbage::Loan;
use super::journal::{Journal, JournaledChange};
use super::keying::id_prefix;
use super::sorting::CATCH_UP_BYTES;
use super::tables::Shadow;
use super::workshop::{FrozenRows, Replacement, Unflushed};
use crate::base::Result;
use crate::catalog::Table;
use crate::store::Key;
use crate::table_state::Event;

/// Keys and values that live as long as this value, and spill to disk as the shadow's rows do.
pub struct Notepad(Loan);

impl Shadow {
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
    ) -> Result<(Vec<JournaledChange>, bool)> {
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

    pub(crate) fn take_over(&mut self, unflushed: &Unflushed) -> Result<()> {
        self.access.store.take_over(&unflushed.0)
    }

    /// Makes rows that were read from the source, and have caught up, all that is known of their table.
    pub(crate) fn adopt(&mut self, replacement: Replacement) -> Result<()> {
        self.apply(&Arc::clone(&replacement.segment.table), Event::Replaced)?;
        self.replace(replacement)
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
    ) -> Result<impl Iterator<Item = Result<Stored>> + use<'a>> {
        let prefix = id_prefix(notepad.0.id);
        let mut scan = self.access.store.scan(Key::plain(&prefix), Some(&[&prefix, after].concat()))?;
        Ok(std::iter::from_fn(move || {
            Some(scan.next_row().transpose()?.map(|(key, value)| (key[prefix.len()..].to_vec(), value.to_vec())))
        }))
    }
}
