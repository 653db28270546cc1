//! Tables whose rows are not known: re-reads, gaps, statements, drift, and `verify`.

use fkrelay::internals::base::Kind;

use super::fixtures::{Writers, summary, teams, wait_for_change};
use crate::harness::{Brand, Relay, Running, STOPS, Server, Sql, assert_replays, run};

const NO_SMALL_TABLES: &str = "shadow.small_table_size = '0'\n";
const ADD_KEY: &str =
    "ALTER TABLE pin ADD CONSTRAINT pinned FOREIGN KEY (member) REFERENCES member (id) ON DELETE CASCADE";

fn teams_and_pins(server: &Server) -> Sql {
    let mut sql = teams(server);
    sql.run("CREATE TABLE pin (id INT PRIMARY KEY, member INT); INSERT INTO pin VALUES (1, 1), (2, 3)");
    sql
}

#[test]
fn a_large_table_that_becomes_a_child_is_read_again() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams_and_pins(&server);
        let relay = Relay::with_config(&server, NO_SMALL_TABLES);
        let mut events = relay.catch_up();
        sql.run(ADD_KEY);
        sql.run("INSERT INTO pin VALUES (3, 2); ALTER TABLE pin RENAME TO tag; RENAME TABLE tag TO pin");
        events.extend(relay.catch_up());
        sql.run("DELETE FROM team WHERE id = 1");
        events.extend(relay.catch_up());
        assert_replays(&events, &mut sql);
    }
}

#[test]
fn a_table_named_in_the_settings_has_no_gap() {
    let server = Server::start(Brand::MariaDb);
    for named in ["app.pin", "all"] {
        let mut sql = teams_and_pins(&server);
        let relay = Relay::with_config(&server, NO_SMALL_TABLES);
        let mut events = relay.catch_up();
        relay.set_config(&format!("{NO_SMALL_TABLES}shadow.tables = ['{named}']"));
        assert!(relay.catch_up().is_empty());
        sql.run(&format!("{ADD_KEY}; DELETE FROM team WHERE id = 1"));
        events.extend(relay.catch_up());
        assert_replays(&events, &mut sql);
    }
}

#[test]
fn a_gap_stops_the_stream_only_on_request() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams_and_pins(&server);
    sql.run("CREATE TABLE clip (id INT PRIMARY KEY, pin INT, FOREIGN KEY (pin) REFERENCES pin (id) ON DELETE CASCADE); INSERT INTO clip VALUES (5, 1)");
    let relay = Relay::with_config(&server, &format!("{NO_SMALL_TABLES}{STOPS}"));
    relay.catch_up();
    sql.run(&format!("INSERT INTO team VALUES (4); {ADD_KEY}; DELETE FROM team WHERE id = 1"));
    let stopped =
        relay.try_catch_up().stopped_with(Kind::Gap, &["`app`.`pin`", "pinned", "bin.000001:", "shadow.on_gap"]);
    assert_eq!(summary(&stopped.events()), ["c team 4"]);

    relay.set_config(NO_SMALL_TABLES);
    let events = relay.catch_up();
    let notices = events.iter().filter(|event| event["notice"] == "gap" && event["constraint"] == "pinned");
    assert_eq!(notices.map(|notice| notice["table"].as_str().unwrap()).collect::<Vec<_>>(), ["pin", "clip"]);
    // The child was not kept, and the grandchild was.
    let mut changes = summary(&events);
    changes[3..].sort();
    assert_eq!(changes, ["d member 1", "d member 2", "d team 1", "d clip 5", "d pin 1"]);
    sql.run("DELETE FROM team WHERE id = 2");
    assert_eq!(summary(&relay.catch_up()), ["d pin 2", "d member 3", "d team 2"]);
}

#[test]
fn statements_and_partial_images_pass_on_tables_that_do_not_matter() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams_and_pins(&server);
    sql.run("CREATE TABLE mysql.heartbeat (id INT PRIMARY KEY, at INT); INSERT INTO mysql.heartbeat VALUES (1, 0)");
    let relay = Relay::with_config(&server, &format!("{STOPS}output.exclude_tables = ['app.pin']"));
    relay.catch_up();
    sql.run(
        "SET binlog_row_image = MINIMAL; UPDATE mysql.heartbeat SET at = 1; UPDATE pin SET member = 4 WHERE id = 1;
         SET binlog_format = STATEMENT; UPDATE mysql.heartbeat SET at = RAND(); INSERT INTO pin VALUES (3, 1);
         SET binlog_format = ROW, binlog_row_image = FULL; DELETE FROM team WHERE id = 2",
    );
    assert_eq!(summary(&relay.catch_up()), ["d member 3", "d team 2"]);
    // Its copy is no longer trusted.
    assert!(run(&mut relay.command("verify")).contains("not compared: `app`.`pin`"));

    let position = sql.0.binlog_status().unwrap().position;
    sql.run("SET binlog_format = STATEMENT; DELETE FROM team WHERE id = 99; SET binlog_format = ROW; DELETE FROM team WHERE id = 3");
    relay.try_catch_up().stopped_with(Kind::Unreadable, &["binlog_format", "`app`.`team`", &position.to_string()]);
    relay.set_config(&format!("output.exclude_tables = ['app.pin']\nsource.skip_statements = ['{position}']"));
    assert_eq!(summary(&relay.catch_up()), ["d member 4", "d team 3"]);
}

#[test]
fn a_schema_change_that_bypassed_the_binlog_is_noticed_and_repaired() {
    let server = Server::start(Brand::MariaDb);
    // The first shows in a table map, and the second only in information_schema.
    for (change, write) in [("ADD age INT", "INSERT INTO member (id) VALUES (9)"), ("DROP FOREIGN KEY in_team", "DO 0")]
    {
        let mut sql = teams(&server);
        let relay = Relay::stopping(&server);
        relay.catch_up();
        sql.run(&format!("SET sql_log_bin = 0; ALTER TABLE member {change}; SET sql_log_bin = 1; {write}"));
        relay.try_catch_up().stopped_with(Kind::Drift, &["`app`.`member`", "verify --repair"]);
        run(relay.command("verify").arg("--repair"));
        assert_eq!(summary(&relay.catch_up()), if write == "DO 0" { &[][..] } else { &["c member 9"] });
    }
}

#[test]
fn verify_finds_and_mends_a_hidden_write_while_both_run() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        sql.run("CREATE TABLE vote (team INT, FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE); INSERT INTO vote VALUES (2), (2), (2)");
        let relay = Relay::new(&server);
        let mut running = relay.start(&[]);
        running.wait_until_following();
        let writers = Writers::start(&server, 1, "DO SLEEP(0.005)");
        assert!(run(&mut relay.command("verify")).contains("Compared 3 tables"));

        sql.run("SET sql_log_bin = 0; DELETE FROM team WHERE id = 1; UPDATE member SET team = 3 WHERE id = 3; DELETE FROM vote LIMIT 1; SET sql_log_bin = 1");
        let found = Running::start(&mut relay.command("verify")).wait();
        assert_eq!(found.code, Some(1), "{}", found.stderr);
        assert!(found.stdout.contains("3 differ"), "{}", found.stdout);
        run(relay.command("verify").arg("--repair"));
        assert!(run(&mut relay.command("verify")).contains("0 differ"));

        writers.finish();
        sql.run("DELETE FROM team WHERE id IN (2, 3)");
        wait_for_change(&mut running, "d team 3");
        assert_replays(&running.terminate().succeeded().events(), &mut sql);
    }
}
