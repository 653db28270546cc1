//! The keys, triggers and neighbours of the changing tables, as the source has them now.

use std::collections::{BTreeMap, BTreeSet};

use super::definition::Definition;
use super::fitness;
use super::plan::{KeyColumns, KeyFate, MovedKey, Plan};
use super::session::WriteSession;
use super::triggers::Trigger;
use crate::base::{Error, Kind, Result, Setback};
use crate::catalog::{Catalog, ForeignKey, Table, TableName, working};
use crate::sql::quote_name;

/// MariaDB's ALTER takes InnoDB locks on its table's children, which writers of their children hold in turn.
const LEVELS_LOCKED_ON_MARIADB: usize = 3;

/// Each changing table's definition after the change, by the table's name.
pub(super) type NewForms = BTreeMap<TableName, Table>;

impl Plan {
    /// Sets the tables to lock and to follow.
    pub fn find_neighbours(&mut self, catalog: &Catalog, is_mariadb: bool) {
        let keys_of = |names: &BTreeSet<TableName>| {
            Vec::from_iter(names.iter().filter_map(|name| catalog.table(name)).flat_map(|table| &table.foreign_keys))
        };
        let parents = |names: &BTreeSet<TableName>| Vec::from_iter(keys_of(names).iter().map(|key| key.parent.clone()));
        let children = |names: &BTreeSet<TableName>| {
            BTreeSet::from_iter(
                names.iter().flat_map(|name| catalog.references_to(name)).map(|it| it.child.name.clone()),
            )
        };
        let changing: BTreeSet<TableName> = self.tables.iter().map(|table| table.name.clone()).collect();
        let new_parents = self.keys.iter().filter(|key| key.is_new()).map(|key| key.parent.clone());
        let (mut followed, mut known) = (BTreeSet::from_iter(changing.iter().cloned().chain(new_parents)), 0);
        while std::mem::replace(&mut known, followed.len()) < followed.len() {
            followed.extend(keys_of(&followed).into_iter().filter(|key| key.cascades()).map(|key| key.parent.clone()));
        }
        // A write to any of those may be on its way down to a changing table.
        let mut locked = followed.clone();
        locked.extend(parents(&changing));
        let mut level = children(&changing);
        if !is_mariadb {
            // MySQL's ALTER locks its table's parents and children, and must not have to wait for them.
            locked.extend(parents(&level));
        }
        for _ in 0..if is_mariadb { LEVELS_LOCKED_ON_MARIADB } else { 2 } {
            locked.extend(level.iter().cloned());
            level = children(&level);
        }
        locked.retain(|name| catalog.table(name).is_some() && !changing.contains(name));
        (self.neighbours, self.followed) = (locked, followed);
    }

    /// Sets the triggers of the changing tables.
    pub fn find_triggers(&mut self, session: &mut WriteSession) -> Result<()> {
        self.tables.iter_mut().try_for_each(|table| {
            Trigger::all_on(&mut session.main, &table.name).map(|triggers| table.triggers = triggers)
        })
    }

    /// Sets the keys, of which those that come or go are known already, and fails unless each can be put on the tables in their new forms.
    pub fn find_keys(&mut self, session: &mut WriteSession, catalog: &Catalog, new_forms: &NewForms) -> Result<()> {
        let is_dropped = |child: &Table, key: &ForeignKey| {
            self.keys_before(&child.name).any(|it| it.name == key.name && it.fate == KeyFate::Dropped)
        };
        let mut keys = Vec::new();
        for child in catalog.tables() {
            let is_involved = |key: &&ForeignKey| {
                is_dropped(child, key) || self.copied().iter().any(|it| it.name == child.name || it.name == key.parent)
            };
            let involved: Vec<&ForeignKey> = child.foreign_keys.iter().filter(is_involved).collect();
            let shown =
                if involved.is_empty() { Vec::new() } else { Definition::of(&mut session.main, &child.name)?.keys() };
            for key in involved {
                let is_working = child.name.is_working() || key.parent.is_working() || working::is_working(&key.name);
                let Some(shown) = shown.iter().find(|shown| shown.name == key.name).filter(|_| !is_working) else {
                    let cause = format!("the key {} of {} is being changed", quote_name(&key.name), child.name);
                    return Err(Error::passing(Setback::SourceChanged, cause)
                        .remedy("let the other statement or migration end; if that was interrupted, run it again"));
                };
                let mut moved = MovedKey { rules: shown.rules.clone(), ..MovedKey::of(child, key) };
                if is_dropped(child, key) {
                    moved.fate = KeyFate::Dropped;
                } else {
                    moved.after = KeyColumns {
                        child: self.renamed(catalog, new_forms, &child.name, &moved.before.child, key)?,
                        parent: self.renamed(catalog, new_forms, &key.parent, &moved.before.parent, key)?,
                    };
                    fitness::check_key(&moved, catalog, new_forms)?;
                }
                keys.push(moved);
            }
        }
        keys.extend(self.keys.iter().filter(|key| key.is_new()).cloned());
        for (at, key) in keys.iter_mut().enumerate() {
            [key.name_for_copy, key.name_for_original] =
                ["a", "b"].map(|side| working::stand_in(&self.tables[0].name, &format!("{side}{at}")));
        }
        self.keys = keys;
        Ok(())
    }

    /// What the columns `names` of `table` are called after the change.
    fn renamed(
        &self,
        catalog: &Catalog,
        new_forms: &NewForms,
        table: &TableName,
        names: &[String],
        key: &ForeignKey,
    ) -> Result<Vec<String>> {
        let (Some(changing), Some(before), Some(after)) =
            (self.changing(table), catalog.table(table), new_forms.get(table))
        else {
            return Ok(names.to_vec());
        };
        let heir = |name: &String| {
            let column = before.column_index(name).and_then(|old| after.columns.get(changing.heir_of(old)?));
            column.map(|column| column.name.clone()).ok_or_else(|| {
                let (key, name) = (quote_name(&key.name), quote_name(name));
                Error::config(format!("the foreign key {key} needs the values of {table}.{name}"))
                    .remedy("drop the key first")
            })
        };
        names.iter().map(heir).collect()
    }

    /// Fails if somebody else has altered a changing table.
    pub fn require_same_tables(&self, session: &mut WriteSession) -> Result<()> {
        for table in &self.tables {
            if !session.exists(&table.name)?
                || Definition::of(&mut session.main, &table.name)?.outline() != table.outline
            {
                return Err(Error::new(
                    Kind::Drift,
                    format!("{} has been altered or dropped since the migration began", table.name),
                )
                .remedy("run the command with --abort, and then start again"));
            }
        }
        Ok(())
    }
}
