//! What reaches Kafka through crashes, outages, rivals and refusals.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fkrelay::Kind;
use serde_json::Value;

use super::broker::Broker;
use super::{TEAMS, kafka_config, kafka_relay, values, wait_for_record};
use crate::harness::{Brand, Relay, Running, Server, Sql, assert_replays, free_port, http_get, is_row_change, scale};

/// Step `n` of a load, which returns how many events it is to give.
fn write_step(sql: &mut Sql, n: u64) -> usize {
    sql.run(&format!(
        "BEGIN; INSERT INTO team VALUES ({n}, 'new');
        INSERT INTO member SELECT {n} * 10 + seq, {n}, 'note' FROM seq_0_to_9;
        UPDATE team SET name = 'named' WHERE id = {n}; COMMIT"
    ));
    let (statement, events) = match n % 3 {
        0 => ("UPDATE team SET name = 'kept'", 1),
        1 => ("DELETE FROM team", 11),
        _ => ("UPDATE team SET id = -id", 12),
    };
    sql.run(&format!("{statement} WHERE id = {n}"));
    12 + events
}

/// A repeated or missing event breaks the replay, unless it is one of a pair that cancels: hence the count.
#[track_caller]
fn assert_exactly_once(broker: &Broker, name: &str, sql: &mut Sql, expected: usize) -> Vec<Value> {
    let mut events = values(&broker.records(&format!("{name}.app.")));
    events.retain(is_row_change);
    assert_eq!(events.len(), expected);
    assert_replays(&events, sql);
    events
}

fn crash_at(relay: &Relay, point: &str) {
    let crashed = Running::start(relay.command("run").args(["--until", "caught-up"]).env("CRASH_POINT", point)).wait();
    assert!(crashed.code.is_none() && crashed.stderr.contains("crash point"), "{point}: {}", crashed.stderr);
}

#[test]
fn topics_rebuild_the_tables_in_both_modes() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    for delivery in ["exactly-once", "at-least-once"] {
        let mut sql = server.fresh_app();
        sql.run(TEAMS);
        sql.run(
            "CREATE TABLE visit (member INT, FOREIGN KEY (member) REFERENCES member (id) ON DELETE SET NULL);
            INSERT INTO team VALUES (0, 'first'); INSERT INTO member VALUES (0, 0, 'é'); INSERT INTO visit VALUES (0), (0)",
        );
        let kafka = format!("delivery = '{delivery}'\npartitions = 5\ncompression = 'zstd'");
        let relay = Relay::with_config(&server, &kafka_config(&broker, delivery, "", &kafka));
        assert!(relay.catch_up().is_empty(), "nothing goes to stdout");
        let written: usize = (1..20).map(|n| write_step(&mut sql, n)).sum();
        sql.run("DELETE FROM team WHERE id = 0");
        relay.catch_up();
        relay.catch_up();

        let events = assert_exactly_once(&broker, delivery, &mut sql, 4 + written + 4);
        let records = broker.records(&format!("{delivery}.app."));
        let deletes = events.iter().filter(|event| event["op"] == "d").count();
        assert_eq!(records.iter().filter(|record| record.value.is_none()).count(), deletes);
        assert!(broker.topics(&format!("{delivery}.app.")).into_values().eq([5; 3]));
    }
}

#[test]
fn every_crash_point_leaves_each_change_once() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let relay = kafka_relay(&server, &broker, "points", "");
    relay.catch_up();
    // A connection's first transaction only claims the name, so the second has the records.
    let points = [
        "kafka-after-fencing:1",
        "kafka-after-commit:1",
        "sink-after-read:2",
        "kafka-after-begin:2",
        "kafka-after-send:7",
        "kafka-before-commit:2",
        "kafka-after-commit:2",
    ];
    let mut expected = 0;
    for (n, point) in (1..).zip(points) {
        expected += write_step(&mut sql, n);
        crash_at(&relay, point);
    }
    relay.catch_up();
    assert_exactly_once(&broker, "points", &mut sql, expected);
}

#[test]
fn a_transaction_is_split_only_when_it_outlasts_the_timeout() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    sql.run("INSERT INTO team VALUES (0, 'all'); INSERT INTO member VALUES (0, 0, '')");
    let config = |kafka| kafka_config(&broker, "split", "debezium.transactions = true", kafka);
    let relay = Relay::with_config(&server, &config(""));
    relay.catch_up();
    const ROWS: usize = 3_000;
    sql.run(&format!("INSERT INTO member SELECT seq, 0, REPEAT('x', 100) FROM seq_1_to_{ROWS}"));
    crash_at(&relay, &format!("kafka-after-send:{ROWS}"));
    // One record at a time, each lingering for a millisecond, makes the transaction last seconds.
    let slow = "transaction_timeout = '2s'\nproperties = { 'queue.buffering.max.messages' = 1 }";
    assert_eq!(broker.records("split.app.member").len(), 1);
    relay.set_config(&config(slow));
    crash_at(&relay, "kafka-after-commit:2");
    relay.set_config(&config(""));
    crash_at(&relay, "kafka-after-commit:1");
    assert!((2..ROWS).contains(&broker.records("split.app.member").len()));

    relay.catch_up();
    let events = assert_exactly_once(&broker, "split", &mut sql, ROWS + 2);
    let mut order: Vec<_> = events.iter().filter_map(|event| event["transaction"]["total_order"].as_u64()).collect();
    order.sort_unstable();
    assert!(order.into_iter().eq(1..=ROWS as u64));
    assert_eq!(broker.records("split.transaction").len(), 2);
}

