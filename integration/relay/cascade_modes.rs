//! MySQL 9.6 logs its cascades, unless `innodb_native_foreign_keys` is on. One binlog can have both kinds.

use serde_json::Value;

use super::fixtures::teams;
use crate::harness::{Brand, Relay, Server, assert_replays};

fn mode_flag(is_native: bool) -> String {
    format!("--innodb-native-foreign-keys={}", u8::from(is_native))
}

fn create_tables(server: &Server) {
    teams(server).run(
        "CREATE TABLE shirt (id INT PRIMARY KEY, member INT, lent_to INT,
           FOREIGN KEY (member) REFERENCES member (id) ON DELETE CASCADE,
           FOREIGN KEY (lent_to) REFERENCES member (id) ON DELETE SET NULL);
         CREATE TABLE stain (id INT PRIMARY KEY, shirt INT, FOREIGN KEY (shirt) REFERENCES shirt (id) ON DELETE CASCADE)",
    );
}

/// Moves a key, sets one to NULL, and deletes three levels down, also among the rows of the round before.
fn cascade_round(server: &Server, n: u32) {
    server.sql().run(&format!(
        "USE app; INSERT INTO team VALUES ({n}1), ({n}2);
         INSERT INTO member VALUES ({n}1, {n}1, 'a'), ({n}2, {n}1, 'b'), ({n}3, {n}2, 'c');
         INSERT INTO shirt SELECT id, id, id FROM member WHERE id > {n}0;
         INSERT INTO stain SELECT id, id FROM shirt WHERE id > {n}0;
         UPDATE shirt SET lent_to = {n}1 WHERE id = {n}3;
         UPDATE team SET id = -id WHERE id = {n}2;
         DELETE FROM team WHERE id IN ({n}1, -{}2)",
        n - 1
    ));
}

/// The events alone give the server's rows, with no repair.
#[track_caller]
fn assert_exact(relay: &Relay, events: &[Value], server: &Server) {
    assert!(events.iter().all(|event| event["repair"].is_null() && event["notice"].is_null()));
    assert_replays(events, &mut server.sql());
    relay.ask("verify", &[]).succeeded();
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_mysql_9_is_followed_through_restarts_into_the_other_mode() {
    let mut server = Server::start_with(Brand::MySql9, &[]);
    create_tables(&server);
    // One follows each restart, and the other reads all of it later, from a server that is in one mode by then.
    let [live, late] = [(); 2].map(|()| Relay::stopping(&server));
    let mut read_late = late.catch_up();
    let mut running = live.start(&[]);
    running.wait_until_following();
    for (n, is_native) in [(1, false), (2, true), (3, false)] {
        if n > 1 {
            server.shut_down();
            server.flags = vec![mode_flag(is_native)];
            server.start_again();
        }
        cascade_round(&server, n);
        live.wait_for_present(&mut running, &mut server.sql());
        let events = running.events();
        let stain = events.iter().rfind(|event| event["op"] == "d" && event["source"]["table"] == "stain").unwrap();
        assert_eq!(stain["cascade"].is_object(), is_native, "{stain}");
    }
    assert_exact(&live, &running.terminate().succeeded().events(), &server);
    read_late.extend(late.catch_up());
    assert_exact(&late, &read_late, &server);
}

/// As while a setting is rolled out. The replica is promoted at the end.
fn follow_a_replica(is_primary_native: bool, is_replica_native: bool) {
    let primary = Server::start_with(Brand::MySql9, &[&mode_flag(is_primary_native)]);
    let replica = Server::start_with(Brand::MySql9, &["--server-id=2", &mode_flag(is_replica_native)]);
    replica.replicate(&primary);
    create_tables(&primary);
    replica.catch_up_with(&primary);
    let relay = Relay::stopping(&replica);
    let mut events = relay.catch_up();
    (1..=2).for_each(|n| cascade_round(&primary, n));
    replica.catch_up_with(&primary);
    replica.sql().run("STOP REPLICA; RESET REPLICA ALL");
    cascade_round(&replica, 3);
    events.extend(relay.catch_up());
    assert_exact(&relay, &events, &replica);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_mysql_9_replica_hides_cascades_that_its_primary_logs() {
    follow_a_replica(false, true);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_mysql_9_replica_logs_cascades_that_its_primary_hides() {
    follow_a_replica(true, false);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_mysql_9_replica_and_primary_both_log_cascades() {
    follow_a_replica(false, false);
}
