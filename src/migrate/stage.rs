//! A temporary table that rows pass through, so that the server's own ALTER converts them.
//!
//! INSERT converts many pairs of types otherwise than ALTER does. The stage also lets rows be chosen in UTC and
//! inserted in the server's time zone. It belongs to one connection, and the binlog has nothing of it.

use std::collections::BTreeMap;

use super::conversion::Pair;
use super::mapping::Mapping;
use super::server_rules::within;
use crate::base::{Error, Result};
use crate::catalog::{ColumnType, TableName, working};
use crate::sql::{Connection, quote_name};

/// It has each copied column under its new name, and the key once more, as it was.
pub(super) struct Stage {
    pub name: TableName,
    /// The statement that makes and fills it, up to FROM.
    create: String,
    /// The clauses of its ALTER.
    conversions: Vec<String>,
    /// The clauses of a second one, in UTC, for each TIMESTAMP that is to stay as it is. The first would take it through
    /// local time and lose the repeated hour, so it has been a DATETIME until then.
    restorations: Vec<String>,
}

pub(super) fn key_column(at: usize) -> String {
    quote_name(&format!("~key{at}"))
}

impl Stage {
    pub fn new(connection: &mut Connection, mapping: &Mapping) -> Result<Self> {
        let (old_types, new_types) = (types_of(connection, &mapping.keys.name)?, types_of(connection, &mapping.copy)?);
        let type_of = |types: &BTreeMap<String, String>, name: &String| {
            types.get(name).cloned().ok_or_else(|| Error::internal(format!("the source shows no column {name:?}")))
        };
        let mut conversions = Vec::new();
        for Pair { new, .. } in mapping.copied.iter().filter(|pair| mapping.needs_alter(pair)) {
            conversions.push(format!("MODIFY {} {} NULL", quote_name(&new.name), type_of(&new_types, &new.name)?));
        }
        let alters_in_local_time = !conversions.is_empty() && !mapping.rules.is_utc;
        let keys = mapping.matched.iter().enumerate().map(|(at, pair)| (key_column(at), &pair.old, "NOT NULL", false));
        let values =
            mapping.copied.iter().map(|it| (quote_name(&it.new.name), &it.old, "NULL", mapping.needs_alter(it)));
        let (mut definitions, mut selected, mut restorations) = (Vec::new(), Vec::new(), Vec::new());
        for (name, old, nullability, is_converted) in keys.chain(values) {
            let kind = type_of(&old_types, &old.name)?;
            match old.kind {
                ColumnType::Timestamp { digits } if alters_in_local_time && !is_converted => {
                    definitions.push(format!("{name} DATETIME({digits}) {nullability}, "));
                    restorations.push(format!("MODIFY {name} {kind} {nullability}"));
                }
                // The servers show some characters of a label as `?`. A column that is not defined gets its type from the query.
                _ if kind.contains('?') => {}
                _ => definitions.push(format!("{name} {kind} {nullability}, ")),
            }
            selected.push(format!("{} AS {name}", quote_name(&old.name)));
        }
        let key = Vec::from_iter((0..mapping.keys.indexes[0].parts.len()).map(key_column));
        let (name, definitions, key) =
            (mapping.keys.name.working(working::STAGE, false), definitions.concat(), key.join(", "));
        let create = format!(
            "CREATE TEMPORARY TABLE {name} ({definitions}PRIMARY KEY ({key})) ENGINE = InnoDB SELECT {}",
            selected.join(", ")
        );
        Ok(Self { name, create, conversions, restorations })
    }

    /// Runs `work` while the stage has the table's rows that meet `condition`, converted.
    pub fn with_rows<T>(
        &self,
        connection: &mut Connection,
        (mapping, condition): (&Mapping, &str),
        work: impl FnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        connection.execute(&format!("{} FROM {} WHERE {condition}", self.create, mapping.walk().source()))?;
        let outcome = self.convert(connection, mapping).and_then(|()| work(connection));
        let dropped = connection.execute(&format!("DROP TEMPORARY TABLE {}", self.name));
        outcome.and_then(|outcome| dropped.map(|()| outcome))
    }

    fn convert(&self, connection: &mut Connection, mapping: &Mapping) -> Result<()> {
        let alter = |connection: &mut Connection, clauses: &[String]| match clauses {
            [] => Ok(()),
            _ => connection.execute(&format!("ALTER TABLE {} {}, ALGORITHM = COPY", self.name, clauses.join(", "))),
        };
        within(connection, &mapping.rules.for_values(), |connection| alter(connection, &self.conversions))?;
        alter(connection, &self.restorations)
    }
}

/// Each column's type and collation, as SQL.
fn types_of(connection: &mut Connection, table: &TableName) -> Result<BTreeMap<String, String>> {
    let columns = connection.rows(&format!("SHOW FULL COLUMNS FROM {table}"))?;
    let collation = |name: String| if name.is_empty() { name } else { format!(" COLLATE {}", quote_name(&name)) };
    Ok(columns.iter().map(|column| (column.text(0), column.text(1) + &collation(column.text(2)))).collect())
}
