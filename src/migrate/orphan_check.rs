//! Making sure that no row lacks its parent when a new key comes into force.
//!
//! The key's index is searched in chunks. After that, each value that is written on either side is a *suspect*, and is
//! looked at again: the last ones under the lock, just before the key is added. Until then the key refuses no write.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::copy_table;
use super::copying::Copying;
use super::phases::LOOK_EVERY;
use super::plan::{MovedKey, Plan};
use super::rounds::CHUNK_TIME;
use super::session::WriteSession;
use crate::base::{Error, Kind, Result, crash};
use crate::catalog::{ColumnType, Dialect, Table, TableName};
use crate::chunk::{ChunkKey, FIRST_CHUNK_ROWS, Walk, next_chunk_rows, select_rows};
use crate::inspect::counted;
use crate::log::{RowKey, row_key};
use crate::sql::{Connection, quote_name};

/// An application without keys may delete a parent a moment before its children.
const PATIENCE: Duration = Duration::from_secs(1);
const VALUES_AT_ONCE: usize = 100;
const MOST_NAMED: usize = 20;

/// The search for one new key's orphans.
#[derive(Clone)]
pub(super) struct OrphanCheck {
    key: MovedKey,
    /// The child, or its copy, with only the key's columns and its index.
    pub child: Table,
    /// The same with only the columns that tell its rows apart.
    pub rows: Table,
    parent: Table,
    pub is_secret: bool,
    /// Each value with the first and the last time at which it was found to have orphans.
    suspects: BTreeMap<RowKey, Option<(Instant, Instant)>>,
}

impl OrphanCheck {
    pub fn load(session: &mut WriteSession, dialect: &Dialect, plan: &Plan, key: &MovedKey) -> Result<Self> {
        let mut load = |name: &TableName, names: &[String]| {
            let table = copy_table::load(session, dialect, plan.copy_or_itself(name))?;
            let columns = Vec::from_iter(names.iter().filter_map(|name| table.column_index(name)));
            let index = table.indexes.iter().find(|it| columns.len() == names.len() && it.begins_with(&columns));
            let keys = index.map(|index| table.reduced_to(Some(index), &columns)).ok_or_else(|| {
                Error::new(Kind::Drift, format!("{name} has lost the index for the key {}", quote_name(&key.name)))
                    .remedy("run the command with --abort, and then start again")
            })?;
            Result::Ok((keys, table.reduced_to(table.clustered_index(), &table.clustered_columns())))
        };
        let ((child, rows), (parent, _)) = (load(&key.child, &key.after.child)?, load(&key.parent, &key.after.parent)?);
        Ok(Self { key: key.clone(), child, rows, parent, is_secret: false, suspects: BTreeMap::new() })
    }

    /// The tables and columns whose written values the log is asked for: the parent's, and the child's unless it has a copy.
    pub fn questions(&self) -> impl Iterator<Item = (TableName, Vec<String>)> {
        let MovedKey { child, parent, before, .. } = &self.key;
        let own = (self.child.name == *child).then(|| (child.clone(), before.child.clone()));
        [(parent.clone(), before.parent.clone())].into_iter().chain(own)
    }

    /// Takes the log's answers to `questions`. What was seen of a parent that has been written since proves nothing.
    pub fn take_answers<T: IntoIterator<Item = RowKey>>(&mut self, answers: &mut impl Iterator<Item = T>) {
        let mut own = answers.take(self.questions().count());
        self.suspects.extend(own.next().into_iter().flatten().map(|value| (value, None)));
        self.suspect(own.flatten());
    }

    fn suspect(&mut self, values: impl Iterator<Item = RowKey>) {
        values.for_each(|value| _ = self.suspects.entry(value).or_default());
    }

    /// Suspects the values of the child's rows that meet `condition`.
    pub fn suspect_rows(&mut self, connection: &mut Connection, condition: &str) -> Result<()> {
        let values = values_from(connection, &self.child, &format!("FROM {} WHERE {condition}", self.child.name))?;
        self.suspect(values.into_iter());
        Ok(())
    }

    pub fn suspects(&self) -> usize {
        self.suspects.len()
    }

