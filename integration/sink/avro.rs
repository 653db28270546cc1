//! Avro, decoded by confluent-kafka and held against the JSON that `parity` holds against Debezium's.

use std::sync::Arc;

use fkrelay::internals::base::Kind;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::broker::Broker;
use super::registries::{Script, agent, decoded, start_real_registry, start_stand_in};
use super::security::make_certificate;
use super::{TEAMS, kafka_config, kafka_relay, run_section, wait_seconds};
use crate::harness::{Brand, Relay, Server, assert_replays, free_port};

/// A stand-in without TLS, and its URL.
pub fn start_plain_registry() -> (Arc<Mutex<Script>>, String) {
    let folder = TempDir::new().unwrap();
    make_certificate(folder.path(), "registry");
    let (script, [port, _]) = start_stand_in(folder.path());
    (script, format!("http://127.0.0.1:{port}"))
}

pub fn avro_relay(server: &Server, broker: &Broker, name: &str, output: &str, registry: &str) -> Relay {
    let output = format!("debezium.encoding = 'avro'\n{output}");
    Relay::with_config(server, &kafka_config(broker, name, &output, &format!("registry.url = '{registry}'")))
}

/// Without what differs between two publishings or the two encodings. Avro has null where JSON leaves a field out.
fn comparable(value: &Value) -> Value {
    let skipped = ["ts_ms", "ts_us", "ts_ns", if value.get("connector").is_some() { "name" } else { "" }];
    let member = |(name, value): (&String, &Value)| match value.as_str().filter(|_| name == "key") {
        Some(key) => (name.clone(), serde_json::from_str(key).unwrap()),
        // A FLOAT comes out of Python with a double's digits.
        None if value.is_f64() && name == "f" => (name.clone(), json!(value.as_f64().unwrap() as f32)),
        None => (name.replace(|it: char| !it.is_ascii_alphanumeric(), "_"), comparable(value)),
    };
    match value {
        Value::Object(members) => {
            let kept = members.iter().filter(|(name, value)| !value.is_null() && !skipped.contains(&name.as_str()));
            let mut members = serde_json::Map::from_iter(kept.map(member));
            members.sort_keys();
            members.into()
        }
        Value::Array(items) => items.iter().map(comparable).collect(),
        other => other.clone(),
    }
}

fn compare_with_json(name: &str, registry: &str) {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    run_section(&mut sql, "tables", 0);
    run_section(&mut sql, "rows", 0);
    sql.run("CREATE TABLE `2 odd` (id UUID PRIMARY KEY, six INET6 DEFAULT '::1', pin INT, word TEXT, raw BINARY(2) DEFAULT 0xff00)");
    let outputs = [
        "debezium.unsigned_bigints = 'long'\ndebezium.transactions = true\ndebezium.truncates = true",
        "debezium.unsigned_bigints = 'precise'\ndebezium.dates = 'iso'\ndebezium.binaries = 'base64'
         mask_columns = ['.*pin']\nhash_columns = ['.*word']\nhash_salt = 'salt'
         flatten = { enabled = true, deletes = 'rewrite', add_fields = ['op', 'row', 'gtid', 'cascade.depth'] }",
    ];
    let relays = [0, 1].map(|at| {
        let avro = avro_relay(&server, &broker, &format!("{name}{at}-avro"), outputs[at], registry);
        [avro, kafka_relay(&server, &broker, &format!("{name}{at}-json"), outputs[at])]
    });
    relays.as_flattened().iter().for_each(|relay| drop(relay.catch_up()));
    sql.run("INSERT INTO `2 odd` (id, pin, word) VALUES (UUID(), 1, 'w'); ALTER TABLE `2 odd` ADD later INT DEFAULT 7");
    sql.run("UPDATE `2 odd` SET six = NULL, raw = NULL, word = NULL");
    for (section, n) in [("rows", 100), ("changes", 0), ("cascade", 0)] {
        run_section(&mut sql, section, n);
    }
    relays.as_flattened().iter().for_each(|relay| drop(relay.catch_up()));

    for at in [0, 1] {
        let text = |topic: &str, key: &Value, value: &Value| {
            format!("{} {} {}", topic.split_once('.').unwrap_or_default().1, comparable(key), comparable(value))
        };
        let avro = decoded(&broker, registry, &format!("{name}{at}-avro"));
        let mut avro =
            Vec::from_iter(avro.iter().map(|it| text(it["topic"].as_str().unwrap(), &it["key"], &it["value"])));
        let mut json = Vec::from_iter(broker.records(&format!("{name}{at}-json")).iter().map(|it| {
            text(&it.topic, &serde_json::from_str(it.key.as_deref().unwrap_or("null")).unwrap(), &it.json())
        }));
        avro.sort();
        json.sort();
        avro.iter().zip(&json).for_each(|(avro, json)| assert_eq!(avro, json));
        assert_eq!(avro.len(), json.len());
        for text in [["in_team", "__cascade_depth"][at], r#""later":7"#, "tableChanges", "wkb"] {
            assert!(avro.iter().any(|record| record.contains(text)), "no record has {text}");
        }
    }
}

#[test]
fn every_type_and_kind_of_record_is_the_same_as_in_json() {
    let (script, registry) = start_plain_registry();
    compare_with_json("twin", &registry);
    // Confluent's converter gives this text for Debezium's key. Any other would get another id, and so another partition.
    let key = r#"{"type":"record","name":"Key","namespace":"twin0_avro.app.team","fields":[{"name":"id","type":"int"}],"connect.name":"twin0_avro.app.team.Key"}"#;
    assert!(script.lock().schemas.contains(&("twin0-avro.app.team-key".to_owned(), key.to_owned())));
    if let Some(path) = std::env::var_os("SCHEMAS_FILE") {
        std::fs::write(path, json!(script.lock().schemas).to_string()).unwrap();
    }
}

