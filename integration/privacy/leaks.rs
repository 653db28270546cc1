//! Marked values in protected columns, under random DDL, cascades, migrations, snapshots, repairs and kills.

use fastrand::Rng;

use super::assert_not_on_disk;
use crate::harness::{Brand, Relay, Running, Server, Sql, scale};
use crate::sink::broker::Broker;
use crate::sink::kafka_config;

/// Begins every protected value.
const MARK: &str = "zq7";
/// Begins those that no key ever has, and that must not be on the disk either.
const KEYLESS_MARK: &str = "zq7keyless";
const STEPS: usize = 45;
const FORMATS: [&str; 3] = [
    "debezium = { schemas = true, transactions = true }",
    "format = 'maxwell'",
    "flatten = { enabled = true, deletes = 'rewrite', add_fields = ['op'], add_headers = ['op', 'source.table'] }",
];

#[derive(Clone)]
struct Table {
    name: String,
    /// A unique column with protected values. It refers to the parent's, if there is one.
    key: String,
    /// A protected column without an index, which only the root's lineage has.
    keyless: Option<String>,
    parent: Option<usize>,
}

struct Trial<'a> {
    sql: Sql,
    relay: &'a Relay,
    running: Option<Running>,
    random: Rng,
    tables: Vec<Table>,
    serial: u32,
    /// All that fkrelay's commands have printed.
    said: String,
}

impl Trial<'_> {
    fn name(&mut self, stem: &str) -> String {
        self.serial += 1;
        format!("{stem}{}", self.serial)
    }

    fn run(&mut self, statements: &str) {
        eprintln!("{statements}");
        self.sql.run(statements);
    }

    fn ask(&mut self, command: &str, arguments: &[&str]) -> bool {
        eprintln!("fkrelay {command} {arguments:?}");
        self.catch_up();
        let finished = self.relay.ask(command, arguments);
        self.said += &format!("{finished:?}");
        finished.code == Some(0)
    }

    fn catch_up(&mut self) {
        self.relay.wait_for_present(self.running.as_mut().unwrap(), &mut self.sql);
    }

    fn is_alone(&self, at: usize) -> bool {
        self.tables[at].parent.is_none() && self.tables.iter().all(|table| table.parent != Some(at))
    }

    fn write(&mut self, at: usize) {
        let (Table { name, key, keyless, parent }, value) = (self.tables[at].clone(), self.name(MARK));
        let id = self.serial * 100;
        match (parent.map(|parent| self.tables[parent].clone()), keyless) {
            (Some(Table { name: parent, key: theirs, .. }), _) => {
                self.run(&format!("INSERT IGNORE INTO {name} (id, {key}) SELECT id, {theirs} FROM {parent}"))
            }
            (None, Some(keyless)) => self
                .run(&format!("INSERT INTO {name} (id, {key}, {keyless}) VALUES ({id}, '{value}', '{KEYLESS_MARK}')")),
            (None, None) => self.run(&format!("INSERT INTO {name} (id, {key}) VALUES ({id}, '{value}')")),
        }
        if parent.is_none() && self.random.bool() {
            self.run(&format!("UPDATE {name} SET {key} = '{value}b' ORDER BY id LIMIT 1"));
        } else if self.random.u8(..4) == 0 {
            self.run(&format!("DELETE FROM {name} ORDER BY id LIMIT 1"));
        }
    }

    fn step(&mut self) {
        let at = self.random.usize(..self.tables.len());
        let (Table { name, key, keyless, .. }, new) = (self.tables[at].clone(), self.name("n"));
        let qualified = format!("app.{name}");
        match self.random.u8(..15) {
            0 | 1 => {
                let rule = ["CASCADE", "SET NULL"][self.random.usize(..2)];
                self.run(&format!(
                    "CREATE TABLE {new} (id INT PRIMARY KEY, {new}k VARCHAR(50) UNIQUE DEFAULT '{MARK}default',
                       FOREIGN KEY ({new}k) REFERENCES {name} ({key}) ON DELETE {rule} ON UPDATE CASCADE)"
                ));
                self.tables.push(Table { key: format!("{new}k"), name: new, keyless: None, parent: Some(at) });
            }
            2 => {
                self.run(&format!("ALTER TABLE {name} RENAME COLUMN {key} TO {new}"));
                self.tables[at].key = new;
            }
            3 => {
                self.run(&format!("RENAME TABLE {name} TO {new}"));
                self.tables[at].name = new;
            }
            4 => {
                let input = keyless.filter(|_| self.random.bool()).unwrap_or(key);
                self.run(&format!("ALTER TABLE {name} ADD {new} TEXT AS (UPPER(CONCAT({input}, id))) VIRTUAL"));
            }
            5 => {
                let columns = Vec::from_iter(["id", &key].into_iter().chain(keyless.as_deref())).join(", ");
                self.run(&format!(
                    "CREATE TABLE {new} LIKE {name}; INSERT INTO {new} ({columns}) SELECT {columns} FROM {name}"
                ));
                self.tables.push(Table { name: new, key, keyless, parent: None });
            }
            6 if self.is_alone(at) => {
                let more = keyless.map(|column| format!(", {column} VARCHAR(50)")).unwrap_or_default();
                self.run(&format!(
                    "CREATE TABLE {new} (id INT PRIMARY KEY, {key} VARCHAR(50) UNIQUE{more});
                     RENAME TABLE {name} TO {new}old, {new} TO {name}; UPDATE {new}old SET id = -id"
                ));
            }
            7 => {
                let renamed = keyless.map(|column| format!(", CHANGE {column} {new} VARCHAR(60)"));
                let alter = format!("--alter=FORCE{}", renamed.as_deref().unwrap_or_default());
                if self.ask("migrate", &[&qualified, &alter, "--execute", "--drop-old"]) {
                    self.tables[at].keyless = renamed.map(|_| new);
                } else {
                    assert!(self.ask("migrate", &[&qualified, "--abort"]), "{}", self.said);
                }
            }
            8 => {
                // Both fail on a protected value, unless the table is empty.
                let column = keyless.filter(|_| self.random.bool());
                let alter = column.map_or(format!("ADD UNIQUE {new} ({key}(2))"), |it| format!("MODIFY {it} INT"));
                self.write(at);
                self.write(at);
                if self.sql.value(&format!("SELECT COUNT({key}) FROM {name}")).parse::<u32>().unwrap() > 1 {
                    assert!(!self.ask("migrate", &[&qualified, &format!("--alter={alter}"), "--execute"]));
                    assert!(self.ask("migrate", &[&qualified, "--abort"]), "{}", self.said);
                }
            }
            9 => _ = self.ask("snapshot", &[&qualified]),
            10 => {
                self.catch_up();
                self.run(&format!("SET sql_log_bin = 0; DELETE FROM {name} ORDER BY id LIMIT 1; SET sql_log_bin = 1"));
                assert!(self.ask("verify", &["--repair"]), "{}", self.said);
            }
            11 if self.random.bool() => {
                self.said += &self.running.take().unwrap().kill().stderr;
                self.running = Some(self.relay.start(&[]));
            }
            _ => self.write(0),
        }
        self.write(at);
    }
}

