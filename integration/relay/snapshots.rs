//! Snapshots at one position under load, by each way of finding it.

use super::fixtures::{Writers, summary, teams};
use crate::harness::{Brand, Relay, Server, assert_replays, position_of};

const WITHOUT_GTIDS: &[&str] = &["--gtid-mode=OFF"];
const ONE_POSITION: &str = "snapshot.mode = 'one-position'\n";
const LIKE_RDS: &str = "CREATE USER reader@'127.0.0.1';
    GRANT SELECT, LOCK TABLES, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO reader@'127.0.0.1'";

fn snapshot_under_load(server: &Server, user: &str) {
    let mut sql = teams(server);
    sql.run("CREATE TABLE tally (n INT) ENGINE = MyISAM; INSERT INTO tally VALUES (0)");
    let writers = Writers::start(server, 2, "UPDATE tally SET n = n + 1");
    let mut relay = Relay::with_config(server, ONE_POSITION);
    relay.source = server.url().replace("root", user);
    let mut events = relay.catch_up();
    writers.wait_for_more_rounds();
    writers.finish();
    events.extend(relay.catch_up());
    let mut read = events.iter().take_while(|event| event["op"] == "r").map(position_of).collect::<Vec<_>>();
    assert_eq!(read.len(), events.iter().filter(|event| event["op"] == "r").count());
    read.dedup();
    assert_eq!(read.len(), 1);
    assert!(events.iter().any(|event| event.get("cascade").is_some()));
    assert_replays(&events, &mut sql);
}

#[test]
fn mariadb_is_read_at_an_exact_position() {
    snapshot_under_load(&Server::start_with(Brand::MariaDb, &["--binlog-checksum=NONE"]), "root");
}

#[test]
fn mysql_with_gtids_is_read_at_an_exact_position() {
    snapshot_under_load(&Server::start_with(Brand::MySql, &["--binlog-checksum=NONE"]), "root");
}

#[test]
fn mysql_without_gtids_is_read_with_the_global_lock_and_without_it() {
    let server = Server::start_with(Brand::MySql, WITHOUT_GTIDS);
    let global_locks = || server.sql().rows("SHOW GLOBAL STATUS LIKE 'Com_flush'")[0][1].clone();
    server.sql().run(LIKE_RDS);
    let before = global_locks();
    snapshot_under_load(&server, "reader");
    assert_eq!(global_locks(), before);
    let mut sql = teams(&server);
    assert_replays(&Relay::with_config(&server, ONE_POSITION).catch_up(), &mut sql);
    assert_ne!(global_locks(), before);
}

#[test]
fn a_long_query_or_transaction_makes_the_snapshot_wait_and_not_the_writers() {
    let server = Server::start_with(Brand::MySql, WITHOUT_GTIDS);
    let mut sql = teams(&server);
    let mut slow = server.sql();
    let slow_id = slow.0.id();
    let query =
        std::thread::spawn(move || drop(slow.0.execute("UPDATE app.member SET name = SLEEP(170) WHERE id = 4")));
    crate::harness::wait_until("the query to be long", || {
        !sql.rows(&format!(
            "SELECT 1 FROM information_schema.processlist WHERE id = {slow_id} AND command = 'Query' AND time > 0"
        ))
        .is_empty()
    });
    let relay = Relay::with_config(&server, &format!("{ONE_POSITION}source.lock_wait = '1s'"));
    let mut running = relay.start(&["--until", "caught-up"]);
    running.wait_for_log("gave up waiting for a lock");
    sql.run("INSERT INTO member VALUES (9, 1, 'meanwhile')");
    sql.run(&format!("KILL {slow_id}"));
    query.join().unwrap();
    assert_replays(&running.wait().succeeded().events(), &mut sql);
}

#[test]
fn an_xa_transaction_prepared_before_the_snapshot_comes_with_its_commit() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        sql.run("XA START 'early'; DELETE FROM team WHERE id = 1; XA END 'early'; XA PREPARE 'early'");
        server.sql().run("FLUSH BINARY LOGS");
        let relay = Relay::new(&server);
        assert_eq!(relay.catch_up().len(), 7);
        sql.run("XA COMMIT 'early'");
        assert_eq!(summary(&relay.catch_up()), ["d member 1", "d member 2", "d team 1"]);
    }
}
