//! `--revert`, held against a control that has never had the change.

use fkrelay::internals::base::Kind;

use super::twins::Twins;
use crate::harness::{Brand, Finished, Running};

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT NOT NULL DEFAULT 0, note VARCHAR(9) DEFAULT 'none', code CHAR(3),
        twice INT AS (n * 2) VIRTUAL, UNIQUE KEY code (code), KEY by_note (note), CONSTRAINT sane CHECK (id > 0)) CHARSET latin1;
    INSERT INTO t (id, n, note, code) VALUES (1, 1, 'one', 'a'), (2, 2, 'two', 'b'), (3, 3, 'three', 'c'), (4, 4, 'four', NULL)";
/// The two rows swap a unique value.
const WRITES: &str = "UPDATE t SET code = NULL WHERE id = 1; UPDATE t SET code = 'a', n = 9 WHERE id = 2; UPDATE t SET code = 'b' WHERE id = 1;
    DELETE FROM t WHERE id = 3; INSERT INTO t (id, code) VALUES (5, 'c')";

fn change(twins: &Twins, clauses: &str) {
    Running::start(&mut twins.command(clauses, &["--execute"])).wait().succeeded();
}

fn revert(twins: &Twins, flags: &[&str]) -> Finished {
    Running::start(twins.relay.command("migrate").args(["app.t", "--revert"]).args(flags)).wait()
}

fn each_change_is_taken_back_with_the_writes_since(brand: Brand) {
    let mut twins = Twins::start(brand, &[]);
    for clauses in [
        "DROP note, FORCE",
        "CHANGE note remark VARCHAR(300) DEFAULT 'none' FIRST, DROP INDEX by_note, ADD more INT DEFAULT 4, ADD INDEX (more), COMMENT 'new'",
        "CONVERT TO CHARACTER SET utf8mb4, DROP CONSTRAINT sane",
        "DROP PRIMARY KEY, ADD PRIMARY KEY (n, id), ADD UNIQUE (id), DROP twice, ADD CHECK (n >= 0)",
        "DROP INDEX code PARTITION BY RANGE (id) (PARTITION a VALUES LESS THAN (3), PARTITION b VALUES LESS THAN MAXVALUE)",
        "ENGINE = InnoDB",
        // The server makes these instantly.
        "ADD more INT DEFAULT 4",
        "RENAME COLUMN note TO remark",
        "ALTER n SET DEFAULT 0, ALTER code SET DEFAULT 'x'",
    ] {
        twins.create(TABLE);
        change(&twins, clauses);
        twins.both(WRITES);
        assert!(revert(&twins, &[]).succeeded().stdout.contains("Add --execute"));
        let reverted = revert(&twins, &["--execute"]);
        assert!(reverted.code == Some(0) && !reverted.stderr.contains("copying about"), "{clauses}: {reverted:?}");
        assert!(revert(&twins, &["--execute", "--drop-old"]).succeeded().stdout.contains("reverted already"));
        twins.assert_equal(clauses);
    }
}

#[test]
fn on_mariadb() {
    each_change_is_taken_back_with_the_writes_since(Brand::MariaDb);
}

#[test]
fn on_mysql_8_4() {
    each_change_is_taken_back_with_the_writes_since(Brand::MySql84);
}

#[test]
fn rows_that_no_longer_fit_are_named_and_an_abort_keeps_the_way_back() {
    let mut twins = Twins::start(Brand::MariaDb, &[]);
    twins.create(TABLE);
    change(&twins, "MODIFY id BIGINT, MODIFY code CHAR(9), DROP note, DROP INDEX code");
    twins.both(WRITES);
    twins.sql("app").run("INSERT INTO t (id) VALUES (5000000000); UPDATE t SET code = 'too long' WHERE id = 4; INSERT INTO t (id, code) VALUES (6, 'a')");
    revert(&twins, &["--execute"]).stopped_with(Kind::Source, &["`id` IN (5000000000)", "`id` IN (4)", "Duplicate"]);
    twins.abort();
    twins.sql("app").run("DELETE FROM t WHERE id > 5; UPDATE t SET code = NULL WHERE id = 4");
    revert(&twins, &["--execute", "--drop-old"]).succeeded();
    twins.assert_equal("with the note of the row that did not fit");
    revert(&twins, &["--execute"]).stopped_with(Kind::Config, &["no migration to revert"]);
}

#[test]
fn what_cannot_come_back_is_refused() {
    let mut twins = Twins::start(Brand::MariaDb, &[]);
    twins.create("CREATE TABLE p (id INT PRIMARY KEY); INSERT INTO p VALUES (1);
        CREATE TABLE t (id INT PRIMARY KEY, p INT, note TEXT, CONSTRAINT k FOREIGN KEY (p) REFERENCES p (id)); INSERT INTO t VALUES (1, 1, 'x')");
    change(&twins, "DROP note");
    revert(&twins, &["--execute"]).stopped_with(Kind::Config, &["dropped `note` instantly"]);
    change(&twins, "DROP FOREIGN KEY k");
    twins.sql("app").run("DELETE FROM p");
    revert(&twins, &["--execute"]).stopped_with(Kind::Source, &["`p` = 1"]);
    twins.abort();
    twins.sql("app").run("ALTER TABLE t ADD other INT");
    revert(&twins, &["--execute"]).stopped_with(Kind::Drift, &["has been altered since"]);
}
