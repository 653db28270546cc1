//! Reading published records back, and making a delete of one.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::{debezium, notice};
use crate::base::since_epoch;
use crate::binlog::SourcePosition;
use crate::catalog::{Table, TableName};
use crate::log::RepairCause;
use crate::sink::model::read_back::{Owner, ReadBack, ReadRecord};
use crate::sink::model::settings::{Deletes, Format, Settings};

/// The `ReadBack` for the records that these settings give. Avro's values are not looked into.
pub struct RecordReader(pub Settings);

/// A JSON object whose values stay as they were spelled, since a number may have any precision.
type Members = BTreeMap<String, Box<RawValue>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wrapped<'a> {
    #[serde(borrow)]
    schema: &'a RawValue,
    payload: &'a RawValue,
}

#[derive(Deserialize)]
struct Envelope<'a> {
    #[serde(borrow)]
    before: Option<&'a RawValue>,
    after: Option<&'a RawValue>,
    source: SourceNames,
}

#[derive(Deserialize)]
struct SourceNames {
    name: String,
    db: String,
    table: String,
}

#[derive(Deserialize)]
struct MaxwellRow<'a> {
    database: String,
    table: String,
    #[serde(rename = "type")]
    kind: &'a str,
    data: &'a RawValue,
}

#[derive(Deserialize)]
struct FlatRow {
    #[serde(rename = "__deleted")]
    deleted: Option<String>,
}

/// The schema block, if there is one, and the payload.
fn unwrap(json: &[u8]) -> (Option<&RawValue>, &[u8]) {
    match serde_json::from_slice::<Wrapped<'_>>(json) {
        Ok(it) if it.schema.get().starts_with('{') => (Some(it.schema), it.payload.get().as_bytes()),
        _ => (None, json),
    }
}

fn hash(row: &RawValue) -> u64 {
    xxh3_64(row.get().as_bytes())
}

fn set(members: &mut Members, values: Value) {
    let values = values.as_object().into_iter().flatten();
    members.extend(values.filter_map(|(name, value)| Some((name.clone(), to_raw_value(value).ok()?))));
}

impl RecordReader {
    fn topic_has(&self, parts: &[&str]) -> bool {
        parts.iter().all(|part| self.0.topic_template().contains(part))
    }

    fn delete(&self, value: &[u8], position: &SourcePosition) -> Option<Vec<u8>> {
        let ((schema, payload), now, repair) = (unwrap(value), since_epoch(), RepairCause::TakeOver.name());
        let mut schema = schema.map(|it| serde_json::from_str::<Value>(it.get())).transpose().ok()?;
        let mut members: Members = serde_json::from_slice(payload).ok()?;
        if self.0.flatten.enabled {
            set(&mut members, json!({"__deleted": "true"}));
        } else if self.0.format == Format::Maxwell {
            members.retain(|name, _| ["database", "table", "data", "unavailable"].contains(&name.as_str()));
            set(&mut members, json!({"type": "delete", "ts": now.as_secs(), "repair": repair}));
        } else {
            let times = json!({"ts_ms": now.as_millis() as u64, "ts_us": now.as_micros() as u64, "ts_ns": now.as_nanos() as u64});
            let mut source: Members = serde_json::from_str(members.get("source")?.get()).ok()?;
            let place = json!({
                "snapshot": "false", "server_id": 0, "gtid": null, "file": position.file, "pos": position.offset, "row": 0,
                "thread": null,
            });
            [place, times.clone()].into_iter().for_each(|values| set(&mut source, values));
            let row = members.remove("after")?;
            members.remove("cascade");
            members.extend([("before".to_owned(), row), ("source".to_owned(), to_raw_value(&source).ok()?)]);
            let delete = json!({"after": null, "op": "d", "transaction": null, "repair": repair});
            [delete, times].into_iter().for_each(|values| set(&mut members, values));
            if let Some(fields) = schema.as_mut().and_then(|it| it.get_mut("fields")?.as_array_mut()) {
                fields.retain(|field| field["field"] != "cascade" && field["field"] != "repair");
                fields.push(debezium::repair_schema().into());
            }
        }
        let payload = serde_json::to_string(&members).ok()?;
        let Some(schema) = schema else { return Some(payload.into_bytes()) };
        Some(format!(r#"{{"schema":{schema},"payload":{payload}}}"#).into_bytes())
    }
}

impl ReadBack for RecordReader {
    fn topic_of(&self, table: &Table) -> String {
        self.0.topic_of(&table.name, table.namesake.as_ref())
    }

    fn read<'a>(&self, key: Option<&'a [u8]>, value: Option<&[u8]>) -> Option<ReadRecord<'a>> {
        let settings = &self.0;
        // Avro's begin with a zero and their schema's id.
        let key = key.map(|key| if key.first() == Some(&0) { key.get(5..).unwrap_or(key) } else { unwrap(key).1 });
        let owner = if self.topic_has(&["{name}", "{database}", "{table}"]) { Owner::Topic } else { Owner::Unknown };
        let mut read = ReadRecord { key, owner, before: None, after: None };
        let Some(value) = value else { return Some(read) };
        if settings.is_avro() {
            read.after = Some(xxh3_64(value));
        } else if settings.flatten.enabled {
            let payload = unwrap(value).1;
            let is_deleted = serde_json::from_slice::<FlatRow>(payload).ok()?.deleted.is_some_and(|it| it == "true");
            read.after = (!is_deleted).then(|| xxh3_64(payload));
        } else if settings.format == Format::Maxwell {
            let MaxwellRow { database, table, kind, data } = serde_json::from_slice(value).ok()?;
            match kind {
                "delete" => read.before = Some(hash(data)),
                "insert" | "update" | "bootstrap-insert" => read.after = Some(hash(data)),
                _ => return None,
            }
            // A row without a key has a random one.
            read.key.take_if(|key| key.windows(9).any(|part| part == br#","_uuid":"#));
            let is_ours = self.topic_has(&["{name}"]);
            read.owner = if is_ours { Owner::Table(TableName { database, table }) } else { Owner::Unknown };
        } else {
            let Envelope { before, after, source } = serde_json::from_slice(unwrap(value).1).ok()?;
            (read.before, read.after) = (before.map(hash), after.map(hash));
            let name = TableName { database: source.db, table: source.table };
            read.owner = if source.name == settings.name { Owner::Table(name) } else { Owner::Other };
        }
        Some(read)
    }

    fn deletes(&self, value: &[u8], position: &SourcePosition) -> Vec<Option<Vec<u8>>> {
        let settings = &self.0;
        let (has_event, has_tombstone) = match settings.flatten.enabled.then_some(settings.flatten.deletes) {
            Some(Deletes::Drop) => (false, false),
            _ if settings.is_avro() => (false, true),
            Some(deletes) => (deletes != Deletes::Tombstone, deletes != Deletes::Rewrite),
            None => (true, settings.format == Format::Debezium && settings.debezium.tombstones),
        };
        let event = has_event.then(|| self.delete(value, position)).flatten();
        event.map(Some).into_iter().chain(has_tombstone.then_some(None)).collect()
    }

    fn notice(&self, table: &TableName, position: &SourcePosition) -> (String, Vec<u8>) {
        (self.0.notice_topic(), notice::encode(("unknown_change", None), table, (position, None), &self.0))
    }
}
