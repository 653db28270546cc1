//! Working a plan out, with a trial of the change on an empty table, and putting it into words.

use std::fmt;

use super::alteration::{self, RequestedChange};
use super::copy_table::{self, Likeness, is_refusal};
use super::definition::Definition;
use super::mapping::{Mapping, has_computed_index};
use super::plan::{Changing, Plan};
use super::server_rules::ServerRules;
use super::session::WriteSession;
use super::settings::Settings;
use super::surroundings::NewForms;
use super::triggers::Trigger;
use super::{checks, fitness, late_indexes, topology};
use crate::base::{Error, Kind, Result};
use crate::catalog::ddl::ClauseText;
use crate::catalog::{self, Catalog, Dialect, Table, TableName, working};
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
    /// The GRANT statements that the account lacks. If there are any, the change has not been tried in full.
    pub missing_grants: Vec<String>,
}

/// What a trial goes by.
struct Circumstances<'a> {
    settings: &'a Settings,
    dialect: Dialect,
    catalog: Catalog,
}

impl Proposal {
    pub fn make(session: &mut WriteSession, settings: &Settings, change: &RequestedChange) -> Result<Self> {
        fitness::check_server(&mut session.main)?;
        let dialect = Dialect::load(&mut session.observer)?;
        let given = Circumstances { settings, catalog: catalog::load(&mut session.observer, &dialect)?, dialect };
        let (catalog, mut plan) =
            (&given.catalog, Plan { rules: ServerRules::load(&mut session.main)?, ..Plan::default() });
        for (name, clauses) in change.clauses(&mut session.main, catalog, find(catalog, &session.table)?)? {
            let rules = matches!(change, RequestedChange::Alter(_)).then_some(&plan.rules);
            plan.tables.push(changing(session, &given, find(catalog, &name)?, (clauses, rules))?);
        }
        plan.find_neighbours(catalog, session.is_mariadb());
        fitness::check_policies(&session.policies, &plan, catalog)?;
        let missing_grants = fitness::missing_grants(&mut session.main, &plan, &[])?;
        let mut proposal = Self { plan, is_instant: false, obstacle: None, missing_grants };
        let new_forms =
            if proposal.missing_grants.is_empty() { proposal.try_all(session, &given)? } else { NewForms::new() };
        let Self { plan, obstacle, .. } = &mut proposal;
        plan.find_keys(session, catalog, &new_forms)?;
        let fits = fitness::check_policies(&session.policies, plan, catalog)
            .and_then(|()| topology::check(&mut session.main, settings, plan));
        *obstacle = obstacle.take().or(fits.err());
        Ok(proposal)
    }

