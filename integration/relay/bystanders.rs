//! A table that is in no cascade is set aside, and the stream goes on.

use std::fs;
use std::process::Command;

use fkrelay::internals::base::Kind;
use serde_json::Value;

use super::fixtures::{reader_url, summary, teams, wait_for_change};
use crate::harness::{
    Brand, Relay, Running, Server, Sql, assert_mirrors, assert_mirrors_column, assert_replays, disguised_url,
    free_port, metric, run,
};

const TALLY: &str = "CREATE TABLE tally (id INT PRIMARY KEY, total INT); INSERT INTO tally VALUES (1, 0), (2, 0)";
const BY_STATEMENT: &str = "SET binlog_format = STATEMENT; UPDATE tally SET total = 9 WHERE id = 1; \
    DELETE FROM tally WHERE id = 2; INSERT INTO tally VALUES (3, 0); SET binlog_format = ROW";
const CASCADE: [&str; 3] = ["d member 1", "d member 2", "d team 1"];
const STOP: &str = "shadow.on_unknown = 'stop'";

/// Each as `kind table`.
fn notices(events: &[Value]) -> Vec<String> {
    let describe = |it: &Value| Some(format!("{} {}", it["notice"].as_str()?, it["table"].as_str()?));
    events.iter().filter_map(describe).collect()
}

fn changes_of(table: &str, events: &[Value]) -> Vec<String> {
    summary(events).into_iter().filter(|change| change.split(' ').nth(1) == Some(table)).collect()
}

fn set_aside(relay: &Relay) -> Vec<String> {
    relay.status()["tables_set_aside"].as_object().unwrap().keys().cloned().collect()
}

fn with_tally(server: &Server) -> Sql {
    let mut sql = teams(server);
    sql.run(TALLY);
    sql
}

#[test]
fn a_write_logged_as_a_statement_is_published_as_a_difference() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = with_tally(&server);
        let (relay, strict) = (Relay::new(&server), Relay::with_config(&server, STOP));
        let mut events = relay.catch_up();
        strict.catch_up();
        sql.run(&format!("{BY_STATEMENT}; DELETE FROM team WHERE id = 1"));
        let finished = relay.try_catch_up().succeeded();
        assert!(finished.stderr.contains("WARN setting `app`.`tally` aside"), "{}", finished.stderr);
        assert_eq!(notices(&finished.events()), ["unknown_change tally"]);
        assert_eq!(changes_of("member", &finished.events()), CASCADE[..2]);
        let mut difference = changes_of("tally", &finished.events());
        difference.sort();
        assert_eq!(difference, ["c tally 3", "d tally 2", "u tally 1"]);
        events.extend(finished.events());
        assert_replays(&events, &mut sql);
        assert!(set_aside(&relay).is_empty());
        strict.try_catch_up().stopped_with(Kind::Unreadable, &["`tally`", "binlog_format"]);
    }
}

#[test]
fn a_statement_that_may_reach_a_cascade_heals_or_stops_on_request() {
    let server = Server::start(Brand::MariaDb);
    let statements = [
        ("DO 0", "UPDATE member SET name = 'x'"),
        ("DO 0", "DELETE FROM team WHERE id = 1"),
        ("DO 0", "DELETE tally, team FROM tally JOIN team USING (id)"),
        ("CREATE VIEW squad AS SELECT * FROM team", "DELETE FROM squad"),
        ("CREATE TRIGGER t AFTER DELETE ON tally FOR EACH ROW DELETE FROM team", "DELETE FROM tally"),
        (
            "CREATE FUNCTION f() RETURNS INT DETERMINISTIC BEGIN DELETE FROM team; RETURN 1; END",
            "UPDATE tally SET total = f()",
        ),
    ];
    for (preparation, statement) in statements {
        let (mut sql, relay) = (with_tally(&server), Relay::stopping(&server));
        let healing = Relay::new(&server);
        sql.run(preparation);
        relay.catch_up();
        let events = healing.catch_up();
        sql.run(&format!("SET binlog_format = STATEMENT; {statement}"));
        assert!(relay.try_catch_up().stopped_with(Kind::Unreadable, &["as a statement"]).events().is_empty());
        let events = [events, healing.catch_up()].concat();
        assert_mirrors(&events, &mut sql, &["team", "tally"]);
        assert_mirrors_column(&events, &mut sql, "member", "name");
    }
}

