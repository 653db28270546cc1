//! Child rows whose parent is missing, for foreign keys and for declared relations.

mod scan;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde_json::{Map, Value};

use self::scan::{End, OrphanScan, Parent};
use super::names::{counted, label, labels, printable, table_label};
use super::relation::{Relation, address_of};
use super::schema::{ServerSchema, columns_of};
use crate::base::Result;
use crate::catalog::{ForeignKey, TableName};

const NO_SUCH_TABLE: u16 = 1146;

/// How gently the child tables are read.
#[derive(Clone, Copy)]
pub struct BatchPace {
    pub batch_rows: u64,
    pub pause: Duration,
}

/// The report of `fkrelay orphans`.
#[derive(Serialize)]
pub struct Orphans {
    /// A row that lacks two parents counts twice.
    orphans: u64,
    keys: Vec<KeyReport>,
}

#[derive(Default, Serialize)]
struct KeyReport {
    name: String,
    declared: bool,
    child: TableName,
    columns: Vec<String>,
    parent: TableName,
    /// `host:port`, if the parent is on another server.
    parent_server: Option<String>,
    orphans: u64,
    /// The primary key and the key's columns of the first few orphans.
    examples: Vec<Map<String, Value>>,
}

impl Orphans {
    /// Checks every key, or those of the child table `only`.
    pub fn find(
        source: &mut ServerSchema,
        relations: &[Relation],
        only: Option<&str>,
        pace: BatchPace,
    ) -> Result<Self> {
        let only = only.map(|table| source.table(table)).transpose()?;
        let is_wanted = |child: &TableName| only.as_ref().is_none_or(|only| only.name == *child);
        let mut keys = Vec::new();
        // Declared relations come first: a mistake in one should not wait for hours of reading.
        let mut servers = BTreeMap::new();
        for relation in relations {
            let (table, columns) = relation.child_in(source)?;
            if is_wanted(&table.name) {
                keys.push(check_relation(source, &mut servers, relation, End::by_value(table, &columns), pace)?);
            }
        }
        servers.into_values().for_each(ServerSchema::close);
        let children: Vec<_> = source.catalog.tables().filter(|table| is_wanted(&table.name)).cloned().collect();
        for table in children {
            for key in &table.foreign_keys {
                keys.push(check_key(source, key, End::as_stored(table.clone(), &key.columns), pace)?);
            }
        }
        Ok(Self { orphans: keys.iter().map(|key| key.orphans).sum(), keys })
    }

    pub fn is_empty(&self) -> bool {
        self.orphans == 0
    }
}

fn check_key(source: &mut ServerSchema, key: &ForeignKey, child: End, pace: BatchPace) -> Result<KeyReport> {
    let parent = match source.catalog.table(&key.parent) {
        Some(table) => Parent::Here(End::as_stored(table.clone(), &columns_of(table, &key.parent_columns)?)),
        // The catalog also lacks tables that this user may not see, and those are no reason to cry orphan.
        None => match source.connection.execute(&format!("SELECT 1 FROM {} LIMIT 0", key.parent)) {
            Err(error) if error.server_code() == Some(NO_SUCH_TABLE) => Parent::Missing,
            outcome => outcome.map(|()| Parent::Here(End::unknown(key, &child)))?,
        },
    };
    let mut report = KeyReport::new(&key.name, &child, &key.parent);
    (report.orphans, report.examples) = OrphanScan::new(&mut source.connection, child, parent).run(pace)?;
    Ok(report)
}

fn check_relation(
    source: &mut ServerSchema,
    servers: &mut BTreeMap<String, ServerSchema>,
    relation: &Relation,
    child: End,
    pace: BatchPace,
) -> Result<KeyReport> {
    let endpoint = relation.parent_endpoint()?;
    let server = match endpoint.as_ref().map(|endpoint| (servers.entry(endpoint.to_string()), endpoint)) {
        Some((Entry::Occupied(known), _)) => Some(known.into_mut()),
        Some((Entry::Vacant(new), endpoint)) => {
            Some(new.insert(ServerSchema::open(endpoint).map_err(|error| error.at(relation.place()))?))
        }
        None => None,
    };
    let (table, columns) = relation.parent_in(server.as_deref().unwrap_or(source))?;
    let mut report = KeyReport::new(&relation.name, &child, &table.name);
    (report.declared, report.parent_server) = (true, endpoint.as_ref().map(address_of));
    let parent = match server {
        Some(server) => Parent::Elsewhere(End::by_value(table, &columns), &mut server.connection),
        None => Parent::Here(End::by_value(table, &columns)),
    };
    (report.orphans, report.examples) = OrphanScan::new(&mut source.connection, child, parent).run(pace)?;
    Ok(report)
}

impl KeyReport {
    fn new(name: &str, child: &End, parent: &TableName) -> Self {
        tracing::debug!("looking for orphans of {} in {}", label(name), child.table.name);
        Self {
            name: name.to_owned(),
            child: child.table.name.clone(),
            columns: child.table.names_of(&child.columns),
            parent: parent.clone(),
            ..Self::default()
        }
    }
}

impl fmt::Display for Orphans {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for key in self.keys.iter().filter(|key| key.orphans > 0) {
            let server = key.parent_server.as_ref().map(|server| format!(" on {server}")).unwrap_or_default();
            let (child, parent, rows) =
                (table_label(&key.child), table_label(&key.parent), counted(key.orphans, "row"));
            let (name, columns) = (label(&key.name), labels(&key.columns));
            writeln!(f, "{child}: {rows} without a parent in {parent}{server}, by {name} ({columns})")?;
            for example in &key.examples {
                let cell = |(name, value): (&String, &Value)| {
                    format!("{} = {}", label(name), printable(value.as_str().unwrap_or("NULL")))
                };
                writeln!(f, "  {}", example.iter().map(cell).collect::<Vec<_>>().join(", "))?;
            }
            if key.orphans > key.examples.len() as u64 {
                writeln!(f, "  and {} more", key.orphans - key.examples.len() as u64)?;
            }
        }
        writeln!(f, "{} in {} checked", counted(self.orphans, "orphan"), counted(self.keys.len(), "key"))
    }
}
