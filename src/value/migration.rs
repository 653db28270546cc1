//! Carries rows through an ALTER TABLE, without reading the table again.

use super::convert::{Converted, Converter, from_labels, keeps_cells, recode, string_cell};
use super::encode::{cell_of, parse_integer};
use super::expression::{Cells, Expression};
use super::literal::ask_each;
use super::partial::{PartialRow, filler};
use super::temporal::{Precision, Timestamp};
use crate::binlog::{Cell, RowLayout, Session};
use crate::catalog::{Column, ColumnDefault, ColumnOrigin, ColumnType, Table};
use crate::error::{Error, Result};
use crate::flavor::{Flavor, ServerVersion};
use crate::sql::{Oracle, quote_text};

/// Where one new column's cells come from.
enum Step {
    Copy(usize),
    Convert(usize),
    Constant(Option<Vec<u8>>),
    /// From the row's other new cells.
    Compute(Expression),
    Unknown,
}

pub struct Migration {
    before: Table,
    after: Table,
    layouts: [RowLayout; 2],
    steps: Vec<Step>,
    converter: Converter,
}

impl Migration {
    /// `None` when only the source knows the new rows.
    pub fn plan(
        before: &Table,
        after: &Table,
        origins: &[ColumnOrigin],
        session: &Session,
        version: ServerVersion,
        oracle: &mut Oracle,
    ) -> Result<Option<Self>> {
        let plan = Self::by_cell(before, after, origins, session, version, oracle)?;
        Ok(Some(plan).filter(|plan| !plan.loses_a_column()))
    }

    /// A plan that gives up single cells, and never a row.
    pub(crate) fn by_cell(
        before: &Table,
        after: &Table,
        origins: &[ColumnOrigin],
        session: &Session,
        version: ServerVersion,
        oracle: &mut Oracle,
    ) -> Result<Self> {
        let is_unknown = |origin: &ColumnOrigin| matches!(origin, &ColumnOrigin::Old(at) if at >= before.columns.len());
        if origins.len() != after.columns.len() || origins.iter().any(is_unknown) {
            return Err(Error::internal("a schema change's columns do not fit its tables").at(&after.name));
        }
        let mut this = Self {
            before: before.clone(),
            after: after.clone(),
            layouts: [before.layout(version.flavor)?, after.layout(version.flavor)?],
            steps: Vec::new(),
            converter: Converter::new(session, version.flavor),
        };
        for (at, (column, origin)) in after.columns.iter().zip(origins).enumerate() {
            let step = match (*origin, &column.generated) {
                (ColumnOrigin::Unknown, _) => None,
                (_, Some(generated)) => this.generated(at, Expression::new(&generated.expression, after), origins),
                (ColumnOrigin::Old(old), None) => Some(carried(old, &before.columns[old], column)),
                (ColumnOrigin::Added, None) => this.added(at, session, version.flavor, oracle)?,
            };
            this.steps.push(step.unwrap_or(Step::Unknown));
        }
        for at in 0..this.steps.len() {
            if let Step::Compute(expression) = &this.steps[at]
                && expression.inputs.iter().any(|&input| input >= at && matches!(this.steps[input], Step::Compute(_)))
            {
                this.steps[at] = Step::Unknown;
            }
        }
        Ok(this)
    }

