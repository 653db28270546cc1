//! Under a primary key of any types, fkrelay and the server agree on which rows a chunk covers.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;

use super::draw::Type;
use super::probe::{attempt, seeds};
use crate::harness::{Brand, Relay, Server, Sql, is_row_change};

const TABLES: usize = 25;

/// Returns false if the server refuses such a key.
fn create(sql: &mut Sql, name: &str, rng: &mut Rng, brand: Brand) -> bool {
    let types = Vec::from_iter((0..rng.usize(1..=3)).map(|_| Type::draw(rng, brand)));
    let columns = types.iter().enumerate().map(|(at, kind)| format!("k{at} {} NOT NULL, ", kind.sql()));
    let key =
        Vec::from_iter((0..types.len()).map(|at| format!("k{at}{}", if rng.u8(..4) == 0 { " DESC" } else { "" })));
    let columns: String = columns.collect();
    if !attempt(sql, &format!("CREATE TABLE {name} ({columns} id INT, version INT, PRIMARY KEY ({}))", key.join(","))) {
        return false;
    }
    // Few values in the first of several columns, so that the later ones decide too.
    let firsts = Vec::from_iter((0..if types.len() > 1 { 5 } else { 40 }).map(|_| types[0].literal(rng)));
    let row = |id: usize| {
        let others: String = types[1..].iter().map(|kind| kind.literal(rng) + ", ").collect();
        format!("({}, {others} {id}, 0)", firsts[id % firsts.len()])
    };
    sql.run(&format!("INSERT IGNORE INTO {name} VALUES {}", Vec::from_iter((0..24).map(row)).join(",")));
    true
}

fn check(server: &Server, seed: u64) {
    let (mut sql, rng, mut names) = (server.fresh_app(), &mut Rng::with_seed(seed), Vec::new());
    sql.run("SET sql_mode = ''");
    while names.len() < TABLES {
        let name = format!("t{:02}", names.len());
        names.extend(create(&mut sql, &name, rng, server.brand).then_some(name));
    }
    let settings = format!("[snapshot]\nchunk_rows = 3\nconnections = {}", rng.u8(1..=3));
    let (relay, is_over) = (Relay::with_config(server, &settings), AtomicBool::new(false));
    let first = std::thread::scope(|scope| {
        // Each change to a row must be withheld before its chunk, and published after it.
        scope.spawn(|| {
            for name in names.iter().cycle().take_while(|_| !is_over.load(Ordering::Relaxed)) {
                sql.run(&format!("UPDATE {name} SET version = version + 1"));
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        });
        let first = relay.try_catch_up();
        is_over.store(true, Ordering::Relaxed);
        first.succeeded()
    });
    let mut held = BTreeMap::new();
    for event in [first.events(), relay.catch_up()].concat().iter().filter(|event| is_row_change(event)) {
        let row = format!("{} {}", event["source"]["table"].as_str().unwrap(), event["after"]["id"]);
        let had = held.insert(row, event["after"]["version"].as_i64().unwrap());
        assert_eq!(had, event["before"]["version"].as_i64(), "seed {seed}: {event}");
    }
    let held = Vec::from_iter(held.iter().map(|(row, version)| format!("{row} {version}")));
    let query = |name: &String| sql.column(&format!("SELECT CONCAT_WS(' ', '{name}', id, version) FROM {name}"));
    let mut expected = Vec::from_iter(names.iter().flat_map(query));
    expected.sort();
    assert_eq!(held, expected, "seed {seed}");
    assert!(!first.stderr.contains("in an unknown way"), "seed {seed}: {}", first.stderr);
}

fn check_seeds(brand: Brand) {
    let server = Server::start(brand);
    seeds(2).for_each(|seed| check(&server, seed));
}

#[test]
fn chunk_keys_on_mariadb() {
    check_seeds(Brand::MariaDb);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_chunk_keys_on_mariadb_11() {
    check_seeds(Brand::MariaDb11);
}

#[test]
fn chunk_keys_on_mysql() {
    check_seeds(Brand::MySql);
}
