//! Kafka Connect's `schema` blocks. Their members are in Connect's order, as a key's bytes decide its partition.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use crate::base::{Error, Kind, Result};
use crate::catalog::{Column, ColumnDefault, ColumnType, Table};
use crate::sink::formats::avro::Nullability;
use crate::sink::formats::values::debezium::{MILLISECOND_DIGITS, try_write, write_epoch};
use crate::sink::formats::values::defaults::with_default;
use crate::sink::formats::values::primitives::Json;
use crate::sink::model::json::{JsonBuffer, fragment, reuse};
use crate::sink::model::plan::{CascadeTemplate, Field, OutputPlan, PublishedTable};
use crate::sink::model::selection::Treatment;
use crate::sink::model::settings::{BinaryMode, DateMode, DebeziumSettings, DecimalMode, UnsignedBigintMode};

pub const DECIMAL: &str = "org.apache.kafka.connect.data.Decimal";

const MEMBER_ORDER: [&str; 12] = [
    "type",
    "fields",
    "items",
    "keys",
    "values",
    "optional",
    "name",
    "version",
    "doc",
    "parameters",
    "default",
    "field",
];

/// The Kafka Connect schema of one type or field, built up member by member.
#[derive(Clone)]
pub struct Schema(Map<String, Value>);

impl Schema {
    pub fn of(kind: &str) -> Self {
        Self(Map::new()).with("type", kind).with("optional", false)
    }

    fn with(mut self, member: &str, value: impl Into<Value>) -> Self {
        self.0.insert(member.into(), value.into());
        self
    }

    pub fn optional(self) -> Self {
        self.with("optional", true)
    }

    fn named(self, name: &str) -> Self {
        self.with("name", name).with("version", 1)
    }

    pub fn field(self, name: &str) -> Self {
        self.with("field", name)
    }

    fn structure(fields: impl IntoIterator<Item = Self>) -> Self {
        Self::of("struct").with("fields", fields.into_iter().collect::<Value>())
    }

    fn array(items: Self) -> Self {
        Self::of("array").with("items", items)
    }

    fn members(&self) -> &[Value] {
        self.0.get("fields").and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }

    /// The same struct with `more` fields at its end.
    pub fn with_fields(self, more: impl IntoIterator<Item = Self>) -> Self {
        let fields: Value = self.members().iter().cloned().chain(more.into_iter().map(Value::from)).collect();
        self.with("fields", fields)
    }

    /// Whether and how each field of this struct can be null.
    pub fn nullabilities(&self) -> Vec<Nullability> {
        self.members().iter().map(nullability).collect()
    }

    /// Fails if two fields of this struct, or of one in it, are one once `spell` has had their names.
    pub fn require_distinct_fields(&self, spell: fn(&str) -> String) -> Result<()> {
        let inner = self.members().iter().filter_map(|field| field["fields"].as_array().map(Vec::as_slice));
        for fields in inner.chain([self.members()]) {
            let (mut seen, names) = (BTreeSet::new(), fields.iter().filter_map(|field| field["field"].as_str()));
            if let Some(name) = names.map(spell).find(|name| !seen.insert(name.clone())) {
                return Err(Error::new(Kind::Sink, format!("two of its fields would have the name {name:?}"))
                    .remedy("leave one out by output.exclude_columns, or change output.flatten.prefix"));
            }
        }
        Ok(())
    }

