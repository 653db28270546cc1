//! What a statement means beyond the new definitions: rows, writes, text and refusals.

use fkrelay::internals::base::Kind;
use fkrelay::internals::binlog::Session;
use fkrelay::internals::catalog::ColumnOrigin::{Added, Old};
use fkrelay::internals::catalog::ddl::{self, Effect, MAX_BYTES, MAX_ITEMS, MAX_NESTING, Statement};
use fkrelay::internals::catalog::{Action, ColumnDefault, ColumnType, RowFate, Table, TableName};

use super::follower::{Failure, Follower};
use crate::harness::{Brand, Server, project_file, scale};

fn name(table: &str) -> TableName {
    TableName::new("app", table)
}

fn table(follower: &Follower<'_>, table: &str) -> Table {
    Table::clone(follower.catalog.table(&name(table)).unwrap())
}

fn fates(effect: Effect) -> Vec<RowFate> {
    let Effect::Schema { change, .. } = effect else { panic!("{effect:?}") };
    change.tables.into_iter().map(|table| table.rows).collect()
}

/// Reads a statement that never ran.
fn interpret(follower: &mut Follower<'_>, sql: &[u8]) -> fkrelay::internals::base::Result<Effect> {
    let session = Session { server_collation: 45, ..Session::default() };
    let statement = Statement { sql, database: "app", session: &session };
    ddl::interpret(&follower.catalog, &follower.dialect, &statement, &mut follower.oracle)
}

fn refusal(follower: &mut Follower<'_>, sql: &str) -> String {
    let Err(Failure::Unreadable(error)) = follower.step(sql.as_bytes()) else { panic!("{sql} was not refused") };
    assert_eq!(error.kind(), Kind::Unreadable);
    assert!(follower.reload());
    error.to_string()
}

#[test]
fn rows_are_carried_only_where_they_can_be() {
    let server = Server::start(Brand::MariaDb);
    let mut follower = Follower::new(&server);
    follower.run("CREATE TABLE t (a INT, b INT, c INT, g INT AS (c + 1), h INT AS (a + 1))");
    let moved = follower.run("ALTER TABLE t DROP b, ADD b INT FIRST, CHANGE a z INT AFTER h, MODIFY c BIGINT");
    assert_eq!(fates(moved), [RowFate::Carried(vec![Added, Old(2), Added, Old(4), Old(0)])]);
    assert_eq!(table(&follower, "t").columns[3].generated.as_ref().unwrap().expression, "`z` + 1");
    assert!(matches!(follower.run("TRUNCATE t"), Effect::Schema { truncates: true, .. }));
    assert_eq!(fates(follower.run("CREATE OR REPLACE TABLE t (a INT)")), [RowFate::Emptied]);
    follower.run("CREATE TABLE doomed (a INT)");
    assert!(matches!(follower.step(b"CREATE OR REPLACE TABLE doomed (a INT, a INT)"), Err(Failure::Refused(_))));
    assert!(follower.catalog.table(&name("doomed")).is_none());
    follower.run("CREATE TABLE p (a INT) PARTITION BY LIST (a) (PARTITION x VALUES IN (1), PARTITION y VALUES IN (2))");
    follower.run("SET sql_mode = ''");
    follower.run("CREATE TABLE r (a INT) PARTITION BY RANGE (a) (PARTITION x VALUES LESS THAN (9))");
    let moved = |has_lost, has_gained| RowFate::Moved { has_lost, has_gained };
    let carried = || vec![RowFate::Carried(vec![Old(0)])];
    for (sql, wanted) in [
        ("p EXCHANGE PARTITION x WITH TABLE t", vec![moved(true, true), moved(true, true)]),
        ("p TRUNCATE PARTITION ALL", vec![moved(true, false)]),
        ("p CONVERT PARTITION x TO TABLE made", vec![moved(true, false), moved(false, true)]),
        ("p CONVERT TABLE made TO PARTITION x VALUES IN (1, 3)", vec![moved(false, true), RowFate::Emptied]),
        ("p REORGANIZE PARTITION x INTO (PARTITION x VALUES IN (1))", vec![moved(true, false)]),
        ("p DROP PARTITION x", vec![moved(true, false)]),
        (
            "r REORGANIZE PARTITION x INTO (PARTITION x VALUES LESS THAN (5), PARTITION y VALUES LESS THAN (9))",
            carried(),
        ),
        ("t MODIFY a FLOAT UNSIGNED UNIQUE", carried()),
        ("t MODIFY a INT NOT NULL", carried()),
        ("t MODIFY a INT AUTO_INCREMENT", carried()),
        ("t ADD SYSTEM VERSIONING", vec![RowFate::Carried(vec![Old(0), Added, Added])]),
        ("t DROP SYSTEM VERSIONING", carried()),
    ] {
        assert_eq!(fates(follower.run(&format!("ALTER TABLE {sql}"))), wanted, "{sql}");
    }
    for sql in
        ["ALTER IGNORE TABLE t ADD UNIQUE (a)", "ALTER TABLE r ENGINE = MyISAM", "ALTER TABLE t DISCARD TABLESPACE"]
    {
        let is_unknown = matches!(fates(follower.run(sql))[..], [RowFate::Unknown(_)]);
        assert_eq!(is_unknown, !sql.contains("MyISAM"), "{sql}");
    }
}

