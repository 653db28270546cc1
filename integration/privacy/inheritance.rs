//! A rule follows its column's values.

use fkrelay::internals::base::Kind;
use serde_json::{Value, json};

use super::last_row;
use crate::harness::{Brand, Relay, Server, Sql};

const MASK: &str = r"output.mask_columns = ['app\.account\.mail']";
const MASKED: &str = "********";

fn accounts(server: &Server) -> Sql {
    let mut sql = server.fresh_app();
    sql.run(
        "CREATE TABLE account (id INT PRIMARY KEY, mail VARCHAR(40) UNIQUE);
         CREATE TABLE login (id INT PRIMARY KEY, who VARCHAR(60) UNIQUE,
           FOREIGN KEY (who) REFERENCES account (mail) ON UPDATE CASCADE);
         CREATE TABLE visit (id INT PRIMARY KEY, guest VARCHAR(30),
           FOREIGN KEY (guest) REFERENCES login (who) ON UPDATE CASCADE);
         INSERT INTO account VALUES (1, 'secret@one'); INSERT INTO login VALUES (1, 'secret@one');
         INSERT INTO visit VALUES (1, 'secret@one')",
    );
    sql
}

#[test]
fn a_rule_follows_its_values_through_every_statement_and_restart() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let (mut sql, relay) = (accounts(&server), Relay::with_config(&server, MASK));
        assert_eq!(last_row(&relay.catch_up(), "visit")["guest"], MASKED);
        let steps = [
            ("ALTER TABLE account RENAME COLUMN mail TO address; UPDATE account SET id = 2", "account", "address"),
            ("RENAME TABLE account TO person; UPDATE person SET address = 'secret@two'", "person", "address"),
            ("CREATE TABLE past LIKE person; INSERT INTO past SELECT * FROM person", "past", "address"),
            ("ALTER TABLE past ADD folded VARCHAR(40) AS (UPPER(address)); UPDATE past SET id = 3", "past", "folded"),
            ("ALTER TABLE past ADD start VARCHAR(40) DEFAULT (LEFT(address, 9)); UPDATE past SET id = 4", "past", "start"),
            (
                "CREATE TABLE fresh (id INT PRIMARY KEY, address TEXT); DROP TABLE past; RENAME TABLE fresh TO past;
                 INSERT INTO past VALUES (1, 'secret@three')",
                "past",
                "address",
            ),
            ("ALTER TABLE past CHANGE address place TEXT, ENGINE = MyISAM; UPDATE past SET id = 2", "past", "place"),
            (
                "CREATE TABLE part (id INT PRIMARY KEY, place TEXT) PARTITION BY HASH (id); ALTER TABLE past ENGINE = InnoDB;
                 ALTER TABLE part EXCHANGE PARTITION p0 WITH TABLE past",
                "part",
                "place",
            ),
            (
                "SET sql_log_bin = 0; ALTER TABLE past CHANGE place spot VARCHAR(50); SET sql_log_bin = 1;
                 INSERT INTO past VALUES (9, 'secret@four')",
                "past",
                "spot",
            ),
        ];
        for (statements, table, column) in steps {
            sql.run(statements);
            let run = relay.try_catch_up().succeeded();
            assert!(!format!("{run:?}").to_lowercase().contains("secret"), "{statements}: {run:?}");
            assert_eq!(last_row(&run.events(), table)[column], MASKED, "{statements}");
        }
    }
}

#[test]
fn inherited_hashes_equal_the_originals_whatever_the_columns_lengths() {
    let server = Server::start(Brand::MySql);
    let mut sql = accounts(&server);
    let relay = Relay::with_config(&server, r"output = { hash_columns = ['app\.account\.mail'], hash_salt = 's' }");
    let mut assert_hashes = |statements: &str, column: &str, length: u32| {
        sql.run(statements);
        let (events, hash) =
            (relay.catch_up(), sql.value(&format!("SELECT LEFT(SHA2(CONCAT('s', who), 256), {length}) FROM login")));
        for (table, column) in [("account", column), ("login", "who"), ("visit", "guest")] {
            assert_eq!(last_row(&events, table)[column], hash, "{table} after {statements}");
        }
    };
    assert_hashes("DO 0", "mail", 40);
    assert_hashes("ALTER TABLE account MODIFY mail VARCHAR(50); UPDATE account SET mail = 'b'", "mail", 50);
    assert_hashes("ALTER TABLE account RENAME COLUMN mail TO address; UPDATE account SET address = 'c'", "address", 50);
}

