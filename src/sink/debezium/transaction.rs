//! Transaction events, and each row's place in its transaction.

use serde_json::json;

use super::schema::{self, Wrapping};
use super::source::commit_micros;
use crate::catalog::TableName;
use crate::error::Result;
use crate::log::Entry;
use crate::sink::json::JsonBuffer;
use crate::sink::output::{Destination, Outlet, Record};

pub struct Transactions {
    destination: Destination,
    key: Wrapping,
    value: Wrapping,
    id: String,
    events: u64,
    /// In order of first appearance. Empty between transactions.
    tables: Vec<(TableName, u64)>,
    current_table: usize,
}

impl Transactions {
    pub fn new(name: &str, has_schemas: bool) -> Self {
        let [key, value] = schema::transaction().map(|schema| Wrapping::new(has_schemas, || schema));
        let destination = Destination::new(format!("{name}.transaction"), None);
        Self { destination, key, value, id: String::new(), events: 0, tables: Vec::new(), current_table: 0 }
    }

    /// Turns to `table`, beginning the transaction if this is its first published row.
    pub fn enter(&mut self, entry: &Entry, table: &TableName, out: &mut Outlet) -> Result<()> {
        if self.tables.is_empty() {
            self.id = match entry.gtid.and_then(|event| event.gtid) {
                Some(gtid) => gtid.to_string(),
                None => format!("file={},pos={}", entry.note.end.file, entry.note.start),
            };
            self.send("BEGIN", entry, out)?;
        }
        self.current_table = self.tables.iter().position(|(known, _)| known == table).unwrap_or_else(|| {
            self.tables.push((table.clone(), 0));
            self.tables.len() - 1
        });
        Ok(())
    }

    /// Counts one event, and appends its `transaction` block.
    pub fn count(&mut self, out: &mut Vec<u8>) {
        let (_, in_table) = &mut self.tables[self.current_table];
        *in_table += 1;
        self.events += 1;
        out.raw(r#"{"id":"#).string(&self.id).raw(r#","total_order":"#).integer(self.events);
        out.raw(r#","data_collection_order":"#).integer(*in_table).raw("}");
    }

    pub fn end(&mut self, entry: &Entry, out: &mut Outlet) -> Result<()> {
        if !self.tables.is_empty() {
            self.send("END", entry, out)?;
            self.tables.clear();
            self.events = 0;
        }
        Ok(())
    }

    fn send(&self, status: &str, entry: &Entry, out: &mut Outlet) -> Result<()> {
        let counts = self.tables.iter().map(|(TableName { database, table }, events)| {
            json!({"data_collection": format!("{database}.{table}"), "event_count": events})
        });
        let has_ended = !self.tables.is_empty();
        let value = self.value.wrap(&json!({
            "status": status,
            "id": self.id,
            "event_count": has_ended.then_some(self.events),
            "data_collections": has_ended.then(|| counts.collect::<Vec<_>>()),
            "ts_ms": commit_micros(entry, entry.header) / 1_000,
        }));
        out.send(Record::new(&self.destination, Some(&self.key.wrap(&json!({"id": self.id}))), &value))
    }
}
