//! Removing old backups, and the pieces that only they or a killed backup have left.

use std::collections::BTreeSet;

use super::Bucket;
use super::manifest::{BackupId, directories, pieces_of};
use crate::base::{Kind, Result, since_epoch};

/// Another data directory's piece that no backup has may belong to one that is under way, for this many seconds.
const LONGEST_BACKUP: i64 = 86_400;

/// Leaves the newest `keep` backups, whichever directories they are of. `own` has no backup under way.
pub(super) fn prune(bucket: &Bucket, own: &str, keep: usize) -> Result<()> {
    let all = BackupId::all(bucket)?;
    let (kept, old) = all.split_at(keep.min(all.len()));
    bucket.delete(old.iter().map(BackupId::path))?;
    for directory in directories(bucket)? {
        let mut needed = BTreeSet::new();
        for id in kept.iter().filter(|id| id.directory == directory) {
            match id.read(bucket) {
                // Nothing can be restored from it.
                Err(error) if error.kind() == Kind::Damage => {}
                manifest => needed.extend(manifest?.tags.into_keys()),
            }
        }
        let is_at_rest = directory == own || old.iter().any(|id| id.directory == directory);
        let latest = if is_at_rest { i64::MAX } else { since_epoch().as_secs() as i64 - LONGEST_BACKUP };
        let pieces = bucket.list(&pieces_of(&directory))?.into_iter();
        let unneeded = pieces.filter(|it| it.location.filename().is_some_and(|name| !needed.contains(name)));
        bucket.delete(unneeded.filter(|it| it.last_modified.timestamp() < latest).map(|it| it.location))?;
    }
    Ok(())
}
