//! What the user asks for, and what an ALTER's clauses make of a table.

use std::fmt;

use regex::Regex;
use serde::{Deserialize, Serialize};

use super::session::WriteSession;
use super::settings::Settings;
use crate::base::{Error, Result};
use crate::catalog::ddl::{self, ClauseText, Effect, Statement};
use crate::catalog::{self, Catalog, ColumnOrigin, Dialect, RowFate, Table, TableName, working};
use crate::inspect::unquote;
use crate::sql::quote_text;

/// The schema change that the user asks for, with `--alter`, `--widen` or `--revert`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum RequestedChange {
    /// The clauses of an ALTER TABLE.
    Alter(String),
    Widen {
        column: String,
        to: String,
    },
    /// Back to the definitions from before the table's latest migration.
    Revert,
}

impl RequestedChange {
    pub fn alter(clauses: &str) -> Self {
        Self::Alter(clauses.trim().trim_end_matches(';').to_owned())
    }

    /// Reads `COLUMN=TYPE`.
    pub fn widen(text: &str) -> Result<Self> {
        let is_type =
            |text: &str| Regex::new(r"(?i)^[a-z]+ ?(\([0-9, ]+\))?( unsigned)?$").is_ok_and(|it| it.is_match(text));
        match text.rsplit_once('=').map(|(column, to)| (column.trim(), to.trim())) {
            Some((column, to)) if is_type(to) => Ok(Self::Widen { column: unquote(column), to: to.to_owned() }),
            _ => Err(Error::config(format!("--widen has {text:?}, which is not a column and a type"))
                .remedy("write it as id=BIGINT, 'id=BIGINT UNSIGNED' or 'code=VARCHAR(40)'")),
        }
    }
}

/// Prints the change as the flag that asks for it.
impl fmt::Display for RequestedChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Alter(clauses) => write!(f, "--alter {}", quote_text(clauses)),
            Self::Widen { column, to } => write!(f, "--widen {}", quote_text(&format!("{column}={to}"))),
            Self::Revert => f.write_str("--revert"),
        }
    }
}

/// The clauses of one table's ALTER.
#[derive(Clone, Default)]
pub(super) struct Alteration {
    pub clauses: String,
    /// The mode in which the user's clauses are read. `None` for fkrelay's own.
    pub sql_mode: Option<String>,
}

impl Alteration {
    pub fn text<'a>(&'a self, dialect: &'a Dialect) -> ClauseText<'a> {
        ClauseText::new(dialect, &self.clauses, self.sql_mode.as_deref().unwrap_or_default())
    }

    /// Other clauses, to be read in the same mode.
    pub fn with(&self, clauses: &[String]) -> Self {
        Self { clauses: clauses.join(",").trim().to_owned(), sql_mode: self.sql_mode.clone() }
    }
}

/// What a plan is worked out from.
pub(super) struct Circumstances<'a> {
    pub settings: &'a Settings,
    pub dialect: Dialect,
    pub catalog: Catalog,
}

impl<'a> Circumstances<'a> {
    pub fn load(session: &mut WriteSession, settings: &'a Settings) -> Result<Self> {
        let dialect = Dialect::load(&mut session.observer)?;
        Ok(Self { settings, catalog: catalog::load(&mut session.observer, &dialect)?, dialect })
    }

    pub fn table(&self, name: &TableName) -> Result<&Table> {
        let missing =
            || Error::config(format!("the source has no table {name}")).remedy("check the name, and its letter case");
        self.catalog.table(name).map(|table| &**table).ok_or_else(missing)
    }

    /// The table after `alteration`, and where each of its columns gets its values.
    /// It also shows that the clauses are one statement, and change only this table.
    pub fn altered(
        &self,
        session: &WriteSession,
        table: &Table,
        alteration: &Alteration,
    ) -> Result<(Table, Vec<ColumnOrigin>)> {
        if alteration.clauses.is_empty() {
            return Ok((table.clone(), (0..table.columns.len()).map(ColumnOrigin::Old).collect()));
        }
        let (sql, text) = (working::alter_statement(&table.name, &alteration.clauses), alteration.text(&self.dialect));
        let statement = Statement { sql: sql.as_bytes(), database: &table.name.database, session: &text.session };
        let refusal = |flaw: &str| {
            Error::config(format!("the change cannot be made: {flaw}"))
                .remedy("give --alter what would follow the table's name in one ALTER TABLE")
        };
        let effect = ddl::interpret(&self.catalog, &self.dialect, &statement, &mut session.source.oracle())
            .map_err(|error| refusal(error.cause()))?;
        if !text.is_single() {
            return Err(refusal("it has a semicolon"));
        }
        let steps = if let Effect::Schema { change, .. } = effect { change.tables } else { Vec::new() };
        let step = steps.into_iter().find(|step| step.before.as_ref().is_some_and(|before| before.name == table.name));
        let (what, instead) = match step.and_then(|step| Some((step.after?, step.rows))) {
            Some((after, _)) if after.name != table.name => ("renames the table", "use RENAME TABLE"),
            Some((after, _)) if after.engine != "innodb" => {
                ("takes the table out of InnoDB", "use the server's own ALTER")
            }
            Some((after, _)) if after.versioning.is_some() => ("adds system versioning", "use the server's own ALTER"),
            Some((after, RowFate::Carried(origins))) => return Ok((Table::clone(&after), origins)),
            _ => ("adds or removes rows", "use the server's own ALTER"),
        };
        Err(Error::config(format!("the change {what}, which migrate does not do")).remedy(instead))
    }
}
