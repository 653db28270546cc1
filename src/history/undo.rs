//! `fkrelay undo`: judging whether a span can be reversed exactly, and taking its rows in reverse order.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::script::{Script, Shape, TempFile, scratch};
use super::span::start_of;
use super::{Finding, Flaw, Span, table_named, time_text, unwritable, walk};
use crate::base::{Error, Kind, Result};
use crate::binlog::{Bytes, Operation, RowChange, RowChanges};
use crate::catalog::{self, Action, Catalog, Dialect, RowFate, Storage, Table, TableName};
use crate::inspect::{counted, label, table_label};
use crate::log::{ChangeReader, Detail, Entry, Log, Remark, Rows, TableStep};
use crate::sql::{Connection, Grants, quote_text};
use crate::value::current_rows;

const OPERATIONS: [Operation; 3] = [Operation::Insert, Operation::Update, Operation::Delete];
/// What the script does about each of those.
const REVERSALS: [&str; 3] = ["DELETE", "UPDATE", "INSERT"];

pub struct UndoOptions {
    pub skipped_tables: Vec<String>,
    pub allows_orphans: bool,
    pub memory_bytes: usize,
}

/// What the first reading of the span finds.
#[derive(Default)]
struct Survey {
    skipped: Vec<TableName>,
    /// The tables that were not stored at the span's time.
    unstored: Catalog,
    /// Each changed table, with its number of changes for each of `OPERATIONS`.
    tables: BTreeMap<TableName, (Arc<Table>, [u64; 3])>,
    shapes: Vec<Shape>,
    transactions: u64,
    /// The first and the last of them.
    ends: [String; 2],
}

fn refusal(kind: Kind, table: &TableName, what: &str) -> Error {
    let name = table_label(table);
    Error::new(kind, format!("{name} {what}")).remedy(format!("to undo the rest, add --skip-table {name}"))
}

fn describe(entry: &Entry) -> String {
    let gtid = entry.id().map(|gtid| format!("{gtid} at ")).unwrap_or_default();
    format!("{gtid}{}, {}", start_of(entry), time_text(entry.header.timestamp))
}

impl Survey {
    /// A migration keeps its own tables up to date.
    fn is_skipped(&self, name: &TableName) -> bool {
        name.is_working() || self.skipped.contains(name)
    }

    fn refuse(&self, flaw: &Flaw) -> Result<()> {
        match &flaw.table {
            Some(table) if self.is_skipped(table) => Ok(()),
            Some(table) => Err(refusal(flaw.kind, table, flaw.what)),
            None => Err(Error::new(flaw.kind, flaw.text()).remedy("undo a range on one side of that")),
        }
    }

    /// Returns the rows' place in `shapes`, or `None` if they are to stay as they are.
    fn take(&mut self, rows: &Rows<'_>) -> Result<Option<usize>> {
        let (table, layout) = (&rows.table.table, &rows.table.layout);
        let mut counts = [0; 3];
        for change in rows.changes() {
            let Some(change) = current_rows(table, layout, change?)? else { continue };
            self.require_stored_children(rows, change)?;
            counts[change.operation() as usize] += 1;
        }
        // A sequence stays where it is, as an AUTO_INCREMENT counter does.
        if self.is_skipped(&table.name) || table.is_sequence() || counts == [0; 3] {
            return Ok(None);
        }
        let (_, totals) = self.tables.entry(table.name.clone()).or_insert_with(|| (Arc::clone(table), [0; 3]));
        totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
        if let Some(at) = self.shapes.iter().position(|shape| shape.is_of(rows)) {
            return Ok(Some(at));
        }
        let shape = Shape::of(rows);
        if let Some(&at) = shape.written.iter().find(|&&at| !shape.knows(at)) {
            let column = &table.columns[at];
            let why =
                if column.left_out.is_some() { "is masked or excluded, and was not stored" } else { "was not known" };
            return Err(refusal(
                Kind::Gap,
                &table.name,
                &format!("has the column {}, which {why}", label(&column.name)),
            ));
        } else if !table.is_transactional() {
            return Err(refusal(Kind::Source, &table.name, "has an engine that could not roll the script back"));
        }
        self.shapes.push(shape);
        Ok(Some(self.shapes.len() - 1))
    }

