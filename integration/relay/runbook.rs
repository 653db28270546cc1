//! Each remedy of `docs/runbook.md`, followed word for word from the failure to a whole stream.
//!
//! Those for a full disk are in `disk.rs`, and those for Kafka in `sink/`.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::process::Command;

use fkrelay::internals::base::Kind;
use serde_json::Value;

use super::fixtures::{purge, summary, teams, wait_for_change};
use super::sinks::run_without_stdout;
use crate::harness::{Brand, Relay, Running, STOPS, Server, Sql, assert_mirrors, assert_replays, project_file, run};

const TABLES: &[&str] = &["team", "member"];

/// Ties a test to the words that it follows, so that neither changes without the other.
#[track_caller]
pub fn runbook_says(words: &str) {
    let runbook = fs::read_to_string(project_file("docs/runbook.md")).unwrap();
    assert!(
        runbook.split_whitespace().collect::<Vec<_>>().join(" ").contains(words),
        "the runbook no longer says: {words}"
    );
}

fn repair(relay: &Relay) {
    runbook_says("fkrelay verify --repair --config fkrelay.toml");
    run(relay.command("verify").arg("--repair"));
}

/// One more cascade arrives, and a consumer of all of `events` and the rest has the source's rows.
#[track_caller]
fn assert_recovered(relay: &Relay, mut events: Vec<Value>, sql: &mut Sql) {
    sql.run("DELETE FROM app.team WHERE id = 3");
    events.extend(relay.catch_up());
    assert!(summary(&events).contains(&"d member 4".to_owned()));
    assert_mirrors(&events, sql, TABLES);
}

#[test]
fn code_2_a_displaced_fkrelay_gets_an_id_of_its_own() {
    runbook_says("give each its own `source.server_id`, or leave the key out");
    let server = Server::start(Brand::MariaDb);
    for own_id in ["source.server_id = 78", ""] {
        let mut sql = teams(&server);
        let [first, second] = [(); 2].map(|()| Relay::with_config(&server, "source.server_id = 77"));
        let events = first.catch_up();
        let mut displaced = first.start(&[]);
        displaced.wait_until_following();
        let mut other = second.start(&[]);
        displaced.wait().stopped_with(Kind::Config, &["source.server_id"]);
        other.wait_until_following();
        first.set_config(own_id);
        assert_recovered(&first, events, &mut sql);
        wait_for_change(&mut other, "d team 3");
    }
}

#[test]
fn code_3_the_sql_that_check_gives_mends_the_source() {
    runbook_says("`fkrelay check` lists each finding with the SQL that mends it");
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        sql.run("SET GLOBAL binlog_format = MIXED, GLOBAL binlog_row_image = MINIMAL; CREATE USER weak@'127.0.0.1'");
        let mut relay = Relay::new(&server);
        relay.source = server.url().replace("root", "weak");
        relay.try_catch_up().stopped_with(Kind::Source, &[]);
        let report = relay.check().stopped_with(Kind::Source, &[]).stdout;
        report.lines().filter_map(|line| line.trim().strip_prefix("mend: ")).for_each(|mend| sql.run(mend));
        assert_recovered(&relay, relay.catch_up(), &mut sql);
    }
}

#[test]
fn code_4_a_start_that_found_no_source_is_made_again() {
    runbook_says("Start it again when the source is back");
    let mut server = Server::start(Brand::MariaDb);
    teams(&server);
    let relay = Relay::new(&server);
    server.shut_down();
    relay.start(&[]).wait().stopped_with(Kind::Connection, &["cannot connect"]);
    server.start_again();
    assert_recovered(&relay, relay.catch_up(), &mut server.sql());
}

#[test]
fn code_5_the_promoted_replica_is_named_or_the_directory_emptied() {
    runbook_says("point `--source` at the promoted replica");
    runbook_says("start with an empty data directory, and reload the consumers");
    let (primary, standby) =
        (Server::start(Brand::MariaDb), Server::start_with(Brand::MariaDb, &["--server-id=2", "--log-slave-updates"]));
    standby.replicate(&primary);
    let mut sql = teams(&primary);
    let [mut level, mut ahead] = [(); 2].map(|()| Relay::stopping(&primary));
    let events = level.catch_up();
    standby.catch_up_with(&primary);
    let mut promoted = standby.sql();
    promoted.run("STOP SLAVE; RESET SLAVE ALL");
    sql.run("DELETE FROM team WHERE id = 1");
    ahead.catch_up();

    (level.source, ahead.source) = (standby.url(), standby.url());
    ahead.try_catch_up().stopped_with(Kind::WrongSource, &["behind"]);
    fs::remove_dir_all(ahead.data_dir()).unwrap();
    let reloaded = ahead.catch_up();
    assert_recovered(&level, events, &mut promoted);
    assert_recovered(&ahead, reloaded, &mut promoted);
}

