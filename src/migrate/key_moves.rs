//! The ALTERs that move foreign keys. Each looks at the keys that the table has now, so each can be run again.
//!
//! A name cannot be dropped and added in one statement, so a key goes by another for a while.

use super::definition::{Definition, ShownKey};
use super::key_clauses::list;
use super::plan::{KeyColumns, KeyFate, MovedKey, Plan};
use super::session::WriteSession;
use crate::base::Result;
use crate::catalog::{Action, Catalog, IndexKind, Table, TableName};
use crate::sql::quote_name;

/// What a key is to be.
pub(super) struct Form<'a> {
    name: &'a str,
    parent: &'a TableName,
    columns: &'a KeyColumns,
    rules: String,
}

impl MovedKey {
    /// The key as it was before the migration.
    pub fn original(&self) -> Form<'_> {
        Form { name: &self.name, parent: &self.parent, columns: &self.before, rules: self.rules.clone() }
    }

    /// The key with the columns and rules that it is to have in the end.
    pub fn renewed<'a>(&'a self, name: &'a str, parent: &'a TableName) -> Form<'a> {
        Form { name, parent, columns: &self.after, rules: self.rules.clone() }
    }

    /// The key for an original table on MariaDB, which cascades must still reach while it can be read, and which must
    /// refuse nothing once it is stale. `None` if the key has no cascade, or is dropped.
    pub fn yielding(&self) -> Option<Form<'_>> {
        let rule = |action| if action == Action::SetNull { "SET NULL" } else { "CASCADE" };
        let rules = format!(" ON DELETE {} ON UPDATE {}", rule(self.on_delete), rule(self.on_update));
        (self.cascades() && self.fate == KeyFate::Kept).then(|| Form {
            name: &self.name_for_copy,
            rules,
            ..self.original()
        })
    }

    /// The key as it was before the migration, under another name.
    pub fn set_aside(&self) -> Form<'_> {
        Form { name: &self.name_for_original, ..self.original() }
    }
}

impl Form<'_> {
    /// This form without its rules, so that it refuses whatever would cascade.
    pub fn restricting(self) -> Self {
        Self { rules: String::new(), ..self }
    }

    pub fn adding(&self) -> String {
        let (name, own, others) = (quote_name(self.name), list(&self.columns.child), list(&self.columns.parent));
        format!("ADD CONSTRAINT {name} FOREIGN KEY ({own}) REFERENCES {} ({others}){}", self.parent, self.rules)
    }
}

pub(super) fn keys_on(session: &mut WriteSession, table: &TableName) -> Result<Vec<ShownKey>> {
    Ok(Definition::of(&mut session.main, table)?.keys())
}

/// In one statement, drops each key of `table` that `choose` picks, and adds the form that it gives, if any.
pub(super) fn replace<'a>(
    session: &mut WriteSession,
    table: &TableName,
    choose: impl Fn(&ShownKey) -> Option<Option<Form<'a>>>,
) -> Result<()> {
    let mut clauses = Vec::new();
    for shown in keys_on(session, table)? {
        if let Some(form) = choose(&shown) {
            clauses.push(format!("DROP FOREIGN KEY {}", quote_name(&shown.name)));
            clauses.extend(form.map(|form| form.adding()));
        }
    }
    session.alter(table, &clauses)
}

/// Gives the keys of `child` that go by their names for the copy their own names and rules. `on` is the table that has them.
pub(super) fn settle(session: &mut WriteSession, plan: &Plan, child: &TableName, on: &TableName) -> Result<()> {
    let is_swapped = child == on;
    replace(session, on, |shown| {
        let key = plan.keys_after(child).find(|key| key.name_for_copy == shown.name)?;
        Some(Some(key.renewed(&key.name, if is_swapped { &key.parent } else { plan.copy_or_itself(&key.parent) })))
    })
}

pub(super) fn drop_all(session: &mut WriteSession, table: &TableName) -> Result<()> {
    replace(session, table, |_| Some(None))
}

/// For each table, the clauses that make its keys' indexes ordinary ones. An index that the server made for a
/// key is otherwise built anew, and may be renamed, each time that the key is added.
pub(super) fn pins(plan: &Plan, catalog: &Catalog) -> Vec<(TableName, Vec<String>)> {
    let pins_of = |table: &Table, lists: Vec<&Vec<String>>| {
        let columns =
            |names: &&Vec<String>| names.iter().map(|name| table.column_index(name)).collect::<Option<Vec<_>>>();
        let keys: Vec<Vec<usize>> = lists.iter().filter_map(columns).collect();
        let plain = table.indexes.iter().filter(|index| index.kind == IndexKind::Plain);
        // One may have been made for a shorter or a longer key that is gone.
        let overlapping =
            plain.filter(|index| keys.iter().any(|key| index.begins_with(&key[..key.len().min(index.parts.len())])));
        let clauses = overlapping.map(|index| format!("RENAME INDEX {0} TO {0}", quote_name(&index.name)));
        (table.name.clone(), clauses.collect())
    };
    let mut pins = Vec::new();
    for child in plan.children() {
        let (before, after) = plan.keys_of(child).map(|key| (&key.before.child, &key.after.child)).unzip();
        pins.extend(catalog.table(child).map(|table| pins_of(table, before)));
        pins.extend(plan.changing(child).and_then(|table| catalog.table(&table.copy)).map(|copy| pins_of(copy, after)));
    }
    pins
}
