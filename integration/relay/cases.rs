//! Runs the SQL files in `integration/cases/`, whose format `docs/testing.md` describes.
//!
//! The tables are read after every transaction. The stream is then replayed from nothing, and
//! must give the same tables at each of those positions. A plain consumer must end with the last.
//! `CASE` picks cases by part of their name.

use std::fs;

use fkrelay::internals::binlog::SourcePosition;
use serde_json::Value;

use crate::harness::{
    Brand, PlainConsumer, Relay, Server, Sql, Tables, follows_ddl, is_heavy, is_row_change, position_of, project_file,
    table_of, unavailable,
};

/// The other files run on two servers, and on the rest at the heavy level.
const ON_EVERY_SERVER: [&str; 3] = ["cascades/", "order/", "server_features/"];

struct Case {
    name: String,
    lines: Vec<String>,
}

impl Case {
    fn option(&self, name: &str) -> Option<&str> {
        self.lines.iter().find_map(|line| line.strip_prefix("-- @")?.strip_prefix(name)?.strip_prefix(' '))
    }
}

struct Checkpoint {
    statement: String,
    end: SourcePosition,
    tables: Tables,
    /// The statement is DDL that changes rows, whose events come only later.
    is_unpublished: bool,
}

fn all_cases() -> Vec<Case> {
    let mut files: Vec<_> =
        fs::read_dir(project_file("integration/cases")).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    let mut cases = Vec::new();
    for file in files {
        for text in fs::read_to_string(&file).unwrap().split("-- case: ").skip(1) {
            let mut lines = text.lines().filter(|line| !line.trim().is_empty()).map(str::to_owned);
            let name = format!("{}/{}", file.file_stem().unwrap().display(), lines.next().unwrap());
            cases.push(Case { name, lines: lines.collect() });
        }
    }
    cases
}

fn checkpoint(reader: &mut Sql, statement: &str, ignored: &[&str]) -> Checkpoint {
    Checkpoint {
        statement: statement.to_owned(),
        tables: Tables::read(reader).without(ignored),
        end: reader.0.binlog_status().unwrap().position,
        is_unpublished: false,
    }
}

/// With `heals`, a case that may stop must not, and only a plain consumer is judged.
fn run_case(case: &Case, server: &Server, heals: bool) -> Result<(), String> {
    let (mut writer, mut reader) = (server.fresh_app(), server.sql());
    let relay = if case.option("may-stop").is_some() && !heals { Relay::stopping(server) } else { Relay::new(server) };
    let (mut points, mut events, mut rereads) = (Vec::new(), Vec::new(), Vec::new());
    let may_lack: Vec<&str> = case.option("may-lack").unwrap_or_default().split_whitespace().collect();
    let ignored: Vec<&str> = case.option("ignore").unwrap_or_default().split_whitespace().collect();
    let is_compared = |event: &Value| is_row_change(event) && !ignored.contains(&&*table_of(event).table);
    let (mut plain, mut all_events) = (PlainConsumer::default(), Vec::new());
    let (mut has_stopped, mut must_fail, mut is_unpublished) = (false, false, false);
    for line in case.lines.iter().map(String::as_str).chain(["-- @sync"]) {
        if line == "-- @sync" && !has_stopped {
            let is_first = points.is_empty();
            if is_first {
                points.push(checkpoint(&mut reader, "the snapshot", &ignored));
                plain.note_keys(&mut reader);
            }
            let finished = relay.try_catch_up();
            for event in finished.events().into_iter().filter(is_compared) {
                all_events.push(event.clone());
                if heals || follows_ddl(&event) {
                    continue;
                }
                if let Some(column) = unavailable(&event).iter().find(|column| !may_lack.contains(column)) {
                    return Err(format!("{column} can be known, and is called unavailable: {event}"));
                }
                if event["op"] == "r" && !is_first { &mut rereads } else { &mut events }.push(event);
            }
            has_stopped = finished.code != Some(0);
            if has_stopped && (heals || !case.option("may-stop").is_some_and(|cause| finished.stderr.contains(cause))) {
                return Err(format!("exit {:?}: {}", finished.code, finished.stderr));
            }
        } else if line == "-- @fails" {
            must_fail = true;
        } else if line == "-- @unpublished" {
            is_unpublished = true;
        } else if !line.starts_with("--") {
            match (writer.0.execute(line), std::mem::take(&mut must_fail)) {
                (Err(error), false) => return Err(format!("the server rejects `{line}`: {error}")),
                (Ok(()), true) => return Err(format!("the server accepts `{line}`")),
                // An error does not say whether a transaction is open.
                (Err(_), true) => writer.run("DO 0"),
                (Ok(()), false) => {}
            }
            if !points.is_empty() && !writer.0.in_transaction() {
                let is_unpublished = std::mem::take(&mut is_unpublished);
                points.push(Checkpoint { is_unpublished, ..checkpoint(&mut reader, line, &ignored) });
                if !["INSERT", "UPDATE", "DELETE"].iter().any(|verb| line.starts_with(verb)) {
                    plain.note_keys(&mut reader);
                }
            }
        }
    }
    if !heals {
        verify(&points, &events, has_stopped)?;
    }
    rereads.iter().try_for_each(|event| verify_reread(&points, event))?;
    all_events.iter().for_each(|event| plain.apply(event));
    if has_stopped { Ok(()) } else { plain.require_equal(&points[points.len() - 1].tables) }
}

