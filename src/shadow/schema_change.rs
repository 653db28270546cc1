//! Following a schema change, without touching a row.

use std::sync::Arc;

use super::garbage::new_id;
use super::journal::Journal;
use super::kept::{Kept, Rank};
use super::keying::{Keying, RowIdentity, follow_key, overlap, slot_prefix};
use super::tables::Shadow;
use crate::base::{Result, since_epoch};
use crate::binlog::Session;
use crate::catalog::{ColumnOrigin, ForeignKey, RowFate, Table, TableChange};
use crate::table_state::{Alteration, Effect, Event, ShadowRows, null_columns, origins_of};
use crate::value::RowConverter;

impl Shadow {
    /// `statement` is how a gap's message names what happened. `is_wanted` says whether the sink takes a snapshot
    /// of the table, and `publishes_removals` whether it gets deletes for the rows that DDL removes.
    pub fn follow_statement(
        &mut self,
        TableChange { before, after, rows }: &TableChange,
        (session, statement): (&Session, &str),
        (is_wanted, publishes_removals): (bool, bool),
    ) -> Result<()> {
        let old_version = before.as_ref().map_or(u64::MAX, |before| before.version);
        self.recordings.remove(&old_version);
        let (old, size) = (self.take(old_version), self.too_large.remove(&old_version));
        let Some(after) = after else {
            self.states.remove(old_version);
            return old.map_or(Ok(()), |old| self.retire(old));
        };
        let (before, is_in_snapshot) = (before.as_deref(), self.states.has_unread_tables());

        let alteration = Alteration { before, rows, statement, is_wanted, publishes_removals, is_in_snapshot };
        let effect = self.states.apply(Event::Altered(alteration), &self.facts_of(after, old.as_ref()));
        self.too_large.extend(size.filter(|_| *rows != RowFate::Emptied).map(|bytes| (after.version, bytes)));
        let is_described = matches!(rows, RowFate::Carried(_));
        let always_null = match old {
            Some(old) if effect != Effect::EmptiesRows && self.states.of(after.version).is_kept() => {
                let origins = origins_of(before, after, rows);
                let always_null = null_columns(&old.facts.always_null, &origins, after);
                self.carry(old, after, &origins, &if is_described { session.clone() } else { Session::default() })?;
                always_null
            }
            old => {
                self.begin_empty(after, old, if *rows == RowFate::Emptied { Rank::New } else { Rank::Ordinary })?;
                if let ShadowRows::Sparse(null) = &self.states.of(after.version).shadow {
                    null.clone()
                } else {
                    Vec::new()
                }
            }
        };
        if let Some(kept) = self.tables.get_mut(&after.version) {
            kept.facts.always_null = if is_described { always_null } else { Vec::new() };
        }
        Ok(())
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
        if before.is_child() && !after.is_child() {
            facts.rank = Rank::FormerChild(since_epoch().as_secs());
        }
        if facts.is_untouched {
            return self.begin_empty(after, Some(kept), Rank::Ordinary);
        }
        facts.always_null = null_columns(&facts.always_null, origins, after);
        let version = self.access.version;
        let plan = RowConverter::new(&before, after, origins, session, version, self.oracle())?;
        let segment = &mut kept.segment;
        let is_key_in_doubt = segment.lacks_cells && (kept.backlog.is_some() || !segment.keying.anonymous.is_empty());
        let known_as = match RowIdentity::of(&before) {
            _ if is_key_in_doubt => facts.former_key.clone(),
            RowIdentity::Key(columns) => columns,
            RowIdentity::Content { .. } => Vec::new(),
        };
        if plan.discards_values() {
            facts.has_leftovers_since.get_or_insert(since_epoch().as_secs());
        }
        facts.former_key = follow_key(&known_as, &plan, after).unwrap_or_default();
        match segment.keying.follow(&plan, after).filter(|_| kept.backlog.is_none()) {
            Some(mut keying) => {
                for (slot, _) in segment.keying.live_slots().filter(|(slot, _)| keying.slots[*slot].is_none()) {
                    self.garbage.retire(&mut self.access.store, slot_prefix(segment.id, slot), kept.bytes / 8)?;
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
}
