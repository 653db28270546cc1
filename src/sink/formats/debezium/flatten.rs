//! Records that hold the row alone, as Debezium's transform `ExtractNewRecordState` makes them.

use super::converter::ChangeEvent;
use super::schema::{self, Schema};
use super::source::{VERSION, snapshot_word};
use crate::base::{Error, Result};
use crate::sink::model::plan::PublishedTable;
use crate::sink::model::settings::{DebeziumSettings, Deletes, Settings};

/// The value of an added field.
pub enum Scalar<'a> {
    Null,
    Text(&'a str),
    Number(u64),
}

type Getter = for<'a> fn(&ChangeEvent<'a>) -> Scalar<'a>;

/// What can be added: its path in the envelope, its type in Connect, and its value.
const ADDABLE: &[(&str, &str, Getter)] = {
    use Scalar::{Null, Number, Text};
    &[
        ("op", "string", |it| Text(it.operation)),
        ("ts_ms", "int64", |it| Number(it.source.now_nanos / 1_000_000)),
        ("ts_us", "int64", |it| Number(it.source.now_nanos / 1_000)),
        ("ts_ns", "int64", |it| Number(it.source.now_nanos)),
        ("source.version", "string", |_| Text(VERSION)),
        ("source.connector", "string", |it| Text(it.source.connector)),
        ("source.name", "string", |it| Text(&it.source.name)),
        ("source.ts_ms", "int64", |it| Number(it.source.commit_micros / 1_000)),
        ("source.ts_us", "int64", |it| Number(it.source.commit_micros)),
        ("source.ts_ns", "int64", |it| Number(it.source.commit_nanos())),
        ("source.snapshot", "string", |it| it.row.snapshot.map_or(Null, |place| Text(snapshot_word(Some(place))))),
        ("source.db", "string", |it| Text(&it.table.database)),
        ("source.table", "string", |it| Text(&it.table.table)),
        ("source.server_id", "int64", |it| Number(it.source.server_id.into())),
        ("source.gtid", "string", |it| it.source.gtid().map_or(Null, Text)),
        ("source.file", "string", |it| Text(&it.source.file)),
        ("source.pos", "int64", |it| Number(it.source.offset)),
        ("source.row", "int32", |it| Number(it.row.number.into())),
        ("source.thread", "int64", |it| it.source.thread.map_or(Null, |thread| Number(thread.into()))),
        ("transaction.id", "string", |it| it.order.map_or(Null, |order| Text(order.transaction))),
        ("transaction.total_order", "int64", |it| it.order.map_or(Null, |order| Number(order.total))),
        ("transaction.data_collection_order", "int64", |it| it.order.map_or(Null, |order| Number(order.in_table))),
        ("cascade.constraint", "string", |it| {
            it.provenance.cascade.as_ref().map_or(Null, |it| Text(&it.template.constraint))
        }),
        ("repair", "string", |it| it.provenance.repair.map_or(Null, Text)),
        ("cascade.action", "string", |it| it.provenance.cascade.as_ref().map_or(Null, |it| Text(it.action))),
        ("cascade.depth", "int32", |it| it.provenance.cascade.as_ref().map_or(Null, |it| Number(it.depth.into()))),
    ]
};

/// A field or a header that is added to each record.
#[derive(Clone)]
pub struct Addition {
    pub name: String,
    path: &'static str,
    kind: &'static str,
    getter: Getter,
}

impl Addition {
    /// `entry` is a path or its last part, and then perhaps `:` and another name.
    fn parse(entry: &str, prefix: &str) -> Result<Self> {
        let (wanted, name) = entry.split_once(':').map_or((entry, None), |(path, name)| (path, Some(name)));
        let is_wanted = |path: &str| path == wanted || path.split_once('.').is_some_and(|(_, last)| last == wanted);
        let &(path, kind, getter) = ADDABLE.iter().find(|(path, ..)| is_wanted(path)).ok_or_else(|| {
            let paths = Vec::from_iter(ADDABLE.iter().map(|(path, ..)| *path)).join(", ");
            Error::config(format!("output.flatten cannot add {wanted:?}")).remedy(format!("choose from {paths}"))
        })?;
        Ok(Self { name: prefix.to_owned() + name.unwrap_or(&wanted.replace('.', "_")), path, kind, getter })
    }

    #[inline]
    pub fn value<'a>(&self, event: &ChangeEvent<'a>) -> Scalar<'a> {
        (self.getter)(event)
    }

    /// The value as a header has it: as text, or `None` for null.
    pub fn text(&self, event: &ChangeEvent<'_>) -> Option<Vec<u8>> {
        match self.value(event) {
            Scalar::Null => None,
            Scalar::Text(text) => Some(text.into()),
            Scalar::Number(number) => Some(number.to_string().into()),
        }
    }

    fn schema(&self) -> Schema {
        let schema = if self.path == "source.snapshot" { schema::snapshot_place() } else { Schema::of(self.kind) };
        schema.optional().field(&self.name)
    }
}

/// How records are flattened: what a delete becomes, and which fields and headers are added.
#[derive(Clone)]
pub struct Flattening {
    pub deletes: Deletes,
    pub fields: Vec<Addition>,
    pub headers: Vec<Addition>,
    /// The name of the field that lists the cells that a row lacks.
    pub unavailable: String,
}

impl Flattening {
    /// `None` if records keep their envelopes.
    pub fn of(settings: &Settings) -> Result<Option<Self>> {
        let flatten = &settings.flatten;
        let parse = |entries: &[String]| -> Result<Vec<Addition>> {
            entries.iter().map(|entry| Addition::parse(entry.trim(), &flatten.prefix)).collect()
        };
        let (mut fields, headers) = (parse(&flatten.add_fields)?, parse(&flatten.add_headers)?);
        if matches!(flatten.deletes, Deletes::Rewrite | Deletes::RewriteWithTombstone) {
            let getter: Getter = |it| Scalar::Text(if it.operation == "d" { "true" } else { "false" });
            fields.insert(0, Addition { name: "__deleted".to_owned(), path: "", kind: "string", getter });
        }
        let unavailable = format!("{}unavailable", flatten.prefix);
        Ok(flatten.enabled.then_some(Self { deletes: flatten.deletes, fields, headers, unavailable }))
    }

    pub(super) fn schema(&self, published: &PublishedTable, prefix: &str, settings: &DebeziumSettings) -> Schema {
        schema::value(published, prefix, settings).with_fields(self.fields.iter().map(Addition::schema))
    }
}
