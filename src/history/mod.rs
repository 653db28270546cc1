//! `fkrelay history` and `fkrelay undo`: what the log says has happened, and SQL that reverses it.
//!
//! Both only read the log, so they work whether or not fkrelay is running.

mod listing;
mod orphans;
mod script;
mod span;
mod undo;

use std::io;
use std::time::{Duration, UNIX_EPOCH};

pub use listing::{Question, list};
pub use span::{Point, Span};
pub use undo::{UndoOptions, undo};

use crate::base::{Error, Kind, Result};
use crate::catalog::{Table, TableName};
use crate::inspect::{parse_table, table_label};
use crate::log::{ChangeReader, Detail, Entry, Item, Log, PartRole, Remark, Rows};

const OMITTED: &str = "may have had changes that were not stored, or rows that were not read yet";

/// A way in which the log's rows are not all that has happened.
struct Flaw {
    /// `None` if it concerns every table.
    table: Option<TableName>,
    kind: Kind,
    /// It follows the table's name.
    what: &'static str,
}

impl Flaw {
    fn text(&self) -> String {
        format!("{} {}", self.table.as_ref().map_or("the log".into(), table_label), self.what)
    }
}

enum Finding<'a> {
    Rows(Rows<'a>),
    Flaw(Flaw),
    EndOfEntry,
}

fn is_transaction(entry: &Entry) -> bool {
    matches!(entry.note.detail, Detail::Transaction | Detail::Schema(_))
}

/// Shows `visit` the rows of the span's transactions, and whatever makes them incomplete.
fn walk(log: &Log, span: &Span, mut visit: impl FnMut(&Entry, Finding<'_>) -> Result<()>) -> Result<()> {
    let mut reader = ChangeReader::open(log, span.entries.start)?;
    while let Some(entry) = reader.next_entry()?.filter(|entry| entry.position < span.entries.end) {
        let mut flaws = flaws_of_entry(log, &entry)?;
        if entry.note.batch().is_none() {
            let omitted = reader.read_content(&entry, |entry, item| match item {
                Item::Rows(rows) => visit(entry, Finding::Rows(rows)),
                Item::Remark(remark) => flaws_of_remark(log, remark).map(|more| flaws.extend(more)),
                _ => Ok(()),
            })?;
            flaws.extend(flaws_of(log, omitted, Kind::Gap, OMITTED)?);
        }
        flaws.into_iter().try_for_each(|flaw| visit(&entry, Finding::Flaw(flaw)))?;
        visit(&entry, Finding::EndOfEntry)?;
        reader.skip(&entry);
    }
    Ok(())
}

fn flaws_of(log: &Log, versions: impl IntoIterator<Item = u64>, kind: Kind, what: &'static str) -> Result<Vec<Flaw>> {
    versions.into_iter().map(|version| Ok(Flaw { table: Some(log.table(version)?.name.clone()), kind, what })).collect()
}

fn flaws_of_entry(log: &Log, entry: &Entry) -> Result<Vec<Flaw>> {
    match &entry.note.detail {
        Detail::Restart(_) if entry.position.file > 1 => {
            Ok(vec![Flaw { table: None, kind: Kind::Gap, what: "has jumped over a stretch of the binlog" }])
        }
        Detail::Schema(schema) => {
            let versions = schema.change.tables.iter().filter_map(|step| step.before.or(step.after));
            flaws_of(log, versions, Kind::Drift, "was changed by DDL")
        }
        Detail::Batch(batch) => {
            let repairs = batch.parts.iter().filter(|it| matches!(it.role, PartRole::Repair | PartRole::Difference));
            let versions = repairs.filter(|it| it.rows > 0).map(|it| it.version);
            flaws_of(log, versions, Kind::Gap, "was repaired, after changes that the log lacks")
        }
        _ => Ok(Vec::new()),
    }
}

fn flaws_of_remark(log: &Log, remark: Remark) -> Result<Vec<Flaw>> {
    const GAP: &str = "has a gap: a cascade may have reached rows that were not known";
    const UNKNOWN: &str = "has changed in a way that the log does not have as rows";
    match remark {
        Remark::Gap { version, doubtful, .. } => flaws_of(log, [vec![version], doubtful].concat(), Kind::Gap, GAP),
        Remark::Unread { version, frozen, stale, .. } => {
            flaws_of(log, [vec![version], frozen, stale].concat(), Kind::Gap, GAP)
        }
        Remark::Unknown { version } => flaws_of(log, [version], Kind::Gap, UNKNOWN),
        Remark::SetAside { table, .. } | Remark::Redefined { table, .. } => {
            Ok(vec![Flaw { table: Some(table), kind: Kind::Gap, what: UNKNOWN }])
        }
        Remark::Marked { .. } => Ok(Vec::new()),
    }
}

/// The latest definition of the table that a user wrote as `db.table`.
fn table_named<'a>(definitions: &'a [std::sync::Arc<Table>], written: &str) -> Result<&'a Table> {
    let name = parse_table(written)?;
    definitions.iter().rfind(|table| table.name == name).map(|table| &**table).ok_or_else(|| {
        Error::config(format!("the log has no table {}", table_label(&name))).remedy("check its spelling and case")
    })
}

fn time_text(seconds: u32) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.into())).to_string()
}

/// A reader that has left, as `head` does, is no failure.
fn unwritable(error: io::Error) -> Error {
    let kind = if error.kind() == io::ErrorKind::BrokenPipe { Kind::Stopped } else { Kind::Sink };
    Error::new(kind, format!("cannot write to stdout: {error}"))
}
