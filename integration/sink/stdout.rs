//! Events on standard output.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use fkrelay::internals::base::Kind;
use serde_json::{Value, json};

use super::{TEAMS, assert_valid, run_section};
use crate::harness::{Brand, Relay, Server, ask_to_end};

#[test]
fn both_formats_follow_their_schemas_and_name_the_cause() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    run_section(&mut sql, "tables", 0);
    run_section(&mut sql, "rows", 0);
    let relays = ["debezium", "maxwell"].map(|format| {
        let relay = Relay::with_config(&server, &format!("[output]\nformat = '{format}'\nschema_changes = true"));
        assert_valid(format, &relay.catch_up());
        (format, relay)
    });
    run_section(&mut sql, "changes", 0);
    sql.run("CREATE DATABASE other; ALTER DATABASE other CHARSET latin1; DROP DATABASE other");
    run_section(&mut sql, "cascade", 0);
    let cause = json!({
        "constraint": "in_team", "action": "delete", "depth": 1, "parent": {"db": "app", "table": "team", "key": {"id": 1}}
    });
    for (format, relay) in relays {
        let events = relay.catch_up();
        assert_valid(format, &events);
        let [.., first, second, parent] = &events[..] else { panic!("{events:?}") };
        assert_eq!([first, second, parent].map(|event| &event["cascade"]), [&cause, &cause, &Value::Null]);
        assert_eq!(first["source"]["pos"], parent["source"]["pos"]);
        assert_eq!(events.iter().filter(|event| event.to_string().contains("DATABASE other")).count(), 3);
    }
}

#[test]
fn a_stop_inside_a_transaction_resumes_at_the_next_row() {
    const ROWS: u64 = 20_000;
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let relay = Relay::with_config(&server, "output.format = 'maxwell'");
    relay.catch_up();
    sql.run(&format!("INSERT INTO member SELECT seq, NULL, REPEAT('x', 100) FROM seq_1_to_{ROWS}"));
    let mut process = relay.command("run").stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let lines = BufReader::new(process.stdout.take().unwrap()).lines();
    let mut events = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    // The full pipe holds it inside the transaction until the signal has come.
    let first = events.next().unwrap();
    ask_to_end(process.id());
    let mut events: Vec<_> = std::iter::once(first).chain(events).collect();
    assert!(process.wait().unwrap().success() && events.len() < ROWS as usize);

    events.extend(relay.catch_up());
    assert!(events.iter().map(|event| event["data"]["id"].as_u64().unwrap()).eq(1..=ROWS));
    assert!(events.iter().filter_map(|event| event["xoffset"].as_u64()).eq(0..ROWS - 1));
    assert_eq!(events.last().unwrap()["commit"], true);
}

#[test]
fn a_closed_pipe_stops_the_sink_and_loses_nothing() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    sql.run("INSERT INTO team VALUES (1, 'a')");
    let relay = Relay::new(&server);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let ended = relay.command("run").stdout(writer).output().unwrap();
    assert_eq!(ended.status.code(), Some(Kind::Sink.exit_code().into()));
    assert!(String::from_utf8_lossy(&ended.stderr).contains("standard output cannot be written"));
    assert_eq!(relay.catch_up().len(), 1);
}
