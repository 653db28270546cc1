//! `fkrelay history`: transactions with their rows by table, or the changes of one row.

use std::io::Write;

use serde::Serialize;
use serde_json::{Map, Value as Json};

use super::span::start_of;
use super::{Finding, OMITTED, Span, table_named, time_text, unwritable, walk};
use crate::base::{Error, Result, to_json};
use crate::binlog::{Cell, RowChange};
use crate::catalog::{Column, Table, TableName, Visibility};
use crate::inspect::{label, printable, table_label, unquote};
use crate::log::{Cause, Entry, Log, RowOrigin, Rows};
use crate::sink::{Selection, Treatment};
use crate::value::{Decoder, current_rows};

/// The most characters of a value in a line of text. JSON has them all.
const LONGEST_VALUE: usize = 60;

pub struct Question {
    pub table: Option<String>,
    /// `COLUMN=VALUE` for each column by which rows of `table` are chosen.
    pub key: Vec<String>,
    pub min_rows: u64,
    pub as_json: bool,
}

/// What is printed of one entry, or with a key of one change in it.
#[derive(Default, Serialize)]
struct Record {
    time: String,
    gtid: Option<String>,
    position: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tables: Vec<Count>,
    #[serde(flatten)]
    change: Option<Change>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<String>,
}

#[derive(Serialize)]
struct Count {
    #[serde(flatten)]
    name: TableName,
    operation: &'static str,
    logged: u64,
    added: u64,
}

#[derive(Serialize)]
struct Change {
    operation: &'static str,
    before: Option<Map<String, Json>>,
    after: Option<Map<String, Json>>,
    /// The columns that the rows leave out, since they are protected or not known.
    hidden: Vec<String>,
    cascade: Option<Cascade>,
}

#[derive(Serialize)]
struct Cascade {
    constraint: String,
    action: &'static str,
    depth: u8,
    parent: TableName,
    key: Map<String, Json>,
}

/// Spells cells for people, except those that any of `rules` protects.
struct Values<'a> {
    log: &'a Log,
    decoder: Decoder,
    rules: &'a [Selection],
}

impl Values<'_> {
    fn is_protected(&self, table: &Table, column: &Column) -> bool {
        let is_clear = |rules: &Selection| rules.treatment(&table.name, &column.name) == Treatment::Clear;
        column.left_out.is_some() || !self.rules.iter().all(is_clear)
    }

    fn value(&mut self, column: &Column, cell: Cell<'_>) -> Result<Json> {
        cell.map_or(Ok(Json::Null), |cell| self.decoder.shown(column, cell))
    }

    /// The changes of the rows that have `key`, before or after.
    fn changes(
        &mut self,
        rows: &Rows<'_>,
        key: &[(String, &str)],
        mut visit: impl FnMut(Change) -> Result<()>,
    ) -> Result<()> {
        let (table, layout) = (&*rows.table.table, &rows.table.layout);
        let listed = (0..table.columns.len()).filter(|&at| table.columns[at].visibility != Visibility::Hidden);
        let (hidden, shown): (Vec<_>, Vec<_>) =
            listed.partition(|at| rows.lacks.columns.contains(at) || self.is_protected(table, &table.columns[*at]));
        let find =
            |(name, value): &(String, _)| Some((table.column_index(name).filter(|at| shown.contains(at))?, *value));
        let Some(key) = key.iter().map(find).collect::<Option<Vec<(usize, &str)>>>() else { return Ok(()) };
        for change in rows.changes() {
            let Some(change @ RowChange { before, after }) = current_rows(table, layout, change?)? else { continue };
            let [before, after] = [before, after].map(|image| image.map(|image| layout.split(image)).transpose());
            let (images, mut has_key) = ([before?, after?], false);
            for cells in images.iter().flatten() {
                let mut is_equal = |&(at, wanted): &(usize, &str)| {
                    self.value(&table.columns[at], cells[at]).map(|it| is_same(&table.columns[at], &it, wanted))
                };
                has_key |= key.iter().try_fold(true, |all, part| Result::Ok(all && is_equal(part)?))?;
            }
            if !has_key {
                continue;
            }
            let [before, after] = images.map(|cells| {
                let columns = shown.iter().map(|&at| &table.columns[at]);
                cells.map(|cells| self.row(columns.zip(shown.iter().map(|&at| cells[at])))).transpose()
            });
            visit(Change {
                operation: change.operation().name(),
                before: before?,
                after: after?,
                hidden: hidden.iter().map(|&at| table.columns[at].name.clone()).collect(),
                cascade: cause_of(rows).map(|cause| self.cascade(table, cause)).transpose()?,
            })?;
        }
        Ok(())
    }

    fn row<'c>(&mut self, cells: impl Iterator<Item = (&'c Column, Cell<'c>)>) -> Result<Map<String, Json>> {
        cells.map(|(column, cell)| Ok((column.name.clone(), self.value(column, cell)?))).collect()
    }

    fn cascade(&mut self, child: &Table, cause: &Cause) -> Result<Cascade> {
        let (parent, constraint) = (self.log.table(cause.parent_version)?, &child.foreign_keys[cause.key_index]);
        let mut key = Vec::new();
        for ((name, &own), cell) in constraint.parent_columns.iter().zip(&constraint.columns).zip(cause.key_cells()) {
            let column = parent.column_index(name).map(|at| &parent.columns[at]);
            // The parent's key is also the value of the child's column, so either's rule holds.
            let is_shown =
                |it: &&Column| !self.is_protected(&parent, it) && !self.is_protected(child, &child.columns[own]);
            key.extend(column.filter(is_shown).map(|column| (column, Some(cell))));
        }
        let (constraint, action, key) = (constraint.name.clone(), cause.action.name(), self.row(key.into_iter())?);
        Ok(Cascade { constraint, action, depth: cause.depth, parent: parent.name.clone(), key })
    }
}

