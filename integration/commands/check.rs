use fkrelay::internals::base::Kind;
use serde_json::json;

use super::{ask, finish, json_with_code};
use crate::harness::{Brand, Server, fkrelay};

#[test]
fn check_sums_up_the_graph_and_names_what_to_mend() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run(
        "CREATE TABLE team (id INT PRIMARY KEY, city INT, KEY (city));
         CREATE TABLE player (id INT PRIMARY KEY, team INT, city INT, mentor INT,
           FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE,
           CONSTRAINT lives_in FOREIGN KEY (city) REFERENCES team (city), FOREIGN KEY (mentor) REFERENCES player (id));
         INSERT INTO player (id) SELECT seq FROM seq_1_to_100; ANALYZE TABLE player",
    );
    let mut command = fkrelay();
    command.args(["check", "--format", "json", "--source", &server.url()]).env("FKRELAY_SHADOW_SMALL_TABLE_SIZE", "0");
    let graph = json_with_code(finish(&mut command), 0)["graph"].take();
    assert_eq!([&graph["tables"], &graph["foreign_keys"], &graph["cascading_keys"]], [2, 3, 1]);
    assert_eq!(graph["tables_with_unlogged_changes"], json!(["app.player"]));
    assert_eq!(graph["tables_in_cycles"], json!(["app.player"]));
    assert_eq!(graph["keys_with_non_unique_parents"], json!(["lives_in of app.player"]));
    assert_eq!([&graph["shadow"]["tables"], &graph["shadow"]["rows"]], [1, 100]);

    sql.run("SET GLOBAL binlog_row_image = MINIMAL");
    let report = ask(&server, &["check"]).stopped_with(Kind::Source, &["fails 1 of"]).stdout;
    assert!(report.contains("FAIL  binlog_row_image: MINIMAL") && report.contains("mend: SET "), "{report}");
}

#[test]
fn passwords_with_punctuation_log_in() {
    let server = Server::start(Brand::MariaDb);
    server.sql().run("CREATE USER me@localhost IDENTIFIED BY 'p@ss#100%41'; GRANT ALL ON *.* TO me@localhost");
    let home = tempfile::TempDir::new().unwrap();
    std::fs::write(home.path().join("secret"), "p@ss#100%41\r\n").unwrap();
    let check = |login: &str| {
        let mut command = fkrelay();
        command.args(["check", "--source", &format!("mysql://{login}@127.0.0.1:{}", server.port)]);
        command
    };
    finish(&mut check("me:p@ss#100%2541")).succeeded();
    finish(check("me").env("FKRELAY_SOURCE_PASSWORD", "p@ss#100%41")).succeeded();
    finish(check("me").env("FKRELAY_SOURCE_PASSWORD_FILE", home.path().join("secret"))).succeeded();
    let refused = finish(check("me:hunter2").args(["--log-format", "json"])).stopped_with(Kind::Source, &["denied"]);
    let line: serde_json::Value = serde_json::from_str(&refused.stderr).unwrap();
    assert_eq!((&line["level"], &line["exit_code"]), (&json!("ERROR"), &json!(3)));
    assert!(!refused.stderr.contains("hunter2"));
}

#[test]
fn check_warns_of_a_short_retention_and_knows_amazons_remedies() {
    let server = Server::start(Brand::MySql);
    let mut sql = server.sql();
    let report = || ask(&server, &["check"]).stdout;
    assert!(!report().contains("WARN"));
    sql.run("SET GLOBAL binlog_expire_logs_seconds = 3600");
    assert!(report().contains("WARN  binlog_expire_logs_seconds") && report().contains("for 1.0 hours"));

    sql.run(
        "CREATE TABLE mysql.rds_configuration (name VARCHAR(100) PRIMARY KEY, value VARCHAR(100));
         INSERT INTO mysql.rds_configuration VALUES ('binlog retention hours', NULL)",
    );
    assert!(report().contains("CALL mysql.rds_set_configuration('binlog retention hours', 168)"));
    sql.run("UPDATE mysql.rds_configuration SET value = 72; SET GLOBAL binlog_format = MIXED");
    assert!(!report().contains("WARN") && report().contains("set binlog_format to ROW in the DB parameter group"));
}