fn try_seeds(brand: Brand, seeds: std::ops::Range<u64>) {
    let (server, broker) = (Server::start(brand), Broker::shared());
    for seed in seeds {
        eprintln!("seed {seed}");
        let mut sql = server.fresh_app();
        sql.run(&format!(
            "CREATE TABLE account (id INT PRIMARY KEY, mail VARCHAR(50) UNIQUE, card VARCHAR(50));
             INSERT INTO account VALUES (1, '{MARK}a', '{KEYLESS_MARK}'), (2, '{MARK}b', '{KEYLESS_MARK}')"
        ));
        let (rule, format) = (["mask", "hash", "exclude"][seed as usize % 3], FORMATS[(seed / 3 + seed) as usize % 3]);
        let name = format!("leak-{brand:?}-{seed}-");
        let output = format!(
            r"{rule}_columns = ['app\.account\.(mail|card)']
            hash_salt = 's'
            schema_changes = true
            topic = '{{name}}.rows'
            {format}"
        );
        let relay = Relay::with_config(&server, &kafka_config(&broker, &name, &output, ""));
        let root = Table { name: "account".into(), key: "mail".into(), keyless: Some("card".into()), parent: None };
        let (running, random) = (Some(relay.start(&[])), Rng::with_seed(seed));
        let mut trial =
            Trial { sql, relay: &relay, running, random, tables: vec![root], serial: 0, said: String::new() };
        trial.catch_up();
        (0..STEPS).for_each(|_| trial.step());
        assert!(trial.ask("verify", &[]) && trial.ask("check", &[]), "{}", trial.said);
        trial.catch_up();
        trial.said += &format!("{}{:?}", relay.status(), trial.running.take().unwrap().terminate().succeeded());

        let records =
            ["", "__fkrelay-notice.", "__fkrelay-cursor."].map(|prefix| broker.records(&format!("{prefix}{name}")));
        assert!(records[0].len() > STEPS);
        for text in records.iter().flatten().map(|record| format!("{record:?}")).chain([trial.said]) {
            assert!(!text.to_lowercase().contains(MARK), "seed {seed}: {text}");
        }
        if rule != "hash" {
            assert_not_on_disk(&relay, KEYLESS_MARK);
        }
    }
}

#[test]
fn no_protected_value_gets_out_on_mariadb() {
    try_seeds(Brand::MariaDb, 0..scale("SEEDS", 3));
}

#[test]
fn no_protected_value_gets_out_on_mysql() {
    try_seeds(Brand::MySql, 3..3 + scale("SEEDS", 1));
}
