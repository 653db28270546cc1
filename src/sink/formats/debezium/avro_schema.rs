//! Connect's schemas as Avro's, the way Confluent's converter makes them.
//!
//! Even the order of the properties is its own. A registry gives an equal schema the same id, the id is part of a key's
//! bytes, and those decide the partition.

use std::cell::Cell;
use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value, json};

use super::schema::{DECIMAL, Schema, nullability};
use crate::base::Result;
use crate::catalog::plain_name;
use crate::sink::formats::avro::Nullability;
use crate::sink::model::output::{Destination, Outlet};

/// A schema, and the name under which the registry keeps its versions.
pub struct RegistrySubject {
    name: String,
    pub schema: String,
    /// Known once it is registered.
    id: Cell<Option<u32>>,
}

impl RegistrySubject {
    /// `part` is `key` or `value`.
    pub fn new(destination: &Destination, part: &str, schema: Schema) -> Result<Self> {
        schema.require_distinct_fields(plain_name)?;
        let schema = convert(&schema.into(), &mut BTreeSet::new()).to_string();
        Ok(Self { name: format!("{}-{part}", destination.topic), schema, id: Cell::new(None) })
    }

    #[inline]
    pub fn id(&self, out: &mut Outlet) -> Result<u32> {
        let id = self.id.get().map_or_else(|| out.output.register(&self.name, &self.schema), Ok)?;
        self.id.set(Some(id));
        Ok(id)
    }
}

/// Debezium adjusts a dotted name as a whole, so only its first part cannot begin with a digit.
fn full_name(name: &str) -> String {
    let part = |(at, part): (usize, &str)| {
        if at == 0 { plain_name(part) } else { plain_name(&format!("_{part}")).split_off(1) }
    };
    Vec::from_iter(name.split('.').enumerate().map(part)).join(".")
}

/// `defined` has the names of the records so far. A second use of one is by its name.
fn convert(schema: &Value, defined: &mut BTreeSet<String>) -> Value {
    let plain = convert_required(schema, defined);
    match nullability(schema) {
        Nullability::Required => plain,
        Nullability::NullFirst => json!(["null", plain]),
        Nullability::NullSecond => json!([plain, "null"]),
    }
}

fn convert_required(schema: &Value, defined: &mut BTreeSet<String>) -> Value {
    let (kind, mut avro) = (schema["type"].as_str().unwrap_or_default(), Map::new());
    let name = schema["name"].as_str().map(full_name);
    let mut set = |member: &str, value: Value| {
        if !value.is_null() {
            avro.insert(member.to_owned(), value);
        }
    };
    let avro_kind = match kind {
        "int8" | "int16" | "int32" => "int",
        "int64" => "long",
        "struct" => "record",
        other => other,
    };
    set("type", avro_kind.into());
    match (kind, &name) {
        ("struct", Some(name)) if !defined.insert(name.clone()) => return name.as_str().into(),
        ("struct", Some(name)) => {
            let (namespace, last) = name.rsplit_once('.').unwrap_or(("", name));
            set("name", last.into());
            set("namespace", namespace.into());
            set("fields", schema["fields"].as_array().into_iter().flatten().map(|it| field(it, defined)).collect());
        }
        ("array", _) => set("items", convert(&schema["items"], defined)),
        ("map", _) => set("values", convert(&schema["values"], defined)),
        _ => {}
    }
    let is_decimal = schema["name"] == DECIMAL;
    if is_decimal {
        let parameter = |name: &str| json!(schema["parameters"][name].as_str().and_then(|it| it.parse::<u8>().ok()));
        set("scale", parameter("scale"));
        set("precision", parameter("connect.decimal.precision"));
    }
    for member in ["doc", "version", "parameters"] {
        set(&format!("connect.{member}"), schema[member].clone());
    }
    set("connect.default", default(schema));
    set("connect.name", name.into());
    set("connect.type", matches!(kind, "int8" | "int16").then_some(kind).into());
    set("logicalType", is_decimal.then_some("decimal").into());
    if avro.len() == 1 { avro_kind.into() } else { avro.into() }
}

fn field(schema: &Value, defined: &mut BTreeSet<String>) -> Value {
    let name = plain_name(schema["field"].as_str().unwrap_or_default());
    let mut field = json!({"name": name, "type": convert(schema, defined)});
    if schema["optional"] == true || schema.get("default").is_some() {
        field["default"] = default(schema);
    }
    field
}

/// Connect has bytes in Base64, and Avro as one character for each.
fn default(schema: &Value) -> Value {
    match &schema["default"] {
        Value::String(text) if schema["type"] == "bytes" => {
            String::from_iter(STANDARD.decode(text).unwrap_or_default().into_iter().map(char::from)).into()
        }
        Value::Number(number) if let Some(number) = number.as_u64() => (number as i64).into(),
        other => other.clone(),
    }
}
