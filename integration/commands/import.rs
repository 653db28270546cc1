use fkrelay::internals::base::Kind;
use fkrelay::internals::catalog::TableName;
use fkrelay::internals::{Config, Selection, Sink};
use serde_json::json;

use super::finish;
use crate::harness::{Finished, fkrelay};

fn try_import(program: &str, text: &str) -> Finished {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    finish(fkrelay().args(["import", program]).arg(file.path()))
}

/// The printed config, which must load and make a sink, and which of `tables` it publishes.
fn import(program: &str, text: &str, tables: &[&str]) -> (String, Vec<bool>) {
    let finished = try_import(program, text).succeeded();
    assert!(!format!("{finished:?}").contains("hunter2"), "{finished:?}");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &finished.stdout).unwrap();
    let password =
        finished.stdout.contains("username").then(|| ("FKRELAY_KAFKA_REGISTRY_PASSWORD".into(), "new".into()));
    let config = Config::load(Some(file.path()), password, &[]).unwrap();
    config.source.endpoint().unwrap();
    Sink::new(&config.output, &config.kafka).unwrap();
    let selection = Selection::new(&config.output).unwrap();
    let names = tables.iter().filter_map(|name| name.split_once('.'));
    (finished.stdout, names.map(|(database, table)| selection.publishes(&TableName::new(database, table))).collect())
}

#[track_caller]
fn assert_has(config: &str, lines: &[&str]) {
    lines.iter().for_each(|line| assert!(config.contains(line), "no {line} in:\n{config}"));
}

