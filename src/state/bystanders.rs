//! Setting a table aside, and taking its definition from the source again.
//!
//! Both are remarks in the log, so that the replay after a crash does the same. The cascades that a table in a cascade
//! misses meanwhile are gaps.

use std::sync::Arc;

use super::State;
use crate::base::{Counter, Error, Kind, Result};
use crate::binlog::Session;
use crate::cascade::Planner;
use crate::catalog::{Catalog, CatalogChange, ForeignKey, RowFate, Storage, Table, TableChange, TableName};
use crate::log::{AsideFor, LogWriter, LoggedChange, Remark};
use crate::shadow::UnknownPolicy;
use crate::table_state::{Event, Need, Reason};

pub static SET_ASIDE: Counter =
    Counter::new("fkrelay_set_aside_total", "Times that a table was set aside until it could be read again.");

/// The remark that sets a table aside which was not. It is counted and warned of here, since a replay must do neither.
pub fn newly_set_aside(table: &TableName, doubt: AsideFor, reason: &str) -> Remark {
    tracing::warn!("setting {table} aside until it can be read again: {reason}");
    SET_ASIDE.inc();
    Remark::SetAside { table: table.clone(), doubt, reason: reason.to_owned(), is_news: true }
}

/// The remark for a cascade through `key` into `child` that cannot be followed.
pub fn gap(planner: &Planner, catalog: &Catalog, child: &Arc<Table>, key: &ForeignKey) -> Result<Remark> {
    let doubtful = planner.reach(catalog, child)?.into_iter().collect();
    Ok(Remark::Gap { table: child.name.clone(), version: child.version, constraint: key.name.clone(), doubtful })
}

pub fn drift(table: &TableName, difference: &str) -> Error {
    Error::new(Kind::Drift, format!("{table} is not as fkrelay knows it: {difference}")).remedy(
        "run `fkrelay verify --repair` to take the schema anew; this follows DDL that bypassed the binlog or was skipped",
    )
}

impl State {
    pub fn may_set_aside(&self, name: &TableName) -> bool {
        let settings = self.shadow.settings();
        settings.on_unknown == UnknownPolicy::SetAside
            && !settings.scope.names(name)
            && (settings.heals() || self.is_bystander(name))
    }

    /// Whether nothing but its own events depends on the table.
    pub fn is_bystander(&self, name: &TableName) -> bool {
        !self.catalog.is_in_cascade(name) && !self.catalog.table(name).is_some_and(|table| self.of(table).is_migrating)
    }

    /// Whether the table, as the source has it in `theirs`, is in a cascade that cannot be made up for.
    pub fn cannot_heal(&self, theirs: &Catalog, name: &TableName) -> bool {
        theirs.is_in_cascade(name) && (!self.shadow.settings().heals() || theirs.opaque(name).is_some())
    }

    /// The gaps that a change to the table leaves, if its rows are not known.
    pub fn gaps_below(&self, name: &TableName) -> Result<Vec<Remark>> {
        let children = self.catalog.references_to(name).filter(|it| it.child.storage != Storage::Nothing);
        let cascading = children.filter(|it| it.child.cascading_keys().any(|(index, _)| index == it.index));
        cascading.map(|it| gap(&self.planner, &self.catalog, it.child, it.key)).collect()
    }

