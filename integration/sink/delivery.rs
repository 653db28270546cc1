//! What reaches Kafka through crashes and outages.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::broker::Broker;
use super::{
    SLOW, TEAMS, assert_exactly_once, crash_after_a_split, crash_at, kafka_config, kafka_relay, values,
    wait_for_record, write_step,
};
use crate::harness::{Brand, Relay, Server, free_port, http_get, scale};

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
    assert_eq!(broker.records("split.app.member").len(), 1);
    relay.set_config(&config(SLOW));
    crash_after_a_split(&relay);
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
fn maxwells_markers_and_offsets_hold_across_a_split_inside_one_event() {
    const ROWS: u64 = 2_000;
    let (server, broker) =
        (Server::start_with(Brand::MariaDb, &["--binlog-row-event-max-size=65536"]), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(&format!("CREATE TABLE narrow (id INT PRIMARY KEY); INSERT INTO narrow SELECT seq FROM seq_1_to_{ROWS}"));
    broker.create_topic("narrow.rows");
    let config = |kafka| kafka_config(&broker, "narrow", "format = 'maxwell'\ntopic = 'narrow.rows'", kafka);
    let relay = Relay::new(&server);
    let deliver_in_two_parts = || {
        let before = broker.records("narrow.rows").len();
        relay.set_config(&config(SLOW));
        crash_after_a_split(&relay);
        relay.set_config(&config(""));
        crash_at(&relay, "kafka-after-commit:1");
        assert!((2..ROWS as usize).contains(&(broker.records("narrow.rows").len() - before)));
        relay.catch_up();
        values(&broker.records("narrow.rows")[before..])
    };
    let ids = |events: &[serde_json::Value]| events.iter().filter_map(|it| it["data"]["id"].as_u64()).eq(1..=ROWS);

    let snapshot = deliver_in_two_parts();
    assert!(ids(&snapshot) && snapshot.len() as u64 == ROWS + 2);
    sql.run("DELETE FROM narrow ORDER BY id");
    let deletes = deliver_in_two_parts();
    assert!(ids(&deletes) && deletes.iter().filter_map(|it| it["xoffset"].as_u64()).eq(0..ROWS - 1));
    assert_eq!(deletes[ROWS as usize - 1]["commit"], true);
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
    running.wait_until_following();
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
