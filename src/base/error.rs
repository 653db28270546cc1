//! The one error type. Its kind decides the exit code, and its setback whether to retry.

use std::path::Path;
use std::{fmt, io};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why fkrelay stopped. `docs/runbook.md` has an entry for each kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Kind {
    /// A flag, a config key or a file that one names is wrong.
    Config,
    /// The source's settings or grants do not allow the work, or it refused a statement.
    Source,
    /// A server, or the running fkrelay, cannot be reached or is busy just now.
    Connection,
    /// The source is not the server that the data directory follows, or is behind it.
    WrongSource,
    /// The source is that server or has taken over from it, and has gone on without transactions that fkrelay has read.
    Diverged,
    /// The position to read from no longer exists.
    Purged,
    /// The binlog holds something that cannot be followed exactly.
    Unreadable,
    /// A cascade reached a table whose rows are not known.
    Gap,
    /// The catalog differs from the source's schema.
    Drift,
    /// The data directory is locked, of a newer format, or cannot be read or written.
    DataDir,
    /// A file in the data directory fails its checksum.
    Damage,
    DiskFull,
    /// A sink cannot deliver.
    Sink,
    /// A stop was requested while the work was under way.
    Stopped,
    Internal,
}

impl Kind {
    /// Code 1 is left for commands that ran and found a difference.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Stopped => 0,
            Self::Config => 2,
            Self::Source => 3,
            Self::Connection => 4,
            Self::WrongSource | Self::Diverged => 5,
            Self::Purged => 6,
            Self::Unreadable => 7,
            Self::Gap => 8,
            Self::Drift => 9,
            Self::DataDir => 10,
            Self::Damage => 11,
            Self::DiskFull => 12,
            Self::Sink => 13,
            Self::Internal => 70,
        }
    }
}

/// A failure that may pass with nothing done about it. To the outside each is `Kind::Connection`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// The source is unreachable or silent, or turns connections away for now.
    SourceAway,
    /// A lock on the source was not granted in time.
    LockWait,
    /// The source's tables or binlog files changed under a read that needs them to hold still.
    SourceChanged,
    /// Kafka is unreachable, or reports something that is known to pass.
    KafkaAway,
    /// The schema registry is unreachable, or failing for now.
    RegistryAway,
    /// Another member publishes now, or this one must look again at what Kafka holds.
    LeadChanged,
}

/// Boxed, so that results on the per-row paths stay small.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
struct Details {
    kind: Kind,
    cause: String,
    remedy: Option<String>,
    server_code: Option<u16>,
    #[serde(skip)]
    setback: Option<Setback>,
}

impl Error {
    #[cold]
    pub fn new(kind: Kind, cause: impl Into<String>) -> Self {
        Self(Box::new(Details { kind, cause: cause.into(), remedy: None, server_code: None, setback: None }))
    }

    /// A failure that may pass by itself.
    pub(crate) fn passing(setback: Setback, cause: impl Into<String>) -> Self {
        let mut error = Self::new(Kind::Connection, cause);
        error.0.setback = Some(setback);
        error
    }

    pub fn config(cause: impl Into<String>) -> Self {
        Self::new(Kind::Config, cause)
    }

    pub fn unreadable(cause: impl Into<String>) -> Self {
        Self::new(Kind::Unreadable, cause)
    }

    pub fn internal(cause: impl Into<String>) -> Self {
        Self::new(Kind::Internal, cause)
    }

    pub fn stopped() -> Self {
        Self::new(Kind::Stopped, "stopped on request")
    }

    /// A failure to read or write `path` in the data directory.
    pub fn disk(path: &Path, error: &io::Error) -> Self {
        let cause = format!("{}: {error}", path.display());
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                Self::new(Kind::DiskFull, cause)
                    .remedy("free some space, or lower log.retain_size, and start fkrelay again; nothing is lost")
            }
            _ => Self::new(Kind::DataDir, cause).remedy("check the data directory's disk, owner and permissions"),
        }
    }

    /// Sets the remedy, unless a more specific one is there already.
    #[must_use]
    pub fn remedy(mut self, remedy: impl Into<String>) -> Self {
        self.0.remedy.get_or_insert_with(|| remedy.into());
        self
    }

    /// Adds another way out to the remedy.
    #[must_use]
    pub fn also_remedy(mut self, remedy: &str) -> Self {
        self.0.remedy = Some(
            self.0.remedy.take().map_or_else(|| remedy.to_owned(), |first| format!("{first}\n      or: {remedy}")),
        );
        self
    }

    /// Says where the failure happened, in front of its cause.
    #[must_use]
    pub fn at(mut self, place: impl fmt::Display) -> Self {
        self.0.cause = format!("{place}: {}", self.0.cause);
        self
    }

    #[must_use]
    pub fn with_server_code(mut self, code: u16) -> Self {
        self.0.server_code = Some(code);
        self
    }

    pub fn kind(&self) -> Kind {
        self.0.kind
    }

    pub(crate) fn setback(&self) -> Option<Setback> {
        self.0.setback
    }

    pub fn cause(&self) -> &str {
        &self.0.cause
    }

    /// Empty if there is none.
    pub(crate) fn remedy_text(&self) -> &str {
        self.0.remedy.as_deref().unwrap_or_default()
    }

    /// The cause and the remedy, for a warning.
    pub(crate) fn in_one_line(&self) -> String {
        [&self.0.cause].into_iter().chain(&self.0.remedy).cloned().collect::<Vec<_>>().join("; ")
    }

    /// The server's error number, if the server reported this failure.
    pub fn server_code(&self) -> Option<u16> {
        self.0.server_code
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.cause)?;
        match &self.0.remedy {
            Some(remedy) => write!(f, "\n  remedy: {remedy}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

/// Attaches the path to an I/O failure in the data directory.
pub trait OnDisk<T> {
    fn on(self, path: &Path) -> Result<T>;
}

impl<T> OnDisk<T> for io::Result<T> {
    fn on(self, path: &Path) -> Result<T> {
        self.map_err(|error| Error::disk(path, &error))
    }
}

/// Runs `work`, and makes an error of its panic, so that the process ends with the code for a fault.
pub fn catch_panic<T>(part: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|_| {
        Err(Error::internal(format!("{part} panicked"))
            .remedy("start fkrelay again; if it stops at the same place, report the message"))
    })
}