    /// The text before a payload, cut after the struct's last field.
    pub fn cut_after_fields(mut self) -> [Vec<u8>; 2] {
        let fields = self.0.remove("fields").unwrap_or_default();
        self.0.remove("type");
        let mut opening = format!(r#"{{"schema":{{"type":"struct","fields":{fields}"#).into_bytes();
        opening.pop();
        [opening, format!(r#"],{},"payload":"#, &Value::from(self).to_string()[1..]).into_bytes()]
    }

    /// The schema as one more field, to go between the two parts that `cut_after_fields` gives.
    pub fn after_comma(self) -> Vec<u8> {
        format!(",{}", Value::from(self)).into_bytes()
    }
}

/// Whether and how a field can be null. Avro's schemas and its rows must agree on this.
pub fn nullability(field: &Value) -> Nullability {
    match (field["optional"] == true, field.get("default")) {
        (false, _) => Nullability::Required,
        (true, None) => Nullability::NullFirst,
        (true, Some(_)) => Nullability::NullSecond,
    }
}

impl From<Schema> for Value {
    fn from(Schema(mut members): Schema) -> Self {
        Self::Object(MEMBER_ORDER.iter().filter_map(|&member| members.remove_entry(member)).collect())
    }
}

/// Plain fields from a list such as `id:int64 note:string?`, where the question mark makes one optional.
fn fields(list: &str) -> impl Iterator<Item = Schema> {
    list.split_whitespace()
        .filter_map(|field| field.split_once(':'))
        .map(|(name, kind)| Schema::of(kind.trim_end_matches('?')).with("optional", kind.ends_with('?')).field(name))
}

/// What goes round a payload: its schema block, or nothing.
pub struct Wrapping(Vec<u8>);

impl Wrapping {
    pub fn new(has_schema: bool, schema: Schema) -> Self {
        let opening = has_schema.then(|| format!(r#"{{"schema":{},"payload":"#, Value::from(schema)));
        Self(opening.unwrap_or_default().into_bytes())
    }

    #[inline]
    pub fn open<'o>(&self, out: &'o mut Vec<u8>) -> &'o mut Vec<u8> {
        reuse(out).raw(&self.0)
    }

    #[inline]
    pub fn close<'o>(&self, out: &'o mut Vec<u8>) -> &'o mut Vec<u8> {
        out.raw(if self.0.is_empty() { "" } else { "}" })
    }

    pub fn wrap(&self, payload: &Value) -> Vec<u8> {
        fragment(|out| self.close(self.open(out).raw(payload.to_string())))
    }
}

fn decimal(precision: u8, scale: u8) -> Schema {
    let parameters = json!({"scale": scale.to_string(), "connect.decimal.precision": precision.to_string()});
    Schema::of("bytes").named(DECIMAL).with("parameters", parameters)
}

fn choice(name: &str, labels: &[String]) -> Schema {
    let allowed: Vec<_> = labels.iter().map(|label| label.replace(',', "\\,")).collect();
    Schema::of("string").named(name).with("parameters", json!({"allowed": allowed.join(",")}))
}

fn geometry(shape: &str) -> Schema {
    if shape == "point" {
        let point = Schema::structure(fields("x:double y:double wkb:bytes? srid:int32?"));
        return point.named("io.debezium.data.geometry.Point").with("doc", "Geometry (POINT)");
    }
    let map = Schema::of("map").with("keys", Schema::of("string")).with("values", Schema::of("string"));
    let geometry = Schema::structure(fields("wkb:bytes srid:int32?").chain([map.optional().field("extensions")]));
    geometry.named("io.debezium.data.geometry.Geometry").with("version", 2).with("doc", "Geometry")
}

fn column_type(column: &Column, settings: &DebeziumSettings) -> Schema {
    let is_iso = settings.dates == DateMode::Iso;
    match &column.kind {
        ColumnType::Integer { bytes: 8, unsigned: true }
            if settings.unsigned_bigints == UnsignedBigintMode::Precise =>
        {
            decimal(20, 0)
        }
        ColumnType::Integer { bytes, unsigned } => Schema::of(match bytes + u8::from(*unsigned) {
            1 => "int8",
            2 => "int16",
            3 | 4 => "int32",
            _ => "int64",
        }),
        ColumnType::Float if column.float_digits.is_none() => Schema::of("float"),
        ColumnType::Float | ColumnType::Double => Schema::of("double"),
        ColumnType::Decimal { precision, scale } => match settings.decimals {
            DecimalMode::Precise => decimal(*precision, *scale),
            DecimalMode::String => Schema::of("string"),
            DecimalMode::Double => Schema::of("double"),
        },
        ColumnType::Bit { bits: 1 } => Schema::of("boolean"),
        ColumnType::Bit { bits } => {
            Schema::of("bytes").named("io.debezium.data.Bits").with("parameters", json!({"length": bits.to_string()}))
        }
        ColumnType::Year => Schema::of("int32").named("io.debezium.time.Year"),
        ColumnType::Date if is_iso => Schema::of("string").named("io.debezium.time.IsoDate"),
        ColumnType::Time { .. } if is_iso => Schema::of("string").named("io.debezium.time.IsoTime"),
        ColumnType::DateTime { .. } if is_iso => Schema::of("string").named("io.debezium.time.IsoTimestamp"),
        ColumnType::Date => Schema::of("int32").named("io.debezium.time.Date"),
        ColumnType::Time { .. } => Schema::of("int64").named("io.debezium.time.MicroTime"),
        ColumnType::DateTime { digits: ..=MILLISECOND_DIGITS } => {
            Schema::of("int64").named("io.debezium.time.Timestamp")
        }
        ColumnType::DateTime { .. } => Schema::of("int64").named("io.debezium.time.MicroTimestamp"),
        ColumnType::Timestamp { .. } => Schema::of("string").named("io.debezium.time.ZonedTimestamp"),
        ColumnType::Char { collation, .. }
        | ColumnType::VarChar { collation, .. }
        | ColumnType::Text { collation, .. } => {
            Schema::of(if collation.is_binary() && settings.binaries == BinaryMode::Bytes { "bytes" } else { "string" })
        }
        ColumnType::Enum { labels, .. } => choice("io.debezium.data.Enum", labels),
        ColumnType::Set { labels, .. } => choice("io.debezium.data.EnumSet", labels),
        ColumnType::Json => Schema::of("string").named("io.debezium.data.Json"),
        ColumnType::Geometry { shape } => geometry(shape),
        ColumnType::Uuid => Schema::of("string").named("io.debezium.data.Uuid"),
        ColumnType::Inet4 | ColumnType::Inet6 => Schema::of("string"),
        ColumnType::Vector { .. } => Schema::array(Schema::of("float")).named("io.debezium.data.FloatVector"),
    }
}

fn default(column: &Column, settings: &DebeziumSettings) -> Option<Value> {
    let mut json = Vec::new();
    let out = &mut Json(&mut json);
    match (&column.default, &column.kind) {
        // Connect puts a default in place of NULL, so only a column without NULLs may have this stand-in.
        (ColumnDefault::CurrentTimestamp { .. }, ColumnType::DateTime { .. } | ColumnType::Timestamp { .. })
            if !column.nullable =>
        {
            write_epoch(column, settings, out);
        }
        _ => with_default(column, |value| {
            try_write(column, value, settings, out)
                .or_else(|| (!column.nullable).then(|| write_epoch(column, settings, out)))
        })?,
    }
    serde_json::from_slice(&json).ok()
}

pub fn row<'a>(table: &Table, fields: impl IntoIterator<Item = &'a Field>, settings: &DebeziumSettings) -> Schema {
    Schema::structure(fields.into_iter().map(|field| {
        let column = &table.columns[field.column];
        let masked = || Schema::of("string").with("parameters", json!({"masked": "true"}));
        let (schema, default) = match (field.treatment, default(column, settings)) {
            (Treatment::Clear, default) if field.is_boolean => {
                (Schema::of("boolean"), default.map(|it| (it != 0).into()))
            }
            (Treatment::Clear, default) => (column_type(column, settings), default),
            // Without some default, a registry would refuse the column's addition. The true one is as secret as the values.
            (_, default) => (masked(), default.filter(|_| !column.nullable && !field.is_in_key).map(|_| "".into())),
        };
        let schema = default.into_iter().fold(schema, |schema, default| schema.with("default", default));
        schema.with("optional", column.nullable).field(&field.name)
    }))
}

