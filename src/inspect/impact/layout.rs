//! Each table as InnoDB meets it while changing a row: its indexes in order, and the keys on each.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::ServerVersion;
use crate::catalog::{Catalog, Column, ForeignKey, Index, IndexKind, Table, TableName};
use crate::inspect::cell::ValueForm;
use crate::inspect::schema::columns_of;
use crate::sql::quote_name;

/// All tables and the foreign keys that link them, arranged for one statement.
pub struct Layout {
    pub tables: Vec<TableLayout>,
    pub links: Vec<KeySides>,
    /// The table of the statement.
    pub root: usize,
}

/// One table's tracked columns and its indexes.
/// A row holds only the columns that a key or the statement involves; a *slot* is a place among those.
#[derive(Default)]
pub struct TableLayout {
    pub table: Arc<Table>,
    /// The column in each slot.
    pub columns: Vec<usize>,
    pub forms: Vec<ValueForm>,
    /// The slots that tell rows apart. Empty if the table has no such key.
    pub identity: Vec<usize>,
    /// The clustered index comes first.
    pub indexes: Vec<IndexLayout>,
    pub searches: Vec<Search>,
}

/// One index, with the foreign keys and the check for duplicates that a change to its entries sets off.
#[derive(Default)]
pub struct IndexLayout {
    /// `None` for the hidden index of a table without a key.
    pub index: Option<Index>,
    /// A change in any of these moves the row's entry.
    pub slots: Vec<usize>,
    /// The links whose parent side this index serves, in InnoDB's order.
    pub children: Vec<usize>,
    pub parents: Vec<usize>,
    /// The search for duplicates, if the index is unique and a change can reach it.
    pub unique: Option<usize>,
}

/// The first columns of one index.
#[derive(PartialEq, Eq)]
pub struct Search {
    pub index: usize,
    pub slots: Vec<usize>,
}

/// One search in one table.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeySide {
    pub table: usize,
    pub search: usize,
}

/// A foreign key, with the searches that find its rows in the child and in the parent. Also called a *link*.
pub struct KeySides {
    pub key: ForeignKey,
    pub child: KeySide,
    pub parent: KeySide,
}

impl Layout {
    /// `assigned` are the columns of `root` that the statement sets, and `read` those in its condition.
    pub fn new(catalog: &Catalog, server: ServerVersion, root: &TableName, assigned: &[usize], read: &[usize]) -> Self {
        let mut tables: Vec<TableLayout> = catalog.tables().map(TableLayout::new).collect();
        let places: BTreeMap<&TableName, usize> = catalog.tables().map(|table| &table.name).zip(0..).collect();
        let mut keys: Vec<(&Arc<Table>, &ForeignKey)> =
            catalog.tables().flat_map(|child| child.foreign_keys.iter().map(move |key| (child, key))).collect();
        keys.sort_by_cached_key(|(child, key)| key.innodb_name(&child.name, server));
        let mut links = Vec::new();
        for (child, key) in keys {
            let Some(parent) = catalog.table(&key.parent) else { continue };
            let Ok(parent_columns) = columns_of(parent, &key.parent_columns) else { continue };
            let mut side = |name: &TableName, columns: &[usize]| {
                let table = places[name];
                let index = tables[table].index_for(columns);
                (KeySide { table, search: tables[table].search(index, columns) }, index)
            };
            let (child, child_index) = side(&child.name, &key.columns);
            let (parent, parent_index) = side(&parent.name, &parent_columns);
            tables[child.table].indexes[child_index].parents.push(links.len());
            tables[parent.table].indexes[parent_index].children.push(links.len());
            links.push(KeySides { key: key.clone(), child, parent });
        }
        let root = places[root];
        // Rows without a key are interchangeable only if the condition cannot tell them apart.
        if tables[root].identity.is_empty() {
            tables[root].track(read);
        }
        for (place, table) in tables.iter_mut().enumerate() {
            table.complete(if place == root { assigned } else { &[] });
        }
        Self { tables, links, root }
    }

    pub fn search(&self, side: KeySide) -> &Search {
        &self.tables[side.table].searches[side.search]
    }
}

