//! `migrate` on runners that have no data directory and never see each other.

use std::process::Command;

use fkrelay::internals::base::Kind as ErrorKind;
use serde_json::Value;

use super::club::{Club, Kind, assert_same, describe};
use super::writers::{Expect, Writers};
use crate::harness::{Brand, Running, Server, fkrelay, free_port, parse_lines, run, wait_until};

const KIND: Kind = Kind::Alter("player", "MODIFY note TEXT");

/// A command on a machine of its own.
fn runner(club: &Club, arguments: &[&str]) -> Command {
    let (mut command, home) = (fkrelay(), tempfile::tempdir_in(club.relay.home()).unwrap().keep());
    command.env("TMPDIR", home).args(["migrate", "--source", &club.relay.source]).args(arguments);
    command
}

fn changing(club: &Club, flags: &[&str]) -> Command {
    let mut command = runner(club, flags);
    command.args(club.kind.arguments()).arg("--chunk-rows=25");
    command
}

fn listed(club: &Club) -> Vec<Value> {
    parse_lines(&run(&mut runner(club, &["--list", "--format=json"])))[0]["migrations"].as_array().unwrap().clone()
}

#[test]
fn each_step_can_be_taken_by_another_runner() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let club = Club::new(&server, KIND);
        let before = describe(&mut server.sql(), "app");
        let killed = |point: &str| {
            let killed = Running::start(
                changing(&club, &["--execute"]).env("CRASH_POINT", format!("{point}:1")).env("WITHOUT_WATCHER", "1"),
            )
            .wait();
            assert_eq!(killed.code, None, "{}", killed.stderr);
        };
        killed("migrate-keys-added");
        run(&mut runner(&club, &["app.player", "--abort"]));
        assert_same(&describe(&mut server.sql(), "app"), &before, brand);
        assert!(run(&mut runner(&club, &["app.player", "--abort"])).contains("has no unfinished migration"));

        let writers = Writers::start(&server, Expect::Refusals);
        killed("migrate-chunk-compared");
        wait_until("the server to end the session", || listed(&club)[0]["state"] == "stopped");
        writers.advance(100);
        killed("migrate-committed");
        assert!(run(&mut changing(&club, &["--execute"])).contains("Going on"));
        writers.finish();
        assert_eq!(listed(&club)[0]["old_tables"][0], "app.`~fkrelay_old_player`");
        assert!(run(&mut runner(&club, &["app.player", "--drop-old"])).contains("Dropped app.`~fkrelay_old_player`"));
        assert_eq!(listed(&club), [] as [Value; 0]);
        club.assert_changed(&server);
    }
}

#[test]
fn a_working_table_without_a_journal_is_no_success() {
    let server = Server::start(Brand::MariaDb);
    let club = Club::new(&server, KIND);
    server
        .sql()
        .run("CREATE TABLE app.`~fkrelay_new_player` (id INT); CREATE TABLE app.`~fkrelay_old_player` (id INT)");
    for flag in ["--abort", "--drop-old"] {
        Running::start(&mut runner(&club, &["app.player", flag]))
            .wait()
            .stopped_with(ErrorKind::Config, &["--data-dir"]);
    }
}

#[test]
fn programs_get_json_hooks_and_a_deadline() {
    let server = Server::start(Brand::MariaDb);
    let club = Club::new(&server, KIND);
    let (record, gate) = (club.relay.home().join("phases"), club.relay.hold());
    let hook = format!("--hook=echo $MIGRATE_TABLE $MIGRATE_PHASE | tee -a {}", record.display());
    let events = |flags: &[&str], code: i32| {
        let finished = Running::start(changing(&club, flags).arg("--format=json")).wait();
        assert_eq!(finished.code, Some(code), "{}", finished.stderr);
        finished.events()
    };

    let planned = events(&[&hook], 0);
    assert_eq!((&planned[0]["method"], &planned[0]["tables"][0]["table"]), (&"copy".into(), &"app.player".into()));
    assert_eq!(planned[1]["outcome"], "planned");
    assert!(!record.exists());

    let late = events(&["--execute", "--deadline=1s", &format!("--postpone-file={}", gate.display())], 124);
    assert!(late.last().unwrap()["message"].as_str().unwrap().contains("the deadline has passed"));
    let vetoed = events(&["--execute", "--hook=test $MIGRATE_PHASE != cut-over"], 2);
    assert!(vetoed.last().unwrap()["message"].as_str().unwrap().contains("tables are unchanged"));

    let made = events(&["--execute", &hook], 0);
    let phases = ["copying", "comparing", "cut-over", "done"];
    assert_eq!(Vec::from_iter(made.iter().filter_map(|event| event["phase"].as_str())), phases);
    assert_eq!(std::fs::read_to_string(&record).unwrap(), phases.map(|phase| format!("app.player {phase}\n")).concat());
    assert!(made.iter().any(|event| event["event"] == "progress" && event["rows_done"].is_u64()));
    assert_eq!(made.last().unwrap()["outcome"], "changed");
    assert_eq!(events(&["--execute"], 0).last().unwrap()["outcome"], "unchanged");
    club.assert_changed(&server);
}

#[test]
fn it_is_paused_and_throttled_from_elsewhere_and_finds_its_replicas() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let (server, replica) = (Server::start(brand), Server::start_with(brand, &["--server-id=2"]));
        let club = Club::new(&server, KIND);
        let order = |flags: &[&str]| run(runner(&club, flags).arg("app.player"));
        replica.replicate(&server);
        replica.catch_up_with(&server);
        // It falls behind at the copy's first statement, which waits for this lock.
        let mut holder = replica.sql();
        holder.run("FLUSH NO_WRITE_TO_BINLOG TABLES WITH READ LOCK");
        let mut migration = club.start_postponed(changing(&club, &["--max-lag=1h"]));
        order(&["--adjust", "--max-lag=0s"]);
        migration.wait_for_log(&format!(":{} is more than --max-lag behind", replica.port));
        order(&["--pause"]);
        migration.wait_for_log("--pause has asked");
        assert_eq!(listed(&club)[0]["state"], "paused");
        club.go_on();
        holder.run("UNLOCK TABLES");
        replica.catch_up_with(&server);
        assert!(!migration.has_ended());
        order(&["--resume"]);
        migration.wait().succeeded();
        club.assert_changed(&server);
    }
}

#[test]
fn a_replica_that_cannot_be_reached_is_named_in_the_plan() {
    let server = Server::start(Brand::MariaDb);
    let replica = Server::start_with(
        Brand::MariaDb,
        &["--server-id=2", "--report-host=127.0.0.1", &format!("--report-port={}", free_port())],
    );
    let club = Club::new(&server, KIND);
    replica.replicate(&server);
    replica.catch_up_with(&server);
    let plan = run(&mut changing(&club, &[]));
    assert!(plan.contains("Replicas that it does not wait for:\n  the one with server id 2"), "{plan}");
    let plan = run(&mut changing(&club, &[&format!("--replica=127.0.0.1:{}", replica.port)]));
    assert!(plan.contains("holds it back") && !plan.contains("does not"), "{plan}");
}