#[test]
fn code_6_a_purge_is_repaired_and_a_sink_that_lost_its_place_starts_anew() {
    runbook_says("Run `fkrelay verify --repair`, and raise the source's `binlog_expire_logs_seconds`");
    runbook_says("Remove its `log/cursor-*.json`, and it starts again with a snapshot");
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::with_config(&server, &format!("{STOPS}log.file_size = '1KiB'\nlog.retain_size = '1KiB'"));
    let events = relay.catch_up();
    sql.run("DELETE FROM team WHERE id = 1");
    purge(&mut sql);
    relay.try_catch_up().stopped_with(Kind::Purged, &["purged"]);
    repair(&relay);
    sql.run("SET GLOBAL binlog_expire_logs_seconds = 604800");
    assert_recovered(&relay, events, &mut sql);

    let place = relay.status()["readers"]["stdout"]["position"].as_str().unwrap().split(':').next().unwrap().to_owned();
    let mut running = relay.start(&["--listen", &crate::harness::free_port().to_string()]);
    running.wait_until("retention to pass the sink", |_| {
        sql.run("UPDATE member SET name = RPAD(RAND(), 200, 'x')");
        !relay.data_dir().join("log").join(&place).exists()
    });
    running.terminate().succeeded();
    relay.try_catch_up().stopped_with(Kind::Purged, &[&place, "cursor-stdout.json"]);
    fs::remove_file(relay.data_dir().join("log/cursor-stdout.json")).unwrap();
    assert_replays(&relay.catch_up(), &mut sql);
}

#[test]
fn code_7_a_session_is_set_right_and_the_stream_repaired() {
    runbook_says("find the session, set it to `ROW`, and repair");
    runbook_says("set it to `FULL`, and repair");
    let server = Server::start(Brand::MariaDb);
    for (setting, wrong, right) in [("binlog_format", "STATEMENT", "ROW"), ("binlog_row_image", "MINIMAL", "FULL")] {
        let mut sql = teams(&server);
        let relay = Relay::stopping(&server);
        let events = relay.catch_up();
        sql.run(&format!("SET {setting} = {wrong}; DELETE FROM member WHERE id = 3; DELETE FROM team WHERE id = 1"));
        relay.try_catch_up().stopped_with(Kind::Unreadable, &[setting]);
        sql.run(&format!("SET {setting} = {right}"));
        repair(&relay);
        assert_recovered(&relay, events, &mut sql);
    }
}

/// Runs `statement`, and overwrites the first `logged` in its event with `edited`, leaving the checksum right or wrong.
fn log_edited(server: &Server, sql: &mut Sql, statement: &str, logged: &str, edited: &str, keeps_checksum_valid: bool) {
    sql.run(statement);
    let file = sql.0.binlog_status().unwrap().position.file;
    sql.run("FLUSH BINARY LOGS");
    let events = sql.rows(&format!("SHOW BINLOG EVENTS IN '{file}'"));
    let event = events.iter().rfind(|event| event[5].as_ref().is_some_and(|text| text.contains(logged))).unwrap();
    let [start, end] = [1, 4].map(|column| event[column].as_ref().unwrap().parse::<usize>().unwrap());
    let path = server.home().join("data").join(&*file);
    let mut bytes = fs::read(&path).unwrap();
    let (event, checksum) = bytes[start..end].split_at_mut(end - start - 4);
    let at = event.windows(logged.len()).position(|window| window == logged.as_bytes()).unwrap();
    event[at..][..edited.len()].copy_from_slice(edited.as_bytes());
    if keeps_checksum_valid {
        checksum.copy_from_slice(&crc32fast::hash(event).to_le_bytes());
    }
    fs::write(&path, bytes).unwrap();
}

#[test]
fn code_7_a_statement_is_skipped_or_repaired_and_so_is_a_damaged_event() {
    runbook_says(
        "if it changed no table, add the position from the message to `source.skip_statements`; otherwise repair",
    );
    let server = Server::start(Brand::MariaDb);
    let faults = [
        ("ALTER TABLE member FORCE", "FORCE", true, true),
        ("ALTER TABLE member ADD COLUMN age INT", "ADD COLUMN", true, false),
        ("ALTER TABLE member FORCE", "FORCE", false, false),
    ];
    for (statement, logged, keeps_checksum_valid, is_skipped) in faults {
        let mut sql = teams(&server);
        let relay = Relay::stopping(&server);
        let events = relay.catch_up();
        log_edited(&server, &mut sql, statement, logged, "FROB ", keeps_checksum_valid);
        sql.run("INSERT INTO member (id, team) VALUES (5, 2)");
        let message = relay.try_catch_up().stopped_with(Kind::Unreadable, &[]).stderr;
        if is_skipped {
            let position = message.split("add \"").nth(1).unwrap().split('"').next().unwrap();
            relay.set_config(&format!("source.skip_statements = ['{position}']"));
        } else {
            repair(&relay);
        }
        assert_recovered(&relay, events, &mut sql);
    }
}