impl TableLayout {
    fn new(table: &Arc<Table>) -> Self {
        let clustered = table.clustered_index();
        let secondary = table.indexes.iter().filter(|index| Some(*index) != clustered).map(Some);
        let indexes = std::iter::once(clustered).chain(secondary);
        let indexes = indexes.map(|index| IndexLayout { index: index.cloned(), ..Default::default() }).collect();
        let mut layout = Self { table: Arc::clone(table), indexes, ..Self::default() };
        layout.identity = layout.track(&table.clustered_columns());
        layout
    }

    pub fn slot_of(&self, column: usize) -> Option<usize> {
        self.columns.iter().position(|&tracked| tracked == column)
    }

    fn track(&mut self, columns: &[usize]) -> Vec<usize> {
        let slot = |&column: &usize| {
            self.slot_of(column).unwrap_or_else(|| {
                self.columns.push(column);
                self.forms.push(ValueForm::of(&self.table.columns[column].kind));
                self.columns.len() - 1
            })
        };
        columns.iter().map(slot).collect()
    }

    /// The first index that can serve a key, which may run on into the clustered columns at its end.
    fn index_for(&self, columns: &[usize]) -> usize {
        let serves = |layout: &IndexLayout| {
            layout.index.as_ref().is_some_and(|index| {
                let (own, rest) = columns.split_at(columns.len().min(index.parts.len()));
                let appended = self.table.clustered_columns().into_iter().filter(|column| !own.contains(column));
                index.begins_with(own) && appended.take(rest.len()).eq(rest.iter().copied())
            })
        };
        self.indexes.iter().position(serves).unwrap_or(0)
    }

    fn search(&mut self, index: usize, columns: &[usize]) -> usize {
        let search = Search { index, slots: self.track(columns) };
        self.searches.iter().position(|known| *known == search).unwrap_or_else(|| {
            self.searches.push(search);
            self.searches.len() - 1
        })
    }

    fn complete(&mut self, assigned: &[usize]) {
        self.track(assigned);
        let table = Arc::clone(&self.table);
        let can_change = |column: &usize| {
            assigned.contains(column) || table.cascading_keys().any(|(_, key)| key.columns.contains(column))
        };
        for place in 0..self.indexes.len() {
            let Some(index) = self.indexes[place].index.clone() else { continue };
            let columns: Vec<usize> = index.parts.iter().filter_map(|part| part.column).collect();
            let is_whole = index.parts.iter().all(|part| part.column.is_some() && part.prefix.is_none());
            if matches!(index.kind, IndexKind::Primary | IndexKind::Unique)
                && is_whole
                && columns.iter().any(can_change)
            {
                self.indexes[place].unique = Some(self.search(place, &columns));
            }
            let own = columns.iter().filter_map(|&column| self.slot_of(column));
            self.indexes[place].slots = own.chain(self.identity.iter().copied()).collect();
        }
    }

    pub fn column(&self, slot: usize) -> &Column {
        &self.table.columns[self.columns[slot]]
    }

    pub fn column_sql(&self, slot: usize) -> String {
        quote_name(&self.column(slot).name)
    }

    /// A constant, so that the list is never empty, and then the cells.
    pub fn select_list(&self) -> String {
        let cells = self.forms.iter().enumerate().map(|(slot, form)| form.select(&self.column_sql(slot)));
        std::iter::once("1".to_owned()).chain(cells).collect::<Vec<_>>().join(", ")
    }

    /// A FORCE INDEX clause for a table without a key, where only the index itself knows the order of equal entries.
    pub fn index_hint(&self, index: usize) -> String {
        match &self.indexes[index].index {
            Some(index) if self.identity.is_empty() => format!("FORCE INDEX ({})", quote_name(&index.name)),
            _ => String::new(),
        }
    }

    /// The clause that gives rows in the order of an index.
    pub fn order_by(&self, index: usize) -> String {
        let parts = [index, 0].into_iter().filter_map(|index| self.indexes[index].index.as_ref());
        let terms: Vec<String> = parts
            .flat_map(|index| &index.parts)
            .filter_map(|part| {
                let name = quote_name(&self.table.columns[part.column?].name);
                Some(if part.descending { format!("{name} DESC") } else { name })
            })
            .collect();
        if terms.is_empty() { String::new() } else { format!("ORDER BY {}", terms.join(", ")) }
    }
}
