//! Transaction events, and each row's place in its transaction.

use serde_json::json;

use super::channel::Channel;
use super::converter::FieldOrder;
use super::schema;
use super::source::commit_micros;
use crate::base::Result;
use crate::catalog::TableName;
use crate::log::Entry;
use crate::sink::model::output::Outlet;
use crate::sink::model::settings::DebeziumSettings;

/// Sends Debezium's BEGIN and END events, and counts the row events between them.
pub struct Transactions {
    channel: Channel,
    id: String,
    events: u64,
    /// The transaction's tables with their counts of events, in order of first appearance. Empty between transactions.
    tables: Vec<(TableName, u64)>,
    current_table: usize,
}

impl Transactions {
    pub fn new(name: &str, settings: &DebeziumSettings) -> Self {
        let channel = Channel::new(format!("{name}.transaction"), schema::transaction(), settings);
        Self { channel, id: String::new(), events: 0, tables: Vec::new(), current_table: 0 }
    }

    /// Turns to `table`, beginning the transaction if this is its first published row.
    pub fn enter(&mut self, entry: &Entry, table: &TableName, out: &mut Outlet) -> Result<()> {
        if self.tables.is_empty() {
            self.id = match entry.id() {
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

    /// Counts one event, and returns its place.
    pub fn count(&mut self) -> FieldOrder<'_> {
        let (_, in_table) = &mut self.tables[self.current_table];
        *in_table += 1;
        self.events += 1;
        FieldOrder { transaction: &self.id, total: self.events, in_table: *in_table }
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
        let value = json!({
            "status": status,
            "id": self.id,
            "event_count": has_ended.then_some(self.events),
            "data_collections": has_ended.then(|| counts.collect::<Vec<_>>()),
            "ts_ms": commit_micros(entry, entry.header) / 1_000,
        });
        self.channel.send(json!({"id": self.id}), value, None, out)
    }
}
