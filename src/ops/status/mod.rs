//! What `fkrelay status` reports: asked of the running process, or else read from its files.

mod verdict;

use std::collections::BTreeMap;
use std::path::Path;
use std::{fmt, fs};

use serde::{Deserialize, Serialize};

use super::control::request_status;
use super::health::Health;
use super::monitor::Monitored;
use super::table_status::TableStatus;
use crate::backup::BackupRecord;
use crate::base::{DataDir, Error, Kind, NOT_KEPT_FILE, Peer, Result, SET_ASIDE_FILE, since_epoch, write_json};
use crate::chunk::{Progress, gauge_value};
use crate::inspect::{counted, first_few, in_units};
use crate::log::{Cursor, LogPosition, is_in_first_snapshot, read_durable_position};
use crate::sink::{MemberStatus, Role};

const FAILURES_FILE: &str = "failures.json";

/// The running fkrelay may be an older one, which leaves out what it does not know.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    state: RunState,
    data_dir_id: String,
    /// `None` unless fkrelay is running, as is `source`.
    process: Option<Process>,
    source: Option<SourceStatus>,
    /// `None` unless fkrelay is running, and takes part in an election.
    member: Option<MemberStatus>,
    /// `None` until a backup has been tried.
    backup: Option<BackupRecord>,
    /// `None` unless a snapshot or verification is reading tables.
    pub(crate) snapshot: Option<Progress>,
    is_in_first_snapshot: bool,
    /// `None` until the first snapshot has begun the log.
    log_position: Option<String>,
    log_bytes: u64,
    /// Each sink or client, by name.
    readers: BTreeMap<String, ReaderStatus>,
    /// InnoDB tables whose rows a new foreign key would not find.
    tables_not_kept: Vec<String>,
    /// Tables whose events are incomplete until they are read again, each with the reason.
    tables_set_aside: BTreeMap<String, String>,
    /// Empty unless fkrelay is running.
    tables: BTreeMap<String, TableStatus>,
    /// For each peer that has held work up for a second or more, the longest wait.
    waits: BTreeMap<String, WaitStatus>,
    /// The parts that have given up, or had when the last run ended.
    failures: BTreeMap<String, Failure>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum RunState {
    #[default]
    Stopped,
    /// Taking the snapshot, without a connection to the source, or stalled.
    NotReady,
    Following,
    Failed,
}

#[derive(Debug, Serialize, Deserialize)]
struct Process {
    id: u32,
    version: String,
    uptime_seconds: u64,
    #[serde(default)]
    stalled_seconds: u64,
    shadow_bytes: Option<u64>,
    tables_awaiting_reread: Option<u64>,
    tables_due: Option<u64>,
    /// What the last `verify` has found.
    differing_rows: Option<u64>,
    sink_lag_seconds: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
struct SourceStatus {
    connected: bool,
    position: Option<String>,
    gtids: String,
    lag_seconds: Option<u64>,
    lag_bytes: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
struct ReaderStatus {
    position: String,
    /// `None` unless fkrelay is running.
    lag_bytes: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
struct WaitStatus {
    seconds: u64,
    what: String,
}

#[derive(Debug, Serialize, Deserialize)]
struct Failure {
    exit_code: u8,
    message: String,
}

impl Status {
    /// Takes no lock and changes nothing, so it cannot get in the way of a start.
    pub fn read(data_dir: &Path) -> Result<Self> {
        let data_dir_id = DataDir::read_id(data_dir)?.ok_or_else(|| {
            Error::new(Kind::DataDir, format!("{} is not an fkrelay data directory", data_dir.display()))
                .remedy("give the --data-dir of `fkrelay run`")
        })?;
        Ok(request_status(data_dir)?.unwrap_or_else(|| Self::of_stopped(data_dir, data_dir_id)))
    }

