//! Schema-change events.

use serde_json::{Value, json};

use super::channel::Channel;
use super::source::SourceBlock;
use crate::base::Result;
use crate::catalog::{Column, ColumnDefault, ColumnType, TableName};
use crate::sink::formats::encoder::SnapshotPlace;
use crate::sink::model::output::Outlet;
use crate::sink::model::plan::{Field, PublishedTable};
use crate::sink::model::selection::Treatment;
use crate::sink::model::statement::{PublishedStatement, type_name};

/// Sends Debezium's schema-change events with `source` at their place: for DDL, and for each table at the start of its
/// snapshot.
pub struct History<'a> {
    pub channel: &'a Channel,
    pub source: &'a SourceBlock,
    pub sql: Option<&'a str>,
    pub snapshot: Option<SnapshotPlace>,
}

impl History<'_> {
    pub fn statement(&self, statement: &PublishedStatement, out: &mut Outlet) -> Result<()> {
        statement.tables.iter().try_for_each(|sides| match sides {
            (None, Some(after)) => self.table("CREATE", after, out),
            (Some(_), Some(after)) => self.table("ALTER", after, out),
            (Some(before), None) => self.table("DROP", before, out),
            (None, None) => Ok(()),
        })?;
        statement.databases.iter().try_for_each(|change| self.send(&change.name, None, None, out))
    }

    /// `published` is the table after the change, or before it was dropped.
    pub fn table(&self, kind: &str, published: &PublishedTable, out: &mut Outlet) -> Result<()> {
        let TableName { database, table } = &published.table.name;
        let id = [database, table].map(|name| format!("\"{}\"", name.replace('"', "\"\""))).join(".");
        let change = json!({"type": kind, "id": id, "table": (kind != "DROP").then(|| describe_table(published))});
        self.send(database, Some(table), Some(change), out)
    }

    fn send(&self, database: &str, table: Option<&str>, change: Option<Value>, out: &mut Outlet) -> Result<()> {
        let value = json!({
            "source": self.source.block(database, table, self.snapshot),
            "ts_ms": self.source.now_nanos / 1_000_000,
            "databaseName": database,
            "schemaName": null,
            "ddl": self.sql,
            "tableChanges": Value::from_iter(change),
        });
        self.channel.send(json!({"databaseName": database}), value, Some(0), out)
    }
}

fn describe_table(published: &PublishedTable) -> Value {
    let columns = published.fields.iter().map(|field| describe_column(&published.table.columns[field.column], field));
    json!({
        "defaultCharsetName": published.table.collation.charset,
        "primaryKeyColumnNames": published.primary_key_names(),
        "columns": columns.collect::<Value>(),
        "comment": null,
    })
}

/// The constants of `java.sql.Types`.
fn jdbc_type(name: &str) -> i32 {
    match name {
        "bit" => -7,
        "tinyint" => -6,
        "bigint" => -5,
        "varbinary" => -3,
        "binary" => -2,
        "char" | "enum" | "set" => 1,
        "decimal" => 3,
        "mediumint" | "int" | "year" => 4,
        "smallint" => 5,
        "float" => 6,
        "double" => 8,
        "date" => 91,
        "time" => 92,
        "datetime" => 93,
        "timestamp" => 2014,
        _ if name == "varchar" || name.ends_with("text") => 12,
        _ if name.ends_with("blob") => 2004,
        _ => 1111,
    }
}

fn describe_column(column: &Column, field: &Field) -> Value {
    let is_unsigned = matches!(column.kind, ColumnType::Integer { unsigned: true, .. });
    let name = type_name(column).to_uppercase() + if is_unsigned { " UNSIGNED" } else { "" };
    let (length, scale): (Option<u32>, Option<u8>) = match &column.kind {
        ColumnType::Decimal { precision, scale } => (Some((*precision).into()), Some(*scale)),
        ColumnType::Float | ColumnType::Double => {
            column.float_digits.map(|(all, scale)| (u32::from(all), scale)).unzip()
        }
        ColumnType::Bit { bits } => (Some((*bits).into()), None),
        ColumnType::Char { length, .. } | ColumnType::VarChar { length, .. } => (Some(*length), None),
        ColumnType::Vector { dimensions } => (Some(*dimensions), None),
        ColumnType::Enum { .. } => (Some(1), None),
        ColumnType::Set { labels, .. } => (Some((2 * labels.len() as u32).saturating_sub(1)), None),
        _ => (column.fraction_digits().filter(|&digits| digits > 0).map(u32::from), None),
    };
    let (collation, labels) = match &column.kind {
        ColumnType::Enum { labels, collation } | ColumnType::Set { labels, collation } => {
            (Some(collation), Some(labels))
        }
        kind => (kind.string_collation().filter(|collation| !collation.is_binary()), None),
    };
    let default = match &column.default {
        ColumnDefault::Number(text) | ColumnDefault::Text(text) => Some(text.as_str()),
        ColumnDefault::CurrentTimestamp { .. } => Some("1970-01-01 00:00:00"),
        _ => None,
    };
    // Defaults and labels are values of the column.
    let is_clear = field.treatment == Treatment::Clear;
    let quote =
        |labels: &Vec<String>| labels.iter().map(|it| format!("'{}'", it.replace('\'', "''"))).collect::<Value>();
    json!({
        "name": column.name,
        "jdbcType": jdbc_type(type_name(column)),
        "nativeType": null,
        "typeName": name,
        "typeExpression": name,
        "charsetName": collation.map(|collation| &collation.charset),
        "length": length,
        "scale": scale,
        "position": field.column + 1,
        "optional": column.nullable,
        "autoIncremented": column.auto_increment,
        "generated": column.auto_increment,
        "comment": null,
        "defaultValueExpression": default.filter(|_| is_clear),
        "enumValues": labels.filter(|_| is_clear).map(quote),
    })
}
