//! The SQL that reverses row changes, for a `mysql` client that may go on after an error or a lost connection.
//!
//! Plain SQL cannot raise an error on a condition. So each *check* sets `foreign_key_checks` to `OFF`, as it is
//! already, or else to a sentence, which the server refuses and quotes. A check that passes also counts `@fkrelay_undo`
//! up, and the script commits only if all have. A new session lacks that variable, and no statement writes there.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::UndoOptions;
use super::orphans::OrphanChecks;
use crate::base::{Error, Kind, Result};
use crate::binlog::{Cell, RowChange, RowLayout};
use crate::catalog::{Catalog, Column, ColumnType, Table, TableName};
use crate::inspect::{label, printable, table_label};
use crate::log::Rows;
use crate::sql::{Connection, quote_name, quote_text, set_sql_mode};
use crate::value::{current_rows, exact_sql, text_sql};

/// Statements stay far below any server's or client's `max_allowed_packet`. A longer value is put together in a
/// variable.
const STATEMENT_BYTES: usize = 256 << 10;
const LONGEST_LITERAL: usize = 32 << 10;
pub(super) const ROWS_AT_ONCE: usize = 200;
const SETTINGS: [&str; 10] = [
    "autocommit",
    "foreign_key_checks",
    "unique_checks",
    "sql_auto_is_null",
    "sql_safe_updates",
    "time_zone",
    "sql_mode",
    "character_set_client",
    "character_set_results",
    "collation_connection",
];

pub(super) fn scratch<T>(outcome: io::Result<T>) -> Result<T> {
    outcome.map_err(|error| {
        Error::new(Kind::DiskFull, format!("cannot use a temporary file: {error}"))
            .remedy("set TMPDIR to a folder with room for the rows and the script")
    })
}

/// A file without a name.
pub(super) struct TempFile(BufWriter<File>);

impl TempFile {
    pub fn new() -> Result<Self> {
        scratch(tempfile::tempfile()).map(|file| Self(BufWriter::new(file)))
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        scratch(self.0.write_all(bytes))
    }

    pub fn finish(self) -> Result<File> {
        let mut file = scratch(self.0.into_inner().map_err(io::IntoInnerError::into_error))?;
        scratch(file.rewind()).map(|()| file)
    }
}

/// Hashes of keys, up to the number that the memory budget allows.
pub(super) struct KeySet {
    pub hashes: FxHashSet<u64>,
    limit: usize,
}

impl KeySet {
    pub fn new(options: &UndoOptions) -> Self {
        Self { hashes: FxHashSet::default(), limit: options.memory_bytes / 128 }
    }

    pub fn insert(&mut self, hash: u64) -> Result<()> {
        self.hashes.insert(hash);
        let cause = || format!("the range changes more than {} keys, which is too many to check", self.limit);
        let too_many = || Error::config(cause()).remedy("raise `memory`, or undo the range in parts, the latest first");
        (self.hashes.len() <= self.limit).then_some(()).ok_or_else(too_many)
    }
}

/// One version of a table, as the rows of some events have it.
pub(super) struct Shape {
    pub table: Arc<Table>,
    pub layout: RowLayout,
    lacks: Vec<usize>,
    /// The columns that a statement can set.
    pub written: Vec<usize>,
    /// The stored generated columns whose cells are known.
    pub computed: Vec<usize>,
    /// Its primary key, without a period. Empty if it has none, or if its cells are not known.
    key: Vec<usize>,
}

impl Shape {
    pub fn of(rows: &Rows<'_>) -> Self {
        let (table, layout, lacks) =
            (Arc::clone(&rows.table.table), rows.table.layout.clone(), rows.lacks.columns.clone());
        let is_period = |at: &usize| table.versioning.is_some_and(|it| [it.start, it.end].contains(at));
        let columns = (0..table.columns.len()).filter(|at| !is_period(at) && !table.columns[*at].is_virtual());
        let (written, computed): (Vec<_>, Vec<_>) = columns.partition(|&at| table.columns[at].generated.is_none());
        let key = Vec::from_iter(table.clustered_columns().into_iter().filter(|at| !is_period(at)));
        let mut this = Self { table, layout, lacks, written, computed: Vec::new(), key: Vec::new() };
        this.computed = computed.into_iter().filter(|&at| this.knows(at)).collect();
        this.key = if key.iter().all(|&at| this.knows(at)) { key } else { Vec::new() };
        this
    }

