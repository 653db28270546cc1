//! What replication clients get for added rows that lack cells.

use crate::base::Result;
use crate::binlog::{Cell, Operation, RowChanges, RowLayout};
use crate::cascade::Group;
use crate::catalog::{Column, ColumnType, Table};
use crate::log::CascadeAction;
use crate::sql::quote_name;
use crate::value::constant_sql;

/// Whether a replica can find a row that lacks the cells `unknown`. It goes by the primary key even where the event leaves that out.
pub(super) fn can_be_found(table: &Table, unknown: &[usize]) -> bool {
    let lacks = |column: Option<usize>| column.is_some_and(|column| unknown.contains(&column));
    unknown.is_empty()
        || table.clustered_index().is_some_and(|index| !index.parts.iter().any(|part| lacks(part.column)))
}

/// The bitmap of the columns that are not `unknown`, and the images of updates with only those. A replica leaves the others as they are.
pub(super) fn without_columns(layout: &RowLayout, images: &[u8], unknown: &[usize]) -> Result<(Vec<u8>, Vec<u8>)> {
    let mut present = vec![0xff_u8; layout.columns().div_ceil(8)];
    unknown.iter().for_each(|column| present[column / 8] &= !(1 << (column % 8)));
    let (narrow, mut out) = (layout.without(unknown), Vec::with_capacity(images.len()));
    for change in RowChanges::new(layout, Operation::Update, images) {
        let change = change?;
        for image in change.before.into_iter().chain(change.after) {
            let cells = layout.split(image)?.into_iter().enumerate().filter(|(column, _)| !unknown.contains(column));
            narrow.join(&cells.map(|(_, cell)| cell).collect::<Vec<_>>(), &mut out)?;
        }
    }
    Ok((present, out))
}

/// A statement that does to all of one parent's children what was done to the row `before`. Running it twice does no harm.
/// It spares `logged`, the row of the same table that the cascade began at, whose own event is still to come.
pub(super) fn statement(
    group: &Group<'_>,
    before: &[Cell<'_>],
    after: Option<&[Cell<'_>]>,
    logged: Option<&[Cell<'_>]>,
) -> Result<String> {
    let (table, key) = (&group.edge.child, group.edge.key());
    let name = |column: usize| quote_name(&table.columns[column].name);
    let term = |column: usize, operator: &str, row: &[Cell<'_>]| {
        Ok(format!("{} {operator} {}", name(column), constant_sql(&table.columns[column], row[column])?))
    };
    let all_of = |columns: &[usize], operator: &str, row: &[Cell<'_>]| -> Result<String> {
        Ok(columns.iter().map(|&column| term(column, operator, row)).collect::<Result<Vec<_>>>()?.join(" AND "))
    };
    let mut condition = all_of(&key.columns, "=", before)?;
    if let Some(row) = logged {
        condition += &format!(" AND NOT ({})", all_of(&telling_columns(table), "<=>", row)?);
    }
    let Some(after) = after.filter(|_| group.cause.action != CascadeAction::Delete) else {
        return Ok(format!("DELETE FROM {} WHERE {condition}", table.name));
    };
    let changed = key.columns.iter().filter(|&&column| before[column] != after[column]);
    let mut assignments = changed.map(|&column| term(column, "=", after)).collect::<Result<Vec<_>>>()?;
    // A cascade does not set off ON UPDATE CURRENT_TIMESTAMP, and nor does a statement that names the column.
    let is_period = |column: usize| table.versioning.is_some_and(|period| [period.start, period.end].contains(&column));
    let clocks = (0..table.columns.len())
        .filter(|&at| may_update_itself(&table.columns[at]) && !is_period(at) && !key.columns.contains(&at));
    assignments.extend(clocks.map(|column| format!("{0} = {0}", name(column))));
    Ok(format!("UPDATE {} SET {} WHERE {condition}", table.name, assignments.join(", ")))
}

/// The primary key's columns, or else all that are indexed, which those of every foreign key are.
fn telling_columns(table: &Table) -> Vec<usize> {
    let is_indexed =
        |column: &usize| table.indexes.iter().flat_map(|it| &it.parts).any(|it| it.column == Some(*column));
    let is_comparable = |&column: &usize| {
        !matches!(table.columns[column].kind, ColumnType::Geometry { .. } | ColumnType::Vector { .. })
    };
    match table.clustered_index() {
        Some(index) => index.parts.iter().filter_map(|part| part.column).collect(),
        None => (0..table.columns.len()).filter(is_indexed).filter(is_comparable).collect(),
    }
}

fn may_update_itself(column: &Column) -> bool {
    matches!(column.kind, ColumnType::DateTime { .. } | ColumnType::Timestamp { .. }) && column.generated.is_none()
}
