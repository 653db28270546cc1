//! Debezium's settings, and those of Kafka Connect's converters and transforms.

use serde_json::{Map, Value};

use super::translation::{Translation, split_patterns};

/// The beginnings of the settings by which Connect runs a connector and Debezium keeps its own state.
const NOT_NEEDED: [&str; 7] =
    ["name", "connector.class", "tasks.max", "database.server.id", "schema.history.", "database.history.", "offset."];

pub(super) fn translate(it: &mut Translation) {
    it.source(["database.hostname", "database.port", "database.user", "database.password"]);
    let tls = "disabled disable=disabled preferred required trust=required verify_ca=verify-ca verify-ca \
               verify_identity=verify-identity verify-full=verify-identity";
    it.choice("database.ssl.mode", "source.tls.mode", tls);
    it.text("database.server.name", "output.name");
    it.text("topic.prefix", "output.name");
    it.take_if("snapshot.mode", &["initial", "no_data", "schema_only", "when_needed", "never"]);
    it.number("snapshot.max.threads", "snapshot.connections");
    if it.take_if("include.query", &["true"]) {
        it.note("include.query has no equivalent, and `fkrelay take-over` needs --include-query because of it");
    }
    it.take_if("include.query", &["false"]);
    filters(it);
    masks(it);
    events(it);
    converters(it);
    transforms(it);
    kafka(it);
    NOT_NEEDED.into_iter().for_each(|prefix| drop(it.take_all(prefix)));
}

fn list(it: &mut Translation, name: &str) -> Vec<String> {
    split_patterns(&it.take(name).unwrap_or_default())
}

fn filters(it: &mut Translation) {
    let mut pairs =
        |subject: &str, new: &str, old: &str| [new, old].map(|end| list(it, &format!("{subject}.{end}"))).concat();
    let [databases, tables, columns] = ["database", "table", "column"]
        .map(|subject| [pairs(subject, "include.list", "whitelist"), pairs(subject, "exclude.list", "blacklist")]);
    let [included, excluded] = databases.map(|it| Vec::from_iter(it.iter().map(|name| format!(r"(?:{name})\..*"))));
    let ([included_tables, excluded_tables], [included_columns, excluded_columns]) = (tables, columns);
    if !included.is_empty() && !included_tables.is_empty() {
        it.note("database.include.list is left out: see that output.include_tables matches no other database's tables");
    }
    it.add("output.include_tables", if included_tables.is_empty() { included } else { included_tables });
    it.add("output.exclude_tables", excluded.into_iter().chain(excluded_tables));
    it.add("output.include_columns", included_columns);
    it.add("output.exclude_columns", excluded_columns);
    let keys = it.take("message.key.columns").unwrap_or_default();
    it.add("output.key_columns", keys.split(';').map(str::trim).filter(|key| !key.is_empty()).map(str::to_owned));
}

/// A mask without an equivalent becomes a plain one, so that nothing is published in clear that was not before.
fn masks(it: &mut Translation) {
    let (mut length, mut salt) = (None, None);
    for (name, patterns) in it.take_all("column.mask.") {
        let own_length = name.strip_prefix("with.").and_then(|rest| rest.strip_suffix(".chars")?.parse::<u8>().ok());
        let own_salt = name.strip_prefix("hash.v2.SHA-256.with.salt.").map(str::to_owned);
        if own_salt.is_some_and(|own| *salt.get_or_insert(own.clone()) == own) {
            it.add("output.hash_columns", split_patterns(&patterns));
            continue;
        }
        it.add("output.mask_columns", split_patterns(&patterns));
        if own_length.is_none_or(|own| *length.get_or_insert(own) != own) {
            let name = name.split(".salt.").next().unwrap_or_default();
            it.note(format!("column.mask.{name} has no equivalent: its columns show output.mask_text"));
        }
    }
    length.into_iter().for_each(|length| it.set("output.mask_text", "*".repeat(length.into())));
    salt.into_iter().for_each(|salt| it.set("output.hash_salt", salt));
}

fn events(it: &mut Translation) {
    it.switch("include.schema.changes", "output.schema_changes");
    it.choice("decimal.handling.mode", "output.debezium.decimals", "precise string double");
    it.choice("binary.handling.mode", "output.debezium.binaries", "bytes base64 hex");
    it.set("output.debezium.unsigned_bigints", "long");
    it.choice("bigint.unsigned.handling.mode", "output.debezium.unsigned_bigints", "long precise");
    it.choice("time.precision.mode", "output.debezium.dates", "adaptive_time_microseconds=number isostring=iso");
    it.switch("tombstones.on.delete", "output.debezium.tombstones");
    it.switch("provide.transaction.metadata", "output.debezium.transactions");
    it.take_if("skipped.operations", &["t"]);
    if it.take_if("skipped.operations", &["none"]) {
        it.set("output.debezium.truncates", true);
    }
    if let Some(milliseconds) = it.peek("heartbeat.interval.ms").and_then(|text| text.parse::<u32>().ok()) {
        it.take("heartbeat.interval.ms");
        it.set("output.debezium.heartbeat", format!("{milliseconds}ms"));
    }
}

