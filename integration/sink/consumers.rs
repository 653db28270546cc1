//! Real consumers, which must see a cascade as they see any delete.

use std::fs;

use super::broker::{Broker, java};
use super::{TEAMS, kafka_relay, write_step};
use crate::harness::{Brand, Running, Server, free_port, project_file};

#[test]
#[ignore = "needs integration/setup.sh heavy"]
fn heavy_the_jdbc_sink_keeps_a_copy_without_keys_equal() {
    let (server, copy, broker) = (Server::start(Brand::MariaDb), Server::start(Brand::MariaDb), Broker::shared());
    let (mut sql, mut copied) = (server.fresh_app(), copy.fresh_app());
    sql.run(TEAMS);
    copied.run(&format!("{TEAMS}; ALTER TABLE member DROP FOREIGN KEY in_team"));
    let relay = kafka_relay(&server, &broker, "jdbc", "debezium.schemas = true");
    relay.catch_up();
    (1..=9).for_each(|step| _ = write_step(&mut sql, step));
    relay.catch_up();
    let (worker, sink) = (relay.home().join("worker.properties"), relay.home().join("sink.properties"));
    let json = "org.apache.kafka.connect.json.JsonConverter";
    let settings = format!(
        "bootstrap.servers={}\nkey.converter={json}\nvalue.converter={json}\nconsumer.isolation.level=read_committed
         offset.storage.file.filename={}/offsets\nlisteners=http://127.0.0.1:{}\nplugin.discovery=service_load",
        broker.address(),
        relay.home().display(),
        free_port()
    );
    fs::write(&worker, settings).unwrap();
    let settings = format!(
        "name=copy\nconnector.class=io.debezium.connector.jdbc.JdbcSinkConnector\ntopics=jdbc.app.team,jdbc.app.member
         connection.url=jdbc:mariadb://127.0.0.1:{}/app\nconnection.username=copier\nconnection.password=copier
         insert.mode=upsert\ndelete.enabled=true\nprimary.key.mode=record_key\ncollection.name.format=${{source.table}}",
        copy.port
    );
    fs::write(&sink, settings).unwrap();
    copied.run("CREATE USER copier@localhost IDENTIFIED BY 'copier'; GRANT ALL ON *.* TO copier@localhost");
    let standalone = "org.apache.kafka.connect.cli.ConnectStandalone";
    let mut connect = Running::start(java("connect", true).arg(standalone).args([worker, sink]));
    for table in ["team", "member"] {
        let query = format!("SELECT * FROM {table} ORDER BY id");
        connect.wait_until("an equal copy", |_| copied.rows(&query) == sql.rows(&query));
    }
    sql.run("DELETE FROM team");
    relay.catch_up();
    connect.wait_until("an empty copy", |_| copied.value("SELECT COUNT(*) FROM member") == "0");
}

#[test]
#[ignore = "needs integration/setup.sh heavy"]
fn heavy_flinks_count_of_a_child_falls_with_a_cascade() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = crate::relay::fixtures::teams(&server);
    let relay = kafka_relay(&server, &broker, "flink", "");
    relay.catch_up();
    let program = project_file("integration/peers/heavy/FlinkCount.java");
    let mut flink = Running::start(java("flink", true).arg(program).args([&broker.address(), "flink.app.member"]));
    flink.wait_until("all members", |it| it.stdout().ends_with("count=4\n"));
    sql.run("DELETE FROM team WHERE id = 1");
    relay.catch_up();
    flink.wait_until("two fewer", |it| it.stdout().ends_with("count=2\n"));
}
