//! The tool, or the server, killed in the middle of a migration while writers go on.

use std::process::Command;

use fkrelay::internals::base::Kind as ErrorKind;

use super::club::{Club, Kind, assert_same, definitions, rows_without};
use super::kinds::{KEY_KINDS, reverts};
use super::writers::{Expect, Writers};
use crate::harness::{
    Brand, PlainConsumer, Running, Server, Tables, assert_replays, freeze, is_heavy, scale, thaw, wait_until,
};

/// Its cut-over has every kind of statement: keys above, below and within, triggers, a counter and a check.
const WIDEST: Kind = Kind::Widen("team");

fn crashing(club: &Club, point: &str) -> Command {
    let mut command = club.command(&["--execute"]);
    command.env("CRASH_POINT", point);
    command
}

/// Returns whether the cut-over has that many steps. No watcher is left, as when the whole host dies.
fn kill_after_step(server: &Server, kind: Kind, step: u32) -> bool {
    let club = Club::ready(server, kind);
    // An aborted revert leaves the old tables.
    let is_the_users = |line: &String| !(matches!(kind, Kind::Revert(_)) && line.starts_with("CREATE TABLE `~"));
    let of_app = || Vec::from_iter(definitions(&mut server.sql(), "app").into_iter().filter(is_the_users));
    let before = of_app();
    let running = step.is_multiple_of(3).then(|| club.start_relay());
    let writers = Writers::start(server, Expect::Refusals);
    let killed = Running::start(crashing(&club, &format!("migrate-step:{step}")).env("WITHOUT_WATCHER", "1")).wait();
    assert!(killed.code.is_none_or(|code| code == 0), "step {step}: {}", killed.stderr);
    writers.advance(150);
    writers.finish();
    // Until a revert is done, the table may have other columns than the control.
    let changing = if matches!(kind, Kind::Revert(Kind::Alter(..))) { &["note", "remark", "size"][..] } else { &[] };
    let [ours, theirs] = ["app", "control"].map(|schema| rows_without(&mut server.sql(), schema, changing));
    assert_same(&ours, &theirs, (kind, step));

    let writers = Writers::start(server, Expect::Refusals);
    let advice = club.migrate(&[]).stdout;
    if step.is_multiple_of(2) && advice.contains("--abort") {
        club.migrate(&["--abort"]).succeeded();
        assert_same(&of_app(), &before, (kind, step));
    } else if advice.contains("no return") {
        club.migrate(&["--abort"]).stopped_with(ErrorKind::Config, &["too late", "--execute"]);
    }
    let second = club.migrate(&["--execute"]);
    assert_eq!(second.code, Some(0), "step {step}: {}", second.stderr);
    writers.finish();
    let writers = Writers::start(server, club.expectation());
    writers.advance(50);
    writers.finish();
    club.assert_changed(server);
    if let Some(running) = running {
        let events = [running.terminate().succeeded().events(), club.relay.catch_up()].concat();
        if changing.is_empty() {
            assert_replays(&events, &mut server.sql());
        } else {
            // The earlier events have other columns.
            let mut consumer = PlainConsumer::default();
            consumer.note_keys(&mut server.sql());
            events.iter().for_each(|event| consumer.apply(event));
            consumer.require_equal(&Tables::read(&mut server.sql())).unwrap();
        }
    }
    killed.code.is_none()
}

/// Returns once the application's writes are no longer refused, with no command run.
fn await_free_tables(server: &Server) {
    let leftovers = "SELECT 1 FROM information_schema.triggers WHERE trigger_name LIKE '~%' AND event_object_table NOT LIKE '~%'
        UNION SELECT 1 FROM information_schema.referential_constraints
        WHERE CONCAT(constraint_schema, constraint_name, table_name, unique_constraint_schema, referenced_table_name) LIKE '%~%'
        UNION SELECT 1 FROM information_schema.processlist WHERE info LIKE '/* fkrelay migrate%'";
    wait_until("the watcher", || server.sql().rows(leftovers).is_empty());
    let writers = Writers::start(server, Expect::SameOutcome);
    writers.advance(100);
    writers.finish();
}

/// Like `kill_after_step`, with the watcher left alive.
fn kill_under_watch(server: &Server, kind: Kind, step: u32) -> bool {
    let club = Club::new(server, kind);
    let writers = Writers::start(server, Expect::Refusals);
    let killed = Running::start(&mut crashing(&club, &format!("migrate-step:{step}"))).wait();
    writers.finish();
    await_free_tables(server);
    club.migrate(&["--execute"]).succeeded();
    club.assert_changed(server);
    killed.code.is_none()
}

/// After every `stride`th step, at the heavy level after every fifth, and with `EVERY_STEP=1` after each.
fn killed_after_each_step(brand: Brand, kind: Kind, stride: usize, kill: fn(&Server, Kind, u32) -> bool) {
    let stride = if is_heavy() { 5 } else { stride };
    let (server, stride) = (Server::start(brand), if scale("EVERY_STEP", 0) == 1 { 1 } else { stride });
    let kills = (1..).step_by(stride).take_while(|&step| kill(&server, kind, step)).count();
    println!("{brand:?}, {kind:?}: killed after {kills} steps");
    assert!(kills * stride >= 8);
}

