//! Programs that read a binlog get the added rows.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::Value;

use super::load::{Load, TABLES};
use super::stage::{SMALL_FILES, Stage};
use crate::harness::{Brand, Server, project_file, run, tool};
use crate::sink::peers::{MAXWELL_MYSQL_FLAG, Peer, Target};

/// Every table's rows as a consumer knows them, by id. Each table has two columns.
#[derive(Debug, Default, PartialEq)]
struct Copy(BTreeMap<(String, String), Option<String>>);

impl Copy {
    fn of_source(stage: &Stage) -> Self {
        let mut sql = stage.app();
        let rows = TABLES.iter().flat_map(|&table| {
            let rows = sql.rows(&format!("SELECT * FROM {table}")).into_iter();
            rows.map(move |row| ((table.to_owned(), row[0].clone().unwrap()), row[1].clone()))
        });
        Self(rows.collect())
    }

    /// Rows are JSON objects or arrays, and null where there is none.
    #[track_caller]
    fn apply(&mut self, table: &Value, before: &Value, after: &Value) {
        let table = table.as_str().unwrap();
        let entry = |row: &Value| {
            let cells: Vec<&Value> = row
                .as_array()
                .map(|cells| cells.iter().collect())
                .or_else(|| row.as_object().map(|cells| cells.values().collect()))?;
            let text =
                |cell: &Value| (!cell.is_null()).then(|| cell.as_str().map_or_else(|| cell.to_string(), String::from));
            Some(((table.to_owned(), text(cells[0])?), text(cells[1])))
        };
        if let Some((key, cell)) = entry(before) {
            assert_eq!(self.0.remove(&key), Some(cell), "{key:?}");
        }
        if let Some((key, cell)) = entry(after) {
            assert_eq!(self.0.insert(key.clone(), cell), None, "{key:?}");
        }
    }

    /// Applies what `mariadb-binlog -v` and `mysqlbinlog -v` print.
    fn apply_verbose(&mut self, output: &str) {
        let lines: Vec<&str> = output.lines().filter_map(|line| line.strip_prefix("### ")).collect();
        for (at, line) in lines.iter().enumerate().filter(|(_, line)| line.ends_with('`')) {
            let change: Vec<&str> = lines[at + 1..].iter().copied().take_while(|line| !line.ends_with('`')).collect();
            let [before, after] = ["WHERE", "SET"].map(|word| {
                let Some(at) = change.iter().position(|line| *line == word) else { return Value::Null };
                let cells = change[at + 1..at + 3].iter().map(|line| line.split_once('=').unwrap().1);
                let cells =
                    cells.map(|cell| (cell != "NULL").then(|| cell.split(" (").next().unwrap().trim_matches('\'')));
                cells.collect::<Vec<_>>().into()
            });
            self.apply(&line.rsplit('`').nth(1).into(), &before, &after);
        }
    }
}

