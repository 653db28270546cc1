use fkrelay::internals::base::Kind;
use serde_json::{Value, json};

use super::{ask, finish, json_with_code};
use crate::harness::{Brand, Relay, Server};

fn counts(report: &Value) -> Value {
    let keys = report["keys"].as_array().unwrap().iter();
    Value::Object(keys.map(|key| (key["name"].as_str().unwrap().to_owned(), key["orphans"].clone())).collect())
}

#[test]
fn planted_orphans_are_found_at_any_batch_size() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = server.fresh_app();
        sql.run(
            "CREATE TABLE p (code VARCHAR(9) CHARSET latin1, day DATE NOT NULL, KEY (code, day), KEY (day));
             CREATE TABLE gone (id INT PRIMARY KEY);
             CREATE TABLE keyed (a ENUM('z', 'y'), b FLOAT, code VARCHAR(9) CHARSET latin1, day DATE, PRIMARY KEY (a, b),
               CONSTRAINT pair FOREIGN KEY (code, day) REFERENCES p (code, day));
             CREATE TABLE heap (day DATE, id INT, CONSTRAINT dated FOREIGN KEY (day) REFERENCES p (day),
               CONSTRAINT dropped FOREIGN KEY (id) REFERENCES gone (id));
             SET sql_mode = ''; INSERT INTO p VALUES ('é', '2020-01-01'), ('é', '2020-01-01'), ('b', '0000-00-00');
             INSERT INTO gone VALUES (1);
             INSERT INTO keyed VALUES ('z', 0.1, 'É ', '2020-01-01'), ('z', 0.3, 'none', NULL), ('y', 0.1, NULL, NULL);
             INSERT INTO heap VALUES ('0000-00-00', 1), ('2020-01-01', NULL), (NULL, NULL)",
        );
        assert_eq!(ask(&server, &["orphans"]).succeeded().stdout, "0 orphans in 3 keys checked\n");
        sql.run(
            "SET foreign_key_checks = 0; DROP TABLE gone;
             INSERT INTO keyed VALUES ('z', 0.2, 'ü', '2020-01-01'), ('y', 0.7, 'b', '2020-01-01');
             INSERT INTO heap VALUES ('1999-01-01', NULL), ('1999-01-01', NULL), ('2999-01-01', NULL)",
        );
        for batch in ["1", "2", "5000"] {
            let report =
                json_with_code(ask(&server, &["orphans", "--format=json", "--pause-ms=0", "--batch", batch]), 1);
            assert_eq!(counts(&report), json!({"pair": 2, "dated": 3, "dropped": 1}), "{brand:?}, batches of {batch}");
        }
        let expected = "\
app.keyed: 2 rows without a parent in app.p, by pair (code, day)
  a = z, b = 0.2, code = ü, day = 2020-01-01
  a = y, b = 0.7, code = b, day = 2020-01-01
2 orphans in 1 key checked
";
        assert_eq!(ask(&server, &["orphans", "app.keyed"]).stdout, expected);
    }
}

#[test]
fn declared_relations_are_checked_on_one_server_and_across_two() {
    let (source, other) = (Server::start(Brand::MariaDb), Server::start(Brand::MySql));
    let accounts =
        "CREATE TABLE account (id BIGINT PRIMARY KEY, mail VARCHAR(20) COLLATE utf8mb4_unicode_ci, KEY (mail));
        INSERT INTO account WITH RECURSIVE n (i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < 900)
        SELECT i, CONCAT('é', i) FROM n";
    other.fresh_app().run(accounts);
    let mut sql = source.fresh_app();
    sql.run(accounts);
    sql.run(
        "CREATE TABLE visit (id INT PRIMARY KEY, account INT, mail VARCHAR(20) CHARSET latin1);
         INSERT INTO visit SELECT seq, seq, CONCAT('É', seq) FROM seq_1_to_900",
    );
    let relation = |name: &str, column: &str, parent_column: &str, is_remote: bool| {
        let server = if is_remote { format!("parent_server.url = '{}'", other.url()) } else { String::new() };
        format!(
            "[[relations]]\nname = '{name}'\nchild = 'app.visit'\ncolumns = ['{column}']\n\
             parent = 'app.account'\nparent_columns = ['{parent_column}']\n{server}\n"
        )
    };
    let config = [
        relation("here", "account", "id", false),
        relation("mail_here", "mail", "mail", false),
        relation("there", "account", "id", true),
        relation("mail_there", "mail", "mail", true),
    ];
    let relay = Relay::with_config(&source, &config.concat());
    let orphans = || finish(relay.command("orphans").args(["--format=json", "--batch=700"]));
    assert_eq!(json_with_code(orphans(), 0)["orphans"], 0);

    sql.run("INSERT INTO visit VALUES (901, 7777, NULL), (902, 7777, 'it''s')");
    other.sql().run("DELETE FROM app.account WHERE id IN (3, 800)");
    let report = json_with_code(orphans(), 1);
    assert_eq!(counts(&report), json!({"here": 2, "mail_here": 1, "there": 4, "mail_there": 3}));
    assert_eq!(report["keys"][2]["examples"][0], json!({"id": "3", "account": "3"}));

    relay.set_config(&relation("wrong", "account", "nope", true));
    orphans().stopped_with(Kind::Config, &["relation wrong", "no column nope"]);
}
