//! Tables that refer to themselves or to each other are read in chunks, whatever cascades meanwhile.

use fastrand::Rng;
use serde_json::Value;

use crate::harness::{Brand, Relay, Server, Sql, assert_replays, is_row_change};
use crate::values::probe::seeds;

const ROWS: u32 = 600;

/// Parents lie on either side of their children, so a cascade can go through unread rows to some that were read.
const COMMENTS: &str = "CREATE TABLE post (id INT PRIMARY KEY);
    CREATE TABLE comment (id KEY_TYPE, post INT, reply_to KEY_TYPE, votes INT, PRIMARY KEY (id KEY_ORDER),
      FOREIGN KEY (post) REFERENCES post (id) ON DELETE CASCADE,
      FOREIGN KEY (reply_to) REFERENCES comment (id) ON DELETE CASCADE)";
const STAFF: &str = "CREATE TABLE post (id INT PRIMARY KEY, head KEY_TYPE);
    CREATE TABLE comment (id KEY_TYPE, post INT, reply_to KEY_TYPE, votes INT, PRIMARY KEY (id KEY_ORDER),
      FOREIGN KEY (post) REFERENCES post (id) ON DELETE CASCADE ON UPDATE CASCADE);
    ALTER TABLE post ADD FOREIGN KEY (head) REFERENCES comment (id) ON DELETE SET NULL";

/// A key's type, its order, and SQL for the key of the row numbered `#`.
const KEYS: [[&str; 3]; 3] = [["INT", "", "#"], ["VARCHAR(40)", "DESC", "MD5(#)"], ["BINARY(16)", "", "UNHEX(MD5(#))"]];

#[test]
fn a_table_that_refers_to_itself_is_read_in_chunks_through_cascades_and_kills() {
    check_seeds(Brand::MariaDb, COMMENTS);
}

#[test]
fn tables_that_refer_to_each_other_are_read_in_chunks_through_cascades_and_kills() {
    check_seeds(Brand::MySql, STAFF);
}

fn check_seeds(brand: Brand, schema: &str) {
    let server = Server::start(brand);
    let late: usize = seeds(3).map(|seed| check(&server, schema, seed)).sum();
    assert!(late > 0, "no cascade has left a row stale");
}

/// Returns how many rows the recheck has put right.
fn check(server: &Server, schema: &str, seed: u64) -> usize {
    println!("seed {seed}");
    let ([kind, order, key], rng) = (KEYS[seed as usize % KEYS.len()], &mut Rng::with_seed(seed));
    let key = |number: u32| key.replace('#', &number.to_string());
    let mut sql = server.fresh_app();
    sql.run(&schema.replace("KEY_TYPE", kind).replace("KEY_ORDER", order));
    fill(&mut sql, rng, &key);
    let relay = Relay::with_config(server, "snapshot = { chunk_rows = 10, rows_per_second = 500 }");
    let (mut running, mut messages, mut steps) = (relay.start(&[]), String::new(), 0);
    running.wait_for_log("the binlog of");
    while !running.stderr().contains("following the binlog") {
        assert!(!running.has_ended(), "{}", running.stderr());
        let (one, other, post) = (key(rng.u32(..ROWS)), key(rng.u32(..ROWS)), rng.u32(..ROWS / 4));
        // Many of them name a row that is gone, or one that is there already.
        let _ = sql.0.execute(&match rng.u8(..8) {
            0 => format!("DELETE FROM post WHERE id = {post}"),
            1 => format!("DELETE FROM comment WHERE id = {one}"),
            2 => format!("INSERT INTO post (id) VALUES ({post})"),
            3 => format!("UPDATE post SET head = {one} WHERE id = {post}"),
            4 => format!("UPDATE comment SET votes = votes + 1, post = {post} WHERE id = {one}"),
            _ => format!("INSERT INTO comment VALUES ({one}, {post}, {other}, 0)"),
        });
        sql.run("DO SLEEP(0.005)");
        steps += 1;
        if steps % 150 == 0 {
            messages += &running.kill().stderr;
            running = relay.start(&[]);
            running.wait_for_log("the binlog of");
        }
    }
    messages += &running.terminate().succeeded().stderr;
    assert!(!messages.contains("snapshot: read"), "a table was read in one transaction:\n{messages}");
    let events: Vec<Value> = relay.whole_log().into_iter().filter(is_row_change).collect();
    assert_replays(&events, &mut sql);
    relay.ask("verify", &[]).succeeded();
    events.iter().filter(|event| event["op"] != "r" && event["source"]["gtid"].is_null()).count()
}

/// Trees of few levels, whose rows are numbered in no order.
fn fill(sql: &mut Sql, rng: &mut Rng, key: &dyn Fn(u32) -> String) {
    let mut numbers = Vec::from_iter(0..ROWS);
    rng.shuffle(&mut numbers);
    let posts = Vec::from_iter((0..ROWS / 4).map(|post| format!("({post})")));
    sql.run(&format!("INSERT INTO post (id) VALUES {}", posts.join(", ")));
    let row = |(at, &number): (usize, &u32)| {
        let parent = if at % 5 == 0 { "NULL".to_owned() } else { key(numbers[at - 1]) };
        format!("({}, {}, {parent}, 0)", key(number), rng.u32(..ROWS / 4))
    };
    sql.run(&format!("INSERT INTO comment VALUES {}", Vec::from_iter(numbers.iter().enumerate().map(row)).join(", ")));
    // Only one of the schemas has the column.
    let _ = sql.0.execute("UPDATE post SET head = (SELECT MAX(id) FROM comment WHERE comment.post = (post.id + 1))");
}
