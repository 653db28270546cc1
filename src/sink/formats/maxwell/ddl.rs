//! Schema-change events.

use serde_json::{Value, json};

use crate::catalog::{Column, ColumnType, DatabaseChange, TableName};
use crate::log::Entry;
use crate::sink::model::plan::PublishedTable;
use crate::sink::model::selection::Treatment;
use crate::sink::model::statement::{PublishedStatement, type_name};

/// Each event with the name that chooses its topic and partition. A database's stands in for its table's.
pub fn events(entry: &Entry, statement: &PublishedStatement) -> Vec<(TableName, Value)> {
    let tables = statement.tables.iter().filter_map(|(before, after)| table_event(before.as_ref(), after.as_ref()));
    let databases = statement.databases.iter().map(|change| database_event(change, statement.sql));
    let complete = |(name, mut event): (TableName, Value)| {
        event["ts"] = json!(u64::from(entry.header.timestamp) * 1_000);
        event["sql"] = json!(statement.sql);
        (name, event)
    };
    tables.chain(databases).map(complete).collect()
}

fn table_event(before: Option<&PublishedTable>, after: Option<&PublishedTable>) -> Option<(TableName, Value)> {
    let name = &before.or(after)?.table.name;
    let kind = match (before, after) {
        (None, _) => "table-create",
        (_, None) => "table-drop",
        _ => "table-alter",
    };
    let mut event = json!({"type": kind, "database": name.database, "table": name.table});
    for (member, published) in [("old", before.filter(|_| after.is_some())), ("def", after)] {
        if let Some(published) = published {
            event[member] = describe_table(published);
        }
    }
    Some((name.clone(), event))
}

fn database_event(DatabaseChange { name, collation }: &DatabaseChange, sql: Option<&str>) -> (TableName, Value) {
    let alters = sql.and_then(|sql| sql.split_whitespace().next()).is_some_and(|it| it.eq_ignore_ascii_case("alter"));
    let kind = if alters { "database-alter" } else { "database-create" };
    let event = match collation {
        Some(collation) => json!({"type": kind, "database": name, "charset": collation.charset}),
        None => json!({"type": "database-drop", "database": name}),
    };
    (TableName::new(name, name), event)
}

fn describe_table(published: &PublishedTable) -> Value {
    let table = &published.table;
    let columns = published.fields.iter().map(|field| describe_column(&table.columns[field.column], field.treatment));
    json!({
        "database": table.name.database,
        "charset": table.collation.charset,
        "table": table.name.table,
        "columns": columns.collect::<Value>(),
        "primary-key": published.primary_key_names(),
    })
}

fn describe_column(column: &Column, treatment: Treatment) -> Value {
    let mut described = json!({"type": type_name(column), "name": column.name});
    match &column.kind {
        ColumnType::Integer { unsigned, .. } => described["signed"] = json!(!unsigned),
        ColumnType::Enum { labels, .. } | ColumnType::Set { labels, .. } if treatment == Treatment::Clear => {
            described["enum-values"] = json!(labels);
        }
        _ => {}
    }
    if let Some(collation) = column.kind.string_collation() {
        described["charset"] = json!(collation.charset);
    }
    if let Some(digits) = column.fraction_digits() {
        described["column-length"] = json!(digits);
    }
    described
}