#[test]
fn other_statements_pass_or_name_what_they_write() {
    let server = Server::start(Brand::MariaDb);
    let mut follower = Follower::new(&server);
    follower.run("CREATE TABLE a (x INT)");
    follower.run("CREATE TABLE b (x INT)");
    follower.run("SET binlog_format = STATEMENT");
    for sql in [
        "CREATE USER someone IDENTIFIED BY 'secret'",
        "GRANT SELECT ON app.* TO someone",
        "SET PASSWORD FOR someone = PASSWORD('other')",
        "RENAME USER someone TO other",
        "CREATE OR REPLACE VIEW v AS SELECT * FROM a",
        "CREATE FUNCTION f() RETURNS INT DETERMINISTIC BEGIN INSERT INTO a VALUES (1); RETURN 1; END",
        "CREATE TRIGGER r BEFORE INSERT ON b FOR EACH ROW SET NEW.x = 1",
        "CREATE TEMPORARY TABLE scratch (x INT)",
        "DROP TABLE scratch",
        "CREATE TABLE mysql.extra (x INT)",
        "ALTER TABLE mysql.extra ADD y INT",
        "ANALYZE TABLE a",
        "OPTIMIZE TABLE a",
        "FLUSH TABLES",
    ] {
        assert_eq!(follower.run(sql), Effect::Nothing, "{sql}");
    }
    let (a, both) = (Some(vec![name("a")]), Some(vec![name("a"), name("b")]));
    for (sql, targets) in [
        ("INSERT IGNORE a SELECT * FROM b", a.clone()),
        ("SET STATEMENT max_statement_time = 9 FOR REPLACE INTO `app`.`a` VALUES (1)", a.clone()),
        ("UPDATE a SET x = (SELECT MAX(x) FROM b)", a.clone()),
        ("ANALYZE UPDATE a SET x = 5", a.clone()),
        ("UPDATE a AS l JOIN b USING (x) SET b.x = 2", both.clone()),
        ("DELETE l FROM a l LEFT JOIN b ON l.x = b.x WHERE b.x = 7", both.clone()),
        ("DELETE FROM a, b USING a, b", both),
        ("INSERT INTO mysql.extra VALUES (1, 2)", Some(vec![TableName::new("mysql", "extra")])),
        ("INSERT INTO v VALUES (1)", None),
        ("DO f()", None),
    ] {
        assert_eq!(follower.run(sql), Effect::Writes(targets), "{sql}");
    }
    assert_eq!(interpret(&mut follower, b"LOAD DATA INFILE 'x' IGNORE INTO TABLE a (x)").unwrap(), Effect::Writes(a));
    assert!(refusal(&mut follower, "CREATE TABLE c SELECT * FROM a").contains("binlog_format"));
    assert!(
        refusal(&mut follower, "CREATE TABLE d (x INT) PARTITION BY HASH (x) VALUES (1)").contains("binlog_format")
    );
    follower.run("SET system_versioning_alter_history = KEEP");
    follower.run("CREATE TABLE h (s TIMESTAMP(6) AS ROW START, e TIMESTAMP(6) AS ROW END, x INT, PERIOD FOR SYSTEM_TIME (s, e)) WITH SYSTEM VERSIONING");
    assert!(refusal(&mut follower, "ALTER TABLE h DROP s, DROP e").contains("FORCE"));
    follower.run("SET binlog_format = ROW");
    follower.run("ALTER TABLE h FORCE");
    follower.run("CREATE TABLE tree (id INT PRIMARY KEY, x INT, up INT REFERENCES tree (id))");
    assert!(refusal(&mut follower, "ALTER TABLE tree MODIFY x BIGINT, RENAME wood").contains("foreign keys"));
    follower.run("CREATE TABLE leaf (a INT REFERENCES wood (id))");
    follower.run("SET foreign_key_checks = 0");
    follower.run("DROP INDEX a ON leaf");
    assert!(refusal(&mut follower, "ALTER TABLE leaf FORCE, ALGORITHM = COPY").contains("no index"));
}

