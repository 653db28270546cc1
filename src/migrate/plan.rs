//! What a migration is to do. It is stored in the journal, so fields may only be added.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::outcome::Outlines;
use super::server_rules::ServerRules;
use super::triggers::Trigger;
use crate::catalog::ddl::ClauseText;
use crate::catalog::{Action, ColumnOrigin, Dialect, ForeignKey, Table, TableName, working};
use crate::sql::quote_name;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Plan {
    /// Sorted by name.
    pub tables: Vec<Changing>,
    /// Every foreign key that begins or ends at one of them.
    pub keys: Vec<MovedKey>,
    /// The other tables that the cut-over locks.
    pub neighbours: BTreeSet<TableName>,
    /// The changing tables, and all that can cascade into them.
    pub followed: BTreeSet<TableName>,
    #[serde(default)]
    pub rules: ServerRules,
    /// What the changing tables and their children are to be like, from the cut-over on.
    #[serde(default)]
    pub intended: Outlines,
    /// No table is copied: the change is instant, or of keys alone.
    #[serde(default)]
    pub is_in_place: bool,
}

/// A table that is altered, mostly by putting its copy in its place.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Changing {
    pub name: TableName,
    pub copy: TableName,
    /// What the table is called once it has been replaced.
    pub old: TableName,
    /// The old table that a revert takes for its copy.
    #[serde(default)]
    pub adopted: Option<TableName>,
    /// Where such a copy's rows go before they are replaced, if it has columns that the table lacks.
    #[serde(default)]
    pub saved: Option<TableName>,
    /// Without those for foreign keys.
    pub clauses: String,
    /// The mode in which the user's clauses are read. `None` for fkrelay's own, as those of `--widen` are.
    #[serde(default)]
    pub sql_mode: Option<String>,
    /// The AUTO_INCREMENT that the clauses ask for.
    #[serde(default)]
    pub counter: Option<u64>,
    /// Whether the new form's AUTO_INCREMENT column is the table's, and so goes on with its numbers.
    #[serde(default)]
    pub keeps_counter: bool,
    /// Where each column of the copy gets its values.
    pub origins: Vec<ColumnOrigin>,
    /// The table's definition when the migration began.
    pub outline: String,
    /// The copy's definition, once it has been made.
    #[serde(default)]
    pub new_outline: String,
    /// The indexes that the copy gets after its rows, each by its name and the rest of its definition.
    pub late_indexes: Vec<(String, String)>,
    pub triggers: Vec<Trigger>,
    /// How many rows the table has. This and `bytes` are the source's estimates.
    pub rows: u64,
    pub bytes: u64,
}

/// A foreign key that begins or ends at a changing table, before and after the change.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct MovedKey {
    pub name: String,
    pub child: TableName,
    pub parent: TableName,
    pub before: KeyColumns,
    pub after: KeyColumns,
    pub on_delete: Action,
    pub on_update: Action,
    /// `on_delete` and `on_update` as the server spells them.
    pub rules: String,
    /// Names are unique in a database, so the key goes by these while it exists twice.
    pub name_for_copy: String,
    pub name_for_original: String,
    #[serde(default)]
    pub fate: KeyFate,
}

/// What the change does to a key.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum KeyFate {
    #[default]
    Kept,
    Dropped,
    /// It is new, so the rows must be searched for orphans.
    Added,
    /// It is new, but for its name or rules only: a key between the same columns holds until the cut-over.
    Restated,
}

impl MovedKey {
    /// `key` of `child`, with no rules or stand-ins yet.
    pub fn of(child: &Table, key: &ForeignKey) -> Self {
        let own = key.columns.iter().map(|&column| child.columns[column].name.clone()).collect();
        let columns = KeyColumns { child: own, parent: key.parent_columns.clone() };
        Self {
            name: key.name.clone(),
            child: child.name.clone(),
            parent: key.parent.clone(),
            before: columns.clone(),
            after: columns,
            on_delete: key.on_delete,
            on_update: key.on_update,
            rules: String::new(),
            name_for_copy: String::new(),
            name_for_original: String::new(),
            fate: KeyFate::Kept,
        }
    }

    pub fn is_new(&self) -> bool {
        matches!(self.fate, KeyFate::Added | KeyFate::Restated)
    }

    pub fn cascades(&self) -> bool {
        [self.on_delete, self.on_update] != [Action::Restrict; 2]
    }
}

/// The names of a foreign key's columns on both sides.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct KeyColumns {
    pub child: Vec<String>,
    pub parent: Vec<String>,
}