#[test]
fn code_9_a_drifted_schema_is_repaired() {
    runbook_says("after DDL that was not logged or was skipped | repair");
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::stopping(&server);
    let events = relay.catch_up();
    sql.run(
        "SET sql_log_bin = 0; ALTER TABLE member ADD age INT; SET sql_log_bin = 1; INSERT INTO member (id) VALUES (9)",
    );
    relay.try_catch_up().stopped_with(Kind::Drift, &[]);
    repair(&relay);
    assert_recovered(&relay, events, &mut sql);
}

#[test]
fn code_10_each_fault_of_the_directory_is_put_right() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);

    runbook_says("name an empty or a new directory");
    fs::create_dir(relay.data_dir()).unwrap();
    fs::write(relay.data_dir().join("thesis.txt"), "mine").unwrap();
    relay.try_catch_up().stopped_with(Kind::DataDir, &["not an fkrelay data directory"]);
    let relay = Relay::new(&server);
    let events = relay.catch_up();

    runbook_says("stop that one, or use another directory");
    let mut other = relay.start(&[]);
    other.wait_until_following();
    relay.try_catch_up().stopped_with(Kind::DataDir, &["in use by another fkrelay"]);
    assert_replays(&Relay::new(&server).catch_up(), &mut sql);
    other.terminate().succeeded();

    // An older fkrelay must have changed nothing, for the newer one to go on.
    runbook_says("run the newer fkrelay that wrote it");
    let (format_file, listing) = (relay.data_dir().join("format.json"), || {
        run(Command::new("ls").args(["-lR", "--full-time"]).arg(relay.data_dir()))
    });
    let own_format = fs::read(&format_file).unwrap();
    fs::write(&format_file, r#"{"format":99}"#).unwrap();
    let before = listing();
    relay.try_catch_up().stopped_with(Kind::DataDir, &["has format version 99"]);
    assert_eq!(listing(), before);
    fs::write(&format_file, own_format).unwrap();

    // In a namespace without mapped users, even root is bound by permissions.
    runbook_says("check the disk, the owner and the permissions");
    let (tables, inner) = (relay.data_dir().join("log/tables"), relay.command("run"));
    fs::set_permissions(&tables, fs::Permissions::from_mode(0o000)).unwrap();
    let mut unprivileged = Command::new("unshare");
    unprivileged.arg("--user").arg(inner.get_program()).args(inner.get_args()).args(["--until", "caught-up"]);
    Running::start(&mut unprivileged).wait().stopped_with(Kind::DataDir, &["log/tables", "permissions"]);
    fs::set_permissions(&tables, fs::Permissions::from_mode(0o600)).unwrap();
    Running::start(&mut unprivileged).wait().succeeded();
    assert_recovered(&relay, events, &mut sql);
}

#[test]
fn code_11_a_copy_is_restored_or_the_directory_emptied() {
    runbook_says("restore a copy of the directory that was taken while fkrelay was stopped");
    runbook_says("start with an empty one and reload the consumers");
    let server = Server::start(Brand::MariaDb);
    for is_restored in [true, false] {
        let mut sql = teams(&server);
        let relay = Relay::new(&server);
        let mut events = relay.catch_up();
        let copy = relay.home().join("copy");
        run(Command::new("cp").arg("-a").args([&relay.data_dir(), &copy]));
        sql.run("DELETE FROM team WHERE id = 1");
        events.extend(relay.catch_up());
        let file = fs::OpenOptions::new().write(true).open(relay.data_dir().join("log/fkrelay-bin.000001")).unwrap();
        file.write_all_at(b"!!", file.metadata().unwrap().len() - 50).unwrap();
        relay.try_catch_up().stopped_with(Kind::Damage, &["offset"]);

        fs::remove_dir_all(relay.data_dir()).unwrap();
        if is_restored {
            fs::rename(&copy, relay.data_dir()).unwrap()
        } else {
            events = relay.catch_up()
        }
        assert_recovered(&relay, events, &mut sql);
    }
}

#[test]
fn code_13_a_closed_stdout_goes_on_from_its_cursor() {
    runbook_says("The sink's cursor has not moved past the record");
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    let events = relay.catch_up();
    sql.run("DELETE FROM team WHERE id = 1");
    run_without_stdout(&relay, &server);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(relay.command("run").stdout(writer).output().unwrap().status.code(), Some(13));
    assert_recovered(&relay, events, &mut sql);
}

#[test]
fn code_70_a_panic_on_any_thread_has_this_code_and_a_new_start_goes_on() {
    runbook_says("Start it again: the log holds only whole transactions");
    let server = Server::start(Brand::MariaDb);
    for point in [
        "cascade-row-added:2",
        "log-before-sync:1",
        "shadow-before-flush:1",
        "sink-after-read:1",
        "stdout-before-write:1",
    ] {
        let mut sql = teams(&server);
        let relay = Relay::new(&server);
        let mut events = relay.catch_up();
        sql.run("DELETE FROM team WHERE id = 1");
        let mut command = relay.command("run");
        command.args(["--until", "caught-up"]).env("CRASH_POINT", point).env("CRASH_BY_PANIC", "1");
        events.extend(Running::start(&mut command).wait().stopped_with(Kind::Internal, &["panicked"]).events());
        assert_recovered(&relay, events, &mut sql);
    }
}