    pub fn is_of(&self, rows: &Rows<'_>) -> bool {
        self.table.version == rows.table.table.version && self.lacks == rows.lacks.columns
    }

    pub fn knows(&self, column: usize) -> bool {
        self.table.columns[column].left_out.is_none() && !self.lacks.contains(&column)
    }

    /// The columns by which a row is told from others.
    fn identity(&self) -> &[usize] {
        if self.key.is_empty() { &self.written } else { &self.key }
    }

    /// The cells before and after the change.
    fn split<'a>(&self, change: RowChange<'a>) -> Result<[Option<Vec<Cell<'a>>>; 2]> {
        let Some(RowChange { before, after }) = current_rows(&self.table, &self.layout, change)? else {
            return Ok([None, None]);
        };
        let split = |image: Option<&'a [u8]>| image.map(|image| self.layout.split(image)).transpose();
        Ok([split(before)?, split(after)?])
    }

    /// SQL for each cell that is written or computed. Long values join `long`, and stand as their variables.
    fn values<'a>(&self, cells: &[Cell<'a>], long: &mut Vec<Vec<u8>>) -> Result<Vec<String>> {
        let mut values = vec![String::new(); cells.len()];
        for &at in self.written.iter().chain(&self.computed) {
            let column = &self.table.columns[at];
            let mut set_aside = |bytes: &[u8]| {
                (bytes.len() > LONGEST_LITERAL).then(|| {
                    let known = long.iter().position(|other| other == bytes);
                    long.extend(known.is_none().then(|| bytes.to_vec()));
                    format!("@fkrelay_{}", known.unwrap_or(long.len() - 1))
                })
            };
            let place = |error: Error| error.at(format!("{}.{}", table_label(&self.table.name), label(&column.name)));
            values[at] = exact_sql(column, cells[at], &mut set_aside).map_err(place)?;
        }
        Ok(values)
    }

    /// The condition that a row has exactly these values in `columns`.
    fn matching<'a>(&self, columns: impl Iterator<Item = &'a usize>, values: &[String]) -> String {
        let indexed = |at: usize| self.table.indexes.iter().flat_map(|it| &it.parts).any(|it| it.column == Some(at));
        let condition = |&at: &usize| {
            let (column, value) = (&self.table.columns[at], &values[at]);
            let name = quote_name(&column.name);
            let exact = match column.kind {
                _ if value == "NULL" => return format!("{name} IS NULL"),
                ColumnType::Json => return format!("CAST({name} AS BINARY) = CAST({value} AS BINARY)"),
                ColumnType::Geometry { .. } | ColumnType::Vector { .. } => {
                    return format!("HEX({name}) = HEX({value})");
                }
                ColumnType::Set { .. } => format!("CAST({name} AS UNSIGNED) = {value}"),
                // MySQL holds that no FLOAT(M,D) equals a value which rounding has taken out of its range.
                _ if column.float_digits.is_some() => format!("{name} * 1e0 = {value}"),
                // A collation holds different strings equal.
                _ if column.kind.string_collation().is_some() => format!("CAST({name} AS BINARY) = {value}"),
                _ => return format!("{name} = {value}"),
            };
            // An index serves only the plain comparison.
            let is_sought = if self.key.is_empty() { indexed(at) } else { self.key.contains(&at) };
            if is_sought && !value.starts_with('@') { format!("{name} = {value} AND {exact}") } else { exact }
        };
        columns.map(condition).collect::<Vec<_>>().join(" AND ")
    }

    /// SQL for a sentence that ends with the row's name.
    fn naming(&self, reason: &str, values: &[String]) -> String {
        let pair = |&at: &usize| format!(" {}={:.40}", label(&self.table.columns[at].name), printable(&values[at]));
        let row: String = self.identity().iter().take(6).map(pair).collect();
        text_sql(&format!("not undone: {reason}: {}{row}", table_label(&self.table.name)))
    }
}

