//! Holding a migration back: for a busy source, a replica that lags, or a person.
//!
//! A person steers it through rows of the journal's table, and so from any machine.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::journal::{OTHER_ROWS, holder_for, rows_of};
use super::replicas::Replicas;
use super::session::WriteSession;
use super::settings::{Limits, Settings};
use crate::base::{Result, Stop};
use crate::catalog::TableName;
use crate::chunk::{Throttle, pause_while};
use crate::sql::Connection;

const PAUSED: &str = "paused";
const CHUNK_ROWS: &str = "chunk-rows";
const MAX_THREADS_RUNNING: &str = "max-threads-running";
const MAX_LAG_MILLISECONDS: &str = "max-lag-ms";
const USUAL_CHUNK_ROWS: u64 = 100_000;
const USUAL_MAX_LAG: Duration = Duration::from_secs(2);
/// Replicas come and go, and one that has gone must not hold the migration up for ever.
const SEEK_REPLICAS_EVERY: Duration = Duration::from_secs(30);

/// What a second command asks of a migration under way.
pub enum Order {
    Pause,
    Resume,
    Adjust(Limits),
}

impl Order {
    pub(super) fn give(&self, connection: &mut Connection, table: &TableName) -> Result<()> {
        let rows = match self {
            Self::Pause | Self::Resume => vec![(PAUSED, Some(matches!(self, Self::Pause).into()))],
            Self::Adjust(limits) => vec![
                (CHUNK_ROWS, limits.chunk_rows),
                (MAX_THREADS_RUNNING, limits.max_threads_running.map(u64::from)),
                (MAX_LAG_MILLISECONDS, limits.max_lag.map(|lag| lag.as_millis() as u64)),
            ],
        };
        let rows = Vec::from_iter(rows.iter().filter_map(|(name, value)| Some(format!("('{name}', '{}')", (*value)?))));
        connection.execute(&format!("REPLACE INTO {} VALUES {}", holder_for(table), rows.join(", ")))
    }
}

/// A new run goes by its own flags. It stays paused, unless the migration is new as well.
pub(super) fn forget_orders(session: &mut WriteSession, keeps_pause: bool) -> Result<()> {
    let rest = if keeps_pause { format!(" AND name <> '{PAUSED}'") } else { String::new() };
    session.main.execute(&format!("DELETE FROM {} WHERE {OTHER_ROWS}{rest}", holder_for(&session.table)))
}

/// The orders that stand.
#[derive(Default, PartialEq)]
pub(super) struct Orders(BTreeMap<String, String>);

impl Orders {
    pub fn load(connection: &mut Connection, table: &TableName) -> Result<Self> {
        rows_of(connection, &holder_for(table), OTHER_ROWS).map(Self)
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.0.get(name)?.parse().ok()
    }

    pub fn is_paused(&self) -> bool {
        self.number(PAUSED) == Some(1)
    }
}

pub(super) struct Steering<'a> {
    settings: &'a Settings,
    throttle: Throttle,
    orders: Orders,
    pub replicas: Replicas,
    sought_at: Option<Instant>,
}

impl<'a> Steering<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self {
            settings,
            throttle: Throttle::default(),
            orders: Orders::default(),
            replicas: Replicas::default(),
            sought_at: None,
        }
    }

    pub fn chunk_rows(&self) -> u64 {
        self.orders.number(CHUNK_ROWS).or(self.settings.pacing.limits.chunk_rows).unwrap_or(USUAL_CHUNK_ROWS).max(1)
    }

    /// Returns when the next chunk, or the cut-over, may begin.
    pub fn wait(&mut self, session: &mut WriteSession, stop: &Stop) -> Result<()> {
        pause_while(stop, || {
            self.look(session)?;
            match self.orders.is_paused() {
                true => Ok(Some("--pause has asked for it, and --resume ends it".to_owned())),
                false => self.throttle.reason_to_pause(&mut session.main, stop),
            }
        })
    }

    fn look(&mut self, session: &mut WriteSession) -> Result<()> {
        if self.sought_at.is_none_or(|at| at.elapsed() >= SEEK_REPLICAS_EVERY) {
            let found = Replicas::find(&mut session.main, self.settings)?;
            for sentence in found.left_out.iter().filter(|it| !self.replicas.left_out.contains(it)) {
                tracing::warn!("a replica's lag does not hold the migration back: {sentence}");
            }
            let watched = found.throttling.iter().map(|endpoint| (endpoint.clone(), None)).collect();
            let earlier = std::mem::replace(self.throttle.replicas.get_mut(), watched);
            earlier.into_iter().filter_map(|(_, connection)| connection).for_each(Connection::close);
            (self.replicas, self.sought_at) = (found, Some(Instant::now()));
        }
        let (orders, limits) = (Orders::load(&mut session.main, &session.table)?, &self.settings.pacing.limits);
        if orders != self.orders && !orders.0.is_empty() {
            let listed = Vec::from_iter(orders.0.iter().map(|(name, value)| format!("{name} = {value}")));
            tracing::info!("another command has set {}", listed.join(", "));
        }
        let threads = orders.number(MAX_THREADS_RUNNING).and_then(|it| it.try_into().ok());
        self.throttle.max_threads_running = threads.or(limits.max_threads_running);
        self.throttle.max_lag =
            orders.number(MAX_LAG_MILLISECONDS).map(Duration::from_millis).or(limits.max_lag).unwrap_or(USUAL_MAX_LAG);
        self.orders = orders;
        Ok(())
    }
}
