//! Going on after a failure that takes no person to mend: a binlog that cannot be followed, or a damaged store.

use std::path::Path;

use super::Relay;
use crate::base::{Error, Kind, OnDisk, Result, sync_folder};
use crate::catalog::TableName;
use crate::inspect::first_few;
use crate::ledger::{self, Ledger};
use crate::source::{Follower, impatient_connection};
use crate::state::State;
use crate::sync::seed_if_missing;

/// How many of a table's keys are looked for.
const SAMPLE: usize = 200;
/// A smaller table can well have turned over in the transactions that a source has lost.
const LEAST_TELLING_ROWS: u64 = 50;

/// Removes the store that `error` finds damaged. Returns false if it is about something else.
pub(super) fn remove_damaged_store(error: &Error, data_dir: &Path) -> Result<bool> {
    let is_damaged = |folder: &&str| error.cause().contains(&*data_dir.join(folder).to_string_lossy());
    let Some(folder) = ["shadow", ledger::FOLDER].into_iter().find(is_damaged).filter(|_| error.kind() == Kind::Damage)
    else {
        return Ok(false);
    };
    tracing::warn!("building the {folder} anew: {}", error.cause());
    // In one step, so that a crash leaves no part of it. Each start empties the scratch folder.
    let (old, scratch) = (data_dir.join(folder), data_dir.join("scratch"));
    let aside = tempfile::tempdir_in(&scratch).on(&scratch)?;
    std::fs::rename(&old, aside.path().join(folder)).on(&old)?;
    sync_folder(data_dir).map(|()| true)
}

impl Relay<'_> {
    /// The ledger at the log's end. `None` if there is none, and no `state` to begin one with.
    pub(super) fn open_ledger(&self, state: Option<&State>) -> Result<Option<Ledger>> {
        let place = self.ledger_place();
        let seed = state.map(|state| seed_if_missing(&place, state, &self.options.stop)).transpose()?.flatten();
        if seed.is_none() && !place.hold_log()? {
            return Ok(None);
        }
        let (end, mut ledger) = (place.log.tip().position, Ledger::open(place, seed, self.source.oracle())?);
        ledger.follow(end, &self.options.stop)?;
        ledger.save().map(|()| Some(ledger))
    }

    /// Fails unless the source continues the log, or could be jumped to if it did not.
    pub(super) fn require_successor(&self) -> Result<()> {
        match Follower::new(&self.source, true).connect(&self.writer.committed().source) {
            Err(error) if matches!(error.kind(), Kind::Purged | Kind::Diverged) => {
                self.require_resemblance(&error, None)
            }
            outcome => outcome.map(drop),
        }
    }

    /// Fails with `failure` if a jump would take away so many rows that the server may be a wrong or half-restored one.
    ///
    /// A server that has only purged its binlog has proved that it is the same, so it must just have some of the rows.
    pub(super) fn require_resemblance(&self, failure: &Error, state: Option<&State>) -> Result<()> {
        let has_diverged = failure.kind() == Kind::Diverged;
        let Some(mut ledger) = self.open_ledger(state)? else {
            return if has_diverged { Err(failure.clone()) } else { Ok(()) };
        };
        let mut connection = impatient_connection(&self.source)?;
        let (mut held, mut lost, mut emptied) = (0.0, 0.0, Vec::<&TableName>::new());
        let catalog = ledger.catalog()?;
        for name in catalog.tables().map(|table| &table.name) {
            let (rows, keys) = ledger.sample(name, SAMPLE)?;
            if keys.is_empty() {
                continue;
            }
            let found = match connection.row(&format!("SELECT COUNT(*) FROM {name} WHERE {}", keys.join(" OR "))) {
                Err(error) if error.kind() == Kind::Source && error.server_code().is_some() => 0,
                row => row?.number::<usize>(0)?,
            };
            let share_lost = 1.0 - found as f64 / keys.len() as f64;
            (held, lost) = (held + rows as f64, lost + rows as f64 * share_lost);
            emptied.extend((share_lost > 0.75 && (rows >= LEAST_TELLING_ROWS || !has_diverged)).then_some(name));
        }
        connection.close();
        let is_alike = if has_diverged { emptied.is_empty() && lost <= 0.5 * held } else { lost <= 0.95 * held };
        if is_alike || held == 0.0 {
            return Ok(());
        }
        let names = Vec::from_iter(emptied.iter().map(ToString::to_string));
        let tables = if names.is_empty() { String::new() } else { format!(" of {}", first_few(&names)) };
        let cause = format!("{}; and it lacks most of the published rows{tables}", failure.cause());
        Err(Error::new(failure.kind(), cause).remedy(
            "if it is the wrong server or is still being restored, put that right and start fkrelay again; if its rows \
             are the true ones, run `fkrelay verify --repair`, after which consumers lose the others",
        ))
    }
}
