//! Who reads the data directory, and so which tables and columns it must hold.
//!
//! The answer goes into each definition, as its `storage` and its columns' `left_out`. A running fkrelay stores less
//! only of a table or column that is renamed, since keys are often dropped just to be added again. A start stores
//! as little as it can.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::catalog::{
    Catalog, CatalogChange, ColumnOrigin, ForeignKey, IndexKind, LeftOut, RowFate, Storage, Table, TableChange,
    TableName, working,
};
use crate::shadow;
use crate::sink::{Inheritance, Selection, Treatment};
use crate::value::inputs_of;

/// Whom a run is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Sinks,
    /// Replication clients, and perhaps a sink.
    Clients,
    /// `fkrelay migrate`, which needs only keys.
    Migration,
    /// Those of the last run. It is for a command that works on a stopped fkrelay's directory.
    AsBefore,
}

#[derive(Clone)]
pub struct Readers {
    pub has_clients: bool,
    pub inheritance: Inheritance,
    /// What each sink publishes. `None` if some reader needs all.
    sinks: Option<Vec<Selection>>,
    /// What is stored of a table that no sink publishes.
    least: Storage,
    shadow: shadow::Settings,
}

/// Says whether `fkrelay keep` has asked for a table.
pub(super) type IsPinned<'a> = &'a dyn Fn(&Table) -> bool;

impl Readers {
    /// The readers that one run's config names.
    pub fn new(
        audience: Audience,
        selection: Option<&Selection>,
        inheritance: &Inheritance,
        shadow: &shadow::Settings,
    ) -> Self {
        let mut this = Self {
            has_clients: false,
            inheritance: inheritance.clone(),
            sinks: Some(Vec::new()),
            least: if audience == Audience::Migration { Storage::Keys } else { Storage::Nothing },
            shadow: shadow.clone(),
        };
        match audience {
            Audience::Sinks => this.add_sink(selection.cloned()),
            Audience::Clients => this.add_clients(),
            Audience::Migration | Audience::AsBefore => {}
        }
        this
    }

    pub(super) fn add_clients(&mut self) {
        (self.has_clients, self.sinks) = (true, None);
    }

    /// `None` is a sink whose rules are not known.
    pub(super) fn add_sink(&mut self, selection: Option<Selection>) {
        match selection.filter(|selection| !selection.rules.are_empty()) {
            Some(selection) => self.sinks.iter_mut().for_each(|sinks| sinks.push(selection.clone())),
            None => self.sinks = None,
        }
    }

    pub fn need_all(&self) -> bool {
        self.sinks.is_none()
    }

    /// Marks the definitions that `change` brings, each by itself. What other tables then need is for `review` to find.
    pub(super) fn mark_change(&self, catalog: &Catalog, change: &mut CatalogChange, is_pinned: IsPinned<'_>) {
        for TableChange { before, after, rows } in change.tables.iter_mut().filter(|step| step.before != step.after) {
            let Some(table) = after.as_mut().map(Arc::make_mut) else { continue };
            let name = before.as_ref().map_or(&table.name, |before| &before.name);
            let has_stored_child = catalog.references_to(name).any(|it| it.child.storage != Storage::Nothing);
            let by_history = match before.as_deref() {
                Some(before) if is_pinned(before) => Storage::Rows,
                Some(before) if before.storage != Storage::Rows => before.storage,
                _ if has_stored_child && keys_upward(table).next().is_some() => Storage::Keys,
                _ => Storage::Nothing,
            };
            let is_migrated = || catalog.has_copy_of(&table.name);
            table.storage = self.storage_by_itself(catalog, table, is_pinned, is_migrated).max(by_history);
            self.mark_columns(catalog, table, before.as_deref().map(|before| (before, &*rows)));
        }
    }

    /// The change that gives every table the marks that it needs. With `may_lower`, it also takes away what is
    /// not needed. `floor` is the least to store of a table.
    pub(super) fn review(
        &self,
        catalog: &Catalog,
        may_lower: bool,
        floor: impl Fn(&Table) -> Storage,
        is_pinned: IsPinned<'_>,
    ) -> CatalogChange {
        let levels = self.levels(catalog, floor, is_pinned);
        let step = |before: &Arc<Table>| {
            let storage = *levels.get(&before.name)?;
            if storage == before.storage && before.left_out().next().is_none() && (self.need_all() || !may_lower) {
                return None;
            }
            let (mut after, rows) =
                (Table { storage, ..Table::clone(before) }, RowFate::unchanged(before.columns.len()));
            // A migration's copy lacks some of its indexes until it is filled.
            let keeps_cells = !may_lower || before.name.is_working();
            self.mark_columns(catalog, &mut after, keeps_cells.then_some((before, &rows)));
            (after != **before).then(|| TableChange {
                before: Some(Arc::clone(before)),
                after: Some(after.into()),
                rows,
            })
        };
        CatalogChange { databases: Vec::new(), tables: catalog.tables().filter_map(step).collect() }
    }

    /// Marks a catalog that was loaded from the source, to follow `former`.
    pub fn mark_catalog(&self, catalog: &mut Catalog, former: &Catalog) {
        let floor = |table: &Table| former.table(&table.name).map_or(Storage::Nothing, |former| former.storage);
        catalog.apply(&self.review(catalog, true, floor, &|_| false));
    }

