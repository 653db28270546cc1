//! Runs one ALTER TABLE, and holds all that `RowConverter` says about it against the server's rows.

use fkrelay::internals::Oracle;
use fkrelay::internals::binlog::{Cell, Event, QueryEvent, Session};
use fkrelay::internals::catalog::ddl::{Effect, Statement, interpret};
use fkrelay::internals::catalog::{Catalog, Column, ColumnOrigin, RowFate, Table};
use fkrelay::internals::value::{Keys, PartialRow, RowConverter, append_exact, canonical_cell, filler};

use super::probe::{Probe, attempt};
use crate::harness::Brand;

#[derive(Debug, Default)]
pub struct Outcome {
    pub rows: usize,
    /// The number of cells that were called unknown.
    pub unknown: usize,
    /// Whether `same_keys_from` and `copied_from` have an answer for every column.
    pub keeps_keys: bool,
    pub copies: bool,
    /// Wrong cells and broken promises.
    pub faults: Vec<String>,
}

/// A server with the table `t`, whose first column is `id`.
pub struct Subject {
    pub probe: Probe,
    pub oracle: Oracle,
    keys: Keys,
}

/// A table's definition and rows at one moment.
struct State {
    table: Table,
    images: Vec<Vec<u8>>,
}

impl Subject {
    pub fn start(brand: Brand) -> Self {
        let probe = Probe::start(brand);
        Self { oracle: probe.oracle(), keys: Keys::new(probe.oracle(), probe.version), probe }
    }

    /// Returns whether the server took the rows.
    pub fn create(&mut self, columns: &str, rows: &str) -> bool {
        let sql = &mut self.probe.sql;
        sql.run("SET sql_mode = 'ALLOW_INVALID_DATES'; DROP TABLE IF EXISTS t");
        sql.run(&format!("CREATE TABLE t (id INT PRIMARY KEY, {columns})"));
        attempt(sql, &format!("INSERT INTO t VALUES {rows}"))
    }

    /// `None` if the server refuses the change.
    pub fn alter(&mut self, mode: &str, change: &str) -> Option<Outcome> {
        let table = self.probe.table("t");
        let before = State { images: self.probe.snapshot(&table), table };
        let (mut session, sql) = (Session::default(), format!("ALTER TABLE t {change}"));
        let note_session = |event: &Event<'_>| {
            if QueryEvent::is_kind(event.header.kind) {
                session = QueryEvent::parse(event).unwrap().session().unwrap();
            }
        };
        let logged = self.probe.log(&format!("SET sql_mode = {mode}; {sql}"), note_session);
        // A virtual column may be accepted and then fail to compute.
        logged.and_then(|()| self.probe.reader.execute("SELECT * FROM t")).ok()?;

