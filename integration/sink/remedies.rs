//! Each refusal that stops the sink, and its remedy as `docs/kafka.md` words it. Grants are in `security.rs`.

use fkrelay::internals::base::Kind;

use super::broker::Broker;
use super::{TEAMS, assert_exactly_once, copy_folder, end_within, kafka_config, values, wait_for_record, write_step};
use crate::harness::{Brand, Relay, Server};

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
    let roomy = "max_record_size = '4MiB'\ncompression = 'none'";
    relay.set_config(&config("", roomy));
    relay.try_catch_up().stopped_with(Kind::Sink, &mentions);
    assert_eq!(broker.records("large.app."), []);
    broker.configure_topic("large.app.member", "max.message.bytes", "4194304");
    relay.catch_up();
    assert_exactly_once(&broker, "large", &mut sql, 3);

    sql.run("INSERT INTO member VALUES (9, NULL, 'small'), (10, NULL, REPEAT('x', 5000000))");
    relay.try_catch_up().stopped_with(Kind::Sink, &[r#"key {"id":10}"#, "output.exclude_columns"]);
    relay.set_config(&config(r"exclude_columns = ['app\.member\.note']", roomy));
    relay.catch_up();
    sql.run("ALTER TABLE member DROP note");
    assert_exactly_once(&broker, "large", &mut sql, 5);
}

#[test]
fn a_topic_that_cannot_be_had_stops_the_sink_until_the_remedy() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(&format!("{TEAMS}; INSERT INTO team VALUES (1, 'a')"));
    let relay = Relay::new(&server);
    let run_with = |kafka| {
        relay.set_config(&kafka_config(&broker, "missing", "schema_changes = false", kafka));
        relay.try_catch_up()
    };
    run_with("topic_properties = { 'cleanup.policy' = 'never' }")
        .stopped_with(Kind::Sink, &["missing.app.team", "kafka.topic_properties"]);
    run_with("topic_properties = { 'cleanup.policy' = 'delete' }").succeeded();

    sql.run("INSERT INTO member VALUES (1, 1, 'x')");
    run_with("create_topics = false").stopped_with(Kind::Sink, &["missing.app.member", "kafka.create_topics"]);
    broker.create_topic("missing.app.member");
    run_with("create_topics = false").succeeded();
    assert_exactly_once(&broker, "missing", &mut sql, 2);
}

#[test]
fn a_compacted_topic_stops_a_table_without_a_key_until_the_remedy() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run("CREATE TABLE visit (day INT); INSERT INTO visit VALUES (1), (2)");
    let config = |output| kafka_config(&broker, "keyless", output, "topic_properties.cleanup.policy = 'compact'");
    let relay = Relay::with_config(&server, &config(""));
    relay.try_catch_up().stopped_with(Kind::Sink, &["`app`.`visit`", "output.key_columns"]);
    relay.set_config(&config(r"key_columns = ['app\.visit:day']"));
    relay.catch_up();
    assert_exactly_once(&broker, "keyless", &mut sql, 2);
}

#[test]
fn an_unforeseen_refusal_stops_the_sink_after_a_few_tries() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let config = |codec| {
        kafka_config(&broker, "unforeseen", "", &format!("transaction_timeout = '3s'\ncompression = '{codec}'"))
    };
    let relay = Relay::with_config(&server, &config("snappy"));
    sql.run("INSERT INTO member SELECT seq, NULL, 'note' FROM seq_1_to_200");
    end_within(45, relay.start(&[]))
        .stopped_with(Kind::Sink, &["Unknown broker error", "nothing delivered", "broker's log"]);
    relay.set_config(&config("lz4"));
    relay.catch_up();
    assert_exactly_once(&broker, "unforeseen", &mut sql, 200);
}

#[test]
fn a_relay_whose_own_copy_takes_its_place_becomes_the_standby() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    // Each log rotates elsewhere, and each relay is a replica of its own to the source.
    let [original, copy] = [(1, "4KiB"), (2, "1MiB")].map(|(id, size)| {
        let own = format!("[source]\nserver_id = 10{id}\n[log]\nfile_size = '{size}'");
        Relay::with_config(&server, &kafka_config(&broker, "cloned", "", &own))
    });
    let mut expected = write_step(&mut sql, 3) - 2;
    original.catch_up();
    copy_folder(&original.data_dir(), &copy.data_dir());
    let [mut first, mut second] = [&original, &copy].map(|relay| {
        let mut running = relay.start(&[]);
        running.wait_for_log("publishing to Kafka");
        running
    });
    expected += (4..=9).map(|n| write_step(&mut sql, n)).sum::<usize>();
    first.wait_for_log("standing by");
    wait_for_record(&mut second, &broker, "cloned.app.team", r#""id":9,"name":"kept""#);
    second.terminate().succeeded();

    expected += write_step(&mut sql, 12);
    wait_for_record(&mut first, &broker, "cloned.app.team", r#""id":12,"name":"kept""#);
    assert_exactly_once(&broker, "cloned", &mut sql, expected);
    assert_eq!(values(&broker.records("cloned.app.")).iter().filter(|event| event["op"] == "r").count(), 11);
}
