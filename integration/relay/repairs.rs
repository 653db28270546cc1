//! Repairs of a shadow that has missed a change, after which consumers must have the source's rows.

use super::fixtures::{SLOW_SNAPSHOT, summary, teams};
use crate::harness::{Brand, Relay, Server, assert_mirrors, assert_mirrors_column};

#[test]
fn a_row_that_the_shadow_holds_under_two_parents_is_not_deleted() {
    let server = Server::start(Brand::MariaDb);
    let unlogged = "SET sql_log_bin = 0; UPDATE member SET team = 2 WHERE id = 1; SET sql_log_bin = 1";
    // The second jumps to the source's present.
    for jumps in [false, true] {
        let (mut sql, relay) = (teams(&server), Relay::new(&server));
        let mut events = relay.catch_up();
        sql.run(&format!("{unlogged}; UPDATE member SET name = 'moved' WHERE id = 1"));
        events.extend(relay.catch_up());
        if jumps {
            sql.run(
                "SET binlog_format = STATEMENT; UPDATE member SET name = 'x' WHERE id = 4; SET binlog_format = ROW",
            );
        }
        relay.ask("verify", &["--repair"]).succeeded();
        sql.run("DELETE FROM team WHERE id = 1");
        events.extend(relay.catch_up());
        assert_mirrors_column(&events, &mut sql, "member", "team");
        relay.ask("verify", &[]).succeeded();
    }
}

#[test]
fn a_table_that_is_mended_by_itself_loses_no_row_that_it_held_twice() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    // The key is kept in the shadow's order after it is gone, and the table can then be set aside.
    let relay = Relay::new(&server);
    let mut events = relay.catch_up();
    sql.run(
        "ALTER TABLE member DROP FOREIGN KEY in_team;
         SET binlog_format = STATEMENT; UPDATE member SET team = 2 WHERE id = 1;
         SET binlog_format = ROW; UPDATE member SET name = 'moved' WHERE id = 1",
    );
    events.extend(relay.catch_up());
    assert_mirrors_column(&events, &mut sql, "member", "team");
}

#[test]
fn verify_sees_a_row_under_a_second_parent_that_it_has_left() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run(
        "CREATE TABLE town (id INT PRIMARY KEY); INSERT INTO town VALUES (1), (2), (3), (4);
         CREATE TABLE visit (id INT PRIMARY KEY, team INT, town INT, n INT,
           FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE, FOREIGN KEY (town) REFERENCES town (id) ON DELETE CASCADE);
         INSERT INTO visit VALUES (1, 1, 1, 0), (2, 1, 3, 0)",
    );
    let relay = Relay::new(&server);
    let mut events = relay.catch_up();
    sql.run("SET sql_log_bin = 0; UPDATE visit SET town = town + 1; SET sql_log_bin = 1; UPDATE visit SET n = 1");
    assert_eq!(relay.ask("verify", &[]).code, Some(1));
    relay.ask("verify", &["--repair"]).succeeded();
    sql.run("DELETE FROM town WHERE id IN (1, 4)");
    events.extend(relay.catch_up());
    assert_mirrors_column(&events, &mut sql, "visit", "town");
}

#[test]
fn a_table_that_outgrows_the_budget_still_gets_the_repair_that_it_is_owed() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run("CREATE TABLE note (id INT PRIMARY KEY, n INT, body TEXT); INSERT INTO note VALUES (1, 0, ''), (9, 0, '')");
    let relay = Relay::with_config(&server, "shadow.spare_size = '64KiB'");
    let mut events = relay.catch_up();
    sql.run(
        "SET binlog_format = STATEMENT; UPDATE note SET n = 1; DELETE FROM note WHERE id = 9; SET binlog_format = ROW;
         INSERT INTO note SELECT seq, 0, REPEAT('x', 40000) FROM seq_2_to_4",
    );
    events.extend(relay.catch_up());
    assert_mirrors_column(&events, &mut sql, "note", "n");
    // Once it is repaired, the budget holds again.
    sql.run("UPDATE note SET n = 2 WHERE id = 1");
    assert!(relay.ask("verify", &[]).succeeded().stdout.contains("not compared: `app`.`note`"));
}

#[test]
fn a_table_that_is_set_aside_in_its_first_snapshot_has_its_deletes_published() {
    let server = Server::start(Brand::MariaDb);
    for change in [
        "SET binlog_format = STATEMENT; DELETE FROM note WHERE id <= 10",
        "SET binlog_row_image = MINIMAL; DELETE FROM note WHERE id <= 10",
        "ALTER IGNORE TABLE note ADD UNIQUE (n)",
    ] {
        let mut sql = server.fresh_app();
        sql.run("CREATE TABLE note (id INT PRIMARY KEY, n INT); INSERT INTO note SELECT seq, GREATEST(seq, 11) FROM seq_1_to_200");
        let relay = Relay::with_config(&server, &format!("{SLOW_SNAPSHOT}shadow.tables = ['all']"));
        let mut running = relay.start(&["--until", "caught-up"]);
        running.wait_until("some rows", |running| summary(&running.events()).len() > 20);
        sql.run(change);
        let events = [running.wait().succeeded().events(), relay.catch_up()].concat();
        assert_mirrors(&events, &mut sql, &["note"]);
    }
}
