//! A second process that frees the tables if the command is killed, or stands still, in its cut-over.
//!
//! It acts only while it holds the migration's [seat](super::session::Seat) on the server. The command loses that with its
//! connection: at once when it dies, and after a few seconds of silence. So the two never work at the same time.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::folder::Folder;
use super::journal::{Journal, holder_for};
use super::session::WriteSession;
use super::settings::Settings;
use super::{cut_over, recovery};
use crate::base::{Backoff, Error, OnDisk, Period, Result, Stop, threads};
use crate::catalog::TableName;
use crate::source::{self, Source};
use crate::sql::{Connection, Secret, TlsMode, TlsSettings};

const LOG_FILE: &str = "watcher.log";
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Most cut-overs are over sooner, and are spared the watcher's tries for the seat.
const USUAL_CUT_OVER: Duration = Duration::from_secs(1);
/// How long it goes on trying after the command has ended, as when the server is down.
const LONGEST_WATCH: Duration = Duration::from_secs(3600);
/// Lets the tests see what a cut-over leaves when the whole host dies. Not in release builds.
const WITHOUT_WATCHER: &str = "WITHOUT_WATCHER";

/// All that the watcher needs. It has a password, so it goes through a pipe.
#[derive(Serialize, Deserialize)]
struct Brief {
    table: TableName,
    data_dir: PathBuf,
    url: Option<String>,
    password: Option<String>,
    tls: (Option<TlsMode>, Option<PathBuf>, Option<PathBuf>, Option<String>),
    timeout: Duration,
    lock_timeout: Duration,
}

/// The command's side. Dropping it closes the pipe, which tells the watcher that the command has ended.
#[derive(Default)]
pub(super) struct Watcher(Option<Child>);

