//! What becomes of rows: the same as under the server's own ALTER, or nothing at all.

use std::sync::atomic::{AtomicBool, Ordering};

use fkrelay::internals::base::Kind as ErrorKind;

use super::club::{assert_same, describe};
use crate::harness::{Brand, Finished, Relay, Running, Server, run};

/// A table `t`, its rows, a change, and writes between the comparison and the cut-over.
struct Case(&'static str, &'static str, &'static str, &'static str);

const PLAIN: &str = "id INT PRIMARY KEY, a INT, b VARCHAR(20)";
const PLAIN_ROWS: &str = "(1, 1, 'x'), (2, 2, 'y'), (3, 3, 'z'), (4, NULL, 'ü'), (5, 5, NULL)";
const PLAIN_WRITES: &str =
    "UPDATE t SET id = 9 WHERE id = 1; DELETE FROM t WHERE id = 2; UPDATE t SET b = 'w' WHERE id = 3";

const CARRIED: &[Case] = &[
    Case(PLAIN, PLAIN_ROWS, "CHANGE a b BIGINT, CHANGE b a TEXT", PLAIN_WRITES),
    Case(PLAIN, PLAIN_ROWS, "DROP a, ADD a BIGINT DEFAULT 7, MODIFY id BIGINT -- a comment", PLAIN_WRITES),
    Case(
        PLAIN,
        PLAIN_ROWS,
        "FORCE, ADD c INT NOT NULL, ADD d TEXT NOT NULL, ADD e ENUM('p', 'q') NOT NULL, ADD f DATE NOT NULL",
        PLAIN_WRITES,
    ),
    Case(
        PLAIN,
        PLAIN_ROWS,
        "ADD c INT AS (a + 1) STORED, ADD d INT AS (a * 2) VIRTUAL, ADD UNIQUE (b), ADD CHECK (a > 0)",
        PLAIN_WRITES,
    ),
    Case(PLAIN, PLAIN_ROWS, "MODIFY b TEXT, ADD FULLTEXT (b)", PLAIN_WRITES),
    Case(PLAIN, PLAIN_ROWS, "PARTITION BY HASH (id) PARTITIONS 3", PLAIN_WRITES),
    Case(
        "id INT PRIMARY KEY, tenant INT",
        "(1, 2), (2, 1), (3, 2), (4, 1)",
        "DROP PRIMARY KEY, ADD PRIMARY KEY (tenant, id)",
        "UPDATE t SET tenant = 3 WHERE id = 1; DELETE FROM t WHERE id = 2",
    ),
    Case(
        "id VARCHAR(9) CHARSET latin1 COLLATE latin1_bin PRIMARY KEY, a TEXT CHARSET latin1",
        "('a', 'é'), ('B', 'ß'), ('c', ''), ('Ö', ' '), ('z', NULL)",
        "CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_general_ci",
        "UPDATE t SET id = 'A' WHERE id = 'a'; DELETE FROM t WHERE id = 'Ö'; INSERT INTO t VALUES ('é', 'x')",
    ),
    Case(
        "a DATE NOT NULL, b VARBINARY(4) NOT NULL, c FLOAT, UNIQUE (a DESC, b)",
        "('2024-02-29', X'00', 0.1), ('2024-02-29', X'FF27', 1e30), ('0000-00-00', '', NULL), ('1999-01-01', '\\\\', 3)",
        "MODIFY c DOUBLE",
        "UPDATE t SET c = 0.7 WHERE b = X'FF27'; DELETE FROM t WHERE b = ''",
    ),
    Case(
        "id INT AUTO_INCREMENT PRIMARY KEY, a DATETIME, b ENUM('x', 'y'), c TEXT, d DECIMAL(6, 3)",
        "(0, '2024-06-01 12:00', 'y', '{\"k\": 1}', 1.5), (7, NULL, 'x', '[]', NULL), (8, '2001-01-01', NULL, NULL, 2)",
        "MODIFY a TIMESTAMP NULL, MODIFY b ENUM('w', 'y', 'x'), MODIFY c JSON, MODIFY d DECIMAL(4, 1)",
        "INSERT INTO t (a) VALUES ('2025-01-01 00:30'), (NULL); DELETE FROM t WHERE id = 10",
    ),
    Case(PLAIN, PLAIN_ROWS, "MODIFY b TEXT", "TRUNCATE t; INSERT INTO t VALUES (3, 0, 'new')"),
];

