//! Snapshots in tiny chunks of random tables, under cascading writes, DDL and kills. A consumer must never
//! see a change to a row that it was not given, and must end with the server's rows, each once.

use std::time::Duration;

use fastrand::Rng;
use fkrelay::internals::binlog::SourcePosition;
use serde_json::Value;

use super::changes::KeyChange;
use super::consumer::Consumer;
use super::schema::Schema;
use super::{Trial, succeeded};
use crate::harness::{
    Brand, PlainConsumer, Relay, Running, Sql, Tables, follows_ddl, is_row_change, patience, position_of,
};
use crate::values::draw::pick;
use crate::values::probe::seeds;

const ROUNDS: usize = 6;

/// What happened before a snapshot's last row.
#[derive(Debug, Default)]
struct Counts {
    changes: usize,
    cascaded: usize,
    statements: usize,
    kills: usize,
}

#[test]
fn random_snapshots_on_mariadb() {
    check_seeds(Brand::MariaDb, &[]);
}

#[test]
fn random_snapshots_on_mysql() {
    check_seeds(Brand::MySql, &[]);
}

#[test]
fn random_snapshots_without_gtids() {
    check_seeds(Brand::MySql, &["--gtid-mode=OFF"]);
}

#[test]
fn a_snapshot_fails_without_the_cascade_step() {
    let (mut trial, counts) = (Trial::start(Brand::MariaDb), &mut Counts::default());
    let failure = (0..10).find_map(|seed| trial.snapshot(seed, &[("WITHOUT_CASCADES", "1")], counts).err()).unwrap();
    assert!(["stale rows", "was not given", "differ"].iter().any(|text| failure.contains(text)), "{failure}");
}

fn check_seeds(brand: Brand, flags: &[&str]) {
    let (mut trial, mut counts, mut failed) = (Trial::start_with(brand, flags), Counts::default(), Vec::new());
    for (done, seed) in (1..).zip(seeds(8)) {
        if let Err(mismatch) = trial.snapshot(seed, &[], &mut counts) {
            println!("seed {seed} failed: {mismatch}");
            failed.push(seed);
        }
        if done % 100 == 0 {
            println!("{brand:?}: {} of {done} seeds passed, with {counts:?}", done - failed.len());
        }
    }
    println!("during the snapshots: {counts:?}");
    assert!(failed.is_empty(), "seeds {failed:?} failed");
    assert!(counts.changes > 0 || seeds(8).count() < 8, "no write met a snapshot");
}

impl Trial {
    fn snapshot(&mut self, seed: u64, environment: &[(&str, &str)], counts: &mut Counts) -> Result<(), String> {
        let (rng, mut sql) = (&mut Rng::with_seed(seed), self.server.fresh_app());
        sql.run(&self.server.brand.reworded("RESET MASTER"));
        self.writers.iter_mut().for_each(|sql| sql.run("USE app"));
        let mut schema = Schema::create(rng, self.server.brand, &mut sql);
        let (relay, mut messages) = (Relay::on_disk(&self.server, "output.mode = 'changes-only'"), String::new());
        // Then the shadow is whole, and the snapshot is a new sink's.
        let is_late = rng.u8(..5) == 0;
        if is_late {
            relay.catch_up();
            std::fs::remove_file(relay.data_dir().join("log/cursor-stdout.json")).unwrap();
        }
        let (rows, connections, speed) =
            (pick(rng, &[1, 2, 3, 7, 40]), pick(rng, &[1, 1, 2, 3]), pick(rng, &[200, 500, 0]));
        let config =
            format!("snapshot = {{ chunk_rows = {rows}, connections = {connections}, rows_per_second = {speed} }}");
        relay.set_config(&config);
        let start = || start(relay.command("run").envs(environment.iter().copied()));

        let (mut statements, mut kills, mut plain) = (Vec::new(), Vec::new(), PlainConsumer::default());
        plain.note_keys(&mut sql);
        let outcome = (|| {
            let mut running = self.write(rng.fork(), &mut schema, |_| start());
            for _ in 0..ROUNDS {
                let (choice, mut timing) = (rng.u8(..6), rng.fork());
                if choice < 3 {
                    let known = schema.history.len();
                    schema.disturb_snapshot(rng, &mut sql, is_late);
                    plain.note_keys(&mut sql);
                    let end = sql.0.binlog_status().unwrap().position;
                    statements.extend(schema.history[known..].iter().map(|text| (end.clone(), text.clone())));
                }
                running = self.write(rng.fork(), &mut schema, |_| {
                    if choice % 3 > 0 {
                        return Ok::<_, String>(running);
                    }
                    std::thread::sleep(Duration::from_millis(timing.u64(..20)));
                    let killed = running.kill();
                    messages += &killed.stderr;
                    kills.push(has_last_row(&killed.events()));
                    killed.code.map_or_else(|| Ok(start()), |code| Err(format!("exit code {code}")))
                })?;
            }
            // The first snapshot ends before this begins.
            let verified =
                self.write(rng.fork(), &mut schema, |_| Running::start(&mut relay.command("verify")).try_wait());
            let verified =
                verified.map_err(|_| format!("verify does not end: {}\n{}", relay.status(), running.stderr()))?;
            let stopped = running.terminate();
            messages += &stopped.stderr;
            succeeded(stopped)?;
            let mut events = succeeded(relay.try_whole_log())?.events();
            events.retain(is_row_change);
            events.iter().for_each(|event| plain.apply(event));
            plain.require_equal(&Tables::read(&mut sql))?;
            events.retain(|event| !follows_ddl(event));
            counts.add(&events, &statements, &kills);
            replay(&events, &statements)?.require_equal(&mut sql)?;
            let report = verified.stdout.clone();
            succeeded(verified).map(drop).map_err(|failure| format!("verify: {report}{failure}"))
        })();
        outcome.map_err(|mismatch: String| {
            let stem = format!("{}/snapshot-{:?}-{seed}", env!("CARGO_TARGET_TMPDIR"), self.server.brand);
            std::fs::write(format!("{stem}.sql"), format!("-- {config}\n{}\n", schema.history.join("\n"))).unwrap();
            std::fs::write(format!("{stem}.stderr"), messages).unwrap();
            format!("{mismatch}\nsee {stem}.sql and .stderr")
        })
    }
}

