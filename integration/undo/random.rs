//! Random transactions over random graphs and all types are undone, the latest first.

use fastrand::Rng;
use fkrelay::internals::catalog::{self, Dialect};

use super::Scene;
use crate::harness::{Brand, Relay, Server, Sql, assert_replays};
use crate::relay::differential::schema::Schema;
use crate::values::draw::{Type, pick};
use crate::values::probe::{attempt, seeds};

const TRANSACTIONS: usize = 30;
const WIDE_COLUMNS: usize = 25;

#[test]
fn random_transactions_on_mariadb() {
    check_seeds(Brand::MariaDb);
}

#[test]
fn random_transactions_on_mysql_8_4() {
    check_seeds(if std::env::var_os("TEST_MYSQL").is_some() { Brand::MySql } else { Brand::MySql84 });
}

fn check_seeds(brand: Brand) {
    let server = Server::start(brand);
    let mut scene = Scene { sql: server.sql(), relay: Relay::new(&server), server };
    let (mut transactions, mut scripts, mut added) = (0, 0, 0);
    for seed in seeds(3) {
        println!("seed {seed}");
        (scene.sql, scene.relay) = (scene.server.fresh_app(), Relay::new(&scene.server));
        let counts = check_seed(&mut scene, seed);
        (transactions, scripts, added) = (transactions + counts.0, scripts + counts.1, added + counts.2);
    }
    println!("{transactions} transactions with {added} added rows were undone by {scripts} scripts");
    assert!(added > 0);
}

/// A child with many columns of any type.
struct Wide(Vec<Type>);

impl Wide {
    fn create(rng: &mut Rng, brand: Brand, sql: &mut Sql) -> Self {
        let this = Self((0..WIDE_COLUMNS).map(|_| Type::draw(rng, brand)).collect());
        let columns: String = this.0.iter().enumerate().map(|(at, it)| format!("c{at} {} NULL, ", it.sql())).collect();
        let (key, rule) = (pick(rng, &["PRIMARY KEY", ""]), pick(rng, &["CASCADE", "CASCADE", "SET NULL"]));
        sql.run(&format!(
            "CREATE TABLE owner (id INT PRIMARY KEY); INSERT INTO owner VALUES (0), (1), (2), (3), (4), (5);
             CREATE TABLE wide (id INT {key}, owner INT, {columns}
               FOREIGN KEY (owner) REFERENCES owner (id) ON DELETE {rule} ON UPDATE CASCADE)"
        ));
        (0..20).for_each(|_| _ = attempt(sql, &this.insert(rng)));
        this
    }

    fn insert(&self, rng: &mut Rng) -> String {
        let values: String = self.0.iter().map(|kind| format!(", {}", kind.literal(rng))).collect();
        format!("REPLACE INTO wide VALUES ({}, {}{values})", rng.u8(..40), rng.u8(..6))
    }

    fn write(&self, rng: &mut Rng) -> String {
        let (owner, at) = (rng.u8(..6), rng.usize(..WIDE_COLUMNS));
        match rng.u8(..6) {
            0 => format!("DELETE FROM owner WHERE id = {owner}"),
            1 => format!("UPDATE owner SET id = {} WHERE id = {owner}", rng.u8(..8)),
            2 => format!("REPLACE INTO owner VALUES ({owner})"),
            3 => format!("UPDATE wide SET c{at} = {} WHERE owner = {owner}", self.0[at].literal(rng)),
            _ => self.insert(rng),
        }
    }
}

fn remove_orphans(sql: &mut Sql) {
    let dialect = Dialect::load(&mut sql.0).unwrap();
    let (catalog, mut removals) = (catalog::load(&mut sql.0, &dialect).unwrap(), Vec::new());
    for (child, key) in catalog.tables().flat_map(|table| table.foreign_keys.iter().map(move |key| (table, key))) {
        let own = Vec::from_iter(key.columns.iter().map(|&at| format!("c.{}", child.columns[at].name)));
        let joins = Vec::from_iter(own.iter().zip(&key.parent_columns).map(|(own, it)| format!("{own} = p.{it}")));
        removals.push(format!(
            "DELETE c FROM {} c LEFT JOIN {} p ON {} WHERE p.{} IS NULL AND {} IS NOT NULL",
            child.name,
            key.parent,
            joins.join(" AND "),
            key.parent_columns[0],
            own.join(" IS NOT NULL AND ")
        ));
    }
    sql.run("SET foreign_key_checks = 0");
    while removals
        .iter()
        .filter(|removal| {
            sql.run(removal);
            sql.value("SELECT ROW_COUNT()") != "0"
        })
        .count()
        > 0
    {}
    sql.run("SET foreign_key_checks = 1");
}

/// Returns how many transactions it has undone, by how many scripts, and how many added rows they had.
fn check_seed(scene: &mut Scene, seed: u64) -> (usize, usize, usize) {
    let (rng, brand, mut events) = (&mut Rng::with_seed(seed), scene.server.brand, Vec::new());
    // The shadow then has its rows from the binlog, and otherwise from a snapshot.
    if rng.bool() {
        scene.relay.catch_up();
    }
    let schema = Schema::create(rng, brand, &mut scene.sql);
    let (wide, has_orphans) = (Wide::create(rng, brand, &mut scene.sql), seed % 3 == 2);
    if !has_orphans {
        remove_orphans(&mut scene.sql);
    }
    events.extend(scene.relay.catch_up());
    let mut states = vec![(scene.position(), scene.checksums())];
    for _ in 0..TRANSACTIONS {
        let mut statements = if rng.u8(..3) == 0 { vec![wide.write(rng)] } else { schema.transaction(rng) };
        statements.retain(|it| has_orphans || !it.contains("foreign_key_checks"));
        statements.iter().for_each(|it| _ = attempt(&mut scene.sql, it));
        let state = (scene.position(), scene.checksums());
        // A transaction can log rows and change nothing. It is undone with the next.
        states.extend((state.1 != states[states.len() - 1].1).then_some(state));
    }
    events.extend(scene.relay.catch_up());
    let (transactions, mut scripts) = (states.len() - 1, 0);
    while states.len() > 1 {
        let until = format!("--until={}", states[states.len() - 1].0);
        states.truncate(states.len().saturating_sub(pick(rng, &[1, 1, 3, 8])).max(1));
        let (since, checksums) = &states[states.len() - 1];
        let script = scene.script(&[format!("--since={since}"), until], &["--allow-orphans"][..has_orphans.into()]);
        let finished = scene.run_script(&script, &[]);
        if finished.stdout != "undone\n" || scene.checksums() != *checksums {
            let file = format!("{}/undo-{brand:?}-{seed}.sql", env!("CARGO_TARGET_TMPDIR"));
            std::fs::write(&file, format!("{}\n{script}", schema.history.join("\n"))).unwrap();
            panic!("see {file}: {finished:?}\n{:?}\n{checksums:?}", scene.checksums());
        }
        scripts += 1;
    }
    events.extend(scene.relay.catch_up());
    assert_replays(&events, &mut scene.sql);
    (transactions, scripts, events.iter().filter(|event| event.get("cascade").is_some()).count())
}