#[test]
fn pt_table_checksum_runs_under_a_live_stream() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let (mut sql, relay) = (teams(&server), Relay::new(&server));
        let mut running = relay.start(&[]);
        running.wait_until_following();
        for team in 1..=2 {
            let mut command = Command::new("pt-table-checksum");
            // It would otherwise ask its makers for newer versions.
            command.args(["--no-version-check", "--recursion-method=none", "--databases=app"]);
            assert!(run(command.arg(format!("h=127.0.0.1,P={},u=root", server.port))).contains("app.member"));
            sql.run(&format!("DELETE FROM team WHERE id = {team}"));
            wait_for_change(&mut running, &format!("d team {team}"));
        }
        let mut events = running.terminate().succeeded().events();
        events.extend(relay.catch_up());
        assert!(notices(&events).contains(&"unknown_change checksums".to_owned()));
        assert_replays(&events, &mut sql);
    }
}

#[test]
fn a_definition_that_was_not_logged_is_taken_from_the_source() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = with_tally(&server);
        let (relay, strict) = (Relay::new(&server), Relay::with_config(&server, STOP));
        let mut events = relay.catch_up();
        strict.catch_up();
        sql.run(
            "SET sql_log_bin = 0; CREATE TABLE scratch (id INT PRIMARY KEY); INSERT INTO scratch VALUES (1);
             ALTER TABLE tally ADD note VARCHAR(9); SET sql_log_bin = 1;
             INSERT INTO scratch VALUES (2); INSERT INTO tally VALUES (4, 0, 'new'); DELETE FROM team WHERE id = 1",
        );
        events.extend(relay.catch_up());
        assert_eq!(notices(&events), ["unknown_change scratch", "unknown_change tally"]);
        assert!(events.iter().any(|event| event["after"]["note"] == "new"));
        assert_mirrors(&events, &mut sql, &["team", "member", "tally", "scratch"]);
        strict.try_catch_up().stopped_with(Kind::Drift, &["`scratch`"]);

        sql.run("SET sql_log_bin = 0; ALTER TABLE member ADD age INT; SET sql_log_bin = 1; DELETE FROM member");
        events.extend(relay.catch_up());
        assert_mirrors(&events, &mut sql, &["member"]);
    }
}

#[test]
fn a_crash_does_not_forget_that_a_table_is_set_aside() {
    let server = Server::start(Brand::MariaDb);
    for point in ["transaction-enriched:2", "log-after-sync:1", "reread-starting:1", "reread-stored:1"] {
        let (mut sql, relay) = (with_tally(&server), Relay::new(&server));
        relay.catch_up();
        sql.run(&format!(
            "{BY_STATEMENT}; SET sql_log_bin = 0; CREATE TABLE scratch (id INT PRIMARY KEY) SELECT 1 id;
             SET sql_log_bin = 1; INSERT INTO scratch VALUES (2); DELETE FROM team WHERE id = 1"
        ));
        let crashed = Running::start(relay.command("run").env("CRASH_POINT", point)).wait();
        assert!(crashed.stderr.contains("crash point"), "{}", crashed.stderr);
        assert_mirrors(&relay.whole_log(), &mut sql, &["team", "member", "tally", "scratch"]);
        assert!(set_aside(&relay).is_empty());
    }
}

#[test]
fn a_table_without_its_tablespace_is_read_once_it_has_one() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let (server, port) = (Server::start(brand), free_port());
        let mut sql = with_tally(&server);
        let (file, copy) = (server.home().join("data/app/tally.ibd"), server.home().join("tally.ibd"));
        sql.run("FLUSH TABLES tally FOR EXPORT");
        fs::copy(&file, &copy).unwrap();
        sql.run("UNLOCK TABLES; ALTER TABLE tally DISCARD TABLESPACE");
        let strict = Relay::with_config(&server, STOP);
        assert!(strict.check().stopped_with(Kind::Source, &[]).stdout.contains("import the table's tablespace"));
        strict.try_catch_up().stopped_with(Kind::Source, &["import the table's tablespace"]);

        let relay = Relay::new(&server);
        assert!(relay.check().succeeded().stdout.contains("WARN  `app`.`tally`"));
        let mut running = relay.start(&["--metrics", &port.to_string()]);
        running.wait_until("the notice", |running| notices(&running.events()) == ["not_read tally"]);
        sql.run("DELETE FROM team WHERE id = 1");
        wait_for_change(&mut running, "d member 2");
        running.wait_until("the metric", |_| metric(port, "fkrelay_tables_set_aside") == 1.0);
        running.wait_until("the status", |_| set_aside(&relay) == ["app.tally"]);
        assert!(run(&mut relay.command("status")).lines().any(|line| line.starts_with("set aside")));
        assert_eq!(metric(port, "fkrelay_set_aside_total"), 1.0);

        fs::copy(&copy, &file).unwrap();
        sql.run("ALTER TABLE tally IMPORT TABLESPACE");
        running.wait_for_log("no longer set aside");
        running.wait_until("the rows", |running| changes_of("tally", &running.events()).len() >= 2);
        running.wait_until("the metric to fall", |_| metric(port, "fkrelay_tables_set_aside") == 0.0);
        assert_mirrors(&running.terminate().succeeded().events(), &mut sql, &["team", "member", "tally"]);
    }
}

