//! A data directory of each released format opens whole.
//!
//! An archive in `integration/stored/` holds the directory and its source's binlog, which goes one
//! cascade further. Archives are never rewritten: `write_archive` makes one, with `TEST_BINARY` set
//! to the release that is to write it.

use std::fs;
use std::process::Command;

use fkrelay::internals::base::Kind;
use serde_json::Value;

use super::fixtures::{summary, teams};
use crate::harness::{Brand, Relay, Running, Server, assert_replays, free_port, parse_lines, project_file, run};

/// String keys, a second key, and a child without a primary key, after a schema change.
const MORE_TABLES: &str = "CREATE TABLE region (code VARCHAR(9) PRIMARY KEY);
    CREATE TABLE stall (id INT, team INT, region VARCHAR(9),
      FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE,
      FOREIGN KEY (region) REFERENCES region (code) ON DELETE SET NULL);
    INSERT INTO region VALUES ('nörd');
    INSERT INTO stall VALUES (1, 1, NULL), (1, 1, NULL), (2, 2, 'NORD'), (3, 3, 'nord');
    ALTER TABLE stall MODIFY id BIGINT;
    DELETE FROM team WHERE id = 3";
/// A string as the primary key, and a table that is nobody's child.
const STRING_KEYS: &str = "CREATE TABLE sign (id VARCHAR(9) PRIMARY KEY, region VARCHAR(9), team INT,
      FOREIGN KEY (region) REFERENCES region (code) ON DELETE CASCADE ON UPDATE CASCADE,
      FOREIGN KEY (team) REFERENCES team (id) ON DELETE SET NULL);
    CREATE TABLE memo (id INT PRIMARY KEY, team INT);
    INSERT INTO sign VALUES ('a', 'Nord', 1), ('b', 'nörd', 2); INSERT INTO memo VALUES (1, 2)";
/// In the log, and neither delivered nor in the stored shadow.
const UNDELIVERED: &str =
    "INSERT INTO team VALUES (5); INSERT INTO sign VALUES ('c', 'NÖRD', 5); INSERT INTO member VALUES (5, 5, 'e');
    ALTER TABLE member ADD age INT NOT NULL DEFAULT 7; DELETE FROM team WHERE id = 5";
const UNREAD: &str = "DELETE FROM team WHERE id = 1; DELETE FROM region";
/// What the release printed when it went on from the archived directory.
const CONTINUATION: &str = "continuation.jsonl";

/// A server that has run `statements` and has the archive's binlog, and a relay on the archive's directory.
fn unpack(archive: &str, statements: &[&str]) -> (Server, Relay) {
    let mut server = Server::start(Brand::MariaDb);
    teams(&server).run(&statements.join("; "));
    server.shut_down();
    let relay = Relay::new(&server);
    let archive = project_file(&format!("integration/stored/{archive}.tar.gz"));
    run(Command::new("tar")
        .args(["--extract", "--no-same-owner", "--touch", "--file"])
        .arg(archive)
        .current_dir(relay.home()));
    for file in ["bin.000001", "bin.state"] {
        fs::copy(relay.home().join(file), server.home().join("data").join(file)).unwrap();
    }
    server.start_again();
    (server, relay)
}

#[test]
fn format_1_opens_with_its_log_and_its_shadow() {
    let (server, relay) = unpack("format-1", &[MORE_TABLES, UNREAD]);
    assert_eq!(
        summary(&relay.catch_up()),
        ["d member 1", "d member 2", "d stall 1", "d stall 1", "d team 1", "u stall 2", "d region null"]
    );
    assert_replays(&relay.whole_log(), &mut server.sql());
}

fn without_publishing_times(mut events: Vec<Value>) -> Vec<Value> {
    events
        .iter_mut()
        .filter_map(Value::as_object_mut)
        .for_each(|event| event.retain(|field, _| !field.starts_with("ts_")));
    events
}

#[test]
fn a_killed_format_1_goes_on_with_the_same_events_and_no_snapshot() {
    goes_on_after_any_crash("format-1-killed");
}

#[test]
fn a_killed_format_4_goes_on_with_the_same_events_and_no_snapshot() {
    for crash_point in [None, Some("format-upgraded:1"), Some("shadow-before-flush:1"), Some("shadow-after-flush:1")] {
        goes_on("format-4-killed", crash_point);
    }
}

