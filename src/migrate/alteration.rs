//! From what the user asks for to the clauses of each table's ALTER.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use regex::Regex;
use serde::{Deserialize, Serialize};

use super::definition::Definition;
use crate::base::{Error, Result};
use crate::catalog::ddl::{self, ClauseText, Effect, Statement};
use crate::catalog::{Catalog, ColumnOrigin, ColumnType, Dialect, RowFate, Table, TableName, working};
use crate::inspect::{table_label, unquote};
use crate::sql::{Connection, Oracle, quote_name, quote_text};

/// The schema change that the user asks for, with `--alter` or `--widen`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum RequestedChange {
    /// The clauses of an ALTER TABLE.
    Alter(String),
    Widen {
        column: String,
        to: String,
    },
}

/// A table, and the place of one of its columns.
type ColumnOf<'a> = (&'a TableName, usize);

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

    /// Each table that changes, with the clauses of its ALTER.
    pub(super) fn clauses(
        &self,
        connection: &mut Connection,
        catalog: &Catalog,
        table: &Table,
    ) -> Result<BTreeMap<TableName, String>> {
        let (column, to) = match self {
            Self::Alter(clauses) => return Ok([(table.name.clone(), clauses.clone())].into()),
            Self::Widen { column, to } => (column, to),
        };
        let place = table.column_index(column).ok_or_else(|| {
            Error::config(format!("{} has no column {}", table.name, quote_name(column))).remedy("check --widen")
        })?;
        let mut clauses = BTreeMap::<TableName, Vec<String>>::new();
        for (name, place) in joined_columns(catalog, (&table.name, place))? {
            let Some(column) = catalog.table(name).map(|table| &table.columns[place]) else { continue };
            let has_labels = matches!(column.kind, ColumnType::Enum { .. } | ColumnType::Set { .. });
            let retyped = Definition::of(connection, name)?.retyped(&column.name, to).filter(|_| !has_labels);
            let retyped = retyped.ok_or_else(|| {
                Error::config(format!("{name}.{} cannot be widened", quote_name(&column.name)))
                    .remedy("--widen is for numbers and strings")
            })?;
            clauses.entry(name.clone()).or_default().push(format!("MODIFY {retyped}"));
        }
        Ok(clauses.into_iter().map(|(name, clauses)| (name, clauses.join(", "))).collect())
    }
}

/// Prints the change as the flag that asks for it.
impl fmt::Display for RequestedChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Alter(clauses) => write!(f, "--alter {}", quote_text(clauses)),
            Self::Widen { column, to } => write!(f, "--widen {}", quote_text(&format!("{column}={to}"))),
        }
    }
}

/// The columns that foreign keys require to have the type of `start`.
fn joined_columns<'a>(catalog: &'a Catalog, start: ColumnOf<'a>) -> Result<BTreeSet<ColumnOf<'a>>> {
    let mut links: Vec<(ColumnOf<'_>, ColumnOf<'_>)> = Vec::new();
    for (child, key) in catalog.tables().flat_map(|child| child.foreign_keys.iter().map(move |key| (child, key))) {
        let Some(parent) = catalog.table(&key.parent) else { continue };
        let pairs = key.columns.iter().zip(&key.parent_columns);
        links.extend(
            pairs.filter_map(|(&own, name)| Some(((&child.name, own), (&parent.name, parent.column_index(name)?)))),
        );
    }
    if let Some((_, (parent, place))) = links.iter().find(|(child, parent)| *child == start && parent.0 != start.0) {
        let name = catalog.table(parent).map_or("", |parent| &parent.columns[*place].name);
        return Err(Error::config(format!(
            "that column refers to {parent}.{}, and must have its type",
            quote_name(name)
        ))
        .remedy(format!("widen that column of {}; this one then follows", table_label(parent))));
    }
    let (mut joined, mut unvisited) = (BTreeSet::from([start]), vec![start]);
    while let Some(column) = unvisited.pop() {
        let ends = links.iter().filter(|(child, parent)| *child == column || *parent == column);
        unvisited.extend(ends.flat_map(|&(child, parent)| [child, parent]).filter(|end| joined.insert(*end)));
    }
    Ok(joined)
}

/// Where each column's values come from after `clauses`. It also shows that they are one statement, and change only this table.
pub(super) fn origins(
    catalog: &Catalog,
    dialect: &Dialect,
    oracle: &mut Oracle,
    table: &Table,
    (clauses, text): (&str, &ClauseText<'_>),
) -> Result<Vec<ColumnOrigin>> {
    let sql = working::alter_statement(&table.name, clauses);
    let statement = Statement { sql: sql.as_bytes(), database: &table.name.database, session: &text.session };
    let refusal = |flaw: &str| {
        Error::config(format!("the change cannot be made: {flaw}"))
            .remedy("give --alter what would follow the table's name in one ALTER TABLE")
    };
    let effect = ddl::interpret(catalog, dialect, &statement, oracle).map_err(|error| refusal(error.cause()))?;
    if !text.is_single() {
        return Err(refusal("it has a semicolon"));
    }
    let steps = if let Effect::Schema { change, .. } = effect { change.tables } else { Vec::new() };
    let step = steps.into_iter().find(|step| step.before.as_ref().is_some_and(|before| before.name == table.name));
    let key_names = |table: &Table| table.foreign_keys.iter().map(|key| key.name.clone()).collect::<Vec<_>>();
    let (what, instead) = match step.and_then(|step| Some((step.after?, step.rows))) {
        Some((after, _)) if after.name != table.name => ("renames the table", "use RENAME TABLE"),
        Some((after, _)) if after.engine != "innodb" => ("takes the table out of InnoDB", "use the server's own ALTER"),
        Some((after, _)) if after.versioning.is_some() => ("adds system versioning", "use the server's own ALTER"),
        Some((after, _)) if key_names(&after) != key_names(table) => {
            ("adds or drops a foreign key", "do that in an ALTER of its own, before or after")
        }
        Some((_, RowFate::Carried(origins))) => return Ok(origins),
        _ => ("adds or removes rows", "use the server's own ALTER"),
    };
    Err(Error::config(format!("the change {what}, which migrate does not do")).remedy(instead))
}
