//! Printing that survives a closed pipe, where `println!` would panic.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use serde::Serialize;

use super::arguments::ReportFormat;
use crate::base::{Error, Kind, Result};
use crate::ops::LogFormat;

/// A reader that has left, as `head` does, is no failure.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Error::new(Kind::Sink, format!("cannot write to stdout: {error}")))
        }
        _ => Ok(()),
    }
}

pub fn report(report: &(impl Serialize + Display), format: ReportFormat) -> Result<()> {
    print(&match format {
        ReportFormat::Text => report.to_string(),
        ReportFormat::Json => {
            serde_json::to_string_pretty(report).map_err(|error| Error::internal(error.to_string()))? + "\n"
        }
    })
}

/// Says why fkrelay ends, and returns the exit code.
pub fn failure(error: &Error, format: LogFormat) -> u8 {
    let (kind, exit_code, message) = (error.kind(), error.kind().exit_code(), without_passwords(&error.to_string()));
    match format {
        _ if kind == Kind::Stopped => tracing::info!("{message}"),
        LogFormat::Json => tracing::error!(?kind, exit_code, "{message}"),
        LogFormat::Text => drop(writeln!(io::stderr(), "error: {message}")),
    }
    exit_code
}

/// Prints help, the version or a mistake in the arguments, and returns the exit code.
pub fn usage(error: &clap::Error) -> u8 {
    if !error.use_stderr() {
        let _ = error.print();
        return 0;
    }
    let _ = write!(io::stderr(), "{}", without_passwords(&error.to_string()));
    Kind::Config.exit_code()
}

/// A source URL in the wrong place would be quoted as a stray argument, a path or a size.
pub fn without_passwords(text: &str) -> String {
    let hide = |line: &str| {
        let (scheme, rest) = line.split_once("://")?;
        let (login, address) = rest.rsplit_once('@')?;
        let (user, password) = login.split_once(':')?;
        (password != "password").then(|| format!("{scheme}://{user}:***@{address}"))
    };
    text.split_inclusive('\n').map(|line| hide(line).unwrap_or_else(|| line.to_owned())).collect()
}
