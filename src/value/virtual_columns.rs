//! Virtual columns are in row images, so those computed from a key change when a cascade changes it.

use super::expression::Expression;
use super::migration::{join_row, split_row};
use super::partial::{PartialRow, filler};
use crate::binlog::RowLayout;
use crate::catalog::Table;
use crate::error::Result;
use crate::flavor::ServerVersion;
use crate::sql::Oracle;

use rustc_hash::FxHashMap;

/// A cascade gives many rows the same key, and so often the same inputs.
const REMEMBERED_RESULTS: usize = 256;

struct Affected {
    column: usize,
    expression: Expression,
    results: FxHashMap<Vec<Option<Vec<u8>>>, Option<Vec<u8>>>,
}

pub struct VirtualColumns {
    table: Table,
    layout: RowLayout,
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
            if expression.inputs.iter().any(has_changed) {
                affected.push(Affected { column, expression, results: FxHashMap::default() });
            }
        }
        if affected.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self { table: table.clone(), layout: table.layout(version.flavor)?, affected }))
    }

    /// Gives those columns the values that the source computes, and makes them unknown where that cannot be exact.
    pub(crate) fn recompute_cells(&mut self, row: &mut PartialRow, oracle: &mut Oracle) -> Result<()> {
        let reads_unknown =
            self.affected.iter().flat_map(|it| &it.expression.inputs).any(|input| row.unknown.contains(input));
        let is_affected = |this: &Self, column: usize| this.affected.iter().any(|it| it.column == column);
        if !reads_unknown && let Some(image) = self.recompute(&row.image, oracle)? {
            row.image = image;
            row.unknown.retain(|&column| !is_affected(self, column));
            return Ok(());
        }
        let mut cells = split_row(&self.layout, &row.image)?;
        for &Affected { column, .. } in &self.affected {
            cells[column] = filler(&self.table.columns[column]);
            row.unknown.push(column);
        }
        row.unknown.sort_unstable();
        row.unknown.dedup();
        row.image = join_row(&self.layout, &cells)?;
        Ok(())
    }

    /// The image with those columns as the source computes them. `None` if that cannot be exact.
    pub fn recompute(&mut self, image: &[u8], oracle: &mut Oracle) -> Result<Option<Vec<u8>>> {
        let mut row = split_row(&self.layout, image)?;
        for Affected { column, expression, results } in &mut self.affected {
            let inputs: Vec<_> = expression.inputs.iter().map(|&input| row[input].clone()).collect();
            if let Some(result) = results.get(&inputs) {
                row[*column].clone_from(result);
                continue;
            }
            if !expression.fill(&self.table, *column, std::slice::from_mut(&mut row), oracle)? {
                return Ok(None);
            }
            if results.len() == REMEMBERED_RESULTS {
                results.clear();
            }
            if image.len() < 16 << 10 {
                results.insert(inputs, row[*column].clone());
            }
        }
        join_row(&self.layout, &row).map(Some)
    }
}
