//! Brokers that are slow, frozen or unable: fkrelay gets through, or says what it is waiting for.

use std::time::Instant;

use super::broker::Broker;
use super::{
    TEAMS, assert_exactly_once, end_within, kafka_config, status, wait_for_record, wait_seconds, within, write_step,
};
use crate::harness::{Brand, Relay, Server, ask_to_end, free_port, freeze, scale, thaw};

/// `KAFKA_QUOTA=700000 KAFKA_TIMEOUT=60 KAFKA_ROWS=64000` is the long run, with the default time-out.
#[test]
fn a_snapshot_gets_through_a_quota() {
    let (quota, timeout, rows) = (scale("KAFKA_QUOTA", 200_000), scale("KAFKA_TIMEOUT", 6), scale("KAFKA_ROWS", 3_000));
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    sql.run(&format!("INSERT INTO member SELECT seq, NULL, HEX(RANDOM_BYTES(500)) FROM seq_1_to_{rows}"));
    broker.set_quota("fkrelay-quota", quota);
    let kafka = format!("transaction_timeout = '{timeout}s'\ncompression = 'none'");
    let relay = Relay::with_config(&server, &kafka_config(&broker, "quota", "", &kafka));
    let began = Instant::now();
    let finished = end_within(30 + 3 * rows * 1_500 / quota, relay.start(&["--until", "caught-up"])).succeeded();
    println!("{rows} rows in {:.0?}:\n{}", began.elapsed(), finished.stderr);
    assert_exactly_once(&broker, "quota", &mut sql, rows as usize);
}

#[test]
fn a_missing_transaction_log_is_named_with_its_remedy() {
    let (server, port) = (Server::start(Brand::MariaDb), free_port());
    let defaults = "transaction.state.log.replication.factor=3
        transaction.state.log.min.isr=2
        offsets.topic.replication.factor=3";
    let mut broker = Broker::start_with(defaults, &[], true);
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let relay = Relay::with_config(&server, &kafka_config(&broker, "lone", "", ""));
    let mut running = relay.start(&["--metrics", &port.to_string()]);
    running.wait_until_following();
    let expected = write_step(&mut sql, 1);
    let remedy = "lower the broker's transaction.state.log.replication.factor and transaction.state.log.min.isr";
    within(60, &mut running, remedy, |it| it.stderr().contains(remedy) && status(&relay).contains(remedy));
    assert!(wait_seconds(port, "kafka") >= 3);

    broker.kill();
    broker.add_properties("transaction.state.log.replication.factor=1\ntransaction.state.log.min.isr=1");
    broker.start_again();
    wait_for_record(&mut running, &broker, "lone.app.team", r#""op":"d""#);
    within(30, &mut running, "the wait to end", |_| wait_seconds(port, "kafka") == 0);
    running.terminate().succeeded();
    assert_exactly_once(&broker, "lone", &mut sql, expected);
}

#[test]
fn a_frozen_broker_shows_as_one_wait_and_does_not_hold_up_a_stop() {
    let (server, broker, port) = (Server::start(Brand::MariaDb), Broker::start(), free_port());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let relay = Relay::with_config(&server, &kafka_config(&broker, "frozen", "", "transaction_timeout = '3s'"));
    let start = || relay.start(&["--metrics", &port.to_string()]);
    let mut running = start();
    running.wait_until_following();
    let mut expected = write_step(&mut sql, 3);
    wait_for_record(&mut running, &broker, "frozen.app.team", r#""id":3,"name":"kept""#);

    // The transaction times out and the connection is made anew, and the clock runs on through both.
    freeze(broker.process_id());
    expected += write_step(&mut sql, 1) + write_step(&mut sql, 6);
    let mut longest = 0;
    within(30, &mut running, "a long wait", |_| {
        let seconds = wait_seconds(port, "kafka");
        assert!(seconds >= std::mem::replace(&mut longest, seconds), "the wait began again");
        seconds >= 9
    });
    assert!(status(&relay).contains("s on kafka: "), "{}", status(&relay));
    thaw(broker.process_id());
    wait_for_record(&mut running, &broker, "frozen.app.team", r#""id":6,"name":"kept""#);
    within(30, &mut running, "the wait to end", |_| wait_seconds(port, "kafka") == 0);

    // One stop comes in the middle of a transaction, and one while connecting.
    freeze(broker.process_id());
    expected += write_step(&mut sql, 2);
    for is_last in [false, true] {
        running.wait_until_following();
        within(30, &mut running, "a wait", |_| wait_seconds(port, "kafka") >= 1);
        ask_to_end(running.id());
        end_within(30, running).succeeded();
        running = if is_last { relay.start(&["--until", "caught-up"]) } else { start() };
    }
    thaw(broker.process_id());
    running.wait().succeeded();
    assert_exactly_once(&broker, "frozen", &mut sql, expected);
}
