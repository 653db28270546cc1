//! `impact` against the real statement, on the cases where InnoDB's order of work decides.

use std::collections::BTreeMap;

use fkrelay::internals::base::Kind;
use fkrelay::internals::{Impact, ImpactStatement, ServerSchema};
use serde_json::Value;

use super::ask;
use crate::harness::{Brand, Server, Sql};

/// Deleted and changed rows by table, or the class of the error.
pub type Outcome = Result<BTreeMap<String, (u64, u64)>, &'static str>;

/// Tables with a `serial` column that follows each row through any change of its keys.
pub struct Tracked {
    /// Each table's name, and the columns in which a change counts.
    tables: Vec<(String, Vec<String>)>,
    schema: ServerSchema,
}

impl Tracked {
    pub fn new(server: &Server, sql: &mut Sql, tables: Vec<(String, Vec<String>)>) -> Self {
        sql.run("SET foreign_key_checks = 0");
        for (name, _) in &tables {
            // A copy also puts InnoDB's indexes in the order in which the server lists them.
            sql.run(&format!("ALTER TABLE {name} ADD serial INT, ALGORITHM = COPY"));
            sql.run(&format!("SET @serial = 0; UPDATE {name} SET serial = (@serial := @serial + 1)"));
        }
        sql.run("SET foreign_key_checks = 1");
        Self { tables, schema: ServerSchema::open(&server.endpoint()).unwrap() }
    }

    fn contents(&self, sql: &mut Sql) -> Vec<BTreeMap<Option<String>, Vec<Option<String>>>> {
        let read = |(name, columns): &(String, Vec<String>)| {
            let list: String = columns.iter().map(|column| format!(", HEX(CAST({column} AS BINARY))")).collect();
            sql.rows(&format!("SELECT serial{list} FROM {name}")).into_iter().map(|row| (row[0].clone(), row)).collect()
        };
        self.tables.iter().map(read).collect()
    }

    /// Runs the statement and rolls it back.
    pub fn real(&self, sql: &mut Sql, statement: &ImpactStatement) -> Outcome {
        let ImpactStatement { table, condition, assignments, .. } = statement;
        let head = match assignments.is_empty() {
            true => format!("DELETE FROM {table}"),
            false => format!("UPDATE {table} SET {}", assignments.join(", ")),
        };
        let before = self.contents(sql);
        sql.run("BEGIN");
        let outcome = sql.0.execute(&format!("{head} WHERE {condition}")).map(|()| self.contents(sql));
        sql.run("ROLLBACK");
        let after = outcome.map_err(|error| match error.server_code() {
            Some(1451) => "referenced",
            Some(1452) => "no_parent",
            Some(1062 | 1761 | 1762) => "duplicate",
            Some(1030 | 1296 | 3008) => "too_deep",
            _ => panic!("{head} WHERE {condition}: {error}"),
        })?;
        let counts = self.tables.iter().zip(before).zip(after).map(|(((name, _), before), after)| {
            let changed = after.iter().filter(|(serial, row)| before[*serial] != **row).count();
            (name.clone(), ((before.len() - after.len()) as u64, changed as u64))
        });
        Ok(counts.filter(|(_, counts)| *counts != (0, 0)).collect())
    }

    pub fn predicted(&mut self, statement: &ImpactStatement) -> Outcome {
        let report = serde_json::to_value(Impact::of(&mut self.schema, statement).unwrap()).unwrap();
        match report["blockers"][0]["reason"].as_str() {
            Some("restrict" | "update_cycle" | "does_not_fit") => return Err("referenced"),
            Some("no_parent") => return Err("no_parent"),
            Some("duplicate") => return Err("duplicate"),
            Some("too_deep") => return Err("too_deep"),
            other => assert_eq!(other, None),
        }
        let count = |table: &Value| {
            let name = format!("{}.{}", table["database"].as_str().unwrap(), table["table"].as_str().unwrap());
            (name, (table["deleted"].as_u64().unwrap(), table["changed"].as_u64().unwrap()))
        };
        Ok(report["tables"].as_array().unwrap().iter().map(count).collect())
    }
}

/// A statement on the table `p`: its condition, its assignment, and whether it succeeds.
type Attempt = (&'static str, &'static str, bool);