#[test]
fn a_damaged_shadow_of_an_older_format_is_built_anew() {
    let (_server, relay) = unpack("format-1", &[MORE_TABLES, UNREAD]);
    fs::write(relay.data_dir().join("shadow/version"), "rubbish").unwrap();
    assert_eq!(relay.catch_up().len(), 7);
}

#[test]
fn an_upgraded_directory_knows_what_consumers_hold() {
    for archive in ["format-1-killed", "format-4-killed"] {
        let (server, relay) = unpack(archive, &[MORE_TABLES, STRING_KEYS, UNDELIVERED, UNREAD]);
        relay.set_config("verify.every = '1s'");
        relay.catch_up();
        let mut running = relay.start(&[]);
        running.wait_until("a pass", |_| relay.status()["tables"].as_object().unwrap().len() == 5);
        server.sql().run("TRUNCATE app.memo");
        running.wait_until("the delete", |running| !running.events().is_empty());
        assert_eq!(summary(&running.terminate().succeeded().events()), ["d memo 1"]);
    }
}

fn goes_on_after_any_crash(archive: &str) {
    let points = ["format-upgraded:1", "shadow-converted:1", "shadow-before-flush:1", "shadow-after-flush:1"];
    points.map(Some).into_iter().chain([None]).for_each(|crash_point| goes_on(archive, crash_point));
}

fn goes_on(archive: &str, crash_point: Option<&str>) {
    let (_server, relay) = unpack(archive, &[MORE_TABLES, STRING_KEYS, UNDELIVERED, UNREAD]);
    let cursors = relay.status()["readers"].clone();
    if let Some(point) = crash_point {
        // Without a sink, so that nothing is delivered before the crash.
        let mut command = relay.command("verify");
        assert!(Running::start(command.env("CRASH_POINT", point)).wait().stderr.contains("crash point"));
    }
    let expected = parse_lines(&fs::read_to_string(relay.home().join(CONTINUATION)).unwrap());
    assert!(expected.len() > 10 && expected.iter().all(|event| event["op"] != "r"));
    assert_eq!(without_publishing_times(relay.catch_up()), without_publishing_times(expected));
    assert_eq!(relay.status()["readers"]["kafka"], cursors["kafka"]);
    assert!(run(&mut relay.command("verify")).contains("Compared 6 tables"));
    assert!(!relay.data_dir().join("shadow/keyspaces").exists());
}

#[test]
fn a_missing_file_of_rows_is_called_damage() {
    let server = Server::start(Brand::MariaDb);
    teams(&server);
    let relay = Relay::new(&server);
    relay.catch_up();
    let files = fs::read_dir(relay.data_dir().join("log")).unwrap().map(|entry| entry.unwrap().path());
    files
        .filter(|path| path.file_stem().unwrap().to_string_lossy().starts_with("rows"))
        .for_each(|it| fs::remove_file(it).unwrap());
    assert!(!relay.try_whole_log().stopped_with(Kind::Damage, &["rows."]).stderr.contains("permissions"));
}

#[test]
#[ignore = "run it once for a new release, with ARCHIVE set to the archive's name"]
fn write_archive() {
    let archive = project_file(&format!("integration/stored/{}.tar.gz", std::env::var("ARCHIVE").unwrap()));
    assert!(!archive.exists());
    let mut server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    // With a broker that is away, the log fills and no cursor moves.
    let follow_and_kill = || {
        let end = server.sql().0.binlog_status().unwrap().position.to_string();
        let mut running = relay.start(&["--kafka", &format!("127.0.0.1:{}", free_port())]);
        running.wait_until_following();
        running.wait_until("the source's present", |_| relay.status()["source"]["position"] == end);
        running.kill();
    };
    follow_and_kill();
    relay.catch_up();
    sql.run(&format!("{MORE_TABLES}; {STRING_KEYS}"));
    relay.catch_up();
    sql.run(UNDELIVERED);
    follow_and_kill();
    sql.run(UNREAD);

    let copy = Relay::new(&server);
    run(Command::new("cp").arg("-a").args([relay.data_dir(), copy.data_dir()]));
    fs::write(relay.home().join(CONTINUATION), copy.try_catch_up().succeeded().stdout).unwrap();
    server.shut_down();
    let mut tar = Command::new("tar");
    tar.args(["--create", "--gzip", "--sparse", "--numeric-owner", "--exclude=control.sock", "--file"]).arg(archive);
    tar.arg("-C").arg(relay.home()).args(["data", CONTINUATION]);
    run(tar.arg("-C").arg(server.home().join("data")).args(["bin.000001", "bin.state"]));
}