fn read_with_tools(brand: Brand) {
    let stage = Stage::new(brand, SMALL_FILES);
    let (start, gtids) = (stage.position(), stage.gtids());
    let [mut from_files, mut from_port, by_position, by_gtid] = [(); 4].map(|()| Copy::of_source(&stage));
    Load::start(&stage.source).advance(40);
    let (expected, end) = (Copy::of_source(&stage), stage.position());

    let folder = stage.relay.data_dir().join("log");
    let files = stage.sql().column("SHOW BINARY LOGS");
    assert!(end.file > start.file);
    let remote = ["--read-from-remote-server", "--to-last-log", &files[0]];
    for (copy, output) in [
        (
            &mut from_files,
            run(stage.program("binlog").args(["-vv", "--verify-binlog-checksum"]).args(&files).current_dir(folder)),
        ),
        (&mut from_port, run(stage.program("binlog").args(["-vv", "--verify-binlog-checksum"]).args(remote))),
    ] {
        let plain: Vec<&str> = output
            .lines()
            .map(|line| if line.starts_with("### ") { line.split(" /*").next().unwrap() } else { line })
            .collect();
        copy.apply_verbose(&plain.join("\n"));
        assert_eq!(*copy, expected);
        for (action, key) in [("delete", "of_member"), ("update", "in_team"), ("set_null", "on_team")] {
            let names = |line: &&str| line.contains(&format!("cascade={action}")) && line.contains(key);
            assert!(plain.iter().any(names), "no {action} through {key}");
        }
    }

    let flavor = if brand.is_mariadb() { "mariadb" } else { "mysql" };
    for (mut copy, place) in
        [(by_position, [start.file_name(), start.offset.to_string()]), (by_gtid, [flavor.into(), gtids])]
    {
        let mut python = Command::new(tool("python/bin/python"));
        python.arg(project_file("integration/peers/read_binlog.py")).arg(stage.port.to_string()).args(place);
        for line in run(&mut python).lines() {
            let row: Value = serde_json::from_str(line).unwrap();
            let (before, after) = match row["event"].as_str().unwrap() {
                "WriteRowsEvent" => ("none", "values"),
                "DeleteRowsEvent" => ("values", "none"),
                _ => ("before_values", "after_values"),
            };
            copy.apply(&row["table"], &row[before], &row[after]);
        }
        assert_eq!(copy, expected);
    }
}

#[test]
fn mariadb_binlog_and_python_read_the_added_rows() {
    read_with_tools(Brand::MariaDb);
}

#[test]
fn mysqlbinlog_and_python_read_the_added_rows() {
    read_with_tools(Brand::MySql);
}

/// Returns what a peer has published once it has seen all of `load`.
fn finish(stage: &Stage, load: Load, peer: &mut Peer) -> Vec<Value> {
    load.advance(30);
    drop(load);
    stage.app().run("INSERT INTO team VALUES (0, 'the last row')");
    peer.wait_for_events("the last row", |events| events.iter().any(|event| event.to_string().contains("the last row")))
}

fn run_debezium(brand: Brand) {
    let stage = Stage::new(brand, SMALL_FILES);
    let load = Load::start(&stage.source);
    let mut debezium = Peer::debezium(brand, stage.port, Target::Lines, "database.include.list=app", true);
    debezium.wait_for_events("a change", |events| events.iter().any(|event| event["op"] == "d"));
    // The snapshot was taken under load, so each before image also checks its coordinates.
    let mut copy = Copy::default();
    for event in finish(&stage, load, &mut debezium).iter().filter(|event| event["op"].is_string()) {
        copy.apply(&event["source"]["table"], &event["before"], &event["after"]);
    }
    assert_eq!(copy, Copy::of_source(&stage));
}

#[test]
fn debezium_gets_mariadb_cascades_from_the_port() {
    run_debezium(Brand::MariaDb);
}

#[test]
fn debezium_gets_mysql_cascades_from_the_port() {
    run_debezium(Brand::MySql);
}

#[test]
fn maxwell_gets_cascades_from_the_port() {
    for (brand, flags) in [(Brand::MariaDb, &[][..]), (Brand::MySql, &[MAXWELL_MYSQL_FLAG])] {
        let stage = Stage::on(Server::start_with(brand, flags), SMALL_FILES);
        let mut copy = Copy::of_source(&stage);
        let mut maxwell = Peer::maxwell(&stage.source, stage.port, Target::Lines, &[], true);
        for event in finish(&stage, Load::start(&stage.source), &mut maxwell) {
            let (data, mut old) = (&event["data"], event["data"].clone());
            for (column, cell) in event["old"].as_object().into_iter().flatten() {
                old[column] = cell.clone();
            }
            match event["type"].as_str().unwrap() {
                "insert" => copy.apply(&event["table"], &Value::Null, data),
                "delete" => copy.apply(&event["table"], data, &Value::Null),
                _ => copy.apply(&event["table"], &old, data),
            }
        }
        assert_eq!(copy, Copy::of_source(&stage));
    }
}
