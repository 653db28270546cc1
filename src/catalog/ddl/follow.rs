//! Which tables and databases a statement changes.

use std::sync::Arc;

use super::context::Context;
use super::edit::Edit;
use super::resolve::{self, Altered};
use super::syntax::{Clauses, Ddl, Existing, Partner};
use crate::base::{Error, Result};
use crate::catalog::{Catalog, CatalogChange, Collation, DatabaseChange, ForeignKey, RowFate, Table, TableName};
use crate::sql::quote_name;

pub fn follow(catalog: &Catalog, context: &Context<'_>, ddl: &Ddl) -> Result<CatalogChange> {
    let mut applier = DdlApplier { catalog, context, edit: Edit::new(catalog), databases: Vec::new() };
    applier.statement(ddl)?;
    Ok(CatalogChange { databases: applier.databases, tables: applier.edit.changes })
}

struct DdlApplier<'a, 'c> {
    catalog: &'a Catalog,
    context: &'a Context<'c>,
    edit: Edit<'a>,
    databases: Vec<DatabaseChange>,
}

impl DdlApplier<'_, '_> {
    fn statement(&mut self, ddl: &Ddl) -> Result<()> {
        match ddl {
            Ddl::CreateDatabase { name, existing, charset } => {
                if *existing != Existing::Keep || !self.catalog.databases().contains_key(name) {
                    self.drop_tables_in(name);
                    self.set_database(name, Some(self.context.collation(charset, &self.context.server_collation()?)?));
                }
            }
            Ddl::AlterDatabase { name, .. } if !self.follows(&TableName::new(name, "")) => {}
            Ddl::AlterDatabase { name, charset } => {
                let current = if charset.inherits { self.context.server_collation()? } else { self.database(name)? };
                self.set_database(name, Some(self.context.collation(charset, &current)?));
            }
            Ddl::DropDatabase(name) => {
                if self.catalog.databases().contains_key(name) {
                    self.drop_tables_in(name);
                    self.set_database(name, None);
                }
            }
            Ddl::CreateTable { name, existing, clauses } => {
                if self.creates(name, *existing)? {
                    let table = resolve::create(self.context, name, &self.database(&name.database)?, clauses);
                    self.store(table.map_err(|error| error.at(name))?, RowFate::Emptied)?;
                }
            }
            Ddl::CreateLike { name, existing, original } => {
                if self.creates(name, *existing)? {
                    self.create_like(name, original, RowFate::Emptied)?;
                }
            }
            Ddl::AlterTable { name, if_exists, clauses } => self.alter(name, *if_exists, clauses)?,
            Ddl::Rename(pairs) => pairs.iter().try_for_each(|(from, to)| self.rename(from, to))?,
            Ddl::Drop(names) => names.iter().for_each(|name| self.edit.remove(name)),
            Ddl::DropSequences(names) => {
                let is_sequence = |name: &&TableName| self.catalog.table(name).is_some_and(|table| table.is_sequence());
                names.iter().filter(is_sequence).for_each(|name| self.edit.remove(name));
            }
            Ddl::Truncate(name) if !self.follows(name) => {}
            Ddl::Truncate(name) => self.set_rows(name, RowFate::Emptied)?,
            Ddl::Rebuild(names) => names.iter().for_each(|name| self.rebuild(name)),
        }
        Ok(())
    }

    fn follows(&self, name: &TableName) -> bool {
        self.context.dialect.follows(name)
    }

    fn database(&self, name: &str) -> Result<Collation> {
        let collation = self.catalog.databases().get(name).cloned();
        collation.ok_or_else(|| Error::unreadable(format!("the catalog has no database {:.70}", quote_name(name))))
    }

    fn set_database(&mut self, name: &str, collation: Option<Collation>) {
        if self.follows(&TableName::new(name, "")) {
            self.databases.push(DatabaseChange { name: name.to_owned(), collation });
        }
    }

    fn drop_tables_in(&mut self, database: &str) {
        self.catalog.tables_in(database).for_each(|table| self.edit.remove(&table.name));
    }

    fn table(&self, name: &TableName) -> Result<Arc<Table>> {
        self.edit.table(name).ok_or_else(|| no_such_table(name))
    }

