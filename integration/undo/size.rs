//! A cascade that is larger than the memory budget, and a long log. `UNDO_ROWS` scales both up.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Command;
use std::time::Instant;

use serde_json::Value;

use super::Scene;
use crate::harness::{Brand, Running, run, scale};

#[test]
fn a_large_cascade_is_announced_and_undone_within_the_budget() {
    let rows = scale("UNDO_ROWS", 20_000);
    let setup = format!(
        "CREATE TABLE team (id INT PRIMARY KEY); INSERT INTO team VALUES (1);
         CREATE TABLE player (id INT PRIMARY KEY, team INT, name VARCHAR(200), FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE);
         CREATE TABLE shirt (id INT PRIMARY KEY, player INT, FOREIGN KEY (player) REFERENCES player (id) ON DELETE CASCADE);
         INSERT INTO player SELECT seq, 1, REPEAT(MD5(seq), 5) FROM seq_1_to_{0};
         INSERT INTO shirt SELECT seq, seq FROM seq_1_to_{0}",
        rows / 2
    );
    let mut scene = Scene::new(Brand::MariaDb, "memory = '64MiB'\noutput.mode = 'changes-only'", &setup);
    let before = scene.checksums();
    scene.sql.run("DELETE FROM team");
    let gtid = scene.sql.value("SELECT @@last_gtid");
    let said = scene.relay.try_catch_up().succeeded().stderr;
    let command = format!("fkrelay history --data-dir {} --gtid {gtid}", scene.relay.data_dir().display());
    assert!(said.contains(&format!("cascaded to {rows} rows; see `{command}`")), "{said}");

    // The process cannot end before its output is read, and has done its work when that begins.
    let (began, file) = (Instant::now(), scene.relay.home().join("undo.sql"));
    let (running, mut output) = Running::start_blocked(scene.relay.command("undo").args(["--gtid", &gtid]));
    let (mut script, mut first) = (File::create(&file).unwrap(), [0]);
    output.read_exact(&mut first).and_then(|()| script.write_all(&first)).unwrap();
    let peak = running.figure("status", "VmHWM") >> 10;
    let bytes = std::io::copy(&mut output, &mut script).unwrap();
    running.wait().succeeded();
    let made = began.elapsed();
    scene.run_file(&file, &[]).succeeded();
    println!(
        "{rows} rows: {peak} MiB at the peak, {} MiB of SQL in {made:?}, run in {:?}",
        bytes >> 20,
        began.elapsed() - made
    );
    assert!(peak < 64);
    assert_eq!(scene.checksums(), before);
}

#[test]
fn a_search_by_time_reads_little_of_the_log() {
    let (count, start) = (scale("UNDO_ROWS", 20_000) / 4, 1_700_000_000);
    let setup = "CREATE TABLE note (id INT PRIMARY KEY, body TEXT)";
    let config = format!("log.file_size = '{}'\noutput.mode = 'changes-only'", count * 200);
    let mut scene = Scene::new(Brand::MariaDb, &config, setup);
    // A transaction a second. Each tenth has taken a minute, and so is older than those before it.
    scene.commit(&format!(
        "FOR n IN 1..{count} DO SET timestamp = {start} + n - IF(n % 10, 0, 60); INSERT INTO note VALUES (n, REPEAT('x', 4000)); END FOR"
    ));
    let files = fs::read_dir(scene.relay.data_dir().join("log")).unwrap();
    let log_bytes: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    let [since, until] = [("since", 1), ("until", 3)].map(|(flag, n)| {
        let time = format!("DATE_FORMAT(FROM_UNIXTIME({}), '%Y-%m-%dT%TZ')", start + count / 2 + n);
        format!("--{flag}={}", scene.sql.value(&format!("SELECT {time}")))
    });
    // A shell's count of bytes read includes its children's.
    let (history, mut shell) = (scene.relay.command("history"), Command::new("sh"));
    shell.args(["-c", r#""$@" && grep rchar /proc/$$/io"#, "sh"]).arg(history.get_program()).args(history.get_args());
    let said = run(shell.args([&since, &until, "--format=json"]));
    let (listed, read) = said.split_once("rchar: ").unwrap();
    let read: u64 = read.trim().parse().unwrap();
    println!("{} KiB read of a log of {} KiB", read >> 10, log_bytes >> 10);
    assert_eq!(serde_json::from_str::<Vec<Value>>(listed).unwrap().len(), 3);
    assert!(read < log_bytes / 2);
    scene.apply(&scene.script(&[since, until], &[]));
    let gaps =
        format!("SELECT seq - {} FROM seq_1_to_{count} WHERE seq NOT IN (SELECT id FROM note) ORDER BY seq", count / 2);
    assert_eq!(scene.sql.column(&gaps), ["1", "2", "3"]);
}
