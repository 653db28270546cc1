//! What a change leaves apart from converted values, and what it refuses, under the server's own settings.

use fkrelay::internals::base::Kind;

use super::twins::{LENIENT, Twins};
use crate::harness::{Brand, Running};

const BOTH: [Brand; 2] = [Brand::MariaDb, Brand::MySql];
const WIDER: &str = "MODIFY n BIGINT";
/// Both are 02:30 in local time.
const REPEATED_HOUR: &str = "(1, '2024-10-27 00:30:00', 1), (2, '2024-10-27 01:30:00', 2)";

fn in_summer_time(brand: Brand) {
    let mut twins = Twins::in_summer_time(brand, &[]);
    let timed = format!(
        "CREATE TABLE t (id INT PRIMARY KEY, at TIMESTAMP NULL, n INT); {LENIENT}; INSERT INTO t VALUES {REPEATED_HOUR}"
    );
    for clauses in [
        "ADD INDEX (n)",
        "MODIFY n TEXT, MODIFY id BIGINT",
        "ADD CHECK (n > 0), MODIFY n BIGINT",
        "ADD day VARCHAR(30) DEFAULT (FROM_UNIXTIME(1719790000)), MODIFY n BIGINT",
    ] {
        twins.create(&format!("{timed}, (3, 0, 3)"));
        twins.migrate(clauses, &["--chunk-rows=1"]).succeeded();
        // The server's own ALTER can refuse the zero, or lose the hour.
        let rows = twins.server.sql().column("SELECT CONCAT(at) FROM app.t ORDER BY id");
        assert_eq!(rows, ["2024-10-27 00:30:00", "2024-10-27 01:30:00", "0000-00-00 00:00:00"], "{clauses}");
    }
    assert_eq!(twins.sql("app").value("SELECT day FROM t"), "2024-07-01 01:26:40");

    // The rows are found in UTC, and the default is computed in local time.
    twins.create(&format!(
        "CREATE TABLE t (n INT, at TIMESTAMP NOT NULL DEFAULT NOW() PRIMARY KEY, id INT); {LENIENT}; INSERT INTO t VALUES {REPEATED_HOUR}"
    ));
    let clauses = "ADD hour INT DEFAULT (HOUR(at)), MODIFY n BIGINT";
    let migration = twins.start_postponed(clauses, &["--chunk-rows=1"]);
    twins.both("UPDATE t SET n = n + 10");
    twins.relay.release();
    migration.wait().succeeded();
    assert_eq!(
        twins.sql("app").column("SELECT CONCAT_WS(' ', n, UNIX_TIMESTAMP(at), hour) FROM t"),
        ["11 1729989000 2", "12 1729992600 2"]
    );
}

#[test]
fn no_moment_is_lost_in_a_zone_with_summer_time() {
    BOTH.into_iter().for_each(in_summer_time);
}

#[test]
fn expressions_are_computed_in_the_servers_zone() {
    let mut twins = Twins::start(Brand::MySql, &["--default-time-zone=+02:00"]);
    let visits = "CREATE TABLE t (id INT PRIMARY KEY, n INT, at DATETIME AS (FROM_UNIXTIME(n)) STORED, page INT)";
    twins.create(&format!("{visits}; INSERT INTO t (id, n) VALUES (1, 1719790000)"));
    twins.assert_as_alter("ADD INDEX (page)", &[]);
    twins.both("SET time_zone = '+00:00'; INSERT INTO t (id, n) VALUES (2, 1719790000)");
    twins.migrate("DROP INDEX page", &[]).stopped_with(Kind::Source, &["`at` would be", "`id` IN (2)"]);

    twins.create(
        "CREATE TABLE t (id INT PRIMARY KEY, at TIMESTAMP NULL, n INT, KEY by_day ((DATE(at))), CHECK (HOUR(at) < 20));
         INSERT INTO t VALUES (1, '2024-03-02 00:30:00', 1), (2, '2024-03-02 01:00:00', 2), (3, '2024-06-06 12:00:00', 3)",
    );
    // A row that is deleted in another zone than it was inserted in leaves its entry in the index.
    for (clauses, id) in [(WIDER, 2), ("MODIFY n INT", 3)] {
        let migration = twins.start_postponed(clauses, &[]);
        twins.both(&format!("UPDATE t SET n = n + 1; DELETE FROM t WHERE id = {id}"));
        twins.relay.release();
        migration.wait().succeeded();
        twins.assert_changed(clauses);
        assert_eq!(twins.answer("SELECT id FROM t FORCE INDEX (by_day) WHERE DATE(at) = '2024-03-02'"), ["1"]);
        assert_eq!(twins.sql("app").rows("CHECK TABLE t")[0][3].as_deref(), Some("OK"));
    }
}

