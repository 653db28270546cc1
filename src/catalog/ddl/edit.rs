//! A catalog with one statement's changes laid over it, so that nothing is copied but what changes.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::catalog::{Catalog, RowFate, Table, TableChange, TableName};

pub struct Edit<'a> {
    catalog: &'a Catalog,
    pub changes: Vec<TableChange>,
    /// The change whose table has each name now. `None` for a name that was given up.
    names: HashMap<TableName, Option<usize>>,
    /// For each parent, the changes whose table has named it at some point.
    children: HashMap<TableName, BTreeSet<usize>>,
}

impl<'a> Edit<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self { catalog, changes: Vec::new(), names: HashMap::new(), children: HashMap::new() }
    }

    pub fn table(&self, name: &TableName) -> Option<Arc<Table>> {
        match self.names.get(name) {
            Some(change) => self.changes[(*change)?].after.clone(),
            None => self.catalog.table(name).cloned(),
        }
    }

    /// The tables that have a foreign key to `parent`.
    pub fn children(&self, parent: &TableName) -> Vec<Arc<Table>> {
        let untouched = self.catalog.references_to(parent).map(|reference| reference.child);
        let untouched = untouched.filter(|child| !self.names.contains_key(&child.name));
        let touched = self.children.get(parent).into_iter().flatten().filter_map(|&at| self.changes[at].after.as_ref());
        let touched = touched.filter(|child| child.foreign_keys.iter().any(|key| key.parent == *parent));
        let mut children: Vec<Arc<Table>> = untouched.chain(touched).cloned().collect();
        children.dedup_by(|a, b| a.name == b.name);
        children
    }

    /// Puts `after` in the place of the table now called `name`, if there is one.
    /// Without `rows`, the columns and rows stay as they are.
    pub fn replace(&mut self, name: &TableName, after: Option<Table>, rows: Option<RowFate>) {
        let at = self.names.get(name).copied().flatten().unwrap_or_else(|| {
            let before = self.table(name);
            let columns = before.as_ref().map_or(0, |table| table.columns.len());
            let rows = RowFate::unchanged(columns);
            self.changes.push(TableChange { before, after: None, rows });
            self.changes.len() - 1
        });
        self.names.insert(name.clone(), None);
        if let Some(table) = &after {
            self.names.insert(table.name.clone(), Some(at));
            for key in &table.foreign_keys {
                self.children.entry(key.parent.clone()).or_default().insert(at);
            }
        }
        let change = &mut self.changes[at];
        change.after = after.map(Arc::new);
        if let Some(rows) = rows {
            change.rows = rows;
        }
    }

    pub fn remove(&mut self, name: &TableName) {
        if self.table(name).is_some() {
            self.replace(name, None, Some(RowFate::Emptied));
        }
    }
}
