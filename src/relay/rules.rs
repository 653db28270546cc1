//! Taking a start's rules for columns, before anything is published under them.

use crate::base::Result;
use crate::catalog::Catalog;
use crate::sink::Unproven;
use crate::source::Source;
use crate::state::Options;

/// Refuses a new pattern that spells out no column, and finds the heirs of the new ones. `catalog` gives the log's,
/// and is `None` while the log is empty.
pub(super) fn adopt(
    options: &Options,
    source: &Source,
    catalog: Option<impl FnOnce() -> Result<Catalog>>,
) -> Result<()> {
    let Options { selection, inheritance, .. } = options;
    let protecting = || selection.iter().flat_map(|selection| selection.rules.protecting());
    let mut unproven = selection.as_ref().map(Unproven::of);
    let has_unproven = unproven.as_ref().is_some_and(|it| !it.is_empty());
    if inheritance.has_all(protecting()) && !has_unproven {
        return Ok(());
    }
    // An earlier version has kept no list of its patterns, so none can be called new.
    let is_upgrade = catalog.is_some() && !inheritance.is_stored();
    let catalog = catalog.filter(|_| has_unproven || protecting().next().is_some());
    let catalog = catalog.map(|load| load()).transpose()?.unwrap_or_default();
    if let Some(unproven) = &mut unproven {
        unproven.try_catalog(&catalog)?;
        if !unproven.is_empty() && !is_upgrade {
            let mut connection = source.connect_checked()?;
            unproven.try_source(&mut connection)?;
            connection.close();
        }
        match unproven.refusal() {
            Some(refusal) if is_upgrade => tracing::warn!("{}", refusal.cause()),
            Some(refusal) => return Err(refusal),
            None => {}
        }
        unproven.accept();
    }
    inheritance.add_patterns(protecting(), unproven.map(|it| it.matched).unwrap_or_default(), &catalog)
}