#[test]
fn a_debezium_connector_is_translated_from_json_or_properties() {
    let avro = "io.confluent.connect.avro.AvroConverter";
    let settings = json!({
        "connector.class": "io.debezium.connector.mysql.MySqlConnector", "tasks.max": 1, "database.server.id": "7",
        "database.hostname": "db", "database.user": "cdc@eu", "database.password": "hunter2", "topic.prefix": "shop",
        "table.include.list": r"shop\.größe, shop\.log_\d{1,2}", "time.precision.mode": "isostring",
        "column.mask.with.3.chars": r"shop\..*\.pin", "column.mask.hash.v2.SHA-256.with.salt.pepper": r"shop\..*\.mail",
        "key.converter": avro, "value.converter": avro, "value.converter.basic.auth.user.info": "me:hunter2",
        "key.converter.schema.registry.url": "http://registry:8081", "value.converter.schema.registry.url": "http://registry:8081",
        "transforms": "unwrap",
        "transforms.unwrap.type": "io.debezium.transforms.ExtractNewRecordState", "transforms.unwrap.add.fields": "op,source.ts_ms",
        "transforms.unwrap.delete.handling.mode": "rewrite", "transforms.unwrap.drop.tombstones": false,
        "schema.history.internal.kafka.bootstrap.servers": "kafka:9092", "topic.creation.default.cleanup.policy": "compact",
        "signal.password": "hunter2", "producer.override.security.protocol": "SSL",
    });
    let tables = ["shop.größe", "shop.log_12", "shop.log_123"];
    let (config, published) = import("debezium", &json!({"name": "n", "config": settings}).to_string(), &tables);
    assert_eq!(published, [true, true, false]);
    assert_has(&config, &[r#"url = "mysql://cdc%40eu@db:3306""#, r#"mode = "take-over""#, r#"encoding = "avro""#]);
    assert_has(&config, &[r#"deletes = "rewrite-with-tombstone""#, r#"dates = "iso""#, r#"mask_text = "***""#, "mail"]);
    assert_has(&config, &["# signal.password has no equivalent", "tls = true", r#"booleans = "declared""#]);

    let text = |value: &serde_json::Value| value.as_str().map_or(value.to_string(), |it| it.replace('\\', r"\\"));
    let lines =
        settings.as_object().unwrap().iter().map(|(name, value)| format!("{name} : \\\r\n  {}\r\n", text(value)));
    assert_eq!(import("debezium", &format!("\u{feff}! comment\n{}", String::from_iter(lines)), &[]).0, config);
}

#[test]
fn maxwells_filter_is_translated_where_it_can_be() {
    let common = "host=db\npassword=hunter2\nproducer=kafka\nkafka.bootstrap.servers=k:9092\nkafka_topic=m_%{table}\n";
    let tables = ["shop.order", "shop.tmp_1", "hr.boss", "maxwell.positions"];
    let with = |filter: &str| import("maxwell", &format!("{common}filter={filter}"), &tables);
    let (config, published) = with("exclude: *.*, include: shop.*, exclude: shop./^tmp_/");
    assert_eq!(published, [true, false, false, false]);
    assert_has(&config, &[r#"format = "maxwell""#, r#"topic = "m_{table}""#]);
    assert_eq!(with("exclude: hr.*").1, [true, true, false, false]);
    for filter in ["exclude: shop.*, include: shop.order", "exclude: shop.order.state=new"] {
        try_import("maxwell", &format!("{common}filter={filter}"))
            .stopped_with(Kind::Config, &["filter has no equivalent"]);
    }
}

#[test]
fn what_bears_on_filters_masks_keys_or_tls_is_refused_if_it_cannot_be_carried() {
    let json = "org.apache.kafka.connect.json.JsonConverter";
    let debezium = [
        "table.exclude.list=shop.(?!public).*",
        "skipped.operations=d",
        "column.truncate.to.3.chars=.*",
        "database.ssl.truststore=/a.jks",
        "database.ssl.mode=strict",
        "table.include.list=${env:TABLES}",
        "database.user=${file:/a:user}",
        "transforms=route",
        "column.mask.hash.MD5.with.salt.hunter2=.*",
        "column.mask.with.3.chars=a\ncolumn.mask.with.4.chars=b",
        &format!("value.converter={json}"),
        &format!("key.converter=org.example.Other\nvalue.converter={json}"),
    ];
    let maxwell = [
        "filter=exclude: a./(^b|c)/",
        "javascript=a.js",
        "kafka_key_format=array",
        "jdbc_options=useSSL=true",
        "exclude_dbs=hr",
    ];
    let settings = debezium.map(|it| ("debezium", it)).into_iter().chain(maxwell.map(|it| ("maxwell", it)));
    for (program, setting) in settings {
        let name = &setting[..setting.find(['=', '.']).unwrap()].trim_end_matches('s');
        let refused = try_import(program, &format!("database.hostname=db\nhost=db\n{setting}"))
            .stopped_with(Kind::Config, &[name]);
        assert!(
            refused.stdout.lines().all(|line| line.starts_with('#')) && !format!("{refused:?}").contains("hunter2"),
            "{refused:?}"
        );
    }
}

#[test]
fn schemas_of_keys_and_maxwells_tls_and_identity_are_carried() {
    let json = "org.apache.kafka.connect.json.JsonConverter";
    let settings = format!(
        "database.hostname=db\nkey.converter={json}\nvalue.converter={json}\nvalue.converter.schemas.enable=false"
    );
    assert_has(&import("debezium", &settings, &[]).0, &["\nschemas = false", "key_schemas = true"]);
    let (config, _) =
        import("maxwell", "host=a\nssl=VERIFY_IDENTITY\nreplication_host=b.example\nclient_id=shard 2", &[]);
    assert_has(&config, &["@b.example:3306", r#"mode = "verify-identity""#, r#"name = "shard-2-b-example""#]);
}

#[test]
fn properties_keep_any_character_and_a_missing_user_is_named() {
    let (config, _) = import("maxwell", "# 🚀\nhost=db\npassword=🔑\nuser=é\\é\\u00e9𠮷", &[]);
    assert_has(&config, &["mysql://%C3%A9%C3%A9%C3%A9%F0%A0%AE%B7@db"]);
    assert!(!config.contains("user is not set"));
    assert_has(&import("maxwell", "host=db", &[]).0, &["# user is not set", "mysql://fkrelay@db"]);
}

#[test]
fn a_file_of_another_kind_is_refused() {
    try_import("debezium", "host=db").stopped_with(Kind::Config, &["database.hostname"]);
    try_import("debezium", "{\"config\": ").stopped_with(Kind::Config, &["JSON"]);
    assert!(
        !try_import("maxwell", "password=\\uhunter2").stopped_with(Kind::Config, &["line 1"]).stderr.contains("hunt")
    );
}
