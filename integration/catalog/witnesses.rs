//! Two descriptions of a table that do not pass through the DDL parser.

use std::fmt::Debug;

use fkrelay::internals::base::Flavor;
use fkrelay::internals::binlog::TableMap;
use fkrelay::internals::catalog::{Action, ColumnType, Table, Visibility};
use fkrelay::internals::quote_text;

use crate::harness::Sql;

pub fn same<T: PartialEq + Debug>(what: &str, ours: T, theirs: T) -> Result<(), String> {
    if ours == theirs { Ok(()) } else { Err(format!("{what}\n  ours:   {ours:?}\n  server: {theirs:?}")) }
}

pub fn table_map(map: &TableMap<'_>, table: &Table, flavor: Flavor) -> Result<(), String> {
    let hashes = table.indexes.iter().filter(|index| index.hashed).count();

    same("columns in the table map", table.columns.len() + hashes, map.columns.len())?;
    for ((column, logged), nullable) in table.columns.iter().zip(&map.columns).zip(&map.nullable) {
        if !column.wire(flavor).matches(*logged) || column.nullable != *nullable {
            return Err(format!("table map has {logged:?}, nullable {nullable}, for {column:?}"));
        }
    }
    Ok(())
}

/// `root` must be able to see the rules of foreign keys.
pub fn information_schema(root: &mut Sql, table: &Table) -> Result<(), String> {
    let (database, name) = (quote_text(&table.name.database), quote_text(&table.name.table));
    let listed = root.column(&format!(
        "SELECT CONCAT_WS(' ', column_name, is_nullable, NULLIF(collation_name, 'binary'), \
           IF(data_type LIKE '%int' AND column_type LIKE '%unsigned%', 'unsigned', NULL)) \
         FROM information_schema.columns WHERE table_schema = {database} AND table_name = {name} \
         ORDER BY ordinal_position"
    ));
    let shown = table.columns.iter().filter(|column| column.visibility != Visibility::Hidden).map(|column| {
        let detail = match &column.kind {
            ColumnType::Integer { unsigned: true, .. } => Some("unsigned"),
            ColumnType::Enum { collation, .. } | ColumnType::Set { collation, .. } => Some(collation.name.as_str()),
            other => other.string_collation().map(|collation| collation.name.as_str()),
        };
        let words = [Some(column.name.as_str()), Some(if column.nullable { "YES" } else { "NO" }), detail];
        let kept = words.into_iter().enumerate().filter(|&(at, word)| at == 0 || word != Some("binary"));
        kept.filter_map(|(_, word)| word).collect::<Vec<_>>().join(" ")
    });
    same("information_schema.columns", shown.collect(), listed)?;

    let mut listed = root.column(&format!(
        "SELECT REPLACE(REPLACE(CONCAT_WS(' ', delete_rule, update_rule), 'NO ACTION', 'RESTRICT'), 'SET DEFAULT', 'RESTRICT') \
         FROM information_schema.referential_constraints WHERE constraint_schema = {database} AND table_name = {name}"
    ));
    let rule = |action: Action| match action {
        Action::Restrict => "RESTRICT",
        Action::Cascade => "CASCADE",
        Action::SetNull => "SET NULL",
    };
    let keys = table.foreign_keys.iter().map(|key| format!("{} {}", rule(key.on_delete), rule(key.on_update)));
    let mut keys: Vec<String> = keys.collect();
    keys.sort();
    listed.sort();
    same("information_schema.referential_constraints", keys, listed)
}