    /// A cascade into a table that is not stored leaves no trace in the log.
    fn require_stored_children(&self, rows: &Rows<'_>, change: RowChange<'_>) -> Result<()> {
        let (table, layout, Some(before)) = (&rows.table.table, &rows.table.layout, change.before) else {
            return Ok(());
        };
        for reference in self.unstored.references_to(&table.name).filter(|it| !self.is_skipped(&it.child.name)) {
            let (key, before) = (reference.key, layout.split(before)?);
            let cascades = match change.after.map(|after| layout.split(after)).transpose()? {
                None => key.on_delete != Action::Restrict,
                Some(after) => {
                    let mut columns = key.parent_columns.iter().filter_map(|name| table.column_index(name));
                    key.on_update != Action::Restrict && columns.any(|at| before[at] != after[at])
                }
            };
            if cascades {
                return Err(refusal(
                    Kind::Gap,
                    &reference.child.name,
                    "was not stored, and a cascade may have reached it",
                ));
            }
        }
        Ok(())
    }
}

/// Each change of a definition from the span's start to the log's end, and whether it lies after the span.
fn steps_since(log: &Log, span: &Span) -> Result<Vec<(TableStep, bool)>> {
    let (mut reader, mut steps) = (ChangeReader::open(log, span.entries.start)?, Vec::new());
    while let Some(entry) = reader.skip_entry()? {
        let of_remark = |remark| match remark {
            Remark::Marked { change } | Remark::Redefined { change, .. } => change.tables,
            _ => Vec::new(),
        };
        let more = match entry.note.detail {
            Detail::Schema(schema) => schema.change.tables,
            Detail::Restart(restart) if !restart.begins_anew => restart.change.tables,
            Detail::Remarks(remarks) => remarks.into_iter().flat_map(of_remark).collect(),
            _ => Vec::new(),
        };
        steps.extend(more.into_iter().map(|step| (step, entry.position >= span.entries.end)));
    }
    Ok(steps)
}

/// The tables that were not stored at some time within the span.
fn unstored(definitions: &[Arc<Table>], steps: &[(TableStep, bool)], present: &Catalog) -> Catalog {
    let latest = BTreeMap::from_iter(definitions.iter().map(|table| (&table.name, table.version)));
    let mut unstored = Catalog::default();
    for table in definitions.iter().filter(|table| table.storage == Storage::Nothing) {
        let version = Some(table.version);
        let is_in_use = latest[&table.name] == table.version && present.table(&table.name).is_some();
        let is_too_new =
            steps.iter().any(|(step, is_later)| *is_later && step.after == version && step.before != version);
        if !is_too_new && (is_in_use || steps.iter().any(|(step, _)| step.before == version)) {
            unstored.insert(Arc::clone(table));
        }
    }
    unstored
}

/// DDL that leaves the columns, the keys and the rows as they are, such as a new index, is no obstacle.
fn require_same_tables(log: &Log, survey: &Survey, steps: &[(TableStep, bool)], present: &Catalog) -> Result<()> {
    let require_same = |ours: &Table, theirs: Option<&Arc<Table>>, keeps_rows: bool| {
        let difference = theirs.map_or(Some("it is gone".into()), |theirs| ours.difference(theirs));
        let difference = difference.or((!keeps_rows).then(|| "its rows were replaced or removed".into()));
        difference
            .map_or(Ok(()), |it| Err(refusal(Kind::Drift, &ours.name, &format!("has been changed by DDL since: {it}"))))
    };
    survey.tables.values().try_for_each(|(table, _)| require_same(table, present.table(&table.name), true))?;
    for (step, _) in steps {
        let [before, after] = [step.before, step.after].map(|version| version.map(|it| log.table(it)).transpose());
        if let Some(before) = before?.filter(|it| survey.tables.contains_key(&it.name)) {
            require_same(&before, after?.as_ref(), step.rows == RowFate::unchanged(before.columns.len()))?;
        }
    }
    Ok(())
}