/// Each is a schema, and the statements to try on it.
const CASES: &[(&str, &[Attempt])] = &[
    (
        // A cascade that comes first removes the row that the RESTRICT would have held.
        "CREATE TABLE p (id INT PRIMARY KEY); INSERT INTO p VALUES (1), (2);
         CREATE TABLE c (id INT PRIMARY KEY, x INT, y INT,
           CONSTRAINT a FOREIGN KEY (x) REFERENCES p (id) ON DELETE CASCADE, CONSTRAINT b FOREIGN KEY (y) REFERENCES p (id));
         CREATE TABLE d (id INT PRIMARY KEY, x INT, y INT,
           CONSTRAINT z FOREIGN KEY (x) REFERENCES p (id) ON DELETE CASCADE, CONSTRAINT y FOREIGN KEY (y) REFERENCES p (id));
         INSERT INTO c VALUES (1, 1, 1); INSERT INTO d VALUES (1, 2, 2)",
        &[("id = 1", "", true), ("id = 2", "", false), ("id = 3", "", true)],
    ),
    (
        "CREATE TABLE p (id INT PRIMARY KEY, up INT, FOREIGN KEY (up) REFERENCES p (id) ON DELETE CASCADE ON UPDATE CASCADE);
         INSERT INTO p WITH RECURSIVE n (i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < 20) SELECT i, NULLIF(i - 1, 0) FROM n",
        &[("id = 5", "", false), ("id >= 6", "", true), ("id = 19", "id = 99", false), ("id = 20", "id = 99", true)],
    ),
    (
        // Each SET NULL makes a later row match, or stop matching.
        "CREATE TABLE p (id INT PRIMARY KEY, up INT, FOREIGN KEY (up) REFERENCES p (id) ON DELETE SET NULL);
         INSERT INTO p VALUES (2, NULL), (1, 2), (3, 2), (4, 3), (5, 5)",
        &[("IFNULL(up, 0) = 0", "", true), ("up + 0 > 1", "", true), ("id = 5", "", true)],
    ),
    (
        "CREATE TABLE p (id INT PRIMARY KEY, up INT, FOREIGN KEY (up) REFERENCES p (id));
         INSERT INTO p VALUES (1, 1), (3, NULL), (2, 3), (4, NULL), (5, 4)",
        &[("id = 1", "", false), ("id IN (2, 3)", "", true), ("id > 3", "", false), ("id = 2", "up = 9", false)],
    ),
    (
        "CREATE TABLE p (id VARCHAR(9) COLLATE utf8mb4_general_ci PRIMARY KEY); INSERT INTO p VALUES ('a'), ('b');
         CREATE TABLE c (id VARCHAR(3) COLLATE utf8mb4_general_ci, FOREIGN KEY (id) REFERENCES p (id) ON UPDATE CASCADE);
         INSERT INTO c VALUES ('a'), ('a'), ('A'), ('á ')",
        &[("id = 'a'", "id = 'A'", true), ("TRUE", "id = 'B'", false), ("id = 'a'", "id = 'long'", false)],
    ),
    (
        // The NULL would not fit the row that it comes back to, but that row is on its way out.
        "CREATE TABLE p (id INT PRIMARY KEY, x INT NOT NULL, KEY (x)); INSERT INTO p VALUES (1, 1), (2, 2), (3, 2);
         CREATE TABLE c (id INT, FOREIGN KEY (id) REFERENCES p (id) ON DELETE SET NULL); INSERT INTO c VALUES (1), (2);
         SET sql_mode = ''; ALTER TABLE p ADD FOREIGN KEY (x) REFERENCES c (id) ON UPDATE CASCADE",
        &[("id = 1", "", true), ("id = 2", "", false)],
    ),
    (
        "CREATE TABLE p (id FLOAT PRIMARY KEY, t TIME(2) UNIQUE); INSERT INTO p VALUES (-0e0, '00:00'), (1, '01:00');
         CREATE TABLE c (id FLOAT, FOREIGN KEY (id) REFERENCES p (id)); INSERT INTO c VALUES (0)",
        &[("id = 0", "", false), ("id = 1", "id = 0e0", false), ("id = 1", "t = '-00:00:00.000'", false)],
    ),
    (
        // In a WHERE clause, and nowhere else, a zero date IS NULL.
        "CREATE TABLE p (id INT PRIMARY KEY, up INT, day DATE NOT NULL, FOREIGN KEY (up) REFERENCES p (id) ON DELETE SET NULL);
         SET sql_mode = ''; INSERT INTO p VALUES (1, 1, '0000-00-00'), (2, 1, '2020-01-01')",
        &[("day IS NULL OR up + 0 = 7", "", true)],
    ),
    (
        // Two rows differ only in what the condition reads, and the one that matches comes later.
        "CREATE TABLE p (id INT, up INT, doomed INT, KEY (id), FOREIGN KEY (up) REFERENCES p (id) ON DELETE SET NULL);
         SET foreign_key_checks = 0; INSERT INTO p VALUES (1, 9, 0), (2, 1, 0), (1, 9, 1), (3, 1, 0)",
        &[("doomed OR IFNULL(up, 0) = 0", "", true)],
    ),
    (
        "CREATE TABLE p (id DOUBLE(9, 2) PRIMARY KEY); INSERT INTO p VALUES (-1.25), (3)",
        &[("id < 0", "id = -1.2512", true), ("id > 0", "id = -1.2512", false)],
    ),
];