/// Those without writes must fail before the cut-over is postponed.
const REFUSED: &[(Case, &str)] = &[
    (Case(PLAIN, "(1, 1, 'x'), (2, 2, 'y'), (3, 3, 'z'), (4, 4, 'X')", "ADD UNIQUE (b)", ""), "Duplicate entry"),
    (Case(PLAIN, PLAIN_ROWS, "ADD UNIQUE (b)", "INSERT INTO t VALUES (6, 6, 'x')"), "Duplicate entry"),
    (Case(PLAIN, "(1, 1, 'x'), (2, 2, 'y'), (3, 300, 'z')", "MODIFY a TINYINT", ""), "Out of range"),
    (Case(PLAIN, PLAIN_ROWS, "MODIFY b VARCHAR(2)", "UPDATE t SET b = 'long' WHERE id = 2"), "column 'b'"),
    (Case(PLAIN, PLAIN_ROWS, "MODIFY a INT NOT NULL", ""), "cannot be null"),
    (Case(PLAIN, PLAIN_ROWS, "MODIFY b VARCHAR(20) CHARSET ascii", ""), "Incorrect string"),
    (Case(PLAIN, PLAIN_ROWS, "MODIFY b CHAR(20)", "UPDATE t SET b = 'x ' WHERE id = 1"), "`id` IN (1)"),
    (Case(PLAIN, "(1, 1, ''), (2, 2, ''), (3, 16777217, '')", "MODIFY a FLOAT", ""), "`id` IN (3)"),
    (
        Case("id INT PRIMARY KEY, a DECIMAL(6, 3)", "(1, 1), (2, 2), (3, 3), (4, 1.234)", "MODIFY a DECIMAL(6, 2)", ""),
        "rounded",
    ),
    (
        Case("id INT PRIMARY KEY, a TIME(3)", "(1, '1:00')", "MODIFY a TIME", "INSERT INTO t VALUES (2, '1:00:00.4')"),
        "rounded",
    ),
    (
        Case(
            "id VARCHAR(9) COLLATE utf8mb4_bin PRIMARY KEY, a INT",
            "('a', 1), ('b', 2)",
            "MODIFY id VARCHAR(9) COLLATE utf8mb4_general_ci",
            "INSERT INTO t VALUES ('A', 3)",
        ),
        "Duplicate entry",
    ),
];

const SESSION: &str = "SET sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO', time_zone = @@global.time_zone";

fn in_both(server: &Server, statements: &str) {
    for schema in ["app", "control"] {
        server.sql().run(&format!("{SESSION}; CREATE DATABASE IF NOT EXISTS {schema}; USE {schema}; {statements}"));
    }
}

fn command(relay: &Relay, flags: &[&str]) -> std::process::Command {
    let mut command = relay.command("migrate");
    command.args(["app.t", "--chunk-rows=2"]).args(flags);
    command
}

fn migrate(server: &Server, Case(columns, rows, alter, writes): &Case) -> (Relay, Finished) {
    server.fresh_app();
    in_both(server, &format!("CREATE TABLE t ({columns}); INSERT INTO t VALUES {rows}"));
    let relay = Relay::new(server);
    let postpone = relay.home().join("postpone");
    std::fs::write(&postpone, "").unwrap();
    let mut running =
        Running::start(command(&relay, &["--alter", alter, "--execute", "--postpone-file"]).arg(&postpone));
    if !writes.is_empty() {
        running.wait_for_log("postponing");
        in_both(server, writes);
        std::fs::remove_file(postpone).unwrap();
    }
    (relay, running.wait())
}

fn assert_equal(server: &Server, context: &str) {
    assert_same(&describe(&mut server.sql(), "app"), &describe(&mut server.sql(), "control"), context);
}

fn rows_are_carried_or_left_alone(brand: Brand) {
    let server = Server::start_with(brand, &["--default-time-zone=+05:00", "--sql-mode=STRICT_ALL_TABLES"]);
    for case @ Case(_, _, alter, _) in CARRIED {
        let (relay, finished) = migrate(&server, case);
        assert_eq!(finished.code, Some(0), "{alter}: {}", finished.stderr);
        run(&mut command(&relay, &["--drop-old"]));
        server.sql().run(&format!("{SESSION}; ALTER TABLE control.t {alter}"));
        assert_equal(&server, alter);
    }
    for (case @ Case(_, _, alter, _), cause) in REFUSED {
        let (relay, finished) = migrate(&server, case);
        finished.stopped_with(ErrorKind::Source, &["would lose or mangle rows", cause, "--abort"]);
        run(&mut command(&relay, &["--abort"]));
        assert_equal(&server, alter);
    }
}

