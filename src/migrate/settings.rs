use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueHint};

use crate::base::{Error, Result, parse_duration};
use crate::inspect::Relation;
use crate::sink::Selection;
use crate::sql::Endpoint;
use crate::{log, source, sync};

pub(super) const MOST_CONNECTIONS: u32 = 16;
const HEADING: &str = "Pacing";

/// How hard a migration may press the source, and when it may cut over.
#[derive(Args, Clone)]
pub struct Pacing {
    /// How many chunks are copied or compared at once
    #[arg(long, value_name = "N", default_value_t = 2, help_heading = HEADING)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MOST_CONNECTIONS)))]
    pub connections: u32,
    #[command(flatten)]
    pub limits: Limits,
    /// Pause while this replica lags, beside those that are found; as host:port or a URL, once for each
    #[arg(long = "replica", value_name = "ADDR", help_heading = HEADING)]
    pub replicas: Vec<String>,
    /// Vouch that no replica filters by database, for a change that needs several databases
    #[arg(long, help_heading = HEADING)]
    pub replicas_unfiltered: bool,
    /// Do not look for replicas, and heed only those that --replica names
    #[arg(long, help_heading = HEADING)]
    pub only_named_replicas: bool,
    /// Do not cut over while this file exists
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = HEADING)]
    pub postpone_file: Option<PathBuf>,
    /// How long writers may queue behind the wait for the lock, before it is given up and tried again
    #[arg(long, value_name = "TIME", default_value = "300ms", value_parser = parse_duration, help_heading = HEADING)]
    pub lock_timeout: Duration,
}

/// What `--adjust` can change while a migration runs.
#[derive(Args, Clone)]
#[group(id = "limits")]
pub struct Limits {
    /// The most rows in one chunk, which otherwise takes about a quarter of a second [default: 100000]
    #[arg(long, value_name = "ROWS", value_parser = clap::value_parser!(u64).range(1..), help_heading = HEADING)]
    pub chunk_rows: Option<u64>,
    /// Pause while the source's Threads_running is above this
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(3..), help_heading = HEADING)]
    pub max_threads_running: Option<u32>,
    /// The most lag that a replica may have [default: 2s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, help_heading = HEADING)]
    pub max_lag: Option<Duration>,
}

#[derive(Clone)]
pub struct Settings {
    pub pacing: Pacing,
    /// Values may change as they would under the server's own ALTER in strict mode.
    pub accepts_rounding: bool,
    /// The clauses name keys as pt-online-schema-change would have renamed them.
    pub has_percona_key_names: bool,
    /// The keys that only the config knows. Their columns are widened too.
    pub relations: Vec<Relation>,
    pub data_dir: PathBuf,
    pub source: source::Settings,
    /// The rules for columns, which say what values a message must not quote.
    pub selection: Selection,
    /// This and the next two are for the relay that a migration runs when it finds none.
    pub log: log::Settings,
    pub snapshot: sync::SnapshotSettings,
    pub memory_bytes: usize,
}

impl Settings {
    /// The `--postpone-file`, if it exists or may.
    pub(super) fn postponed_by(&self) -> Option<&PathBuf> {
        self.pacing.postpone_file.as_ref().filter(|file| file.try_exists().unwrap_or(true))
    }

    /// The servers that `--replica` names.
    pub(super) fn replicas(&self) -> Result<Vec<Endpoint>> {
        let source = self.source.endpoint()?;
        let endpoint = |address: &String| {
            let own_login = |it: Endpoint| Endpoint { tls: source.tls.clone(), timeout: source.timeout, ..it };
            let endpoint =
                if address.contains("://") { Endpoint::parse(address).map(own_login) } else { source.at(address) };
            endpoint.map_err(|_| {
                Error::config("--replica is not an address")
                    .remedy("write it as host:port, or as mysql://user:password@host:port")
            })
        };
        self.pacing.replicas.iter().map(endpoint).collect()
    }
}
