//! Three brokers.

use std::time::Duration;

use rdkafka::consumer::Consumer;

use super::broker::Broker;
use super::{TEAMS, assert_exactly_once, kafka_config, write_step};
use crate::harness::{Brand, Relay, Running, Server, free_port};

#[test]
#[ignore = "three brokers are heavy"]
fn heavy_a_leader_that_dies_within_a_transaction_loses_and_repeats_nothing() {
    let controller = free_port();
    let common = format!(
        "controller.quorum.voters=1@127.0.0.1:{controller}\ndefault.replication.factor=3\nmin.insync.replicas=2
         transaction.state.log.replication.factor=3\ntransaction.state.log.min.isr=2\n"
    );
    let first = format!("{common}listeners=PLAINTEXT://127.0.0.1:{{port}},CONTROLLER://127.0.0.1:{controller}");
    let first = Broker::start_with(&first, &[], true);
    let mut others = [2, 3].map(|id| {
        let own = format!("{common}process.roles=broker\nnode.id={id}\nlisteners=PLAINTEXT://127.0.0.1:{{port}}");
        Broker::start_with(&own, &[], true)
    });
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let relay = Relay::with_config(&server, &kafka_config(&first, "three", "", ""));
    relay.catch_up();
    let mut expected = write_step(&mut sql, 3);
    relay.catch_up();

    let consumer = first.consumer();
    let cluster = consumer.fetch_metadata(Some("three.app.member"), Duration::from_secs(30)).unwrap();
    let partition = cluster.topics()[0].partitions().iter().find(|it| it.leader() != 1).unwrap();
    let mut config = first.client_config();
    let peeker: rdkafka::consumer::BaseConsumer = config.set("isolation.level", "read_uncommitted").create().unwrap();
    let end = || peeker.fetch_watermarks("three.app.member", partition.id(), Duration::from_secs(30)).unwrap().1;
    let before = end();
    sql.run("INSERT INTO member SELECT 1000 + seq, 3, 'note' FROM seq_1_to_100");
    expected += 100;
    let mut running =
        Running::start(relay.command("run").args(["--until", "caught-up"]).env("SLOW_POINTS", "kafka-after-send"));
    running.wait_until("records of the open transaction", |_| end() > before + 2);
    others[partition.leader() as usize - 2].kill();
    assert!(!running.has_ended());
    running.wait().succeeded();
    assert_exactly_once(&first, "three", &mut sql, expected);
}