fn cause_of<'a>(rows: &Rows<'a>) -> Option<&'a Cause> {
    if let RowOrigin::Binlog(annotation) = rows.origin { annotation.cause.as_ref() } else { None }
}

fn is_same(column: &Column, value: &Json, wanted: &str) -> bool {
    let ignores_case = column.kind.string_collation().is_none_or(|it| it.is_binary() || it.name.ends_with("_ci"));
    match value {
        Json::String(text) => text == wanted || (ignores_case && text.to_lowercase() == wanted.to_lowercase()),
        other => other.to_string().eq_ignore_ascii_case(wanted),
    }
}

fn pairs<'a>(values: impl IntoIterator<Item = (&'a String, &'a Json)>) -> String {
    let pair = |(name, value): (&String, &Json)| {
        let text = printable(&value.to_string());
        let cut = text.char_indices().nth(LONGEST_VALUE).map(|(at, _)| format!("{}...", &text[..at]));
        format!(" {}={}", label(name), cut.unwrap_or(text))
    };
    values.into_iter().map(pair).collect()
}

impl Record {
    fn of(entry: &Entry) -> Self {
        let (time, gtid) = (time_text(entry.header.timestamp), entry.id().map(|gtid| gtid.to_string()));
        Self { time, gtid, position: start_of(entry).to_string(), ..Self::default() }
    }

    fn count(&mut self, rows: &Rows<'_>) -> Result<()> {
        let table = &rows.table.table;
        for change in rows.changes() {
            let Some(change) = current_rows(table, &rows.table.layout, change?)? else { continue };
            let (tables, operation) = (&mut self.tables, change.operation().name());
            let at = tables.iter().position(|it| it.operation == operation && it.name == table.name);
            let at = at.unwrap_or_else(|| {
                tables.push(Count { name: table.name.clone(), operation, logged: 0, added: 0 });
                tables.len() - 1
            });
            *if cause_of(rows).is_some() { &mut tables[at].added } else { &mut tables[at].logged } += 1;
        }
        Ok(())
    }

    fn text(&self) -> String {
        let mut lines = vec![format!("{}  {}  {}", self.time, self.gtid.as_deref().unwrap_or("-"), self.position)];
        for Count { name, operation, logged, added } in &self.tables {
            lines.push(format!("  {operation} {logged:>9} {added:>9}  {}", table_label(name)));
        }
        if let Some(Change { operation, before, after, hidden, cascade }) = &self.change {
            let row = pairs(before.iter().chain(after).take(1).flatten());
            let hidden: String = hidden.iter().map(|name| format!(" {}=?", label(name))).collect();
            lines.push(format!("  {operation}{row}{hidden}"));
            if let (Some(before), Some(after)) = (before, after) {
                lines.push(format!("  now{}", pairs(after.iter().filter(|&(name, value)| before[name] != *value))));
            }
            if let Some(Cascade { constraint, parent, key, .. }) = cascade {
                lines.push(format!("  caused by {}{}, through {}", table_label(parent), pairs(key), label(constraint)));
            }
        }
        lines.extend(self.notes.iter().map(|note| format!("  note: {note}")));
        lines.join("\n") + "\n"
    }
}

