//! Crashes at each named point, torn and damaged files, and a full disk.

use std::collections::BTreeSet;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Command;

use fkrelay::internals::base::Kind;
use serde_json::Value;

use super::fixtures::{incompressible, summary, teams};
use crate::harness::{Brand, Finished, Power, Relay, Running, Server, Sql, assert_replays, is_row_change};

/// Each with the visit that crashes, during the first run.
const SNAPSHOT_POINTS: &[&str] = &[
    "snapshot-row-read:3",
    "log-tables-registered:1",
    "snapshot-stored:1",
    "chunk-read:1",
    "batch-stored:1",
    "first-snapshot-ending:1",
    "log-before-sync:1",
    "shadow-before-flush:1",
    "shadow-after-flush:1",
];
/// During a later run.
const STREAM_POINTS: &[&str] = &[
    "source-event-read:9",
    "cascade-row-added:2",
    "transaction-enriched:2",
    "log-entry-unsealed:1",
    "log-before-sync:1",
    "log-after-sync:1",
    "log-rotating:1",
    "log-tables-registered:1",
    "batch-stored:1",
    "reread-stored:1",
    "shadow-sorted:1",
    "shadow-removing-garbage:1",
    "shadow-overflowing:1",
    "shadow-before-flush:1",
    "shadow-after-flush:1",
    "shadow-after-flush:2",
    "sink-after-read:2",
    "stdout-before-write:1",
    "stdout-after-write:1",
    "sink-after-save:1",
];

fn crash(relay: &Relay, point: &str) -> Finished {
    crash_by(&mut relay.command("run"), point)
}

/// A crash after which the directory has only what was synced.
fn cut_power(relay: &Relay, point: &str) -> Finished {
    let power = Power::of(relay);
    let finished = crash_by(power.watch(&mut relay.command("run")), point);
    power.cut();
    finished
}

fn crash_by(command: &mut Command, point: &str) -> Finished {
    // A run that ends by itself is over before its periodic work.
    let until: &[&str] = if ["sink-after-save:1", "shadow-removing-garbage:1", "shadow-merged:3"].contains(&point) {
        &[]
    } else {
        &["--until", "caught-up"]
    };
    let finished = Running::start(command.args(until).env("CRASH_POINT", point)).wait();
    assert!(finished.stderr.contains("crash point"), "{point} was not reached:\n{}", finished.stderr);
    finished
}

/// Standard output is at least once, so a crash may repeat events there, but never in the log.
fn assert_nothing_lost(relay: &Relay, mut printed: Vec<Value>, sql: &mut Sql) {
    printed.extend(relay.catch_up());
    // A last cascade shows that the shadow is whole too.
    sql.run("DELETE FROM team");
    printed.extend(relay.catch_up());
    let logged = relay.whole_log();
    assert_replays(&logged, sql);
    let distinct = |events: &[Value]| -> BTreeSet<String> {
        events
            .iter()
            .filter(|event| is_row_change(event))
            .map(|event| format!("{} {} {}", event["op"], event["before"], event["after"]))
            .collect()
    };
    assert_eq!(distinct(&printed), distinct(&logged));
}

#[test]
fn an_interrupted_snapshot_leaves_no_stale_row() {
    let server = Server::start(Brand::MariaDb);
    for (point, crash) in SNAPSHOT_POINTS.iter().flat_map(|point| [crash, cut_power].map(|way| (point, way))) {
        let mut sql = teams(&server);
        let relay = Relay::new(&server);
        let printed = crash(&relay, point).events();
        sql.run("DELETE FROM team WHERE id = 1");
        assert_nothing_lost(&relay, printed, &mut sql);
    }
}

#[test]
fn a_crash_at_any_step_loses_and_repeats_nothing() {
    interrupt_at_each_step(crash);
}

#[test]
fn a_power_cut_at_any_step_loses_and_repeats_nothing() {
    interrupt_at_each_step(cut_power);
}

#[test]
fn a_power_cut_shows_a_missing_sync() {
    let server = Server::start(Brand::MariaDb);
    teams(&server);
    // The rows of a batch are synced while they are a scratch file.
    for file in ["fkrelay-bin", "scratch", "tables"] {
        let relay = Relay::new(&server);
        let (power, mut command) = (Power::of(&relay), relay.command("run"));
        Running::start(power.watch(&mut command).args(["--until", "caught-up"]).env("NEVER_SYNCED", file))
            .wait()
            .succeeded();
        power.cut();
        relay.try_whole_log().stopped_with(Kind::Damage, &[]);
    }
}

