//! `fkrelay snapshot`, and `verify` by pattern and on a schedule.

use fkrelay::internals::base::Kind;
use serde_json::Value;

use super::fixtures::{SLOW_SNAPSHOT, Writers, many_members, reader_url, summary, teams, wait_for_change};
use crate::harness::{Brand, Relay, Running, Server, assert_mirrors, free_port, metric, wait_until};

#[test]
fn a_table_or_some_of_its_rows_are_published_again() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = many_members(&server, 60);
        let relay = Relay::with_config(&server, "output.mode = 'changes-only'\nsnapshot.chunk_rows = 7");
        let mut running = relay.start(&[]);
        running.wait_until_following();
        let mut expected = Vec::new();
        for condition in [None, Some("team = 2 OR name = 'a' -- a comment"), Some("id < 0"), Some("id = 60")] {
            let flags = condition.map_or(vec!["app.member"], |sql| vec!["app.member", "--where", sql]);
            relay.ask("snapshot", &flags).succeeded();
            let condition = condition.unwrap_or("TRUE");
            expected.extend(
                sql.column(&format!("SELECT CONCAT('r member ', id) FROM member WHERE {condition}\nORDER BY id")),
            );
        }
        running.wait_until("the rows", |running| running.events().len() >= expected.len());
        let events = running.events();
        assert_eq!(summary(&events), expected);
        assert!(events.iter().all(|event| event["source"]["snapshot"] == "incremental"));
    }
}

#[test]
fn a_request_that_cannot_be_met_says_why_and_harms_nothing() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = many_members(&server, 30);
    sql.run("CREATE TABLE hidden (id INT PRIMARY KEY); CREATE TABLE keyless SELECT id FROM member");
    let relay = Relay::with_config(&server, "output.exclude_tables = ['app.hidden']\nsnapshot.chunk_rows = 7");
    relay.catch_up();
    relay.ask("snapshot", &["app.member"]).stopped_with(Kind::Connection, &["no fkrelay is running"]);
    let mut running = relay.start(&[]);
    running.wait_until_following();
    for (arguments, mention) in [
        (&["app.nothing"][..], "no table"),
        (&["member"], "DATABASE.TABLE"),
        (&["app.hidden"], "not published"),
        (&["app.keyless", "--where", "id > 1"], "no key"),
        (&["app.member", "--where", "no_such_column = 1"], "no_such_column"),
        (&["app.member", "--where", "id = "], "--where"),
        (&["app.member", "--where", "TRUE) OR (TRUE"], "--where"),
        (&["app.member", "--where", "TRUE; DELETE FROM app.member"], "--where"),
    ] {
        relay.ask("snapshot", arguments).stopped_with(Kind::Config, &[mention]);
    }
    sql.run("DELETE FROM member WHERE id = 1");
    wait_for_change(&mut running, "d member 1");
    assert_eq!((running.events().len(), sql.value("SELECT COUNT(*) FROM member")), (1, "29".into()));
}

#[test]
fn a_requested_snapshot_goes_on_after_a_restart_and_withholds_no_change() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = many_members(&server, 200);
    let relay = Relay::with_config(&server, "output.format = 'maxwell'");
    relay.catch_up();
    relay.set_config(&format!("{SLOW_SNAPSHOT}output.format = 'maxwell'"));
    let mut running = relay.start(&[]);
    running.wait_until_following();
    let _request = Running::start(relay.command("snapshot").arg("app.member"));
    running.wait_until("some rows", |running| running.events().len() > 20);
    sql.run("DELETE FROM member WHERE id = 200");
    let mut events = running.terminate().succeeded().events();
    assert!(events.len() < 200);
    events.extend(relay.catch_up());
    let of_type =
        |name: &str| Vec::from_iter(events.iter().filter(|it| it["type"] == name).map(|it| it["data"]["id"].clone()));
    assert_eq!(of_type("bootstrap-insert"), Vec::from_iter((1..200).map(Value::from)));
    assert_eq!(of_type("delete"), [200]);
    assert_eq!([of_type("bootstrap-start").len(), of_type("bootstrap-complete").len()], [1, 1]);
}

#[test]
fn verify_compares_and_repairs_only_the_tables_that_are_named() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    let mut events = relay.catch_up();
    sql.run("SET sql_log_bin = 0; DELETE FROM member WHERE id = 1; SET sql_log_bin = 1");
    for is_running in [false, true] {
        let mut running = is_running.then(|| relay.start(&[]));
        running.iter_mut().for_each(Running::wait_until_following);
        assert!(relay.ask("verify", &["APP.t.*"]).succeeded().stdout.contains("Compared 1 tables"));
        let found = relay.ask("verify", &["app.member", "other.*"]);
        assert!(found.code == Some(1) && found.stdout.contains("1 gone from the source"), "{found:?}");
        relay.ask("verify", &["app.("]).stopped_with(Kind::Config, &["app.("]);
        relay.ask("verify", &["app.membr"]).stopped_with(Kind::Config, &["no table"]);
    }
    relay.ask("verify", &["app.member", "--repair"]).succeeded();
    events.extend(relay.catch_up());
    assert_mirrors(&events, &mut sql, &["team", "member"]);
}

