//! Going on from a restored copy of the data directory, whose log is rebuilt at other offsets.

use std::fs;
use std::path::{Path, PathBuf};

use fkrelay::internals::base::Kind;
use serde_json::Value;

use super::broker::Broker;
use super::{
    SLOW, TEAMS, assert_exactly_once, copy_folder, crash_after_a_split, crash_at, kafka_config, status, values,
    wait_for_record, wait_seconds, within, write_step,
};
use crate::harness::{Brand, Relay, Running, Server, Sql, free_port, is_row_change, wait_until};

/// The log's files also end by age, so a rebuilt log never rotates quite as the lost one did.
/// Two sizes bring that about without the waiting.
const SMALL_FILES: &str = "[log]\nfile_size = '6KiB'";
const LARGER_FILES: &str = "[log]\nfile_size = '15KiB'";

fn take_copy(relay: &Relay) -> PathBuf {
    let copy = relay.home().join("copy");
    copy_folder(&relay.data_dir(), &copy);
    copy
}

fn restore(relay: &Relay, copy: &Path) {
    fs::remove_dir_all(relay.data_dir()).unwrap();
    copy_folder(copy, &relay.data_dir());
}

fn write_steps(sql: &mut Sql, steps: std::ops::RangeInclusive<u64>) -> usize {
    steps.map(|n| write_step(sql, n)).sum()
}

fn row_events(broker: &Broker, prefix: &str) -> Vec<Value> {
    values(&broker.records(prefix)).into_iter().filter(is_row_change).collect()
}

