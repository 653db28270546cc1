//! Which tables a transaction will change, found before any of it is written.

use super::bindings::Bindings;
use super::reshape::plain_images;
use crate::base::{Kind, Result};
use crate::binlog::event::kind;
use crate::binlog::{Operation, RowChanges, RowsEvent, rows_flag};
use crate::source::Transaction;
use crate::state::State;
use crate::sync::Footprint;

/// The tables that the transaction writes or may cascade into. `None` if it has statements, which can do anything, or
/// rows that cannot be read, which its writing will report.
pub(super) fn of(transaction: &Transaction, state: &State, bindings: &mut Bindings) -> Result<Option<Footprint>> {
    if transaction.has_statements {
        return Ok(None);
    }
    let mut footprint = Footprint::default();
    let outcome = transaction.read(|spooled| {
        if spooled.event.header.kind == kind::TABLE_MAP {
            return bindings.bind(state, spooled.event.body).map(drop);
        }
        if !RowsEvent::is_kind(spooled.event.header.kind) {
            return Ok(());
        }
        let rows = RowsEvent::parse(&spooled.event)?;
        let binding = bindings.binding(rows.table_id)?;
        let Some(target) = binding.target.as_ref().filter(|_| !rows.images.is_empty()) else { return Ok(()) };
        footprint.written.insert(target.table.version);
        let cascades = rows.operation != Operation::Insert && rows.flags & rows_flag::NO_FOREIGN_KEY_CHECKS == 0;
        if cascades && state.planner.is_parent(&state.catalog, &target.table)? {
            let omitted = rows.lacking_columns(target.table.columns.len());
            let images = plain_images(&rows, target, binding.wider_layout.as_ref(), &omitted)?;
            // One delete reaches what all of them do.
            let changes = RowChanges::new(&target.layout, rows.operation, &images)
                .take(if rows.operation == Operation::Delete { 1 } else { usize::MAX });
            for change in changes {
                footprint.reached.extend(state.planner.reach_of_change(&state.catalog, &target.table, change?)?);
            }
        }
        Ok(())
    });
    match outcome {
        Err(error) if matches!(error.kind(), Kind::Unreadable | Kind::Drift) => Ok(None),
        outcome => outcome.map(|()| Some(footprint)),
    }
}
