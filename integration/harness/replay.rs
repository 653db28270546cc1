//! Rebuilding tables from Debezium events, and holding them against a server's.
//!
//! Integer, text, enum and binary columns are compared. The others have tests of their own.

use std::collections::BTreeMap;

use base64::Engine;
use fkrelay::catalog::TableName;
use fkrelay::sql::quote_name;
use serde_json::Value;

use super::Sql;

type Row = Vec<Option<String>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Table {
    columns: Vec<String>,
    /// With the number of copies of each.
    rows: BTreeMap<Row, usize>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tables(BTreeMap<TableName, Table>);

impl Tables {
    /// Every user table, as `sql` sees it now.
    pub fn read(sql: &mut Sql) -> Self {
        let mut tables = Self::default();
        let mut is_binary = BTreeMap::<TableName, Vec<bool>>::new();
        let databases = sql.column("SHOW DATABASES").into_iter().filter(|name| !TableName::new(name, "").is_system());
        for database in databases {
            let query = format!(
                "SELECT table_name, column_name, data_type FROM information_schema.columns WHERE table_schema = {} ORDER BY ordinal_position",
                fkrelay::sql::quote_text(&database)
            );
            for row in sql.0.rows(&query).unwrap() {
                let (name, kind) = (TableName::new(&database, &row.text(0)), row.text(2));
                let table = tables.0.entry(name.clone()).or_default();
                let binary = kind.ends_with("binary") || kind.ends_with("blob");
                if binary
                    || (["int", "char", "text", "enum"].iter().any(|end| kind.ends_with(end))
                        && !kind.ends_with("point"))
                {
                    table.columns.push(row.text(1));
                    is_binary.entry(name).or_default().push(binary);
                }
            }
        }
        for (name, table) in &mut tables.0 {
            let list: String = table.columns.iter().map(|column| format!(", {}", quote_name(column))).collect();
            for row in sql.0.rows(&format!("SELECT 0{list} FROM {name}")).unwrap() {
                let cell = |at: usize| {
                    let bytes = row.bytes(at + 1)?;
                    Some(if is_binary[name][at] {
                        base64::prelude::BASE64_STANDARD.encode(bytes)
                    } else {
                        row.text(at + 1)
                    })
                };
                *table.rows.entry((0..table.columns.len()).map(cell).collect()).or_default() += 1;
            }
        }
        tables
    }

    /// The same tables without their rows.
    pub fn emptied(&self) -> Self {
        let mut empty = self.clone();
        empty.0.values_mut().for_each(|table| table.rows.clear());
        empty
    }

    /// Fails if a before image is not a row that exists. Values that are no row change are ignored.
    pub fn apply(&mut self, event: &Value) -> Result<(), String> {
        if !is_row_change(event) {
            return Ok(());
        }
        let text = |field: &str| event["source"][field].as_str().unwrap();
        let name = TableName::new(text("db"), text("table"));
        let table =
            self.0.get_mut(&name).ok_or_else(|| format!("an event for {name}, which does not exist: {event}"))?;
        let image = |side: &str| -> Result<Row, String> {
            let cell = |column: &String| match event[side].get(column) {
                None => Err(format!("the {side} image lacks {column}: {event}")),
                Some(Value::Null) => Ok(None),
                Some(Value::String(text)) => Ok(Some(text.clone())),
                Some(other) => Ok(Some(other.to_string())),
            };
            table.columns.iter().map(cell).collect()
        };
        let before = matches!(event["op"].as_str(), Some("u" | "d")).then(|| image("before")).transpose()?;
        let after = (event["op"] != "d").then(|| image("after")).transpose()?;
        if let Some(before) = before {
            match table.rows.remove(&before) {
                None => return Err(format!("a change to a row of {name} that does not exist: {event}")),
                Some(1) => {}
                Some(copies) => drop(table.rows.insert(before, copies - 1)),
            }
        }
        if let Some(after) = after {
            *table.rows.entry(after).or_default() += 1;
        }
        Ok(())
    }

    /// Fails with the first table in which these replayed rows differ from the `server`'s.
    pub fn require_equal(&self, server: &Self) -> Result<(), String> {
        let none = Table::default();
        for (name, theirs) in &server.0 {
            let ours = self.0.get(name).unwrap_or(&none);
            let only = |one: &Table, other: &Table| {
                one.rows
                    .iter()
                    .filter(|(row, copies)| other.rows.get(*row).unwrap_or(&0) < copies)
                    .take(3)
                    .map(|(row, _)| row.clone())
                    .collect::<Vec<_>>()
            };
            if ours.rows != theirs.rows {
                return Err(format!(
                    "{name} {:?} has the stale rows {:?}, and lacks {:?}",
                    theirs.columns,
                    only(ours, theirs),
                    only(theirs, ours)
                ));
            }
        }
        Ok(())
    }
}

pub fn is_row_change(event: &Value) -> bool {
    matches!(event["op"].as_str(), Some("r" | "c" | "u" | "d"))
}

/// Replays `events` from nothing, which must give the server's tables. The schema must not have changed.
#[track_caller]
pub fn assert_replays(events: &[Value], sql: &mut Sql) {
    let server = Tables::read(sql);
    let mut replayed = server.emptied();
    if let Err(mismatch) =
        events.iter().try_for_each(|event| replayed.apply(event)).and_then(|()| replayed.require_equal(&server))
    {
        panic!("{mismatch}");
    }
}

/// Applies `events` as a consumer that upserts and deletes by the column `id`, which must leave it with the
/// ids that the server has. Unlike `assert_replays`, it allows repeats and schema changes.
#[track_caller]
pub fn assert_mirrors(events: &[Value], sql: &mut Sql, tables: &[&str]) {
    for table in tables {
        let mut ids = std::collections::BTreeSet::new();
        for event in events.iter().filter(|event| is_row_change(event) && event["source"]["table"] == *table) {
            ids.remove(&event["before"]["id"].as_i64());
            if event["op"] != "d" {
                ids.insert(event["after"]["id"].as_i64());
            }
        }
        let held = sql.column(&format!("SELECT id FROM app.{table}")).iter().map(|id| id.parse().ok()).collect();
        assert_eq!(ids, held, "{table}");
    }
}
