//! The ways in which one column comes to hold another's values, as far as definitions show them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::patterns::dotted_column;
use super::working_copy::{Lineage, lineage};
use crate::catalog::{Catalog, CatalogChange, Column, ColumnOrigin, RowFate, Table, TableChange, TableName};
use crate::value::inputs_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ValueLink {
    ForeignKey,
    Rename,
    /// A generated column or a default.
    Expression,
    Copy,
    /// One column went and the other came, and no statement says whether that was a rename.
    Replacement,
}

impl ValueLink {
    /// What goes between the two columns in a sentence.
    pub fn verb(self) -> &'static str {
        match self {
            Self::ForeignKey => "refers to",
            Self::Rename => "was called",
            Self::Expression => "is computed from",
            Self::Copy => "is a copy of",
            Self::Replacement => "may have been called",
        }
    }
}

/// Values go from one column to another. Both are dotted names.
pub(super) struct Flow {
    pub from: String,
    /// The length to which the hashes of `from` are cut.
    pub length: Option<u32>,
    pub to: String,
    pub link: ValueLink,
}

/// Is shown each flow, and says whether it has changed anything.
type Visit<'v> = &'v mut dyn FnMut(Flow) -> bool;

/// A catalog, and a change that is about to be applied to it.
pub(super) struct ValueFlow<'a> {
    catalog: &'a Catalog,
    change: &'a CatalogChange,
    changed: BTreeMap<&'a TableName, &'a Arc<Table>>,
}

impl<'a> ValueFlow<'a> {
    pub fn new(catalog: &'a Catalog, change: &'a CatalogChange) -> Self {
        let changed = change.tables.iter().filter_map(|step| step.after.as_ref()).map(|table| (&table.name, table));
        Self { catalog, change, changed: changed.collect() }
    }

    /// Shows every flow that the change brings. `copied` is the table after LIKE.
    pub fn follow(&self, copied: Option<&TableName>, visit: Visit<'_>) {
        for step in &self.change.tables {
            let Some(after) = &step.after else { continue };
            if let Some(before) = &step.before {
                self.carry(before, after, &step.rows, visit);
            }
            for original in copied.and_then(|name| self.catalog.table(name)).into_iter().chain(self.donors(step, after))
            {
                self.copy(original, after, visit);
            }
        }
        self.spread(self.changed.values().copied(), visit);
    }

    /// Shows the flows into `tables` that their definitions stand for, and goes on to their descendants.
    pub fn spread(&self, tables: impl Iterator<Item = &'a Arc<Table>>, visit: Visit<'_>) {
        let mut new_children = HashMap::<&TableName, Vec<&TableName>>::new();
        for (name, table) in &self.changed {
            table.foreign_keys.iter().for_each(|key| new_children.entry(&key.parent).or_default().push(name));
        }
        let children = |parent: &'a TableName| {
            let known = self.catalog.references_to(parent).map(|reference| &reference.child.name);
            known.chain(new_children.get(parent).into_iter().flatten().copied())
        };
        let mut next = BTreeSet::from_iter(tables.flat_map(|table| children(&table.name).chain([&table.name])));
        while let Some(name) = next.pop_first() {
            if self.table(name).is_some_and(|table| self.fill(table, visit)) {
                next.extend(children(name).chain([name]));
            }
        }
    }

    fn table(&self, name: &TableName) -> Option<&'a Arc<Table>> {
        self.changed.get(name).copied().or_else(|| self.catalog.table(name))
    }

    fn fill(&self, table: &Table, visit: Visit<'_>) -> bool {
        let mut is_news = false;
        for key in &table.foreign_keys {
            for (name, &own) in key.parent_columns.iter().zip(&key.columns) {
                let (parent, own) = (self.table(&key.parent), &table.columns[own]);
                let referenced = parent.and_then(|parent| parent.columns.get(parent.column_index(name)?));
                let absent = Column::new(name, own.kind.clone());
                is_news |=
                    self.show((&key.parent, referenced.unwrap_or(&absent)), (table, own), ValueLink::ForeignKey, visit);
            }
        }
        for column in &table.columns {
            for input in inputs_of(table, column) {
                is_news |=
                    self.show((&table.name, &table.columns[input]), (table, column), ValueLink::Expression, visit);
            }
        }
        if let Lineage::CopyOf(originals) = lineage(&table.name.table) {
            for original in originals.iter().filter_map(|name| self.table(&TableName::new(&table.name.database, name)))
            {
                is_news |= self.copy(original, table, visit);
            }
        }
        is_news
    }

    fn carry(&self, before: &Table, after: &Table, rows: &RowFate, visit: Visit<'_>) {
        let origins = if let RowFate::Carried(origins) = rows { &origins[..] } else { &[] };
        let mut gone = Vec::from_iter(0..before.columns.len());
        gone.retain(|&old| {
            !origins.contains(&ColumnOrigin::Old(old)) && after.column_index(&before.columns[old].name).is_none()
        });
        for (at, column) in after.columns.iter().enumerate() {
            let (olds, link) = match (origins.get(at), before.column_index(&column.name)) {
                (Some(&ColumnOrigin::Old(old)), _) | (_, Some(old)) => (vec![old], ValueLink::Rename),
                // A generated column counts as added whenever it is computed anew.
                (Some(ColumnOrigin::Added), _) if column.generated.is_none() => continue,
                _ if *rows == RowFate::Emptied => continue,
                _ => (gone.clone(), ValueLink::Replacement),
            };
            for old in olds {
                self.show((&before.name, &before.columns[old]), (after, column), link, visit);
            }
        }
    }

    /// The tables whose rows a table may have got without a write.
    fn donors(&self, step: &TableChange, table: &'a Table) -> Vec<&'a Arc<Table>> {
        match step.rows {
            RowFate::Moved { has_gained: true, .. } => {
                let others = self.change.tables.iter().filter(|other| !matches!(other.rows, RowFate::Carried(_)));
                others.filter_map(|other| other.before.as_ref()).collect()
            }
            // No statement made it, so it may be any table with the same columns, renamed or copied.
            RowFate::Unknown(_) if step.before.is_none() => {
                let names = |table: &'a Table| table.columns.iter().map(|column| &column.name);
                self.catalog.tables_in(&table.name.database).filter(|other| names(other).eq(names(table))).collect()
            }
            _ => Vec::new(),
        }
    }

    fn copy(&self, original: &Table, copy: &Table, visit: Visit<'_>) -> bool {
        let pairs = original.columns.iter().filter_map(|it| Some((it, &copy.columns[copy.column_index(&it.name)?])));
        pairs.fold(false, |is_news, (from, to)| {
            self.show((&original.name, from), (copy, to), ValueLink::Copy, visit) | is_news
        })
    }

    /// A copy of `fkrelay migrate` goes by the name that it is to take, and its other tables count for nothing.
    fn show(&self, from: (&TableName, &Column), to: (&Table, &Column), link: ValueLink, visit: Visit<'_>) -> bool {
        let name = |table: &TableName, column: &Column| {
            let table = if table.is_working() { &self.catalog.original_of(table)?.name } else { table };
            Some(dotted_column(table, &column.name))
        };
        let names = name(from.0, from.1).zip(name(&to.0.name, to.1)).filter(|(from, to)| from != to);
        names.is_some_and(|(source, to)| visit(Flow { from: source, length: from.1.kind.length(), to, link }))
    }
}