#[test]
fn only_the_listed_tables_are_compared_by_routine() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, port) = (many_members(&server, 50), free_port());
    let relay = Relay::with_config(&server, "verify = { every = '200ms', tables = ['app.member'] }");
    let mut running = relay.start(&["--metrics", &port.to_string()]);
    running.wait_until_following();
    sql.run("SET sql_log_bin = 0; INSERT INTO team VALUES (99); UPDATE member SET name = 'x' WHERE id <= 3");
    wait_for_change(&mut running, "u member 3");
    assert_eq!(relay.ask("verify", &[]).code, Some(1));
    assert_eq!(metric(port, "fkrelay_verify_differing_rows"), 1.0);
    assert!(metric(port, "fkrelay_verify_finished_timestamp_seconds") > 0.0);
    relay.ask("verify", &["--repair"]).succeeded();
    wait_for_change(&mut running, "c team 99");
    wait_until("the difference to go", || metric(port, "fkrelay_verify_differing_rows") == 0.0);
}

#[test]
fn a_schedule_of_zero_is_none() {
    let server = Server::start(Brand::MariaDb);
    teams(&server);
    let finished = Relay::with_config(&server, "verify.every = 0").try_catch_up().succeeded();
    assert!(!finished.stderr.contains("verified"), "{}", finished.stderr);
}

#[test]
fn verify_takes_no_lock_while_the_sums_agree() {
    // Without GTIDs, a consistent read needs a lock to learn its position.
    let server = Server::start_with(Brand::MySql, &["--gtid-mode=OFF"]);
    let (mut sql, relay) = (teams(&server), Relay::new(&server));
    let mut running = relay.start(&[]);
    relay.wait_for_present(&mut running, &mut sql);
    let writers = Writers::start(&server, 2, "DO 0");
    sql.run("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1");
    relay.ask("verify", &[]).succeeded();
    sql.run("SET GLOBAL general_log = 0");
    writers.finish();
    let locks = "SELECT argument FROM mysql.general_log WHERE CONVERT(argument USING utf8mb4) REGEXP '^(FLUSH|LOCK) '";
    assert_eq!(sql.column(locks), [""; 0]);
}

#[test]
fn verify_gives_way_to_ddl_while_it_compares_rows() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, relay) = (many_members(&server, 150), Relay::new(&server));
    let mut events = relay.catch_up();
    sql.run("SET sql_log_bin = 0; DELETE FROM member WHERE id = 1; SET sql_log_bin = 1");
    let mut running = Running::start(relay.command("run").env("SLOW_POINTS", "snapshot-row-read"));
    running.wait_until_following();
    sql.run("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1");
    let repair = Running::start(relay.command("verify").arg("--repair"));
    let readings = "SELECT COUNT(*) FROM mysql.general_log WHERE argument LIKE 'SELECT `id`% FROM `app`.`member`'";
    wait_until("the reading", || sql.value(readings) != "0");
    sql.run("SET lock_wait_timeout = 6; DELETE FROM member WHERE id > 9; ALTER TABLE member ADD age INT");
    repair.wait().succeeded();
    events.extend(running.terminate().succeeded().events().into_iter().chain(relay.catch_up()));
    assert_mirrors(&events, &mut sql, &["member"]);
}

#[test]
fn a_verification_that_fails_leaves_other_requests_alone() {
    let server = Server::start_with(Brand::MySql, &["--gtid-mode=OFF"]);
    let mut sql = many_members(&server, 300);
    sql.run("CREATE TABLE vault (id INT PRIMARY KEY); INSERT INTO vault VALUES (1)");
    // Without GTIDs, rows are compared only after a lock, which this account may not take.
    let mut relay = Relay::new(&server);
    relay.source = reader_url(&server);
    relay.catch_up();
    relay.set_config(SLOW_SNAPSHOT);
    let mut running = relay.start_held("reread-starting", &[]);
    running.wait_until_following();
    sql.run("SET sql_log_bin = 0; DELETE FROM vault");
    let verify = Running::start(relay.command("verify").arg("app.vault"));
    running.wait_for_log("holding at");
    let snapshot = Running::start(relay.command("snapshot").arg("app.member"));
    running.wait_until("some rows", |running| !running.events().is_empty());
    relay.release();
    verify.wait().stopped_with(Kind::Source, &["LOCK TABLES"]);
    snapshot.wait().succeeded();
}

#[test]
fn verify_says_that_it_waits_for_the_first_snapshot() {
    let server = Server::start(Brand::MariaDb);
    teams(&server);
    let relay = Relay::new(&server);
    let mut running = relay.start_held("chunk-read", &[]);
    running.wait_for_log("beside the first snapshot");
    let mut verify = Running::start(&mut relay.command("verify"));
    verify.wait_for_log("waiting for the end of the first snapshot");
    relay.release();
    verify.wait().succeeded();
}
