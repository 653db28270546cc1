//! What a change of the catalog means for the books: which names now stand for other rows than consumers hold.

use std::sync::Arc;

use super::book::Shelf;
use super::filing::prefix_of;
use super::hash::is_hashed;
use super::{Baseline, Book, Ledger, is_tracked};
use crate::base::{Result, since_epoch};
use crate::catalog::{Column, ColumnOrigin, ColumnType, RowFate, Storage, Table, TableName};
use crate::log::{LoggedChange, RepairCause};
use crate::sink::is_working_copy;
use crate::store::Key;
use crate::table_state::{holds_the_same, null_columns};

impl Ledger {
    /// `mishap` is given where no statement has made the change.
    pub(super) fn follow_change(&mut self, change: &LoggedChange, mishap: Option<RepairCause>) -> Result<()> {
        let table = |version: Option<u64>| version.map(|version| self.log.table(version)).transpose();
        let steps = change.tables.iter().map(|step| Ok((table(step.before)?, table(step.after)?, &step.rows)));
        let steps = steps.collect::<Result<Vec<_>>>()?;
        // All leave before any arrives: one RENAME can swap names.
        steps.iter().filter_map(|(before, ..)| before.as_ref()).try_for_each(|before| self.retire(&before.name))?;
        for (before, after, rows) in &steps {
            match after {
                Some(after) if is_tracked(after) => self.arrive(before.as_deref(), after, rows, mishap)?,
                Some(after) if after.storage != Storage::Rows => self.forget(&after.name),
                _ => {}
            }
        }
        self.revision += 1;
        Ok(())
    }

    pub(super) fn retire(&mut self, name: &TableName) -> Result<()> {
        if let Some(book) = self.books.get_mut(name).filter(|book| book.absent_since.is_none()) {
            book.shelf.retired = Some(book.shelf.table(&self.log)?);
            (book.absent_since, book.revision) = (Some(since_epoch().as_secs()), book.revision + 1);
        }
        Ok(())
    }

    pub(super) fn forget(&mut self, name: &TableName) {
        let shelves = self.books.remove(name).into_iter().flat_map(|book| book.former.into_iter().chain([book.shelf]));
        self.garbage.extend(shelves.map(|shelf| shelf.id));
    }

    /// `like` is the name's last shelf, for a run that does not know the sink's rules.
    pub(super) fn new_shelf(&mut self, table: &Table, like: Option<&Shelf>) -> Shelf {
        let names = |columns: Vec<usize>| columns.iter().map(|&at| table.columns[at].name.clone()).collect();
        let chosen_key = match &self.rules.selection {
            // The sink reports a rule that does not fit.
            Some(selection) => selection.chosen_key(table).ok().flatten().map(names),
            None => like.map(|shelf| shelf.chosen_key.clone()),
        };
        self.last_shelf += 1;
        Shelf { id: self.last_shelf, version: table.version, retired: None, chosen_key: chosen_key.unwrap_or_default() }
    }

    pub(super) fn has_entries(&self, shelf: &Shelf) -> Result<bool> {
        Ok(self.store.scan(Key::plain(&prefix_of(shelf.id)), None)?.next_row()?.is_some())
    }