#[test]
#[ignore = "needs integration/setup.sh heavy"]
fn heavy_a_real_registry_takes_every_schema_and_judges_a_change() {
    let (_registry, url) = start_real_registry();
    compare_with_json("real", &url);

    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let (mut sql, relay) = (server.fresh_app(), avro_relay(&server, &broker, "judged", "", &url));
    let set_level = |level: &str| {
        let request = agent().put(format!("{url}/config/judged.app.team-value")).content_type("application/json");
        request.send(json!({"compatibility": level}).to_string()).unwrap();
    };
    sql.run(&format!("{TEAMS}; INSERT INTO team VALUES (1, 'a')"));
    relay.catch_up();
    set_level("BACKWARD");
    sql.run("ALTER TABLE team ADD town INT; UPDATE team SET town = 1");
    relay.catch_up();
    sql.run("ALTER TABLE team ADD size INT NOT NULL; UPDATE team SET size = 5");
    relay.try_catch_up().stopped_with(Kind::Sink, &["`app`.`team`", r#"adds "size" without a default"#]);
    set_level("NONE");
    relay.catch_up();
    assert_eq!(decoded(&broker, &url, "judged.app.team").len(), 3);
}

#[test]
fn a_registry_that_is_away_or_refuses_loses_nothing() {
    let (server, broker, folder) = (Server::start(Brand::MariaDb), Broker::shared(), TempDir::new().unwrap());
    ["registry", "stranger"].into_iter().for_each(|name| make_certificate(folder.path(), name));
    let ((script, [plain_port, port]), metrics) = (start_stand_in(folder.path()), free_port());
    script.lock().login = Some("Basic bWU6c2VzYW1l");
    let (mut sql, relay) = (server.fresh_app(), Relay::new(&server));
    sql.run(&format!("{TEAMS}; INSERT INTO team VALUES (1, 'a')"));
    let configure = |authority: &str, password: &str| {
        let registry = format!(
            "registry = {{ url = 'https://127.0.0.1:{port}', username = 'me', password = '{password}', ca_file = '{}/{authority}.crt' }}",
            folder.path().display()
        );
        relay.set_config(&kafka_config(&broker, "moody", "debezium.encoding = 'avro'", &registry));
    };
    configure("stranger", "sesame");
    relay.try_catch_up().stopped_with(Kind::Sink, &["kafka.registry.ca_file"]);
    configure("registry", "barley");
    assert!(!relay.try_catch_up().stopped_with(Kind::Sink, &["kafka.registry.username"]).stderr.contains("barley"));
    configure("registry", "sesame");
    relay.catch_up();

    script.lock().refusal = Some(503);
    sql.run("INSERT INTO team VALUES (2, 'b'); INSERT INTO member VALUES (1, 1, 'x'); DELETE FROM team WHERE id = 1");
    let mut running = relay.start(&["--metrics", &metrics.to_string()]);
    running.wait_for_log("waiting for the schema registry");
    running.wait_until("the wait to show", |_| wait_seconds(metrics, "registry") >= 1);
    script.lock().refusal = None;
    running.wait_until("the delivery", |_| relay.status()["readers"]["kafka"]["lag_bytes"] == 0);

    script.lock().refusal = Some(409);
    sql.run("ALTER TABLE team ADD size DOUBLE NOT NULL; INSERT INTO team VALUES (3, 'c', 1)");
    running.wait().stopped_with(Kind::Sink, &["`app`.`team` at bin.0", r#"adds "size" without a default"#]);
    script.lock().refusal = None;
    relay.catch_up();
    let records = decoded(&broker, &format!("http://127.0.0.1:{plain_port}"), "moody.app.");
    let events = Vec::from_iter(records.iter().map(|record| record["value"].clone()));
    let (repairs, events): (Vec<_>, Vec<_>) = events.into_iter().partition(crate::harness::follows_ddl);
    assert_eq!(crate::relay::fixtures::summary(&repairs), ["r team 2"]);
    assert_replays(&events, &mut sql);
}

#[test]
fn a_rotated_password_and_a_look_up_that_fails_once_are_waited_out() {
    let (server, broker, (script, url)) = (Server::start(Brand::MariaDb), Broker::shared(), start_plain_registry());
    let (mut sql, relay) = (server.fresh_app(), Relay::new(&server));
    let file = relay.home().join("password");
    std::fs::write(&file, "sesame").unwrap();
    let registry = format!("registry = {{ url = '{url}', username = 'me', password_file = '{}' }}", file.display());
    relay.set_config(&kafka_config(&broker, "rotated", "debezium.encoding = 'avro'", &registry));
    sql.run(&format!("{TEAMS}; INSERT INTO team VALUES (1, 'a')"));
    // A login that may only read is refused, and then looks its schema up.
    *script.lock() = Script { login: Some("Basic bWU6c2VzYW1l"), next_statuses: vec![403, 503], ..Script::default() };
    let mut running = relay.start(&[]);
    relay.wait_for_present(&mut running, &mut sql);

    script.lock().login = Some("Basic bWU6YmFybGV5");
    sql.run("INSERT INTO member VALUES (1, 1, 'x')");
    running.wait_for_log("401");
    std::fs::write(&file, "barley").unwrap();
    relay.wait_for_present(&mut running, &mut sql);
    let records = decoded(&broker, &url, "rotated.app.");
    assert_replays(&Vec::from_iter(records.iter().map(|record| record["value"].clone())), &mut sql);
}
