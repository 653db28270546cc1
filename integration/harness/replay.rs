//! Rebuilding tables from Debezium events, and holding them against a server's.
//!
//! Integer, text, enum and binary columns are compared, and most others on request.

use std::collections::BTreeMap;

use fkrelay::internals::binlog::SourcePosition;
use fkrelay::internals::catalog::TableName;
use fkrelay::internals::quote_name;
use serde_json::Value;

use super::Sql;
use super::cells::Form;

type Row = Vec<Option<String>>;
/// A row's compared values, by the names of their columns.
pub type NamedRow = BTreeMap<String, Option<String>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Table {
    columns: Vec<String>,
    forms: Vec<Form>,
    /// With the number of copies of each.
    rows: BTreeMap<Row, usize>,
}

impl Table {
    /// The `side` image of `event`.
    fn image(&self, event: &Value, side: &str) -> Result<Row, String> {
        let cell = |(column, form): (&String, &Form)| match event[side].get(column) {
            None => Err(format!("the {side} image lacks {column}: {event}")),
            Some(value) => Ok(form.text_of_published(value)),
        };
        self.columns.iter().zip(&self.forms).map(cell).collect()
    }

    fn named(&self, row: &Row) -> NamedRow {
        self.columns.iter().cloned().zip(row.iter().cloned()).collect()
    }
}

/// The row that an event changed, with the values that the event calls unavailable.
#[derive(Default)]
pub struct Change {
    pub before: Option<NamedRow>,
    pub after: Option<NamedRow>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tables(BTreeMap<TableName, Table>);

impl Tables {
    /// Every user table, as `sql` sees it now.
    pub fn read(sql: &mut Sql) -> Self {
        Self::read_plain(sql, |_| true)
    }

    /// The same, with the columns that `is_wanted` by name.
    pub fn read_plain(sql: &mut Sql, is_wanted: impl Fn(&str) -> bool) -> Self {
        Self::read_columns(sql, |column, form| matches!(form, Form::Plain | Form::Binary) && is_wanted(column))
    }

    /// With the columns that `is_wanted` by name, of any type that has a `Form`. Those beyond `read`'s need a
    /// session in UTC, no zero dates, and events with `decimals = "string"`.
    pub fn read_columns(sql: &mut Sql, is_wanted: impl Fn(&str, Form) -> bool) -> Self {
        let mut tables = Self::default();
        let databases = sql.column("SHOW DATABASES").into_iter().filter(|name| !TableName::new(name, "").is_system());
        for database in databases {
            let query = format!(
                "SELECT table_name, column_name, data_type, column_type FROM information_schema.columns \
                 WHERE table_schema = {} ORDER BY ordinal_position",
                fkrelay::internals::quote_text(&database)
            );
            for row in sql.0.rows(&query).unwrap() {
                let table = tables.0.entry(TableName::new(&database, &row.text(0))).or_default();
                if let Some(form) = Form::of(&row.text(2), &row.text(3)).filter(|&form| is_wanted(&row.text(1), form)) {
                    table.columns.push(row.text(1));
                    table.forms.push(form);
                }
            }
        }
        for (name, table) in &mut tables.0 {
            let select = |(column, form): (&String, &Form)| format!(", {}", form.select(&quote_name(column)));
            let list: String = table.columns.iter().zip(&table.forms).map(select).collect();
            for row in sql.0.rows(&format!("SELECT 0{list} FROM {name}")).unwrap() {
                let cell = |(at, form): (usize, &Form)| row.bytes(at + 1).map(|bytes| form.text_of_selected(bytes));
                *table.rows.entry(table.forms.iter().enumerate().map(cell).collect()).or_default() += 1;
            }
        }
        tables
    }

    pub fn without(mut self, tables: &[&str]) -> Self {
        self.0.retain(|name, _| !tables.contains(&&*name.table));
        self
    }

    pub fn retain(&mut self, is_wanted: impl Fn(&TableName) -> bool) {
        self.0.retain(|name, _| is_wanted(name));
    }

    /// Adds a published row, with NULL for the columns that it lacks. It does nothing if there is no such table.
    pub fn insert(&mut self, name: &TableName, row: &serde_json::Map<String, Value>) {
        let Some(table) = self.0.get_mut(name) else { return };
        let cell = |(column, form): (&String, &Form)| form.text_of_published(row.get(column)?);
        *table.rows.entry(table.columns.iter().zip(&table.forms).map(cell).collect()).or_default() += 1;
    }

    pub fn row_count(&self) -> usize {
        self.0.values().flat_map(|table| table.rows.values()).sum()
    }

