//! What a migration has begun, in a table beside the one that it was asked of. Any runner finds it there, also after a
//! failover. Fields may only be added.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::alteration::RequestedChange;
use super::plan::Plan;
use super::session::{Seat, WriteSession, lock_name};
use crate::base::{Error, Kind, Result, crash, to_json};
use crate::catalog::TableName;
use crate::chunk::Bound;
use crate::log::{ReadingPlace, RowKey};
use crate::sql::Connection;

/// The role of the working table. It has the rows below, and those by which the migration is [steered](super::steering).
pub(super) const ROLE: &str = "journal";
const JOURNAL_ROW: &str = "journal";
/// It is written every second, so it is apart from the plan.
const PROGRESS_ROW: &str = "progress";
/// The copies of format 1 were filled without regard to the server's time zone and `sql_mode`.
const FORMAT: u32 = 2;

/// The stage that a migration has reached.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Phase {
    /// The copies may or may not have been made.
    Preparing,
    Copying,
    /// Keys and triggers may have been added that must go again. The point of no return may also have been passed.
    CuttingOver,
    /// There is no way back.
    Committed,
    Done,
}

/// All that a later run needs to resume or abort a migration.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Journal {
    format: u32,
    pub change: RequestedChange,
    pub plan: Plan,
    pub phase: Phase,
    pub progress: CopyProgress,
    /// What earlier migrations of the table have left for `--drop-old`.
    pub older_tables: Vec<TableName>,
    /// The copies were found equal to their tables as both were at the cut-over.
    #[serde(default)]
    pub is_confirmed: bool,
    /// What was found wrong after the point of no return.
    #[serde(default)]
    pub flaw: Option<Error>,
    /// The table that the migration was asked of. Format 1 has none.
    #[serde(default)]
    pub table: Option<TableName>,
    /// The migration that a revert takes back, and to which `--abort` returns.
    #[serde(default)]
    pub reverted: Option<Box<Journal>>,
}

/// How far the copying has got.
/// A copy has its table's rows up to a bound, as they were at a place in the log or later, but for the pending ones.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct CopyProgress {
    pub tables: Vec<TableProgress>,
    pub place: Option<ReadingPlace>,
    /// Changes may have been missed, which only a comparison can find.
    pub is_in_doubt: bool,
}

/// How far one table has been copied, and which of its rows must be copied again.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct TableProgress {
    pub bound: Option<Bound>,
    /// All of the table has been copied, so the bound no longer counts.
    pub is_whole: bool,
    pub pending: Vec<RowKey>,
}

impl TableProgress {
    /// `rows` is how many the table has.
    pub fn rows_done(&self, rows: u64) -> u64 {
        if self.is_whole { rows } else { self.bound.as_ref().map_or(0, |bound| bound.rows) }
    }
}

impl Journal {
    pub fn new(change: RequestedChange, plan: Plan, older_tables: Vec<TableName>) -> Self {
        let (phase, progress) = (Phase::Preparing, CopyProgress::default());
        Self {
            format: FORMAT,
            change,
            plan,
            phase,
            progress,
            older_tables,
            is_confirmed: false,
            flaw: None,
            table: None,
            reverted: None,
        }
    }

    pub fn is_of_format_1(&self) -> bool {
        self.format == 1
    }

    /// Whether writes may be refused.
    pub fn is_in_cut_over(&self) -> bool {
        matches!(self.phase, Phase::CuttingOver | Phase::Committed)
    }

    /// An aborted migration has no tables. Its journal stays only to list the older ones.
    pub fn is_for(&self, change: &RequestedChange) -> bool {
        self.change == *change && !self.plan.tables.is_empty()
    }

    pub fn old_tables(&self) -> Vec<TableName> {
        let latest = self.plan.copied().iter().filter(|_| self.phase == Phase::Done).map(|table| &table.old);
        self.older_tables.iter().chain(latest).cloned().collect()
    }

    /// What is left to know once the migration's copies are gone.
    pub fn aborted(mut self) -> Option<Self> {
        let Some(mut made) = self.reverted else {
            (self.plan.tables, self.phase, self.progress) = (Vec::new(), Phase::Done, CopyProgress::default());
            return Some(self).filter(|it| !it.older_tables.is_empty());
        };
        // The old tables are no longer as they were at one place in the log, and some of their values have been saved.
        made.progress.place = None;
        let saved = self.plan.tables.into_iter().filter_map(|table| table.saved);
        made.older_tables = self.older_tables.into_iter().chain(saved).collect();
        Some(*made)
    }

