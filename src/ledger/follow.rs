//! Entering what the log has published.

use super::book::UNSURE;
use super::{Baseline, Ledger};
use crate::base::{Error, Result, Stop, since_epoch};
use crate::binlog::{Bytes, Operation};
use crate::catalog::{Table, TableName};
use crate::log::{AsideFor, Detail, Item, LogPosition, Part, PartRole, Remark, RepairCause, RowOrigin, Rows};
use crate::store::Key;

impl Ledger {
    /// Enters the log up to `end`, or as far as it is on disk.
    pub fn follow(&mut self, end: LogPosition, stop: &Stop) -> Result<()> {
        while self.position < end {
            let mut reader = self.reader.take().ok_or_else(|| Error::internal("the ledger has lost its place"))?;
            let has_read = reader.read_entry(|entry, item| match item {
                Item::Begin => self.begin(&entry.note.detail),
                Item::Part(part, logged) => {
                    self.note_part(part, &logged.table);
                    Ok(())
                }
                // A transaction can take minutes, and is entered again after the stop.
                Item::Rows(rows) => stop.check().and_then(|()| self.enter(&rows)),
                Item::Remark(remark) => self.note_remark(&remark),
                Item::End => Ok(()),
            })?;
            (self.position, self.reader) = (reader.position(), Some(reader));
            if self.store.wants_checkpoint() {
                self.checkpoint()?;
            }
            if !has_read || stop.is_requested() {
                break;
            }
        }
        stop.check()
    }

    fn begin(&mut self, detail: &Detail) -> Result<()> {
        match detail {
            Detail::Schema(schema) => self.follow_change(&schema.change, None),
            Detail::Restart(restart) => {
                if restart.begins_anew {
                    Vec::from_iter(self.books.keys().cloned()).iter().try_for_each(|name| self.retire(name))?;
                }
                self.follow_change(&restart.change, Some(RepairCause::LostBinlog))?;
                restart.doubtful.iter().try_for_each(|&version| self.doubt_version(version, RepairCause::LostBinlog))
            }
            _ => Ok(()),
        }
    }

    fn note_remark(&mut self, remark: &Remark) -> Result<()> {
        match remark {
            Remark::Gap { doubtful, .. } => {
                doubtful.iter().try_for_each(|&it| self.doubt_version(it, RepairCause::Gap))
            }
            Remark::Unknown { version } => self.doubt_version(*version, RepairCause::UnknownChange),
            Remark::SetAside { doubt: AsideFor::Reading, .. } | Remark::Unread { .. } => Ok(()),
            Remark::SetAside { table, .. } => {
                self.doubt(table, RepairCause::UnknownChange);
                Ok(())
            }
            Remark::Redefined { change, .. } | Remark::Marked { change } => {
                self.follow_change(change, Some(RepairCause::UnknownChange))
            }
        }
    }

    fn doubt_version(&mut self, version: u64, cause: RepairCause) -> Result<()> {
        self.log.table(version).map(|table| self.doubt(&table.name, cause))
    }

    fn doubt(&mut self, name: &TableName, cause: RepairCause) {
        if let Some(book) = self.books.get_mut(name) {
            book.trusted_epoch = book.epoch;
            book.fall_due(cause);
            self.revision += 1;
        }
    }

    fn note_part(&mut self, part: &Part, table: &Table) {
        let is_last_chunk = part.chunk.as_ref().is_some_and(|it| it.extent.is_none() && it.condition.is_none());
        let is_last_piece = part.chunk.is_none() && part.piece.is_some_and(|it| it.closes_table);
        if let Some(book) = self.books.get_mut(&table.name).filter(|book| book.baseline == Baseline::Awaited)
            && (is_last_chunk || is_last_piece || part.holds_table())
        {
            // The part's own rows are still to come.
            self.completed = Some(book.shelf.id);
            (book.baseline, book.checked_at) = (Baseline::Complete, since_epoch().as_secs());
        } else {
            self.completed = None;
        }
    }