impl Plan {
    pub fn changing(&self, name: &TableName) -> Option<&Changing> {
        self.tables.iter().find(|table| table.name == *name)
    }

    /// The name of the table's copy, or its own if it does not change.
    pub fn copy_or_itself<'a>(&'a self, name: &'a TableName) -> &'a TableName {
        self.copied().iter().find(|table| table.name == *name).map_or(name, |table| &table.copy)
    }

    /// The changing tables that have a copy.
    pub fn copied(&self) -> &[Changing] {
        if self.is_in_place { &[] } else { &self.tables }
    }

    /// The keys that `child` has before the change.
    pub fn keys_before<'a>(&'a self, child: &'a TableName) -> impl Iterator<Item = &'a MovedKey> {
        self.keys_of(child).filter(|key| !key.is_new())
    }

    pub fn keys_after<'a>(&'a self, child: &'a TableName) -> impl Iterator<Item = &'a MovedKey> {
        self.keys_of(child).filter(|key| key.fate != KeyFate::Dropped)
    }

    /// The keys whose orphans must be looked for.
    pub fn added_keys(&self) -> impl Iterator<Item = &MovedKey> {
        self.keys.iter().filter(|key| key.fate == KeyFate::Added)
    }

    /// All clauses of the ALTER that has the same effect on `table` as the migration.
    pub fn all_clauses(&self, table: &Changing) -> String {
        let dropped = self.keys_of(&table.name).filter(|key| key.fate == KeyFate::Dropped);
        let dropped = dropped.map(|key| format!("DROP FOREIGN KEY {}", quote_name(&key.name)));
        let new = self.keys_of(&table.name).filter(|key| key.is_new());
        let clauses = dropped.chain(new.map(|key| key.renewed(&key.name, &key.parent).adding()));
        Vec::from_iter(clauses.chain(Some(table.clauses.clone()).filter(|rest| !rest.is_empty()))).join(", ")
    }

    pub fn keys_of<'a>(&'a self, child: &'a TableName) -> impl Iterator<Item = &'a MovedKey> {
        self.keys.iter().filter(move |key| key.child == *child)
    }

    /// The tables that refer to a changing one, and do not change themselves.
    pub fn other_children(&self) -> BTreeSet<&TableName> {
        self.keys.iter().map(|key| &key.child).filter(|child| self.changing(child).is_none()).collect()
    }

    /// The changing tables, and the others that refer to one.
    pub fn children(&self) -> impl Iterator<Item = &TableName> {
        self.other_children().into_iter().chain(self.tables.iter().map(|table| &table.name))
    }

    /// The key of `child` that has been set aside under `name`.
    pub fn set_aside<'a>(&'a self, child: &'a TableName, name: &str) -> Option<&'a MovedKey> {
        self.keys_of(child).find(|key| key.name_for_original == name)
    }

    /// The user's tables that the cut-over locks, and one working table of each that changes, if `working` gives one.
    pub fn locks(&self, working: impl Fn(&Changing) -> Option<&TableName>) -> BTreeSet<TableName> {
        let changing = self.tables.iter().map(|table| &table.name).chain(self.copied().iter().filter_map(working));
        changing.chain(&self.neighbours).cloned().collect()
    }

    /// A working table without rows, which the [gates](super::gates) of a cut-over on MariaDB need.
    pub fn empty_table(&self) -> Option<TableName> {
        self.copied().first().map(|table| table.name.working("empty", false))
    }

    /// The statement that puts every copy in its table's place.
    pub fn swap_sql(&self) -> String {
        let pair = |Changing { name, copy, old, .. }: &Changing| format!("{name} TO {old}, {copy} TO {name}");
        let alters = Vec::from_iter(
            self.tables.iter().map(|table| working::alter_statement(&table.name, &self.all_clauses(table))),
        );
        working::marked(&format!("RENAME TABLE {}", Vec::from_iter(self.tables.iter().map(pair)).join(", ")), &alters)
    }
}

impl Changing {
    pub fn clause_text<'a>(&'a self, dialect: &'a Dialect) -> ClauseText<'a> {
        ClauseText::new(dialect, &self.clauses, self.sql_mode.as_deref().unwrap_or_default())
    }

    /// The place in the copy of the table's column `old`. `None` if it is dropped, or no longer holds its own values.
    pub fn heir_of(&self, old: usize) -> Option<usize> {
        self.origins.iter().position(|origin| *origin == ColumnOrigin::Old(old))
    }
}
