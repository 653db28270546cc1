//! Which tables are kept for a key that may come later.

use fkrelay::internals::base::Kind;
use serde_json::{Value, json};

use super::fixtures::{summary, teams, wait_for_change};
use crate::harness::{Brand, Relay, Running, Server, Sql, assert_mirrors, assert_replays, freeze, run, thaw};

/// A table of about `kib` KiB of rows, half of which are team 1's.
fn create(sql: &mut Sql, name: &str, kib: u32) {
    sql.run(&format!(
        "CREATE TABLE {name} (id INT PRIMARY KEY, team INT, body TEXT);
         INSERT INTO {name} SELECT seq, 1 + seq % 2, REPEAT('x', 1000) FROM seq_1_to_{kib}; ANALYZE TABLE {name}"
    ));
}

fn add_key(name: &str) -> String {
    format!("ALTER TABLE {name} ADD CONSTRAINT {name}_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE")
}

fn not_kept(relay: &Relay) -> Value {
    relay.status()["tables_not_kept"].take()
}

#[test]
fn by_default_a_table_of_twenty_megabytes_is_kept() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run("CREATE TABLE photo (id INT PRIMARY KEY, team INT, body LONGTEXT); INSERT INTO photo SELECT seq, seq, REPEAT('x', 10000000) FROM seq_1_to_2");
    let relay = Relay::with_config(&server, "output.mode = 'changes-only'");
    relay.catch_up();
    sql.run(&format!("{}; DELETE FROM team WHERE id = 1", add_key("photo")));
    assert!(summary(&relay.catch_up()).contains(&"d photo 1".to_owned()));
}

#[test]
fn new_tables_and_former_children_come_first_and_room_is_used_again() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    for (name, kib) in [("small", 100), ("medium", 500), ("large", 2000), ("child", 3000)] {
        create(&mut sql, name, kib);
    }
    sql.run(&add_key("child"));
    let relay = Relay::with_config(&server, "shadow.spare_size = '1MiB'");
    let report = run(&mut relay.command("check"));
    assert!(
        report
            .lines()
            .any(|line| line.contains("not kept") && line.contains("app.large") && !line.contains("app.small")),
        "{report}"
    );
    let mut events = relay.catch_up();
    assert_eq!(not_kept(&relay), json!(["app.large"]));
    assert!(run(&mut relay.command("status")).contains("not kept   app.large"));

    create(&mut sql, "ghost", 800);
    sql.run("ALTER TABLE child DROP FOREIGN KEY child_team");
    events.extend(relay.catch_up());
    assert_eq!(not_kept(&relay), json!(["app.large", "app.medium"]));

    sql.run(&format!("{}; {}; DELETE FROM team WHERE id = 1", add_key("ghost"), add_key("child")));
    events.extend(relay.catch_up());
    events.extend(relay.catch_up());
    assert_eq!(not_kept(&relay), json!(["app.large"]));
    assert_replays(&events, &mut sql);
}

#[test]
fn keep_returns_when_a_key_can_be_added() {
    let server = Server::start(Brand::MariaDb);
    for is_running in [true, false] {
        let mut sql = teams(&server);
        create(&mut sql, "large", 50);
        let relay = Relay::with_config(&server, "shadow.spare_size = '1KiB'");
        let mut events = relay.catch_up();
        let running = is_running.then(|| relay.start(&[])).map(|mut running| {
            running.wait_until_following();
            running
        });
        Running::start(relay.command("keep").arg("app.missing"))
            .wait()
            .stopped_with(Kind::Config, &["`app`.`missing`"]);
        assert!(run(relay.command("keep").arg("app.large")).contains("app.large is kept"));
        running.map(Running::kill);

        sql.run(&format!(
            "RENAME TABLE large TO huge; {}; DELETE FROM team WHERE id = 1; RENAME TABLE huge TO large",
            add_key("huge")
        ));
        events.extend(relay.catch_up());
        assert_eq!(summary(&events).iter().filter(|change| change.starts_with("d huge")).count(), 25);
    }
}

#[test]
fn a_released_table_is_left_to_the_budget() {
    let server = Server::start(Brand::MariaDb);
    create(&mut teams(&server), "large", 50);
    let relay = Relay::with_config(&server, "shadow.spare_size = '1KiB'");
    relay.catch_up();
    run(relay.command("keep").arg("app.large"));
    assert_eq!(not_kept(&relay), json!([]));
    run(relay.command("keep").args(["app.large", "--release"]));
    assert_eq!(not_kept(&relay), json!(["app.large"]));
}

#[test]
fn a_key_on_a_new_column_needs_no_old_row() {
    let server = Server::start(Brand::MariaDb);
    let key = "ALTER TABLE large ADD FOREIGN KEY (editor) REFERENCES team (id) ON DELETE CASCADE";
    let backfill = "UPDATE large SET editor = 1 WHERE id <= 3; UPDATE large SET editor = NULL WHERE id = 3; UPDATE large SET team = 3";
    for [first, second] in [[key, backfill], [backfill, key]] {
        let mut sql = teams(&server);
        create(&mut sql, "large", 50);
        let relay = Relay::with_config(&server, "shadow.spare_size = '10KiB'");
        let events = relay.catch_up();
        sql.run(&format!("ALTER TABLE large ADD editor INT; {first}; {second}; ALTER TABLE large ADD age INT DEFAULT 3; DELETE FROM team WHERE id = 1"));
        let finished = relay.try_catch_up().succeeded();
        assert!(!finished.stderr.contains("snapshot"), "{}", finished.stderr);
        assert_mirrors(&[events, finished.events()].concat(), &mut sql, &["large"]);
        assert_eq!(sql.value("SELECT COUNT(*) FROM large"), "48");
    }
}

#[test]
fn the_runbooks_way_to_avoid_a_gap_works() {
    super::runbook::runbook_says("run `fkrelay keep DB.TABLE` before the migration that gives it a key");
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    create(&mut sql, "large", 50);
    let relay = Relay::with_config(&server, "shadow.spare_size = '1KiB'");
    let mut running = relay.start(&[]);
    running.wait_until_following();
    run(relay.command("keep").arg("app.large"));
    freeze(running.id());
    sql.run(&format!("{}; DELETE FROM team WHERE id = 1", add_key("large")));
    thaw(running.id());
    wait_for_change(&mut running, "d team 1");
    assert_replays(&running.events(), &mut sql);
}

#[test]
fn a_backfill_before_its_key_counts_against_the_budget() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    create(&mut sql, "large", 50);
    let relay = Relay::with_config(&server, "shadow.spare_size = '10KiB'");
    relay.catch_up();
    sql.run("ALTER TABLE large ADD editor INT; UPDATE large SET editor = 1");
    assert!(relay.try_catch_up().succeeded().stderr.contains("`app`.`large` does not fit shadow.spare_size"));
}

#[test]
fn the_default_budget_leaves_a_small_volume_its_room() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    create(&mut sql, "large", 7000);
    let relay = Relay::with_config(&server, "output.mode = 'changes-only'");
    let _volume = crate::harness::Volume::under(&relay, "8m");
    relay.catch_up();
    assert_eq!(not_kept(&relay), json!(["app.large"]));
}
