//! A volume that fills, and stays the same size.

use std::fs;
use std::io::Read;

use fkrelay::internals::base::Kind;
use serde_json::Value;

use super::fixtures::{summary, teams};
use super::runbook::runbook_says;
use crate::harness::{Brand, Relay, Running, Server, Sql, Volume, assert_mirrors, assert_replays, parse_lines};

/// About 9 MB of log in small transactions, which leaves the tables small.
fn churn(sql: &mut Sql) {
    sql.run("INSERT INTO member SELECT 10 + seq, 2, REPEAT('x', 200) FROM seq_1_to_100");
    for round in 0..200 {
        sql.run(&format!("UPDATE member SET name = CONCAT({round}, REPEAT('y', 190)) WHERE id > 10"));
    }
    sql.run("DELETE FROM team WHERE id = 1");
}

/// Runs into the full disk twice. The second run must not print again what the first did.
fn fill(relay: &Relay) -> Vec<Value> {
    let runs = [(); 2].map(|()| relay.try_catch_up().stopped_with(Kind::DiskFull, &["free some space"]).events());
    runs.concat()
}

#[test]
fn the_log_makes_room_on_a_volume_that_is_smaller_than_its_limit() {
    let server = Server::start(Brand::MariaDb);
    // In the second case another program takes most of the room that the log has counted on.
    for taken in [0, 3 << 20] {
        let (mut sql, relay) = (teams(&server), Relay::new(&server));
        let volume = Volume::under(&relay, "6m");
        let mut events = relay.catch_up();
        volume.take(taken);
        churn(&mut sql);
        events.extend(relay.catch_up());
        assert_replays(&events, &mut sql);
    }
}

#[test]
fn a_volume_that_another_program_has_filled_recovers_when_space_is_freed() {
    runbook_says("Free some space and start again");
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    let volume = Volume::under(&relay, "6m");
    let mut events = relay.catch_up();
    let other = volume.take(1 << 30);
    sql.run("DELETE FROM team WHERE id = 1");
    events.extend(fill(&relay));
    fs::remove_file(other).unwrap();
    events.extend(relay.catch_up());
    assert_replays(&events, &mut sql);
}

#[test]
fn reading_pauses_while_a_slow_sink_holds_the_room() {
    runbook_says("`fkrelay status` shows whether a sink is holding it back");
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::with_config(&server, "log.file_size = '200KiB'\nlog.retain_size = '1MiB'");
    let _volume = Volume::under(&relay, "6m");
    let events = relay.catch_up();
    churn(&mut sql);
    let (mut running, mut pipe) = Running::start_blocked(relay.command("run").args(["--until", "caught-up"]));
    running.wait_until("the wait for room", |_| relay.status()["waits"]["disk"].is_object());
    assert!(relay.status()["readers"]["stdout"]["lag_bytes"].as_u64().unwrap() > 4 << 20);

    let mut printed = String::new();
    pipe.read_to_string(&mut printed).unwrap();
    running.wait().succeeded();
    let events = [events, parse_lines(&printed)].concat();
    assert_eq!(summary(&events).last().unwrap(), "d team 1");
    assert_mirrors(&events, &mut sql, &["team", "member"]);
}