    /// Suspects the values without a parent in `rows`, which is what follows FROM.
    fn search(&mut self, connection: &mut Connection, rows: &str) -> Result<()> {
        let values = values_from(connection, &self.child, &self.orphans_sql(rows))?;
        self.suspect(values.into_iter());
        Ok(())
    }

    fn orphans_sql(&self, rows: &str) -> String {
        let (mut own, mut others, mut joins, mut tests) = (Vec::new(), Vec::new(), Vec::new(), String::new());
        for (at, (column, other)) in self.child.columns.iter().zip(&self.parent.columns).enumerate() {
            let name = quote_name(&column.name);
            // A key matches labels by their numbers.
            let as_number =
                if matches!(column.kind, ColumnType::Enum { .. } | ColumnType::Set { .. }) { " + 0" } else { "" };
            others.push(format!("{} AS `~{at}`", quote_name(&other.name)));
            joins.push(format!("`~{at}` = {name}{as_number}"));
            tests += &format!(" AND NOT ({name} <=> NULL)");
            own.push(name);
        }
        let [own, others] = [own, others].map(|list| list.join(", "));
        format!(
            "FROM (SELECT DISTINCT {own} FROM {rows}) `~child` LEFT JOIN (SELECT {others} FROM {}) `~parent` ON {} \
             WHERE `~0` <=> NULL{tests}",
            self.parent.name,
            joins.join(" AND ")
        )
    }

    /// Clears the suspects that have no orphan. It uses no join, which LOCK TABLES would forbid for a table with itself.
    pub fn look_again(&mut self, connection: &mut Connection) -> Result<()> {
        self.suspects.retain(|value, _| value.iter().all(|part| part != "NULL"));
        for batch in Vec::from_iter(std::mem::take(&mut self.suspects)).chunks(VALUES_AT_ONCE) {
            let mut left = batch.to_vec();
            for (table, stays_if_found) in [(&self.parent, false), (&self.child, true)] {
                let mut found = which_exist(connection, table, left.iter().map(|(value, _)| value))?.into_iter();
                left.retain(|_| found.next() == Some(stays_if_found));
            }
            let now = Instant::now();
            self.suspects
                .extend(left.into_iter().map(|(value, seen)| (value, Some((seen.map_or(now, |it| it.0), now)))));
        }
        Ok(())
    }

    /// To be called when the log has been read up to the present.
    pub fn require_no_orphans(&self, connection: &mut Connection) -> Result<()> {
        if !self.suspects.values().flatten().any(|(first, last)| *last - *first >= PATIENCE) {
            return Ok(());
        }
        let cause = format!("the key {} cannot be added: {}", quote_name(&self.key.name), self.describe(connection)?);
        let mut of_users_tables = self.clone();
        of_users_tables.follow_swap();
        let query = of_users_tables.orphans_sql(&self.key.child.to_string());
        Err(Error::new(Kind::Source, cause).remedy(format!(
            "mend those rows, and run the same command again. This lists all such values: SELECT `~child`.* {query}"
        )))
    }

    fn describe(&self, connection: &mut Connection) -> Result<String> {
        let values = Vec::from_iter(self.suspects.iter().filter(|(_, seen)| seen.is_some()).map(|(value, _)| value));
        let mut text = format!(
            "rows of {} refer to at least {} missing from {}",
            self.key.child,
            counted(values.len() as u64, "value"),
            self.key.parent
        );
        for value in values.into_iter().take(if self.is_secret { 0 } else { MOST_NAMED }) {
            let condition = has_value(&self.child, value);
            text += &format!("\n  {condition:.500}");
            if !self.rows.columns.is_empty() {
                let rest = format!("FROM {} WHERE {condition} LIMIT 3", self.child.name);
                for row in values_from(connection, &self.rows, &rest)? {
                    text += &format!("; in the row where {:.500}", has_value(&self.rows, &row));
                }
            }
        }
        Ok(text)
    }

    /// Takes the names that the copies have after the cut-over.
    fn follow_swap(&mut self) {
        (self.child.name, self.parent.name) = (self.key.child.clone(), self.key.parent.clone());
    }
}