    pub(super) fn of_running(subject: &Monitored) -> Result<Self> {
        let Monitored { log, health, .. } = subject;
        let (tip, failures, metrics) = (log.tip(), failures_of(health), prometheus::gather());
        let gauge = |name: &str| gauge_value(&metrics, name);
        let has_snapshot = tip.position.file > 0;
        let reader = |at: LogPosition| ReaderStatus { position: at.to_string(), lag_bytes: Some(log.bytes_after(at)) };
        Ok(Self {
            state: match (failures.is_empty(), health.is_following()) {
                (false, _) => RunState::Failed,
                (true, false) => RunState::NotReady,
                (true, true) => RunState::Following,
            },
            process: Some(Process {
                id: std::process::id(),
                version: env!("CARGO_PKG_VERSION").to_owned(),
                uptime_seconds: subject.started.elapsed().as_secs(),
                stalled_seconds: health.stalled_for().as_secs(),
                shadow_bytes: gauge("fkrelay_shadow_bytes"),
                tables_awaiting_reread: gauge("fkrelay_shadow_tables_awaiting_reread"),
                tables_due: gauge("fkrelay_tables_due"),
                differing_rows: gauge("fkrelay_verify_differing_rows"),
                sink_lag_seconds: gauge("fkrelay_sink_lag_seconds"),
            }),
            source: Some(SourceStatus {
                connected: gauge("fkrelay_source_connected") == Some(1),
                position: has_snapshot.then(|| tip.source.position.to_string()),
                gtids: tip.source.gtids.to_string(),
                lag_seconds: gauge("fkrelay_source_lag_seconds"),
                lag_bytes: gauge("fkrelay_source_lag_bytes"),
            }),
            member: health.member(),
            snapshot: Progress::of(&metrics),
            is_in_first_snapshot: !has_snapshot || log.is_in_first_snapshot(),
            log_position: has_snapshot.then(|| tip.position.to_string()),
            log_bytes: log.disk_bytes(),
            readers: log.pins().into_iter().map(|(name, position)| (name, reader(position))).collect(),
            tables: TableStatus::of_all(&metrics),
            waits: present_waits(),
            failures,
            ..Self::of_files(&subject.data_dir, log.id().to_owned())
        })
    }

    /// What a request has to wait for in a running fkrelay, if anything.
    pub(crate) fn hold_up(&self) -> Option<String> {
        self.process.as_ref()?;
        let progress = self.snapshot.map(|progress| format!(" ({progress})")).unwrap_or_default();
        let snapshot = self.is_in_first_snapshot.then(|| format!("the end of the first snapshot{progress}"));
        let waits = self.waits.values().map(|WaitStatus { seconds, what }| format!("{what} ({seconds} s so far)"));
        Some(Vec::from_iter(snapshot.into_iter().chain(waits)).join(", and for ")).filter(|all| !all.is_empty())
    }

    fn of_stopped(data_dir: &Path, data_dir_id: String) -> Self {
        let (mut log_bytes, mut readers) = (0, BTreeMap::new());
        for entry in fs::read_dir(data_dir.join("log")).into_iter().flatten().flatten() {
            log_bytes += entry.metadata().map_or(0, |metadata| metadata.len());
            let file_name = entry.file_name().to_string_lossy().into_owned();
            if let Some(name) = file_name.strip_prefix("cursor-").and_then(|rest| rest.strip_suffix(".json"))
                && let Some(cursor) = read_json::<Cursor>(&entry.path())
            {
                readers
                    .insert(name.to_owned(), ReaderStatus { position: cursor.position.to_string(), lag_bytes: None });
            }
        }
        Self {
            state: RunState::Stopped,
            is_in_first_snapshot: is_in_first_snapshot(data_dir),
            log_position: read_durable_position(data_dir).filter(|end| end.file > 0).map(|end| end.to_string()),
            log_bytes,
            readers,
            failures: read_json(&data_dir.join(FAILURES_FILE)).unwrap_or_default(),
            ..Self::of_files(data_dir, data_dir_id)
        }
    }