/// fkrelay has one encoding for keys and values. It follows the values', and takes the keys' settings where they agree.
fn converters(it: &mut Translation) {
    const JSON: &str = "org.apache.kafka.connect.json.JsonConverter";
    const AVRO: &str = "io.confluent.connect.avro.AvroConverter";
    let both = |it: &mut Translation, suffix: &str| {
        let value = it.take(&format!("value.converter{suffix}"));
        it.take_if(&format!("key.converter{suffix}"), &Vec::from_iter(value.as_deref()));
        value
    };
    match it.peek("value.converter") {
        Some(AVRO) => {
            both(it, "");
            it.set("output.debezium.encoding", "avro");
            if let Some(urls) = both(it, ".schema.registry.url") {
                let url = urls.split(',').next().unwrap_or_default();
                match url.split_once("://").zip(url.rsplit_once('@')) {
                    Some(((scheme, _), (_, host))) => it.set("kafka.registry.url", format!("{scheme}://{host}")),
                    None => it.set("kafka.registry.url", url),
                }
                if url != urls || url.contains('@') {
                    it.note(
                        "kafka.registry.url has only the first of value.converter.schema.registry.url, and no login",
                    );
                }
            }
            both(it, ".basic.auth.credentials.source");
            if let Some(login) = both(it, ".basic.auth.user.info") {
                login.split_once(':').into_iter().for_each(|(name, _)| it.set("kafka.registry.username", name));
                it.note("the registry's password is not copied: set kafka.registry.password_file");
            }
            for names in ["schema", "field"] {
                it.take_if(&format!("{names}.name.adjustment.mode"), &["avro", "none"]);
            }
        }
        Some(JSON) | None => {
            if both(it, "").is_none() {
                it.note(
                    "value.converter is the worker's: check output.debezium.encoding and schemas against its settings",
                );
            }
            let has_schemas = both(it, ".schemas.enable").is_none_or(|value| !value.eq_ignore_ascii_case("false"));
            it.set("output.debezium.schemas", has_schemas);
        }
        Some(_) => {}
    }
}

fn transforms(it: &mut Translation) {
    for name in list(it, "transforms") {
        let own = |setting: &str| format!("transforms.{name}.{setting}");
        if it.peek(&own("predicate")).is_some()
            || !it.take_if(&own("type"), &["io.debezium.transforms.ExtractNewRecordState"])
        {
            it.take_all(&own(""));
            it.note(format!("the transform {name} has no equivalent"));
            continue;
        }
        it.set("output.flatten.enabled", true);
        // These two gave way to `delete.tombstone.handling.mode`.
        let keeps_tombstones = it.take_if(&own("drop.tombstones"), &["false"]);
        let has_old_setting = it.take_if(&own("drop.tombstones"), &["true"]) || keeps_tombstones;
        if has_old_setting || it.peek(&own("delete.handling.mode")).is_some() {
            it.set("output.flatten.deletes", if keeps_tombstones { "tombstone" } else { "drop" });
            let old = if keeps_tombstones { "drop=tombstone rewrite=rewrite-with-tombstone" } else { "drop rewrite" };
            it.choice(&own("delete.handling.mode"), "output.flatten.deletes", &format!("none=tombstone {old}"));
        }
        let modes = "drop tombstone delete-to-tombstone=tombstone rewrite rewrite-with-tombstone";
        it.choice(&own("delete.tombstone.handling.mode"), "output.flatten.deletes", modes);
        let (fields, headers) = (list(it, &own("add.fields")), list(it, &own("add.headers")));
        let prefix = it.take_all(&own("add.fields.prefix")).pop().map_or("__".to_owned(), |(_, prefix)| prefix);
        let header_prefix = it.take_all(&own("add.headers.prefix")).pop().map_or("__".to_owned(), |(_, prefix)| prefix);
        if prefix != header_prefix && !fields.is_empty() && !headers.is_empty() {
            it.note(format!("{} has no equivalent: headers get the fields' prefix", own("add.headers.prefix")));
        }
        it.set("output.flatten.prefix", if fields.is_empty() { header_prefix } else { prefix });
        it.add("output.flatten.add_fields", fields);
        it.add("output.flatten.add_headers", headers);
    }
}

fn kafka(it: &mut Translation) {
    let names = ["producer.override", "schema.history.internal.kafka", "database.history.kafka"];
    match names.map(|name| it.take(&format!("{name}.bootstrap.servers"))).into_iter().flatten().next() {
        Some(brokers) => it.set("kafka.brokers", brokers),
        None => it.note("kafka.brokers must be set to the worker's bootstrap.servers"),
    }
    if ["schema.history.internal", "database.history"]
        .iter()
        .any(|name| it.peek(&format!("{name}.producer.security.protocol")).is_some())
    {
        it.note("the login to Kafka is not copied: see kafka.tls and kafka.sasl");
    }
    it.choice("producer.override.compression.type", "kafka.compression", "none gzip snappy lz4 zstd");
    it.number("topic.creation.default.partitions", "kafka.partitions");
    it.number("topic.creation.default.replication.factor", "kafka.replication_factor");
    let properties = it.take_all("topic.creation.default.").into_iter();
    let is_property = |(name, _): &(String, String)| !matches!(name.as_str(), "partitions" | "replication.factor");
    let properties = Map::from_iter(properties.filter(is_property).map(|(name, value)| (name, Value::from(value))));
    if !properties.is_empty() {
        it.set("kafka.topic_properties", properties);
    }
}
