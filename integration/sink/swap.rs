//! Taking over from a real Debezium or Maxwell.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fkrelay::internals::base::Kind;
use serde_json::{Value, json};

use super::broker::Broker;
use super::peers::{Peer, Target};
use super::{copy_folder, kafka_relay, values, wait_for_record};
use crate::harness::{Brand, Finished, Relay, Running, Server, Tables, fkrelay, is_row_change, run};
use crate::relay::fixtures::{summary, teams, wait_for_change};

const WAITING: &str = "mode = 'take-over'";

fn take_over(relay: &Relay, flags: &[&str], offset: &Value) -> Finished {
    let file = relay.home().join("offset.json");
    fs::write(&file, json!({"offsets": [{"partition": {"server": "old"}, "offset": offset}]}).to_string()).unwrap();
    Running::start(relay.command("take-over").arg("--offset").arg(file).args(flags)).wait()
}

/// Three statements in one transaction, of which the second has two events. It returns their changes.
fn write_round(sql: &mut crate::harness::Sql, round: u32) -> Vec<String> {
    let (team, first) = (100 + round, 1000 * round);
    let members = Vec::from_iter((first..first + 50).map(|id| format!("({id}, {team}, REPEAT('n', 200))")));
    sql.run(&format!(
        "BEGIN; INSERT INTO team VALUES ({team}); INSERT INTO member VALUES {};
         UPDATE member SET name = 'round {round}' WHERE id IN ({first}, {first} + 1); COMMIT",
        members.join(",")
    ));
    let members = (first..first + 50).map(|id| format!("c member {id}"));
    [format!("c team {team}")]
        .into_iter()
        .chain(members)
        .chain([first, first + 1].map(|id| format!("u member {id}")))
        .collect()
}