/// A query for a sentence that names one of the table's rows, called `c`, which meets the condition. NULL if none does.
pub(super) fn finding(table: &Table, columns: &[usize], reason: &str, condition: &str) -> String {
    let shown = |column: &Column| {
        let name = format!("c.{}", quote_name(&column.name));
        let is_binary = matches!(column.kind, ColumnType::Bit { .. })
            || column.kind.string_collation().is_some_and(|it| it.is_binary());
        let text = if is_binary { format!("CONCAT('0x', HEX({name}))") } else { name };
        format!(", {}, LEFT(CONVERT({text} USING utf8mb4), 40)", text_sql(&format!(" {}=", label(&column.name))))
    };
    let row: String = columns.iter().map(|&at| shown(&table.columns[at])).collect();
    let opening = text_sql(&format!("not undone: {reason}: {}", table_label(&table.name)));
    format!("(SELECT CONCAT_WS('', {opening}{row}) FROM {} c WHERE {condition} LIMIT 1 LOCK IN SHARE MODE)", table.name)
}

/// A part of the script.
pub(super) struct Section {
    file: TempFile,
    checks: u64,
}

impl Section {
    fn statement(&mut self, sql: &str) -> Result<()> {
        self.file.write(sql.as_bytes()).and_then(|()| self.file.write(b";\n"))
    }

    fn check(&mut self, outcome: &str) -> Result<()> {
        self.checks += 1;
        self.statement(&format!("SET @fkrelay_undo = @fkrelay_undo + 1, foreign_key_checks = {outcome}"))
    }

    fn require(&mut self, condition: &str, otherwise: &str) -> Result<()> {
        self.check(&format!("IF({condition}, 'OFF', {otherwise})"))
    }

    /// `finding` is SQL for a sentence, or for NULL if all is well.
    pub fn require_none(&mut self, finding: &str) -> Result<()> {
        self.check(&format!("IFNULL({finding}, 'OFF')"))
    }

    fn set_variables(&mut self, long: &[Vec<u8>]) -> Result<()> {
        for (at, bytes) in long.iter().enumerate() {
            let name = format!("@fkrelay_{at}");
            self.statement(&format!("SET {name} = X''"))?;
            for piece in bytes.chunks(STATEMENT_BYTES) {
                self.statement(&format!("SET {name} = CONCAT({name}, X'{}')", hex::encode(piece)))?;
            }
            let reason = format!("'not undone: a value of {} bytes needs a larger max_allowed_packet'", bytes.len());
            self.require(&format!("LENGTH({name}) = {}", bytes.len()), &reason)?;
        }
        Ok(())
    }
}

/// The rows of one INSERT, and the conditions that find their keys.
#[derive(Default)]
struct Insertion {
    shape: usize,
    rows: Vec<String>,
    keys: Vec<String>,
    bytes: usize,
}

pub(super) struct Script<'a> {
    shapes: &'a [Shape],
    changes: Section,
    /// The checks of what all the changes leave.
    end: Section,
    insertion: Insertion,
    orphans: OrphanChecks<'a>,
    /// The rows that the transactions have made, as far as `verify` has got.
    made: KeySet,
}

