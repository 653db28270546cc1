//! The rules for a table hold for the copies that online schema change tools make of it.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Brand, Relay, Server, is_row_change, run};

const TABLE: &str = "(id INT PRIMARY KEY, card VARCHAR(40) DEFAULT 'secret-default', email VARCHAR(64), pin INT)";
const ROW: &str = "VALUES (1, 'secret-card', 'secret@mail', 987654321)";

/// The tools' names for copies of `T`.
const COPIES: [&str; 12] = [
    "_T_gho",
    "_T_ghc",
    "_T_del",
    "_T_rev_del",
    "_T_20240229123456_del",
    "_T_20240229123456_rev_del",
    "_T_new",
    "___T_new",
    "__T_old",
    "X7K2QA___________T_old",
    "_T_old_20240229_123456",
    "__T_del_gho",
];

fn tables_with_rows(events: &[Value]) -> BTreeSet<String> {
    let rows = events.iter().filter(|event| is_row_change(event));
    rows.map(|event| event["source"]["table"].as_str().unwrap().to_owned()).collect()
}

#[track_caller]
fn assert_no_secret(events: &[Value]) {
    for event in events.iter().map(Value::to_string) {
        assert!(!["secret", "987654321", "vault"].iter().any(|secret| event.contains(secret)), "{event}");
    }
}

#[test]
fn masks_hashes_and_exclusions_cover_working_copies() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    let long = "l".repeat(62) + "ng";
    for table in ["member", "vault", &long] {
        sql.run(&format!("CREATE TABLE {table} {TABLE}; INSERT INTO {table} {ROW}"));
    }
    // Left over from an earlier migration, so it is in the snapshot.
    sql.run(&format!("CREATE TABLE _member_old {TABLE}; INSERT INTO _member_old {ROW}"));
    let relay = Relay::with_config(
        &server,
        &format!(
            r"[output]
            schema_changes = true
            exclude_tables = ['app\.vault']
            exclude_columns = ['app\.(member|{long})\.pin']
            mask_columns = ['app\.(member|{long})\.card']
            hash_columns = ['app\.(member|{long})\.email']
            hash_salt = 'pepper'"
        ),
    );
    let mut events = relay.catch_up();

    let cut_short = [format!("_{long:.59}_gho"), format!("_{long:.63}"), format!("_{long:.43}_old_20240229_123456")];
    let checkpoints = ["_member_ghk", "_member_chkpnt", "_spirit_checkpoint"].map(String::from);
    let [of_member, of_vault] = ["member", "vault"].map(|table| COPIES.map(|name| name.replace('T', table)));
    for copy in of_member.iter().chain(&of_vault).chain(&cut_short).chain(&checkpoints) {
        sql.run(&format!("CREATE TABLE {copy} {TABLE}; INSERT INTO {copy} {ROW}"));
        sql.run(&format!("ALTER TABLE {copy} ALTER card SET DEFAULT 'secret-other'"));
    }
    for table in ["member", "vault", &long] {
        run(Command::new("pt-online-schema-change")
            .args(["--execute", "--no-version-check", "--recursion-method=none", "--alter=ADD extra INT"])
            .arg(format!("h=127.0.0.1,P={},u=root,D=app,t={table}", server.port)));
    }
    sql.run("CREATE TABLE member_new (card CHAR(5)); INSERT INTO member_new VALUES ('plain')");
    let finished = relay.try_catch_up().succeeded();
    events.extend(finished.events());

    assert_no_secret(&events);
    let others = ["member", "_member_old", "__member_new", "member_new", &long].map(String::from);
    assert_eq!(tables_with_rows(&events), of_member.into_iter().chain(others).collect());
    let row_of =
        |table: &str| &events.iter().find(|it| it["op"] == "c" && it["source"]["table"] == table).unwrap()["after"];
    let hash = sql.value("SELECT SHA2('peppersecret@mail', 256)");
    assert_eq!(*row_of("_member_gho"), json!({"id": 1, "card": "********", "email": hash}));
    assert_eq!(*row_of("member_new"), json!({"card": "plain"}));
    assert!(finished.stderr.contains(&format!("`{}` is not published", cut_short[0])), "{}", finished.stderr);
}

#[test]
fn an_include_list_must_match_the_original_too() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    for table in ["member", "_member_gho", "vault", "_vault_gho"] {
        sql.run(&format!("CREATE TABLE {table} {TABLE}; INSERT INTO {table} {ROW}"));
    }
    sql.run("CREATE TABLE _rates_ghk (id INT); INSERT INTO _rates_ghk VALUES (1)");
    let config = r"[output]
        include_tables = ['app\.member', 'app\._.*', 'app\._rates_ghk']
        include_columns = ['app\.member\.id', 'app\._.*']";
    let events = Relay::with_config(&server, config).catch_up();
    assert_no_secret(&events);
    assert_eq!(tables_with_rows(&events), ["member", "_member_gho", "_rates_ghk"].map(String::from).into());
    assert!(events.iter().all(|event| event["after"] == json!({"id": 1})), "{events:?}");
}
