//! A consumer that upserts and deletes by record key, and reads no notice and no DDL.

use std::collections::BTreeMap;

use fkrelay::internals::binlog::SourcePosition;
use fkrelay::internals::catalog::TableName;
use serde_json::{Map, Value, json};

use super::{Sql, Tables, is_row_change, position_of, table_of, unavailable};

type Row = Map<String, Value>;
/// The columns of each table's key, by their names' order.
type Keys = BTreeMap<TableName, Vec<String>>;

#[derive(Default)]
pub struct PlainConsumer {
    records: BTreeMap<TableName, BTreeMap<String, Row>>,
    /// Standard output has no keys, so they are taken from the server. Each entry holds from its position on.
    keys: Vec<(SourcePosition, Keys)>,
}

/// Whether the event is one of those that make up for DDL. A consumer that follows the DDL itself has no use for them.
pub fn follows_ddl(event: &Value) -> bool {
    let reasons = ["recreate", "truncate", "partition", "schema_change", "rename", "new_key"];
    reasons.iter().any(|reason| event["repair"] == *reason)
}

impl PlainConsumer {
    /// To be called after each statement that may have changed a key.
    pub fn note_keys(&mut self, sql: &mut Sql) {
        let mut keys = Keys::new();
        for row in sql.0.rows(KEYS).unwrap() {
            keys.entry(TableName::new(&row.text(0), &row.text(1))).or_default().push(row.text(2));
        }
        keys.values_mut().for_each(|columns| columns.sort());
        self.keys.push((sql.0.binlog_status().unwrap().position, keys));
    }

    /// Takes an event from standard output, with the keys that were noted.
    pub fn apply(&mut self, event: &Value) {
        if !is_row_change(event) {
            return;
        }
        let name = table_of(event);
        let all = Vec::from_iter(self.keys.iter().filter_map(|(position, keys)| Some((position, keys.get(&name)?))));
        let present = all.iter().rfind(|(position, _)| **position <= position_of(event)).or(all.first());
        // The delete for a former key has that key's cells and no others.
        let said = event["before"].as_object().into_iter().flat_map(Map::keys);
        let mut said = Vec::from_iter(said.filter(|it| !unavailable(event).contains(&it.as_str())).cloned());
        said.sort();
        let former = all.iter().find(|(_, key)| follows_ddl(event) && event["op"] == "d" && **key == said);
        if let Some(key) = former.or(present).map(|(_, key)| key.to_vec()) {
            self.apply_by(event, &key);
        }
    }

    pub fn apply_by(&mut self, event: &Value, key: &[impl AsRef<str>]) {
        let key_of = |row: &Value| json!(BTreeMap::from_iter(key.iter().map(|it| (it.as_ref(), &row[it.as_ref()]))));
        let records = self.records.entry(table_of(event)).or_default();
        let old = records.remove(&key_of(&event["before"]).to_string()).unwrap_or_default();
        if let Some(mut row) = event["after"].as_object().cloned() {
            row.extend(unavailable(event).into_iter().filter_map(|it| Some((it.to_owned(), old.get(it)?.clone()))));
            records.insert(key_of(&Value::Object(row.clone())).to_string(), row);
        }
    }

    /// Takes a record of Kafka's as compaction does. `event` is null for a tombstone.
    pub fn put(&mut self, table: TableName, key: String, event: &Value) {
        let records = self.records.entry(table).or_default();
        match event {
            Value::Null => drop(records.remove(&key)),
            _ => drop(records.insert(key, event["after"].as_object().cloned().unwrap_or_default())),
        }
    }

    /// Fails with the first of the `server`'s tables that differs. One that was last noted without a key is left out.
    pub fn require_equal(&self, server: &Tables) -> Result<(), String> {
        let mut server = server.clone();
        server.retain(|name| self.keys.last().is_none_or(|(_, keys)| keys.contains_key(name)));
        let mut held = server.emptied();
        for (name, records) in &self.records {
            records.values().for_each(|row| held.insert(name, row));
        }
        held.require_equal(&server).map_err(|difference| format!("to a plain consumer, {difference}"))
    }
}

const KEYS: &str = "SELECT table_schema, table_name, column_name FROM information_schema.columns
    WHERE column_key = 'PRI' AND table_schema NOT IN ('mysql', 'sys', 'performance_schema', 'information_schema')";