#[test]
fn naming_a_column_lifts_what_it_inherits_and_publishes_its_table_again() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, relay) = (accounts(&server), Relay::with_config(&server, MASK));
    relay.catch_up();
    relay.set_config(&format!("{MASK}\noutput.clear_columns = ['app.login.who']"));
    let events = relay.catch_up();
    assert_eq!(Vec::from_iter(events.iter().map(|it| &it["after"])), [&json!({"id": 1, "who": "secret@one"})]);

    relay.set_config(&format!("{MASK}\noutput.hash_columns = ['app.visit.guest']\noutput.hash_salt = 's'"));
    let hash = sql.value("SELECT LEFT(SHA2('ssecret@one', 256), 30)");
    assert_eq!(last_row(&relay.catch_up(), "visit")["guest"], hash);
}

#[test]
fn a_new_rule_holds_for_the_heirs_rows_that_are_still_to_be_delivered() {
    let server = Server::start(Brand::MariaDb);
    let (_sql, relay) = (accounts(&server), Relay::new(&server));
    relay.catch_up();
    relay.set_config(MASK);
    assert_eq!(last_row(&relay.whole_log(), "visit")["guest"], MASKED);
}

#[test]
fn a_command_without_the_config_keeps_track_of_a_rename() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, relay) = (accounts(&server), Relay::with_config(&server, MASK));
    relay.catch_up();
    sql.run("ALTER TABLE account RENAME COLUMN mail TO address; UPDATE account SET id = 2");
    relay.set_config("");
    relay.ask("verify", &[]).succeeded();
    relay.set_config(MASK);
    assert_eq!(last_row(&relay.catch_up(), "account")["address"], MASKED);
}

#[test]
fn a_new_pattern_that_spells_out_no_column_is_refused() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, relay) = (accounts(&server), Relay::new(&server));
    sql.run("CREATE VIEW seen AS SELECT mail FROM account");
    let assert_refused = |key: &str, pattern: &str| {
        relay.set_config(&format!("output = {{ {key} = ['{pattern}'], hash_salt = 's' }}"));
        for run in [relay.try_catch_up(), relay.check()] {
            assert!(!run.stopped_with(Kind::Config, &[key, pattern, "app.account.mail"]).stdout.contains("secret"));
        }
    };
    assert_refused("mask_columns", r"app\.account\.mial");
    relay.set_config(MASK);
    relay.catch_up();
    for key in ["mask_columns", "hash_columns", "exclude_columns", "include_columns", "clear_columns"] {
        assert_refused(key, r"app\.acount\.mail");
    }
    relay.set_config("output.mask_columns = ['app.seen.mail']");
    relay.try_catch_up().stopped_with(Kind::Config, &["matches no column"]);

    let mask = "output.mask_columns = ['app.visit.(pin|code)', 'app.visit.made', '.*nothing']";
    relay.set_config(&format!("{mask}\noutput.future_columns = ['app.visit.(pin|code)']"));
    sql.run("ALTER TABLE visit ADD made INT");
    relay.catch_up();
    sql.run("ALTER TABLE visit DROP made, ADD pin INT; UPDATE visit SET pin = 1");
    assert_eq!(last_row(&relay.catch_up(), "visit")["pin"], MASKED);
    relay.catch_up();
    relay.check().succeeded();
}

#[test]
fn check_lists_each_protected_column_and_why() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = accounts(&server);
    let relay = Relay::with_config(&server, &format!("{MASK}\noutput.exclude_columns = ['app.visit.id']"));
    relay.catch_up();
    sql.run("ALTER TABLE account RENAME COLUMN mail TO address");
    relay.catch_up();
    let printed = relay.check().succeeded().stdout;
    let listed = Vec::from_iter(printed.split_once("Protected columns:\n").unwrap().1.lines().map(str::trim));
    let expected = [
        "app.account.address is masked: it was called app.account.mail, which is in output.mask_columns",
        "app.login.who is masked: it refers to app.account.mail, which is in output.mask_columns",
        "app.visit.id is excluded: output.exclude_columns or output.include_columns says so",
        "app.visit.guest is masked: it refers to app.login.who, which holds app.account.mail of output.mask_columns",
    ];
    assert_eq!(listed, expected);
    let report: Value = serde_json::from_str(&relay.ask("check", &["--format=json"]).succeeded().stdout).unwrap();
    assert_eq!(report["protected_columns"][1]["column"], "who");
}
