//! `fkrelay backup`.

use super::output;
use super::run::existing_data_dir;
use crate::backup::{self, Bucket};
use crate::base::{Error, Result, Stop};
use crate::config::Config;
use crate::inspect::in_units;

/// `None` without `backup.url`.
pub(super) fn bucket(config: &Config, stop: &Stop) -> Result<Option<Bucket>> {
    let Some(url) = &config.backup.url else { return Ok(None) };
    let absolute = |path: &std::path::Path| std::path::absolute(path).unwrap_or_default();
    if absolute(url.0.trim_start_matches("file://").as_ref()).starts_with(absolute(config.data_dir()?))
        && !url.0.trim_start_matches("file://").contains("://")
    {
        return Err(
            Error::config("the backups' folder lies in the data directory").remedy("choose one on another disk")
        );
    }
    Bucket::new(&url.0, &config.output.name, stop).map(Some)
}

pub fn backup(config: &Config) -> Result<()> {
    let missing = || Error::config("no place for the backup is given").remedy("pass a URL, or set backup.url");
    let (data_dir, bucket) = (existing_data_dir(config)?, bucket(config, &Stop::default())?.ok_or_else(missing)?);
    let taken = backup::take(data_dir, &bucket, config.backup.keep)?;
    let (size, sent) = (in_units(taken.bytes), in_units(taken.sent_bytes));
    output::print(&format!("Backed up {size} to {}, for which {sent} were sent.\n", bucket.url()))
}