fn has_value(table: &Table, value: &RowKey) -> String {
    let parts = table.columns.iter().zip(value).map(|(column, part)| format!("{} = {part}", quote_name(&column.name)));
    Vec::from_iter(parts).join(" AND ")
}

fn values_from(connection: &mut Connection, table: &Table, rest: &str) -> Result<Vec<RowKey>> {
    let mut values = Vec::new();
    select_rows(connection, table, rest, |cells, _| row_key(table, cells, 0..cells.len()).map(|it| values.push(it)))?;
    Ok(values)
}

fn which_exist<'a>(
    connection: &mut Connection,
    table: &Table,
    values: impl Iterator<Item = &'a RowKey>,
) -> Result<Vec<bool>> {
    let tests = Vec::from_iter(values.map(|value| has_value(table, value)));
    if tests.is_empty() {
        return Ok(Vec::new());
    }
    let row = connection.row(&format!(
        "SELECT MAX({}) FROM {} WHERE {}",
        tests.join("), MAX("),
        table.name,
        tests.join(" OR ")
    ))?;
    Ok((0..tests.len()).map(|at| row.text(at) == "1").collect())
}

impl Copying<'_> {
    /// Searches all rows for each new key, and fails if some stay without a parent.
    pub fn check_keys(&mut self, session: &mut WriteSession, plan: &Plan) -> Result<()> {
        self.search_all(session, plan, |this, session| {
            this.steering.wait(session, this.stop)?;
            this.catch_up(session, plan)
        })?;
        let began = Instant::now();
        while self.suspects() > 0 && began.elapsed() < 2 * PATIENCE {
            self.catch_up(session, plan)?;
            self.stop.sleep(LOOK_EVERY)?;
        }
        Ok(())
    }

    /// Once the keys are in force. Returns the error that names orphans whose writes the binlog lacks, if there are any.
    pub fn find_late_orphans(&mut self, session: &mut WriteSession, plan: &Plan) -> Result<Option<Error>> {
        self.checks.iter_mut().for_each(OrphanCheck::follow_swap);
        self.search_all(session, plan, |this, _| this.stop.check())?;
        for check in &mut self.checks {
            check.look_again(&mut session.main)?;
            if check.suspects() > 0 {
                let found = check.describe(&mut session.main)?;
                let cause = format!("the key is added, but writes that the binlog lacks came just before: {found}");
                return Ok(Some(Error::new(Kind::Gap, cause).remedy("mend those rows; `fkrelay orphans` lists all")));
            }
        }
        Ok(None)
    }

    /// `between` is called after each chunk.
    fn search_all(
        &mut self,
        session: &mut WriteSession,
        plan: &Plan,
        mut between: impl FnMut(&mut Self, &mut WriteSession) -> Result<()>,
    ) -> Result<()> {
        for at in 0..self.checks.len() {
            let (table, rows) =
                (self.checks[at].child.clone(), plan.changing(&self.checks[at].key.child).map_or(0, |it| it.rows));
            let mut pass = self.reporter.begin_quietly("looking for orphans", rows);
            if let Some(key) = ChunkKey::rough(&table) {
                let (walk, mut ends, mut chunk_rows) =
                    (Walk { table: &table, key: &key }, Vec::new(), FIRST_CHUNK_ROWS);
                loop {
                    let (began, size) = (Instant::now(), chunk_rows.clamp(1, self.steering.chunk_rows()));
                    let range = walk.next_range(&mut self.workers[0], ends.last().cloned(), size)?;
                    let rows = format!("{} WHERE {}", walk.source(), walk.condition(&range)?);
                    self.checks[at].search(&mut self.workers[0], &rows)?;
                    chunk_rows = next_chunk_rows(size, began.elapsed(), CHUNK_TIME);
                    crash::point("migrate-chunk-searched");
                    between(self, session)?;
                    let Some(end) = range.up_to else { break };
                    pass.show(end.rows, self.checks.len() - at);
                    ends.push(end);
                }
                if self.workers[0].in_one_read(|worker| walk.is_covered(worker, &ends))? {
                    continue;
                }
            }
            self.checks[at].search(&mut self.workers[0], &table.name.to_string())?;
            between(self, session)?;
        }
        Ok(())
    }
}
