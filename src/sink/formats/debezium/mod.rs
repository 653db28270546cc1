//! Debezium's format, as its MySQL and MariaDB connectors write it through Kafka Connect.
//!
//! This file decides which records there are. A `RecordConverter` spells those of rows, in JSON or in Avro.

mod avro_rows;
mod avro_schema;
mod channel;
mod converter;
mod flatten;
mod history;
mod json_rows;
mod schema;
mod source;
mod transaction;

use std::time::{Duration, Instant};

pub use avro_rows::AvroRows;
pub use flatten::Flattening;
pub use json_rows::JsonRows;
pub use schema::{notice as notice_schema, repair as repair_schema};
use serde_json::json;

use self::channel::Channel;
use self::converter::{ChangeEvent, RecordConverter};
use self::history::History;
use self::source::SourceBlock;
use self::transaction::Transactions;
use super::cells::CellWriter;
use super::encoder::{Compiled, Encoder, Group, Row, SnapshotPlace};
use crate::base::{Flavor, Result, since_epoch};
use crate::binlog::Cell;
use crate::log::Entry;
use crate::sink::model::output::{Outlet, Record};
use crate::sink::model::plan::OutputPlan;
use crate::sink::model::settings::{DebeziumSettings, Deletes, Settings};
use crate::sink::model::statement::PublishedStatement;

struct Heartbeat {
    channel: Channel,
    interval: Duration,
    due: Instant,
}