#[test]
fn text_is_read_in_the_session_of_its_statement() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut follower = Follower::new(&server);
        // In Shift JIS the second byte of 表 is a backslash, and that of チ a backtick.
        for (charset, sql, wanted, text) in [
            ("latin1", &b"CREATE TABLE \xe9 (a ENUM('\x80') DEFAULT '\x80')"[..], "é", "€"),
            ("sjis", b"CREATE TABLE `\x83\x60` (a ENUM('\x95\x5c') DEFAULT '\x95\x5c')", "チ", "表"),
        ] {
            follower.run(&format!("SET NAMES {charset}"));
            let Ok(Effect::Schema { sql, .. }) = follower.step(sql) else { panic!("{charset}") };
            assert!(sql.contains(text));
            let column = &table(&follower, wanted).columns[0];
            assert!(matches!(&column.kind, ColumnType::Enum { labels, .. } if labels == &[text]));
            assert_eq!(column.default, ColumnDefault::Text(text.into()));
        }
        follower.run("SET NAMES latin1");
        // The server logs its own text for this, in UTF-8. Only MySQL marks it as its own.
        match follower.step(b"CREATE TABLE \xe0 SELECT 1 AS a") {
            Ok(_) => assert_eq!(brand, Brand::MySql),
            Err(failure) => {
                assert!(matches!(failure, Failure::Unreadable(_)) && brand.is_mariadb() && follower.reload())
            }
        }
        assert!(follower.step(b"CREATE TABLE commented (a INT COMMENT '\xe9') SELECT 1 AS b").is_ok());
        assert!(follower.step(b"DROP TABLE \xe0").is_ok());
        follower.run("SET NAMES utf8mb4, sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES'");
        follower.run(r#"CREATE TABLE g (a CHAR(1), b TEXT AS (UPPER("a" || 'é') || '\' || (1 + 2)))"#);
        follower.run("INSERT INTO g (a) VALUES ('x')");
        let expression = table(&follower, "g").columns[1].generated.clone().unwrap().expression;
        let row = follower.oracle.rows(&format!("SELECT b, {expression} FROM app.g")).unwrap().remove(0);
        assert_eq!((row.text(0), row.text(1)), ("XÉ\\3".to_owned(), "XÉ\\3".to_owned()));
    }
}