pub fn snapshot_place() -> Schema {
    let places = "true,first,first_in_data_collection,last_in_data_collection,last,false,incremental";
    choice("io.debezium.data.Enum", &places.split(',').map(String::from).collect::<Vec<_>>())
}

fn source(connector: &str) -> Schema {
    let all = fields("version:string connector:string name:string ts_ms:int64")
        .chain([snapshot_place().optional().with("default", "false").field("snapshot")])
        .chain(fields("db:string sequence:string? ts_us:int64? ts_ns:int64? table:string? server_id:int64"))
        .chain(fields("gtid:string? file:string pos:int64 row:int32 thread:int64? query:string?"));
    Schema::structure(all).named(&format!("io.debezium.connector.{connector}.Source")).field("source")
}

pub fn key(plan: &OutputPlan, prefix: &str, settings: &DebeziumSettings) -> Schema {
    row(&plan.published.table, &plan.key, settings).with("name", format!("{prefix}.Key"))
}

pub fn value(published: &PublishedTable, prefix: &str, settings: &DebeziumSettings) -> Schema {
    row(&published.table, &published.fields, settings).with("name", format!("{prefix}.Value"))
}

pub fn envelope(published: &PublishedTable, prefix: &str, connector: &str, settings: &DebeziumSettings) -> Schema {
    let row = value(published, prefix, settings).optional();
    let block = Schema::structure(fields("id:string total_order:int64 data_collection_order:int64"));
    let block = block.optional().named("event.block").field("transaction");
    let all = [row.clone().field("before"), row.field("after"), source(connector), block].into_iter();
    let envelope = Schema::structure(all.chain(fields("op:string ts_ms:int64? ts_us:int64? ts_ns:int64?")));
    envelope.named(&format!("{prefix}.Envelope")).with("version", 2)
}