    fn arrive(
        &mut self,
        before: Option<&Table>,
        after: &Arc<Table>,
        rows: &RowFate,
        mishap: Option<RepairCause>,
    ) -> Result<()> {
        let is_renamed = before.is_some_and(|before| before.name != after.name);
        let mut cause = match rows {
            RowFate::Emptied if before.is_some() => RepairCause::Truncate,
            RowFate::Emptied => RepairCause::Recreate,
            _ if is_renamed => RepairCause::Rename,
            RowFate::Moved { .. } => RepairCause::Partition,
            _ => RepairCause::SchemaChange,
        };
        let (mut book, is_due) = match self.books.remove(&after.name) {
            None => {
                // Such a table gets a snapshot.
                let is_new = *rows != RowFate::Emptied && before.is_none_or(|it| it.storage != Storage::Rows);
                let baseline = if is_new { Baseline::Awaited } else { Baseline::Complete };
                (Book::new(self.new_shelf(after, None), baseline), !is_new && *rows != RowFate::Emptied)
            }
            Some(mut book) => {
                let old = book.shelf.table(&self.log)?;
                let is_same_table = before.is_some_and(|before| before.version == old.version && !is_renamed);
                let keeps_values = match rows {
                    RowFate::Carried(origins) if is_same_table => keeps_values(&old, after, origins),
                    // A schema change tool has copied the columns by their names. One with a new name may have any values.
                    RowFate::Carried(_) if before.is_some_and(|copy| is_working_copy(&copy.name)) => {
                        let origin =
                            |it: &Column| old.column_index(&it.name).map_or(ColumnOrigin::Unknown, ColumnOrigin::Old);
                        keeps_values(&old, after, &Vec::from_iter(after.columns.iter().map(origin)))
                    }
                    _ => false,
                };
                book.epoch += u64::from(!has_same_hashes(&old, after));
                book.trusted_epoch = if keeps_values { book.trusted_epoch } else { book.epoch };
                let is_empty = *rows == RowFate::Emptied && book.former.is_empty() && !self.has_entries(&book.shelf)?;
                if self.reshelve(&mut book, after)? {
                    cause = RepairCause::NewKey;
                }
                book.pass.extent =
                    book.pass.extent.follow(&old, after, rows).filter(|_| is_same_table).unwrap_or_default();
                if book.baseline == Baseline::Unknown && !(is_same_table && matches!(rows, RowFate::Carried(_))) {
                    tracing::warn!(
                        "DDL on {} has come before its first comparison, so rows that it removed may get no deletes",
                        after.name
                    );
                }
                book.baseline = if *rows == RowFate::Emptied { Baseline::Complete } else { book.baseline };
                (book.absent_since, book.is_read_whole) = (None, false);
                (book, cause == RepairCause::NewKey || !(is_empty || (is_same_table && keeps_values)))
            }
        };
        let cause = mishap.filter(|_| !matches!(rows, RowFate::Carried(_))).unwrap_or(cause);
        if is_due && cause.is_ddl() && self.rules.is_history(&after.name) {
            let old = std::mem::replace(&mut book.shelf, self.new_shelf(after, None));
            self.garbage.extend(book.former.drain(..).chain([old]).map(|shelf| shelf.id));
            book.pass = Default::default();
            book.baseline = if *rows == RowFate::Emptied { Baseline::Complete } else { Baseline::Unknown };
        } else if is_due {
            book.fall_due(cause);
        }
        self.books.insert(after.name.clone(), book);
        Ok(())
    }
}

/// Whether each column of `after` is sure to have the values that consumers hold under its name, or only NULL.
fn keeps_values(before: &Table, after: &Table, origins: &[ColumnOrigin]) -> bool {
    let empty = null_columns(&[], origins, after);
    let is_unsigned = |column: &Column| matches!(column.kind, ColumnType::Integer { unsigned: true, .. });
    let keeps = |(at, (new, origin)): (usize, (&Column, &ColumnOrigin))| match *origin {
        _ if empty.contains(&at) => before.column_index(&new.name).is_none(),
        // A masked column gets the mask in each new record, and an excluded one nothing.
        _ if new.left_out.is_some() => true,
        ColumnOrigin::Old(old) => before.columns.get(old).is_some_and(|old| {
            (&old.name, &old.generated) == (&new.name, &new.generated)
                && holds_the_same(old, new)
                && is_unsigned(old) == is_unsigned(new)
                && (old.float_digits, old.unsigned_fraction) == (new.float_digits, new.unsigned_fraction)
                && (new.nullable || !old.nullable)
                && (old.auto_increment || !new.auto_increment)
        }),
        ColumnOrigin::Added | ColumnOrigin::Unknown => false,
    };
    after.columns.iter().zip(origins).enumerate().all(keeps)
}

/// Whether a row that consumers need not get again has the same hash under both definitions, and only such a row.
fn has_same_hashes(before: &Table, after: &Table) -> bool {
    let namesake = |column: &Column, table: &Table| table.columns.iter().find(|it| it.name == column.name).cloned();
    let is_alike = |one: &Column, other: &Column| {
        is_hashed(one) == is_hashed(other) && (!one.is_virtual() || one.generated == other.generated)
    };
    before.columns.iter().all(|old| namesake(old, after).map_or(!is_hashed(old), |new| is_alike(old, &new)))
        && after.columns.iter().all(|new| !new.is_virtual() || namesake(new, before).is_some())
}