    fn levels<'a>(
        &self,
        catalog: &'a Catalog,
        floor: impl Fn(&Table) -> Storage,
        is_pinned: IsPinned<'_>,
    ) -> BTreeMap<&'a TableName, Storage> {
        let copies = catalog.tables().filter(|table| table.name.is_working());
        let migrated = BTreeSet::from_iter(copies.filter_map(|copy| Some(&catalog.original_of(&copy.name)?.name)));
        let level = |table: &Table| match floor(table) {
            Storage::Rows => Storage::Rows,
            floor => self.storage_by_itself(catalog, table, is_pinned, || migrated.contains(&table.name)).max(floor),
        };
        let mut levels = BTreeMap::from_iter(catalog.tables().map(|table| (&table.name, level(table))));
        let mut next = Vec::from_iter(catalog.tables().filter(|table| levels[&table.name] != Storage::Nothing));
        while let Some(table) = next.pop() {
            for parent in keys_upward(table).filter_map(|key| catalog.table(&key.parent)) {
                // The binlog has every change of a table that is nobody's child.
                if levels[&parent.name] == Storage::Nothing && keys_upward(parent).next().is_some() {
                    levels.insert(&parent.name, Storage::Keys);
                    next.push(parent);
                }
            }
        }
        levels
    }

    /// What is needed of a table, apart from the cascades through it.
    fn storage_by_itself(
        &self,
        catalog: &Catalog,
        table: &Table,
        is_pinned: IsPinned<'_>,
        is_migrated: impl FnOnce() -> bool,
    ) -> Storage {
        let Some(sinks) = &self.sinks else { return Storage::Rows };
        let original = catalog.original_of(&table.name).map(|original| &**original);
        let name = &original.unwrap_or(table).name;
        let is_named =
            self.shadow.names(original.unwrap_or(table)) || catalog.table(name).is_some_and(|it| is_pinned(it));
        if !name.is_working() && (is_named || sinks.iter().any(|sink| sink.may_come_to_publish(name))) {
            Storage::Rows
        } else if original.is_some() || is_migrated() || (name.is_working() && keys_upward(table).next().is_some()) {
            Storage::Keys
        } else {
            self.least
        }
    }

    /// What `before` has stored for a key's sake stays so.
    fn mark_columns(&self, catalog: &Catalog, table: &mut Table, before: Option<(&Table, &RowFate)>) {
        let mut marks = self.unread_columns(catalog, table);
        if marks.iter().any(Option::is_some) {
            let mut needed = key_columns(catalog, table);
            if let Some((before, rows)) = before {
                let were_unread = self.unread_columns(catalog, before);
                needed.extend((0..marks.len()).filter(|&at| {
                    let old = match rows {
                        RowFate::Carried(origins) if let ColumnOrigin::Old(old) = origins[at] => Some(old),
                        _ => before.column_index(&table.columns[at].name),
                    };
                    old.is_some_and(|old| were_unread[old].is_some() && before.columns[old].left_out.is_none())
                }));
            }
            needed.into_iter().for_each(|at| marks[at] = None);
            // A cascade computes virtual columns anew. Each reads only columns that are stored or come before it.
            for (at, column) in table.columns.iter().enumerate().rev() {
                if column.is_virtual() && marks[at].is_none() {
                    inputs_of(table, column).into_iter().for_each(|input| marks[input] = None);
                }
            }
        }
        table.columns.iter_mut().zip(marks).for_each(|(column, mark)| column.left_out = mark);
    }

    /// For each column, the rule by which no sink reads its values, if there is one.
    fn unread_columns(&self, catalog: &Catalog, table: &Table) -> Vec<Option<LeftOut>> {
        let name = catalog.original_of(&table.name).map_or(&table.name, |original| &original.name);
        let mut sinks = Vec::from_iter(self.sinks.iter().flatten());
        if sinks.iter().any(|sink| sink.publishes(name)) {
            sinks.retain(|sink| sink.publishes(name));
        }
        let has_rules = !sinks.is_empty() && sinks.iter().all(|sink| sink.rules.has_any_for_columns());
        if table.storage != Storage::Rows || !has_rules {
            return vec![(table.storage == Storage::Keys).then_some(LeftOut::Excluded); table.columns.len()];
        }
        let named = Table { name: name.clone(), ..table.clone() };
        let in_keys = Vec::from_iter(sinks.iter().flat_map(|sink| sink.unfiltered_key(&named)));
        let mark = |at: usize| match sinks.iter().map(|sink| sink.treatment(name, &table.columns[at].name)).min()? {
            _ if in_keys.contains(&at) => None,
            Treatment::Clear | Treatment::Hashed => None,
            Treatment::Masked => Some(LeftOut::Masked),
            Treatment::Dropped => Some(LeftOut::Excluded),
        };
        (0..table.columns.len()).map(mark).collect()
    }
}

/// The keys by which cascades come into a table, or will again once a cut-over has ended.
fn keys_upward(table: &Table) -> impl Iterator<Item = &ForeignKey> {
    let stand_ins = table.foreign_keys.iter().filter(|key| working::is_working(&key.name));
    table.cascading_keys().map(|(_, key)| key).chain(stand_ins)
}

/// The columns by which rows are found, told apart or put in order, or may be after one more statement.
fn key_columns(catalog: &Catalog, table: &Table) -> Vec<usize> {
    let indexes =
        table.indexes.iter().filter(|it| matches!(it.kind, IndexKind::Primary | IndexKind::Unique | IndexKind::Plain));
    let indexed = indexes.flat_map(|index| &index.parts).filter_map(|part| part.column);
    let referring = table.foreign_keys.iter().flat_map(|key| key.columns.iter().copied());
    let referenced = catalog.references_to(&table.name).flat_map(|it| &it.key.parent_columns);
    let period = table.versioning.into_iter().flat_map(|versioning| [versioning.start, versioning.end]);
    indexed.chain(referring).chain(referenced.filter_map(|name| table.column_index(name))).chain(period).collect()
}
