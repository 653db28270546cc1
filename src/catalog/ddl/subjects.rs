//! The tables and databases that a statement names, found without a catalog.

use std::collections::BTreeSet;

use super::Statement;
use super::context::Context;
use super::parse::{Parser, Verb};
use super::syntax::Ddl;
use crate::base::{Kind, Result};
use crate::catalog::{Dialect, TableName};
use crate::sql::Oracle;

/// Some tables, and some databases with all of theirs.
#[derive(Clone, Debug, Default)]
pub struct Subjects {
    pub tables: BTreeSet<TableName>,
    pub databases: BTreeSet<String>,
    /// The original of a CREATE TABLE LIKE, which does not change.
    pub copied: Option<TableName>,
}

impl Subjects {
    /// What `statement` is about, and whether it is a DROP TABLE.
    /// One that defines nothing has no subjects, and one that is not understood has the table that it begins with.
    pub fn of(dialect: &Dialect, statement: &Statement<'_>, oracle: &mut Oracle) -> Result<(Self, bool)> {
        let context = Context::new(dialect, statement, Some(oracle));
        let mut parser = Parser::new(&context, statement.sql);
        let mut subjects = Self::default();
        let Verb::Define(definition) = parser.verb()? else { return Ok((subjects, false)) };
        let Self { tables, databases, copied } = &mut subjects;
        let ddl = match parser.ddl(definition) {
            Err(error) if error.kind() == Kind::Unreadable => {
                let mut parser = Parser::new(&context, statement.sql);
                parser.verb()?;
                Ddl::Rebuild(vec![parser.first_table(definition)?.ok_or(error)?])
            }
            ddl => ddl?,
        };
        let is_drop = matches!(ddl, Ddl::Drop(_));
        match ddl {
            Ddl::CreateDatabase { name, .. } | Ddl::AlterDatabase { name, .. } | Ddl::DropDatabase(name) => {
                databases.extend([name]);
            }
            Ddl::CreateTable { name, .. } | Ddl::Truncate(name) => tables.extend([name]),
            Ddl::CreateLike { name, original, .. } => {
                tables.insert(name);
                *copied = Some(original).filter(|original| dialect.follows(original));
            }
            Ddl::AlterTable { name, clauses, .. } => {
                tables.extend([name].into_iter().chain(clauses.rename).chain(clauses.partner.map(|(_, other)| other)));
            }
            Ddl::Rename(pairs) => tables.extend(pairs.into_iter().flat_map(<[TableName; 2]>::from)),
            Ddl::Drop(names) | Ddl::DropSequences(names) | Ddl::Rebuild(names) => tables.extend(names),
        }
        tables.retain(|name| dialect.follows(name));
        Ok((subjects, is_drop))
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.databases.is_empty()
    }

    pub fn has_table(&self, name: &TableName) -> bool {
        self.tables.contains(name) || self.databases.contains(&name.database)
    }

    pub fn has_all(&self, other: &Self) -> bool {
        other.tables.iter().all(|name| self.has_table(name)) && other.databases.is_subset(&self.databases)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        other.tables.iter().any(|name| self.has_table(name))
            || !self.databases.is_disjoint(&other.databases)
            || (!other.databases.is_empty() && self.tables.iter().any(|name| other.has_table(name)))
    }

    pub fn add(&mut self, other: Self) {
        self.tables.extend(other.tables);
        self.databases.extend(other.databases);
    }
}
