//! A consumer that has only the rows that it was given, and follows schema changes as a sink connector would.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use crate::harness::{Sql, Tables};

type Row = Map<String, Value>;

#[derive(Default)]
pub struct Consumer {
    /// By `db.table`. A row lacks the columns that DDL has added or changed since its last event.
    tables: BTreeMap<String, Vec<Row>>,
    reshaped_columns: BTreeSet<String>,
}

impl Consumer {
    /// Fails on a change to a row that it does not have.
    pub fn apply(&mut self, event: &Value) -> Result<(), String> {
        let [database, table] = ["db", "table"].map(|key| event["source"][key].as_str().unwrap());
        let rows = self.tables.entry(format!("{database}.{table}")).or_default();
        if let Some(before) = event["before"].as_object() {
            let agrees = |row: &Row| row.iter().all(|(column, value)| before.get(column) == Some(value));
            let place = (0..rows.len()).filter(|&at| agrees(&rows[at])).max_by_key(|&at| rows[at].len());
            rows.swap_remove(place.ok_or_else(|| format!("a change to a row that was not given: {event}"))?);
        }
        rows.extend(event["after"].as_object().cloned());
        Ok(())
    }

    /// Takes a statement as the generator writes them.
    pub fn follow(&mut self, statement: &str) {
        let words: Vec<&str> = statement.split(' ').collect();
        match words[..] {
            ["TRUNCATE", table] => drop(self.tables.remove(table)),
            ["ALTER", "TABLE", table, "RENAME", "TO", new] => {
                let rows = self.tables.remove(table).unwrap_or_default();
                self.tables.insert(new.into(), rows);
            }
            ["ALTER", "TABLE", table, "RENAME", "COLUMN", old, "TO", new] => {
                for row in self.tables.get_mut(table).into_iter().flatten() {
                    let value = row.remove(old);
                    row.extend(value.map(|value| (new.into(), value)));
                }
            }
            ["ALTER", "TABLE", table, "ADD" | "DROP" | "MODIFY", column, ..] => {
                self.tables.get_mut(table).into_iter().flatten().for_each(|row| drop(row.remove(column)));
                self.reshaped_columns.insert(column.into());
            }
            _ => {}
        }
    }

    pub fn require_equal(&self, sql: &mut Sql) -> Result<(), String> {
        let server = Tables::read_plain(sql, |column| !self.reshaped_columns.contains(column));
        let mut held = server.emptied();
        for (name, row) in self.tables.iter().flat_map(|(name, rows)| rows.iter().map(move |row| (name, row))) {
            let (database, table) = name.split_once('.').unwrap();
            held.apply(&json!({"op": "r", "source": {"db": database, "table": table}, "after": row}))?;
        }
        held.require_equal(&server)
    }
}