/// Returns as soon as the stream runs, since these snapshots are over within a second.
fn start(command: &mut std::process::Command) -> Running {
    let (mut running, began) = (Running::start(command), std::time::Instant::now());
    while !running.stderr().contains("the binlog of") && !running.has_ended() && began.elapsed() < patience() {
        std::thread::sleep(Duration::from_millis(2));
    }
    running
}

fn has_last_row(events: &[Value]) -> bool {
    events.iter().any(|event| event["source"]["snapshot"] == "last")
}

impl Counts {
    /// `kills` says for each killed run whether it had ended the snapshot.
    fn add(&mut self, events: &[Value], statements: &[(SourcePosition, String)], kills: &[bool]) {
        let Some(last) = events.iter().rposition(|event| event["op"] == "r") else { return };
        let changes = || events[..last].iter().filter(|event| event["op"] != "r");
        self.changes += changes().count();
        self.cascaded += changes().filter(|event| event.get("cascade").is_some()).count();
        self.statements += statements.iter().filter(|(end, _)| *end <= position_of(&events[last])).count();
        self.kills += kills.iter().take_while(|has_ended| !**has_ended).count();
    }
}

impl Schema {
    /// Some DDL, while nobody writes.
    fn disturb_snapshot(&mut self, rng: &mut Rng, sql: &mut Sql, is_late: bool) {
        let table = pick(rng, &self.tables);
        let name = table.sql_name();
        match rng.u8(..10) {
            0 => self.add_table(rng, sql),
            1 => self.change_keys(KeyChange::draw(rng), rng, sql),
            2 => drop(self.attempt(sql, &format!("TRUNCATE {name}"))),
            // A new sink's snapshot would start again, as a test of its own shows.
            3 | 4 if table.primary_key.len() == 2 && !is_late => {
                let order = pick(rng, &["k1, k0", "k0 DESC, k1", "k1, k0 DESC"]);
                self.attempt(
                    sql,
                    &format!("ALTER TABLE {name} DROP PRIMARY KEY, ADD PRIMARY KEY ({order}), ADD KEY (k0, k1)"),
                );
            }
            _ => self.change_tables(rng, sql),
        }
    }
}

/// `statements` are the DDL, each with where it ends.
fn replay(events: &[Value], statements: &[(SourcePosition, String)]) -> Result<Consumer, String> {
    let (mut consumer, mut statements) = (Consumer::default(), statements.iter().peekable());
    for event in events {
        while let Some((_, statement)) = statements.next_if(|(end, _)| *end <= position_of(event)) {
            consumer.follow(statement);
        }
        consumer.apply(event)?;
    }
    statements.for_each(|(_, statement)| consumer.follow(statement));
    Ok(consumer)
}
