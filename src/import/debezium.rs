//! Debezium's settings, and those of Kafka Connect's converters and transforms.

use serde_json::{Map, Value};

use super::patterns::split_patterns;
use super::translation::Translation;

/// The beginnings of the settings by which Connect runs a connector and Debezium keeps its own state.
const NOT_NEEDED: [&str; 7] =
    ["name", "connector.class", "tasks.max", "database.server.id", "schema.history.", "database.history.", "offset."];

/// Parts of the names of the settings that bear on filters, masks, keys or TLS.
const WEIGHTY: [&str; 16] = [
    "include.list",
    "exclude.list",
    "whitelist",
    "blacklist",
    "skipped.operations",
    "gtid.source.",
    "column.mask.",
    "column.truncate.",
    "message.key.",
    "key.converter",
    "transforms",
    "ssl.mode",
    "ssl.truststore",
    "ssl.keystore",
    "ssl.protocol",
    "security.protocol",
];

fn is_weighty(name: &str) -> bool {
    WEIGHTY.iter().any(|part| name.contains(part)) && !name.contains(".consumer.")
}

pub(super) fn translate(it: &mut Translation) {
    let is_provided =
        |value: &str| value.split_once("${").is_some_and(|(_, rest)| rest.contains(':') && rest.contains('}'));
    let is_copied = |name: &str| {
        is_weighty(name)
            || ["database.hostname", "database.port", "database.user", "topic.prefix"].contains(&name)
            || name.ends_with(".bootstrap.servers")
            || name.ends_with(".url")
    };
    it.refuse_left(
        |name, value| is_provided(value) && is_copied(name),
        "comes from a config provider, and needs its value here",
    );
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
    it.refuse_left(|name, _| is_weighty(name), "has no equivalent, or none for its value");
    NOT_NEEDED.into_iter().for_each(|prefix| drop(it.take_all(prefix)));
}

fn list(it: &mut Translation, name: &str) -> Vec<String> {
    split_patterns(&it.take(name).unwrap_or_default())
}

fn filters(it: &mut Translation) {
    let lists = [
        ("database", ["output.include_databases", "output.exclude_databases"]),
        ("table", ["output.include_tables", "output.exclude_tables"]),
        ("column", ["output.include_columns", "output.exclude_columns"]),
    ];
    for (subject, [include, exclude]) in lists {
        for (end, key) in
            [("include.list", include), ("whitelist", include), ("exclude.list", exclude), ("blacklist", exclude)]
        {
            let name = format!("{subject}.{end}");
            let patterns = list(it, &name);
            if subject == "column" && !patterns.is_empty() {
                it.set("output.unfiltered_keys", true);
            }
            it.add_patterns(&name, key, patterns);
        }
    }
    if let Some(rules) = it.take("message.key.columns") {
        it.set("output.key_matching", "all");
        let rules = rules.split(';').map(str::trim).filter(|rule| !rule.is_empty());
        // A class after the last colon would bring colons of its own.
        if rules.clone().any(|rule| rule.rsplit_once(':').is_none_or(|(_, columns)| columns.contains('\\'))) {
            it.refuse("message.key.columns has a rule without columns, or with an escape in them");
        }
        it.add_patterns("message.key.columns", "output.key_columns", rules.map(str::to_owned));
    }
}

/// fkrelay has one text for masks, and one salt.
fn masks(it: &mut Translation) {
    let (mut length, mut salt) = (None, None);
    for (name, patterns) in it.take_all("column.mask.") {
        let own_length = name.strip_prefix("with.").and_then(|rest| rest.strip_suffix(".chars")?.parse::<u8>().ok());
        let own_salt = name.strip_prefix("hash.v2.SHA-256.with.salt.").map(str::to_owned);
        let name = format!("column.mask.{}", name.split(".salt.").next().unwrap_or_default());
        if own_salt.is_some_and(|own| *salt.get_or_insert(own.clone()) == own) {
            it.add_patterns(&name, "output.hash_columns", split_patterns(&patterns));
        } else if own_length.is_some_and(|own| *length.get_or_insert(own) == own) {
            it.add_patterns(&name, "output.mask_columns", split_patterns(&patterns));
        } else {
            it.refuse(format!("{name} has no equivalent: there is one length of mask, and one salt for v2.SHA-256"));
        }
        it.set("output.unfiltered_keys", true);
    }
    length.into_iter().for_each(|length| it.set("output.mask_text", "*".repeat(length.into())));
    salt.into_iter().for_each(|salt| it.set("output.hash_salt", salt));
}

fn events(it: &mut Translation) {
    it.set("output.debezium.booleans", "declared");
    it.note("list in output.boolean_columns the TINYINT columns that consumers now get as true and false");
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
    if it.peek("key.converter").is_some() != it.peek("value.converter").is_some() {
        it.refuse("one of key.converter and value.converter is the worker's: copy its settings into the file");
    }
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
            let [keys, values] = ["key", "value"].map(|part| {
                it.take(&format!("{part}.converter.schemas.enable"))
                    .is_none_or(|value| !value.eq_ignore_ascii_case("false"))
            });
            it.set("output.debezium.schemas", values);
            if keys != values {
                it.set("output.debezium.key_schemas", keys);
                it.note("key.converter and value.converter differ in schemas.enable, and so will keys and values");
            }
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
            it.refuse(format!("the transform {name} has no equivalent, and may filter, mask or give keys"));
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
    for client in ["producer.override", "schema.history.internal.producer", "database.history.producer"] {
        it.kafka_security(&format!("{client}.security.protocol"));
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
