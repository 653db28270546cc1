//! Setting a table aside, and taking its definition from the source again.
//!
//! Both are remarks in the log, so that the replay after a crash does the same. A table that is set aside is
//! never in a cascade: any sign that it may be is a stop.

use std::sync::Arc;

use super::State;
use super::drift::drift;
use super::loads::Load;
use crate::base::{Counter, Result};
use crate::binlog::Session;
use crate::catalog::{Catalog, CatalogChange, RowFate, Table, TableChange, TableName};
use crate::log::{Doubt, LogWriter, LoggedChange, Remark};
use crate::shadow::UnknownPolicy;

pub static SET_ASIDE: Counter =
    Counter::new("fkrelay_set_aside_total", "Times that a table which is in no cascade was set aside.");

/// The remark that sets a table aside which was not. It is counted and warned of here, since a replay must do neither.
pub fn newly_set_aside(table: &TableName, doubt: Doubt, reason: &str) -> Remark {
    tracing::warn!("setting {table} aside until it can be read again: {reason}");
    SET_ASIDE.inc();
    Remark::SetAside { table: table.clone(), doubt, reason: reason.to_owned(), is_news: true }
}

impl State {
    pub fn may_set_aside(&self, name: &TableName) -> bool {
        let settings = self.shadow.settings();
        settings.on_unknown == UnknownPolicy::SetAside
            && !settings.scope.names(name)
            && !self.catalog.is_in_cascade(name)
            && !self.catalog.table(name).is_some_and(|table| self.shadow.is_migrating(table.version))
    }

    /// The remark that sets the table aside, or says that its doubt has come again.
    pub fn setting_aside(&self, name: &TableName, doubt: Doubt, reason: &str) -> Remark {
        match self.aside.doubt(name) {
            Some(known) if known >= doubt => {
                Remark::SetAside { table: name.clone(), doubt, reason: String::new(), is_news: false }
            }
            _ => newly_set_aside(name, doubt, reason),
        }
    }

    /// The remark that gives the catalog `table` under `name`, or no table.
    pub fn redefining(
        &self,
        writer: &mut LogWriter,
        name: &TableName,
        table: Option<Arc<Table>>,
        rows: RowFate,
    ) -> Result<Remark> {
        let before = self.catalog.table(name).cloned();
        let step = (before.is_some() || table.is_some()).then_some(TableChange { before, after: table, rows });
        let change =
            self.register_loaded(writer, &mut CatalogChange { databases: Vec::new(), tables: Vec::from_iter(step) })?;
        Ok(Remark::Redefined { table: name.clone(), change })
    }

    /// The remark that redefines a table of which only the engine was mistaken.
    pub fn changing_engine(&self, writer: &mut LogWriter, table: Arc<Table>) -> Result<Remark> {
        let rows = RowFate::unchanged(table.columns.len());
        self.redefining(writer, &table.name.clone(), Some(table), rows)
    }

    /// How the catalog differs from `theirs`, which was loaded from the source, in the table `name`.
    pub fn difference(&self, theirs: &Catalog, name: &TableName) -> Option<String> {
        match (self.catalog.table(name), theirs.table(name), theirs.opaque(name)) {
            (_, _, Some(opaque)) => {
                let is_known = self.aside.lacks_definition(name) && !theirs.is_in_cascade(name);
                (!is_known).then(|| opaque.error.cause().to_owned())
            }
            _ if self.aside.lacks_definition(name) => Some("its definition was not known".to_owned()),
            (Some(ours), Some(theirs), _) => {
                ours.difference(theirs).or_else(|| ours.has_contested_engine().then(|| "its engine is in doubt".into()))
            }
            (Some(_), None, _) => Some("the source has no such table".to_owned()),
            (None, Some(_), _) => Some("no statement created it".to_owned()),
            (None, None, _) => None,
        }
    }