impl Watcher {
    /// Starts the process, unless it is running.
    pub fn post(&mut self, settings: &Settings, folder: &Folder, table: &TableName) -> Result<()> {
        let is_running = self.0.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)));
        if is_running || (cfg!(debug_assertions) && std::env::var_os(WITHOUT_WATCHER).is_some()) {
            return Ok(());
        }
        let log = folder.path().join(LOG_FILE);
        let file = File::options().create(true).append(true).open(&log).on(&log)?;
        let child = spawn(&Brief::of(settings, table), file).map_err(|error| {
            Error::internal(format!("cannot start the process that watches the cut-over: {error}"))
                .remedy(format!("see {}, and the limit on this user's processes", log.display()))
        })?;
        self.0 = Some(child);
        Ok(())
    }

    /// Ends the process. To be called when no write is refused any more.
    pub fn dismiss(&mut self) {
        if let Some(mut child) = self.0.take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

fn spawn(brief: &Brief, log: File) -> std::io::Result<Child> {
    // That path still leads to this program if an upgrade has replaced its file.
    let mut command = Command::new("/proc/self/exe");
    command.arg0("fkrelay").args(["migrate", "--watcher", "--"]).arg(brief.table.to_string());
    let is_for_command = |name: &str| name.starts_with("FKRELAY_") || name.ends_with("_POINT");
    command.env_clear().envs(std::env::vars_os().filter(|(name, _)| !is_for_command(&name.to_string_lossy())));
    // In a group of its own, it outlives a signal to the command's.
    let mut child = command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn()?;
    if let (Some(pipe), Some(answer)) = (&mut child.stdin, &mut child.stdout) {
        writeln!(pipe, "{}", serde_json::to_string(brief)?)?;
        answer.read_exact(&mut [0])?;
    }
    Ok(child)
}

impl Brief {
    fn of(settings: &Settings, table: &TableName) -> Self {
        let source::Settings { url, password, tls, timeout, .. } = settings.source.clone();
        let reveal = |secret: Option<Secret>| secret.map(|secret| secret.0);
        Self {
            table: table.clone(),
            data_dir: settings.data_dir.clone(),
            url: reveal(url),
            password: reveal(password),
            tls: (tls.mode, tls.ca_file, tls.identity_file, reveal(tls.identity_password)),
            timeout: timeout.0,
            lock_timeout: settings.pacing.lock_timeout,
        }
    }

    fn source(&self) -> source::Settings {
        let (mode, ca_file, identity_file, identity_password) = self.tls.clone();
        source::Settings {
            url: self.url.clone().map(Secret),
            password: self.password.clone().map(Secret),
            tls: TlsSettings { mode, ca_file, identity_file, identity_password: identity_password.map(Secret) },
            timeout: Period(self.timeout),
            ..source::Settings::default()
        }
    }
}

/// The watcher's side. It returns when the command has ended and its tables are free.
pub fn watch() -> Result<()> {
    let (mut pipe, mut line) = (BufReader::new(std::io::stdin()), String::new());
    pipe.read_line(&mut line).on(Path::new("standard input"))?;
    let brief: Brief = serde_json::from_str(&line)
        .map_err(|_| Error::config("--watcher is for migrate's own use").remedy("leave it out"))?;
    std::io::stdout().write_all(b"\n").on(Path::new("standard output"))?;
    let command = threads::spawn("pipe", move || Ok(std::io::copy(&mut pipe, &mut std::io::sink()).is_ok()))?;

    let (folder, mut backoff) = (Folder::of(&brief.data_dir, &brief.table), Backoff::default());
    let (mut at_rest, mut alive, mut has_finished) = (Instant::now(), Instant::now(), false);
    let mut connection = None;
    loop {
        let is_alone = command.is_finished();
        if !is_alone {
            alive = Instant::now();
        }
        let outcome = match is_in_cut_over(&brief, &mut connection) {
            Ok(false) if is_alone => return Ok(()),
            Ok(false) => {
                at_rest = Instant::now();
                Ok(())
            }
            Ok(true) if is_alone || (!has_finished && at_rest.elapsed() >= USUAL_CUT_OVER) => {
                free_tables(&brief, &folder, is_alone).map(|is_finished| has_finished = is_finished)
            }
            outcome => outcome.map(drop),
        };
        match outcome {
            Ok(()) => std::thread::sleep(LOOK_EVERY),
            Err(error) if alive.elapsed() >= LONGEST_WATCH => return Err(error),
            Err(error) => {
                tracing::warn!("trying again: {}", error.cause());
                Stop::default().sleep(backoff.next_pause().min(USUAL_CUT_OVER))?;
            }
        }
    }
}

fn is_in_cut_over(brief: &Brief, kept: &mut Option<Connection>) -> Result<bool> {
    let mut connection = kept.take().map_or_else(|| Source::for_queries(&brief.source())?.connect(), Ok)?;
    let journal = Journal::load(&mut connection, &holder_for(&brief.table))?;
    *kept = Some(connection);
    Ok(journal.is_some_and(|journal| journal.is_in_cut_over()))
}

/// Undoes the cut-over, or finishes it and returns true. What remains after that is left to a command that is still there.
fn free_tables(brief: &Brief, folder: &Folder, is_alone: bool) -> Result<bool> {
    let mut session = WriteSession::take_over(&brief.source(), brief.lock_timeout, &brief.table)?;
    // The command may have gone on until it lost its seat.
    let Some(mut journal) = recovery::load_journal(&mut session)?.filter(Journal::is_in_cut_over) else {
        return Ok(false);
    };
    let is_committed = recovery::is_committed(&mut session, &journal)?;
    if is_committed {
        tracing::info!("finishing the cut-over that was interrupted");
        cut_over::finish(&mut session, &journal.plan, false)?;
    } else {
        recovery::undo_unfinished_cut_over(&mut session, &mut journal)?;
    }
    if is_committed && is_alone {
        recovery::conclude(&mut session, folder, &mut journal)?;
    }
    session.close();
    Ok(is_committed)
}
