//! Following a schema change, without touching a row.

use std::sync::Arc;

use super::garbage::new_id;
use super::journal::Journal;
use super::kept::{Facts, Kept, Rank};
use super::keying::{Identity, Keying, follow_key, overlap, slot_prefix};
use super::tables::Shadow;
use crate::base::{Result, since_epoch};
use crate::binlog::Session;
use crate::catalog::{Column, ColumnDefault, ColumnOrigin, ColumnType, ForeignKey, RowFate, Table, TableChange};
use crate::chunk::Extent;
use crate::value::RowConverter;

impl Shadow {
    /// `statement` is how a gap's message names what happened.
    pub(crate) fn follow_statement(&mut self, change: &TableChange, session: &Session, statement: &str) -> Result<()> {
        let old_version = change.before.as_ref().map(|before| before.version);
        let mut old = old_version.and_then(|version| self.take(version));
        let size = old_version.and_then(|version| self.too_large.remove(&version));
        let Some(after) = change.after.as_ref().filter(|after| self.settings.may_keep(after)) else {
            return old.map_or(Ok(()), |old| self.retire(old));
        };
        if let Some(Kept { facts: Facts { extent: Some(extent), .. }, segment, .. }) = &mut old {
            *extent = extent.follow(&segment.table, after, &change.rows).unwrap_or(Extent::Frozen);
        }
        if change.rows == RowFate::Emptied {
            let facts = old.as_ref().map(|old| Facts {
                rank: old.facts.rank,
                is_pinned: old.facts.is_pinned,
                extent: old.facts.extent.clone(),
                ..Facts::default()
            });
            old.map(|old| self.retire(old)).transpose()?;
            return self.begin_empty(after, facts.unwrap_or(Facts { rank: Rank::New, ..Facts::default() }));
        }
        self.too_large.extend(size.map(|bytes| (after.version, bytes)));
        match (old, &change.rows) {
            (Some(old), _) if after.is_sequence() => self.retire(old)?,
            (Some(old), RowFate::Carried(origins)) => self.carry(old, after, origins, session)?,
            (Some(old), _) => {
                let origins = origins_by_name(old.table(), after);
                self.carry(old, after, &origins, &Session::default())?;
            }
            // Its rows are not known, but none of them has a value in a new column.
            (None, rows) => {
                let null =
                    if let RowFate::Carried(origins) = rows { null_columns(&[], origins, after) } else { Vec::new() };
                if !null.is_empty() || self.settings.requires(after) {
                    self.begin_empty(
                        after,
                        Facts { null_where_absent: Some(null.clone()), always_null: null, ..Facts::default() },
                    )?;
                }
            }
        }
        self.note_doubts(after.version, &change.rows, statement)
    }

    /// Has an empty `copy` store its rows as the keys of `original` need them, so that no cascade waits when it gets those.
    pub(crate) fn expect_keys_of(&mut self, copy: &Table, original: &Table) -> Result<()> {
        let moved = |key: &ForeignKey| {
            let columns = key.columns.iter().map(|&column| copy.column_index(&original.columns[column].name));
            Some(ForeignKey { columns: columns.collect::<Option<_>>()?, ..key.clone() })
        };
        let is_bare = |kept: &&mut Kept| kept.facts.is_untouched && copy.foreign_keys.is_empty();
        if let Some(kept) = self.tables.get_mut(&copy.version).filter(is_bare) {
            let foreign_keys = original.foreign_keys.iter().filter_map(moved).collect();
            kept.segment.keying = Keying::of(&Table { foreign_keys, ..copy.clone() })?;
        }
        Ok(())
    }

