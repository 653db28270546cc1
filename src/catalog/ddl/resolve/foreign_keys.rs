//! Which foreign keys a table has after a statement, and the names that the server gives them.

use super::columns::Columns;
use super::missing;
use crate::base::Result;
use crate::catalog::column::same_name;
use crate::catalog::ddl::context::Context;
use crate::catalog::ddl::syntax::{Clauses, Existing, Object};
use crate::catalog::{ForeignKey, Table};

pub fn resolve(context: &Context<'_>, old: &Table, clauses: &Clauses, columns: &Columns) -> Result<Vec<ForeignKey>> {
    let mut keys = Vec::new();
    let renames = columns.renames(old);
    for key in &old.foreign_keys {
        if clauses.drops(Object::ForeignKey, &key.name) || clauses.drops(Object::Constraint, &key.name) {
            continue;
        }
        let mut key = key.clone();
        for column in &mut key.columns {
            *column = columns.heir(old, *column).ok_or_else(|| missing("column for the foreign key", &key.name))?;
        }
        if key.parent == old.name {
            key.follow_parent_columns(&renames);
        }
        keys.push(key);
    }
    let stem = generated_stem(context, &old.name.table);
    let numbers = old.foreign_keys.iter().filter_map(|key| key.name.strip_prefix(&stem)?.parse::<u32>().ok());
    let mut last_number = u64::from(numbers.max().unwrap_or(0));
    for spec in &clauses.foreign_keys {
        let name = match &spec.name {
            Some(name) if spec.existing == Existing::Keep && keys.iter().any(|key| same_name(&key.name, name)) => {
                continue;
            }
            Some(name) => name.clone(),
            None => {
                last_number += 1;
                format!("{stem}{last_number}")
            }
        };
        let (database, parent) = &spec.parent;
        let database = database.as_ref().unwrap_or(&clauses.rename.as_ref().unwrap_or(&old.name).database);
        keys.push(ForeignKey {
            name,
            columns: spec.columns.iter().map(|name| columns.position(name)).collect::<Result<_>>()?,
            parent: context.dialect.table_name(database, parent),
            // Without a list, MariaDB takes the child's names, and MySQL the parent's primary key.
            parent_columns: match spec.parent_columns.as_slice() {
                [] if context.is_mariadb() => spec.columns.clone(),
                names => names.to_vec(),
            },
            on_delete: spec.on_delete,
            on_update: spec.on_update,
        });
    }
    keys.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(keys)
}

/// What stands before the number in a generated name.
fn generated_stem(context: &Context<'_>, table: &str) -> String {
    if context.dialect.is_mariadb_since(120_100) { String::new() } else { format!("{table}_ibfk_") }
}

/// Names that look generated follow their table, which was called `old_name`.
pub fn rename_generated_names(context: &Context<'_>, table: &mut Table, old_name: &str) {
    let (old, new) = (generated_stem(context, old_name), generated_stem(context, &table.name.table));
    for key in &mut table.foreign_keys {
        if let Some(rest) = key.name.strip_prefix(&old) {
            key.name = format!("{new}{rest}");
        }
    }
    table.foreign_keys.sort_by(|a, b| a.name.cmp(&b.name));
}

impl ForeignKey {
    /// Each pair is the old and the new name of a column of the parent.
    pub(in crate::catalog::ddl) fn follow_parent_columns(&mut self, renames: &[(String, String)]) {
        for column in &mut self.parent_columns {
            if let Some((_, new)) = renames.iter().find(|(old, _)| same_name(old, column)) {
                column.clone_from(new);
            }
        }
    }
}
