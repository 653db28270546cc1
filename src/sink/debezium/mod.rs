//! Debezium's format, as its MySQL and MariaDB connectors write it through Connect's `JsonConverter`.

mod defaults;
mod history;
mod schema;
mod source;
mod transaction;
mod value;

use std::time::{Duration, Instant};

pub use schema::{cascade as cascade_schema, notice as notice_schema, unavailable as unavailable_schema};
use serde_json::json;
pub use value::write_value;

use self::history::History;
use self::schema::Wrapping;
use self::source::{Coordinates, Source};
use self::transaction::Transactions;
use super::cells::{CellWriter, of_row};
use super::encoder::{Compiled, Encoder, Group, Row};
use super::json::{JsonBuffer, reuse};
use super::output::{Destination, Outlet, Record};
use super::plan::Plan;
use super::settings::{DebeziumSettings, Settings};
use super::statement::Statement;
use crate::binlog::Cell;
use crate::clock::since_epoch;
use crate::error::Result;
use crate::flavor::Flavor;
use crate::log::Entry;

pub struct Fragments {
    names: source::Names,
    /// The schema block up to where an added row's has one more field, and from there to the payload.
    value_schema: [Vec<u8>; 2],
    key: Wrapping,
}

struct Heartbeat {
    destination: Destination,
    interval: Duration,
    due: Instant,
}

pub struct Debezium {
    name: String,
    settings: DebeziumSettings,
    connector: &'static str,
    has_keys: bool,
    source: Source,
    history: Option<History>,
    transactions: Option<Transactions>,
    heartbeat: Option<Heartbeat>,
    /// What the group's values have before their payload, and after their `op`.
    opening: Vec<u8>,
    closing: Vec<u8>,
    key: Vec<u8>,
    value: Vec<u8>,
}