#[test]
fn a_difference_is_named_unless_it_is_spelling() {
    let server = Server::start(Brand::MariaDb);
    let mut follower = Follower::new(&server);
    follower.run("CREATE TABLE t (id INT PRIMARY KEY, up INT DEFAULT 1 REFERENCES t (id), g INT AS (id+1))");
    let ours = table(&follower, "t");
    let after = |change: fn(&mut Table)| {
        let mut theirs = ours.clone();
        change(&mut theirs);
        ours.difference(&theirs).unwrap_or_default()
    };
    assert_eq!(after(|table| (table.version, table.indexes[1].name) = (9, "other".into())), "");
    assert_eq!(after(|table| table.foreign_keys[0].parent_columns[0] = "ID".into()), "");
    assert!(after(|table| table.engine = "aria".into()).contains("engine"));
    assert!(after(|table| table.columns.swap(1, 2)).contains("columns"));
    assert!(after(|table| table.columns[1].kind = ColumnType::Float).contains("`up`: the type"));
    assert!(after(|table| table.columns[1].nullable = false).contains("nullable"));
    assert!(after(|table| table.columns[2].generated = None).contains("generated"));
    assert!(after(|table| table.indexes.clear()).contains("primary key"));
    assert!(after(|table| table.foreign_keys.clear()).contains("foreign keys"));
    assert!(after(|table| table.foreign_keys[0].on_delete = Action::Cascade).contains("ON DELETE"));
}

#[test]
fn limits_hold_and_damaged_statements_never_panic() {
    let server = Server::start(Brand::MariaDb);
    let mut follower = Follower::new(&server);
    let nested = format!("{}1{}", "(".repeat(MAX_NESTING), ")".repeat(MAX_NESTING));
    let padding = "x".repeat(MAX_BYTES);
    for sql in [
        format!("CREATE TABLE t (a INT DEFAULT {nested})"),
        format!("CREATE TABLE t (a INT) COMMENT '{padding}'"),
        format!("DROP TABLE t{}", ",t".repeat(MAX_ITEMS)),
    ] {
        assert!(interpret(&mut follower, sql.as_bytes()).unwrap_err().cause().contains("limit"));
    }
    let long_write = format!("INSERT INTO mysql.t VALUES ('{padding}')");
    assert!(matches!(interpret(&mut follower, long_write.as_bytes()), Ok(Effect::Writes(Some(_)))));
    let error = interpret(&mut follower, b"CREATE TABLE t (a INT) NOVELTY 'secret'").unwrap_err().to_string();
    assert!(error.contains("NOVELTY") && !error.contains("secret"), "{error}");

    let read =
        |name: &str| std::fs::read_to_string(project_file(&format!("integration/catalog/sql/{name}.sql"))).unwrap();
    let text = read("both") + &read("mariadb") + &read("mysql");
    let words: Vec<&str> = text.split_inclusive([' ', '(', ')', ',']).collect();
    let (mut random, mut followed) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..scale("DDL_ROUNDS", 20) {
        for statement in text.split(";\n").filter(|statement| statement.is_ascii()) {
            let mut pieces: Vec<&str> = statement.split_inclusive([' ', '(', ')', ',']).collect();
            for _ in 0..random.usize(..3).min(pieces.len()) {
                let at = random.usize(..pieces.len());
                pieces[at] = if random.bool() { "" } else { words[random.usize(..words.len())] };
            }
            if let Ok(Effect::Schema { change, .. }) = interpret(&mut follower, pieces.concat().as_bytes()) {
                follower.catalog.apply(&change);
                followed += 1;
            }
        }
    }
    assert!(followed > 100, "{followed}");
}

#[test]
fn mysql_5_7_ignores_desc() {
    let server = Server::start(Brand::MySql57);
    let mut follower = Follower::new(&server);
    follower.run("CREATE TABLE t (id INT, PRIMARY KEY (id DESC))");
    assert!(follower.catalog.tables().all(|table| !table.indexes[0].parts[0].descending));
}
