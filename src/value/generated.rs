//! Generated columns whose cells the binlog does not give.
//!
//! Virtual columns are in row images, so those computed from a key change when a cascade changes it.
//! And the server may leave generated columns out of its images, as MariaDB 11.8 does for updates and deletes.

use rustc_hash::FxHashMap;

use super::expression::Expression;
use super::partial::{PartialRow, Slot, filler};
use crate::base::{Result, ServerVersion};
use crate::binlog::{Operation, RowChanges, RowLayout};
use crate::catalog::Table;
use crate::sql::Oracle;

/// A cascade gives many rows the same key, and so often the same inputs.
const REMEMBERED_RESULTS: usize = 256;

struct Affected {
    column: usize,
    expression: Expression,
    results: FxHashMap<Vec<Slot<'static>>, Slot<'static>>,
}

/// Recomputes those of a table's virtual columns that depend on some changed columns.
pub struct VirtualColumns {
    table: Table,
    layout: RowLayout,
    fillers: Vec<Option<Vec<u8>>>,
    /// In the table's order, in which each comes after the generated columns that it reads.
    affected: Vec<Affected>,
}

impl VirtualColumns {
    /// `None` if no virtual column depends on the `changed` columns, directly or through another.
    pub fn affected(table: &Table, changed: &[usize], version: ServerVersion) -> Result<Option<Self>> {
        let mut affected: Vec<Affected> = Vec::new();
        for (column, definition) in table.columns.iter().enumerate() {
            let Some(generated) = definition.generated.as_ref().filter(|generated| !generated.stored) else { continue };
            let expression = Expression::new(&generated.expression, table);
            let has_changed =
                |input: &usize| changed.contains(input) || affected.iter().any(|other| other.column == *input);
            if definition.left_out.is_none() && expression.inputs.iter().any(has_changed) {
                affected.push(Affected { column, expression, results: FxHashMap::default() });
            }
        }
        if affected.is_empty() {
            return Ok(None);
        }
        let fillers = table.columns.iter().map(filler).collect();
        Ok(Some(Self { table: table.clone(), layout: table.layout(version.flavor)?, fillers, affected }))
    }

    /// Gives those columns the values that the source computes, and makes them unknown where that cannot be exact.
    pub fn recompute(&mut self, row: &mut PartialRow, oracle: &mut Oracle) -> Result<()> {
        let mut slots = Slot::of_row(&self.layout, &row.image, &row.unknown)?;
        for Affected { column, expression, results } in &mut self.affected {
            let inputs: Vec<_> = expression.inputs.iter().map(|&input| slots[input].owned()).collect();
            if let Some(result) = results.get(&inputs) {
                slots[*column] = result.clone();
                continue;
            }
            expression.fill(&self.table, *column, &mut slots, oracle)?;
            if results.len() == REMEMBERED_RESULTS {
                results.clear();
            }
            if row.image.len() < 16 << 10 {
                results.insert(inputs, slots[*column].owned());
            }
        }
        *row = PartialRow::of_slots(&self.layout, &slots, &self.fillers)?;
        Ok(())
    }
}

/// One row for each image in `images`, with the columns `omitted` worked out. `stored` gives the shadow's copy of a row
/// before its change. The source is asked once for each column, for all rows.
pub fn with_omitted_columns(
    (table, layout): (&Table, &RowLayout),
    (operation, images): (Operation, &[u8]),
    omitted: &[usize],
    stored: &[Option<PartialRow>],
    oracle: &mut Oracle,
) -> Result<Vec<PartialRow>> {
    let (width, mut slots) = (table.columns.len(), Vec::new());
    for change in RowChanges::new(layout, operation, images) {
        let change = change?;
        for image in change.before.into_iter().chain(change.after) {
            slots.extend(Slot::of_row(layout, image, omitted)?);
        }
    }
    let sides = if operation == Operation::Update { 2 } else { 1 };
    for &column in omitted {
        let sql = table.columns[column].generated.as_ref().map_or("", |generated| &generated.expression);
        let expression = Expression::new(sql, table);
        expression.fill(table, column, &mut slots, oracle)?;
        for (change, stored) in slots.chunks_mut(sides * width).zip(stored) {
            let Some(stored) = stored else { continue };
            let known = Slot::of_row(layout, &stored.image, &stored.unknown)?;
            // A stored value stays as it is while its inputs do.
            let is_same =
                |row: &[Slot<'_>]| expression.inputs.iter().all(|&at| row[at] == known[at] && row[at] != Slot::Unknown);
            for row in change.chunks_mut(width).filter(|row| row[column] == Slot::Unknown && is_same(row)) {
                row[column] = known[column].clone();
            }
        }
    }
    let fillers = Vec::from_iter(table.columns.iter().map(filler));
    slots.chunks(width).map(|row| PartialRow::of_slots(layout, row, &fillers)).collect()
}