    /// The distinct rows of a table, which has none if it does not exist.
    pub fn rows_of(&self, name: &TableName) -> Vec<NamedRow> {
        self.0.get(name).map_or(Vec::new(), |table| table.rows.keys().map(|row| table.named(row)).collect())
    }

    /// The same tables without their rows.
    pub fn emptied(&self) -> Self {
        let mut empty = self.clone();
        empty.0.values_mut().for_each(|table| table.rows.clear());
        empty
    }

    /// The same rows under the definitions of `later`, as a consumer has them that reads no DDL. It has no rows of a
    /// table by a new name, and NULL in a column by a new name.
    pub fn carried_to(&self, later: &Self) -> Self {
        let mut carried = later.emptied();
        for (name, table) in &mut carried.0 {
            let Some(old) = self.0.get(name) else { continue };
            for (row, copies) in &old.rows {
                let row = old.named(row);
                let cells = table.columns.iter().map(|column| row.get(column).cloned().flatten());
                *table.rows.entry(cells.collect()).or_default() += copies;
            }
        }
        carried
    }

    /// Fails if a before image is not a row that exists. Values that are no row change are ignored.
    pub fn apply(&mut self, event: &Value) -> Result<(), String> {
        self.change(event).map(drop)
    }

    /// As `apply`. A row with unavailable columns is found by its others, and keeps its values in those.
    pub fn change(&mut self, event: &Value) -> Result<Change, String> {
        if !is_row_change(event) {
            return Ok(Change::default());
        }
        let name = table_of(event);
        let table =
            self.0.get_mut(&name).ok_or_else(|| format!("an event for {name}, which does not exist: {event}"))?;
        let image = |side| table.image(event, side);
        let mut before = matches!(event["op"].as_str(), Some("u" | "d")).then(|| image("before")).transpose()?;
        let mut after = (event["op"] != "d").then(|| image("after")).transpose()?;
        if let Some(before) = &mut before {
            let missing = || format!("a change to a row of {name} that does not exist: {event}");
            let lacking = unavailable(event);
            if !lacking.is_empty() {
                let (unsaid, said): (Vec<_>, Vec<_>) =
                    (0..before.len()).partition(|&at| lacking.contains(&table.columns[at].as_str()));
                let meant = table.rows.keys().find(|row| said.iter().all(|&at| row[at] == before[at]));
                before.clone_from(meant.ok_or_else(missing)?);
                if let Some(after) = &mut after {
                    unsaid.iter().for_each(|&at| after[at].clone_from(&before[at]));
                }
            }
            match table.rows.remove(before).ok_or_else(missing)? {
                1 => {}
                copies => drop(table.rows.insert(before.clone(), copies - 1)),
            }
        }
        if let Some(after) = &after {
            *table.rows.entry(after.clone()).or_default() += 1;
        }
        Ok(Change { before: before.map(|row| table.named(&row)), after: after.map(|row| table.named(&row)) })
    }

    /// The row that `event` publishes again, which its table must hold.
    pub fn require_held(&self, event: &Value) -> Result<NamedRow, String> {
        let missing = || format!("a row was read again that does not exist: {event}");
        let table = self.0.get(&table_of(event)).ok_or_else(missing)?;
        let row = table.image(event, "after")?;
        table.rows.contains_key(&row).then(|| table.named(&row)).ok_or_else(missing)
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

pub fn table_of(event: &Value) -> TableName {
    TableName::new(event["source"]["db"].as_str().unwrap(), event["source"]["table"].as_str().unwrap())
}

pub fn position_of(event: &Value) -> SourcePosition {
    SourcePosition::new(event["source"]["file"].as_str().unwrap(), event["source"]["pos"].as_u64().unwrap())
}

/// The columns whose values a row does not give.
pub fn unavailable(event: &Value) -> Vec<&str> {
    [&event["cascade"], event]
        .into_iter()
        .filter_map(|it| it["unavailable"].as_array())
        .flatten()
        .map(|name| name.as_str().unwrap())
        .collect()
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

/// As `assert_mirrors`, and with the same value in `column`.
#[track_caller]
pub fn assert_mirrors_column(events: &[Value], sql: &mut Sql, table: &str, column: &str) {
    let mut rows = BTreeMap::new();
    for event in events.iter().filter(|event| is_row_change(event) && event["source"]["table"] == table) {
        rows.remove(&event["before"]["id"].to_string());
        if event["op"] != "d" {
            rows.insert(event["after"]["id"].to_string(), Form::Plain.text_of_published(&event["after"][column]));
        }
    }
    let held = sql.rows(&format!("SELECT id, {column} FROM app.{table}")).into_iter();
    assert_eq!(rows, held.map(|row| (row[0].clone().unwrap(), row[1].clone())).collect(), "{table}.{column}");
}
