//! Tables whose definitions cannot be read, and whether a catalog can do without them.

use super::dialect::Dialect;
use super::graph::Catalog;
use super::table::{Table, TableName};
use crate::base::{Error, Kind, Result};
use crate::sql::quote_name;

/// A table that the source has, and that a loaded catalog lacks.
#[derive(Clone, Debug)]
pub struct Opaque {
    /// Why its definition cannot be read.
    pub error: Error,
    pub keys: KeyWords,
}

/// What the words of a definition show, even where its grammar is not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyWords {
    NoKey,
    /// Foreign keys that only restrict.
    Restricting,
    MayCascade,
}

impl Catalog {
    /// Whether a cascade can begin in the table or reach it. The table itself need not be in the catalog.
    pub(crate) fn is_in_cascade(&self, name: &TableName) -> bool {
        self.table(name).is_some_and(|table| table.is_child())
            || self.opaque(name).is_some_and(|opaque| opaque.keys == KeyWords::MayCascade)
            || self.references_to(name).any(|it| it.child.cascading_keys().any(|(index, _)| index == it.index))
    }

    /// Fails unless every cascade into this catalog's tables lies within it. A child names its parents, so that can be told.
    pub(crate) fn require_whole_cascades(&self, dialect: &Dialect, allows_opaque: bool) -> Result<()> {
        if let Some((_, opaque)) = self.opaque_tables().find(|(name, _)| !allows_opaque || self.is_in_cascade(name)) {
            return Err(opaque.error.clone());
        }
        self.tables().try_for_each(|table| table.require_parents_in_sight(dialect))
    }
}

impl Table {
    /// A cascade could pass through a parent that is not followed, and reach this table unseen.
    pub(crate) fn require_parents_in_sight(&self, dialect: &Dialect) -> Result<()> {
        let mut parents = self.cascading_keys().map(|(_, key)| &key.parent);
        parents.find(|parent| !parent.is_system() && !dialect.follows(parent)).map_or(Ok(()), |it| Err(unseen(it)))
    }
}

/// The error for a table that the stream needs, in a database that the user may not read.
pub fn unseen(name: &TableName) -> Error {
    Error::new(Kind::Source, format!("fkrelay must follow {name}, and may not read its database")).remedy(format!(
        "GRANT SELECT ON {}.* to fkrelay's user; if it then stops with code 9, run `fkrelay verify --repair`",
        quote_name(&name.database)
    ))
}