#[test]
fn clauses_are_read_in_the_servers_mode() {
    for brand in BOTH {
        let mut twins = Twins::start(brand, &["--sql-mode=ANSI,NO_BACKSLASH_ESCAPES,NO_UNSIGNED_SUBTRACTION"]);
        twins.create("CREATE TABLE t (id INT UNSIGNED PRIMARY KEY, n VARCHAR(9), x DOUBLE); INSERT INTO t VALUES (1, 'Ada', 0.5)");
        twins.assert_as_alter(
            r#"ADD "a b" VARCHAR(20) AS (UPPER("n") || '!') STORED COMMENT '\', ADD less BIGINT AS (id - 2) STORED, MODIFY x REAL"#,
            &[],
        );
        assert_eq!(twins.answer(r#"SELECT "a b" || less FROM t"#), ["ADA!-1"]);
        let with_backslash = r"ADD path VARCHAR(20) AS (n || '\') STORED";
        twins.migrate(with_backslash, &[]).succeeded();
        twins.sql("control").run(&format!("ALTER TABLE t {with_backslash}"));
        assert!(twins.answer("SELECT path FROM t")[0].starts_with(r"Ada\"));
    }
}

#[test]
fn what_the_servers_alter_would_refuse_or_renumber_is_refused() {
    let mut twins = Twins::start(Brand::MySql, &[]);
    for (clauses, cause) in [
        ("ADD day DATE NOT NULL", "`day` would be"),
        ("ADD day DATE AS (CAST(n AS DATE)) STORED", "Incorrect date"),
        ("MODIFY id BIGINT AUTO_INCREMENT", "`id` would be"),
    ] {
        twins.create("CREATE TABLE t (id INT PRIMARY KEY, n TEXT); INSERT INTO t VALUES (0, '2024-02-30')");
        twins.migrate(&format!("{clauses}, FORCE"), &["--accept-rounding"]).stopped_with(Kind::Source, &[cause]);
        twins.abort();
        twins.assert_equal(clauses);
    }
}

#[test]
fn only_real_loss_is_refused_and_a_flag_accepts_it() {
    for brand in BOTH {
        let mut twins = Twins::start(brand, &[]);
        twins.create(
            "CREATE TABLE t (id INT PRIMARY KEY, a FLOAT, b BINARY(4), c SET('x', 'y'), d TINYINT, e FLOAT, f ENUM('😀', 'z'));
             INSERT INTO t VALUES (1, 19.99, 'abcd', 'x,y', 1, 0.1, '😀'), (2, 0, 'a', 'y', 3, 1e30, 'z')",
        );
        let lossless = "MODIFY a DECIMAL(10, 2), MODIFY b BINARY(8), MODIFY c SET('y', 'x'), \
                        MODIFY d ENUM('0', '1', '2', '3'), MODIFY e VARCHAR(30)";
        twins.assert_as_alter(lossless, &[]);
        twins
            .migrate("MODIFY a DECIMAL(10, 1)", &[])
            .stopped_with(Kind::Source, &["`a` would be rounded", "--accept-rounding"]);
        twins.assert_as_alter("MODIFY a DECIMAL(10, 1)", &["--accept-rounding"]);
        twins.migrate("MODIFY a DECIMAL(1, 0)", &["--accept-rounding"]).stopped_with(Kind::Source, &["Out of range"]);
    }
}

#[test]
fn the_counter_is_what_the_change_says_or_what_it_was() {
    for brand in BOTH {
        let mut twins = Twins::start(brand, &[]);
        for (clauses, next) in [
            ("AUTO_INCREMENT = 100, MODIFY n BIGINT", "100"),
            ("auto_increment 1, MODIFY n BIGINT", "8"),
            ("MODIFY n BIGINT COMMENT 'AUTO_INCREMENT = 100'", "2001"),
        ] {
            twins.create(
                "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, n INT); INSERT INTO t (id) VALUES (7), (500), (2000);
                 DELETE FROM t WHERE id = 2000",
            );
            let migration = twins.start_postponed(clauses, &[]);
            twins.both("DELETE FROM t WHERE id = 500");
            twins.relay.release();
            migration.wait().succeeded();
            twins.assert_changed(clauses);
            twins.both("INSERT INTO t VALUES ()");
            assert_eq!(twins.answer("SELECT MAX(id) FROM t"), [next]);
        }
    }
}

#[test]
fn an_instant_change_waits_for_the_postpone_file() {
    let mut twins = Twins::start(Brand::MariaDb, &[]);
    twins.create("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 1)");
    let migration = twins.start_postponed("DROP n", &[]);
    twins.assert_equal("postponed");
    twins.relay.release();
    assert!(migration.wait().succeeded().stdout.contains("instantly"));
    twins.assert_changed("DROP n");
}

#[test]
fn a_childs_timestamp_gains_nothing() {
    for brand in BOTH {
        let mut twins = Twins::start(brand, &[]);
        twins.create(
            "CREATE TABLE t (id INT PRIMARY KEY, n INT);
             CREATE TABLE c (id INT PRIMARY KEY, t INT, paid TIMESTAMP NOT NULL, FOREIGN KEY (t) REFERENCES t (id))",
        );
        twins.sql("app").run("SET GLOBAL explicit_defaults_for_timestamp = OFF");
        twins.assert_as_alter(WIDER, &[]);
    }
}

#[test]
fn a_definition_that_is_not_as_planned_is_reported() {
    let mut twins = Twins::start(Brand::MariaDb, &[]);
    twins.create(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); CREATE TABLE c (id INT PRIMARY KEY, t INT, FOREIGN KEY (t) REFERENCES t (id));
         INSERT INTO t SELECT seq, seq FROM seq_1_to_30000",
    );
    let mut command = twins.command(WIDER, &["--execute", "--drop-old", "--lock-timeout=10ms"]);
    let mut migration = Running::start(twins.relay.holding(&mut command, "migrate-swapped"));
    migration.wait_for_log("holding at");
    twins.sql("app").run("ALTER TABLE c ADD extra INT");
    twins.relay.release();
    migration.wait().stopped_with(Kind::Drift, &["`app`.`c` is not as the migration meant", "extra"]);
    assert_eq!(twins.sql("app").column("SHOW TABLES LIKE '~%'"), ["~fkrelay_journal_t", "~fkrelay_old_t"]);
}

#[test]
fn policies_for_new_tables_do_not_stop_a_cut_over_on_mysql_8_4() {
    let mut twins = Twins::start(Brand::MySql84, &[]);
    twins.create(
        "SET restrict_fk_on_non_standard_key = OFF; CREATE TABLE t (id INT PRIMARY KEY, code INT, n INT, KEY (code));
         CREATE TABLE c (code INT, CONSTRAINT k FOREIGN KEY (code) REFERENCES t (code) ON DELETE CASCADE);
         INSERT INTO t VALUES (1, 1, 1); INSERT INTO c VALUES (1)",
    );
    twins.sql("app").run(
        "SET GLOBAL sql_require_primary_key = ON; CREATE USER dba; GRANT ALL ON app.* TO dba;
         GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO dba",
    );
    twins.relay.source = twins.relay.source.replace("root", "dba");
    twins.plan(WIDER).stopped_with(Kind::Source, &["`app`.`c` has no primary key", "SESSION_VARIABLES_ADMIN"]);
    twins.sql("app").run("GRANT SESSION_VARIABLES_ADMIN ON *.* TO dba");
    twins.migrate(WIDER, &[]).succeeded();
    twins.sql("control").run(&format!("SET restrict_fk_on_non_standard_key = OFF; ALTER TABLE t {WIDER}"));
    twins.assert_equal(WIDER);
}

#[test]
fn set_user_id_serves_for_super_and_a_conversion_needs_temporary_tables() {
    let mut twins = Twins::start(Brand::MySql, &[]);
    twins.server.sql().run("CREATE USER dba");
    twins.create("CREATE TABLE t (id INT PRIMARY KEY, n INT); CREATE DEFINER = dba TRIGGER g BEFORE INSERT ON t FOR EACH ROW SET NEW.n = 1");
    twins.sql("app").run(
        "GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT, SET_USER_ID ON *.* TO dba;
         GRANT ALTER, CREATE, DROP, INSERT, DELETE, TRIGGER, LOCK TABLES, REFERENCES ON app.* TO dba",
    );
    twins.relay.source = twins.relay.source.replace("root", "dba");
    twins.assert_as_alter(WIDER, &[]);
    let grant = "GRANT CREATE TEMPORARY TABLES ON `app`.* TO 'dba'@'%';";
    twins.plan("MODIFY n TEXT").stopped_with(Kind::Source, &[grant]);
    twins.sql("app").run(grant);
    twins.assert_as_alter("MODIFY n TEXT", &[]);
}

#[test]
fn odd_keys_and_columns_work_or_are_refused_in_the_plan() {
    for brand in BOTH {
        let mut twins = Twins::start(brand, &[]);
        for check in ["", ", CHECK (n > 0)"] {
            twins.create(&format!(
                "{LENIENT}; CREATE TABLE t (day DATE PRIMARY KEY, n INT{check});
                 INSERT INTO t VALUES ('2024-02-29', 1), ('2024-02-30', 2), ('2024-02-31', 3), ('2024-03-01', 4)"
            ));
            let migration = twins.start_postponed(WIDER, &["--chunk-rows=1"]);
            twins.both(&format!("{LENIENT}; UPDATE t SET n = n + 1; DELETE FROM t WHERE n = 4"));
            twins.relay.release();
            migration.wait().succeeded();
            twins.sql("control").run(&format!("{LENIENT}; ALTER TABLE t {WIDER}"));
            twins.assert_equal("February 30");
        }

        let hidden = if brand.is_mariadb() { "IGNORED" } else { "INVISIBLE" };
        twins.create(&format!(
            "CREATE TABLE t (id INT PRIMARY KEY, code INT NOT NULL, UNIQUE (code) {hidden}); INSERT INTO t VALUES (1, 2), (3, 4)"
        ));
        let clauses = "DROP PRIMARY KEY, DROP id, ADD other INT NOT NULL DEFAULT 0, ADD PRIMARY KEY (other, code)";
        match brand {
            Brand::MariaDb => drop(twins.plan(clauses).stopped_with(Kind::Config, &["no usable key", "IGNORED"])),
            _ => twins.assert_as_alter(clauses, &[]),
        }

        twins.create(
            "CREATE TABLE t (FTS_DOC_ID BIGINT UNSIGNED NOT NULL PRIMARY KEY, body TEXT, n INT, FULLTEXT (body))",
        );
        twins.plan(WIDER).stopped_with(Kind::Config, &["FTS_DOC_ID", "server's own ALTER"]);
        if brand.is_mariadb() {
            twins.plan("ADD SYSTEM VERSIONING").stopped_with(Kind::Config, &["adds system versioning"]);
        }
    }
}

#[test]
fn histograms_are_kept() {
    for (brand, build, list) in [
        (
            Brand::MariaDb,
            "ANALYZE TABLE t PERSISTENT FOR COLUMNS (a, n) INDEXES ()",
            "SELECT CONCAT(column_name, max_value) FROM mysql.column_stats WHERE db_name = DATABASE() AND table_name = 't'",
        ),
        (
            Brand::MySql,
            "ANALYZE TABLE t UPDATE HISTOGRAM ON a, n WITH 7 BUCKETS",
            "SELECT CONCAT(column_name, histogram -> '$.buckets', histogram -> '$.\"number-of-buckets-specified\"')
             FROM information_schema.column_statistics WHERE schema_name = DATABASE() AND table_name = 't'",
        ),
    ] {
        let mut twins = Twins::start(brand, &[]);
        twins.create(&format!("CREATE TABLE t (id INT PRIMARY KEY, a INT, b INT, n INT); INSERT INTO t VALUES (1, 5, 1, 1), (2, 6, 2, 2); {build}"));
        twins.assert_as_alter(WIDER, &[]);
        assert_eq!(twins.answer(list).len(), 1);
    }
}

#[test]
fn the_plan_has_todays_sizes() {
    let mut twins = Twins::start(Brand::MySql, &[]);
    twins.create("CREATE TABLE t (id INT PRIMARY KEY, n INT, body TEXT) STATS_PERSISTENT = 0");
    let mut sql = twins.sql("app");
    // MySQL keeps what this finds for a day.
    sql.run("ANALYZE TABLE t");
    (0..8).for_each(|id| sql.run(&format!("INSERT INTO t VALUES ({id}, 1, REPEAT('x', 60000))")));
    (3..7).for_each(|step| sql.run(&format!("INSERT INTO t SELECT id + (1 << {step}), n, body FROM t")));
    let plan = twins.plan(WIDER).succeeded().stdout;
    assert!(plan.contains(" MiB") && !plan.contains(" KiB"), "{plan}");
}

#[test]
fn generated_columns_follow_writes_during_the_copy_on_mariadb_11_8() {
    let mut twins = Twins::start(Brand::MariaDb118, &[]);
    twins.create(
        "CREATE TABLE up (id INT PRIMARY KEY);
         CREATE TABLE t (id INT PRIMARY KEY, n INT, twice INT AS (id * 2) STORED, at TIMESTAMP NULL, hour INT AS (HOUR(at)) VIRTUAL,
           up INT, CONSTRAINT under FOREIGN KEY (up) REFERENCES up (id) ON DELETE CASCADE);
         INSERT INTO t (id, n) VALUES (1, 1), (2, 2), (3, 3)",
    );
    let running = twins.start_postponed(WIDER, &[]);
    twins.both("UPDATE t SET id = 9, at = '2020-01-01 05:00' WHERE id = 1; DELETE FROM t WHERE id = 2");
    twins.relay.release();
    let said = running.wait().succeeded().stderr;
    assert!(!said.contains("trying again"), "{said}");
    twins.assert_changed(WIDER);
}

#[test]
fn checks_keep_their_names_on_mysql() {
    let mut twins = Twins::start(Brand::MySql, &[]);
    for (checks, clauses) in [
        (
            "CONSTRAINT t_chk_2 CHECK (n > 0), CONSTRAINT t_chk_7 CHECK (n < 9)",
            "DROP CHECK T_chk_2, ADD CHECK (n <> 5), ADD CONSTRAINT u CHECK (id > 0)",
        ),
        (
            "CONSTRAINT positive CHECK (n > 0), CHECK (n < 9)",
            "DROP CHECK positive, ADD CONSTRAINT `positive` CHECK (n >= 0)",
        ),
    ] {
        twins.create(&format!("CREATE TABLE t (id INT PRIMARY KEY, n INT, {checks}); INSERT INTO t VALUES (1, 1)"));
        twins.assert_as_alter(clauses, &[]);
    }
}