/// The `Encoder` for Debezium's format. `C` is the `RecordConverter` that spells its rows.
pub struct Debezium<C> {
    converter: C,
    cells: CellWriter,
    settings: DebeziumSettings,
    flattening: Option<Flattening>,
    has_keys: bool,
    source: SourceBlock,
    history: Option<Channel>,
    transactions: Option<Transactions>,
    heartbeat: Option<Heartbeat>,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl<C: RecordConverter> Debezium<C> {
    pub fn new(settings: &Settings, cells: CellWriter, flavor: Flavor, is_kafka: bool) -> Result<Self> {
        let (name, own, flattening) = (&settings.name, settings.debezium, Flattening::of(settings)?);
        let source = SourceBlock::new(name, flavor);
        let history = || Channel::new(name.clone(), schema::schema_change(source.connector), &own);
        Ok(Self {
            converter: C::new(own, flattening.clone()),
            cells,
            settings: own,
            flattening,
            has_keys: is_kafka,
            history: settings.schema_changes.unwrap_or(is_kafka).then(history),
            transactions: own.transactions.then(|| Transactions::new(name, &own)),
            heartbeat: own.heartbeat.filter(|period| !period.0.is_zero()).map(|period| Heartbeat {
                channel: Channel::new(format!("__debezium-heartbeat.{name}"), schema::heartbeat(), &own),
                interval: period.0,
                due: Instant::now(),
            }),
            source,
            key: Vec::new(),
            value: Vec::new(),
        })
    }

    fn prepare(&mut self, group: &Group<'_, C::Table>, out: &mut Outlet) -> Result<()> {
        self.source.go_to(group.entry, group.header, group.offset, group.is_logged);
        self.converter.begin_group(group, &self.source, out)
    }

    /// Sends one event, and the tombstone of a delete. `moved` is a header's name and the row whose key it holds.
    fn event(
        &mut self,
        group: &Group<'_, C::Table>,
        row: &Row<'_>,
        moved: Option<(&str, &[Cell<'_>])>,
        out: &mut Outlet,
    ) -> Result<()> {
        let plan = &group.table.plan;
        let operation = match (row.before, row.after) {
            _ if row.snapshot.is_some() => "r",
            (None, None) => "t",
            (None, _) => "c",
            (_, None) => "d",
            _ => "u",
        };
        let order = self.transactions.as_mut().filter(|_| group.is_logged && operation != "t").map(Transactions::count);
        let (table, provenance) = (&plan.published.table.name, group.provenance);
        let event = ChangeEvent { row, operation, table, source: &self.source, order, provenance };
        let deletes = self.flattening.as_ref().map(|it| it.deletes).filter(|_| operation == "d");
        if deletes == Some(Deletes::Drop) {
            return Ok(());
        }
        let (mut record, mut headers) = (Record::new(&plan.destination, None, &[]), Vec::new());
        record.value = None;
        if deletes != Some(Deletes::Tombstone) {
            self.converter.value(group.table, &event, &mut self.cells, &mut self.value)?;
            record.value = Some(&self.value);
        }
        if let Some(keyed) = row.after.or(row.before).filter(|_| self.has_keys && !plan.key.is_empty()) {
            self.converter.key(group.table, keyed, &mut self.cells, &mut self.key)?;
            record.key = Some(&self.key);
            if let Some((name, other)) = moved {
                let mut key = Vec::new();
                self.cells.object(&plan.published.table, &plan.key, Some(other), &mut key)?;
                headers.push((name, Some(key)));
            }
        }
        if let Some(flattening) = &self.flattening {
            headers.extend(flattening.headers.iter().map(|header| (&*header.name, header.text(&event))));
        }
        out.send(Record { headers: &headers, ..record })?;
        let keeps_tombstone = deletes.is_none_or(|deletes| deletes == Deletes::RewriteWithTombstone);
        if operation == "d" && self.has_keys && self.settings.tombstones && keeps_tombstone {
            out.send(Record { value: None, headers: &headers, ..record })?;
        }
        Ok(())
    }
}

impl<C: RecordConverter> Encoder for Debezium<C> {
    type Fragments = C::Table;

    fn cells(&mut self) -> &mut CellWriter {
        &mut self.cells
    }

    fn compile(&self, plan: &OutputPlan) -> Result<C::Table> {
        let name = &plan.published.table.name;
        let prefix = format!("{}.{}.{}", self.source.name, name.database, name.table);
        let value = match &self.flattening {
            Some(flattening) => flattening.schema(&plan.published, &prefix, &self.settings),
            None => schema::envelope(&plan.published, &prefix, self.source.connector, &self.settings),
        };
        self.converter.compile(plan, schema::key(plan, &prefix, &self.settings), value).map_err(|error| error.at(name))
    }

    fn statement(&mut self, entry: &Entry, statement: &PublishedStatement, out: &mut Outlet) -> Result<()> {
        let Some(channel) = &self.history else { return Ok(()) };
        self.source.go_to(entry, entry.header, entry.note.start, true);
        History { channel, source: &self.source, sql: statement.sql, snapshot: None }.statement(statement, out)
    }

    fn truncate(&mut self, group: &Group<'_, C::Table>, out: &mut Outlet) -> Result<()> {
        if !self.settings.truncates || self.flattening.is_some() {
            return Ok(());
        }
        self.prepare(group, out)?;
        self.event(group, &Row { before: None, after: None, number: 0, snapshot: None }, None, out)
    }

    fn begin_snapshot(&mut self, entry: &Entry, table: &Compiled<C::Table>, out: &mut Outlet) -> Result<()> {
        let Some(channel) = &self.history else { return Ok(()) };
        self.source.go_to(entry, entry.header, entry.note.end.offset, false);
        let history = History { channel, source: &self.source, sql: None, snapshot: Some(SnapshotPlace::Middle) };
        history.table("CREATE", &table.plan.published, out)
    }

    fn begin_group(&mut self, group: &Group<'_, C::Table>, out: &mut Outlet) -> Result<()> {
        self.prepare(group, out)?;
        match &mut self.transactions {
            Some(open) if group.is_logged => open.enter(group.entry, &group.table.plan.published.table.name, out),
            _ => Ok(()),
        }
    }

    fn row(&mut self, group: &Group<'_, C::Table>, row: &Row<'_>, out: &mut Outlet) -> Result<()> {
        if let (Some(before), Some(after)) = (row.before, row.after)
            && group.table.plan.key.iter().any(|field| before.get(field.column) != after.get(field.column))
        {
            self.event(group, &Row { after: None, ..*row }, Some(("__debezium.newkey", after)), out)?;
            return self.event(group, &Row { before: None, ..*row }, Some(("__debezium.oldkey", before)), out);
        }
        self.event(group, row, None, out)
    }

    fn end_entry(&mut self, entry: &Entry, out: &mut Outlet) -> Result<()> {
        self.transactions.as_mut().map_or(Ok(()), |transactions| transactions.end(entry, out))
    }

    fn beat(&mut self, now: Instant, out: &mut Outlet) -> Result<Option<Instant>> {
        let Some(heartbeat) = &mut self.heartbeat else { return Ok(None) };
        if now >= heartbeat.due {
            heartbeat.due = now + heartbeat.interval;
            let value = json!({"ts_ms": since_epoch().as_millis() as u64});
            heartbeat.channel.send(json!({"serverName": self.source.name}), value, Some(0), out)?;
        }
        Ok(Some(heartbeat.due))
    }
}
