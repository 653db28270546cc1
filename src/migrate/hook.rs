//! The user's command that runs at each phase of a migration.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::base::{Error, Result, Stop};

const LONGEST: Duration = Duration::from_secs(600);
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// Its variables do not begin with `FKRELAY_`, which an fkrelay that it runs would take for settings.
pub(super) fn run(command: &str, table: &str, phase: &str, stop: &Stop) -> Result<()> {
    let failure = |what: String| Error::config(format!("the hook for the phase {phase:?} {what}")).remedy("mend it");
    let mut shell = Command::new("sh");
    shell.args(["-c", command]).env("MIGRATE_TABLE", table).env("MIGRATE_PHASE", phase);
    // Standard output is for the command's own lines.
    let child = shell.stdin(Stdio::null()).stdout(std::io::stderr()).spawn();
    let (mut child, began) = (child.map_err(|error| failure(format!("cannot be started: {error}")))?, Instant::now());
    let error = loop {
        match child.try_wait() {
            Ok(Some(status)) if status.success() => return Ok(()),
            Ok(Some(status)) => return Err(failure(format!("has failed with {status}"))),
            Ok(None) if began.elapsed() >= LONGEST => break failure("has not ended within ten minutes".to_owned()),
            Ok(None) if stop.sleep(LOOK_EVERY).is_err() => break Error::stopped(),
            Ok(None) => {}
            Err(error) => break failure(format!("cannot be waited for: {error}")),
        }
    };
    let _ = child.kill().and_then(|()| child.wait());
    Err(error)
}
