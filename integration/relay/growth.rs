//! What must not grow with the number of savepoints, or of tables that have come and gone.

use std::fs;

use super::fixtures::{summary, teams, wait_for_change};
use crate::harness::{Brand, Relay, Running, Server, assert_replays, free_port, http_get};

/// So many that a cost by the square of their number outlasts the tests' patience.
#[test]
fn a_transaction_with_very_many_savepoints_is_followed() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    relay.catch_up();
    sql.run("BEGIN; DELETE FROM team WHERE id = 3");
    sql.run(
        "FOR n IN 1..300000 DO EXECUTE IMMEDIATE CONCAT('SAVEPOINT s', n); EXECUTE IMMEDIATE CONCAT('RELEASE SAVEPOINT s', n); END FOR",
    );
    sql.run("DELETE FROM team WHERE id = 1; COMMIT");
    assert_eq!(summary(&relay.catch_up()), ["d member 4", "d team 3", "d member 1", "d member 2", "d team 1"]);
}

#[test]
fn a_savepoint_that_is_set_again_is_rolled_back_to_its_latest_place() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    // A write that cannot be undone makes the server log the rollbacks.
    sql.run("CREATE TABLE tally (id INT) ENGINE = MyISAM");
    let relay = Relay::new(&server);
    let events = relay.catch_up();
    sql.run(
        "BEGIN; INSERT INTO team VALUES (4); SAVEPOINT a; INSERT INTO team VALUES (5); SAVEPOINT b; INSERT INTO team VALUES (6);
         SAVEPOINT a; INSERT INTO tally VALUES (1); DELETE FROM team WHERE id = 1; ROLLBACK TO a;
         SAVEPOINT c; DELETE FROM team WHERE id = 2; ROLLBACK TO b; DELETE FROM team WHERE id = 3; COMMIT",
    );
    assert_replays(&[events, relay.catch_up()].concat(), &mut sql);
}

#[test]
fn a_dropped_table_leaves_the_metrics() {
    let (server, port) = (Server::start(Brand::MariaDb), free_port());
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    let mut running = relay.start(&["--metrics", &port.to_string()]);
    running.wait_until_following();
    sql.run(
        "CREATE TABLE draft (id INT PRIMARY KEY, team INT, FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE);
         INSERT INTO draft VALUES (1, 1); DELETE FROM team WHERE id = 1",
    );
    wait_for_change(&mut running, "d team 1");
    let series_of = |name: &str| http_get(port, "/metrics").1.matches(&format!("\"{name}\"")).count();
    assert_eq!([series_of("draft"), series_of("in_team")], [3, 1]);
    sql.run("RENAME TABLE draft TO old; INSERT INTO old VALUES (2, 2); DROP TABLE old");
    sql.run("ALTER TABLE member DROP FOREIGN KEY in_team; INSERT INTO team VALUES (9)");
    wait_for_change(&mut running, "c team 9");
    assert_eq!(["draft", "old", "in_team", "member"].map(series_of), [0, 0, 0, 1]);
}

#[test]
fn table_definitions_go_with_the_log_files_that_named_them() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::with_config(&server, "log.file_size = '4KiB'\nlog.retain_size = '8KiB'");
    relay.catch_up();
    let size = || fs::metadata(relay.data_dir().join("log/tables")).unwrap().len();
    let first_size = size();
    for number in 0..100 {
        sql.run(&format!("CREATE TABLE draft_{number} (id INT PRIMARY KEY); DROP TABLE draft_{number}"));
    }
    relay.catch_up();
    assert!(size() > 10 * first_size);

    // The file is replaced, and a crash just after that must not look like damage.
    let mut running = Running::start(relay.command("run").env("CRASH_POINT", "log-tables-trimmed:1"));
    let mut has_crashed = false;
    crate::harness::wait_until("the definitions to go", || {
        sql.run("UPDATE member SET name = RPAD(RAND(), 200, 'x')");
        if running.has_ended() {
            assert!(!std::mem::replace(&mut has_crashed, true), "{}", running.stderr());
            running = relay.start(&[]);
        }
        has_crashed && size() < 2 * first_size
    });
    running.wait_until_following();
    running.terminate().succeeded();
    relay.catch_up();
    sql.run("ALTER TABLE member ADD age INT; DELETE FROM team WHERE id = 1");
    assert_eq!(summary(&relay.catch_up()), ["d member 1", "d member 2", "d team 1"]);
}
