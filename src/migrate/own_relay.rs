//! The relay that a migration runs for itself. It keeps only the tables that can cascade into the changing ones.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use super::settings::Settings;
use crate::base::{DataDir, Error, Kind, OnDisk, Result, Setback, Stop, threads};
use crate::catalog::TableName;
use crate::log::{Log, LogWriter};
use crate::relay::{Audience, Goal, Options, Relay};
use crate::shadow;
use crate::sink::Inheritance;
use crate::source::{self, Source};
use crate::sync::VerifySettings;

pub(super) struct OwnRelay {
    pub log: Log,
    pub stop: Stop,
    path: PathBuf,
    thread: Option<JoinHandle<Result<()>>>,
}

impl OwnRelay {
    /// The data directory of a relay for just these tables.
    pub fn path_in(folder: &Path, tables: &BTreeSet<TableName>) -> PathBuf {
        let names: String = tables.iter().map(TableName::to_string).collect();
        folder.join(format!("relay-{:016x}", xxhash_rust::xxh3::xxh3_64(names.as_bytes())))
    }

    pub fn start(settings: &Settings, path: &Path, tables: &BTreeSet<TableName>) -> Result<Self> {
        let (dir, stop, settings) = (DataDir::open(path)?, Stop::default(), settings.clone());
        // A configured id is that of the fkrelay which may start beside this one.
        let source_settings = source::Settings { server_id: None, failover: Vec::new(), ..settings.source };
        let source = Source::new(&source_settings, &dir, settings.memory_bytes / 32, &stop)?;
        let writer = LogWriter::open(&dir, &settings.log)?;
        let (log, shadow) = (writer.log().clone(), shadow::Settings::only_for(tables.clone()));
        let options = Options {
            shadow,
            log: settings.log,
            selection: None,
            history: None,
            audience: Audience::Migration,
            inheritance: Inheritance::default(),
            memory_bytes: settings.memory_bytes,
            stop: stop.clone(),
        };
        let thread = threads::spawn("relay", move || {
            let mut relay = Relay::new(&dir, &source, writer, options)?
                .configured(&settings.snapshot, &VerifySettings::default())?;
            relay.prepare(None, Goal::Forever)?;
            relay.follow(Goal::Forever, &|_| {})
        })?;
        Ok(Self { log, path: path.to_owned(), stop, thread: Some(thread) })
    }

    /// Fails if the relay has stopped. One that cannot go on from its place is removed, so that the next begins anew.
    pub fn check(&mut self) -> Result<()> {
        let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) else { return Ok(()) };
        let error = threads::join(thread).err().unwrap_or_else(|| Error::internal("the migration's relay has ended"));
        if !matches!(
            error.kind(),
            Kind::WrongSource | Kind::Purged | Kind::Unreadable | Kind::Gap | Kind::Drift | Kind::Damage
        ) {
            return Err(error);
        }
        std::fs::remove_dir_all(&self.path).on(&self.path)?;
        Err(Error::passing(Setback::SourceChanged, format!("the binlog cannot be followed: {}", error.cause())))
    }
}

impl Drop for OwnRelay {
    fn drop(&mut self) {
        self.stop.request();
        // Whatever it has not stored, its log has.
        let _ = self.thread.take().map(threads::join);
    }
}
