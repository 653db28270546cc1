//! `fkrelay migrate`.

use super::arguments::Migration;
use super::progress_bar;
use super::run::start_runtime;
use crate::base::{Kind, Result, Stop};
use crate::config::Config;
use crate::inspect::parse_table;
use crate::migrate::{self, Job, Meter, RequestedChange, Settings};
use crate::sink::{Inheritance, Selection};
use crate::source;

/// As a shell reports a process that a signal has ended. Zero would say that the table has changed.
const INTERRUPTED: u8 = 130;

pub(super) fn migrate(config: &Config, arguments: Migration) -> Result<u8> {
    let Migration { table, alter, widen, execute, accept_rounding, abort, drop_old, watcher, pacing } = arguments;
    if watcher {
        return migrate::watch().map(|()| 0);
    }
    let change =
        widen.as_deref().map(RequestedChange::widen).transpose()?.or(alter.as_deref().map(RequestedChange::alter));
    let mut selection = Selection::new(&config.output)?;
    selection.inheritance = Inheritance::read(config.data_dir()?)?;
    let settings = Settings {
        selection,
        pacing,
        accepts_rounding: accept_rounding,
        data_dir: config.data_dir()?.to_owned(),
        source: source::Settings { needs_all_databases: true, ..config.source.clone() },
        log: config.log.clone(),
        snapshot: config.snapshot.clone(),
        memory_bytes: config.memory_bytes(),
    };
    let (stop, meter) = (Stop::default(), Meter::default());
    let _signals = start_runtime(&stop)?;
    let mut job = Job::new(&settings, &parse_table(&table)?, &progress_bar::print_above, &stop)?;
    let outcome = match change {
        _ if abort => job.abort(),
        Some(change) if execute => {
            let shown = meter.clone();
            let changed = progress_bar::during(config, move || shown.progress(), || job.execute(&change, &meter));
            changed.and_then(|()| if drop_old { job.drop_old() } else { Ok(()) })
        }
        // Somebody who reads the plan of a new change must not lose the tables that an earlier one has left.
        Some(change) if !(drop_old && job.has_begun(&change)?) => job.plan(&change),
        _ => job.drop_old(),
    };
    match outcome {
        Err(error) if error.kind() == Kind::Stopped => {
            tracing::warn!("{error}");
            Ok(INTERRUPTED)
        }
        outcome => outcome.map(|()| 0),
    }
}
