//! Following `fkrelay migrate`: a copy is kept as its original is, and inherits what sinks have of it.

use std::sync::Arc;

use super::State;
use crate::base::{Error, Kind, Result};
use crate::catalog::working::Swap;
use crate::catalog::{CatalogChange, Table};
use crate::table_state::Event;

impl State {
    /// Comes before the state follows `change`.
    pub(super) fn hand_over_to_copies(&mut self, change: &CatalogChange, sql: &str) -> Result<()> {
        let steps = change.tables.iter().filter_map(|step| step.before.as_deref().zip(step.after.as_deref()));
        for Swap { original, copy, .. } in Swap::all(sql, &Vec::from_iter(steps)) {
            self.apply(copy.version, Event::TakesOver(&self.of(original).clone()))?;
            self.apply(original.version, Event::HandedOver)?;
        }
        Ok(())
    }

    /// Whether a migration is copying the table, and so must hear of every change to it.
    pub fn has_copy(&self, version: u64) -> Result<bool> {
        Ok(self.catalog.has_copy_of(&self.table(version)?.name))
    }

    /// A relay that looks at only some tables cannot follow a cascade from another.
    pub(super) fn require_parents_in_scope(&self, table: &Table) -> Result<()> {
        let scope = &self.shadow.settings().scope;
        let mut parents = table.cascading_keys().filter(|_| scope.names(&table.name)).map(|(_, key)| &key.parent);
        match parents.find(|parent| !scope.covers(parent) && !parent.is_working()) {
            Some(parent) => Err(Error::new(Kind::Gap, format!("{parent} now cascades into {}", table.name))),
            None => Ok(()),
        }
    }

    /// Comes after the shadow has followed a change to `table`. A cut-over takes cascading keys away
    /// for a moment, and gives them to a table that had none, so the keys alone do not say what to keep.
    pub(super) fn keep_through_migration(&mut self, table: &Arc<Table>, was_required: bool) -> Result<()> {
        if !table.name.is_working() {
            self.shadow.apply(table, Event::Migrating(was_required && table.has_stand_in_keys()))?;
        } else if let Some(original) = self.catalog.original_of(&table.name) {
            self.shadow.apply(table, Event::Migrating(self.shadow.is_required(original)))?;
            self.shadow.expect_keys_of(table, original)?;
        } else if !table.is_child() {
            self.shadow.apply(table, Event::ChangedUnseen)?;
        }
        Ok(())
    }
}
