//! Generated columns that the server leaves out of its row images, as MariaDB 11.8 does for updates and deletes.

use super::expression::Expression;
use super::partial::{PartialRow, Slot};
use crate::base::Result;
use crate::binlog::{Operation, RowChanges, RowLayout};
use crate::catalog::Table;
use crate::sql::Oracle;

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
    let fillers = Vec::from_iter(table.columns.iter().map(super::filler));
    slots.chunks(width).map(|row| PartialRow::of_slots(layout, row, &fillers)).collect()
}
