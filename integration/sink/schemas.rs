//! The types and defaults in schemas, which Connect puts in the place of values.

use serde_json::{Value, json};

use super::avro::{avro_relay, start_plain_registry};
use super::broker::Broker;
use super::registries::decoded;
use crate::harness::{Brand, Relay, Server};

/// Each is worded otherwise than the server stores it.
const DEFAULTS: [&str; 20] = [
    "TIMESTAMP NOT NULL DEFAULT '2020-07-01 12:00:00'",
    "YEAR DEFAULT 69",
    "YEAR DEFAULT '0'",
    "ENUM('a', 'B') DEFAULT 'b'",
    "SET('a', 'b') DEFAULT 'B,a'",
    "DECIMAL(5, 2) DEFAULT 1.236",
    "DECIMAL(5, 2) DEFAULT '1e2'",
    "INT DEFAULT 1.6",
    "INT DEFAULT ' 7'",
    "DATE DEFAULT 20200102",
    "DATETIME DEFAULT '2020-1-2T3:4:5'",
    "TIME DEFAULT '10:30'",
    "TIME(2) DEFAULT 100",
    "DOUBLE(5, 2) DEFAULT 1.236",
    "CHAR(4) DEFAULT 'a  '",
    "BINARY(3) DEFAULT 'a'",
    "VARCHAR(4) DEFAULT 0x41",
    "VARCHAR(4) DEFAULT 007",
    "BIT(9) DEFAULT 'a'",
    "VARCHAR(4) CHARSET latin1 DEFAULT 'é'",
];

fn row_fields(event: &Value) -> &[Value] {
    event["schema"]["fields"][0]["fields"].as_array().unwrap()
}

#[test]
fn a_default_from_the_stream_is_the_snapshots_and_what_rows_get() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let (mut sql, config) = (server.fresh_app(), "output.debezium.schemas = true");
        let relay = Relay::with_config(&server, config);
        relay.catch_up();
        let columns = String::from_iter(DEFAULTS.iter().enumerate().map(|(at, column)| format!(", c{at} {column}")));
        sql.run(&format!(
            "SET time_zone = '+02:00'; CREATE TABLE t (id INT PRIMARY KEY DEFAULT 1{columns}, set_later YEAR);
             ALTER TABLE t ALTER set_later SET DEFAULT 70; SET time_zone = '-05:00'; ALTER TABLE t ADD KEY (c1); INSERT INTO t () VALUES ()"
        ));
        let event = relay.catch_up().pop().unwrap();
        let is_wrong = |field: &&Value| field["default"] != event["payload"]["after"][field["field"].as_str().unwrap()];
        assert_eq!(Vec::from_iter(row_fields(&event).iter().filter(is_wrong)), [&Value::Null; 0], "{brand:?}");
        assert_eq!(row_fields(&Relay::with_config(&server, config).catch_up()[0]), row_fields(&event), "{brand:?}");
    }
}

#[test]
fn avro_has_true_numbers_and_no_default_that_would_replace_a_null() {
    let (server, broker, (script, registry)) = (Server::start(Brand::MySql), Broker::shared(), start_plain_registry());
    server.fresh_app().run(
        "CREATE TABLE 2fa (id BIGINT UNSIGNED PRIMARY KEY, seen TIMESTAMP NULL DEFAULT CURRENT_TIMESTAMP, pin VARCHAR(9) NOT NULL DEFAULT 'secret');
         INSERT INTO 2fa VALUES (18446744073709551615, NULL, 'x')",
    );
    avro_relay(&server, &broker, "truthful", "mask_columns = ['.*pin']", &registry).catch_up();
    // Bytes come out in Base64, here of 0x00ff...ff.
    assert_eq!(decoded(&broker, &registry, "truthful.app.")[0]["key"], json!({"id": "AP//////////"}));
    let (_, schema) =
        script.lock().schemas.iter().find(|(subject, _)| subject == "truthful.app.2fa-value").unwrap().clone();
    let schema: Value = serde_json::from_str(&schema).unwrap();
    let fields = &schema["fields"][0]["type"][1]["fields"];
    assert_eq!(
        [&schema["namespace"], &fields[1]["default"], &fields[2]["default"]],
        [&json!("truthful.app.2fa"), &Value::Null, &json!("")]
    );
}

#[test]
fn booleans_stay_true_and_false_through_a_migration_and_a_jump() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run("CREATE TABLE t (id INT PRIMARY KEY, old BOOLEAN, tiny TINYINT(1))");
    let relay = Relay::with_config(
        &server,
        "output = { boolean_columns = ['app.t.(old|id)'], debezium.booleans = 'declared' }",
    );
    relay.catch_up();
    sql.run("ALTER TABLE t ADD new BOOL");
    relay.ask("migrate", &["app.t", "--alter", "MODIFY id BIGINT", "--execute"]).succeeded();
    sql.run("INSERT INTO t VALUES (1, 2, 1, 0)");
    let row = json!({"id": 1, "old": true, "tiny": 1, "new": false});
    assert_eq!(relay.catch_up().pop().unwrap()["after"], row);
    sql.run("FLUSH TABLES; INSERT INTO t VALUES (2, 2, 1, 0)");
    crate::relay::fixtures::purge(&mut sql);
    relay.ask("verify", &["--repair"]).succeeded();
    assert_eq!(relay.catch_up().pop().unwrap()["after"]["new"], false);
}