#[test]
fn the_tool_after_each_step_on_mariadb() {
    killed_after_each_step(Brand::MariaDb, WIDEST, 17, kill_after_step);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_the_tool_after_each_step_on_mariadb_11() {
    killed_after_each_step(Brand::MariaDb11, Kind::Alter("topic", "MODIFY note TEXT"), 5, kill_after_step);
}

#[test]
fn the_tool_after_each_step_on_mysql() {
    killed_after_each_step(Brand::MySql, WIDEST, 19, kill_after_step);
}

/// Each kind at one step in seven, or with `EVERY_STEP=1` at each. Without that, only the first `sample` kinds are run.
fn kinds_killed_after_each_step(brand: Brand, kinds: &[Kind], sample: usize) {
    let (server, is_full) = (Server::start(brand), scale("EVERY_STEP", 0) == 1);
    for (at, &kind) in kinds.iter().enumerate().take(if is_full { usize::MAX } else { sample }) {
        let steps = if is_full { (1..).step_by(1) } else { (2 + at as u32 % 2..).step_by(7) };
        let kills = steps.take_while(|&step| kill_after_step(&server, kind, step)).count();
        println!("{brand:?}, {kind:?}: killed after {kills} steps");
        assert!(kills > 0);
    }
}

fn key_changes_and_reverts() -> Vec<Kind> {
    let mut kinds = [KEY_KINDS.to_vec(), reverts()].concat();
    // The sample has a change of rules with and without a copy, and a revert.
    kinds.rotate_left(2);
    kinds.swap(2, 10);
    kinds
}

#[test]
fn key_changes_and_reverts_after_each_step_on_mariadb() {
    kinds_killed_after_each_step(Brand::MariaDb, &key_changes_and_reverts(), 3);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_key_changes_and_reverts_after_each_step_on_mysql_8_4() {
    kinds_killed_after_each_step(Brand::MySql84, &key_changes_and_reverts(), 3);
}

/// Once the copy has the new rules, the table must follow the same cascades for as long as it is read.
#[test]
fn a_table_whose_key_gets_other_rules_cascades_until_the_swap() {
    let server = Server::start(Brand::MariaDb);
    assert!([13, 14].iter().all(|&step| kill_after_step(&server, KEY_KINDS[3], step)));
}

#[test]
fn the_watcher_frees_the_tables_after_each_step_on_mariadb() {
    killed_after_each_step(Brand::MariaDb, WIDEST, 29, kill_under_watch);
}

#[test]
fn the_watcher_frees_the_tables_after_each_step_on_mysql() {
    killed_after_each_step(Brand::MySql, WIDEST, 29, kill_under_watch);
}

#[test]
fn the_watcher_frees_the_tables_of_a_command_that_stands_still() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        for point in ["migrate-keys-added", "migrate-committed"] {
            let club = Club::new(&server, WIDEST);
            let mut migration = Running::start(club.relay.holding(&mut club.command(&["--execute"]), point));
            migration.wait_for_log("holding at");
            freeze(migration.id());
            await_free_tables(&server);
            club.relay.release();
            thaw(migration.id());
            migration.wait().succeeded();
            club.assert_changed(&server);
        }
    }
}

#[test]
fn the_copy_goes_on_from_where_it_was_killed() {
    let server = Server::start(Brand::MariaDb);
    let club = Club::new(&server, WIDEST);
    let writers = Writers::start(&server, Expect::SameOutcome);
    // The first of the four tables takes about four rounds.
    for point in ["migrate-copy-made:2", "migrate-chunk-copied:7", "migrate-chunk-copied:2", "migrate-chunk-compared:3"]
    {
        let killed = Running::start(&mut crashing(&club, point)).wait();
        assert_eq!(killed.code, None, "{}", killed.stderr);
        assert_eq!(killed.stderr.contains("from row"), point.ends_with("copied:2") || point.ends_with("compared:3"));
        assert!(club.migrate(&[]).stdout.contains("tables are unchanged"));
        writers.advance(200);
    }
    let finished = club.migrate(&["--execute"]).succeeded();
    assert!(!finished.stderr.contains("differed") && !finished.stderr.contains("lacks"), "{}", finished.stderr);
    writers.finish();
    club.assert_changed(&server);
}

/// The server dies with the tool at each point: making the copies, filling them, comparing, before and after the point of no return.
fn server_killed_in_each_phase(brand: Brand) {
    let mut server = Server::start_with(brand, &["--innodb-flush-log-at-trx-commit=2"]);
    let points = [
        "migrate-copy-made",
        "migrate-chunk-copied",
        "migrate-chunk-compared",
        "migrate-keys-added",
        "migrate-committed",
    ];
    for (point, outlives) in points.into_iter().zip([true, false].into_iter().cycle()) {
        let club = Club::new(&server, WIDEST);
        let writers = Writers::start(&server, Expect::Outages);
        let mut migration = Running::start(club.relay.holding(&mut club.command(&["--execute"]), point));
        migration.wait_for_log("holding at");
        server.kill();
        // It tries again by itself, unless it is killed too.
        let survivor = if outlives { Some(migration) } else { migration.kill().code.and(None) };
        writers.restart(&mut server);
        writers.advance(100);
        club.relay.release();
        let finished = survivor.map_or_else(|| club.migrate(&["--execute"]), Running::wait);
        assert_eq!(finished.code, Some(0), "{point}: {}", finished.stderr);
        writers.advance(100);
        writers.finish();
        // Shown if the tables differ.
        eprintln!("killed at {point}:\n{}", finished.stderr);
        club.assert_changed(&server);
    }
}

#[test]
fn the_server_in_each_phase_on_mariadb() {
    server_killed_in_each_phase(Brand::MariaDb);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_the_server_in_each_phase_on_mariadb_11() {
    server_killed_in_each_phase(Brand::MariaDb11);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_the_server_in_each_phase_on_mysql() {
    server_killed_in_each_phase(Brand::MySql);
}
