//! A MySQL replica applies transactions side by side as it would from the source, and none whose cascades meet.

use fastrand::Rng;
use regex::Regex;

use super::replica::{Mode, Replica};
use super::stage::{Stage, program};
use crate::harness::{Brand, Server, run};
use crate::values::probe::{attempt, seeds};

const WRITERS: u64 = 8;
const TRANSACTIONS: usize = 120;

/// For each transaction in the last file, how many of those just before it the replica need not wait for.
fn freedom(stage: &Stage, port: u16, file: &str) -> Vec<u64> {
    let text = run(program(stage.source.brand, "binlog", port).args(["--read-from-remote-server", file]));
    let clocks = Regex::new(r"last_committed=(\d+)\s+sequence_number=(\d+)").unwrap();
    clocks.captures_iter(&text).map(|it| it[2].parse::<u64>().unwrap() - it[1].parse::<u64>().unwrap() - 1).collect()
}

/// That of the last `count` transactions, in the source's binlog and in fkrelay's.
fn last_freedoms(stage: &Stage, count: usize) -> [Vec<u64>; 2] {
    let theirs = stage.app().0.binlog_status().unwrap().position.file.to_string();
    [(stage.source.port, theirs), (stage.port, stage.position().file_name())].map(|(port, file)| {
        let all = freedom(stage, port, &file);
        all[all.len() - count..].to_vec()
    })
}

fn write(rng: &mut Rng) -> String {
    let [team, other] = [(); 2].map(|()| rng.u8(1..40));
    let [member, row] = [(); 2].map(|()| rng.u8(1..80));
    match rng.u8(..14) {
        0 => format!("DELETE FROM team WHERE id = {team}"),
        1 => format!("UPDATE team SET id = {other} WHERE id = {team}"),
        2 => format!("DELETE FROM member WHERE id = {member}"),
        3 => format!("UPDATE member SET id = {row}, team = {team} WHERE id = {member}"),
        4 | 5 => format!("INSERT INTO team VALUES ({team}, 'new')"),
        6 | 7 => format!("INSERT INTO member VALUES ({member}, {team})"),
        8..=10 => format!("REPLACE INTO badge VALUES ({row}, {member})"),
        11 => format!("REPLACE INTO note VALUES ({row}, {team})"),
        12 => format!("REPLACE INTO badge VALUES ({row}, NULL)"),
        _ => format!("DELETE FROM note WHERE id = {row}"),
    }
}

#[test]
fn a_replica_with_16_workers_equals_the_source_after_concurrent_cascades() {
    // Commits wait for each other, as on a disk that is slow to sync.
    let source = Server::start_with(Brand::MySql, &["--binlog-group-commit-sync-delay=2000"]);
    let (stage, replica) = (Stage::on(source, ""), Replica::start(Brand::MySql));
    replica.0.sql().run("SET GLOBAL replica_parallel_workers = 16");
    for seed in seeds(4) {
        let (tracking, keeps_keys) = (["COMMIT_ORDER", "WRITESET"][seed as usize % 2], seed % 4 < 2);
        println!("seed {seed}: {tracking}, with keys: {keeps_keys}");
        stage.app().run(&format!("SET GLOBAL binlog_transaction_dependency_tracking = {tracking}"));
        replica.follow(&stage, Mode::Gtid, keeps_keys);
        // Its workers then have a backlog to race through.
        replica.0.sql().run("STOP REPLICA SQL_THREAD");
        std::thread::scope(|scope| {
            for writer in 0..WRITERS {
                let (mut sql, mut rng) = (stage.app(), Rng::with_seed(seed * WRITERS + writer));
                scope.spawn(move || {
                    for _ in 0..TRANSACTIONS {
                        sql.run("BEGIN");
                        (0..rng.u8(1..3)).for_each(|_| _ = attempt(&mut sql, &write(&mut rng)));
                        sql.run("COMMIT");
                    }
                });
            }
        });
        replica.0.sql().run("START REPLICA");
        replica.assert_equals_source(&stage);
        let [theirs, ours] = last_freedoms(&stage, TRANSACTIONS);
        assert!(ours.iter().zip(&theirs).all(|(ours, theirs)| ours <= theirs), "{ours:?}\n{theirs:?}");
        assert!(ours.iter().sum::<u64>() * 2 > theirs.iter().sum(), "{ours:?}\n{theirs:?}");
    }
    assert!(!stage.metrics("fkrelay_added_rows_total").is_empty());
}

#[test]
fn what_the_sources_clock_overlooks_stays_in_order() {
    let source = Server::start_with(Brand::MySql, &["--binlog-transaction-dependency-tracking=WRITESET"]);
    let stage = Stage::on(source, "");
    let mut sql = stage.app();
    sql.run(
        "CREATE TABLE tag (name INT UNIQUE); INSERT INTO tag VALUES (1);
         CREATE TABLE tagged (id INT PRIMARY KEY, tag INT, FOREIGN KEY (tag) REFERENCES tag (name) ON DELETE CASCADE);
         INSERT INTO tagged VALUES (7, 1);
         DELETE FROM tag; INSERT INTO tagged VALUES (7, NULL)",
    );
    let [theirs, ours] = last_freedoms(&stage, 1);
    assert!(theirs[0] > 0 && ours[0] == 0, "{theirs:?} {ours:?}");

    sql.run("XA START 'x'; DELETE FROM tagged; XA END 'x'; XA PREPARE 'x'");
    stage.app().run("INSERT INTO badge VALUES (100, NULL)");
    sql.run("XA COMMIT 'x'; INSERT INTO tagged VALUES (7, NULL); INSERT INTO badge VALUES (101, NULL)");
    assert_eq!(last_freedoms(&stage, 3)[1], [0, 0, 1]);
}