/// Prints the answer as it is found, so that its size does not matter.
pub fn list(
    (log, span): (&Log, &Span),
    question: &Question,
    (decoder, rules): (Decoder, &[Selection]),
    out: &mut impl Write,
) -> Result<()> {
    let mut values = Values { log, decoder, rules };
    let definitions = if question.table.is_some() { log.definitions()? } else { Vec::new() };
    let table = question.table.as_ref().map(|name| table_named(&definitions, name)).transpose()?;
    let key = table.iter().flat_map(|table| question.key.iter().map(|part| key_part(table, part, &values)));
    let key = key.collect::<Result<Vec<_>>>()?;
    span.lost_start.iter().for_each(|lost| tracing::warn!("{}", lost.cause()));
    let mut is_first = true;
    let mut print = |record: &Record| {
        let opening = match (question.as_json, std::mem::take(&mut is_first)) {
            (true, true) => "[\n",
            (true, false) => ",\n",
            (false, true) if key.is_empty() => "  change    logged     added  table\n",
            (false, _) => "",
        };
        let body = if question.as_json { to_json(record)? } else { record.text().into_bytes() };
        out.write_all(&[opening.as_bytes(), &body].concat()).map_err(unwritable)
    };
    let is_wanted = |name: &TableName| table.is_none_or(|table| table.name == *name);
    let (mut record, mut has_wanted) = (Record::default(), false);
    walk(log, span, |entry, finding| match finding {
        Finding::Rows(rows) if key.is_empty() => {
            has_wanted |= is_wanted(&rows.table.table.name);
            record.count(&rows)
        }
        Finding::Rows(rows) if is_wanted(&rows.table.table.name) => {
            values.changes(&rows, &key, |change| print(&Record { change: Some(change), ..Record::of(entry) }))
        }
        Finding::Rows(_) => Ok(()),
        Finding::Flaw(flaw) => {
            // The writes to an excluded table would fill the list.
            has_wanted |= flaw.table.as_ref().is_none_or(is_wanted) && (flaw.what != OMITTED || table.is_some());
            let note = flaw.text();
            record.notes.extend((!record.notes.contains(&note)).then_some(note));
            Ok(())
        }
        Finding::EndOfEntry => {
            let Record { tables, notes, .. } = std::mem::take(&mut record);
            let rows: u64 = tables.iter().map(|it| it.logged + it.added).sum();
            let is_shown = std::mem::take(&mut has_wanted) && rows >= question.min_rows;
            if is_shown { print(&Record { tables, notes, ..Record::of(entry) }) } else { Ok(()) }
        }
    })?;
    let ending = match (question.as_json, is_first) {
        (true, true) => "[]\n",
        (true, false) => "\n]\n",
        (false, true) => "The log has no such change.\n",
        (false, false) => "",
    };
    out.write_all(ending.as_bytes()).and_then(|()| out.flush()).map_err(unwritable)
}

/// A search by a protected value would give it away.
fn key_part<'a>(table: &Table, text: &'a str, values: &Values<'_>) -> Result<(String, &'a str)> {
    let malformed = || Error::config("--key needs a column and a value").remedy("write it as id=1");
    let (name, value) = text.split_once('=').map(|(name, value)| (unquote(name), value)).ok_or_else(malformed)?;
    let refusal = |why: &str| Error::config(format!("{}.{} {why}", table_label(&table.name), label(&name)));
    match table.column_index(&name) {
        None => Err(refusal("does not exist").remedy("give --key a column of that table")),
        Some(at) if values.is_protected(table, &table.columns[at]) => {
            Err(refusal("is protected by the rules for columns").remedy("give --key another column"))
        }
        Some(_) => Ok((name, value)),
    }
}
