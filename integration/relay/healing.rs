//! Rows that came or went without an event: after a gap, a jump, or a partition statement.

use fkrelay::internals::base::Kind;
use serde_json::{Value, json};

use super::fixtures::{Writers, summary, teams, wait_for_change};
use super::runbook::runbook_says;
use crate::harness::{Brand, Relay, Running, STOPS, Server, assert_mirrors, assert_replays, run};

fn notices(events: &[Value]) -> Vec<String> {
    let notices = events.iter().filter(|event| event["notice"].is_string());
    notices
        .map(|notice| format!("{} {}", notice["notice"].as_str().unwrap(), notice["table"].as_str().unwrap()))
        .collect()
}

#[test]
fn a_gap_names_its_statement_and_either_remedy_publishes_the_deletes() {
    runbook_says("repair, or remove `shadow.on_gap`");
    let server = Server::start(Brand::MariaDb);
    for repairs in [true, false] {
        let mut sql = teams(&server);
        sql.run("UPDATE member SET name = 'c' WHERE id = 4");
        let relay = Relay::stopping(&server);
        let mut events = relay.catch_up();
        // It removes member 4, and the definition changes again before the remedy.
        sql.run("ALTER IGNORE TABLE member ADD UNIQUE (name), ADD age INT DEFAULT 7; DELETE FROM team WHERE id = 1");
        sql.run("ALTER TABLE member MODIFY id BIGINT, DROP name, ADD nick VARCHAR(9) DEFAULT 'n'");
        relay
            .try_catch_up()
            .stopped_with(Kind::Gap, &["ALTER IGNORE TABLE member ADD UNIQUE", "drops and adjusts the rows"]);
        if repairs {
            run(relay.command("verify").arg("--repair"));
        } else {
            relay.set_config("");
        }
        events.extend(relay.catch_up());
        let deletes: Vec<&Value> =
            events.iter().filter(|event| event["op"] == "d" && event["source"]["table"] == "member").collect();
        assert_eq!(deletes.len(), 3);
        assert!(deletes.iter().all(|event| event["unavailable"].as_array().unwrap().contains(&json!("age"))
            && event["before"]["age"].is_null()));
        sql.run("DELETE FROM team WHERE id = 2");
        events.extend(relay.catch_up());
        assert_mirrors(&events, &mut sql, &["team", "member"]);
    }
}

#[test]
fn a_table_that_was_not_kept_is_named_with_the_statement_that_made_it_a_child() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run("CREATE TABLE pin (id INT PRIMARY KEY, team INT); INSERT INTO pin VALUES (1, 1)");
    let relay = Relay::with_config(&server, &format!("{STOPS}shadow.spare_size = '0'"));
    relay.catch_up();
    sql.run("ALTER TABLE pin ADD FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE; INSERT INTO pin VALUES (2, 1); DELETE FROM team WHERE id = 1");
    relay
        .try_catch_up()
        .stopped_with(Kind::Gap, &["not being kept", "ALTER TABLE pin ADD FOREIGN KEY", "fkrelay keep"]);
    // The shadow never had row 1, and did have row 2.
    relay.set_config("shadow.spare_size = '0'");
    assert!(summary(&relay.catch_up()).ends_with(&["d pin 2", "d pin 1"].map(String::from)));
}

#[test]
fn a_repair_publishes_the_deletes_across_a_definition_that_drifted() {
    let server = Server::start(Brand::MariaDb);
    for change in
        ["ADD age INT", "DROP PRIMARY KEY, ADD n INT AUTO_INCREMENT PRIMARY KEY", "DROP PRIMARY KEY, MODIFY name TEXT"]
    {
        let mut sql = teams(&server);
        let relay = Relay::new(&server);
        let mut events = relay.catch_up();
        sql.run(&format!(
            "SET sql_log_bin = 0; ALTER TABLE member {change}; DELETE FROM team WHERE id = 1; SET sql_log_bin = 1"
        ));
        events.extend(relay.catch_up());
        assert_mirrors(&events, &mut sql, &["member"]);
        run(relay.command("verify").arg("--repair"));
        sql.run("DELETE FROM team WHERE id = 2");
        events.extend(relay.catch_up());
        assert_mirrors(&events, &mut sql, &["team", "member"]);
    }
}

