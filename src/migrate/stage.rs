//! A temporary table that rows pass through, so that the server's own ALTER converts them.
//!
//! INSERT converts many pairs of types otherwise than ALTER does. The stage also lets rows be chosen in UTC and
//! inserted in the server's time zone. It belongs to one connection, and the binlog has nothing of it.

use std::collections::BTreeMap;

use super::conversion::Pair;
use super::mapping::Mapping;
use super::server_rules::within;
use crate::catalog::{TableName, working};
use crate::error::{Error, Result};
use crate::sql::{Connection, quote_name};

/// It has each copied column under its new name, and the key once more, as it was.
pub(super) struct Stage {
    pub name: TableName,
    /// The statement that makes and fills it, up to FROM.
    create: String,
    /// The clauses of its ALTER.
    conversions: Vec<String>,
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
        let keys = mapping.matched.iter().enumerate().map(|(at, pair)| (key_column(at), pair, "NOT NULL"));
        let values = mapping.copied.iter().map(|pair| (quote_name(&pair.new.name), pair, "NULL"));
        let (mut definitions, mut selected) = (Vec::new(), Vec::new());
        for (name, Pair { old, .. }, nullability) in keys.chain(values) {
            // The servers show some characters of a label as `?`. A column that is not defined gets its type from the query.
            let kind = Some(type_of(&old_types, &old.name)?).filter(|kind| !kind.contains('?'));
            definitions.extend(kind.map(|kind| format!("{name} {kind} {nullability}")));
            selected.push(format!("{} AS {name}", quote_name(&old.name)));
        }
        let key = Vec::from_iter((0..mapping.keys.indexes[0].parts.len()).map(key_column));
        definitions.push(format!("PRIMARY KEY ({})", key.join(", ")));
        let conversion = |Pair { new, .. }: &Pair| {
            Ok(format!("MODIFY {} {} NULL", quote_name(&new.name), type_of(&new_types, &new.name)?))
        };
        let conversions = mapping.copied.iter().filter(|pair| mapping.needs_alter(pair)).map(conversion);
        let (name, definitions, selected) =
            (mapping.keys.name.working(working::STAGE, false), definitions.join(", "), selected.join(", "));
        let create = format!("CREATE TEMPORARY TABLE {name} ({definitions}) ENGINE = InnoDB SELECT {selected}");
        Ok(Self { name, create, conversions: conversions.collect::<Result<_>>()? })
    }

    /// Runs `work` while the stage has the table's rows that meet `condition`, converted.
    pub fn with_rows<T>(
        &self,
        connection: &mut Connection,
        (mapping, condition): (&Mapping, &str),
        work: impl FnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        connection.execute(&format!("{} FROM {} WHERE {condition}", self.create, mapping.source()))?;
        let outcome = self.convert(connection, mapping).and_then(|()| work(connection));
        let dropped = connection.execute(&format!("DROP TEMPORARY TABLE {}", self.name));
        outcome.and_then(|outcome| dropped.map(|()| outcome))
    }

    fn convert(&self, connection: &mut Connection, mapping: &Mapping) -> Result<()> {
        if self.conversions.is_empty() {
            return Ok(());
        }
        let alter = format!("ALTER TABLE {} {}, ALGORITHM = COPY", self.name, self.conversions.join(", "));
        within(connection, &mapping.rules.for_values(), |connection| connection.execute(&alter))
    }
}

/// Each column's type and collation, as SQL.
fn types_of(connection: &mut Connection, table: &TableName) -> Result<BTreeMap<String, String>> {
    let columns = connection.rows(&format!("SHOW FULL COLUMNS FROM {table}"))?;
    let collation = |name: String| if name.is_empty() { name } else { format!(" COLLATE {}", quote_name(&name)) };
    Ok(columns.iter().map(|column| (column.text(0), column.text(1) + &collation(column.text(2)))).collect())
}
