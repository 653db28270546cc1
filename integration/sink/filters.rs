//! What is published, and what must not be.

use serde_json::{Value, json};

use super::broker::Broker;
use super::{TEAMS, assert_valid, kafka_relay, values};
use crate::harness::{Brand, Relay, Server};

/// Each row event as its table and operation.
fn summary(events: &[Value]) -> Vec<String> {
    let rows = events.iter().filter(|event| event.get("op").is_some());
    rows.map(|it| format!("{} {}", it["source"]["table"].as_str().unwrap(), it["op"].as_str().unwrap())).collect()
}

#[test]
fn guarded_columns_appear_nowhere_in_the_topics() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    for (format, more) in [("debezium", "debezium.schemas = true"), ("maxwell", "topic = '{name}.{table}'")] {
        let mut sql = server.fresh_app();
        sql.run(
            "CREATE TABLE account (email VARCHAR(40) PRIMARY KEY, card BIGINT UNIQUE, secret_column INT UNIQUE,
                tier ENUM('secret-a', 'secret-b') DEFAULT 'secret-a');
            CREATE TABLE login (email VARCHAR(40) PRIMARY KEY,
                CONSTRAINT by_email FOREIGN KEY (email) REFERENCES account (email) ON DELETE CASCADE ON UPDATE CASCADE);
            CREATE TABLE payment (id INT PRIMARY KEY, card BIGINT,
                CONSTRAINT by_card FOREIGN KEY (card) REFERENCES account (card) ON DELETE SET NULL);
            CREATE TABLE secret_table (token VARCHAR(40) PRIMARY KEY);
            CREATE TABLE grant_of (token VARCHAR(40) PRIMARY KEY, visible INT);
            INSERT INTO account VALUES ('secret@one', 4111111111111111, 987654321, DEFAULT);
            INSERT INTO login VALUES ('secret@one'); INSERT INTO payment VALUES (1, 4111111111111111);
            INSERT INTO grant_of VALUES ('secret-token', 1)",
        );
        let output = format!(
            "format = '{format}'
            schema_changes = true
            exclude_tables = ['app.secret_table']
            exclude_columns = ['.*secret_column', 'app.payment.card']
            mask_columns = ['app.account.(card|tier|added)', '.*token']
            hash_columns = ['.*email']
            hash_salt = 'pepper'
            {more}"
        );
        let name = format!("guarded-{format}");
        let relay = kafka_relay(&server, &broker, &name, &output);
        let mut log = relay.try_catch_up().succeeded().stderr;
        sql.run(
            "ALTER TABLE account ADD added VARCHAR(20) DEFAULT 'secret-default';
            CREATE TABLE audit (who INT, FOREIGN KEY (who) REFERENCES account (secret_column));
            INSERT INTO secret_table VALUES ('secret-row'); DROP TABLE secret_table, audit;
            UPDATE account SET email = 'secret@two', tier = 'secret-b'; DELETE FROM account;
            UPDATE grant_of SET token = 'secret-other'",
        );
        log += &relay.try_catch_up().succeeded().stderr;

        let records = broker.records(&name);
        assert_valid(format, &values(&records));
        let everything = format!("{records:?}");
        for secret in ["secret", "4111111111111111", "987654321", "pepper"] {
            assert!(!everything.contains(secret), "{secret} is in {everything}");
        }
        assert!(log.contains("`app`.`grant_of` have no key") && !log.contains("pepper"), "{log}");
        let events: Vec<_> = values(&records).iter().map(|it| it.get("payload").unwrap_or(it).clone()).collect();
        let parent_key = |constraint: &str| {
            let event = events.iter().find(|event| event["cascade"]["constraint"] == constraint);
            event.unwrap()["cascade"]["parent"]["key"].clone()
        };
        assert_eq!(parent_key("by_card"), json!({}));
        let hashes = sql.column(
            "SELECT LEFT(SHA2('peppersecret@one', 256), 40) UNION SELECT LEFT(SHA2('peppersecret@two', 256), 40)",
        );
        assert!(hashes.iter().any(|hash| parent_key("by_email") == json!({"email": hash})));
        assert!(everything.contains(&sql.value("SELECT SHA2('peppersecret@two', 256)")), "a key has the whole hash");
    }
}

#[test]
fn filters_and_modes_choose_the_events() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    sql.run("INSERT INTO team VALUES (1, 'a'), (2, 'b'); INSERT INTO member VALUES (1, 1, 'x'), (2, 2, 'y')");
    let cases: [(&str, &[&str]); 4] = [
        ("exclude_tables = ['app.team']", &["member r", "member r", "member d", "member u"]),
        ("include_tables = ['APP.T.*']", &["team r", "team r", "team d"]),
        ("mode = 'changes-only'", &["member d", "team d", "member u"]),
        ("mode = 'cascades-only'", &["member d"]),
    ];
    let relays = cases.map(|(output, _)| Relay::with_config(&server, &format!("[output]\n{output}")));
    let snapshots = relays.each_ref().map(|relay| relay.catch_up());
    sql.run("DELETE FROM team WHERE id = 1; UPDATE member SET note = 'z'");
    for (((output, expected), relay), snapshot) in cases.iter().zip(&relays).zip(snapshots) {
        assert_eq!(summary(&[snapshot, relay.catch_up()].concat()), *expected, "{output}");
    }

    relays[0].set_config(r"output.include_columns = ['app\.member\..*', '.*\.id']");
    let added = relays[0].catch_up();
    assert_eq!(summary(&added), ["team r"], "a table that joins the filter gets its snapshot");
    assert_eq!(added[0]["after"], json!({"id": 2}));
    assert!(relays[0].catch_up().is_empty());
}