#[test]
fn the_runbooks_remedy_for_damage_repeats_nothing() {
    let (mut server, broker, port) = (Server::start(Brand::MariaDb), Broker::shared(), free_port());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let config = |log| kafka_config(&broker, "restored", "", log);
    let relay = Relay::with_config(&server, &config(SMALL_FILES));
    let run_until = |sql: &mut Sql, steps: std::ops::RangeInclusive<u64>| {
        let (mut running, last) = (relay.start(&[]), format!(r#""id":{},"name":"kept""#, steps.end()));
        running.wait_until_following();
        let written = write_steps(sql, steps);
        wait_for_record(&mut running, &broker, "restored.app.team", &last);
        let log = running.terminate().succeeded().stderr;
        assert!(!log.contains("older copy"), "{log}");
        written
    };
    let mut expected = run_until(&mut sql, 1..=3);
    let copy = take_copy(&relay);
    expected += run_until(&mut sql, 4..=18);

    let files = fs::read_dir(relay.data_dir().join("log")).unwrap().map(|entry| entry.unwrap().path());
    let last = files.filter(|path| path.to_string_lossy().contains("fkrelay-bin.")).max().unwrap();
    let mut bytes = fs::read(&last).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 0xff;
    fs::write(&last, bytes).unwrap();
    relay.try_catch_up().stopped_with(Kind::Damage, &["restore"]);

    // Without its source the restored log stays behind Kafka, and the wait for it can be seen.
    restore(&relay, &copy);
    relay.set_config(&config(LARGER_FILES));
    server.shut_down();
    let mut running = relay.start(&["--metrics", &port.to_string()]);
    within(30, &mut running, "a warning", |it| it.stderr().contains("older copy"));
    within(30, &mut running, "the wait", |_| wait_seconds(port, "source") > 0 && status(&relay).contains("waiting"));
    running.terminate().succeeded();

    server.start_again();
    let mut sql = server.sql();
    sql.run("USE app");
    expected += write_steps(&mut sql, 19..=20);
    // What Kafka has must also be remembered through a crash while the log catches up.
    crash_at(&relay, "catch-up-passed:12");
    relay.catch_up();
    assert_exactly_once(&broker, "restored", &mut sql, expected);
    expected += run_until(&mut sql, 21..=21);
    assert_exactly_once(&broker, "restored", &mut sql, expected);
}

/// Returns a replica that has all of `primary`'s transactions, and packs their rows into other events.
pub fn promote_replica(primary: &Server) -> Server {
    let flags = ["--server-id=2", "--log-slave-updates", "--binlog-row-event-max-size=1024"];
    let replica = Server::start_with(primary.brand, &flags);
    let (by_gtid, reached) = match primary.brand {
        Brand::MySql => ("MASTER_AUTO_POSITION = 1", "SELECT @@global.gtid_executed"),
        _ => ("MASTER_USE_GTID = slave_pos", "SELECT @@global.gtid_binlog_pos"),
    };
    let (mut sql, goal) = (replica.sql(), primary.sql().value(reached));
    sql.run(&format!(
        "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'root', {by_gtid}; START SLAVE",
        primary.port
    ));
    wait_until("the replica to catch up", || sql.value(reached) == goal);
    sql.run("STOP SLAVE; RESET SLAVE ALL");
    replica
}

#[test]
fn a_split_transaction_goes_on_after_a_restore_and_a_failover() {
    const ROWS: usize = 3_000;
    let broker = Broker::shared();
    for (brand, name) in [(Brand::MariaDb, "promoted-mariadb"), (Brand::MySql, "promoted-mysql")] {
        let primary = Server::start(brand);
        let mut sql = primary.fresh_app();
        sql.run(TEAMS);
        let config = |kafka| kafka_config(&broker, name, "debezium.transactions = true", kafka);
        let mut relay = Relay::with_config(&primary, &config(""));
        relay.catch_up();
        let copy = take_copy(&relay);
        (1..=5).for_each(|id| sql.run(&format!("INSERT INTO team VALUES ({id}, 'whole')")));
        relay.catch_up();
        let rows: Vec<_> = (1..=ROWS).map(|id| format!("({id}, 1, 'note')")).collect();
        sql.run(&format!("INSERT INTO member VALUES {}", rows.join(",")));
        // The topic is made beforehand, so that the time goes into sending.
        broker.create_topic(&format!("{name}.app.member"));
        relay.set_config(&config(SLOW));
        crash_after_a_split(&relay);

        let replica = promote_replica(&primary);
        assert!((1..ROWS).contains(&broker.records(&format!("{name}.app.member")).len()));
        drop(primary);
        let mut sql = replica.sql();
        sql.run("USE app; INSERT INTO team VALUES (6, 'after')");
        restore(&relay, &copy);
        relay.set_config(&config(""));
        relay.source = replica.url();
        relay.catch_up();
        let events = assert_exactly_once(&broker, name, &mut sql, ROWS + 6);
        let mut members = events.iter().filter(|event| event["source"]["table"] == "member");
        assert!(members.all(|event| event["transaction"]["total_order"] == event["after"]["id"]));
        assert_eq!(broker.records(&format!("{name}.transaction")).len(), 2 * 7);
    }
}

#[test]
fn a_promoted_replica_may_have_logged_in_another_order() {
    let (primary, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    primary.fresh_app().run(TEAMS);
    let mut relay = Relay::with_config(&primary, &kafka_config(&broker, "reordered", "", ""));
    relay.catch_up();
    let (copy, replica) = (take_copy(&relay), promote_replica(&primary));
    // Each row is in a replication domain of its own, and domains are applied in any order.
    let write = |server: &Server, ids: &[u32]| {
        for id in ids {
            let mut sql = server.sql();
            sql.run(&format!("SET server_id = 1, gtid_domain_id = {id}; INSERT INTO app.team VALUES ({id}, 'row')"));
        }
    };
    write(&primary, &[1, 2, 3]);
    relay.catch_up();
    write(&replica, &[3, 4, 1, 5, 2, 6]);
    restore(&relay, &copy);
    relay.source = replica.url();
    let log = relay.try_catch_up().succeeded().stderr;
    assert!(log.contains("caught up with Kafka"), "{log}");
    assert_exactly_once(&broker, "reordered", &mut replica.sql(), 6);
}

#[test]
fn no_snapshot_or_repair_is_repeated_after_a_restore() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    sql.run(
        "INSERT INTO team VALUES (0, 'first'); CREATE TABLE late (id INT PRIMARY KEY); INSERT INTO late VALUES (1)",
    );
    let config = |output, log| kafka_config(&broker, "batches", output, log);
    let relay = Relay::with_config(&server, &config("exclude_tables = ['app.late']", SMALL_FILES));
    // The copy has the first snapshot, and does not know that it was delivered.
    crash_at(&relay, "kafka-after-fencing:1");
    let copy = take_copy(&relay);
    let mut expected = 1 + write_steps(&mut sql, 1..=3);
    relay.catch_up();
    // The lost log alone has a repair, and a snapshot in the middle.
    sql.run("SET sql_log_bin = 0; INSERT INTO member VALUES (0, 0, 'unlogged'); SET sql_log_bin = 1");
    Running::start(relay.command("verify").arg("--repair")).wait();
    relay.set_config(&config("", SMALL_FILES));
    relay.catch_up();
    expected += 2 + write_steps(&mut sql, 4..=9);
    relay.catch_up();
    assert_exactly_once(&broker, "batches", &mut sql, expected);

    restore(&relay, &copy);
    relay.set_config(&config("", LARGER_FILES));
    expected += write_steps(&mut sql, 10..=11);
    let log = relay.try_catch_up().succeeded().stderr;
    assert!(log.contains("older copy"), "{log}");
    assert_exactly_once(&broker, "batches", &mut sql, expected);
}

#[test]
fn what_a_restored_source_writes_at_old_positions_is_not_skipped() {
    let (mut server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let relay = Relay::with_config(&server, &kafka_config(&broker, "rewound", "", ""));
    relay.catch_up();
    let (copy, backup, data) = (take_copy(&relay), relay.home().join("backup"), server.home().join("data"));
    server.shut_down();
    copy_folder(&data, &backup);
    let insert = |server: &mut Server, ids: &[u32]| {
        server.start_again();
        ids.iter().for_each(|id| server.sql().run(&format!("INSERT INTO app.team VALUES ({id}, 'row')")));
    };
    insert(&mut server, &[1, 2, 3]);
    relay.catch_up();

    // A binlog file is told from an earlier one of its name by the second in which it was created.
    server.shut_down();
    std::thread::sleep(std::time::Duration::from_secs(1));
    fs::remove_dir_all(&data).unwrap();
    copy_folder(&backup, &data);
    restore(&relay, &copy);
    insert(&mut server, &[4, 5]);
    let log = relay.try_catch_up().succeeded().stderr;
    assert!(log.contains("has gone on without"), "{log}");
    // The three rows that the source has lost come and go.
    assert_exactly_once(&broker, "rewound", &mut server.sql(), 8);
}

#[test]
fn what_a_clone_wrote_in_older_files_is_not_skipped() {
    let (mut server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let relay = Relay::with_config(&server, &kafka_config(&broker, "diverged", "", ""));
    relay.catch_up();
    let (copy, aside, data) = (take_copy(&relay), relay.home().join("aside"), server.home().join("data"));
    sql.run("INSERT INTO team VALUES (1, 'in both')");
    server.shut_down();
    copy_folder(&data, &aside);
    let change_places = |server: &mut Server| {
        server.shut_down();
        let spare = aside.with_file_name("spare");
        [(&data, &spare), (&aside, &data), (&spare, &aside)]
            .iter()
            .for_each(|(from, to)| fs::rename(from, to).unwrap());
        server.start_again();
    };
    server.start_again();
    server.sql().run("INSERT INTO app.team VALUES (2, 'only in the clone')");

    // Kafka gets to a later position in a newer file, without that transaction.
    change_places(&mut server);
    server.sql().run("FLUSH BINARY LOGS");
    relay.catch_up();

    change_places(&mut server);
    restore(&relay, &copy);
    relay.catch_up();
    assert_exactly_once(&broker, "diverged", &mut server.sql(), 2);
}

#[test]
fn a_cursor_without_a_source_position_still_loads() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let config = |log| kafka_config(&broker, "earlier", "", log);
    let relay = Relay::with_config(&server, &config(SMALL_FILES));
    relay.catch_up();
    let (copy, cursor_file) = (take_copy(&relay), relay.data_dir().join("log/cursor-kafka.json"));
    let write_old_cursor = || {
        let last = broker.records("__fkrelay-cursor.earlier").pop().unwrap();
        let value = format!(r#"{{"cursor":{},"instance":1}}"#, last.json()["cursor"]);
        broker.produce(&last.topic, &last.key.unwrap(), &value);
    };
    let (stale, mut expected) = (fs::read(&cursor_file).unwrap(), write_steps(&mut sql, 1..=6));
    relay.catch_up();
    // As after a crash, only Kafka's cursor knows of the last deliveries.
    fs::write(&cursor_file, stale).unwrap();
    write_old_cursor();
    expected += write_step(&mut sql, 7);
    relay.catch_up();
    assert_exactly_once(&broker, "earlier", &mut sql, expected);

    // Such a cursor means nothing in a rebuilt log, so all since the copy comes again.
    write_old_cursor();
    restore(&relay, &copy);
    relay.set_config(&config(""));
    let log = relay.try_catch_up().succeeded().stderr;
    assert!(log.contains("since the copy is repeated"), "{log}");
    assert_eq!(row_events(&broker, "earlier.app.").len(), 2 * expected);
}
