//! One workload through fkrelay and through the real Debezium or Maxwell, compared record by record.
//!
//! Each exception made here is listed in `docs/migrating.md`.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::broker::{Broker, Record};
use super::peers::{MAXWELL_MYSQL_FLAG, Peer, Target};
use super::{assert_valid, kafka_relay, run_section, values, wait_for_record};
use crate::harness::{Brand, Server};

/// Records by topic and partition, in order.
type Partitions = BTreeMap<(String, i32), Vec<Value>>;

/// Names the first place where two values differ.
fn difference(ours: &Value, theirs: &Value) -> Option<String> {
    let inner = match (ours, theirs) {
        _ if ours == theirs => return None,
        (Value::Object(one), Value::Object(other)) => (one.keys().chain(other.keys()))
            .find_map(|key| Some(format!(".{key}{}", difference(&ours[key], &theirs[key])?))),
        (Value::Array(one), Value::Array(other)) => (0..one.len().max(other.len()))
            .find_map(|at| Some(format!("[{at}]{}", difference(&ours[at], &theirs[at])?))),
        _ => None,
    };
    Some(inner.unwrap_or_else(|| format!(": ours {:.400}, theirs {:.400}", ours.to_string(), theirs.to_string())))
}

#[track_caller]
fn assert_same(ours: &Partitions, theirs: &Partitions) {
    assert_eq!(ours.keys().collect::<Vec<_>>(), theirs.keys().collect::<Vec<_>>());
    let mut differences = Vec::new();
    for (place, records) in ours {
        let (ours, theirs) = (json!(records), json!(theirs[place]));
        for at in 0..records.len().max(theirs.as_array().unwrap().len()) {
            differences.extend(difference(&ours[at], &theirs[at]).map(|text| format!("{place:?}[{at}]{text}")));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(ours.values().flatten().count() > 30);
}

fn payload(value: &mut Value) -> &mut Value {
    if value.get("schema").is_some() { &mut value["payload"] } else { value }
}

fn remove(value: &mut Value, members: &[&str]) {
    if let Some(object) = value.as_object_mut() {
        object.retain(|member, _| !members.contains(&member.as_str()));
    }
}

/// Debezium's snapshot spells two types otherwise than its own stream does; fkrelay has the stream's for both.
fn respell_snapshot(row: &mut Value, brand: Brand) {
    for (column, digits) in [("ts3", 3), ("ts6", 6)] {
        if let Some(text) = row[column].as_str().map(|text| text.trim_end_matches('Z')) {
            let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
            row[column] = json!(format!("{seconds}.{fraction:0<digits$}Z"));
        }
    }
    if let Some(text) = row["j"].as_str().filter(|_| brand == Brand::MySql) {
        row["j"] = json!(serde_json::from_str::<Value>(text).unwrap().to_string());
    }
}

fn debezium_partitions(records: Vec<Record>, brand: Brand) -> (Partitions, usize) {
    let (mut partitions, mut added, mut follows_added) = (Partitions::new(), 0, false);
    for mut record in records {
        let mut value = record.json();
        let event = payload(&mut value);
        let is_added = event.get("cascade").is_some();
        added += usize::from(is_added);
        let is_its_tombstone = std::mem::replace(&mut follows_added, is_added) && event.is_null();
        let is_snapshot_ddl = event.get("ddl").is_some() && event["source"]["snapshot"] != "false";
        if is_added || is_its_tombstone || (is_snapshot_ddl && !event["source"]["snapshot"].is_null()) {
            continue;
        }
        remove(event, &["ts_ms", "ts_us", "ts_ns"]);
        if let Some(source) = event.get_mut("source") {
            remove(source, &["version", "ts_ms", "ts_us", "ts_ns"]);
            // Connect's default settings turn the MariaDB connector's null into the field's default.
            if source["snapshot"].is_null() {
                source["snapshot"] = json!("false");
            }
        }
        if event.get("ddl").is_some() || event["op"] == "t" {
            remove(&mut event["source"], &["pos"]);
        }
        if event["op"] == "r" && record.topic.starts_with("theirs.") {
            respell_snapshot(&mut event["after"], brand);
        }
        if record.headers.get("__op").is_some_and(|op| op == "r") && record.topic.starts_with("theirs.") {
            respell_snapshot(event, brand);
        }
        // Debezium has no ISO text for a TIME outside one day.
        for column in ["t", "t3", "t6"] {
            if event[column].as_str().is_some_and(|time| time.starts_with('-') || time.starts_with("838:")) {
                event[column] = Value::Null;
            }
        }
        if event["tableChanges"][0]["type"] == "DROP" {
            remove(event, &["ddl"]);
        }
        record.headers.retain(|name, _| !name.starts_with("__debezium.context."));
        let partition = if record.key.is_some() { record.partition } else { 0 };
        let topic = record.topic.trim_start_matches("theirs.").to_owned();
        let is_heartbeat = topic.starts_with("__debezium-heartbeat");
        let records = partitions.entry((topic, partition)).or_default();
        if !is_heartbeat || records.is_empty() {
            records.push(json!({"key": record.key, "value": value, "headers": record.headers}));
        }
    }
    (partitions, added)
}

/// With transaction metadata, added rows would shift the others' counts, so there is no cascade then.
fn compare_with_debezium(brand: Brand, name: &str, output: &str, properties: &str) {
    let (server, broker) = (Server::start(brand), Broker::shared());
    let mut sql = server.fresh_app();
    run_section(&mut sql, "tables", 0);
    run_section(&mut sql, "rows", 0);
    if brand.is_mariadb() {
        sql.run("CREATE TABLE token (id UUID PRIMARY KEY); INSERT INTO token VALUES (UUID())");
    }
    let properties = format!("topic.prefix={name}\nrunner.topics=theirs.\n{properties}");
    let mut debezium = Peer::debezium(brand, server.port, Target::Kafka(&broker), &properties, true);
    let relay = kafka_relay(&server, &broker, name, output);
    relay.catch_up();
    wait_for_record(&mut debezium.process, &broker, &format!("theirs.{name}.app.zeros"), r#"snapshot":"last""#);
    run_section(&mut sql, "rows", 100);
    run_section(&mut sql, "changes", 0);
    if brand.is_mariadb() {
        sql.run("INSERT INTO token VALUES (UUID())");
    }
    let is_flat = output.contains("flatten");
    let has_cascade = !output.contains("transactions") && !is_flat;
    if has_cascade {
        run_section(&mut sql, "cascade", 0);
    }
    run_section(&mut sql, "end", 0);
    relay.catch_up();
    wait_for_record(&mut debezium.process, &broker, &format!("theirs.{name}.app.finished"), "{");

    let read = |prefix: &str| {
        [format!("{prefix}{name}"), format!("{prefix}__debezium-heartbeat.{name}")]
            .map(|it| broker.records(&it))
            .concat()
    };
    let ours = read("");
    if !is_flat {
        assert_valid("debezium", &values(&ours));
    }
    let (ours, added) = debezium_partitions(ours, brand);
    assert_eq!(added, if has_cascade { 2 } else { 0 });
    assert_same(&ours, &debezium_partitions(read("theirs."), brand).0);
}

#[test]
fn debezium_on_mysql_with_schemas_and_every_kind_of_event() {
    compare_with_debezium(
        Brand::MySql,
        "full",
        "debezium = { schemas = true, truncates = true, transactions = true, heartbeat = '1h' }",
        "runner.schemas=true\nskipped.operations=none\nprovide.transaction.metadata=true\nheartbeat.interval.ms=1000",
    );
}

#[test]
fn debezium_on_mariadb_with_default_settings() {
    compare_with_debezium(Brand::MariaDb, "plain", "", "");
}

#[test]
fn debezium_with_other_encodings_masks_and_keys() {
    for decimals in ["string", "double"] {
        let output = format!(
            "schema_changes = false
            exclude_tables = ['app.shapes']
            exclude_columns = ['app.times.t6']
            mask_columns = ['app.strings.tt']
            hash_columns = ['app.strings.v']
            hash_salt = 'pepper'
            key_columns = ['app.keyless:a']
            debezium = {{ schemas = true, decimals = '{decimals}', unsigned_bigints = 'precise', binaries = 'hex' }}"
        );
        let properties = format!(
            "runner.schemas=true
            include.schema.changes=false
            table.exclude.list=app.shapes
            column.exclude.list=app.times.t6
            column.mask.with.8.chars=app.strings.tt
            column.mask.hash.v2.SHA-256.with.salt.pepper=app.strings.v
            message.key.columns=app.keyless:a
            decimal.handling.mode={decimals}
            bigint.unsigned.handling.mode=precise
            binary.handling.mode=hex"
        );
        compare_with_debezium(Brand::MariaDb, decimals, &output, &properties);
    }
}

#[test]
fn debezium_with_flattened_records_and_iso_dates() {
    for (name, deletes, dates) in
        [("flat", "rewrite-with-tombstone", "isostring"), ("thin", "tombstone", "adaptive_time_microseconds")]
    {
        let (fields, headers) = ("op,source.table,pos:at,row,snapshot,gtid", "op,db,source.row");
        let output = format!(
            "debezium = {{ schemas = true, dates = '{}' }}
            flatten = {{ enabled = true, deletes = '{deletes}', add_fields = {:?}, add_headers = {:?} }}",
            if dates == "isostring" { "iso" } else { "number" },
            Vec::from_iter(fields.split(',')),
            Vec::from_iter(headers.split(','))
        );
        let deletes = if deletes == "tombstone" { "delete-to-tombstone" } else { deletes };
        let properties = format!(
            "runner.schemas=true\ntime.precision.mode={dates}\ntransforms=t
            transforms.t.type=io.debezium.transforms.ExtractNewRecordState\ntransforms.t.replace.null.with.default=false
            transforms.t.delete.tombstone.handling.mode={deletes}\ntransforms.t.add.fields={fields}\ntransforms.t.add.headers={headers}"
        );
        compare_with_debezium(Brand::MySql, name, &output, &properties);
    }
}

/// Puts right the values that Maxwell gets wrong.
fn correct_maxwell(event: &mut Value) {
    if event["table"] == "strings" {
        let sql = event.get("sql").cloned();
        *event = serde_json::from_str(&event.to_string().replace("it''s", "it's")).unwrap();
        sql.into_iter().for_each(|sql| event["sql"] = sql);
    }
    let mistakes = [
        ("t3", "22:59:58.123", "838:59:58.123"),
        ("t", "03:29:08", "-12:34:56"),
        ("t6", "15:04:19.407216", "-01:00:00.370000"),
        ("bn", "YQ==", "YQAAAA=="),
        ("bn", "", "AAAAAA=="),
    ];
    for (column, wrong, right) in mistakes {
        if event["data"][column] == wrong {
            event["data"][column] = json!(right);
        }
    }
}

fn maxwell_partitions(records: Vec<Record>) -> Partitions {
    let mut partitions = Partitions::new();
    let random = regex::Regex::new("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}").unwrap();
    for record in records {
        let mut event = record.json();
        if event["database"] != "app" || event.get("cascade").is_some() {
            continue;
        }
        if record.topic.starts_with("theirs.") {
            correct_maxwell(&mut event);
        }
        if event["type"].as_str().unwrap().starts_with("bootstrap") {
            remove(&mut event, &["ts"]);
        }
        if event.get("sql").is_some() {
            remove(&mut event, &["position"]);
        }
        // The added rows come first in their transaction.
        if event["table"] == "team" {
            remove(&mut event, &["xoffset"]);
        }
        let key = record.key.unwrap();
        let topic = record.topic.split_once('.').unwrap().1.to_owned();
        let records = partitions.entry((topic, record.partition)).or_default();
        records.push(json!({"key": random.replace(&key, "random"), "value": event}));
    }
    partitions
}

fn compare_with_maxwell(brand: Brand, partition_by: &str) {
    let flags = if brand.is_mariadb() { &[][..] } else { &[MAXWELL_MYSQL_FLAG] };
    let (server, broker) = (Server::start_with(brand, flags), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run("CREATE TABLE seed (a INT, b VARCHAR(9), v INT, PRIMARY KEY (b, a))");
    sql.run("INSERT INTO seed VALUES (7, 'k', 1), (8, 'é😀', NULL)");
    let name = format!("maxwell-{partition_by}");
    let flags = format!(
        "--kafka_topic=theirs.{name} --producer_partition_by={} --output_ddl=true \
         --output_binlog_position=true --output_server_id=true --output_thread_id=true",
        partition_by.replace('-', "_")
    );
    let flags: Vec<_> = flags.split_whitespace().collect();
    let mut maxwell = Peer::maxwell(&server, server.port, Target::Kafka(&broker), &flags, true);
    let columns = ["database_name", "table_name"].map(|it| format!("MODIFY {it} VARCHAR(255) CHARSET utf8mb4"));
    sql.run(&format!("ALTER TABLE maxwell.bootstrap {}", columns.join(", ")));
    sql.run("INSERT INTO maxwell.bootstrap (database_name, table_name) VALUES ('app', 'seed')");
    wait_for_record(&mut maxwell.process, &broker, &format!("theirs.{name}"), "bootstrap-complete");
    let output = format!(
        "format = 'maxwell'
        topic = 'ours.{{name}}'
        schema_changes = true
        exclude_tables = ['maxwell.*']
        maxwell = {{ partition_by = '{partition_by}', position = true, server_id = true, thread_id = true }}"
    );
    let relay = kafka_relay(&server, &broker, &name, &output);
    relay.catch_up();
    for section in ["tables", "rows", "changes", "cascade", "end"] {
        run_section(&mut sql, section, 0);
    }
    relay.catch_up();
    wait_for_record(&mut maxwell.process, &broker, &format!("theirs.{name}"), r#""finished","type":"insert""#);

    let ours = broker.records(&format!("ours.{name}"));
    assert_valid("maxwell", &values(&ours));
    assert_eq!(values(&ours).iter().filter(|event| event["cascade"]["constraint"] == "in_team").count(), 2);
    assert_same(&maxwell_partitions(ours), &maxwell_partitions(broker.records(&format!("theirs.{name}"))));
}

#[test]
fn maxwell_on_mysql_partitioned_by_database() {
    compare_with_maxwell(Brand::MySql, "database");
}

#[test]
fn maxwell_on_mariadb_partitioned_by_primary_key() {
    compare_with_maxwell(Brand::MariaDb, "primary-key");
}
