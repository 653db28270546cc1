//! Holding the catalog against one that was loaded from the source.

use crate::catalog::{Catalog, TableName};
use crate::error::{Error, Kind, Result};

pub(crate) fn drift(table: &TableName, difference: &str) -> Error {
    Error::new(Kind::Drift, format!("{table} is not as fkrelay knows it: {difference}")).remedy(
        "run `fkrelay verify --repair` to take the schema anew; this follows DDL that bypassed the binlog or was skipped",
    )
}

/// Fails unless both catalogs have the same definition of each of `names`, or neither has one.
pub(crate) fn require_same<'a>(
    ours: &Catalog,
    theirs: &Catalog,
    names: impl IntoIterator<Item = &'a TableName>,
) -> Result<()> {
    for name in names {
        let difference = match (ours.table(name), theirs.table(name)) {
            (Some(ours), Some(theirs)) => ours.difference(theirs),
            (Some(_), None) => Some("the source has no such table".to_owned()),
            (None, Some(_)) => Some("no statement created it".to_owned()),
            (None, None) => None,
        };
        if let Some(difference) = difference {
            return Err(drift(name, &difference));
        }
    }
    Ok(())
}

pub(crate) fn all_names(catalogs: [&Catalog; 2]) -> impl Iterator<Item = &TableName> {
    catalogs.into_iter().flat_map(Catalog::tables).map(|table| &table.name)
}