/// The lines that name the triggers which the script will fire. There are none if it is known to fire none.
fn triggers(source: &mut Connection, grants: &Grants, survey: &Survey) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for (name, (_, counts)) in &survey.tables {
        let rows = source.rows(&format!(
            "SELECT trigger_name, action_timing, event_manipulation FROM information_schema.triggers \
             WHERE event_object_schema = {} AND event_object_table = {} ORDER BY 1",
            quote_text(&name.database),
            quote_text(&name.table)
        ))?;
        for [trigger, timing, events] in rows.iter().map(|row| [0, 1, 2].map(|at| row.text(at))) {
            if REVERSALS.iter().zip(counts).any(|(event, &count)| count > 0 && events.contains(event)) {
                lines.push(format!(
                    "The trigger {} will fire {timing} {events} on {}.",
                    label(&trigger),
                    table_label(name)
                ));
            }
        }
        if !grants.covers("TRIGGER", &name.database) {
            let name = table_label(name);
            lines.push(format!(
                "Triggers on {name} may fire. To see them, give --source a user with the TRIGGER privilege."
            ));
        }
    }
    Ok(lines)
}

/// Rows events in a temporary file, to be read from the last to the first.
struct Spool(TempFile);

impl Spool {
    const TRAILER_BYTES: usize = 13;

    fn push(&mut self, shape: usize, rows: &Rows<'_>) -> Result<()> {
        let (length, shape) = ((rows.images.len() as u64).to_le_bytes(), (shape as u32).to_le_bytes());
        [rows.images, &length, &shape, &[rows.operation as u8]].iter().try_for_each(|bytes| self.0.write(bytes))
    }

    fn read_backwards(self, mut visit: impl FnMut(usize, Operation, &[u8]) -> Result<()>) -> Result<()> {
        let file: File = self.0.finish()?;
        let (mut end, mut images, mut trailer) =
            (scratch(file.metadata())?.len(), Vec::new(), [0; Self::TRAILER_BYTES]);
        let mut read_before = |buffer: &mut [u8]| {
            let Some(start) = end.checked_sub(buffer.len() as u64) else { return Ok(false) };
            end = start;
            scratch(file.read_exact_at(buffer, start)).map(|()| true)
        };
        while read_before(&mut trailer)? {
            let mut fields = Bytes(&trailer);
            images.resize(fields.u64()? as usize, 0);
            read_before(&mut images)?;
            visit(fields.u32()? as usize, OPERATIONS[usize::from(fields.u8()?)], &images)?;
        }
        Ok(())
    }
}