    /// `place` says where `json` is from.
    pub fn parse(json: &[u8], place: &str) -> Result<Self> {
        let value: serde_json::Value = serde_json::from_slice(json).map_err(|error| damaged(place, &error))?;
        if let Some(format) = value["format"].as_u64().filter(|&format| format > FORMAT.into()) {
            let cause = format!("{place} has format version {format}, and this fkrelay reads up to version {FORMAT}");
            return Err(Error::new(Kind::DataDir, cause).remedy("run the newer fkrelay that wrote it"));
        }
        serde_json::from_value(value).map_err(|error| damaged(place, &error))
    }

    /// `holder` is a journal's table.
    pub fn load(connection: &mut Connection, holder: &TableName) -> Result<Option<Self>> {
        let (rows, place) = (rows_of(connection, holder, "TRUE")?, holder.to_string());
        let Some(mut journal) = rows.get(JOURNAL_ROW).map(|json| Self::parse(json.as_bytes(), &place)).transpose()?
        else {
            return Ok(None);
        };
        if let Some(json) = rows.get(PROGRESS_ROW) {
            journal.progress = serde_json::from_str(json).map_err(|error| damaged(&place, &error))?;
        }
        Ok(Some(journal))
    }

    /// The first write of a migration. No table may be locked.
    pub fn create(&mut self, session: &mut WriteSession) -> Result<()> {
        let holder = holder_for(&session.table);
        let columns = "name VARBINARY(32) PRIMARY KEY, value LONGBLOB NOT NULL";
        session.run(&holder, &format!("CREATE TABLE IF NOT EXISTS {holder} ({columns}) ENGINE = InnoDB"))?;
        self.table = Some(session.table.clone());
        self.save(session)
    }

    pub fn save(&self, session: &mut WriteSession) -> Result<()> {
        write(session, &[(JOURNAL_ROW, to_json(self)?), (PROGRESS_ROW, to_json(&self.progress)?)])
    }

    pub fn save_progress(&mut self, session: &mut WriteSession, progress: CopyProgress) -> Result<()> {
        self.progress = progress;
        write(session, &[(PROGRESS_ROW, to_json(&self.progress)?)])
    }

    /// Records that `phase` begins.
    pub fn enter(&mut self, session: &mut WriteSession, phase: Phase) -> Result<()> {
        let earlier = std::mem::replace(&mut self.phase, phase);
        self.save(session).inspect_err(|_| self.phase = earlier)?;
        if phase >= Phase::CuttingOver {
            crash::point("migrate-step");
        }
        Ok(())
    }
}

/// The table that holds the journal of `table`.
pub(super) fn holder_for(table: &TableName) -> TableName {
    table.working(ROLE, false)
}

/// The rows that steer a migration.
pub(super) const OTHER_ROWS: &str = "name NOT IN ('journal', 'progress')";

/// The values of the rows that meet `condition`, by their names. A table that does not exist has none.
pub(super) fn rows_of(
    connection: &mut Connection,
    holder: &TableName,
    condition: &str,
) -> Result<BTreeMap<String, String>> {
    match connection.rows(&format!("SELECT name, value FROM {holder} WHERE {condition}")) {
        Err(error) if matches!(error.server_code(), Some(1049 | 1146)) => Ok(BTreeMap::new()),
        rows => Ok(rows?.iter().map(|row| (row.text(0), row.text(1))).collect()),
    }
}

/// A command that has lost its seat writes nothing, since another may have gone on. Its next statement fails anyway.
fn write(session: &mut WriteSession, rows: &[(&str, Vec<u8>)]) -> Result<()> {
    let rows = rows.iter().map(|(name, json)| format!("SELECT '{name}' AS name, X'{}' AS value", hex::encode(json)));
    session.observer.execute(&format!(
        "REPLACE INTO {} SELECT * FROM ({}) AS `new` WHERE IS_USED_LOCK({}) = {}",
        holder_for(&session.table),
        Vec::from_iter(rows).join(" UNION ALL "),
        lock_name(&session.table, Seat::Main),
        session.main.id()
    ))
}

fn damaged(place: &str, error: &serde_json::Error) -> Error {
    Error::new(Kind::Damage, format!("{place} is damaged: {error}"))
        .remedy("restore it from a copy, or see \"Without the journal\" in docs/online-changes.md")
}
