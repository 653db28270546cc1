//! Carries rows through an ALTER TABLE, without reading the table again.

use super::convert::{Converted, Converter};
use super::expression::Expression;
use super::partial::{PartialRow, Slot, filler};
use super::questions::Questions;
use crate::base::{Error, Result, ServerVersion};
use crate::binlog::{Bytes, Cell, RowLayout, Session};
use crate::catalog::{Column, ColumnOrigin, Table};
use crate::sql::Oracle;

/// Where one new column's cells come from.
pub(super) enum CellSource {
    Copy(usize),
    Convert(usize),
    /// The same cell in every row, or one that is known in none.
    Constant(Slot<'static>),
    /// From the row's other new cells.
    Compute(Expression),
}

/// What one statement does to the rows of one table.
pub struct RowConverter {
    before: Table,
    after: Table,
    layouts: [RowLayout; 2],
    /// One for each new column, as are `fillers`.
    steps: Vec<CellSource>,
    fillers: Vec<Option<Vec<u8>>>,
    converter: Converter,
}

impl RowConverter {
    /// Where only the source knows a value, it gives up that cell, and never a row.
    pub fn new(
        before: &Table,
        after: &Table,
        origins: &[ColumnOrigin],
        session: &Session,
        version: ServerVersion,
        oracle: &mut Oracle,
    ) -> Result<Self> {
        let is_unknown = |origin: &ColumnOrigin| matches!(origin, &ColumnOrigin::Old(at) if at >= before.columns.len());
        if origins.len() != after.columns.len() || origins.is_empty() || origins.iter().any(is_unknown) {
            return Err(Error::internal("a schema change's columns do not fit its tables").at(&after.name));
        }
        let mut this = Self {
            before: before.clone(),
            after: after.clone(),
            layouts: [before.layout(version.flavor)?, after.layout(version.flavor)?],
            steps: Vec::new(),
            fillers: after.columns.iter().map(filler).collect(),
            converter: Converter::new(session, version.flavor),
        };
        for (at, (column, origin)) in after.columns.iter().zip(origins).enumerate() {
            this.steps.push(match (*origin, &column.generated) {
                _ if column.left_out.is_some() => this.left_out(at, *origin, version),
                (ColumnOrigin::Unknown, _) => CellSource::Constant(Slot::Unknown),
                (ColumnOrigin::Old(old), None) if before.columns[old].left_out.is_some() => {
                    CellSource::Constant(Slot::Unknown)
                }
                (_, Some(generated)) => this.generated(at, Expression::new(&generated.expression, after), origins),
                (ColumnOrigin::Old(old), None) if this.converter.keeps_cells(&before.columns[old], column) => {
                    CellSource::Copy(old)
                }
                (ColumnOrigin::Old(old), None) => CellSource::Convert(old),
                (ColumnOrigin::Added, None) => this.converter.filling(after, at, version, oracle)?,
            });
        }
        for at in 0..this.steps.len() {
            // Columns are computed in the table's order.
            let is_missing = |&input: &usize| match this.steps[input] {
                _ if after.columns[input].left_out.is_some() => true,
                CellSource::Compute(_) => input >= at,
                ref step => matches!(step, CellSource::Constant(Slot::Unknown)),
            };
            if let CellSource::Compute(expression) = &this.steps[at]
                && (expression.inputs.iter().any(is_missing)
                    || !expression.can_fill(after, at)
                    || !this.converter.stores_like_a_cast(&after.columns[at]))
            {
                this.steps[at] = CellSource::Constant(Slot::Unknown);
            }
        }
        Ok(this)
    }

    fn left_out(&self, at: usize, origin: ColumnOrigin, version: ServerVersion) -> CellSource {
        let has_same_filler = |old: &Column| {
            old.left_out.is_some()
                && old.wire(version.flavor) == self.after.columns[at].wire(version.flavor)
                && filler(old) == self.fillers[at]
        };
        match origin {
            ColumnOrigin::Old(old) if has_same_filler(&self.before.columns[old]) => CellSource::Copy(old),
            _ => CellSource::Constant(Slot::of(self.fillers[at].as_deref()).owned()),
        }
    }

    /// Whether the old rows hold values that the new ones do not.
    pub(crate) fn discards_values(&self) -> bool {
        let is_carried = |old: usize| {
            self.steps.iter().any(|it| matches!(*it, CellSource::Copy(at) | CellSource::Convert(at) if at == old))
        };
        self.before
            .columns
            .iter()
            .enumerate()
            .any(|(old, it)| it.left_out.is_none() && it.generated.is_none() && !is_carried(old))
    }

    /// A generated column keeps its cells if neither it nor anything that it reads has changed.
    fn generated(&self, at: usize, expression: Expression, origins: &[ColumnOrigin]) -> CellSource {
        let unchanged = |new: usize| {
            let ColumnOrigin::Old(old) = origins[new] else { return None };
            let (from, to) = (&self.before.columns[old], &self.after.columns[new]);
            let is_recomputed = matches!(self.steps.get(new), Some(CellSource::Compute(_)));
            let is_same = (&from.kind, &from.generated, from.zerofill) == (&to.kind, &to.generated, to.zerofill)
                && if new == at { from.left_out.is_none() } else { from.is_named(&to.name) };
            (is_same && !is_recomputed && self.converter.keeps_cells(from, to)).then_some(old)
        };
        match unchanged(at).filter(|_| expression.inputs.iter().all(|&input| unchanged(input).is_some())) {
            Some(old) => CellSource::Copy(old),
            None => CellSource::Compute(expression),
        }
    }