    /// Whether CREATE makes a table that belongs in the catalog.
    fn creates(&self, name: &TableName, existing: Existing) -> Result<bool> {
        match (self.edit.table(name), existing) {
            (None, _) | (_, Existing::Replace) => Ok(self.follows(name)),
            (_, Existing::Keep) => Ok(false),
            (_, Existing::Fail) => Err(Error::unreadable(format!("{name} is created, but the catalog has it already"))),
        }
    }

    fn create_like(&mut self, name: &TableName, original: &TableName, rows: RowFate) -> Result<()> {
        let original = if original.is_system() {
            self.context.system_table(original)?.ok_or_else(|| no_such_table(original))?
        } else {
            Table::clone(&*self.table(original)?)
        };
        let engine_doubt = original.engine_doubt.clone().filter(|_| original.has_contested_engine());
        self.store(Table { version: 0, name: name.clone(), foreign_keys: Vec::new(), engine_doubt, ..original }, rows)
    }

    /// Keys name their parents' columns as the parents spell them, where those exist.
    fn store(&mut self, mut table: Table, rows: RowFate) -> Result<()> {
        let mut keys = std::mem::take(&mut table.foreign_keys);
        for key in &mut keys {
            let other = self.edit.table(&key.parent);
            if let Some(parent) = if key.parent == table.name { Some(&table) } else { other.as_deref() } {
                spell_parent_columns(key, parent);
            }
            if key.parent_columns.len() != key.columns.len() {
                return Err(Error::unreadable(format!(
                    "a key of {} does not fit its parent {}",
                    table.name, key.parent
                )));
            }
        }
        table.foreign_keys = keys;
        self.edit.replace(&table.name.clone(), Some(table), Some(rows));
        Ok(())
    }

    fn set_rows(&mut self, name: &TableName, rows: RowFate) -> Result<()> {
        self.edit.replace(name, Some(Table::clone(&*self.table(name)?)), Some(rows));
        Ok(())
    }

    fn alter(&mut self, name: &TableName, if_exists: bool, clauses: &Clauses) -> Result<()> {
        match self.edit.table(name) {
            Some(old) => {
                // For MySQL, CHARACTER SET DEFAULT is that of the session's database, not the table's.
                let database = match self.context.database {
                    _ if self.context.is_mariadb() => self.database(&name.database)?,
                    default => self.database(default).or_else(|_| self.context.server_collation())?,
                };
                let altered = resolve::alter(self.context, &old, &database, clauses);
                let Altered { table, rows, renames, .. } = altered.map_err(|error| error.at(name))?;
                if let Some(to) = self.lossy_copy(&old, &table, &rows, clauses)? {
                    // The copy is a new table with only the statement's own keys. Children still name the old one.
                    let keyless = Table { name: to.clone(), foreign_keys: Vec::new(), ..Table::clone(&old) };
                    let foreign_keys = resolve::alter(self.context, &keyless, &database, clauses)?.table.foreign_keys;
                    self.edit.replace(name, Some(Table { name: to.clone(), ..table.clone() }), None);
                    return self.store(Table { name: to.clone(), foreign_keys, ..table }, rows);
                }
                if !renames.is_empty() {
                    self.change_keys_to(name, |child, key| {
                        if child != name {
                            key.follow_parent_columns(&renames);
                        }
                    });
                }
                self.store(table, rows)?;
            }
            None if !self.follows(name) => {}
            None if if_exists || self.context.implies_if_exists() => return Ok(()),
            None => return Err(no_such_table(name)),
        }
        if let Some((partner, other)) = clauses.partner.as_ref().filter(|(_, other)| self.follows(other)) {
            let moved = |has_lost: bool| RowFate::Moved { has_lost, has_gained: true };
            match partner {
                Partner::Exchanged => self.set_rows(other, moved(true))?,
                Partner::MadeFromPartition => self.create_like(other, name, moved(false))?,
                Partner::MadeIntoPartition => self.edit.remove(other),
            }
        }
        clauses.rename.iter().filter(|to| *to != name).try_for_each(|to| self.rename(name, to))
    }

