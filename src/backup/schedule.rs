//! The backups of a running fkrelay. A failure holds up nothing else.

use std::path::Path;
use std::time::Duration;

use super::image::Image;
use super::take::send;
use super::{BackupRecord, Bucket, Settings};
use crate::base::{Kind, Result, Stop, since_epoch};
use crate::inspect::in_units;

const LOOK_EVERY: Duration = Duration::from_millis(500);
const RETRY_AFTER: Duration = Duration::from_secs(60);

/// Takes a backup whenever the last one is old enough and `is_fit` holds, until a stop is requested.
pub fn keep_taking(
    data_dir: &Path,
    bucket: &Bucket,
    settings: &Settings,
    is_fit: impl Fn() -> bool,
    stop: &Stop,
) -> Result<()> {
    let mut taken_at = Duration::from_secs(BackupRecord::read(data_dir).and_then(|it| it.taken_at).unwrap_or(0));
    loop {
        stop.sleep(LOOK_EVERY)?;
        let now = since_epoch();
        if now.abs_diff(taken_at) < settings.every.0 || !is_fit() {
            continue;
        }
        let image = Image::take(data_dir).inspect_err(|error| BackupRecord::note(data_dir, now.as_secs(), Some(error)));
        match image.and_then(|image| send(&image, data_dir, bucket, settings.keep)) {
            Ok(taken) => {
                tracing::info!("backed up to {}, for which {} were sent", bucket.url(), in_units(taken.sent_bytes));
                taken_at = now;
            }
            Err(error) if error.kind() == Kind::Stopped => return Err(error),
            Err(error) => {
                tracing::warn!("the backup has failed, and will be tried again: {}", error.in_one_line());
                stop.sleep(RETRY_AFTER.min(settings.every.0))?;
            }
        }
    }
}