    fn enter(&mut self, rows: &Rows<'_>) -> Result<()> {
        let table = &rows.table.table;
        let Some(book) = self.books.get_mut(&table.name) else { return Ok(()) };
        let is_present = book.version() == Some(table.version);
        // Such a snapshot is for the sink alone, so what it puts right here stays wrong in the shadow.
        let is_requested = matches!(rows.origin, RowOrigin::Batch(it) if it.piece.is_some_and(|it| it.is_requested));
        let mut is_checked =
            is_requested && book.baseline == Baseline::Complete && !self.suspects.contains(&table.version);
        let mut shelf = is_present.then_some(&book.shelf);
        if let RowOrigin::Batch(part) = rows.origin {
            let is_baseline = book.baseline != Baseline::Complete || self.completed == Some(book.shelf.id);
            if part.role == PartRole::Reread && !is_baseline {
                return Ok(());
            }
            // The shadow was wrong, so the next difference may be its too.
            book.pass.has_mended_shadow &= part.role != PartRole::Repair;
            // To a consumer that goes by other columns than the entry's key, a late delete may have hit a newer row.
            if let Some(cause) = part.cause.filter(|_| rows.operation == Operation::Delete)
                && (!is_present || !book.shelf.chosen_key.is_empty())
            {
                book.distrust_all();
                book.pass.must_repeat |= is_present;
                (book.due, self.revision) = (book.due.or(Some(cause)), self.revision + 1);
            }
            shelf = if is_present {
                Some(&book.shelf)
            } else {
                book.former.first().filter(|_| part.role == PartRole::Difference)
            };
        }
        let Some(shelf) = shelf.cloned() else { return Ok(()) };
        let is_published = |at: &usize| table.columns.get(*at).is_some_and(|column| column.left_out.is_none());
        let epoch = if rows.lacks.columns.iter().any(is_published) { UNSURE } else { book.epoch };
        let filing = self.filing(&shelf)?;
        if filing.identity.iter().any(|at| rows.lacks.columns.contains(at)) || filing.layout != rows.table.layout {
            return Ok(());
        }
        filing.prefetch(&mut self.tools.keys, rows.operation, rows.images)?;
        let is_withheld = matches!(rows.origin, RowOrigin::Binlog(it) if it.unread.as_ref().is_some_and(|it| it.after));
        let mut compared = self.compared.as_mut().filter(|it| it.has_shelf(shelf.id));
        let (mut cells, [old_key, key, value]) = (Vec::with_capacity(table.columns.len()), &mut self.buffers);
        let mut images = Bytes(rows.images);
        while !images.is_empty() {
            let mut take = |is_logged: bool, key: &mut Vec<u8>| -> Result<bool> {
                let is_current = is_logged && filing.take_row(&mut images, &mut cells)?;
                if is_current {
                    filing.key(&cells, &mut self.tools.keys, key)?;
                    compared.iter_mut().try_for_each(|compared| compared.strike_out(key))?;
                }
                Ok(is_current)
            };
            let has_before = take(rows.operation != Operation::Insert, old_key)?;
            let has_after = take(rows.operation != Operation::Delete, key)?;
            if has_before && (!has_after || old_key != key) {
                self.store.write(Key::plain(old_key), None)?;
            }
            // A row that consumers are not given yet can vanish in a cascade that nobody follows.
            if has_after && (!is_withheld || self.store.get(Key::plain(key))?.is_some()) {
                filing.value((epoch, filing.hash(&cells, &mut self.tools)?), &cells, value)?;
                if is_checked && self.store.get(Key::plain(key))?.as_ref() != Some(value) {
                    self.suspects.insert(table.version);
                    is_checked = false;
                }
                self.store.write(Key::plain(key), Some(value))?;
            }
        }
        Ok(())
    }
}