    /// MariaDB loses foreign keys when it copies a table to a new name, or copies one whose key
    /// has no index. Returns the new name if it surely did the first, and an error if the outcome is not known.
    fn lossy_copy<'n>(
        &self,
        old: &Table,
        new: &Table,
        rows: &RowFate,
        clauses: &'n Clauses,
    ) -> Result<Option<&'n TableName>> {
        let copies = resolve::copies(self.context, old, new, rows, clauses);
        if !self.context.is_mariadb() || copies == Some(false) {
            return Ok(None);
        }
        let refuse = |what: &str| Err(Error::unreadable(format!("{} was altered {what}", old.name)));
        let names_itself = new.foreign_keys.iter().any(|key| key.parent == old.name);
        let is_parent = !self.edit.children(&old.name).is_empty();
        let has_keys = is_parent || !new.foreign_keys.is_empty();
        let Some(to) = clauses.rename.as_ref().filter(|to| **to != old.name && has_keys) else {
            let lacks_index = |key: &ForeignKey| !new.indexes.iter().any(|index| index.begins_with(&key.columns));
            if new.foreign_keys.iter().any(lacks_index) {
                return refuse("while a foreign key had no index, which can break its foreign keys");
            }
            return Ok(None);
        };
        // The loss is a fault that other releases may not share.
        let is_known_release = matches!(self.context.dialect.version.number / 100, 1011 | 1104 | 1108);
        let is_plain = clauses.foreign_keys.iter().all(|key| key.existing == Existing::Fail) && self.follows(to);
        if !(copies == Some(true) && is_known_release && is_plain && self.creates(to, Existing::Fail)?) {
            return refuse("and renamed at once, which can break its foreign keys");
        }
        if (names_itself || (is_parent && !old.foreign_keys.is_empty())) && self.context.checks_foreign_keys() {
            return refuse(
                "and renamed at once, which leaves its foreign keys hidden, for the next table of that name",
            );
        }
        Ok(Some(to))
    }

    fn rename(&mut self, from: &TableName, to: &TableName) -> Result<()> {
        let Some(table) = self.edit.table(from) else {
            if !self.follows(from) && self.follows(to) {
                return Err(Error::unreadable(format!("{from} became {to}, and its database was not being followed")));
            }
            // A view, or a name under IF EXISTS.
            return Ok(());
        };
        if !self.follows(to) {
            self.edit.remove(from);
        } else if self.creates(to, Existing::Fail)? {
            let mut renamed = Table { name: to.clone(), ..Table::clone(&table) };
            resolve::rename_generated_names(self.context, &mut renamed, &from.table);
            self.edit.replace(from, Some(renamed), None);
        }
        self.change_keys_to(from, |_, key| key.parent = to.clone());
        Ok(())
    }

    /// `change` is given each key that names `parent`, with the name of the key's table.
    fn change_keys_to(&mut self, parent: &TableName, change: impl Fn(&TableName, &mut ForeignKey)) {
        for before in self.edit.children(parent) {
            let mut child = Table::clone(&before);
            child.foreign_keys.iter_mut().filter(|key| key.parent == *parent).for_each(|key| change(&before.name, key));
            if child != *before {
                self.edit.replace(&before.name, Some(child), None);
            }
        }
    }

    /// InnoDB optimizes a table by creating it anew.
    fn rebuild(&mut self, name: &TableName) {
        let Some(before) = self.edit.table(name).filter(|table| table.engine == "innodb") else { return };
        let mut table = Table::clone(&before);
        table.columns.iter_mut().for_each(|column| resolve::upgrade_format(self.context, column));
        if table != *before {
            self.edit.replace(name, Some(table), None);
        }
    }
}

fn spell_parent_columns(key: &mut ForeignKey, parent: &Table) {
    let columns = if key.parent_columns.is_empty() {
        parent.primary_key()
    } else {
        key.parent_columns.iter().map(|name| parent.column_index(name)).collect()
    };
    if let Some(columns) = columns {
        key.parent_columns = columns.iter().map(|&at| parent.columns[at].name.clone()).collect();
    }
}

fn no_such_table(name: &TableName) -> Error {
    Error::unreadable(format!("the catalog has no table {:.140}", name.to_string()))
}
