use std::time::Duration;

use serde::Deserialize;
use smart_default::SmartDefault;

use crate::base::{Error, Period, Result};
use crate::sink::TablePatterns;

const MOST_CONNECTIONS: u32 = 64;

/// Whether a snapshot reads the tables in chunks, or all at one position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SnapshotMode {
    Chunked,
    /// All tables in one transaction, published when all are read.
    OnePosition,
}

/// The config's `[snapshot]` table.
#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct SnapshotSettings {
    #[default(SnapshotMode::Chunked)]
    pub mode: SnapshotMode,
    #[default(1)]
    pub connections: u32,
    /// How long one chunk should take, which is as long as DDL may wait for it.
    #[default(Period(Duration::from_millis(100)))]
    pub chunk_time: Period,
    /// The most rows in one chunk.
    #[default(100_000)]
    pub chunk_rows: u32,
    /// The most rows that all connections together read in a second. Zero for no limit.
    pub rows_per_second: u32,
    /// Reading pauses while the source's `Threads_running` is above this. Zero for no limit.
    pub max_threads_running: u32,
}

impl SnapshotSettings {
    pub fn check(&self) -> Result<()> {
        let (cause, remedy) = if !(1..=MOST_CONNECTIONS).contains(&self.connections) {
            (format!("`snapshot.connections` is {}", self.connections), format!("give 1 to {MOST_CONNECTIONS}"))
        } else if self.chunk_rows == 0 {
            ("`snapshot.chunk_rows` is 0".to_owned(), "give at least 1".to_owned())
        } else if self.chunk_time.0.is_zero() {
            ("`snapshot.chunk_time` is 0".to_owned(), "give a duration such as \"100ms\"".to_owned())
        } else if self.max_threads_running == 1 || self.max_threads_running == 2 {
            let cause = "`snapshot.max_threads_running` would never let a snapshot run: fkrelay's own threads count";
            (cause.to_owned(), "give at least 3, or 0 for no limit".to_owned())
        } else {
            return Ok(());
        };
        Err(Error::config(cause).remedy(remedy))
    }
}

/// The config's `[verify]` table.
#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct VerifySettings {
    /// The least time between two comparisons of one table with the source. Zero for none but those that are due.
    #[default(Period::seconds(45))]
    pub every: Period,
    /// Patterns for the tables that are compared so. With none, all.
    pub tables: Vec<String>,
}

/// Which tables are compared although nothing is known to have happened to them, and how often at most.
#[derive(Clone)]
pub struct Schedule {
    pub every: Duration,
    pub tables: TablePatterns,
}

impl VerifySettings {
    pub fn schedule(&self) -> Result<Option<Schedule>> {
        let (every, tables) = (self.every.0, TablePatterns::new("verify.tables", &self.tables)?);
        Ok((!every.is_zero()).then_some(Schedule { every, tables }))
    }
}
