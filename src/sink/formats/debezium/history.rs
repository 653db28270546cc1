//! Schema-change events.

use serde_json::{Value, json};

use super::channel::Channel;
use super::schema;
use super::source::{Coordinates, SourceBlock};
use crate::base::Result;
use crate::catalog::{Column, ColumnDefault, ColumnType};
use crate::log::Entry;
use crate::sink::formats::encoder::SnapshotPlace;
use crate::sink::model::output::Outlet;
use crate::sink::model::plan::{Field, PublishedTable};
use crate::sink::model::selection::Treatment;
use crate::sink::model::settings::DebeziumSettings;
use crate::sink::model::statement::{PublishedStatement, fraction_digits, type_name};

/// Sends Debezium's schema-change events: for DDL, and for each table at the start of its snapshot.
pub struct History(Channel);

struct HistoryRecord<'a> {
    database: &'a str,
    /// The kind of change, and the table after it or before it was dropped.
    change: Option<(&'a str, &'a PublishedTable)>,
    sql: Option<&'a str>,
}

impl<'a> HistoryRecord<'a> {
    fn of_table(kind: &'a str, published: &'a PublishedTable, sql: Option<&'a str>) -> Self {
        Self { database: &published.table.name.database, change: Some((kind, published)), sql }
    }
}

impl History {
    pub fn new(source: &SourceBlock, settings: &DebeziumSettings) -> Self {
        Self(Channel::new(source.name.clone(), schema::schema_change(source.connector), settings))
    }

    pub fn statement(
        &self,
        entry: &Entry,
        statement: &PublishedStatement,
        source: &mut SourceBlock,
        out: &mut Outlet,
    ) -> Result<()> {
        let sql = statement.sql;
        let tables = statement.tables.iter().filter_map(|sides| match sides {
            (None, Some(after)) => Some(HistoryRecord::of_table("CREATE", after, sql)),
            (Some(_), Some(after)) => Some(HistoryRecord::of_table("ALTER", after, sql)),
            (before, None) => Some(HistoryRecord::of_table("DROP", before.as_ref()?, sql)),
        });
        let databases =
            statement.databases.iter().map(|change| HistoryRecord { database: &change.name, change: None, sql });
        let at = Coordinates { entry, header: entry.header, offset: entry.note.start, is_logged: true };
        tables.chain(databases).try_for_each(|event| self.send(&event, &at, source, out))
    }

    pub fn snapshot(
        &self,
        entry: &Entry,
        published: &PublishedTable,
        source: &mut SourceBlock,
        out: &mut Outlet,
    ) -> Result<()> {
        let at = Coordinates { entry, header: entry.header, offset: entry.note.end.offset, is_logged: false };
        self.send(&HistoryRecord::of_table("CREATE", published, None), &at, source, out)
    }

    fn send(
        &self,
        event: &HistoryRecord<'_>,
        at: &Coordinates<'_>,
        source: &mut SourceBlock,
        out: &mut Outlet,
    ) -> Result<()> {
        let table = event.change.map(|(_, published)| published.table.name.table.as_str());
        let changes = event.change.map(|(kind, published)| {
            let id =
                [event.database, &published.table.name.table].map(|name| format!("\"{}\"", name.replace('"', "\"\"")));
            json!({"type": kind, "id": id.join("."), "table": (kind != "DROP").then(|| describe_table(published))})
        });
        source.go_to(at);
        let value = json!({
            "source": source.block(event.database, table, (!at.is_logged).then_some(SnapshotPlace::Middle)),
            "ts_ms": source.now_nanos / 1_000_000,
            "databaseName": event.database,
            "schemaName": null,
            "ddl": event.sql,
            "tableChanges": Value::from_iter(changes),
        });
        self.0.send(json!({"databaseName": event.database}), value, Some(0), out)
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
        _ => (fraction_digits(column).filter(|&digits| digits > 0).map(u32::from), None),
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
