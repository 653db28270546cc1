//! Kafka Connect as a reader of records with schema blocks.

use std::fs;

use serde_json::Value;

use super::broker::{Broker, java};
use super::{assert_valid, kafka_relay, run_section, values};
use crate::harness::{Brand, Server, project_file, run};

#[test]
fn json_converter_reads_every_key_and_value_and_writes_them_back_unchanged() {
    let (server, broker) = (Server::start(Brand::MariaDb11), Broker::shared());
    let mut sql = server.fresh_app();
    run_section(&mut sql, "tables", 0);
    run_section(&mut sql, "rows", 0);
    sql.run(
        "CREATE TABLE host (id UUID PRIMARY KEY, four INET4, six INET6 NOT NULL DEFAULT '::1', secret INT);
        CREATE TABLE port (host UUID, FOREIGN KEY (host) REFERENCES host (id) ON DELETE SET NULL);
        CREATE TABLE lot (id INT PRIMARY KEY); INSERT INTO lot VALUES (1), (8);
        INSERT INTO host VALUES (UUID(), '10.0.0.1', 'fe80::1', 5); INSERT INTO port SELECT id FROM host",
    );
    let output = "mask_columns = ['app.host.secret']
        debezium = { schemas = true, truncates = true, transactions = true, heartbeat = '1h' }
        [shadow]\nsmall_table_size = '0'";
    let relay = kafka_relay(&server, &broker, "connect", output);
    relay.catch_up();
    run_section(&mut sql, "changes", 0);
    run_section(&mut sql, "cascade", 0);
    sql.run(
        "ALTER TABLE pair ADD FOREIGN KEY (v) REFERENCES lot (id) ON DELETE CASCADE;
        DELETE FROM lot; DELETE FROM host",
    );
    relay.catch_up();

    let records =
        ["connect", "__debezium-heartbeat.connect", "__fkrelay-notice.connect"].map(|it| broker.records(it)).concat();
    assert_valid("debezium", &values(&records));
    let lines: Vec<_> = records.iter().flat_map(|record| [&record.key, &record.value]).flatten().cloned().collect();
    for text in
        ["in_team", "gap", "set_null", "fe80::1", "Heartbeat", "tableChanges", r#""op":"t""#, r#""status":"END""#]
    {
        assert!(lines.iter().any(|line| line.contains(text)), "no record has {text}");
    }
    let path = relay.home().join("records");
    fs::write(&path, lines.join("\n")).unwrap();
    let converted = run(java("kafka", true).arg(project_file("integration/peers/ConnectRoundTrip.java")).arg(path));
    assert_eq!(converted.lines().count(), lines.len());
    for (ours, theirs) in lines.iter().zip(converted.lines()) {
        assert_eq!(serde_json::from_str::<Value>(ours).unwrap(), serde_json::from_str::<Value>(theirs).unwrap());
    }
}
