//! A topic of records that are no rows: schema changes, transactions or heartbeats. They are few, so each is built as a tree.

use std::cell::OnceCell;

use apache_avro::writer::datum::GenericDatumWriter;
use serde_json::Value;

use super::avro_schema::RegistrySubject;
use super::schema::{Schema, Wrapping};
use crate::base::{Error, Result};
use crate::sink::formats::avro::AvroBuffer;
use crate::sink::model::output::{Destination, Outlet, Record};
use crate::sink::model::settings::{DebeziumSettings, Encoding};

/// Encodes either a channel's keys or its values.
enum Writer {
    Json(Wrapping),
    Avro { part: &'static str, schema: Schema, compiled: Box<OnceCell<Result<(RegistrySubject, apache_avro::Schema)>>> },
}

fn fault(error: apache_avro::Error) -> Error {
    Error::internal(format!("a record does not fit its Avro schema: {error}"))
}

impl Writer {
    fn write(&self, payload: Value, destination: &Destination, out: &mut Outlet) -> Result<Vec<u8>> {
        let (subject, schema) = match self {
            Self::Json(wrapping) => return Ok(wrapping.wrap(&payload)),
            Self::Avro { part, schema, compiled } => {
                let compile = || {
                    let subject = RegistrySubject::new(destination, part, schema.clone())?;
                    apache_avro::Schema::parse_str(&subject.schema).map(|parsed| (subject, parsed)).map_err(fault)
                };
                compiled.get_or_init(compile).as_ref().map_err(Error::clone)?
            }
        };
        let mut bytes = Vec::new();
        bytes.framed(subject.id(out)?);
        let value = apache_avro::types::Value::try_from(payload).and_then(|it| it.resolve(schema)).map_err(fault)?;
        GenericDatumWriter::builder(schema).build().and_then(|it| it.write_value(&mut bytes, value)).map_err(fault)?;
        Ok(bytes)
    }
}

/// Sends records to one such topic, from JSON trees, in the configured encoding.
pub struct Channel {
    destination: Destination,
    key: Writer,
    value: Writer,
}

impl Channel {
    pub fn new(topic: String, [key, value]: [Schema; 2], settings: &DebeziumSettings) -> Self {
        let parts = [("key", key, settings.has_key_schemas()), ("value", value, settings.schemas)];
        let [key, value] = parts.map(|(part, schema, is_wrapped)| match settings.encoding {
            Encoding::Json => Writer::Json(Wrapping::new(is_wrapped, schema)),
            Encoding::Avro => Writer::Avro { part, schema, compiled: Box::default() },
        });
        Self { destination: Destination::new(topic, None), key, value }
    }

    /// `slot` is as in a `Record`.
    pub fn send(&self, key: Value, value: Value, slot: Option<u32>, out: &mut Outlet) -> Result<()> {
        let key = self.key.write(key, &self.destination, out)?;
        let value = self.value.write(value, &self.destination, out)?;
        out.send(Record { slot, ..Record::new(&self.destination, Some(&key), &value) })
    }
}
