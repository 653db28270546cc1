//! What is added to a table's definition on its way into the log, for the readers' sake.

use std::sync::Arc;

use super::State;
use crate::base::Result;
use crate::binlog::Session;
use crate::catalog::{self, Catalog, CatalogChange, ColumnType, Dialect, Table, TableName};
use crate::log::{LogWriter, LoggedChange};
use crate::sink::Selection;
use crate::table_state::Event;
use crate::value;

fn publishing(selection: Option<&Selection>) -> impl Fn(&TableName) -> bool {
    move |name| selection.is_none_or(|selection| selection.publishes(name))
}

/// Stores definitions that were loaded from the source, and that are to replace those of `catalog`. They must say
/// already what is stored of them.
pub fn register_loaded(
    writer: &mut LogWriter,
    catalog: &Catalog,
    selection: Option<&Selection>,
    change: &mut CatalogChange,
) -> Result<LoggedChange> {
    keep_booleans(catalog, change);
    catalog.mark_namesakes(change, publishing(selection));
    writer.register(change)
}

/// The server does not show which TINYINTs were declared BOOLEAN.
fn keep_booleans(catalog: &Catalog, change: &mut CatalogChange) {
    for table in change.new_definitions() {
        let former = catalog.table(&table.name).into_iter().flat_map(|former| &former.columns);
        for known in former.filter(|column| column.is_boolean) {
            let column = table.columns.iter_mut().find(|column| column.is_named(&known.name));
            column.into_iter().for_each(|it| it.is_boolean |= matches!(it.kind, ColumnType::Integer { bytes: 1, .. }));
        }
    }
}

impl State {
    pub fn dialect(&mut self) -> Result<Arc<Dialect>> {
        if let Some(dialect) = &self.dialect {
            return Ok(Arc::clone(dialect));
        }
        let dialect = self.shadow.oracle().ask(Dialect::load_for_stream)?;
        // Its rows would pass for those of a table that has never been followed.
        if let Some(table) = self.catalog.tables().find(|table| !dialect.follows(&table.name)) {
            return Err(catalog::unseen(&table.name));
        }
        Ok(Arc::clone(self.dialect.insert(Arc::new(dialect))))
    }

    pub fn register_loaded(&self, writer: &mut LogWriter, change: &mut CatalogChange) -> Result<LoggedChange> {
        self.mark_storage(change, None)?;
        register_loaded(writer, &self.catalog, self.selection.as_ref(), change)
    }

    fn mark_storage(&self, change: &mut CatalogChange, copied: Option<&TableName>) -> Result<()> {
        self.readers.inheritance.learn(&self.catalog, change, copied)?;
        self.readers.mark_change(&self.catalog, change, &|table: &Table| self.of(table).is_pinned);
        Ok(())
    }

    /// Stores the definitions that a statement of `session` has made. `copied` is the table after its LIKE.
    pub fn register(
        &mut self,
        writer: &mut LogWriter,
        change: &mut CatalogChange,
        session: &Session,
        copied: Option<&TableName>,
    ) -> Result<LoggedChange> {
        self.mark_storage(change, copied)?;
        for table in change.new_definitions() {
            value::settle_defaults(table, session, self.version.flavor, self.shadow.oracle())?;
        }
        // `migrate` makes its copies from what the server shows.
        if change.tables.iter().any(|step| step.before.as_ref().is_some_and(|table| table.name.is_working())) {
            keep_booleans(&self.catalog, change);
        }
        self.catalog.mark_namesakes(change, publishing(self.selection.as_ref()));
        writer.register(change)
    }

    pub(super) fn missing_namesakes(&self) -> CatalogChange {
        self.catalog.missing_marks(publishing(self.selection.as_ref()))
    }

    /// Tables that have shared a topic have overwritten each other's records.
    pub(super) fn publish_parted_namesakes(&mut self, change: &CatalogChange) -> Result<()> {
        for (before, after) in change.tables.iter().filter_map(|step| step.before.as_ref().zip(step.after.as_ref())) {
            if let (None, Some(first)) = (&before.namesake, &after.namesake) {
                let mut tables = self.catalog.table(first).into_iter().chain([after]);
                tables.try_for_each(|table| self.shadow.apply(table, Event::SnapshotOwed))?;
            }
        }
        Ok(())
    }
}
