//! Completing the rows of a server that leaves generated columns out of the binlog.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::bindings::Target;
use crate::base::Result;
use crate::binlog::{Operation, RowChanges};
use crate::shadow::Shadow;
use crate::value;

/// Returns `images` with the columns `omitted`, and those of them that are still unknown in some row.
pub(super) fn complete(
    shadow: &mut Shadow,
    Target { table, layout, .. }: &Target,
    operation: Operation,
    images: &[u8],
    omitted: &[usize],
) -> Result<(Cow<'static, [u8]>, Vec<usize>)> {
    let compute = |stored: &[_], shadow: &mut Shadow| {
        value::with_omitted_columns((table, layout), (operation, images), omitted, stored, shadow.oracle())
    };
    let mut rows = compute(&[], shadow)?;
    if rows.iter().any(|row| !row.unknown.is_empty()) {
        let stored = RowChanges::new(layout, operation, images)
            .map(|change| change?.before.map_or(Ok(None), |image| shadow.stored_row(table.version, image, omitted)));
        rows = compute(&stored.collect::<Result<Vec<_>>>()?, shadow)?;
    }
    let unknown = BTreeSet::from_iter(rows.iter().flat_map(|row| row.unknown.iter().copied()));
    Ok((rows.into_iter().flat_map(|row| row.image).collect(), unknown.into_iter().collect()))
}