type Cells<'a> = Option<&'a [Cell<'a>]>;

impl Debezium {
    pub fn new(settings: &Settings, flavor: Flavor, is_kafka: bool) -> Self {
        let (name, own) = (&settings.name, settings.debezium);
        let connector = if flavor == Flavor::MariaDb { "mariadb" } else { "mysql" };
        Self {
            name: name.clone(),
            settings: own,
            connector,
            has_keys: is_kafka,
            source: Source::new(name, connector),
            history: settings.schema_changes.unwrap_or(is_kafka).then(|| History::new(name, connector, own.schemas)),
            transactions: own.transactions.then(|| Transactions::new(name, own.schemas)),
            heartbeat: own.heartbeat.filter(|period| !period.0.is_zero()).map(|period| Heartbeat {
                destination: Destination::new(format!("__debezium-heartbeat.{name}"), None),
                interval: period.0,
                due: Instant::now(),
            }),
            opening: Vec::new(),
            closing: Vec::new(),
            key: Vec::new(),
            value: Vec::new(),
        }
    }

    fn prepare(&mut self, group: &Group<'_, Fragments>) {
        let Fragments { names, value_schema: [fields, rest], .. } = &group.table.fragments;
        let (schema, cascade) = (group.extra_schema, group.extra_field);
        let Group { entry, header, offset, is_logged, .. } = *group;
        self.source.prepare(names, &Coordinates { entry, header, offset, is_logged });
        reuse(&mut self.opening).raw(fields).raw(schema).raw(rest).raw(r#"{"before":"#);
        let now = since_epoch().as_nanos() as u64;
        reuse(&mut self.closing).raw(r#"","ts_ms":"#).integer(now / 1_000_000).raw(r#","ts_us":"#).integer(now / 1_000);
        self.closing.raw(r#","ts_ns":"#).integer(now).raw(cascade).raw(if self.settings.schemas { "}}" } else { "}" });
    }

    /// Ends the value that is written up to its `after`.
    fn finish_value(&mut self, operation: &str, row: &Row<'_>, is_counted: bool) {
        self.source.write(row.snapshot, row.number, self.value.raw(r#","source":"#));
        self.value.raw(r#","transaction":"#);
        match &mut self.transactions {
            Some(transactions) if is_counted => transactions.count(&mut self.value),
            _ => _ = self.value.raw("null"),
        }
        self.value.raw(r#","op":""#).raw(operation).raw(&self.closing);
    }

    /// Sends one event, and the tombstone of a delete. `moved` is a header's name and the row whose key it holds.
    fn event(
        &mut self,
        group: &Group<'_, Fragments>,
        row: &Row<'_>,
        moved: Option<(&str, &[Cell<'_>])>,
        cells: &mut CellWriter,
        out: &mut Outlet,
    ) -> Result<()> {
        let Compiled { plan, fragments } = &**group.table;
        let mut object = |fields, row: Cells<'_>, out: &mut Vec<u8>| match row {
            Some(row) => cells.fields(&plan.shape.table, of_row(fields, row), out.raw("{")).map(|()| out.push(b'}')),
            None => {
                out.extend_from_slice(b"null");
                Ok(())
            }
        };
        object(&plan.shape.fields, row.before, reuse(&mut self.value).raw(&self.opening))?;
        object(&plan.shape.fields, row.after, self.value.raw(r#","after":"#))?;
        let operation = match (row.before, row.after) {
            _ if row.snapshot.is_some() => "r",
            (None, _) => "c",
            (_, None) => "d",
            _ => "u",
        };
        self.finish_value(operation, row, group.is_logged);
        let (mut record, mut other_key) = (Record::new(&plan.destination, None, &self.value), Vec::new());
        if self.has_keys && !plan.key.is_empty() {
            object(&plan.key, row.after.or(row.before), fragments.key.open(&mut self.key))?;
            record.key = Some(fragments.key.close(&mut self.key));
            if let Some((header, other)) = moved {
                object(&plan.key, Some(other), &mut other_key)?;
                record.header = Some((header, &other_key));
            }
        }
        out.send(record)?;
        if row.after.is_none() && self.has_keys && self.settings.tombstones {
            out.send(Record { value: None, ..record })?;
        }
        Ok(())
    }
}

impl Encoder for Debezium {
    type Fragments = Fragments;

    fn compile(&self, plan: &Plan) -> Fragments {
        let name = &plan.shape.table.name;
        let prefix = format!("{}.{}.{}", self.name, name.database, name.table);
        Fragments {
            names: source::Names::new(&name.database, Some(&name.table)),
            value_schema: schema::envelope(&plan.shape, &prefix, self.connector, &self.settings),
            key: Wrapping::new(self.settings.schemas, || schema::key(plan, &prefix, &self.settings)),
        }
    }

    fn statement(&mut self, entry: &Entry, statement: &Statement, out: &mut Outlet) -> Result<()> {
        self.history.as_ref().map_or(Ok(()), |history| history.statement(entry, statement, &mut self.source, out))
    }

    fn truncate(&mut self, group: &Group<'_, Fragments>, out: &mut Outlet) -> Result<()> {
        if !self.settings.truncates {
            return Ok(());
        }
        self.prepare(group);
        reuse(&mut self.value).raw(&self.opening).raw(r#"null,"after":null"#);
        self.finish_value("t", &Row { before: None, after: None, number: 0, snapshot: None }, false);
        out.send(Record::new(&group.table.plan.destination, None, &self.value))
    }

    fn begin_snapshot(&mut self, entry: &Entry, table: &Compiled<Fragments>, out: &mut Outlet) -> Result<()> {
        self.history.as_ref().map_or(Ok(()), |it| it.snapshot(entry, &table.plan.shape, &mut self.source, out))
    }

    fn begin_group(&mut self, group: &Group<'_, Fragments>, out: &mut Outlet) -> Result<()> {
        self.prepare(group);
        match &mut self.transactions {
            Some(open) if group.is_logged => open.enter(group.entry, &group.table.plan.shape.table.name, out),
            _ => Ok(()),
        }
    }

    fn row(
        &mut self,
        group: &Group<'_, Fragments>,
        row: &Row<'_>,
        cells: &mut CellWriter,
        out: &mut Outlet,
    ) -> Result<()> {
        if let (Some(before), Some(after)) = (row.before, row.after)
            && group.table.plan.key.iter().any(|field| before.get(field.column) != after.get(field.column))
        {
            self.event(group, &Row { after: None, ..*row }, Some(("__debezium.newkey", after)), cells, out)?;
            return self.event(group, &Row { before: None, ..*row }, Some(("__debezium.oldkey", before)), cells, out);
        }
        self.event(group, row, None, cells, out)
    }

    fn end_entry(&mut self, entry: &Entry, out: &mut Outlet) -> Result<()> {
        self.transactions.as_mut().map_or(Ok(()), |transactions| transactions.end(entry, out))
    }

    fn beat(&mut self, now: Instant, out: &mut Outlet) -> Result<Option<Instant>> {
        let Some(heartbeat) = &mut self.heartbeat else { return Ok(None) };
        if now >= heartbeat.due {
            heartbeat.due = now + heartbeat.interval;
            let [key, value] = schema::heartbeat().map(|schema| Wrapping::new(self.settings.schemas, || schema));
            let key = key.wrap(&json!({"serverName": self.name}));
            let value = value.wrap(&json!({"ts_ms": since_epoch().as_millis() as u64}));
            out.send(Record::new(&heartbeat.destination, Some(&key), &value).in_slot(0))?;
        }
        Ok(Some(heartbeat.due))
    }
}
