//! Backups of a data directory that may be in use, in object storage or a folder, and their restoring.
//!
//! Files are cut into pieces that are named by their hash, so a backup uploads only what the last one lacks. Its
//! manifest is written last, and until then the backup does not exist. Each data directory has a prefix of its own:
//!
//! ```text
//! URL/NAME/DIRECTORY/pieces/HASH
//! URL/NAME/DIRECTORY/manifest-TIME.json
//! ```

mod bucket;
mod image;
mod manifest;
mod record;
mod restore;
mod schedule;
mod take;

use serde::Deserialize;
use smart_default::SmartDefault;

pub use self::bucket::Bucket;
pub use self::record::BackupRecord;
pub use self::restore::restore;
pub use self::schedule::keep_taking;
pub use self::take::take;
use crate::base::{Error, Period, Result};
use crate::sql::Secret;

/// The config's `[backup]` table.
#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// `s3://`, `gs://` or `az://` with a bucket and a path, or a folder.
    pub url: Option<Secret>,
    #[default(Period::seconds(3600))]
    pub every: Period,
    /// How many backups stay.
    #[default(3)]
    pub keep: usize,
}

impl Settings {
    pub fn check(&self) -> Result<()> {
        if self.keep == 0 || self.every.0.as_secs() == 0 {
            return Err(Error::config("backup.keep is 0, or backup.every is below a second")
                .remedy("raise it, or remove backup.url for no backups"));
        }
        Ok(())
    }
}