/// Prints the script, and nothing if it refuses. `source` is only asked for definitions.
pub fn undo((log, span): (&Log, &Span), options: &UndoOptions, source: &mut Connection, out: impl Write) -> Result<()> {
    span.lost_start.clone().map_or(Ok(()), Err)?;
    if let Some(end) = &span.early_end
        && *end != source.binlog_status()?.position
    {
        return Err(Error::new(Kind::Connection, format!("the log ends at {end}, and the range may go on after that"))
            .remedy("let fkrelay catch up with the source, and try again"));
    }
    let dialect = Dialect::load(source)?;
    let present = catalog::load_with_opaque(source, &dialect)?;
    // A table that the log does not define, as when fkrelay's user cannot see it, counts as not stored.
    let unseen = present.tables().map(|table| Arc::new(Table { storage: Storage::Nothing, ..Table::clone(table) }));
    let definitions = Vec::from_iter(unseen.chain(log.definitions()?));
    let skipped = options.skipped_tables.iter().map(|name| Ok(table_named(&definitions, name)?.name.clone()));
    let (skipped, steps) = (skipped.collect::<Result<_>>()?, steps_since(log, span)?);
    let mut survey = Survey { skipped, unstored: unstored(&definitions, &steps, &present), ..Survey::default() };
    let (mut spool, mut has_rows) = (Spool(TempFile::new()?), false);
    walk(log, span, |entry, finding| {
        let outcome = match finding {
            Finding::Rows(rows) => survey.take(&rows).and_then(|shape| {
                has_rows |= shape.is_some();
                shape.map_or(Ok(()), |shape| spool.push(shape, &rows))
            }),
            Finding::Flaw(flaw) => survey.refuse(&flaw),
            Finding::EndOfEntry if std::mem::take(&mut has_rows) => {
                survey.ends[usize::from(survey.transactions > 0)] = describe(entry);
                survey.transactions += 1;
                Ok(())
            }
            Finding::EndOfEntry => Ok(()),
        };
        outcome.map_err(|error| error.at(format!("cannot undo {}", describe(entry))))
    })?;
    if survey.transactions == 0 {
        return Err(
            Error::config("the log has no row changes there").remedy("find the transaction with `fkrelay history`")
        );
    }
    require_same_tables(log, &survey, &steps, &present)?;
    let grants = Grants::load(source)?;
    let triggers = triggers(source, &grants, &survey)?;
    let unseen =
        "This user has no SELECT ON *.*, so children in databases that it cannot see are neither restored nor checked.";
    let warnings = Vec::from_iter(triggers.iter().cloned().chain((!grants.is_global("SELECT")).then(|| unseen.into())));
    warnings.iter().for_each(|line| tracing::warn!("{line}"));

    let mut script = Script::new(&present, &survey.shapes, options)?;
    spool.read_backwards(|at, operation, images| {
        let changes = RowChanges::new(&survey.shapes[at].layout, operation, images).collect::<Result<Vec<_>>>()?;
        changes.into_iter().rev().try_for_each(|change| script.reverse(at, change))
    })?;
    for name in survey.tables.keys() {
        script.require_same_columns(source, name)?;
    }
    // The server works generated columns out anew, and a trigger can change any row.
    let is_doubted = |shape: &Shape| !triggers.is_empty() || !shape.computed.is_empty();
    if survey.shapes.iter().any(is_doubted) {
        walk(log, span, |_, finding| {
            let Finding::Rows(rows) = finding else { return Ok(()) };
            let shape = survey.shapes.iter().position(|it| it.is_of(&rows) && is_doubted(it));
            shape.map_or(Ok(()), |at| rows.changes().try_for_each(|change| script.verify(at, change?)))
        })?;
    }
    let (mut out, files) = (BufWriter::new(out), script.finish()?);
    out.write_all(header(&survey, options, warnings).as_bytes()).map_err(unwritable)?;
    files
        .into_iter()
        .try_for_each(|mut file| io::copy(&mut file, &mut out).map(drop))
        .and_then(|()| out.flush())
        .map_err(unwritable)
}

fn header(survey: &Survey, options: &UndoOptions, warnings: Vec<String>) -> String {
    let mut lines =
        vec![format!("This script by `fkrelay undo` reverses {}:", counted(survey.transactions, "transaction"))];
    lines.push(match &survey.ends {
        [only, none] if none.is_empty() => format!("  {only}"),
        [first, last] => format!("  from {first} to {last}"),
    });
    for (name, (_, counts)) in &survey.tables {
        let counts = REVERSALS.iter().zip(counts).filter(|(_, count)| **count > 0);
        lines.extend(counts.map(|(verb, count)| format!("  {verb} {}: {}", table_label(name), counted(count, "row"))));
    }
    lines.extend(survey.skipped.iter().map(|name| format!("It leaves {} as it is.", table_label(name))));
    lines.extend(options.allows_orphans.then(|| "It does not check that rows have their parents.".into()));
    lines.extend(if warnings.is_empty() { vec!["No trigger will fire.".into()] } else { warnings });
    lines.push(
        "It commits only if every check passes. A failed one sets foreign_key_checks to its reason, which is an error."
            .into(),
    );
    lines.iter().map(|line| format!("-- {line}\n")).collect()
}
