//! Rows of a table that is not as the catalog has it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::bindings;
use crate::base::{Error, Result};
use crate::binlog::{SourcePosition, TableMap};
use crate::catalog::{self, Catalog, Dialect, EngineDoubt, Table, TableName};
use crate::log::{AsideFor, LogWriter, Remark};
use crate::source::Source;
use crate::sql::Oracle;
use crate::state::State;

/// A table that stays without a definition is asked about no more often than this.
const ASK_EVERY: Duration = Duration::from_secs(10);
/// What the catalog has for the engine of a table that is only known to have no transactions.
const UNKNOWN_ENGINE: &str = "unknown";

/// Decides what to do when a table map does not fit the catalog: take the source's definition, set the table aside, or
/// stop.
pub(super) struct TableMapMismatches {
    source: Source,
    asked_at: BTreeMap<TableName, Instant>,
}

impl TableMapMismatches {
    pub fn new(source: &Source) -> Self {
        Self { source: source.clone(), asked_at: BTreeMap::new() }
    }

    /// To be called after DDL on the table.
    pub fn forget(&mut self, name: &TableName) {
        self.asked_at.remove(name);
    }

    /// What to log about the table of a map that does not fit, for the reason `misfit`, in the transaction that ends at `end`.
    /// Nothing for a table that is not followed.
    pub fn explain(
        &mut self,
        (state, writer): (&mut State, &mut LogWriter),
        map: &TableMap<'_>,
        misfit: Error,
        end: &SourcePosition,
    ) -> Result<Vec<Remark>> {
        let (name, dialect) = (TableName::new(map.database, map.table), state.dialect()?);
        if !dialect.follows(&name) {
            return if state.catalog.is_in_cascade(&name) { Err(catalog::unseen(&name)) } else { Ok(Vec::new()) };
        }
        if !state.may_set_aside(&name) {
            return Err(misfit);
        }
        self.asked_at.retain(|_, at| at.elapsed() < ASK_EVERY);
        if state.holds.lacks_definition(&name) && self.asked_at.contains_key(&name) {
            return Ok(vec![state.setting_aside(&name, AsideFor::Definition, "")]);
        }
        self.asked_at.insert(name.clone(), Instant::now());
        let theirs = present_definition(state.shadow.oracle(), &dialect, &name)?;
        if theirs.is_in_cascade(&name) && state.awaits_joining(&name) {
            state.unaudited.insert(name);
            return Ok(Vec::new());
        }
        if state.cannot_heal(&theirs, &name) {
            return Err(theirs.opaque(&name).map_or(misfit, |opaque| opaque.error.clone()));
        }
        let fits = theirs.table(&name).is_some_and(|table| bindings::check(table, map, dialect.version.flavor).is_ok());
        // A definition that has held since these rows were logged saves them from being passed over.
        if fits && self.source.is_unchanged_since(end, &name, &dialect, state.shadow.oracle()) {
            return state.reconciling(writer, &theirs, &name, misfit.cause());
        }
        Ok(vec![state.setting_aside(&name, AsideFor::Definition, misfit.cause())])
    }
}

/// A catalog with just that table, if the source has it now.
pub(super) fn present_definition(oracle: &mut Oracle, dialect: &Dialect, name: &TableName) -> Result<Catalog> {
    oracle.ask(|connection| {
        let mut theirs = Catalog::default();
        catalog::load_into(&mut theirs, connection, dialect, std::slice::from_ref(name)).map(|()| theirs)
    })
}

/// The table as it must be, if its first write ends otherwise than those of its engine do. Only a transactional engine's ends with an XID.
///
/// That settles it on MySQL. MariaDB ends a transaction that mixes engines either way, but gives each statement maps
/// of the children that it cascades into.
pub(super) fn by_first_write(table: &Table, has_xid: bool, is_mariadb: bool) -> Option<Table> {
    let keys = match &table.engine_doubt {
        None if table.engine == "innodb" && !has_xid => &table.foreign_keys,
        Some(EngineDoubt::IgnoredKeys(keys)) if has_xid => keys,
        _ => return None,
    };
    let (engine, foreign_keys) =
        if is_mariadb || has_xid { ("innodb", keys.clone()) } else { (UNKNOWN_ENGINE, Vec::new()) };
    let engine_doubt = is_mariadb.then_some(EngineDoubt::Contested);
    Some(Table { engine: engine.to_owned(), foreign_keys, engine_doubt, ..table.clone() })
}
