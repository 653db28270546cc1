//! Working a plan out, with a trial of the change on an empty table, and putting it into words.

use std::fmt;

use super::alteration::{self, Change};
use super::copy_table::{self, is_refusal};
use super::definition::Definition;
use super::fitness;
use super::late_indexes;
use super::mapping::Mapping;
use super::plan::{Changing, Plan};
use super::session::Session;
use super::surroundings::NewForms;
use super::triggers::Trigger;
use crate::catalog::{self, Catalog, Dialect, Table, TableName, working};
use crate::error::{Error, Kind, Result};
use crate::inspect::{counted, in_units, label, printable, table_label};
use crate::source;
use crate::sql::quote_text;

/// A plan that has not been begun, with what its trial showed and what stands in its way.
pub(super) struct Proposal {
    pub plan: Plan,
    /// The server changed an empty table like it instantly.
    pub is_instant: bool,
    /// Why the tables cannot be copied.
    pub obstacle: Option<Error>,
    /// The GRANT statements that the account lacks. If there are any, the change has not been tried.
    pub missing_grants: Vec<String>,
}

impl Proposal {
    pub fn make(session: &mut Session, name: &TableName, change: &Change, names_replicas: bool) -> Result<Self> {
        fitness::check_server(&mut session.main)?;
        let dialect = Dialect::load(&mut session.watcher)?;
        let catalog = catalog::load(&mut session.watcher, &dialect)?;
        let mut plan = Plan::default();
        for (name, clauses) in change.clauses(&mut session.main, &catalog, find(&catalog, name)?)? {
            plan.tables.push(changing(session, &catalog, &dialect, find(&catalog, &name)?, clauses)?);
        }
        plan.find_neighbours(&catalog, session.is_mariadb());
        let missing_grants = fitness::missing_grants(&mut session.main, &plan)?;
        let mut proposal = Self { plan, is_instant: false, obstacle: None, missing_grants };
        let new_forms = if proposal.missing_grants.is_empty() {
            let builds_indexes_last = !names_replicas && !source::may_have_replicas(&mut session.main)?;
            proposal.try_all(session, &dialect, &catalog, builds_indexes_last)?
        } else {
            NewForms::new()
        };
        proposal.plan.find_keys(session, &catalog, &new_forms)?;
        Ok(proposal)
    }

    fn try_all(
        &mut self,
        session: &mut Session,
        dialect: &Dialect,
        catalog: &Catalog,
        builds_indexes_last: bool,
    ) -> Result<NewForms> {
        let mut new_forms = NewForms::new();
        for (at, table) in self.plan.tables.clone().iter().enumerate() {
            let trial = table.name.working("try", working::is_working(&table.copy.database));
            let tried =
                self.try_out(session, dialect, (find(catalog, &table.name)?, table), &trial).and_then(|after| {
                    new_forms.insert(table.name.clone(), after);
                    if builds_indexes_last { late_indexes::find(session, &trial) } else { Ok(Vec::new()) }
                });
            let dropped = session.drop_working_table(&trial);
            self.plan.tables[at].late_indexes = tried?;
            dropped?;
        }
        Ok(new_forms)
    }

    /// Returns the table's new form.
    fn try_out(
        &mut self,
        session: &mut Session,
        dialect: &Dialect,
        (before, table): (&Table, &Changing),
        trial: &TableName,
    ) -> Result<Table> {
        let is_faithful = copy_table::create_like(session, table, trial)?;
        self.is_instant = self.plan.tables.len() == 1
            && match copy_table::alter(session, trial, &table.clauses, true) {
                Err(error) if is_refusal(&error) => false,
                outcome => outcome.map(|()| true)?,
            };
        if !self.is_instant {
            copy_table::alter(session, trial, &table.clauses, false).map_err(|error| match is_refusal(&error) {
                true => Error::config(format!("the server refuses the change: {}", error.cause())).remedy("correct it"),
                false => error,
            })?;
        }
        let after = copy_table::load(session, dialect, trial)?;
        let has_keys =
            !before.foreign_keys.is_empty() || !self.plan.neighbours.is_empty() || self.plan.tables.len() > 1;
        let refuse =
            |flaw: &str| Err(Error::config(format!("{} {flaw}", table.name)).remedy("use the server's own ALTER"));
        let can_be_copied = if !is_faithful {
            refuse(
                "has something that a copy would lose, such as a DATA DIRECTORY, or on MySQL a check's name beside triggers",
            )
        } else if has_keys && Definition::of(&mut session.main, trial)?.is_partitioned() {
            refuse("cannot have both partitions and foreign keys")
        } else {
            Mapping::new(before, &after, table).and_then(|_| copy_table::try_triggers(session, table, trial))
        };
        self.obstacle = self.obstacle.take().or(can_be_copied.err());
        Ok(after)
    }