impl<'a> Script<'a> {
    pub fn new(present: &'a Catalog, shapes: &'a [Shape], options: &UndoOptions) -> Result<Self> {
        let section = || TempFile::new().map(|file| Section { file, checks: 0 });
        let (mut changes, end, orphans) = (section()?, section()?, OrphanChecks::new(present, shapes, options)?);
        changes.statement(&format!("SET {}", SETTINGS.map(|it| format!("@fkrelay_{it} = @@{it}")).join(", ")))?;
        // The mode is not strict, so that it takes all that a table can hold, such as an ENUM's empty value.
        changes.statement(&format!(
            "SET NAMES utf8mb4, autocommit = 0, foreign_key_checks = 0, unique_checks = 1, sql_auto_is_null = 0, \
             sql_safe_updates = 0, time_zone = '+00:00',\n  {}, @fkrelay_undo = 0",
            set_sql_mode("NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES")
        ))?;
        changes.statement("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ;\nSTART TRANSACTION")?;
        Ok(Self { shapes, changes, end, insertion: Insertion::default(), orphans, made: KeySet::new(options) })
    }

    /// To be called with the last change first.
    pub fn reverse(&mut self, at: usize, change: RowChange<'_>) -> Result<()> {
        let (shape, mut long) = (&self.shapes[at], Vec::new());
        let [before, after] = shape.split(change)?;
        let due = self.orphans.note(at, [before.as_deref(), after.as_deref()], &mut self.end)?;
        let [old, new] = [before, after].map(|cells| cells.map(|cells| shape.values(&cells, &mut long)).transpose());
        let (old, new, table) = (old?, new?, &shape.table);
        if !due.is_empty() || !long.is_empty() || new.is_some() || self.insertion.shape != at {
            self.finish_insertion()?;
        }
        due.iter().try_for_each(|finding| self.changes.require_none(finding))?;
        self.changes.set_variables(&long)?;
        let Some(new) = new else { return old.map_or(Ok(()), |old| self.insert(at, old, !long.is_empty())) };
        let action = match old {
            None => format!("DELETE FROM {}", table.name),
            Some(old) if shape.written.iter().all(|&at| old[at] == new[at]) => return Ok(()),
            Some(old) => {
                // A column that is set keeps clear of ON UPDATE CURRENT_TIMESTAMP.
                let is_set = |&&at: &&usize| {
                    old[at] != new[at]
                        || matches!(table.columns[at].kind, ColumnType::Timestamp { .. } | ColumnType::DateTime { .. })
                };
                let set = |&at: &usize| format!("{} = {}", quote_name(&table.columns[at].name), old[at]);
                format!(
                    "UPDATE {} SET {}",
                    table.name,
                    Vec::from_iter(shape.written.iter().filter(is_set).map(set)).join(", ")
                )
            }
        };
        let computed_key = shape.key.iter().filter(|at| shape.computed.contains(at));
        let row = shape.matching(shape.written.iter().chain(computed_key), &new);
        self.changes.statement(&format!("{action} WHERE {row} AND @fkrelay_undo >= 0 LIMIT 1"))?;
        self.changes.require("ROW_COUNT() = 1", &shape.naming("this row has changed since or is gone", &new))
    }

    fn insert(&mut self, at: usize, mut values: Vec<String>, is_alone: bool) -> Result<()> {
        let (shape, insertion) = (&self.shapes[at], &mut self.insertion);
        let equal = |&at: &usize| format!("{} = {}", quote_name(&shape.table.columns[at].name), values[at]);
        insertion
            .keys
            .extend((!shape.key.is_empty()).then(|| Vec::from_iter(shape.key.iter().map(equal)).join(" AND ")));
        if let (true, Some(&first)) = (insertion.rows.is_empty(), shape.written.first()) {
            // In a new session the subquery has two rows, which is an error.
            values[first] = format!("IF((SELECT 0 UNION SELECT @fkrelay_undo IS NULL), NULL, {})", values[first]);
        }
        let row = Vec::from_iter(shape.written.iter().map(|&at| &*values[at])).join(", ");
        (insertion.shape, insertion.bytes) = (at, insertion.bytes + row.len());
        insertion.rows.push(format!("\n  ({row})"));
        let is_full = insertion.rows.len() >= ROWS_AT_ONCE || insertion.bytes >= STATEMENT_BYTES;
        if is_full || is_alone { self.finish_insertion() } else { Ok(()) }
    }