    /// The remark that sets the table aside, or says that its doubt has come again.
    pub fn setting_aside(&self, name: &TableName, doubt: AsideFor, reason: &str) -> Remark {
        match self.holds.aside_for(name) {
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
                let is_known = self.holds.lacks_definition(name) && !theirs.is_in_cascade(name);
                (!is_known).then(|| opaque.error.cause().to_owned())
            }
            _ if self.holds.lacks_definition(name) => Some("its definition was not known".to_owned()),
            (Some(ours), Some(theirs), _) => {
                ours.difference(theirs).or_else(|| ours.has_contested_engine().then(|| "its engine is in doubt".into()))
            }
            (Some(_), None, _) => Some("the source has no such table".to_owned()),
            (None, Some(_), _) => Some("no statement created it".to_owned()),
            (None, None, _) => None,
        }
    }

    /// The remarks that do away with a `difference`. `theirs` must hold at this position. Fails if it cannot be healed.
    pub fn reconciling(
        &self,
        writer: &mut LogWriter,
        theirs: &Catalog,
        name: &TableName,
        difference: &str,
    ) -> Result<Vec<Remark>> {
        let (ours, table) = (self.catalog.table(name), theirs.table(name).cloned());
        let may_set_aside = self.may_set_aside(name) && !self.cannot_heal(theirs, name);
        let is_bystander = may_set_aside && self.is_bystander(name) && !theirs.is_in_cascade(name);
        if let Some((ours, table)) = ours.zip(table.as_ref()).filter(|_| !self.holds.lacks_definition(name))
            && ours.differs_only_in_engine(table)
            && (self.is_known_empty(ours) || !(ours.is_rowless() || table.is_rowless()))
            && (self.is_known_empty(ours) || ours.has_contested_engine() || is_bystander)
        {
            return Ok(vec![self.changing_engine(writer, Arc::clone(table))?]);
        }
        match (theirs.opaque(name), may_set_aside) {
            (Some(opaque), false) => Err(opaque.error.clone()),
            (None, false) => Err(drift(name, difference)),
            (Some(_), true) => Ok(vec![self.setting_aside(name, AsideFor::Definition, difference)]),
            (None, true) => {
                let rows = if table.is_some() { RowFate::Unknown(difference.to_owned()) } else { RowFate::Emptied };
                let notice = self.setting_aside(name, AsideFor::Definition, difference);
                Ok(vec![notice, self.redefining(writer, name, table, rows)?])
            }
        }
    }

    pub fn is_known_empty(&self, table: &Table) -> bool {
        self.of(table).is_exact() && !self.shadow.has_rows(table.version)
    }

    /// Logs and applies `remarks` between two transactions.
    pub fn log_remarks(&mut self, writer: &mut LogWriter, remarks: Vec<Remark>) -> Result<()> {
        remarks.iter().try_for_each(|remark| self.apply_remark(remark))?;
        writer.append_remarks(remarks)?;
        self.advance(writer.committed().position);
        Ok(())
    }

    pub(super) fn set_aside(&mut self, name: &TableName, doubt: AsideFor, reason: &str) -> Result<()> {
        if doubt == AsideFor::Definition && !self.holds.lacks_definition(name) {
            self.corrections.push(CatalogChange::default());
        }
        self.holds.set_aside(name, doubt, reason);
        self.shadow.states.revision += 1;
        self.catalog.table(name).map_or(Ok(()), |table| self.shadow.apply(table, Event::SetAside(doubt)))
    }

    pub(super) fn redefine(&mut self, name: &TableName, change: &LoggedChange) -> Result<()> {
        let change = self.resolve(change)?;
        if !change.databases.is_empty() {
            return self.join(change);
        }
        let reason = self.holds.aside().find(|aside| aside.name == *name).map(|aside| aside.reason.clone());
        let are_rows_known = !change.tables.iter().any(|table| matches!(table.rows, RowFate::Unknown(_)));
        if self.holds.lacks_definition(name) {
            self.holds.release(name);
        }
        self.apply_change(&change, &Session::default(), Some("its definition was taken from the source"))?;
        self.corrections.push(change);
        if are_rows_known { Ok(()) } else { self.set_aside(name, AsideFor::Changes, &reason.unwrap_or_default()) }
    }

    /// Takes back the tables that are mended, and has those read whose pause is over.
    pub fn tend_holds(&mut self) {
        for name in self.holds.wake() {
            let states = &mut self.shadow.states;
            states.may_need_read.extend(self.catalog.table(&name).map(|table| table.version));
            states.revision += 1;
            self.unaudited.extend(self.holds.lacks_definition(&name).then_some(name));
        }
        let is_mended = |name: &&TableName| {
            !self.holds.rests(name) && !self.catalog.table(name).is_some_and(|table| self.is_being_mended(table))
        };
        for name in Vec::from_iter(self.holds.aside().map(|aside| &aside.name).filter(is_mended).cloned()) {
            tracing::info!("{name} is no longer set aside");
            self.holds.release(&name);
        }
    }

    /// Whether the stream is wrong or incomplete until the table has been read.
    pub fn is_being_mended(&self, table: &Table) -> bool {
        self.need(table).is_some_and(|need| need != Need::FullRead(Reason::Cells))
    }
}