    /// The remarks that do away with a `difference`. `theirs` must hold at this position. Fails if a cascade may have been wrong.
    pub fn reconciling(
        &self,
        writer: &mut LogWriter,
        theirs: &Catalog,
        name: &TableName,
        difference: &str,
    ) -> Result<Vec<Remark>> {
        let (ours, table) = (self.catalog.table(name), theirs.table(name).cloned());
        let is_bystander = self.may_set_aside(name) && !theirs.is_in_cascade(name);
        if let Some((ours, table)) = ours.zip(table.as_ref()).filter(|_| !self.aside.lacks_definition(name))
            && ours.differs_only_in_engine(table)
            && (self.is_known_empty(ours) || !(ours.is_rowless() || table.is_rowless()))
            && (self.is_known_empty(ours) || ours.has_contested_engine() || is_bystander)
        {
            return Ok(vec![self.changing_engine(writer, Arc::clone(table))?]);
        }
        match (theirs.opaque(name), is_bystander) {
            (Some(opaque), false) => Err(opaque.error.clone()),
            (None, false) => Err(drift(name, difference)),
            (Some(_), true) => Ok(vec![self.setting_aside(name, Doubt::Definition, difference)]),
            (None, true) => {
                let rows = if table.is_some() { RowFate::Unknown(difference.to_owned()) } else { RowFate::Emptied };
                let notice = self.setting_aside(name, Doubt::Definition, difference);
                Ok(vec![notice, self.redefining(writer, name, table, rows)?])
            }
        }
    }

    pub fn is_known_empty(&self, table: &Table) -> bool {
        self.shadow.kept(table.version).is_some_and(|kept| !kept.is_doubtful) && !self.shadow.has_rows(table.version)
    }

    /// Logs and applies `remarks` between two transactions.
    pub fn log_remarks(&mut self, writer: &mut LogWriter, remarks: Vec<Remark>) -> Result<()> {
        remarks.iter().try_for_each(|remark| self.apply_remark(remark))?;
        writer.append_remarks(remarks)?;
        self.advance(writer.committed().position);
        Ok(())
    }

    pub(super) fn set_aside(&mut self, name: &TableName, doubt: Doubt, reason: &str) -> Result<()> {
        if doubt == Doubt::Definition && !self.aside.lacks_definition(name) {
            self.corrections.push(CatalogChange::default());
        }
        self.aside.add(name, doubt, reason);
        let Some(table) = self.catalog.table(name).cloned() else { return Ok(()) };
        let version = table.version;
        // A table without transactions is compared under a lock, and read in chunks without one.
        let can_compare = doubt != Doubt::Reading || table.is_transactional();
        let is_partly_read = self.shadow.extent(version).is_some() && self.shadow.has_rows(version);
        if can_compare && self.shadow.kept(version).is_some() {
            if doubt != Doubt::Reading {
                self.shadow.put_in_doubt(version, "it was set aside");
            }
        } else if can_compare && (is_partly_read || self.shadow.is_kept_until_repaired(version)) {
            self.shadow.keep_until_repaired(version);
            self.published.remove(version);
        } else if self.shadow.follows(version) || doubt != Doubt::Reading {
            self.shadow.give_up_rows(&table)?;
            self.published.remove(version);
        }
        if let Some(load) = self.loads.tables.remove(&version) {
            self.loads.tables.insert(version, Load::new(load.purpose));
        }
        self.load_if_lacking(&table);
        self.unsettled.insert(name.clone());
        self.loads_revision += 1;
        Ok(())
    }

    pub(super) fn redefine(&mut self, name: &TableName, change: &LoggedChange) -> Result<()> {
        let change = self.resolve(change)?;
        if !change.databases.is_empty() {
            return self.join(change);
        }
        let reason = self.aside.tables().find(|(other, _)| *other == name).map(|(_, reason)| reason.to_owned());
        let are_rows_known = !change.tables.iter().any(|table| matches!(table.rows, RowFate::Unknown(_)));
        if self.aside.lacks_definition(name) {
            self.aside.remove(name);
        }
        self.apply_change(&change, &Session::default(), Some("its definition was taken from the source"))?;
        self.corrections.push(change);
        if are_rows_known { Ok(()) } else { self.set_aside(name, Doubt::Changes, &reason.unwrap_or_default()) }
    }

    /// Takes back the tables that are mended, and has those read whose rest is over.
    pub fn tend_aside(&mut self) {
        for name in self.aside.wake() {
            if self.aside.lacks_definition(&name) { &mut self.unaudited } else { &mut self.unsettled }.insert(name);
            self.loads_revision += 1;
        }
        let is_mended = |name: &&TableName| {
            let is_unsettled = |table: &Arc<Table>| {
                let condition = self.shadow.condition(table);
                condition.is_doubtful || condition.lacks_rows || self.active_load(table.version).is_some()
            };
            !self.aside.rests(name) && !self.catalog.table(name).is_some_and(is_unsettled)
        };
        for name in Vec::from_iter(self.aside.tables().map(|(name, _)| name).filter(is_mended).cloned()) {
            tracing::info!("{name} is no longer set aside");
            self.aside.remove(&name);
        }
    }
}
