//! Filling an empty data directory from the newest backup that is whole.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::Bucket;
use super::image::STORES;
use super::manifest::{BackupId, StoredFile, damaged, hash, piece_path};
use crate::base::{COLUMN_RULES_FILE, DataDir, Error, Kind, OnDisk, Result, crash, sync_folder};

/// Does nothing if there is no backup, and fails with `Kind::Damage` if all are damaged. The directory keeps its own
/// id, since the one that was backed up may still be in use.
pub fn restore(dir: &DataDir, bucket: &Bucket) -> Result<()> {
    let (staged, mut refused) = (dir.scratch()?.join("restore"), Vec::new());
    // It is listed anew each time, since a backup can be pruned while it is being read.
    while let Some(id) = BackupId::all(bucket)?.into_iter().find(|id| !refused.contains(id)) {
        let time =
            humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_millis(id.taken_at.min(1 << 47)));
        tracing::info!("restoring the backup of {time} from {}", bucket.url());
        match download(bucket, &id, &staged) {
            Err(error) if error.kind() == Kind::Damage => {
                tracing::warn!("the backup of {time} is damaged: {}", error.cause());
                refused.push(id);
            }
            outcome => return outcome.and_then(|()| put_in_place(&staged, dir.path())),
        }
    }
    let _ = fs::remove_dir_all(&staged);
    if refused.is_empty() {
        return Ok(());
    }
    Err(Error::new(Kind::Damage, format!("every backup in {} is damaged", bucket.url()))
        .remedy("restore the bucket; or remove its backups, and reload the consumers from a new snapshot"))
}

fn download(bucket: &Bucket, id: &BackupId, staged: &Path) -> Result<()> {
    let _ = fs::remove_dir_all(staged);
    let manifest = id.read(bucket)?;
    let fetch = async |name: &String| {
        let path = piece_path(&id.directory, name);
        let stored = bucket.get(&path).await?.ok_or_else(|| damaged(&path, "is missing"))?;
        let piece = (hash(&stored) == *name).then(|| lz4::block::decompress(&stored, None).ok());
        piece.flatten().ok_or_else(|| damaged(&path, "fails its checksum"))
    };
    for StoredFile { path, stamp, pieces } in &manifest.files {
        let path = staged.join(path);
        let mut file =
            fs::create_dir_all(path.parent().unwrap_or(staged)).and_then(|()| File::create(&path)).on(&path)?;
        bucket.in_order(pieces.iter().map(&fetch), |piece| file.write_all(&piece).on(&path))?;
        let modified = SystemTime::UNIX_EPOCH + Duration::from_nanos(stamp.modified);
        file.set_modified(modified).and_then(|()| file.sync_all()).on(&path)?;
    }
    Ok(())
}

/// The log comes last: a directory without one counts as empty, and is restored again.
fn put_in_place(staged: &Path, data_dir: &Path) -> Result<()> {
    for name in STORES.into_iter().chain([COLUMN_RULES_FILE, "log"]) {
        let (from, to) = (staged.join(name), data_dir.join(name));
        let _ = fs::remove_dir_all(&to);
        if from.exists() {
            sync_folder(&from)?;
            fs::rename(&from, &to).on(&to)?;
            sync_folder(data_dir)?;
            crash::point("restore-moved");
        }
    }
    Ok(())
}
