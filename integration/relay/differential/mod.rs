//! Random schemas and random statements from several connections, with fkrelay started and stopped
//! in the middle of them. Its stream must rebuild the server's tables.

mod changes;
mod consumer;
pub mod schema;
mod snapshots;
mod writes;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, RwLock};
use std::time::Duration;

use fastrand::Rng;
use fkrelay::internals::binlog::SourcePosition;
use serde_json::Value;

use self::changes::KeyChange;
use self::schema::Schema;
use crate::harness::{Brand, Finished, PlainConsumer, Relay, Running, Server, Sql, Tables, follows_ddl, is_row_change};
use crate::values::probe::{attempt, seeds};

const WRITERS: usize = 3;
/// For each writer in each round.
const TRANSACTIONS: usize = 10;
/// While they wait for fkrelay, writers slow down and then pause, so that tables stay small.
const MOST_TRANSACTIONS: usize = 30;

#[test]
fn random_workloads_on_mariadb() {
    check_seeds(Brand::MariaDb, &[]);
}

#[test]
fn random_workloads_on_mysql() {
    check_seeds(Brand::MySql, &[]);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_random_workloads_on_mysql_9_with_cascades_in_innodb() {
    check_seeds(Brand::MySql9, &["--innodb-native-foreign-keys"]);
}

#[test]
fn fails_without_the_cascade_step() {
    let mut trial = Trial::start(Brand::MariaDb);
    let seed = (0..10).find(|&seed| trial.run(seed, &[]).unwrap() > 10).unwrap();
    let mismatch = trial.run(seed, &[("WITHOUT_CASCADES", "1")]).unwrap_err();
    assert!(mismatch.contains("stale rows") || mismatch.contains("does not exist"), "{mismatch}");
}

fn check_seeds(brand: Brand, flags: &[&str]) {
    let (mut trial, mut added, mut failed) = (Trial::start_with(brand, flags), 0, Vec::new());
    for seed in seeds(6) {
        match trial.run(seed, &[]) {
            Ok(rows) => added += rows,
            Err(mismatch) => {
                println!("seed {seed} failed: {mismatch}");
                failed.push(seed);
            }
        }
    }
    println!("{added} rows were added by cascades");
    assert!(failed.is_empty(), "seeds {failed:?} failed");
}

/// The tables on either side of some schema changes, while nobody wrote.
struct Checkpoint {
    position: SourcePosition,
    before: Tables,
    after: Tables,
}

struct Trial {
    server: Server,
    writers: Vec<Sql>,
}

impl Trial {
    fn start(brand: Brand) -> Self {
        Self::start_with(brand, &[])
    }

    fn start_with(brand: Brand, flags: &[&str]) -> Self {
        let server = Server::start_with(brand, flags);
        let mut writers: Vec<Sql> = (0..WRITERS).map(|_| server.sql()).collect();
        writers[0].run("SET GLOBAL innodb_file_per_table = 0");
        writers.iter_mut().for_each(|sql| sql.run("SET sql_mode = '', innodb_lock_wait_timeout = 1"));
        Self { server, writers }
    }

    /// The number of rows that fkrelay added, or what went wrong.
    fn run(&mut self, seed: u64, environment: &[(&str, &str)]) -> Result<usize, String> {
        let (rng, mut sql) = (&mut Rng::with_seed(seed), self.server.fresh_app());
        sql.run(&self.server.brand.reworded("RESET MASTER"));
        self.writers.iter_mut().for_each(|sql| sql.run("USE app"));
        let mut schema = Schema::create(rng, self.server.brand, &mut sql);
        let relay = Relay::on_disk(&self.server, "verify.every = '1ms'");
        let start =
            |arguments: &[&str]| Running::start(relay.command("run").args(arguments).envs(environment.iter().copied()));

        schema.history.push("-- @sync".into());
        // MariaDB applies an unchecked key before it logs it, and lets the parent be written in between.
        let change = KeyChange::draw(rng);
        let must_wait = schema.brand.is_mariadb() && change == KeyChange::AddKey;
        let first_run = self.write(rng.fork(), &mut schema, |schema| {
            let mut running = start(&[]);
            running.wait_until_following();
            if !must_wait {
                schema.change_keys(change, rng, &mut sql);
            }
            running
        });
        if must_wait {
            schema.change_keys(change, rng, &mut sql);
        }
        let first_run = self.write(rng.fork(), &mut schema, |_| first_run.terminate());

        let (mut checkpoints, mut plain) = (Vec::new(), PlainConsumer::default());
        plain.note_keys(&mut sql);
        for changes in [rng.u8(..3), rng.u8(..3), 0] {
            let (position, before) = (sql.0.binlog_status().unwrap().position, Tables::read(&mut sql));
            for _ in 0..changes {
                schema.change_tables(rng, &mut sql);
                plain.note_keys(&mut sql);
            }
            let after = if changes == 0 { before.clone() } else { Tables::read(&mut sql) };
            checkpoints.push(Checkpoint { position, before, after });
            if checkpoints.len() < 3 {
                self.write(rng.fork(), &mut schema, |_| ());
            }
        }
        let outcome = (|| {
            let mut events = succeeded(first_run)?.events();
            events.extend(succeeded(start(&["--until", "caught-up"]).wait())?.events());
            events.retain(is_row_change);
            events.iter().for_each(|event| plain.apply(event));
            events.retain(|event| !follows_ddl(event));
            replay(&events, &checkpoints)?;
            plain.require_equal(&checkpoints[2].after)?;
            // This also compares the types that a replay leaves out.
            succeeded(Running::start(&mut relay.command("verify")).wait())?;
            Ok(events.iter().filter(|event| event.get("cascade").is_some()).count())
        })();
        outcome.map_err(|mismatch: String| {
            let case = format!("{}/{:?}-{seed}.sql", env!("CARGO_TARGET_TMPDIR"), self.server.brand);
            std::fs::write(&case, format!("-- case: seed-{seed}\n{}\n", schema.history.join("\n"))).unwrap();
            format!("{mismatch}\nthe statements are in {case}")
        })
    }

    /// Runs `meanwhile` while every writer is at work.
    fn write<T>(&mut self, mut rng: Rng, schema: &mut Schema, meanwhile: impl FnOnce(&mut Schema) -> T) -> T {
        let (is_done, history, tables) = (&AtomicBool::new(false), &Mutex::new(Vec::new()), &schema.clone());
        let turns = &RwLock::new(());
        let result = std::thread::scope(|scope| {
            for sql in &mut self.writers {
                let mut rng = rng.fork();
                scope.spawn(move || {
                    for count in 0..MOST_TRANSACTIONS {
                        if count >= TRANSACTIONS && is_done.load(Ordering::Relaxed) {
                            break;
                        }
                        std::thread::sleep(Duration::from_millis(count.saturating_sub(TRANSACTIONS) as u64));
                        let mut statements = tables.transaction(&mut rng);
                        // InnoDB lets a child that needs no lock on the parent slip past a cascade.
                        let must_run_alone =
                            tables.has_loose_parent || statements.iter().any(|it| it.contains("foreign_key_checks"));
                        let _turn =
                            if must_run_alone { Err(turns.write().unwrap()) } else { Ok(turns.read().unwrap()) };
                        statements.retain(|statement| attempt(sql, statement));
                        history.lock().unwrap().extend(statements);
                    }
                });
            }
            let result = meanwhile(schema);
            is_done.store(true, Ordering::Relaxed);
            result
        });
        schema.history.append(&mut history.lock().unwrap());
        result
    }
}

fn succeeded(run: Finished) -> Result<Finished, String> {
    if run.code == Some(0) { Ok(run) } else { Err(format!("exit code {:?}: {}", run.code, run.stderr)) }
}

fn replay(events: &[Value], checkpoints: &[Checkpoint]) -> Result<(), String> {
    let mut events = events.iter().peekable();
    let mut tables = checkpoints[0].before.emptied();
    let mut whole_rows = Some(BTreeMap::new());
    for checkpoint in checkpoints {
        let is_due = |event: &&Value| {
            let source = &event["source"];
            let position = SourcePosition::new(source["file"].as_str().unwrap(), source["pos"].as_u64().unwrap());
            event["op"] == "r" || position < checkpoint.position
        };
        while let Some(event) = events.next_if(is_due) {
            tables.apply(event)?;
            whole_rows.as_mut().map_or(Ok(()), |rows| apply_whole(rows, event))?;
        }
        tables.require_equal(&checkpoint.before)?;
        tables = checkpoint.after.clone();
        whole_rows = None;
    }
    events.next().map_or(Ok(()), |event| Err(format!("an event past the end: {event}")))
}

/// Until columns change, a before image must repeat an earlier after image in every type.
fn apply_whole(rows: &mut BTreeMap<String, usize>, event: &Value) -> Result<(), String> {
    let image = |side: &str| (!event[side].is_null()).then(|| format!("{} {}", event["source"]["table"], event[side]));
    if let Some(before) = image("before") {
        let copies = rows.entry(before).or_default();
        *copies = copies.checked_sub(1).ok_or_else(|| format!("a before image does not exist: {event}"))?;
    }
    if let Some(after) = image("after") {
        *rows.entry(after).or_default() += 1;
    }
    Ok(())
}
