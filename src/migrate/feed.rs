//! Where a migration hears of changed rows: from the fkrelay that runs in the data directory, or else from its own.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use super::folder::Folder;
use super::own_relay::OwnRelay;
use super::plan::Plan;
use super::settings::Settings;
use crate::base::{Error, Kind, Result, Setback};
use crate::log::{ChangedKeys, KeysQuestion};
use crate::ops;

pub(super) enum Feed {
    Running(PathBuf),
    Own(OwnRelay),
}

impl Feed {
    /// `has_used_running` says that the fkrelay in the data directory was there a moment ago, and is worth waiting for.
    pub fn open(settings: &Settings, folder: &Folder, plan: &Plan, has_used_running: bool) -> Result<Self> {
        let has_added_keys = plan.added_keys().next().is_some();
        let followed = if plan.is_in_place && !has_added_keys { &BTreeSet::new() } else { &plan.followed };
        let path = OwnRelay::path_in(folder.path(), followed);
        folder.remove_relays(Some(&path))?;
        // A running fkrelay stores the changes of a table that has a copy, and need not store those of any other.
        let can_use_running = !plan.is_in_place && !has_added_keys;
        if can_use_running && !path.exists() && (has_used_running || ops::is_running(&settings.data_dir)) {
            tracing::info!("reading the log of the fkrelay in {}", settings.data_dir.display());
            return Ok(Self::Running(settings.data_dir.clone()));
        }
        tracing::info!("following the binlog for this migration alone");
        OwnRelay::start(settings, &path, followed).map(Self::Own)
    }

    /// `timeout` is for a running fkrelay that does not answer.
    pub fn ask(&mut self, question: &KeysQuestion, timeout: Duration) -> Result<ChangedKeys> {
        match self {
            Self::Own(relay) => match relay.check().and_then(|()| relay.log.changed_keys(question)) {
                // The relay finds that out too, and is then replaced.
                Err(error) if error.kind() == Kind::WrongSource => {
                    Err(Error::passing(Setback::SourceChanged, error.cause()))
                }
                answer => answer,
            },
            Self::Running(path) => match ops::request_changed_keys(path, question, question.patience + timeout) {
                Ok(Some(answer)) => Ok(answer),
                Ok(None) => {
                    Err(Error::passing(Setback::SourceAway, format!("the fkrelay in {} has stopped", path.display())))
                }
                Err(error) if error.kind() == Kind::Connection => {
                    Err(Error::passing(Setback::SourceAway, error.cause()))
                }
                Err(error) => Err(error),
            },
        }
    }
}
