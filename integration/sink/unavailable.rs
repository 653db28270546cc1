//! Added rows of which some cells are not known.

use fkrelay::internals::base::Kind;
use serde_json::{Value, json};

use super::broker::Broker;
use super::{assert_valid, kafka_relay};
use crate::harness::{Brand, Relay, Server, Sql, follows_ddl, is_row_change};

const NUMBER_THEM: &str = "ALTER TABLE book ADD n INT NOT NULL AUTO_INCREMENT UNIQUE";

fn books(server: &Server, rule: &str) -> Sql {
    let mut sql = server.fresh_app();
    sql.run(&format!(
        "CREATE TABLE shelf (id INT PRIMARY KEY);
         CREATE TABLE book (id INT PRIMARY KEY, s INT, CONSTRAINT on_shelf FOREIGN KEY (s) REFERENCES shelf (id) ON DELETE {rule});
         INSERT INTO shelf VALUES (1), (2), (3); INSERT INTO book VALUES (10, 1), (11, 1), (20, 2), (30, 3)"
    ));
    sql
}

#[test]
fn both_formats_name_the_columns_and_the_survivors_come_again_whole() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = books(&server, "SET NULL");
    let configs = [
        "format = 'debezium'",
        "format = 'maxwell'",
        "debezium.schemas = true",
        "mode = 'changes-only'",
        "exclude_columns = ['app.book.n']\nfuture_columns = ['app.book.n']",
    ];
    // The rows that no cascade reaches would get the new column too.
    let relays =
        configs.map(|config| Relay::with_config(&server, &format!("[output]\nhistory_tables = ['.*']\n{config}")));
    relays.iter().for_each(|relay| drop(relay.catch_up()));
    sql.run(&format!("{NUMBER_THEM}; DELETE FROM shelf WHERE id = 1; DELETE FROM book WHERE id = 10"));
    let n: u64 = sql.value("SELECT n FROM book WHERE id = 11").parse().unwrap();
    let [debezium, maxwell, with_schemas, changes_only, excluded] = relays.each_ref().map(Relay::catch_up);

    for events in [&debezium, &changes_only] {
        assert_valid("debezium", events);
        let [first, _, _, _, fill] = &events[..] else { panic!("{events:?}") };
        assert_eq!(
            [&first["cascade"]["unavailable"], &first["after"]],
            [&json!(["n"]), &json!({"id": 10, "s": null, "n": null})]
        );
        assert_eq!(
            [&fill["op"], &fill["source"]["snapshot"], &fill["after"]],
            [&json!("r"), &json!("incremental"), &json!({"id": 11, "s": null, "n": n})]
        );
    }
    assert_valid("maxwell", &maxwell);
    let [first, _, _, _, fill] = &maxwell[..] else { panic!("{maxwell:?}") };
    assert_eq!(
        [&first["cascade"]["unavailable"], &first["data"]["n"], &first["old"]],
        [&json!(["n"]), &Value::Null, &json!({"s": 1})]
    );
    assert_eq!([&fill["type"], &fill["data"]["n"]], [&json!("bootstrap-insert"), &json!(n)]);

    // The schema says that the column is never null.
    assert_eq!(with_schemas[0]["payload"]["after"]["n"], 0);
    assert!(with_schemas[0]["schema"].to_string().contains(r#""field":"unavailable""#));
    assert!(excluded[0]["cascade"].is_object() && excluded[0]["cascade"].get("unavailable").is_none());

    // Once the table is read, no cell is missing.
    sql.run("DELETE FROM shelf WHERE id = 2");
    let later = relays[0].catch_up();
    assert!(later[0]["cascade"].get("unavailable").is_none() && later[0]["after"]["n"].is_number(), "{later:?}");
}

#[test]
fn cascades_during_the_reading_are_filled_in_too() {
    let server = Server::start(Brand::MariaDb);
    for change in [NUMBER_THEM, "ALTER TABLE book DROP PRIMARY KEY, ADD n INT AUTO_INCREMENT PRIMARY KEY"] {
        let mut sql = books(&server, "SET NULL");
        let relay = Relay::new(&server);
        relay.catch_up();
        sql.run(&format!("{change}; DELETE FROM shelf WHERE id = 1"));
        let mut running = relay.start_held("reread-stored", &["--until", "caught-up"]);
        running.wait_for_log("holding at");
        sql.run("DELETE FROM shelf WHERE id = 2; DELETE FROM book WHERE id = 10; INSERT INTO shelf VALUES (9)");
        running.wait_until("the changes", |running| running.stdout().contains(r#""after":{"id":9}"#));
        relay.release();
        let events = running.wait().succeeded().events();
        let filled = events
            .iter()
            .filter(|event| event["op"] == "r" && !follows_ddl(event))
            .map(|event| ["id", "n"].map(|column| Some(event["after"][column].to_string())).to_vec());
        assert_eq!(filled.collect::<Vec<_>>(), sql.rows("SELECT id, n FROM book WHERE s IS NULL ORDER BY id"));
        crate::harness::run(&mut relay.command("verify"));
    }
}

#[test]
fn a_setting_makes_it_a_stop() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = books(&server, "CASCADE");
    let relay = Relay::with_config(&server, "shadow.on_unavailable = 'stop'");
    relay.catch_up();
    sql.run(&format!("{NUMBER_THEM}; DELETE FROM shelf WHERE id = 1"));
    let stopped = relay.try_catch_up().stopped_with(Kind::Gap, &["`app`.`book`", "`n`", "shadow.on_unavailable"]);
    assert!(!stopped.events().iter().any(is_row_change));
    crate::relay::runbook::runbook_says("set `shadow.on_unavailable = \"publish\"`");
    relay.set_config("shadow.on_unavailable = 'publish'");
    assert_eq!(relay.catch_up().iter().filter(|event| !follows_ddl(event)).count(), 3);
}

#[test]
fn a_row_that_lacks_its_new_key_is_published_under_the_one_that_consumers_know() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = books(&server, "CASCADE");
    let relay = kafka_relay(&server, &broker, "rekeyed", "");
    relay.catch_up();
    sql.run("ALTER TABLE book DROP PRIMARY KEY, ADD n INT AUTO_INCREMENT PRIMARY KEY; ALTER TABLE book ADD x INT FIRST; DELETE FROM shelf WHERE id = 2");
    relay.catch_up();
    let records = broker.records("rekeyed.app.book");
    let mut added = records.windows(2).filter(|pair| pair[0].json().get("cascade").is_some());
    let Some([delete, tombstone]) = added.next() else { panic!("{records:?}") };
    assert!(tombstone.value.is_none() && added.next().is_none());
    assert_eq!(delete.json()["cascade"]["unavailable"], json!(["n"]));
    assert_eq!([&delete.key, &tombstone.key].map(Option::as_deref), [Some(r#"{"id":20}"#); 2]);
}