#[test]
fn without_a_broker_the_log_fills_the_lag_grows_and_a_stop_is_clean() {
    let (server, broker, port) = (Server::start(Brand::MariaDb), Broker::shared(), free_port());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let metric = |name: &str| {
        let line = format!("fkrelay_sink_{name}{{sink=\"kafka\"}} ");
        let (_, page) = http_get(port, "/metrics");
        page.lines().find_map(|it| it.strip_prefix(&line)).map_or(0, |value| value.parse::<usize>().unwrap())
    };
    let relay = kafka_relay(&server, &broker, "absent", "");
    let mut running = relay.start(&["--metrics", &port.to_string(), "--kafka", &format!("127.0.0.1:{}", free_port())]);
    running.wait_for_log("waiting for Kafka");
    running.wait_until("the first lag", |_| metric("lag_bytes") > 0);
    let before = metric("lag_bytes");
    let expected = write_step(&mut sql, 1);
    running.wait_until("the lag to grow", |_| metric("lag_bytes") > before && metric("lag_seconds") >= 2);
    running.terminate().succeeded();

    let mut running = relay.start(&["--metrics", &port.to_string()]);
    running.wait_until_following();
    running.wait_until("delivery", |_| metric("records_total") > expected && metric("lag_bytes") == 0);
    assert_exactly_once(&broker, "absent", &mut sql, expected);
}

#[test]
fn a_topic_that_cannot_be_had_stops_the_sink() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    server.fresh_app().run(&format!("{TEAMS}; INSERT INTO team VALUES (1, 'a')"));
    let relay = Relay::new(&server);
    for (kafka, remedy) in [
        ("topic_properties = { 'cleanup.policy' = 'never' }", "kafka.topic_properties"),
        ("create_topics = false", "kafka.create_topics"),
    ] {
        relay.set_config(&kafka_config(&broker, "missing", "schema_changes = false", kafka));
        relay.try_catch_up().stopped_with(Kind::Sink, &["missing.app.team", remedy]);
    }
}

/// `KAFKA_KILLS=50 KAFKA_RESTARTS=3` is the long run.
#[test]
fn random_kills_and_broker_restarts_leave_each_change_once() {
    let (kills, restarts) = (scale("KAFKA_KILLS", 6), scale("KAFKA_RESTARTS", 1));
    let (server, mut broker) = (Server::start(Brand::MariaDb), Broker::start());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    // Short enough for an outage to outlast it.
    let relay = Relay::with_config(&server, &kafka_config(&broker, "kills", "", "transaction_timeout = '4s'"));
    relay.catch_up();
    let (is_done, mut random) = (AtomicBool::new(false), fastrand::Rng::with_seed(scale("SEED", 1)));
    let expected = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let steps = (1..).take_while(|_| !is_done.load(Ordering::Relaxed));
            steps.inspect(|_| std::thread::sleep(Duration::from_millis(30))).map(|n| write_step(&mut sql, n)).sum()
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for kill in 1..=kills {
                let mut running = relay.start(&[]);
                // Most kills are to land among the commits, and some while it starts.
                if random.u8(..5) > 0 {
                    running.wait_for_log("publishing to Kafka");
                }
                if kill * restarts / kills > (kill - 1) * restarts / kills {
                    running.wait_for_log("publishing to Kafka");
                    broker.kill();
                    running.wait_for_log("waiting for Kafka");
                    broker.start_again();
                    let marker = format!("restart {kill}");
                    server.sql().run(&format!("CREATE TABLE app.`{marker}` (id INT)"));
                    wait_for_record(&mut running, &broker, "kills", &marker);
                }
                std::thread::sleep(Duration::from_millis(random.u64(..600)));
                assert!(!running.has_ended(), "{}", running.stderr());
                running.kill();
            }
        }));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        writer.join().unwrap()
    });
    relay.catch_up();
    assert_exactly_once(&broker, "kills", &mut sql, expected);
    println!("{expected} events, each once, after {kills} kills and {restarts} broker restarts");
}

#[test]
fn a_second_relay_of_the_same_name_fences_the_first() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let relays = [(); 2].map(|()| kafka_relay(&server, &broker, "rivals", ""));
    let [first, mut second] = relays.each_ref().map(|relay| {
        let mut running = relay.start(&[]);
        running.wait_for_log("publishing to Kafka");
        running
    });
    let expected = write_step(&mut sql, 1) + write_step(&mut sql, 3);
    first.wait().stopped_with(Kind::Sink, &["fenced", "rivals"]);
    wait_for_record(&mut second, &broker, "rivals.app.team", r#""id":3,"name":"kept""#);
    second.terminate().succeeded();
    assert_exactly_once(&broker, "rivals", &mut sql, expected);
}

#[test]
fn a_record_that_is_too_large_stops_the_sink_until_the_remedy() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let config = |output, kafka| kafka_config(&broker, "large", output, kafka);
    let relay = Relay::with_config(&server, &config("debezium.schemas = true", ""));
    relay.catch_up();
    sql.run("INSERT INTO member VALUES (6, NULL, 'small'), (7, NULL, REPEAT('x', 1500000)), (8, NULL, 'small')");
    let mentions = ["`app`.`member`", r#"key {"id":7}"#, "max.message.bytes"];
    relay.try_catch_up().stopped_with(Kind::Sink, &mentions);
    // Now it passes the producer, and the broker refuses it.
    relay.set_config(&config("", "max_record_size = '4MiB'\ncompression = 'none'"));
    relay.try_catch_up().stopped_with(Kind::Sink, &mentions);
    assert_eq!(broker.records("large.app."), []);
    relay.set_config(&config(
        "topic = 'large.roomy'",
        "max_record_size = '4MiB'\ntopic_properties.max.message.bytes = 4194304",
    ));
    relay.catch_up();
    assert_replays(&values(&broker.records("large.roomy")), &mut sql);
}
