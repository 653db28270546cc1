//! Holds the stream against what the server's tables contained.

use std::collections::BTreeSet;

use fkrelay::internals::catalog::TableName;
use serde_json::Value;

use super::script::Checkpoint;
use crate::harness::{NamedRow, Tables, position_of, table_of, unavailable};

#[derive(Default)]
pub struct StreamCounts {
    /// Rows that cascades added.
    pub added: usize,
    /// Those of them with unavailable columns.
    pub lacking: usize,
    pub read_again: usize,
}

/// A row that exists, and that was last published without some of its values.
#[derive(Debug)]
struct Incomplete {
    table: TableName,
    row: NamedRow,
    lacking: Vec<String>,
}

struct Replay<'a> {
    tables: Tables,
    incomplete: Vec<Incomplete>,
    unknowable: &'a BTreeSet<String>,
    counts: StreamCounts,
}

/// Only the columns in `unknowable` may be unavailable. The first checkpoint is the snapshot's.
pub fn replay(
    events: &[Value],
    checkpoints: &[Checkpoint],
    unknowable: &BTreeSet<String>,
) -> Result<StreamCounts, String> {
    let events = join_moves(events);
    let (first, mut events) = (&checkpoints[0].tables, events.iter().peekable());
    let mut tables = first.emptied();
    events.by_ref().take(first.row_count()).try_for_each(|event| tables.apply(event))?;
    tables.require_equal(first).map_err(|mismatch| format!("after the snapshot: {mismatch}"))?;

    let mut replay = Replay { tables, incomplete: Vec::new(), unknowable, counts: StreamCounts::default() };
    for point in &checkpoints[1..] {
        let locate = |mismatch| format!("by {}, after `{:.200}`: {mismatch}", point.end, point.statement);
        while let Some(event) = events.next_if(|event| position_of(event) < point.end) {
            if point.is_reshaped && event["op"] != "r" {
                return Err(locate(format!("DDL has a row event: {event}")));
            }
            replay.apply(event).map_err(locate)?;
        }
        if point.is_reshaped {
            replay.reshape(point);
        }
        replay.tables.require_equal(&point.tables).map_err(locate)?;
    }
    for event in events {
        if event["op"] != "r" {
            return Err(format!("an event past the source's position: {event}"));
        }
        replay.apply(event)?;
    }
    match replay.incomplete.first() {
        Some(row) => Err(format!("unavailable values were never filled in: {row:?}")),
        None => Ok(replay.counts),
    }
}

/// A change of primary key is published as a delete and a create. Only as one update does it show which values
/// the create lacks.
fn join_moves(events: &[Value]) -> Vec<Value> {
    let mut joined: Vec<Value> = Vec::new();
    for event in events {
        let is_second_half = event["op"] == "c" && !unavailable(event).is_empty();
        match joined.last_mut().filter(|last| is_second_half && last["op"] == "d" && table_of(last) == table_of(event))
        {
            Some(delete) => (delete["op"], delete["after"]) = ("u".into(), event["after"].clone()),
            None => joined.push(event.clone()),
        }
    }
    joined
}

impl Replay<'_> {
    fn apply(&mut self, event: &Value) -> Result<(), String> {
        let (table, lacking) = (table_of(event), unavailable(event));
        for &column in &lacking {
            if !self.unknowable.contains(column) {
                return Err(format!("{column} can be known, and is called unavailable: {event}"));
            }
            if !event["before"][column].is_null() || !event["after"][column].is_null() {
                return Err(format!("{column} is unavailable, and not null: {event}"));
            }
        }
        self.counts.added += usize::from(event.get("cascade").is_some());
        self.counts.lacking += usize::from(!lacking.is_empty());
        let (replaced, after) = if event["op"] == "r" {
            self.counts.read_again += 1;
            (Some(self.tables.require_held(event)?), None)
        } else {
            let change = self.tables.change(event)?;
            (change.before, change.after)
        };
        self.incomplete.retain(|it| it.table != table || Some(&it.row) != replaced.as_ref());
        if let Some(row) = after.filter(|_| !lacking.is_empty()) {
            self.incomplete.push(Incomplete { table, row, lacking: lacking.into_iter().map(String::from).collect() });
        }
        Ok(())
    }

    /// Finds each incomplete row again by the values that it lacks, which are unique in their table.
    fn reshape(&mut self, point: &Checkpoint) {
        self.tables = point.tables.clone();
        self.incomplete.retain_mut(|it| {
            if let Some((_, new)) = point.renames.iter().find(|(old, _)| TableName::new("app", old) == it.table) {
                it.table = TableName::new("app", new);
            }
            let is_same = |row: &NamedRow| it.lacking.iter().any(|column| row.get(column) == it.row.get(column));
            let found = point.tables.rows_of(&it.table).into_iter().find(is_same);
            found.map(|row| it.row = row).is_some()
        });
    }
}

#[test]
fn holds_unavailable_values_to_account() {
    use serde_json::json;

    let server = crate::harness::Server::start(crate::harness::Brand::MariaDb);
    let mut sql = server.fresh_app();
    let statements = ["CREATE TABLE t (id INT, n INT); INSERT INTO t VALUES (1, 7)", "UPDATE t SET id = 2"];
    let checkpoints = statements.map(|statement| {
        sql.run(statement);
        let (end, tables) = (sql.0.binlog_status().unwrap().position, Tables::read(&mut sql));
        Checkpoint { end, tables, statement: statement.into(), is_reshaped: false, renames: Vec::new() }
    });
    let event = |op: &str, after_statement: usize, before: &Value, after: &Value| {
        let end = &checkpoints[after_statement].end;
        let source = json!({"db": "app", "table": "t", "file": &*end.file, "pos": end.offset});
        let lacking = if op == "r" { json!([]) } else { json!(["n"]) };
        json!({"op": op, "before": before, "after": after, "source": source, "cascade": {"unavailable": lacking}})
    };
    let read = |at, id: u8, n: u8| event("r", at, &Value::Null, &json!({"id": id, "n": n}));
    let [old, new] = [1, 2].map(|id| json!({"id": id, "n": null}));
    let check = |changes: &[Value], unknowable: &str| {
        replay(&[&[read(0, 1, 7)], changes].concat(), &checkpoints, &[unknowable.into()].into()).map(|it| it.lacking)
    };
    let update = || event("u", 0, &old, &new);
    assert_eq!(check(&[update(), read(1, 2, 7)], "n"), Ok(1));
    let moved = [event("d", 0, &old, &Value::Null), event("c", 0, &Value::Null, &new), read(1, 2, 7)];
    assert_eq!(check(&moved, "n"), Ok(1));
    assert!(check(&[update(), read(1, 2, 7)], "other").unwrap_err().contains("can be known"));
    assert!(check(&[update()], "n").unwrap_err().contains("never filled in"));
    assert!(check(&[update(), read(1, 2, 8)], "n").unwrap_err().contains("read again that does not exist"));
    assert!(check(&[event("u", 0, &new, &new)], "n").unwrap_err().contains("does not exist"));
}