    fn try_all(&mut self, session: &mut WriteSession, given: &Circumstances<'_>) -> Result<NewForms> {
        let builds_indexes_last = given.settings.pacing.replicas.is_empty()
            && source::replica_ids(&mut session.main)?.is_some_and(|ids| ids.is_empty());
        let mut new_forms = NewForms::new();
        for (at, table) in self.plan.tables.clone().iter().enumerate() {
            // Beside its table, where every replica that has the one can make the other.
            let (before, trial) = (find(&given.catalog, &table.name)?, table.name.working("try", false));
            let tried = self.try_out(session, given, (before, table), &trial).and_then(|after| {
                let heir = before.columns.iter().position(|it| it.auto_increment).and_then(|old| table.heir_of(old));
                self.plan.tables[at].keeps_counter =
                    heir.and_then(|it| after.columns.get(it)).is_some_and(|it| it.auto_increment);
                // The statements that fill a copy depend on such an index, so it must be there from the start.
                let builds_indexes_last = builds_indexes_last && !has_computed_index(&after);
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
        session: &mut WriteSession,
        given: &Circumstances<'_>,
        (before, table): (&Table, &Changing),
        trial: &TableName,
    ) -> Result<Table> {
        let Likeness { is_faithful, clauses } = copy_table::create_like(session, &given.dialect, table, trial)?;
        let mut alter =
            |is_instant| copy_table::alter(session, (table, &self.plan.rules), (trial, &clauses), is_instant);
        self.is_instant = self.plan.tables.len() == 1
            && match alter(true) {
                Err(error) if is_refusal(&error) => false,
                outcome => outcome.map(|()| true)?,
            };
        if !self.is_instant {
            alter(false).map_err(|error| match is_refusal(&error) {
                true => Error::config(format!("the server refuses the change: {}", error.cause())).remedy("correct it"),
                false => error,
            })?;
        }
        let after = copy_table::load(session, &given.dialect, trial)?;
        let has_keys =
            !before.foreign_keys.is_empty() || !self.plan.neighbours.is_empty() || self.plan.tables.len() > 1;
        let refuse =
            |flaw: &str| Err(Error::config(format!("{} {flaw}", table.name)).remedy("use the server's own ALTER"));
        let can_be_copied = if !is_faithful {
            refuse("has something that a copy would lose, such as a DATA DIRECTORY")
        } else if table.copy.database != table.name.database && !table.triggers.is_empty() {
            refuse("has triggers and a check with a name of its own, and on MySQL no copy can have both")
        } else if has_keys && Definition::of(&mut session.main, trial)?.is_partitioned() {
            refuse("cannot have both partitions and foreign keys")
        } else {
            self.try_queries(session, given, table, trial)
                .and_then(|()| copy_table::try_triggers(session, table, trial))
        };
        self.obstacle = self.obstacle.take().or(can_be_copied.err());
        Ok(after)
    }

    /// Copies and compares no rows at all, so that what the server has against those statements shows now.
    fn try_queries(
        &self,
        session: &mut WriteSession,
        given: &Circumstances<'_>,
        table: &Changing,
        trial: &TableName,
    ) -> Result<()> {
        let rules = (&self.plan.rules, given.settings.accepts_rounding);
        let mapping = Mapping::load(session, &given.dialect, (table, trial), rules)?;
        if mapping.stage.is_some() {
            require_grants(&fitness::missing_grants(
                &mut session.main,
                &self.plan,
                std::slice::from_ref(&table.name),
            )?)?;
        }
        let tried =
            mapping.insert(&mut session.main, "FALSE").and_then(|()| mapping.differing(&mut session.main, "FALSE"));
        tried.map(|_| ()).map_err(|error| match is_refusal(&error) {
            true => {
                Error::config(format!("the rows of {} cannot be copied and compared: {}", table.name, error.cause()))
                    .remedy("use the server's own ALTER")
            }
            false => error,
        })
    }

    /// Fails unless the plan can be carried out, one way or the other.
    pub fn require_feasible(&self) -> Result<()> {
        require_grants(&self.missing_grants)?;
        self.obstacle.clone().filter(|_| !self.is_instant).map_or(Ok(()), Err)
    }
}

fn require_grants(missing: &[String]) -> Result<()> {
    if missing.is_empty() {
        return Ok(());
    }
    Err(Error::new(Kind::Source, "the account lacks privileges that the migration needs")
        .remedy(missing.join("\n          ")))
}

fn find<'a>(catalog: &'a Catalog, name: &TableName) -> Result<&'a Table> {
    let missing =
        || Error::config(format!("the source has no table {name}")).remedy("check the name, and its letter case");
    catalog.table(name).map(|table| &**table).ok_or_else(missing)
}

/// `rules` are given if the clauses are the user's.
fn changing(
    session: &mut WriteSession,
    Circumstances { catalog, dialect, .. }: &Circumstances<'_>,
    table: &Table,
    (clauses, rules): (String, Option<&ServerRules>),
) -> Result<Changing> {
    fitness::check_table(table)?;
    let name = table.name.clone();
    let definition = Definition::of(&mut session.main, &name)?;
    let sql_mode = rules.map(|rules| rules.mode_for_clauses(&definition.outline()));
    let text = ClauseText::new(dialect, &clauses, sql_mode.as_deref().unwrap_or_default());
    let origins = alteration::origins(catalog, dialect, &mut session.source.oracle(), table, (&clauses, &text))?;
    let (counter, triggers) = (text.counter(), Trigger::all_on(&mut session.main, &name)?);
    let is_apart = !session.is_mariadb() && checks::has_own_names(&definition, &name);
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
        sql_mode,
        counter,
        keeps_counter: false,
        origins,
        outline: definition.outline(),
        new_outline: String::new(),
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
