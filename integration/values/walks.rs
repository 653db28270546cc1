//! No walk in ranges misses or repeats a row, whatever the characters and the collation of its key.

use fastrand::Rng;
use serde_json::Value;

use super::draw::{charset_of, pick};
use super::probe::{attempt, seeds};
use crate::harness::{Brand, Relay, Running, Server, Sql, edited_url, find, run};

/// Below a space, equal to several others, of no weight, and outside the Basic Multilingual Plane.
const PIECES: [&str; 22] = [
    "a", "a", "A", "s", "ss", "ß", "ch", "c", "h", "é", "e\u{301}", "æ", " ", "\t", "\r", "\0", "\u{1}", "\u{a0}",
    "\u{200b}", "😀", "😁", "中",
];
const OF_BOTH: [&str; 10] = [
    "binary",
    "utf8mb4_bin",
    "utf8mb4_general_ci",
    "utf8mb4_unicode_ci",
    "utf8mb4_czech_ci",
    "latin1_german2_ci",
    "latin2_czech_cs",
    "utf16_general_ci",
    "gbk_chinese_ci",
    "tis620_thai_ci",
];
const OF_MARIADB: [&str; 8] = [
    "utf8mb4_nopad_bin",
    "utf8mb4_general_nopad_ci",
    "utf8mb4_unicode_nopad_ci",
    "utf8mb4_uca1400_ai_ci",
    "utf8mb4_uca1400_as_cs",
    "utf8mb4_uca1400_nopad_ai_ci",
    "latin1_swedish_nopad_ci",
    "ucs2_nopad_bin",
];
const OF_MYSQL: [&str; 4] = ["utf8mb4_0900_ai_ci", "utf8mb4_0900_as_cs", "utf8mb4_0900_bin", "utf8mb4_cs_0900_ai_ci"];

/// Each row is an orphan, and has a number of its own.
fn create(sql: &mut Sql, name: &str, (kind, collation): (&str, &str), rng: &mut Rng) {
    let key = pick(rng, &["code", "code", "code DESC", "kind, code", "code, kind"]);
    sql.run(&format!(
        "CREATE TABLE {name} (code {kind}(5) CHARSET {} COLLATE `{collation}`, kind INT, id INT, PRIMARY KEY ({key}),
           CONSTRAINT {name} FOREIGN KEY (id) REFERENCES nobody (id) ON DELETE CASCADE) COMMENT '{kind} {collation}, {key}'",
        charset_of(collation)
    ));
    for id in 0..60 {
        let code: String = (0..rng.u8(..4)).map(|_| pick(rng, &PIECES)).collect();
        attempt(sql, &format!("INSERT INTO {name} VALUES (_utf8mb4 X'{}', {}, {id})", hex::encode(code), rng.u8(..2)));
    }
}

fn check(server: &Server, seed: u64) {
    let (mut sql, rng, mut names) = (server.fresh_app(), &mut Rng::with_seed(seed), Vec::new());
    sql.run("SET sql_mode = '', foreign_key_checks = 0; CREATE TABLE nobody (id INT PRIMARY KEY)");
    let own = if server.brand.is_mariadb() { &OF_MARIADB[..] } else { &OF_MYSQL[..] };
    for collation in OF_BOTH.iter().chain(own) {
        for kind in ["CHAR", "VARCHAR"] {
            names.push(format!("{}_{collation}", kind.to_lowercase()));
            create(&mut sql, names.last().unwrap(), (kind, collation), rng);
        }
    }
    let chunk_rows = rng.u8(1..=3);
    let config = format!(
        "[source.tls]\nmode = \"disabled\"\n[snapshot]\nchunk_rows = {chunk_rows}\nconnections = {}",
        rng.u8(1..=2)
    );
    let relay = Relay::with_config(server, &config);
    let events = relay.catch_up();
    assert!(run(&mut relay.command("verify")).contains("Compared"), "seed {seed}");
    let orphans = Running::start(relay.command("orphans").args([
        "--format=json",
        "--pause-ms=0",
        &format!("--batch={chunk_rows}"),
    ]));
    let orphans: Value = serde_json::from_str(&orphans.wait().stdout).unwrap();
    for name in &names {
        let (context, content) = (
            format!("{:?}, seed {seed}, {name}", server.brand),
            format!("SELECT id, HEX(code) FROM {name} ORDER BY id + 0"),
        );
        let rows = sql.rows(&content);
        let ids = Vec::from_iter(rows.iter().map(|row| row[0].as_ref().unwrap().parse::<u64>().unwrap()));
        let of_table = events.iter().filter(|event| event["source"]["table"] == **name && event["op"].is_string());
        let mut published = Vec::from_iter(of_table.map(|event| event["after"]["id"].as_u64().unwrap()));
        published.sort_unstable();
        assert_eq!(published, ids, "the snapshot: {context}");
        let key = orphans["keys"].as_array().unwrap().iter().find(|key| key["name"] == **name).unwrap();
        assert_eq!(key["orphans"], ids.len(), "orphans: {context}");

        let flags =
            ["--alter=MODIFY kind BIGINT NOT NULL", "--execute", "--drop-old", &format!("--chunk-rows={chunk_rows}")];
        let finished = Running::start(relay.command("migrate").arg(format!("app.{name}")).args(flags)).wait();
        assert_eq!(finished.code, Some(0), "{context}: {}", finished.stderr);
        assert_eq!(sql.rows(&content), rows, "migrate: {context}");
    }
}

fn check_seeds(brand: Brand) {
    let server = Server::start(brand);
    seeds(1).for_each(|seed| check(&server, seed));
}

#[test]
fn walks_on_mariadb() {
    check_seeds(Brand::MariaDb);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_walks_on_mysql_8_4() {
    check_seeds(Brand::MySql84);
}

/// The proxy stands for a server with a hole that fkrelay does not know of: no range after `b` has `c`.
#[test]
fn a_count_finds_a_row_that_lies_in_no_range() {
    let server = Server::start(Brand::MariaDb);
    server
        .fresh_app()
        .run("CREATE TABLE t (code VARCHAR(5) PRIMARY KEY); INSERT INTO t VALUES ('a'), ('b'), ('c'), ('d'), ('e')");
    let mut relay = Relay::with_config(&server, "[snapshot]\nchunk_rows = 2");
    relay.source = edited_url(&server, |packet, is_reply| {
        if let Some(at) = find(packet, "> CONVERT(X'62'").filter(|_| !is_reply) {
            packet[at + 13] = b'3';
        }
        true
    });
    let finished = relay.try_catch_up().succeeded();
    assert!(finished.stderr.contains("do not add up"), "{}", finished.stderr);
    let mut codes =
        Vec::from_iter(finished.events().iter().filter_map(|it| Some(it["after"]["code"].as_str()?.to_owned())));
    codes.sort();
    assert_eq!(codes, ["a", "b", "c", "d", "e"]);
}