fn cascade_from(parent: Schema) -> Schema {
    let all = fields("constraint:string action:string depth:int32").chain([parent.field("parent")]);
    Schema::structure(all).optional().named("fkrelay.Cascade").field("cascade")
}

/// The envelope's extra field for the rows that `template` adds, after its comma.
pub fn cascade<'a>(template: &'a CascadeTemplate, lacks_cells: bool, settings: &DebeziumSettings) -> &'a [u8] {
    template.schemas[usize::from(lacks_cells)].get_or_init(|| {
        let key = row(&template.parent, template.key.iter().flatten(), settings).field("key");
        let parent = Schema::structure(fields("db:string table:string").chain([key]));
        cascade_from(parent).with_fields(lacks_cells.then(|| unavailable("unavailable"))).after_comma()
    })
}

/// The envelope's `cascade` field for Avro, where a table has one schema for all its records. So the parent's key is
/// JSON text.
pub fn cascade_of_any_parent() -> Schema {
    let key = Schema::of("string").named("io.debezium.data.Json").field("key");
    cascade_from(Schema::structure(fields("db:string table:string").chain([key])).named("fkrelay.Parent"))
}

/// The field that lists the cells that a row lacks.
pub fn unavailable(name: &str) -> Schema {
    Schema::array(Schema::of("string")).optional().field(name)
}

/// The field that gives the reason for a repair.
pub fn repair() -> Schema {
    Schema::of("string").optional().field("repair")
}

pub fn notice() -> Value {
    let all = fields("notice:string db:string table:string constraint:string? file:string pos:int64 gtid:string?");
    Schema::structure(all).named("fkrelay.Notice").into()
}

/// The schemas of a heartbeat's key and value. The two functions below give theirs in the same order.
pub fn heartbeat() -> [Schema; 2] {
    [
        Schema::structure(fields("serverName:string")).named("io.debezium.connector.common.ServerNameKey"),
        Schema::structure(fields("ts_ms:int64")).named("io.debezium.connector.common.Heartbeat"),
    ]
}

pub fn transaction() -> [Schema; 2] {
    let count =
        Schema::structure(fields("data_collection:string event_count:int64")).optional().named("event.collection");
    let all = fields("status:string id:string event_count:int64?")
        .chain([Schema::array(count).optional().field("data_collections")])
        .chain(fields("ts_ms:int64"));
    [
        Schema::structure(fields("id:string")).named("io.debezium.connector.common.TransactionMetadataKey"),
        Schema::structure(all).named("io.debezium.connector.common.TransactionMetadataValue"),
    ]
}

pub fn schema_change(connector: &str) -> [Schema; 2] {
    let strings = |name| Schema::array(Schema::of("string")).optional().field(name);
    let column = fields("name:string jdbcType:int32 nativeType:int32? typeName:string typeExpression:string?")
        .chain(fields("charsetName:string? length:int32? scale:int32? position:int32 optional:boolean?"))
        .chain(fields("autoIncremented:boolean? generated:boolean? comment:string? defaultValueExpression:string?"))
        .chain([strings("enumValues")]);
    let columns = Schema::array(Schema::structure(column).named("io.debezium.connector.schema.Column"));
    let table = fields("defaultCharsetName:string?")
        .chain([strings("primaryKeyColumnNames"), columns.field("columns")])
        .chain(fields("comment:string?"));
    let table = Schema::structure(table).optional().named("io.debezium.connector.schema.Table").field("table");
    let change = Schema::structure(fields("type:string id:string").chain([table]));
    let all = std::iter::once(source(connector))
        .chain(fields("ts_ms:int64 databaseName:string? schemaName:string? ddl:string?"))
        .chain([Schema::array(change.named("io.debezium.connector.schema.Change")).field("tableChanges")]);
    let name = |kind| format!("io.debezium.connector.{connector}.SchemaChange{kind}");
    [Schema::structure(fields("databaseName:string")).named(&name("Key")), Schema::structure(all).named(&name("Value"))]
}