/// A row that is read again must be one that its table held at that position.
fn verify_reread(points: &[Checkpoint], event: &Value) -> Result<(), String> {
    let point = points.iter().rfind(|point| point.end <= position_of(event)).unwrap_or(&points[0]);
    point.tables.require_held(event).map(drop)
}

fn verify(points: &[Checkpoint], events: &[Value], has_stopped: bool) -> Result<(), String> {
    let mut replayed = points[0].tables.emptied();
    let mut events = events.iter().peekable();
    for (index, point) in points.iter().enumerate() {
        if has_stopped && index > 0 && events.peek().is_none() {
            return Ok(());
        }
        replayed = replayed.carried_to(&point.tables);
        while let Some(event) =
            events.next_if(|event| if index == 0 { event["op"] == "r" } else { position_of(event) < point.end })
        {
            replayed.apply(event)?;
        }
        match (replayed.require_equal(&point.tables), point.is_unpublished) {
            (Ok(()), false) => {}
            (Err(_), true) => replayed = point.tables.clone(),
            (Ok(()), true) => return Err(format!("`{}` is called unpublished, and is not", point.statement)),
            (Err(mismatch), false) => return Err(format!("after `{}`: {mismatch}", point.statement)),
        }
    }
    events.next().map_or(Ok(()), |event| Err(format!("an event past the source's position: {event}")))
}

fn run_all(brand: Brand, flags: &[&str]) {
    // With GTIDs, MySQL refuses a transaction that also writes a MyISAM table.
    let mysql = ["--gtid-mode=OFF", "--enforce-gtid-consistency=OFF"];
    let server = Server::start_with(brand, &[if brand.is_mariadb() { &[] } else { &mysql[..] }, flags].concat());
    let flavor = if brand.is_mariadb() { "mariadb" } else { "mysql" };
    let wanted = std::env::var("CASE").unwrap_or_default();
    let mut cases = all_cases();
    cases.retain(|case| case.name.contains(&wanted));
    assert!(!cases.is_empty(), "no case has {wanted:?} in its name");
    let runs_all = is_heavy() || !wanted.is_empty() || matches!(brand, Brand::MariaDb | Brand::MySql);
    cases.retain(|case| runs_all || ON_EVERY_SERVER.iter().any(|file| case.name.starts_with(file)));
    cases.retain(|case| case.option("only").is_none_or(|only| only == flavor));
    let failure = |case: &Case| {
        let heal = || case.option("may-stop").and_then(|_| run_case(case, &server, true).err());
        let why = run_case(case, &server, false).err().or_else(heal)?;
        let may_be_rejected = case.option("rejected-by").is_some_and(|name| name == format!("{brand:?}"));
        (!may_be_rejected || !why.starts_with("the server rejects")).then(|| format!("{}: {why}", case.name))
    };
    let failures: Vec<String> = cases.iter().filter_map(failure).collect();
    assert!(failures.is_empty(), "{} of {} cases fail:\n{}", failures.len(), cases.len(), failures.join("\n"));
}

#[test]
fn on_mariadb() {
    run_all(Brand::MariaDb, &[]);
}

#[test]
fn on_mariadb_11() {
    run_all(Brand::MariaDb11, &[]);
}

#[test]
fn on_mariadb_11_8() {
    run_all(Brand::MariaDb118, &[]);
}

#[test]
fn on_mysql() {
    run_all(Brand::MySql, &[]);
}

#[test]
fn on_mysql_5_7() {
    run_all(Brand::MySql57, &[]);
}

#[test]
fn on_mysql_8_4() {
    run_all(Brand::MySql84, &[]);
}

#[test]
fn on_mysql_9() {
    run_all(Brand::MySql9, &[]);
}

#[test]
fn on_mysql_9_with_cascades_in_innodb() {
    run_all(Brand::MySql9, &["--innodb-native-foreign-keys"]);
}
