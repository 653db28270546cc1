//! A start with an empty data directory, and neither a standby nor a backup.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{assert_nothing_repeats, converge, is_logged, row_records};
use crate::harness::{Brand, Relay, Server, Sql};
use crate::relay::fixtures::{many_members, purge, summary, teams};
use crate::sink::broker::Broker;
use crate::sink::{assert_valid, crash_at, kafka_config, values};

/// Publishes the tables, and returns a relay with another data directory.
fn lose_directory(server: &Server, config: &str) -> Relay {
    Relay::with_config(server, config).catch_up();
    Relay::with_config(server, config)
}

fn events_after(broker: &Broker, name: &str, is_wanted: impl Fn(&Value) -> bool) -> Vec<String> {
    let events = row_records(broker, name).into_iter().map(|(_, event)| event).filter(is_wanted);
    let mut summary = summary(&Vec::from_iter(events));
    summary.sort();
    summary
}

fn notices(broker: &Broker, name: &str) -> Vec<String> {
    let notices = values(&broker.records(&format!("__fkrelay-notice.{name}")));
    Vec::from_iter(
        notices.iter().map(|it| format!("{} {}", it["notice"].as_str().unwrap(), it["table"].as_str().unwrap())),
    )
}

fn publishes_what_can_be_known(brand: Brand, name: &str) {
    let (server, broker) = (Server::start(brand), Broker::shared());
    let mut sql = teams(&server);
    let relay = lose_directory(&server, &kafka_config(&broker, name, "", ""));
    let children = sql.column("SELECT CONCAT('d member ', id) FROM member WHERE team = 1 ORDER BY id");
    sql.run("INSERT INTO team (id) VALUES (7); DELETE FROM team WHERE id = 7; DELETE FROM team WHERE id = 1");
    relay.catch_up();
    assert_eq!(events_after(&broker, name, is_logged), ["c team 7", "d team 1", "d team 7"]);
    assert_eq!(events_after(&broker, name, |it| it["repair"] == "take_over"), children);
    assert_eq!(BTreeSet::from_iter(notices(&broker, name)), ["gap member".to_owned()].into());
    assert_valid("debezium", &values(&broker.records(&format!("{name}.app."))));
    converge(&broker, name, &mut sql, &[]);
    brand.is_mariadb().then(|| assert_nothing_repeats(&broker, name));
}

#[test]
fn the_binlogs_changes_are_published_and_the_rest_is_deleted_or_named() {
    publishes_what_can_be_known(Brand::MariaDb, "lost");
}

#[test]
fn the_same_holds_on_mysql_8_4() {
    publishes_what_can_be_known(Brand::MySql84, "lost-mysql");
}

#[test]
fn what_the_binlog_no_longer_tells_is_named_and_put_right() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mishaps = [
        ("purged", purge as fn(&mut Sql)),
        ("reset", |sql| sql.run("DO SLEEP(1); RESET MASTER")),
        ("altered", |sql| sql.run("ALTER TABLE team ADD age INT DEFAULT 3; INSERT INTO team (id) VALUES (8)")),
    ];
    for (name, mishap) in mishaps {
        let (mut sql, name) = (teams(&server), &format!("lost-{name}"));
        let relay = lose_directory(&server, &kafka_config(&broker, name, "", ""));
        sql.run("DELETE FROM team WHERE id = 1");
        mishap(&mut sql);
        crash_at(&relay, "kafka-sweeping:1");
        relay.catch_up();
        converge(&broker, name, &mut sql, &[]);
        assert_nothing_repeats(&broker, name);
        assert_eq!(notices(&broker, name)[..2], ["unknown_change member", "unknown_change team"]);
    }
}

#[test]
fn a_replaced_instance_that_starts_again_replays_nothing() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let (mut sql, config) = (teams(&server), kafka_config(&broker, "replaced", "", ""));
    sql.run("CREATE TABLE visit (day INT); INSERT INTO visit VALUES (1), (1), (2)");
    let [old, new] = [(); 2].map(|()| Relay::with_config(&server, &config));
    for (relay, id) in [(&old, 7), (&new, 8), (&old, 9), (&new, 10)] {
        relay.catch_up();
        sql.run(&format!("INSERT INTO team (id) VALUES ({id}); INSERT INTO visit VALUES (1)"));
    }
    old.catch_up();
    let counts = ["team", "visit"].map(|it| broker.records(&format!("replaced.app.{it}")).len().to_string());
    assert_eq!(counts, ["team", "visit"].map(|it| sql.value(&format!("SELECT COUNT(*) FROM {it}"))));
}

#[test]
fn a_released_cursor_is_the_names_too() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = teams(&server);
    let relay = lose_directory(&server, &kafka_config(&broker, "released", "", ""));
    let last = broker.records("__fkrelay-cursor.released").pop().unwrap();
    let (cursor, place) = (&last.json()["cursor"], &last.json()["place"]);
    let place = json!({"source": place["source"], "batches": place["batches"], "split": null});
    broker.produce(
        &last.topic,
        &last.key.unwrap(),
        &json!({"cursor": cursor, "instance": 1, "place": place}).to_string(),
    );
    sql.run("DELETE FROM team WHERE id = 1");
    relay.catch_up();
    converge(&broker, "released", &mut sql, &[]);
    assert_eq!(assert_nothing_repeats(&broker, "released"), 1);
}

#[test]
fn each_format_gets_its_kind_of_delete() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    for (name, output, expected) in [
        ("gone-schemas", "debezium.schemas = true", &[r#""field":"repair""#, "tombstone"][..]),
        ("gone-flat", "flatten.enabled = true", &["tombstone"]),
        ("gone-marked", "flatten = { enabled = true, deletes = 'rewrite' }", &[r#""__deleted":"true""#]),
        ("gone-maxwell", "format = 'maxwell'\ntopic = '{name}.all'", &[r#""type":"delete""#]),
        // Another shard's rows could look just like this one's.
        ("gone-shared", "format = 'maxwell'\ntopic = 'gone-shared.all'", &[]),
    ] {
        let mut sql = teams(&server);
        let relay = lose_directory(&server, &kafka_config(&broker, name, output, ""));
        let is_row = |value: &String| !value.contains("bootstrap-start") && !value.contains("bootstrap-complete");
        let records =
            || broker.records(&format!("{name}.")).into_iter().filter(|it| it.value.as_ref().is_none_or(is_row));
        let before = Vec::from_iter(records());
        sql.run("SET sql_log_bin = 0; DELETE FROM member WHERE id = 2");
        relay.catch_up();
        let new = Vec::from_iter(records().filter(|it| !before.contains(it)));
        assert_eq!(new.len(), expected.len(), "{name}: {new:?}");
        for (record, text) in new.iter().zip(expected) {
            assert!(record.value.as_deref().unwrap_or("tombstone").contains(text), "{name}: {record:?}");
            assert!(record.key.as_ref().unwrap().contains(r#"id":2}"#));
        }
        assert_eq!(notices(&broker, name).is_empty(), !expected.is_empty());
    }
}

#[test]
fn a_half_restored_source_empties_no_consumer_until_a_restart_says_so() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = many_members(&server, 300);
    let relay = lose_directory(&server, &kafka_config(&broker, "half", "", ""));
    sql.run("DELETE FROM member; DO SLEEP(1); RESET MASTER");
    assert!(relay.try_catch_up().succeeded().stderr.contains("which are not deleted"));
    assert_eq!(events_after(&broker, "half", |it| it["op"] == "d"), [""; 0]);
    relay.catch_up();
    converge(&broker, "half", &mut sql, &[]);
}