#[test]
fn a_federated_table_whose_target_is_gone_stops_nothing() {
    for (brand, flag) in [(Brand::MariaDb, "--plugin-load-add=ha_federatedx"), (Brand::MySql, "--federated")] {
        let server = Server::start_with(brand, &[flag]);
        let mut sql = with_tally(&server);
        sql.run(&format!(
            "CREATE TABLE far (id INT PRIMARY KEY, total INT) ENGINE = FEDERATED CONNECTION = '{}/app/tally';
             DROP TABLE tally",
            server.url()
        ));
        let relay = Relay::new(&server);
        relay.check().succeeded();
        let mut events = relay.catch_up();
        sql.run("DELETE FROM team WHERE id = 1");
        events.extend(relay.catch_up());
        assert_eq!(set_aside(&relay), ["app.far"]);
        assert!(summary(&events).ends_with(&CASCADE.map(String::from)));
    }
}

#[test]
fn a_table_of_an_unknown_type_is_left_out_until_it_is_changed() {
    let server = Server::start_with(Brand::MariaDb, &["--binlog-checksum=NONE"]);
    let mut sql = teams(&server);
    sql.run("CREATE TABLE early (id INT PRIMARY KEY, body mediumtext); INSERT INTO early VALUES (1, 'a')");
    let [mut relay, mut strict] = ["", STOP].map(|config| Relay::with_config(&server, config));
    relay.source = disguised_url(&server, &[("mediumtext", "holography")]);
    strict.source.clone_from(&relay.source);
    assert!(relay.check().succeeded().stdout.contains("WARN  `app`.`early`"));
    strict.check().stopped_with(Kind::Source, &[]);
    strict.try_catch_up().stopped_with(Kind::Unreadable, &["holography"]);

    let mut events = relay.catch_up();
    sql.run(
        "CREATE TABLE late (id INT PRIMARY KEY, body mediumtext); INSERT INTO late VALUES (1, 'b');
         INSERT INTO early VALUES (2, 'c'); DELETE FROM team WHERE id = 1",
    );
    events.extend(relay.catch_up());
    assert!(summary(&events).ends_with(&CASCADE.map(String::from)));
    assert_eq!(set_aside(&relay), ["app.early", "app.late"]);

    sql.run("ALTER TABLE early MODIFY body TEXT; DROP TABLE late");
    events.extend(relay.catch_up());
    assert_mirrors(&events, &mut sql, &["team", "member", "early"]);
    assert!(set_aside(&relay).is_empty());

    sql.run("CREATE TABLE fan (team INT, body mediumtext, FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE)");
    relay.try_catch_up().stopped_with(Kind::Unreadable, &["holography"]);
}

#[test]
fn check_and_run_agree_on_a_table_that_cannot_be_locked() {
    let server = Server::start(Brand::MariaDb);
    teams(&server).run("CREATE TABLE plain (id INT) ENGINE = MyISAM SELECT seq id FROM seq_1_to_300");
    let url = reader_url(&server);
    let whole = "snapshot.mode = 'one-position'\n";
    let chunks = "snapshot.chunk_rows = 100\n";
    for (config, passes) in [
        ("", true),
        (chunks, true),
        (whole, true),
        (&format!("{chunks}{STOP}"), false),
        (&format!("{whole}{STOP}"), false),
    ] {
        let mut relay = Relay::with_config(&server, config);
        relay.source.clone_from(&url);
        let (checked, ran) = (relay.check(), relay.try_catch_up());
        assert_eq!([checked.code, ran.code], [Some(if passes { 0 } else { 3 }); 2], "{config}: {checked:?} {ran:?}");
        let is_read = changes_of("plain", &ran.events()).len() == 300;
        assert_eq!(checked.stdout.contains("GRANT LOCK TABLES"), !is_read, "{config}: {checked:?} {ran:?}");
    }
}