#[test]
fn rows_that_a_partition_brings_or_takes_are_published_and_a_history_keeps_the_latter() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let history = "output.history_tables = ['app.*']";
        for config in ["", "shadow.spare_size = '0'", history, &format!("{history}\nshadow.spare_size = '0'")] {
            let mut sql = server.fresh_app();
            sql.run(
                "CREATE TABLE sale (id INT PRIMARY KEY) PARTITION BY RANGE (id) (PARTITION old VALUES LESS THAN (10), PARTITION new VALUES LESS THAN (20));
                 CREATE TABLE staging (id INT PRIMARY KEY); INSERT INTO sale VALUES (1), (11); INSERT INTO staging VALUES (12)",
            );
            let relay = Relay::with_config(&server, config);
            let first = relay.catch_up();
            sql.run("ALTER TABLE sale EXCHANGE PARTITION new WITH TABLE staging");
            let exchanged = relay.catch_up();
            assert_eq!(notices(&exchanged), ["rows_removed sale", "rows_removed staging"]);
            sql.run("ALTER TABLE sale DROP PARTITION old");
            let dropped = relay.catch_up();
            assert_eq!(notices(&dropped), ["rows_removed sale"]);
            let changes = [summary(&exchanged), summary(&dropped)].concat();
            if !config.contains(history) {
                assert_eq!(changes.len(), 5);
                assert_replays(&[first, exchanged, dropped].concat(), &mut sql);
            } else if config == history {
                assert_eq!(changes, ["c sale 12", "c staging 11"]);
            } else {
                assert_eq!(changes, ["r sale 1", "r sale 12", "r staging 11"]);
            }
            run(&mut relay.command("verify"));
        }
    }
}

#[test]
fn a_table_without_its_tablespace_stops_nothing_and_is_mended_when_it_is_back() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run("CREATE TABLE memo (id INT PRIMARY KEY); INSERT INTO memo VALUES (1), (2); FLUSH TABLES memo FOR EXPORT");
    let (file, saved) = (server.home().join("data/app/memo.ibd"), server.home().join("memo.ibd"));
    std::fs::copy(&file, &saved).unwrap();
    sql.run("UNLOCK TABLES; UPDATE memo SET id = 3 WHERE id = 2");
    let relay = Relay::new(&server);
    let mut events = relay.catch_up();

    sql.run("ALTER TABLE memo DISCARD TABLESPACE; DELETE FROM team WHERE id = 1");
    let meanwhile = relay.catch_up();
    assert_eq!(notices(&meanwhile), ["unknown_change memo", "not_read memo"]);
    events.extend(meanwhile);
    let mut running = relay.start(&[]);
    running.wait_until_following();
    assert!(relay.status()["tables_set_aside"]["app.memo"].is_string());
    std::fs::copy(&saved, &file).unwrap();
    sql.run("ALTER TABLE memo IMPORT TABLESPACE");
    wait_for_change(&mut running, "c memo 2");
    events.extend(running.terminate().succeeded().events());
    assert_replays(&events, &mut sql);
}

#[test]
fn gaps_heal_under_constant_cascades() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run("CREATE TABLE badge (id INT PRIMARY KEY, member INT, FOREIGN KEY (member) REFERENCES member (id) ON DELETE CASCADE)");
    let relay = Relay::new(&server);
    let mut running = Running::start(relay.command("run").env("SLOW_POINTS", "reread-stored"));
    running.wait_until_following();
    let writers = Writers::start(
        &server,
        1,
        "SET @last = (SELECT MAX(id) FROM member); INSERT INTO badge VALUES (@last, @last); DO SLEEP(0.002)",
    );
    for _ in 0..8 {
        // It locks the parent too, so that no writer is a deadlock's victim.
        sql.run("LOCK TABLES team WRITE, member WRITE, badge WRITE; ALTER IGNORE TABLE member FORCE; UNLOCK TABLES");
        writers.wait_for_more_rounds();
    }
    running.wait_until("the healing", |running| {
        running.stdout().contains(r#""notice":"gap""#) && relay.status()["process"]["tables_awaiting_reread"] == 0
    });
    writers.finish();
    let events = [running.terminate().succeeded().events(), relay.catch_up()].concat();
    assert_mirrors(&events, &mut sql, &["team", "member", "badge"]);
    run(&mut relay.command("verify"));
}