    /// Fails unless the plan can be carried out, one way or the other.
    pub fn require_feasible(&self) -> Result<()> {
        if !self.missing_grants.is_empty() {
            return Err(Error::new(Kind::Source, "the account lacks privileges that the migration needs")
                .remedy(self.missing_grants.join("\n          ")));
        }
        self.obstacle.clone().filter(|_| !self.is_instant).map_or(Ok(()), Err)
    }
}

fn find<'a>(catalog: &'a Catalog, name: &TableName) -> Result<&'a Table> {
    let missing =
        || Error::config(format!("the source has no table {name}")).remedy("check the name, and its letter case");
    catalog.table(name).map(|table| &**table).ok_or_else(missing)
}

fn changing(
    session: &mut Session,
    catalog: &Catalog,
    dialect: &Dialect,
    table: &Table,
    clauses: String,
) -> Result<Changing> {
    fitness::check_table(table)?;
    let name = table.name.clone();
    let origins = alteration::origins(catalog, dialect, &mut session.source.oracle(), table, &clauses)?;
    let definition = Definition::of(&mut session.main, &name)?;
    let triggers = Trigger::all_on(&mut session.main, &name)?;
    // On MySQL two tables of one database cannot have a check of the same name, and a table with triggers cannot leave its database.
    let is_apart = !session.is_mariadb() && !definition.checks().is_empty() && triggers.is_empty();
    let copy = name.working(working::COPY, is_apart);
    if catalog.table(&copy).is_some() {
        return Err(Error::config(format!(
            "{name} has a copy already, from a migration that this data directory does not know"
        ))
        .remedy("give --data-dir that migration's directory, and finish it or use --abort"));
    }
    let roles = (1..=u32::MAX).map(|number| if number == 1 { "old".to_owned() } else { format!("old{number}") });
    let old = roles.map(|role| name.working(&role, is_apart)).find(|old| catalog.table(old).is_none());
    let size = session.main.row(&format!(
        "SELECT IFNULL(table_rows, 0), IFNULL(data_length + index_length, 0) FROM information_schema.tables \
         WHERE table_schema = {} AND table_name = {}",
        quote_text(&name.database),
        quote_text(&name.table)
    ))?;
    let old = old.ok_or_else(|| Error::internal("no name is free for the old table"))?;
    let (rows, bytes) = (size.number(0)?, size.number(1)?);
    Ok(Changing {
        name,
        copy,
        old,
        clauses,
        origins,
        outline: definition.outline(),
        late_indexes: Vec::new(),
        triggers,
        rows,
        bytes,
    })
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut section = |title: &str, lines: Vec<String>| {
            if lines.is_empty() { Ok(()) } else { writeln!(f, "{title}:\n  {}", lines.join("\n  ")) }
        };
        let Plan { tables, keys, .. } = &self.plan;
        let tables_in_words = tables.iter().map(|table| {
            let (name, rows, size) = (table_label(&table.name), counted(table.rows, "row"), in_units(table.bytes));
            format!("{name}, about {rows} in {size}: {}", printable(&table.clauses))
        });
        if self.is_instant {
            section("The server can make this change instantly, with no copy", tables_in_words.collect())?;
        } else {
            section("Tables to copy", tables_in_words.collect())?;
            let keys = keys.iter().map(|key| {
                format!(
                    "{}: {} -> {}{}",
                    label(&key.name),
                    table_label(&key.child),
                    table_label(&key.parent),
                    key.rules
                )
            });
            let late = tables.iter().flat_map(|table| {
                table.late_indexes.iter().map(|(name, _)| format!("{} of {}", label(name), table_label(&table.name)))
            });
            section("Indexes to build after the rows, since the server has no replica", late.collect())?;
            section("Keys to move", keys.collect())?;
            section(
                "Triggers to move",
                tables.iter().flat_map(|table| &table.triggers).map(|it| label(&it.name)).collect(),
            )?;
        }
        section("Tables to lock for a moment", self.plan.locks(|_| None).iter().map(table_label).collect())?;
        section("Missing grants, without which the change was not tried", self.missing_grants.clone())
    }
}