        let mut catalog = Catalog::default();
        catalog.set_database("app", Some(before.table.collation.clone()));
        catalog.insert(before.table.clone().into());
        let statement = Statement { sql: sql.as_bytes(), database: "app", session: &session };
        let mut outcome = Outcome { rows: before.images.len(), ..Outcome::default() };
        let (table, fate) = match interpret(&catalog, &self.probe.dialect, &statement, &mut self.oracle).unwrap() {
            Effect::Schema { change, .. } => {
                (Table::clone(change.tables[0].after.as_ref().unwrap()), change.tables[0].rows.clone())
            }
            _ => (
                before.table.clone(),
                RowFate::Carried((0..before.table.columns.len()).map(ColumnOrigin::Old).collect()),
            ),
        };
        let RowFate::Carried(origins) = fate else { return Some(Outcome { unknown: outcome.rows, ..outcome }) };
        let after = State { images: self.probe.snapshot(&table), table };
        assert_eq!(before.images.len(), after.images.len(), "{sql}");
        let (version, oracle) = (self.probe.version, &mut self.oracle);
        let mut plan = RowConverter::new(&before.table, &after.table, &origins, &session, version, oracle).unwrap();
        let columns = || 0..after.table.columns.len();
        outcome.keeps_keys = columns().all(|at| plan.same_keys_from(at).is_some());
        outcome.copies = columns().all(|at| plan.copied_from(at).is_some());
        let rows = self.check_rows(&mut plan, &before, &after, None, &mut outcome.faults);
        outcome.unknown = rows.iter().map(|row| row.unknown.len()).sum();
        self.check_promises(&plan, &before, &after, &rows, &mut outcome.faults);
        self.check_rows(&mut plan, &before, &after, Some(1), &mut outcome.faults);
        Some(outcome)
    }

    /// Carries the rows, without the old column `withheld`, and compares each cell that is called known.
    fn check_rows(
        &mut self,
        plan: &mut RowConverter,
        before: &State,
        after: &State,
        withheld: Option<usize>,
        faults: &mut Vec<String>,
    ) -> Vec<PartialRow> {
        let [old_layout, layout] = [before, after].map(|state| state.table.layout(self.probe.version.flavor).unwrap());
        let stand_in = withheld.map(|at| (at, filler(&before.table.columns[at])));
        let partial = |image: &Vec<u8>| {
            let (mut cells, mut row) = (old_layout.split(image).unwrap(), PartialRow::default());
            if let Some((at, cell)) = &stand_in {
                (cells[*at], row.unknown) = (cell.as_deref(), vec![*at]);
            }
            old_layout.join(&cells, &mut row.image).unwrap();
            row
        };
        let given: Vec<PartialRow> = before.images.iter().map(partial).collect();
        let mut rows = given.clone();
        plan.carry(&mut rows, &mut self.oracle).unwrap();
        if plan.is_identity() && rows != given {
            faults.push("an identity changed a row".into());
        }
        for ((row, theirs), old) in rows.iter().zip(&after.images).zip(&before.images) {
            let cells = layout.split(&row.image).unwrap().into_iter().zip(layout.split(theirs).unwrap());
            for (at, (column, (ours, theirs))) in after.table.columns.iter().zip(cells).enumerate() {
                let stand_in = filler(column);
                let wanted = if row.unknown.contains(&at) { stand_in.as_deref() } else { theirs };
                if canonical(column, ours) != canonical(column, wanted) {
                    let (ours, wanted) = (canonical(column, ours), canonical(column, wanted));
                    let old = self.probe.describe(&before.table, old);
                    faults.push(format!("{} is {ours:.60}, not {wanted:.60}, from {:.60}", column.name, old[1]));
                }
            }
        }
        rows
    }

    fn check_promises(
        &mut self,
        plan: &RowConverter,
        before: &State,
        after: &State,
        rows: &[PartialRow],
        faults: &mut Vec<String>,
    ) {
        let [old_layout, layout] = [before, after].map(|state| state.table.layout(self.probe.version.flavor).unwrap());
        for ((old, new), row) in before.images.iter().zip(&after.images).zip(rows) {
            let (old, new) = (old_layout.split(old).unwrap(), layout.split(new).unwrap());
            for (at, column) in after.table.columns.iter().enumerate() {
                let is_known = !row.unknown.contains(&at);
                let is_cell = |cell: Cell<'_>| is_known && canonical(column, cell) == canonical(column, new[at]);
                let mut keys = |column: &Column, cell: Cell<'_>| {
                    let (mut exact, mut collated) = (Vec::new(), Vec::new());
                    append_exact(column, cell?, &mut exact);
                    // A compressed cell is not text, and cannot be in an index.
                    if !column.compressed {
                        self.keys.append(column, cell?, &mut collated).unwrap();
                    }
                    Some((exact, collated))
                };
                let has_keys_of =
                    |from: usize| is_known && keys(&before.table.columns[from], old[from]) == keys(column, new[at]);
                let promises = [
                    ("copied_from", plan.copied_from(at).is_none_or(|from| is_cell(old[from]))),
                    ("constant", plan.constant(at).is_none_or(is_cell)),
                    ("same_keys_from", plan.same_keys_from(at).is_none_or(has_keys_of)),
                ];
                let broken = promises.iter().filter(|(_, holds)| !holds);
                faults.extend(broken.map(|(promise, _)| format!("{promise} does not hold for {}", column.name)));
            }
        }
    }
}

fn canonical(column: &Column, cell: Cell<'_>) -> String {
    cell.map_or("NULL".into(), |cell| format!("0x{}", hex::encode(canonical_cell(column, cell).unwrap())))
}