    /// Whether some column is known in no row.
    pub(crate) fn loses_a_column(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Unknown))
    }

    /// The old column whose cells the new `column` has, byte for byte, in every row.
    pub(crate) fn copied_from(&self, column: usize) -> Option<usize> {
        if let Step::Copy(old) = self.steps[column] { Some(old) } else { None }
    }

    /// The old column whose cells give the same keys as the new `column`'s in every row: by `append_exact`, and by
    /// `Keys::append` too. The new cells are known wherever the old ones are.
    pub(crate) fn same_keys_from(&self, column: usize) -> Option<usize> {
        let (Step::Copy(old) | Step::Convert(old)) = self.steps[column] else { return None };
        let (from, to) = (&self.before.columns[old], &self.after.columns[column]);
        let is_same = match (&from.kind, &to.kind) {
            _ if matches!(self.steps[column], Step::Copy(_)) => {
                from.kind.string_collation() == to.kind.string_collation()
            }
            (
                &ColumnType::Integer { bytes: short, unsigned: was },
                &ColumnType::Integer { bytes: long, unsigned: is },
            ) => {
                short < long
                    && (was || !is)
                    && (to.nullable || !from.nullable)
                    && (from.auto_increment || !to.auto_increment)
            }
            _ => false,
        };
        is_same.then_some(old)
    }

    /// The cell that every old row gets in the new `column`, if they all get the same.
    pub(crate) fn constant(&self, column: usize) -> Option<Cell<'_>> {
        if let Step::Constant(cell) = &self.steps[column] { Some(cell.as_deref()) } else { None }
    }

    /// Brings `rows` from the old definition to the new one, with few questions to the source for all of them.
    pub(crate) fn carry(&mut self, rows: &mut [PartialRow], oracle: &mut Oracle) -> Result<()> {
        for row in rows {
            let old = self.layouts[0].split(&row.image)?;
            let (mut cells, mut unknown): (Cells, Vec<usize>) = Default::default();
            for (at, step) in self.steps.iter().enumerate() {
                let cell = match *step {
                    Step::Copy(from) | Step::Convert(from) if row.unknown.contains(&from) => None,
                    Step::Copy(from) => Some(old[from].map(<[u8]>::to_vec)),
                    Step::Convert(from) => {
                        self.convert(from, at, std::slice::from_ref(&old), oracle)?.and_then(|mut cells| cells.pop())
                    }
                    Step::Constant(ref cell) => Some(cell.clone()),
                    Step::Compute(_) => Some(None),
                    Step::Unknown => None,
                };
                unknown.extend(cell.is_none().then_some(at));
                cells.push(cell.unwrap_or_else(|| filler(&self.after.columns[at])));
            }
            for (at, step) in self.steps.iter().enumerate() {
                if let Step::Compute(expression) = step
                    && (expression.inputs.iter().any(|input| unknown.contains(input))
                        || !expression.fill(&self.after, at, std::slice::from_mut(&mut cells), oracle)?)
                {
                    unknown.push(at);
                    cells[at] = filler(&self.after.columns[at]);
                }
            }
            unknown.sort_unstable();
            *row = PartialRow { image: join_row(&self.layouts[1], &cells)?, unknown };
        }
        Ok(())
    }

    /// Whether every image stays as it is.
    pub fn is_identity(&self) -> bool {
        self.layouts[0] == self.layouts[1]
            && self.steps.iter().enumerate().all(|(at, step)| matches!(step, &Step::Copy(old) if old == at))
    }

    /// The new images, in order. `None` if one of them cannot be known exactly.
    pub fn apply(&mut self, images: &[&[u8]], oracle: &mut Oracle) -> Result<Option<Vec<Vec<u8>>>> {
        let old_rows = images.iter().map(|image| self.layouts[0].split(image)).collect::<Result<Vec<_>>>()?;
        let mut rows: Vec<Cells> = vec![vec![None; self.steps.len()]; images.len()];
        for (at, step) in self.steps.iter().enumerate() {
            let cells = match step {
                &Step::Copy(old) => old_rows.iter().map(|row| row[old].map(<[u8]>::to_vec)).collect(),
                &Step::Convert(old) => match self.convert(old, at, &old_rows, oracle)? {
                    Some(cells) => cells,
                    None => return Ok(None),
                },
                Step::Constant(cell) => vec![cell.clone(); rows.len()],
                Step::Compute(_) => continue,
                Step::Unknown => return Ok(None),
            };
            rows.iter_mut().zip(cells).for_each(|(row, cell)| row[at] = cell);
        }
        for (at, step) in self.steps.iter().enumerate() {
            if let Step::Compute(expression) = step
                && !expression.fill(&self.after, at, &mut rows, oracle)?
            {
                return Ok(None);
            }
        }
        rows.iter().map(|row| join_row(&self.layouts[1], row)).collect::<Result<_>>().map(Some)
    }

    /// A generated column keeps its cells if neither it nor anything that it reads has changed.
    fn generated(&self, at: usize, expression: Expression, origins: &[ColumnOrigin]) -> Option<Step> {
        let unchanged = |new: usize| {
            let ColumnOrigin::Old(old) = origins[new] else { return None };
            let (from, to) = (&self.before.columns[old], &self.after.columns[new]);
            let is_recomputed = matches!(self.steps.get(new), Some(Step::Compute(_)));
            let is_same =
                from.kind == to.kind && from.generated == to.generated && (new == at || from.is_named(&to.name));
            (is_same && !is_recomputed && matches!(carried(old, from, to), Step::Copy(_))).then_some(old)
        };
        match unchanged(at).filter(|_| expression.inputs.iter().all(|&input| unchanged(input).is_some())) {
            Some(old) => Some(Step::Copy(old)),
            None => expression.is_repeatable.then_some(Step::Compute(expression)),
        }
    }

    fn added(&self, at: usize, session: &Session, flavor: Flavor, oracle: &mut Oracle) -> Result<Option<Step>> {
        use ColumnType as T;
        let column = &self.after.columns[at];
        let is_moment = matches!(column.kind, T::Date | T::DateTime { .. } | T::Timestamp { .. });
        let is_string = column.kind.string_collation().is_some();
        let converted = match (&column.default, &column.kind) {
            _ if column.auto_increment => None,
            (ColumnDefault::None, _) if column.nullable => return Ok(Some(Step::Constant(None))),
            (ColumnDefault::None, _) => implicit_default(column, flavor).map(Converted::Cell),
            // MySQL ignores an empty default for these, unless it is in parentheses.
            (ColumnDefault::Text(_) | ColumnDefault::Bytes(_), T::Text { .. })
                if flavor == Flavor::MySql && column.nullable =>
            {
                None
            }
            (ColumnDefault::Text(text), _) if text.is_empty() && self.converter.empty_is_null => None,
            (&ColumnDefault::CurrentTimestamp { digits }, T::DateTime { .. } | T::Timestamp { .. }) => {
                let digits = if digits == 0 { Precision::of(column).digits } else { digits };
                now(session, digits.min(Precision::of(column).digits))
                    .and_then(|now| self.converter.convert_moment(&now, true, column))
            }
            (ColumnDefault::CurrentTimestamp { .. }, _) => None,
            (ColumnDefault::Number(zero), _) if is_moment && zero == "0" => {
                implicit_default(column, flavor).map(Converted::Cell)
            }
            (ColumnDefault::Text(text), _) if is_moment => {
                self.converter.convert_moment(text.as_bytes(), false, column)
            }
            (ColumnDefault::Text(text), _) if is_string => recode(text.as_bytes(), "utf8mb4", column),
            (ColumnDefault::Bytes(bytes), _) if is_string => recode(bytes, "binary", column),
            (ColumnDefault::Text(text), T::Enum { .. } | T::Set { .. }) => {
                from_labels(column, text.as_bytes()).map(Converted::Cell)
            }
            (ColumnDefault::Bytes(bytes), T::Bit { .. }) => cell_of(column, bytes).map(Converted::Cell),
            (ColumnDefault::Number(text), T::Bit { .. }) => {
                let number = parse_integer(text.as_bytes()).and_then(|number| u64::try_from(number).ok());
                number.and_then(|number| cell_of(column, &number.to_be_bytes())).map(Converted::Cell)
            }
            (ColumnDefault::Number(text) | ColumnDefault::Text(text), T::Year) => {
                cell_of(column, text.as_bytes()).map(Converted::Cell)
            }
            (ColumnDefault::Bytes(_), _) => None,
            (ColumnDefault::Text(text), _) => return self.computed(at, &quote_text(text), oracle),
            (ColumnDefault::Number(sql) | ColumnDefault::Expression(sql), _) => return self.computed(at, sql, oracle),
        };
        let Some(converted) = converted else { return Ok(None) };
        Ok(self.resolve(column, vec![Some(converted)], oracle)?.and_then(|mut cells| cells.pop()).map(Step::Constant))
    }

    fn computed(&self, at: usize, sql: &str, oracle: &mut Oracle) -> Result<Option<Step>> {
        let expression = Expression::new(sql, &self.after);
        if !expression.inputs.is_empty() {
            return Ok(expression.is_repeatable.then_some(Step::Compute(expression)));
        }
        let mut rows = [vec![None; self.after.columns.len()]];
        Ok(expression.fill(&self.after, at, &mut rows, oracle)?.then(|| Step::Constant(rows[0][at].take())))
    }

    fn convert(&self, old: usize, new: usize, rows: &[Vec<Cell<'_>>], oracle: &mut Oracle) -> Result<Option<Cells>> {
        let (from, to) = (&self.before.columns[old], &self.after.columns[new]);
        let (is_kept, is_numbered) = (keeps_cells(from, to), to.auto_increment && !from.auto_increment);
        let mut converted = Vec::with_capacity(rows.len());
        for row in rows {
            converted.push(match row[old] {
                None if to.nullable && !is_numbered => None,
                None => return Ok(None),
                Some(cell) if is_kept => Some(Converted::Cell(cell.to_vec())),
                Some(cell) => match self.converter.convert(from, cell, to)? {
                    None => return Ok(None),
                    known => known,
                },
            });
        }
        let is_zero = |cell: &Vec<u8>| cell.iter().all(|&byte| byte == 0);
        Ok(self.resolve(to, converted, oracle)?.filter(|cells| !(is_numbered && cells.iter().flatten().any(is_zero))))
    }

    /// Puts all the open questions to the source at once.
    fn resolve(&self, to: &Column, converted: Vec<Option<Converted>>, oracle: &mut Oracle) -> Result<Option<Cells>> {
        let questions = converted.iter().filter_map(|cell| match cell {
            Some(Converted::Ask(sql)) => Some(sql.clone()),
            _ => None,
        });
        let Some(answers) = ask_each(&questions.collect::<Vec<_>>(), oracle)? else { return Ok(None) };
        let mut answers = answers.into_iter();
        let cells = converted.into_iter().map(|cell| match cell {
            None => Some(None),
            Some(Converted::Cell(cell)) => Some(Some(cell)),
            Some(Converted::Ask(_)) => self.converter.finish(to, &answers.next()??).map(Some),
        });
        Ok(cells.collect())
    }
}