    /// What is read from files whether or not fkrelay is running.
    fn of_files(data_dir: &Path, data_dir_id: String) -> Self {
        Self {
            data_dir_id,
            backup: BackupRecord::read(data_dir),
            tables_not_kept: read_json(&data_dir.join(NOT_KEPT_FILE)).unwrap_or_default(),
            tables_set_aside: read_json(&data_dir.join(SET_ASIDE_FILE)).unwrap_or_default(),
            ..Self::default()
        }
    }
}

fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_slice(&fs::read(path).ok()?).ok()
}

fn present_waits() -> BTreeMap<String, WaitStatus> {
    let longest = Peer::ALL.into_iter().filter_map(Peer::longest_wait);
    longest
        .map(|wait| {
            (wait.peer.name().to_owned(), WaitStatus { seconds: wait.elapsed().as_secs(), what: wait.what.into() })
        })
        .filter(|(_, wait)| wait.seconds > 0)
        .collect()
}

fn failures_of(health: &Health) -> BTreeMap<String, Failure> {
    let describe = |error: Error| Failure { exit_code: error.kind().exit_code(), message: error.to_string() };
    health.failures().into_iter().map(|(component, error)| (component, describe(error))).collect()
}

/// Stores the failures for a later `status`, at best effort:
/// the failure may be a full disk, and it is on stderr as well.
pub(super) fn remember_failures(data_dir: &Path, health: &Health) {
    let failures = failures_of(health);
    if !failures.is_empty() {
        let _ = write_json(&data_dir.join(FAILURES_FILE), &failures);
    }
}

pub(super) fn forget_failures(data_dir: &Path) {
    let _ = fs::remove_file(data_dir.join(FAILURES_FILE));
}

fn member_lines(member: &MemberStatus) -> impl Iterator<Item = (&'static str, String)> {
    let MemberStatus { role, can_take_over, lag_seconds, tables_in_doubt, differing_settings } = member;
    let fitness = if *can_take_over { "ready to take over" } else { "not ready to take over" };
    let role = match role {
        Role::Leader => "leader".to_owned(),
        Role::Standby => format!("standby, {lag_seconds} s behind the leader, {fitness}"),
        Role::Candidate => "waiting for the election".to_owned(),
    };
    let doubts = (*tables_in_doubt > 0).then(|| ("in doubt", counted(tables_in_doubt, "table")));
    let settings = (!differing_settings.is_empty()).then(|| ("differs", differing_settings.join(", ")));
    [("role", role)].into_iter().chain(doubts).chain(settings)
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |label: &str, text: &str| writeln!(f, "{label:<10} {text}");
        let state = match self.state {
            RunState::Stopped if self.is_in_first_snapshot => "not running, in the middle of the first snapshot",
            RunState::Stopped => "not running",
            RunState::NotReady if self.is_in_first_snapshot || self.log_position.is_none() => {
                "taking the first snapshot"
            }
            RunState::NotReady => "running, but not following the source",
            RunState::Following => "following the source",
            RunState::Failed => "running, but a part has failed",
        };
        line("state", state)?;
        self.member.iter().flat_map(member_lines).try_for_each(|(label, text)| line(label, &text))?;
        if let Some(process) = &self.process {
            let Process { id, version, uptime_seconds, stalled_seconds, .. } = process;
            line("process", &format!("{id}, version {version}, up for {uptime_seconds} s"))?;
            if *stalled_seconds > 1 {
                line("stalled", &format!("the main loop has stood still for {stalled_seconds} s"))?;
            }
            let awaiting = process.tables_awaiting_reread.filter(|&count| count > 0);
            let awaiting = awaiting.map(|count| format!(", {count} tables to read again")).unwrap_or_default();
            line("shadow", &format!("{}{awaiting}", in_units(process.shadow_bytes.unwrap_or(0))))?;
            if let Some(count) = process.tables_due.filter(|&count| count > 0) {
                line("repairing", &format!("{} may differ from what consumers hold", counted(count, "table")))?;
            }
        }
        self.snapshot.iter().try_for_each(|progress| line("snapshot", &progress.to_string()))?;
        if let Some(source) = &self.source {
            let connection = if source.connected { "reading the binlog" } else { "not reading the binlog" };
            line("source", &format!("{connection}, at {}", source.position.as_deref().unwrap_or("no position yet")))?;
            if !source.gtids.is_empty() {
                line("gtids", &source.gtids)?;
            }
            if let Some((seconds, bytes)) = source.lag_seconds.zip(source.lag_bytes) {
                line("lag", &format!("{seconds} s, {}", in_units(bytes)))?;
            }
        }
        match &self.log_position {
            Some(position) => line("log", &format!("{}, ends at {position}", in_units(self.log_bytes)))?,
            None => line("log", "empty")?,
        }
        for (name, reader) in &self.readers {
            let lag = reader.lag_bytes.map(|bytes| format!(", {} behind", in_units(bytes))).unwrap_or_default();
            line("reader", &format!("{name} at {}{lag}", reader.position))?;
        }
        TableStatus::lines(&self.tables).into_iter().try_for_each(|(label, text)| line(label, &text))?;
        if let Some(BackupRecord { taken_at, failure }) = &self.backup {
            let age = taken_at.map(|at| format!("taken {} s ago", since_epoch().as_secs().saturating_sub(at)));
            let failure = failure.as_ref().map(|why| format!("the last attempt has failed: {why}"));
            line("backup", &Vec::from_iter(age.into_iter().chain(failure)).join("; "))?;
        }
        if !self.tables_not_kept.is_empty() {
            line("not kept", &first_few(&self.tables_not_kept))?;
        }
        for (table, reason) in &self.tables_set_aside {
            line("set aside", &format!("{table}: {reason}"))?;
        }
        for (peer, WaitStatus { seconds, what }) in &self.waits {
            line("waiting", &format!("{seconds} s on {peer}: {what}"))?;
        }
        self.failures
            .iter()
            .try_for_each(|(component, failure)| line("failed", &format!("{component}: {}", failure.message)))
    }
}