    fn finish_insertion(&mut self) -> Result<()> {
        let Insertion { shape, rows, keys, .. } = std::mem::take(&mut self.insertion);
        if rows.is_empty() {
            return Ok(());
        }
        let Shape { table, written, key, .. } = &self.shapes[shape];
        if !keys.is_empty() {
            self.changes.require_none(&finding(table, key, "a row has this key again", &keys.join(" OR ")))?;
        }
        let columns = Vec::from_iter(written.iter().map(|&at| quote_name(&table.columns[at].name))).join(", ");
        self.changes.statement(&format!("INSERT INTO {} ({columns}) VALUES{}", table.name, rows.join(",")))?;
        let reason = text_sql(&format!("not undone: rows could not be put back into {}", table_label(&table.name)));
        self.changes.require(&format!("ROW_COUNT() = {}", rows.len()), &reason)
    }

    /// To be called with the first change first. It checks that each row ends as it was before all of them.
    pub fn verify(&mut self, at: usize, change: RowChange<'_>) -> Result<()> {
        let (shape, mut long) = (&self.shapes[at], Vec::new());
        let [before, after] = shape.split(change)?;
        let hash = |cells: &[Cell<'_>]| {
            hash_of((&shape.table.name, Vec::from_iter(shape.identity().iter().map(|&at| cells[at]))))
        };
        if let Some(before) = before.filter(|cells| !self.made.hashes.contains(&hash(cells))) {
            let values = shape.values(&before, &mut long)?;
            let row = shape.matching(shape.written.iter().chain(&shape.computed), &values);
            let reason = shape.naming("a trigger or a generated column has changed this row", &values);
            self.end.set_variables(&long)?;
            self.end.require(&format!("EXISTS (SELECT 1 FROM {} WHERE {row})", shape.table.name), &reason)?;
        }
        after.map_or(Ok(()), |after| self.made.insert(hash(&after)))
    }

    /// A column that has been narrowed since the script was made would cut values without an error.
    pub fn require_same_columns(&mut self, source: &mut Connection, name: &TableName) -> Result<()> {
        let query = |quote: fn(&str) -> String| {
            format!(
                "SELECT SUM(CRC32(CONCAT_WS(' ', HEX(column_name), HEX(column_type), HEX(is_nullable), HEX(collation_name)))) \
                 FROM information_schema.columns WHERE table_schema = {} AND table_name = {}",
                quote(&name.database),
                quote(&name.table)
            )
        };
        let sum: u64 = source.row(&query(quote_text))?.number(0)?;
        let reason =
            text_sql(&format!("not undone: {} has been altered since this script was made", table_label(name)));
        self.end.require(&format!("({}) = {sum}", query(text_sql)), &reason)
    }

    /// The script's parts, in order.
    pub fn finish(mut self) -> Result<[File; 2]> {
        self.finish_insertion()?;
        self.orphans.finish(&mut self.end)?;
        let has_passed = format!("@fkrelay_undo = {}", self.changes.checks + self.end.checks);
        self.end.statement(&format!(
            "SET @fkrelay_end = IF({has_passed}, 'COMMIT', 'ROLLBACK');\n\
             PREPARE fkrelay_end FROM @fkrelay_end;\n\
             EXECUTE fkrelay_end;\n\
             SELECT IF(@fkrelay_end = 'COMMIT' AND ROW_COUNT() = 0, 'undone', 'not undone') AS outcome;\n\
             ROLLBACK;\n\
             SET @fkrelay_undo = NULL, {}",
            SETTINGS.map(|it| format!("{it} = @fkrelay_{it}")).join(", ")
        ))?;
        Ok([self.changes.file.finish()?, self.end.file.finish()?])
    }
}

pub(super) fn hash_of(value: impl std::hash::Hash) -> u64 {
    std::hash::BuildHasher::hash_one(&xxhash_rust::xxh3::Xxh3DefaultBuilder, value)
}
