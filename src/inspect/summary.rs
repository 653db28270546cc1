//! The graph in a few lines, and the size of the shadow that it calls for.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;

use super::graph::{Graph, GraphKey, MAX_LEVELS, Node};
use super::names::{counted, first_few, in_units, label, table_label};
use super::relation::Relation;
use super::schema::ServerSchema;
use crate::base::Result;
use crate::catalog::TableName;
use crate::shadow;

#[derive(Serialize)]
pub struct Summary {
    tables: usize,
    foreign_keys: usize,
    cascading_keys: usize,
    declared_relations: usize,
    tables_with_unlogged_changes: Vec<String>,
    tables_in_cycles: Vec<String>,
    tables_too_deep: Vec<String>,
    missing_parents: Vec<String>,
    keys_with_non_unique_parents: Vec<String>,
    shadow: ShadowEstimate,
}

/// How large the shadow would be, by the server's statistics, which are rough.
#[derive(Default, Serialize)]
struct ShadowEstimate {
    tables: usize,
    rows: u64,
    bytes: u64,
    /// InnoDB tables that the budget has no room for, whose rows a new foreign key would not find.
    not_kept: Vec<String>,
}

impl Summary {
    pub fn of(schema: &mut ServerSchema, relations: &[Relation], shadow: &shadow::Settings) -> Result<Self> {
        let graph = Graph::of(schema, relations, None, None)?;
        let tables = |has: fn(&Node) -> bool| graph.tables.iter().filter(|table| has(table)).map(Node::label).collect();
        let count = |is: fn(&GraphKey) -> bool| graph.keys.iter().filter(|key| is(key)).count();
        let key_label = |key: &GraphKey| format!("{} of {}", label(&key.name), graph.tables[key.child].label());
        Ok(Self {
            tables: schema.catalog.tables().count(),
            foreign_keys: count(|key| !key.is_declared()),
            cascading_keys: count(GraphKey::cascades),
            declared_relations: count(GraphKey::is_declared),
            tables_with_unlogged_changes: tables(|table| table.unlogged_changes),
            tables_in_cycles: tables(|table| table.in_cycle),
            tables_too_deep: tables(Node::is_too_deep),
            missing_parents: tables(|table| table.missing),
            keys_with_non_unique_parents: graph
                .keys
                .iter()
                .filter(|key| key.non_unique_parent)
                .map(key_label)
                .collect(),
            shadow: estimate(schema, shadow)?,
        })
    }
}

fn estimate(schema: &mut ServerSchema, settings: &shadow::Settings) -> Result<ShadowEstimate> {
    let (mut kept, mut spare) = (Vec::new(), Vec::new());
    for (name, size) in crate::catalog::table_sizes(&mut schema.connection)? {
        let Some(table) = schema.catalog.table(&name) else { continue };
        let size: (u64, (u64, &TableName)) = (size.bytes, (size.rows, &table.name));
        if settings.requires(table) {
            kept.push(size);
        } else if table.engine == "innodb" && table.storage == crate::catalog::Storage::Rows {
            spare.push(size);
        }
    }
    let mut not_kept: BTreeSet<&TableName> = spare.iter().map(|(_, (_, name))| *name).collect();
    let mut estimate = ShadowEstimate::default();
    for (bytes, (rows, name)) in kept.into_iter().chain(settings.fitting(spare, settings.spare_bytes())) {
        not_kept.remove(name);
        estimate.tables += 1;
        estimate.rows = estimate.rows.saturating_add(rows);
        estimate.bytes = estimate.bytes.saturating_add(bytes);
    }
    estimate.not_kept = not_kept.into_iter().map(table_label).collect();
    Ok(estimate)
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (tables, keys) = (counted(self.tables, "table"), counted(self.foreign_keys, "foreign key"));
        let declared = counted(self.declared_relations, "declared relation");
        writeln!(f, "{tables}, {keys} ({} cascading), {declared}", self.cascading_keys)?;
        let lists = [
            ("a plain binlog reader misses changes in".to_owned(), &self.tables_with_unlogged_changes),
            ("in a cycle of keys".to_owned(), &self.tables_in_cycles),
            (format!("beyond InnoDB's {MAX_LEVELS} levels"), &self.tables_too_deep),
            ("parents that do not exist".to_owned(), &self.missing_parents),
            ("keys to a non-unique parent".to_owned(), &self.keys_with_non_unique_parents),
        ];
        for (title, names) in lists.iter().filter(|(_, names)| !names.is_empty()) {
            writeln!(f, "  {title}: {}", first_few(names))?;
        }
        let ShadowEstimate { tables, rows, bytes, ref not_kept } = self.shadow;
        writeln!(
            f,
            "The shadow: about {} for {} in {}",
            in_units(bytes),
            counted(rows, "row"),
            counted(tables, "table")
        )?;
        if not_kept.is_empty() {
            Ok(())
        } else {
            writeln!(f, "  not kept, so run `fkrelay keep` before adding a key to: {}", first_few(not_kept))
        }
    }
}
