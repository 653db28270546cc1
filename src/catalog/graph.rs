//! The set of tables, and who refers to whom.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::change::CatalogChange;
use super::column::Collation;
use super::opaque::Opaque;
use super::table::{ForeignKey, Table, TableName};

/// The source's databases, tables and foreign keys at one position.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    databases: BTreeMap<String, Collation>,
    tables: BTreeMap<TableName, Arc<Table>>,
    children: BTreeMap<TableName, BTreeSet<TableName>>,
    /// The tables whose definitions cannot be read. Only a catalog that was loaded has any.
    opaque: BTreeMap<TableName, Opaque>,
}

/// One foreign key, seen from its parent.
#[derive(Clone, Copy, Debug)]
pub struct Reference<'a> {
    pub child: &'a Arc<Table>,
    /// The key's place in the child's `foreign_keys`.
    pub index: usize,
    pub key: &'a ForeignKey,
}

impl Catalog {
    pub fn table(&self, name: &TableName) -> Option<&Arc<Table>> {
        self.tables.get(name)
    }

    /// Sorted by name.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.tables.values()
    }

    pub fn tables_in<'a>(&'a self, database: &'a str) -> impl Iterator<Item = &'a Arc<Table>> {
        self.tables
            .range(TableName::new(database, "")..)
            .map(|(_, table)| table)
            .take_while(move |table| table.name.database == database)
    }

    /// Each database's default collation.
    pub fn databases(&self) -> &BTreeMap<String, Collation> {
        &self.databases
    }

    /// Every key that names `parent`, whatever its rules, and whether or not `parent` exists.
    pub fn references_to<'a>(&'a self, parent: &'a TableName) -> impl Iterator<Item = Reference<'a>> {
        self.children.get(parent).into_iter().flatten().filter_map(|child| self.tables.get(child)).flat_map(
            move |child| {
                let keys = child.foreign_keys.iter().enumerate();
                keys.filter(move |(_, key)| key.parent == *parent).map(move |(index, key)| Reference {
                    child,
                    index,
                    key,
                })
            },
        )
    }

    pub fn set_database(&mut self, name: &str, collation: Option<Collation>) {
        match collation {
            Some(collation) => self.databases.insert(name.to_owned(), collation),
            None => self.databases.remove(name),
        };
    }

    pub fn insert(&mut self, table: Arc<Table>) {
        self.remove(&table.name);
        for key in &table.foreign_keys {
            self.children.entry(key.parent.clone()).or_default().insert(table.name.clone());
        }
        self.tables.insert(table.name.clone(), table);
    }

    pub(crate) fn opaque(&self, name: &TableName) -> Option<&Opaque> {
        self.opaque.get(name)
    }

    pub(crate) fn opaque_tables(&self) -> impl Iterator<Item = (&TableName, &Opaque)> {
        self.opaque.iter()
    }

    pub(super) fn insert_opaque(&mut self, name: &TableName, opaque: Opaque) {
        self.remove(name);
        self.opaque.insert(name.clone(), opaque);
    }

    pub fn remove(&mut self, name: &TableName) {
        self.opaque.remove(name);
        let Some(table) = self.tables.remove(name) else { return };
        for key in &table.foreign_keys {
            if let Some(children) = self.children.get_mut(&key.parent) {
                children.remove(name);
                if children.is_empty() {
                    self.children.remove(&key.parent);
                }
            }
        }
    }

    /// Costs what the change touches, not what the catalog holds.
    pub fn apply(&mut self, change: &CatalogChange) {
        for database in &change.databases {
            self.set_database(&database.name, database.collation.clone());
        }
        // All leave before any arrives: one RENAME can swap names.
        for before in change.tables.iter().filter_map(|table| table.before.as_ref()) {
            self.remove(&before.name);
        }
        for after in change.tables.iter().filter_map(|table| table.after.as_ref()) {
            self.insert(Arc::clone(after));
        }
    }
}