/// With `is_talkative`, Debezium asks for each statement's text, and sends heartbeats as often as it can.
fn swap(brand: Brand, is_talkative: bool) {
    let (flags, more): (&[&str], _) =
        if is_talkative { (&["--include-query"], "include.query=true\nheartbeat.interval.ms=1") } else { (&[], "") };
    let (server, broker, name) = (Server::start(brand), Broker::shared(), format!("swap-{brand:?}-{is_talkative}"));
    let mut sql = teams(&server);
    let relay = kafka_relay(&server, &broker, &name, WAITING);
    let offsets = relay.home().join("offsets");
    let properties = format!("topic.prefix={name}\nrunner.offsets={}\nrunner.last-id=3020\n{more}", offsets.display());
    let mut debezium = Peer::debezium(brand, server.port, Target::Kafka(&broker), &properties, true);
    wait_for_record(&mut debezium.process, &broker, &format!("{name}.app.team"), r#""snapshot":"last""#);
    write_round(&mut sql, 1);
    relay.catch_up();
    let spare = Relay::new(&server);
    copy_folder(&relay.data_dir(), &spare.data_dir());
    let mut running = relay.start(&[]);
    running.wait_for_log("ready to take over");

    let mut changes = write_round(&mut sql, 2);
    sql.run("FLUSH BINARY LOGS; ALTER TABLE team COMMENT 'a'");
    changes.extend((3..5).flat_map(|round| write_round(&mut sql, round)));
    debezium.process.wait_until("Debezium to stop within an event", |it| it.stdout().contains("stopped"));
    sql.run("DELETE FROM team WHERE id IN (1, 103)");
    // Each line has an offset after what its record was.
    let offsets = crate::harness::parse_lines(&fs::read_to_string(offsets).unwrap());
    let offset_after = |record: &str| &offsets.iter().rfind(|it| it[0] == record).unwrap()[1];
    take_over(&relay, flags, &offsets[0][1]).stopped_with(Kind::Config, &["still taking its snapshot"]);
    take_over(&relay, flags, offset_after("c 1020")).stopped_with(Kind::Config, &["start the old program again"]);
    let mut elsewhere = offset_after("c 3020").clone();
    elsewhere["event"] = json!(elsewhere["event"].as_u64().unwrap() - 1);
    take_over(&relay, flags, &elsewhere).stopped_with(Kind::WrongSource, &["does not fit"]);
    elsewhere = offset_after("c 3020").clone();
    elsewhere["gtids"] = offset_after("c 1020")["gtids"].clone();
    take_over(&relay, flags, &elsewhere).stopped_with(Kind::WrongSource, &["its GTIDs"]);
    take_over(&relay, flags, offset_after("c 3020")).succeeded();
    running.kill();
    write_round(&mut sql, 5);
    relay.catch_up();

    // Any repeat or loss breaks the replay.
    let (events, server_rows) = (values(&broker.records(&format!("{name}.app."))), Tables::read(&mut sql));
    let mut replayed = server_rows.emptied();
    events.iter().try_for_each(|event| replayed.apply(event)).and(replayed.require_equal(&server_rows)).unwrap();
    assert_eq!(events.iter().filter(|event| event["op"] == "r").count(), 7);
    assert_eq!(events.iter().filter(|event| event["cascade"].is_object()).count(), 52);
    assert_eq!(events.iter().filter(|event| is_row_change(event)).count(), 7 + 5 * 53 + 54);

    // The same from other places: the ends of events, of statements and of transactions, and DDL.
    let places = ["c 102", "c 2000", "c 2037", "c 2038", "c 2039", "c 2049", "u 2000", "u 2001", "ddl", "c 103"];
    let index_of = |record: &str| offsets.iter().rposition(|it| it[0] == record).unwrap();
    let heartbeats = Vec::from_iter((index_of("c 102")..offsets.len()).filter(|&at| offsets[at][0] == "heartbeat"));
    assert_eq!(heartbeats.is_empty(), !is_talkative);
    for at in places.map(index_of).into_iter().chain(heartbeats.into_iter().take(12)) {
        let other = Relay::with_config(&server, &format!("[output]\nschema_changes = true\n{WAITING}"));
        copy_folder(&spare.data_dir(), &other.data_dir());
        fs::rename(other.data_dir().join("log/cursor-kafka.json"), other.data_dir().join("log/cursor-stdout.json"))
            .unwrap();
        let mut running = other.start(&[]);
        running.wait_for_log("ready to take over");
        take_over(&other, flags, &offsets[at][1]).succeeded();
        wait_for_change(&mut running, "u member 4001");
        let rows = offsets[index_of("c 102")..=at].iter().filter(|it| it[0] != "ddl" && it[0] != "heartbeat").count();
        let events = running.events();
        assert!(summary(&events).starts_with(&changes[rows..]), "after {}: {:?}", offsets[at], summary(&events));
        assert_eq!(events.iter().any(|event| event["ddl"].is_string()), at < index_of("ddl"), "after {}", offsets[at]);
    }
}

#[test]
fn debezium_hands_over_within_a_transaction_on_mariadb() {
    swap(Brand::MariaDb, false);
    swap(Brand::MariaDb, true);
}

#[test]
fn debezium_hands_over_within_a_transaction_on_mysql() {
    swap(Brand::MySql, true);
}

#[test]
fn maxwell_hands_over_under_writes_with_an_imported_config() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let (mut sql, relay) = (teams(&server), Relay::new(&server));
    let (settings, brokers) = (relay.home().join("config.properties"), broker.address());
    let text = format!("host=127.0.0.1\nproducer=kafka\nkafka.bootstrap.servers={brokers}\nkafka_topic=swap-maxwell");
    fs::write(&settings, text).unwrap();
    relay.set_config(&run(fkrelay().args(["import", "maxwell"]).arg(settings)));
    broker.create_topic("swap-maxwell");
    let mut maxwell =
        Peer::maxwell(&server, server.port, Target::Kafka(&broker), &["--kafka_topic=swap-maxwell"], true);
    let mut running = relay.start(&[]);
    running.wait_for_log("ready to take over");

    let is_done = Arc::new(AtomicBool::new(false));
    let (mut writer, is_told) = (server.sql(), Arc::clone(&is_done));
    let writes = std::thread::spawn(move || {
        let ids = (100..).take_while(|_| !is_told.load(Ordering::Relaxed));
        Vec::from_iter(ids.inspect(|id| {
            writer.run(&format!("INSERT INTO app.member VALUES ({id}, 3, 'member {id}')"));
            std::thread::sleep(Duration::from_millis(10));
        }))
    });
    wait_for_record(&mut maxwell.process, &broker, "swap-maxwell", "member 150");
    maxwell.process.terminate();
    let from_maxwell = broker.records("swap-maxwell").len();
    sql.run("DELETE FROM team WHERE id = 1");
    let position = sql.value("SELECT CONCAT(binlog_file, ':', binlog_position) FROM maxwell.positions");
    run(relay.command("take-over").args(["--position", &position]));
    wait_for_record(&mut running, &broker, "swap-maxwell", &format!("member {}", 200 + from_maxwell));
    is_done.store(true, Ordering::Relaxed);
    let written = writes.join().unwrap();
    running.terminate().succeeded();
    relay.catch_up();

    let events = values(&broker.records("swap-maxwell"));
    let ids = |kind: &str| {
        Vec::from_iter(events.iter().filter(|it| it["type"] == kind).map(|it| it["data"]["id"].as_u64().unwrap()))
    };
    assert_eq!(ids("insert"), written);
    assert_eq!((ids("delete"), events.len()), (vec![1, 2, 1], written.len() + 3));
}

#[test]
fn a_position_between_transactions_is_taken_once() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::with_config(&server, &format!("[output]\nformat = 'maxwell'\n{WAITING}"));
    let at = |position: &str| Running::start(relay.command("take-over").args(["--position", position])).wait();
    assert!(relay.catch_up().is_empty());
    sql.run("DELETE FROM team WHERE id = 1");
    let position = sql.0.binlog_status().unwrap().position.to_string();
    at(&position).stopped_with(Kind::Connection, &["no fkrelay is running"]);
    let mut running = relay.start(&[]);
    running.wait_for_log("ready to take over");
    at("bin.000009:4").stopped_with(Kind::WrongSource, &["binlog ends at"]);
    at("nonsense").stopped_with(Kind::Config, &["not a position"]);
    let (file, offset) = position.split_once(':').unwrap();
    let unfinished = json!({"file": file, "pos": offset, "incremental_snapshot_collections": r#"[{"id":"app.team"}]"#});
    take_over(&relay, &[], &unfinished).stopped_with(Kind::Config, &["incremental snapshot"]);
    at(&position).succeeded();
    at(&position).succeeded();
    sql.run("DELETE FROM team WHERE id = 2");
    at(&sql.0.binlog_status().unwrap().position.to_string()).stopped_with(Kind::Config, &["taken over already"]);
    running.wait_until("the cascade", |it| it.events().len() == 2);
    assert_eq!(Vec::from_iter(running.events().iter().map(|it| it["data"]["id"].clone())), [3, 2]);
}