#[test]
fn impact_follows_innodbs_order_of_work() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        for (setup, statements) in CASES {
            let mut sql = server.fresh_app();
            sql.run(setup);
            let describe = |name: String| (format!("app.{name}"), sql.column(&format!("SHOW COLUMNS FROM {name}")));
            let tables = server.sql().column("SHOW TABLES FROM app").into_iter().map(describe).collect();
            let mut tracked = Tracked::new(&server, &mut sql, tables);
            for &(condition, assignment, succeeds) in *statements {
                let assignments = Vec::from_iter((!assignment.is_empty()).then(|| assignment.to_owned()));
                let statement =
                    ImpactStatement { table: "app.p".into(), condition: condition.into(), assignments, max_rows: 99 };
                let real = tracked.real(&mut sql, &statement);
                assert_eq!(real.is_ok(), succeeds, "{brand:?}: {condition} {assignment}: {real:?}");
                assert_eq!(tracked.predicted(&statement), real, "{brand:?}: {condition} {assignment}\n{setup}");
            }
        }
    }
}

#[test]
fn impact_orders_keys_by_the_file_names_of_their_databases() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = server.fresh_app();
        // As text `x-y` comes before `x0`, and as a file's name after it.
        sql.run(
            "CREATE DATABASE x0; CREATE DATABASE `x-y`; CREATE TABLE p (id INT PRIMARY KEY);
             CREATE TABLE x0.a (id INT PRIMARY KEY, p INT, FOREIGN KEY (p) REFERENCES app.p (id) ON DELETE CASCADE);
             CREATE TABLE `x-y`.b (p INT, a INT,
               FOREIGN KEY (p) REFERENCES app.p (id), FOREIGN KEY (a) REFERENCES x0.a (id) ON DELETE CASCADE);
             INSERT INTO p VALUES (1); INSERT INTO x0.a VALUES (1, 1); INSERT INTO `x-y`.b VALUES (1, 1)",
        );
        let mut tracked = Tracked::new(&server, &mut sql, Vec::new());
        let statement =
            ImpactStatement { table: "app.p".into(), condition: "id = 1".into(), assignments: vec![], max_rows: 9 };
        let real = tracked.real(&mut sql, &statement);
        assert!(real.is_ok() && tracked.predicted(&statement).is_ok(), "{brand:?}: {real:?}");
    }
}

#[test]
fn impact_reports_for_people_and_neither_writes_nor_waits() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run(
        "CREATE TABLE team (id INT PRIMARY KEY); INSERT INTO team SELECT seq FROM seq_1_to_1200;
         CREATE TABLE player (id INT PRIMARY KEY, team INT,
           CONSTRAINT in_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE);
         INSERT INTO player SELECT seq, seq % 1200 + 1 FROM seq_1_to_3600;
         CREATE TABLE fine (player INT, CONSTRAINT owed_by FOREIGN KEY (player) REFERENCES player (id));
         INSERT INTO fine VALUES (1200), (1200);
         CREATE FUNCTION wipe() RETURNS INT DETERMINISTIC BEGIN DELETE FROM fine; RETURN 1; END",
    );
    let mut writer = server.sql();
    writer.run("BEGIN; DELETE FROM app.team WHERE id = 2");
    let impact = |condition: &str| ask(&server, &["impact", "app.team", "--where", condition]);
    let expected = "\
This delete would reach 4796 rows in 2 tables; the binlog would show 1199.

   deleted    changed  table
      1199          0  app.team
      3597          0  app.player through in_team
";
    assert_eq!(impact("id > 1 -- all but one").succeeded().stdout, expected);
    let blocked = impact("id = 1");
    assert_eq!(blocked.code, Some(1));
    assert!(blocked.stdout.contains("owed_by is RESTRICT, and holds 2 rows of app.fine"), "{}", blocked.stdout);
    ask(&server, &["impact", "app.team", "--where=TRUE", "--max-rows=2000"])
        .stopped_with(Kind::Config, &["--max-rows"]);

    let file = server.home().join("written");
    for condition in [
        "1); SET SESSION TRANSACTION READ WRITE; COMMIT; DELETE FROM fine; SELECT (1".to_owned(),
        format!("1) INTO OUTFILE '{}' FIELDS TERMINATED BY ',' LIMIT (1", file.display()),
        "1) UNION SELECT (1".to_owned(),
        "wipe()".to_owned(),
        "nonsense = 1".to_owned(),
    ] {
        assert!(impact(&condition).code > Some(1), "{condition}");
    }
    assert_eq!(sql.value("SELECT COUNT(*) FROM fine"), "2");
    assert!(!file.exists());
}
