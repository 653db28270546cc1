//! Foreign keys that MariaDB had dropped before it logged that.
//!
//! It does not lock the parent for the `ALTER`, so a parent's change can miss the key and still be
//! logged first. Such a statement has no table map of the child. That alone proves nothing, since a
//! statement that was prepared before the key was added has none either. So the binlog ahead must
//! show the key being dropped as well.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use crate::base::{Backoff, Kind, Result, Stop, Work};
use crate::binlog::{QueryEvent, SourcePosition};
use crate::cascade::Edge;
use crate::catalog::ddl::{self, Effect, Statement};
use crate::catalog::{Catalog, Dialect};
use crate::source::Source;
use crate::sql::Oracle;

/// Where a key's child is missing from the maps all the time, the binlog ahead is read no more often than this.
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Looks ahead in the binlog for whether a foreign key was gone already, and remembers the answers.
pub(super) struct EarlyDrops {
    source: Source,
    oracle: Oracle,
    stop: Stop,
    dialect: Option<Dialect>,
    /// By the child's version and the key's place in it: whether its dropping lies ahead, and when that was looked up.
    verdicts: FxHashMap<(u64, usize), (bool, Instant)>,
}

impl EarlyDrops {
    pub fn new(source: &Source, stop: &Stop) -> Self {
        Self {
            source: source.clone(),
            oracle: source.oracle(),
            stop: stop.clone(),
            dialect: None,
            verdicts: FxHashMap::default(),
        }
    }

    /// To be called whenever the catalog changes.
    pub fn forget(&mut self) {
        self.verdicts.clear();
    }

    /// Whether the edge's key was gone already, for a statement without a map of its child, in the transaction that
    /// ends at `end`.
    pub fn is_dropped(&mut self, catalog: &Catalog, edge: &Edge, end: &SourcePosition) -> Result<bool> {
        let place = (edge.child.version, edge.key_index);
        if let Some(&(is_dropped, _)) =
            self.verdicts.get(&place).filter(|(is_dropped, at)| *is_dropped || at.elapsed() < LOOK_EVERY)
        {
            return Ok(is_dropped);
        }
        let dialect = match &mut self.dialect {
            Some(dialect) => dialect,
            none => none.insert(self.oracle.ask(Dialect::load_for_stream)?),
        };
        let mut backoff = Backoff::default();
        let is_dropped = loop {
            match self
                .source
                .look_for_ddl(end, &edge.child.name, |query| drops(query, catalog, dialect, edge, &mut self.oracle))
            {
                Err(error) if Work::AskingSource.retries(&error) && backoff.failures() < 3 => {
                    backoff.pause(&self.stop)?
                }
                // The stream must go on, to a server that has taken over if need be.
                Err(error) if matches!(error.kind(), Kind::Connection | Kind::Source) => {
                    tracing::warn!(
                        "cannot tell whether {:?} was being dropped at {end}, and taking it to hold: {}",
                        edge.key().name,
                        error.cause()
                    );
                    break false;
                }
                outcome => break outcome?,
            }
        };
        self.verdicts.insert(place, (is_dropped, Instant::now()));
        Ok(is_dropped)
    }
}

/// Whether the statement drops the edge's key. `None` if it does not change the edge's child.
fn drops(
    query: &QueryEvent<'_>,
    catalog: &Catalog,
    dialect: &Dialect,
    edge: &Edge,
    oracle: &mut Oracle,
) -> Result<Option<bool>> {
    let statement =
        Statement { sql: &query.sql, database: &String::from_utf8_lossy(query.database), session: &query.session()? };
    if !ddl::may_change_tables(dialect, &statement) {
        return Ok(None);
    }
    // DDL on other tables may rest on statements in between, which are not followed here.
    let Ok(Effect::Schema { change, .. }) = ddl::interpret(catalog, dialect, &statement, oracle) else {
        return Ok(None);
    };
    let step = change
        .tables
        .iter()
        .find(|step| step.before.as_ref().is_some_and(|before| before.version == edge.child.version));
    let key = edge.key();
    Ok(step.map(|step| {
        let mut keys = step.after.iter().flat_map(|after| &after.foreign_keys);
        !keys.any(|other| {
            other.name == key.name
                || (&other.parent, other.on_delete, other.on_update) == (&key.parent, key.on_delete, key.on_update)
                    && other.columns == key.columns
        })
    }))
}