#[test]
fn on_mariadb() {
    rows_are_carried_or_left_alone(Brand::MariaDb);
}

#[test]
fn on_mysql() {
    rows_are_carried_or_left_alone(Brand::MySql);
}

#[test]
fn a_migration_goes_on_once_the_rows_are_mended() {
    let server = Server::start(Brand::MariaDb);
    let (relay, finished) = migrate(&server, &REFUSED[0].0);
    assert_ne!(finished.code, Some(0));
    in_both(&server, "DELETE FROM t WHERE id = 1");
    run(&mut command(&relay, &["--alter", REFUSED[0].0.2, "--execute", "--drop-old"]));
    server.sql().run("ALTER TABLE control.t ADD UNIQUE (b)");
    assert_equal(&server, "");
}

#[test]
fn unique_values_that_pass_from_row_to_row_are_no_duplicates() {
    let server = Server::start(Brand::MariaDb);
    server.fresh_app();
    in_both(
        &server,
        "CREATE TABLE t (id INT PRIMARY KEY, a INT UNIQUE, b INT); INSERT INTO t SELECT seq, seq, 0 FROM seq_1_to_60",
    );
    let (relay, is_over) = (Relay::new(&server), AtomicBool::new(false));
    let finished = std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut sql, mut rng) = (server.sql(), fastrand::Rng::with_seed(1));
            while !is_over.load(Ordering::SeqCst) {
                let [one, other] = [0; 2].map(|_| rng.u32(1..=60));
                for table in ["app.t", "control.t"] {
                    sql.run(&format!(
                        "SET @one = (SELECT a FROM {table} WHERE id = {one}), @other = (SELECT a FROM {table} WHERE id = {other});
                         UPDATE {table} SET a = NULL WHERE id = {one}; UPDATE {table} SET a = @one WHERE id = {other};
                         UPDATE {table} SET a = @other WHERE id = {one}"
                    ));
                }
            }
        });
        let finished =
            Running::start(&mut command(&relay, &["--alter=MODIFY b BIGINT", "--execute", "--drop-old"])).try_wait();
        is_over.store(true, Ordering::SeqCst);
        finished.unwrap()
    });
    finished.succeeded();
    server.sql().run("ALTER TABLE control.t MODIFY b BIGINT");
    assert_equal(&server, "");
}

#[test]
fn the_comparison_finds_writes_that_the_binlog_lacks() {
    let server = Server::start(Brand::MariaDb);
    server.fresh_app();
    in_both(&server, &format!("CREATE TABLE t ({PLAIN}); INSERT INTO t VALUES {PLAIN_ROWS}"));
    let (relay, flags) = (Relay::new(&server), ["--alter=MODIFY b TEXT", "--execute", "--drop-old"]);
    assert_eq!(
        Running::start(command(&relay, &flags).env("CRASH_POINT", "migrate-chunk-compared:1")).wait().code,
        None
    );
    in_both(&server, &format!("SET sql_log_bin = 0; {PLAIN_WRITES}"));
    assert!(Running::start(&mut command(&relay, &flags)).wait().succeeded().stderr.contains("4 rows differed"));
    server.sql().run("ALTER TABLE control.t MODIFY b TEXT");
    assert_equal(&server, "");
}

#[test]
fn names_stay_text() {
    let (long, odd) = (format!("`{}`", "é".repeat(30) + &"x".repeat(34)), "`a ``b'; */ c`");
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        in_both(
            &server,
            &format!(
                "CREATE TABLE {odd} ({odd} INT PRIMARY KEY, b INT); INSERT INTO {odd} VALUES (1, 1), (2, 2);
                 CREATE TABLE {long} (id INT PRIMARY KEY, `x, y` INT, CONSTRAINT {odd} FOREIGN KEY (`x, y`) REFERENCES {odd} ({odd}));
                 INSERT INTO {long} VALUES (1, 1), (2, 2)"
            ),
        );
        let relay = Relay::new(&server);
        let widen = [&format!("app.{odd}"), &format!("--widen={odd}=BIGINT"), "--execute", "--drop-old"];
        run(relay.command("migrate").args(widen));
        let widened = describe(&mut server.sql(), "control").into_iter().map(|it| match it.contains("CREATE TABLE") {
            true => it
                .replace("c` int(11)", "c` bigint(20)")
                .replace("y` int(11)", "y` bigint(20)")
                .replace("c` int ", "c` bigint ")
                .replace("y` int ", "y` bigint "),
            false => it,
        });
        assert_same(&describe(&mut server.sql(), "app"), &widened.collect::<Vec<_>>(), brand);
    }
}