fn carried(old: usize, from: &Column, to: &Column) -> Step {
    let needs_check = (from.nullable && !to.nullable) || (to.auto_increment && !from.auto_increment);
    if keeps_cells(from, to) && !needs_check { Step::Copy(old) } else { Step::Convert(old) }
}

/// The statement's `NOW(digits)` in UTC.
fn now(session: &Session, digits: u8) -> Option<Vec<u8>> {
    let micros = if digits == 0 { 0 } else { session.microseconds? };
    let mut text = Vec::new();
    Timestamp { seconds: session.timestamp, micros }.to_utc().write(digits, &mut text);
    Some(text)
}

/// What existing rows get in a NOT NULL column without a default.
fn implicit_default(column: &Column, flavor: Flavor) -> Option<Vec<u8>> {
    match column.kind {
        ColumnType::Char { .. } | ColumnType::VarChar { .. } | ColumnType::Text { .. } => string_cell(column, b""),
        ColumnType::Integer { .. } | ColumnType::Float | ColumnType::Double => cell_of(column, b"0"),
        ColumnType::Decimal { .. } | ColumnType::Set { .. } => cell_of(column, b"0"),
        ColumnType::Enum { .. } => cell_of(column, b"1"),
        ColumnType::Bit { .. } => cell_of(column, b""),
        ColumnType::Year => cell_of(column, b"0000"),
        ColumnType::Date => cell_of(column, b"0000-00-00"),
        ColumnType::Time { .. } => cell_of(column, b"00:00:00"),
        ColumnType::DateTime { .. } | ColumnType::Timestamp { .. } => cell_of(column, b"0000-00-00 00:00:00"),
        ColumnType::Json | ColumnType::Uuid | ColumnType::Inet4 | ColumnType::Inet6 => Some(Vec::new()),
        ColumnType::Geometry { .. } => (flavor == Flavor::MariaDb).then(Vec::new),
        ColumnType::Vector { .. } => None,
    }
}

pub fn split_row(layout: &RowLayout, image: &[u8]) -> Result<Cells> {
    Ok(layout.split(image)?.into_iter().map(|cell| cell.map(<[u8]>::to_vec)).collect())
}

pub fn join_row(layout: &RowLayout, row: &Cells) -> Result<Vec<u8>> {
    let mut image = Vec::new();
    layout.join(&row.iter().map(Option::as_deref).collect::<Vec<_>>(), &mut image)?;
    Ok(image)
}