fn interrupt_at_each_step(crash: fn(&Relay, &str) -> Finished) {
    let server = Server::start(Brand::MariaDb);
    for point in STREAM_POINTS {
        let mut sql = teams(&server);
        sql.run("CREATE TABLE pin (id INT PRIMARY KEY, team INT); INSERT INTO pin VALUES (1, 3)");
        sql.run("CREATE TABLE photo (id INT PRIMARY KEY, team INT, body LONGTEXT, FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE)");
        sql.run("CREATE TABLE memo (id INT PRIMARY KEY); INSERT INTO memo VALUES (1)");
        let config = "memory = '64MiB'\nlog.file_size = '200KiB'\nshadow.small_table_size = '0'";
        let relay = Relay::with_config(&server, &format!("{config}\noutput.exclude_tables = ['app.memo']"));
        let mut printed = relay.catch_up();
        // One table now needs a snapshot, and another is sorted anew.
        relay.set_config(config);
        sql.run("ALTER TABLE member DROP PRIMARY KEY");
        sql.run("DELETE FROM team WHERE id = 1; UPDATE team SET id = 9 WHERE id = 2");
        // Larger than the log's buffer, and than the shadow's where that is the point.
        let bytes = if ["shadow-overflowing:1", "shadow-after-flush:2"].contains(point) { 1_200_000 } else { 30_000 };
        sql.run(&format!("INSERT INTO photo SELECT seq, 9, REPEAT('x', {bytes}) FROM seq_1_to_14"));
        sql.run("ALTER TABLE pin ADD FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE");
        printed.extend(crash(&relay, point).events());
        assert_nothing_lost(&relay, printed, &mut sql);
    }
}

#[test]
fn a_crash_in_the_middle_of_a_merge_loses_no_row_and_brings_none_back() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run("CREATE TABLE photo (id INT PRIMARY KEY, team INT, body BLOB, FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE)");
    let relay = Relay::with_config(
        &server,
        "memory = '64MiB'\noutput = { hash_columns = ['app.photo.body'], hash_salt = 'salt' }",
    );
    let body = incompressible("seq", 4000);
    sql.run(&format!("INSERT INTO photo SELECT seq, 1 + seq % 3, {body} FROM seq_1_to_9000"));
    relay.catch_up();
    // Most of the shadow is then waste, and is merged in steps of four megabytes. The first run must not take one.
    sql.run("DELETE FROM photo WHERE id % 5 < 3");
    Running::start(relay.command("run").args(["--until", "caught-up"]).env("CRASH_POINT", "shadow-merged:1")).wait();
    crash(&relay, "shadow-merged:3");
    relay.catch_up();
    let ids = sql.column("SELECT CONCAT('d photo ', id) FROM photo ORDER BY team, id");
    sql.run("DELETE FROM team");
    let mut deleted = summary(&relay.catch_up());
    deleted.retain(|change| change.starts_with("d photo"));
    assert_eq!(deleted, ids);
}

#[test]
fn a_torn_tail_is_cut_off_and_damage_is_reported_by_file_and_offset() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    relay.catch_up();
    let path = relay.data_dir().join("log/fkrelay-bin.000001");
    let entry_start = fs::metadata(&path).unwrap().len();
    sql.run("DELETE FROM team WHERE id = 1");
    relay.catch_up();
    let whole = fs::read(&path).unwrap();

    for torn in [&whole[entry_start as usize..whole.len() - 7], &[0; 500], &[0xff; 3]] {
        OpenOptions::new().append(true).open(&path).unwrap().write_all(torn).unwrap();
        assert!(relay.catch_up().is_empty());
        assert_eq!(fs::read(&path).unwrap(), whole);
    }

    let file = OpenOptions::new().write(true).open(&path).unwrap();
    file.write_all_at(b"!", entry_start + 30).unwrap();
    relay.try_catch_up().stopped_with(Kind::Damage, &["fkrelay-bin.000001", &format!("offset {entry_start}")]);
    assert_eq!(fs::metadata(&path).unwrap().len(), whole.len() as u64);
    fs::write(&path, &whole[..whole.len() - 5]).unwrap();
    relay.try_catch_up().stopped_with(Kind::Damage, &["fkrelay-bin.000001"]);

    fs::write(&path, &whole).unwrap();
    sql.run("DELETE FROM team WHERE id = 2");
    assert_eq!(summary(&relay.catch_up()), ["d member 3", "d team 2"]);
}

#[test]
fn a_full_disk_stops_the_run_which_goes_on_once_there_is_room() {
    let server = Server::start(Brand::MariaDb);
    for (room, stage) in [("300k", "snapshot"), ("1500k", "log"), ("3000k", "shadow")] {
        let mut sql = teams(&server);
        let relay = Relay::new(&server);
        // Hashes, since the shadow would compress anything more regular.
        let fill = "INSERT INTO member SELECT 10 + seq, 2, CONCAT(SHA2(seq, 512), SHA2(seq, 256)) FROM seq_1_to_10000";
        let mut printed = Vec::new();
        if stage != "snapshot" {
            printed = relay.catch_up();
        }
        sql.run(fill);
        // A small file system of our own, in a private mount namespace. What it holds is copied back.
        let script = r#"set -e; data=$1; room=$2; shift 2
            mkdir -p "$data"; mv "$data" "$data.outside"; mkdir "$data"; mount -t tmpfs -o "size=$room" none "$data"
            rm -f "$data.outside/reserve"; cp -a "$data.outside/." "$data"; rm -r "$data.outside"
            code=0; "$@" || code=$?
            cp -a "$data" "$data.outside"; umount "$data"; rmdir "$data"; mv "$data.outside" "$data"; exit $code"#;
        let inner = relay.command("run");
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script, "sh"]).arg(relay.data_dir()).arg(room);
        command.arg(inner.get_program()).args(inner.get_args()).args(["--until", "caught-up"]);
        printed.extend(Running::start(&mut command).wait().stopped_with(Kind::DiskFull, &["free some space"]).events());
        assert_nothing_lost(&relay, printed, &mut sql);
    }
}