    fn carry(&mut self, mut kept: Kept, after: &Arc<Table>, origins: &[ColumnOrigin], session: &Session) -> Result<()> {
        let (before, facts) = (Arc::clone(kept.table()), &mut kept.facts);
        if before.cascading_keys().next().is_some() && after.cascading_keys().next().is_none() {
            facts.rank = Rank::FormerChild(since_epoch().as_secs());
        }
        facts.always_null = null_columns(&facts.always_null, origins, after);
        facts.null_where_absent = facts.null_where_absent.as_ref().map(|null| null_columns(null, origins, after));
        if facts.is_untouched {
            self.begin_empty(after, facts.clone())?;
            if let Some(new) = self.tables.get_mut(&after.version) {
                new.state.is_doubtful = kept.state.is_doubtful;
            }
            return self.retire(kept);
        }

        let version = self.access.version;
        let plan = RowConverter::new(&before, after, origins, session, version, self.oracle())?;
        let segment = &mut kept.segment;
        let is_key_in_doubt = segment.lacks_cells && (kept.backlog.is_some() || !segment.keying.anonymous.is_empty());
        let known_as = match Identity::of(&before) {
            _ if is_key_in_doubt => facts.former_key.clone(),
            Identity::Key(columns) => columns,
            Identity::Content { .. } => Vec::new(),
        };
        if plan.discards_values() {
            facts.has_leftovers_since.get_or_insert(since_epoch().as_secs());
        }
        facts.former_key = follow_key(&known_as, &plan, after).unwrap_or_default();
        match segment.keying.follow(&plan, after).filter(|_| kept.backlog.is_none()) {
            Some(mut keying) => {
                for (slot, _) in segment.keying.live_slots().filter(|(slot, _)| keying.slots[*slot].is_none()) {
                    self.garbage.retire(&mut self.access.store, slot_prefix(segment.id, slot), kept.state.bytes / 8)?;
                }
                // No row has a parent through a column that is NULL in all, so the key's slot is complete while empty.
                for (_, key) in after.cascading_keys().filter(|(_, key)| overlap(&key.columns, &facts.always_null)) {
                    if keying.slot_of(&key.columns).is_none() {
                        keying.slots.push(Some(key.columns.clone()));
                    }
                }
                segment.keying = keying;
            }
            None => _ = kept.backlog.get_or_insert_with(|| Journal::new(new_id(&self.access.store))),
        }
        segment.lacks_cells |= plan.loses_a_column();
        if !plan.is_identity() {
            segment.formats.push(&before, after, origins, session, Some(plan));
        }
        (segment.table, segment.layout) = (Arc::clone(after), Arc::new(after.layout(version.flavor)?));
        self.put(kept);
        Ok(())
    }

    /// Records what the statement left unknown, for a cascade that comes before the table is read again.
    fn note_doubts(&mut self, version: u64, rows: &RowFate, statement: &str) -> Result<()> {
        let Some(kept) = self.tables.get_mut(&version) else { return Ok(()) };
        let owed_events = kept.owes_events() && !kept.facts.is_untouched;
        let reason = match rows {
            RowFate::Unknown(reason) => Some(reason.as_str()),
            RowFate::Moved { .. } => Some("rows came or went with a partition"),
            RowFate::Emptied | RowFate::Carried(_) => None,
        };
        if reason.is_some() && kept.facts.extent.is_some() {
            // All of its rows are yet to be read.
            kept.facts.always_null.clear();
        } else if let Some(reason) = reason {
            let hides_removals = matches!(rows, RowFate::Moved { .. }) && !self.settings.partition_deletes;
            kept.facts.hides_removals = hides_removals && (!kept.state.is_doubtful || kept.facts.hides_removals);
            kept.facts.gap_reason = Some(format!("its rows are not known since {statement}: {reason}"));
            kept.facts.always_null.clear();
            kept.facts.null_where_absent.iter_mut().for_each(Vec::clear);
            kept.state.is_doubtful = true;
        } else if kept.table().cascading_keys().any(|(_, key)| !kept.has_children_by(&key.columns)) {
            kept.facts
                .gap_reason
                .get_or_insert_with(|| format!("its rows were not being kept when {statement} made it a child"));
        }
        // Reading a table without transactions locks it, which a spare table is not worth.
        let is_useless = kept.facts.null_where_absent.as_ref().is_some_and(Vec::is_empty)
            || (reason.is_some() && !kept.table().is_transactional());
        if is_useless && !kept.is_required && !owed_events { self.forget(version) } else { Ok(()) }
    }
}

/// The columns of `after` that are NULL in every row that had NULL in each of the old columns `null`.
fn null_columns(null: &[usize], origins: &[ColumnOrigin], after: &Table) -> Vec<usize> {
    let is_null = |column: &Column, origin: &ColumnOrigin| {
        let was_null = match origin {
            ColumnOrigin::Old(old) => null.contains(old),
            ColumnOrigin::Added => column.default == ColumnDefault::None,
            ColumnOrigin::Unknown => false,
        };
        // The stored cells of a column that is left out say nothing of the source's.
        was_null && column.left_out.is_none() && column.nullable && column.generated.is_none() && !column.auto_increment
    };
    let columns = after.columns.iter().zip(origins).enumerate();
    columns.filter(|(_, (column, origin))| is_null(column, origin)).map(|(at, _)| at).collect()
}

/// For a change whose statement does not say what became of the rows. A column of the same name is taken to hold
/// the same values, if they need no conversion that could fail.
fn origins_by_name(before: &Table, after: &Table) -> Vec<ColumnOrigin> {
    let holds_the_same = |old: &Column, new: &Column| match (&old.kind, &new.kind) {
        (ColumnType::Integer { bytes: short, .. }, ColumnType::Integer { bytes: long, .. }) => short <= long,
        (ColumnType::VarChar { length: short, collation }, ColumnType::VarChar { length: long, collation: other }) => {
            short <= long && collation == other
        }
        (old, new) => old == new,
    };
    let origin = |new: &Column| before.column_index(&new.name).filter(|&old| holds_the_same(&before.columns[old], new));
    after.columns.iter().map(|column| origin(column).map_or(ColumnOrigin::Unknown, ColumnOrigin::Old)).collect()
}