    /// Whether some column is known in no row.
    pub fn loses_a_column(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, CellSource::Constant(Slot::Unknown)))
    }

    /// The old column whose cells the new `column` has, byte for byte, in every row.
    pub fn copied_from(&self, column: usize) -> Option<usize> {
        if let CellSource::Copy(old) = self.steps[column] { Some(old) } else { None }
    }

    /// The old column whose cells give the same keys as the new `column`'s in every row: by `append_exact`, and by
    /// `Keys::append` too. The new cells are known wherever the old ones are.
    pub fn same_keys_from(&self, column: usize) -> Option<usize> {
        let (CellSource::Copy(old) | CellSource::Convert(old)) = self.steps[column] else { return None };
        self.converter.keeps_keys(&self.before.columns[old], &self.after.columns[column]).then_some(old)
    }

    /// The cell that every old row gets in the new `column`, if they all get the same.
    pub fn constant(&self, column: usize) -> Option<Cell<'_>> {
        if let CellSource::Constant(slot) = &self.steps[column] { slot.cell() } else { None }
    }

    /// Whether every image stays as it is, even one that holds fillers.
    pub fn is_identity(&self) -> bool {
        self.layouts[0] == self.layouts[1]
            && self.steps.iter().enumerate().all(|(at, step)| matches!(step, &CellSource::Copy(old) if old == at))
            && self.before.columns.iter().zip(&self.fillers).all(|(old, new)| filler(old) == *new)
    }

    /// Brings `rows` from the old definition to the new one, with few questions to the source for all of them.
    /// After an error they are as they were.
    pub fn carry(&mut self, rows: &mut [PartialRow], oracle: &mut Oracle) -> Result<()> {
        let slots = self.new_slots(rows, oracle)?;
        // The slots borrow from the rows, so the new images are gathered elsewhere first.
        let mut images = Vec::with_capacity(rows.iter().map(|row| row.image.len() + 16).sum());
        let (mut ends, mut unknown) = (Vec::with_capacity(rows.len()), Vec::new());
        let mut cells = Vec::with_capacity(self.steps.len());
        for row in slots.chunks(self.steps.len()) {
            cells.clear();
            for (at, slot) in row.iter().enumerate() {
                cells.push(slot.cell().unwrap_or_else(|| {
                    unknown.push(at);
                    self.fillers[at].as_deref()
                }));
            }
            self.layouts[1].join(&cells, &mut images)?;
            ends.push((images.len(), unknown.len()));
        }
        drop(slots);
        let mut start = (0, 0);
        for (row, end) in rows.iter_mut().zip(ends) {
            images[start.0..end.0].clone_into(&mut row.image);
            unknown[start.1..end.1].clone_into(&mut row.unknown);
            start = end;
        }
        Ok(())
    }

    /// The new cells of all `rows`, one row after another.
    fn new_slots<'a>(&'a self, rows: &'a [PartialRow], oracle: &mut Oracle) -> Result<Vec<Slot<'a>>> {
        let mut slots = Vec::with_capacity(rows.len() * self.steps.len());
        let mut old = Vec::with_capacity(self.before.columns.len());
        for row in rows {
            old.clear();
            self.layouts[0].walk(&mut Bytes(&row.image), |cell| old.push(cell))?;
            slots.extend(self.steps.iter().map(|step| match *step {
                CellSource::Copy(from) | CellSource::Convert(from) if !row.unknown.contains(&from) => {
                    Slot::of(old[from])
                }
                CellSource::Constant(ref slot) => slot.cell().map_or(Slot::Unknown, Slot::of),
                _ => Slot::Unknown,
            }));
        }
        for (at, step) in self.steps.iter().enumerate() {
            if let &CellSource::Convert(from) = step {
                self.convert(from, at, &mut slots, oracle)?;
            }
        }
        for (at, step) in self.steps.iter().enumerate() {
            if let CellSource::Compute(expression) = step {
                expression.fill(&self.after, at, &mut slots, oracle)?;
            }
        }
        Ok(slots)
    }

    /// Converts column `new` of each row in `slots`, which holds the cell of column `old` so far.
    fn convert(&self, old: usize, new: usize, slots: &mut [Slot<'_>], oracle: &mut Oracle) -> Result<()> {
        let (from, to) = (&self.before.columns[old], &self.after.columns[new]);
        let (mut questions, mut open) = (Questions::default(), Vec::new());
        let keeps_values = self.converter.keeps_values(from, to);
        for slot in slots.iter_mut().skip(new).step_by(self.steps.len()) {
            let converted = match slot {
                Slot::Unknown => continue,
                Slot::Null if to.nullable => None,
                Slot::Value(_) if keeps_values => None,
                Slot::Null => Some(self.converter.instead_of_null(to)),
                Slot::Value(cell) => Some(self.converter.convert(from, cell, to)),
            };
            match converted {
                None => {}
                Some(None) => *slot = Slot::Unknown,
                Some(Some(Converted::Cell(cell))) => *slot = Slot::Value(cell.into()),
                Some(Some(Converted::Ask(sql))) => {
                    open.push((slot, questions.add(sql)));
                    continue;
                }
            }
            if slot.cell().is_some_and(|cell| self.converter.may_replace(from, cell, to)) {
                *slot = Slot::Unknown;
            }
        }
        let answers = questions.ask(oracle)?;
        for (slot, place) in open {
            *slot = self.converter.finish(to, &answers[place]);
        }
        Ok(())
    }
}
