//! Databases that join the catalog without a statement, as when fkrelay's user gets a grant on one more.
//!
//! Until the audit has loaded such a database, its cascades pass fkrelay by. Its tables are then read as in a first snapshot.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::State;
use crate::base::Result;
use crate::binlog::Session;
use crate::catalog::{Catalog, CatalogChange, DatabaseChange, RowFate, TableChange, TableName, unseen};
use crate::log::{AsideFor, LogWriter, Remark};
use crate::table_state::Event;

impl State {
    /// Whether the table's database is still to join, and nothing that is followed depends on the table meanwhile.
    pub fn awaits_joining(&self, name: &TableName) -> bool {
        !self.catalog.databases().contains_key(&name.database)
            && self.catalog.table(name).is_none()
            && !self.catalog.is_in_cascade(name)
    }

    /// The databases of `theirs` that the catalog lacks.
    pub fn new_databases(&self, theirs: &Catalog) -> BTreeSet<String> {
        theirs.databases().keys().filter(|name| !self.catalog.databases().contains_key(*name)).cloned().collect()
    }

    /// The remarks that give the catalog those databases. `theirs` must have all tables, and hold at this position.
    pub fn joining(&self, writer: &mut LogWriter, theirs: &Catalog) -> Result<Vec<Remark>> {
        let (mut change, mut remarks) = (CatalogChange::default(), Vec::new());
        for name in self.new_databases(theirs) {
            tracing::info!("following the database {name:?} from here on");
            for table in theirs.tables_in(&name).filter(|table| self.catalog.table(&table.name).is_none()) {
                let mut parents = table.cascading_keys().map(|(_, key)| &key.parent);
                if let Some(parent) =
                    parents.find(|it| !it.is_system() && !theirs.databases().contains_key(&it.database))
                {
                    return Err(unseen(parent));
                }
                let reason = "its database was not followed".to_owned();
                let rows = RowFate::Unknown(reason.clone());
                change.tables.push(TableChange { before: None, after: Some(Arc::clone(table)), rows });
                // For consumers that get no snapshot.
                remarks.push(Remark::SetAside {
                    table: table.name.clone(),
                    doubt: AsideFor::Changes,
                    reason,
                    is_news: true,
                });
            }
            change.databases.push(DatabaseChange { collation: theirs.databases().get(&name).cloned(), name });
        }
        let change = self.register_loaded(writer, &mut change)?;
        remarks.push(Remark::Redefined { table: TableName::new("", ""), change });
        Ok(remarks)
    }

    pub(super) fn join(&mut self, change: CatalogChange) -> Result<()> {
        self.apply_change(&change, &Session::default(), Some("its database was first followed"))?;
        for table in change.tables.iter().filter_map(|step| step.after.as_ref()) {
            self.holds.release(&table.name);
            self.shadow.apply(table, Event::Joined { has_rows: false })?;
        }
        self.corrections.push(change);
        Ok(())
    }
}
