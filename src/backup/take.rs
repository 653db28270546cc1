//! Taking one backup, and removing old ones with the pieces that only they or a killed backup have left.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use super::image::Image;
use super::manifest::{BackupId, Manifest, PIECE_BYTES, StoredFile, directories, hash, piece_path, pieces_of};
use super::{BackupRecord, Bucket};
use crate::base::{Error, Kind, OnDisk, Result, crash, since_epoch};

/// Another data directory's piece that no backup has may belong to one that is under way, for this many seconds.
const LONGEST_BACKUP: i64 = 86_400;

/// The size of a backup's files, and of what had to be sent for it.
pub struct Taken {
    pub bytes: u64,
    pub sent_bytes: u64,
}

type Tags = BTreeMap<String, Option<String>>;

/// Backs up a data directory that may be in use, and leaves the newest `keep` backups.
pub fn take(data_dir: &Path, bucket: &Bucket, keep: usize) -> Result<Taken> {
    send(&Image::take(data_dir)?, data_dir, bucket, keep)
}

/// Also records how it has ended.
pub(super) fn send(image: &Image, data_dir: &Path, bucket: &Bucket, keep: usize) -> Result<Taken> {
    let taken_at = since_epoch().as_millis() as u64;
    let outcome = upload(image, bucket, BackupId { taken_at, directory: image.directory.clone() }, keep);
    BackupRecord::note(data_dir, taken_at / 1_000, outcome.as_ref().err());
    outcome
}

fn upload(image: &Image, bucket: &Bucket, mut id: BackupId, keep: usize) -> Result<Taken> {
    let earlier = BackupId::all(bucket)?;
    // The newest must sort last, whatever the clocks say.
    id.taken_at = id.taken_at.max(earlier.first().map_or(0, |newest| newest.taken_at.saturating_add(1)));
    let last = match earlier.iter().find(|it| it.directory == id.directory).map(|it| it.read(bucket)) {
        Some(Err(error)) if error.kind() == Kind::Damage => {
            tracing::warn!("sending every file again: {}", error.cause());
            Manifest::default()
        }
        last => last.transpose()?.unwrap_or_default(),
    };
    let sound = sound_pieces(&last, &tags(bucket, &id.directory)?);
    let known = BTreeMap::from_iter(last.files.iter().map(|file| (&file.path, file)));
    let (mut files, mut unread, sent_bytes) = (Vec::new(), Vec::new(), Cell::new(0));
    for (path, stamp) in &image.files {
        match known.get(path).filter(|it| it.stamp == *stamp && it.pieces.iter().all(|it| sound.contains_key(it))) {
            Some(&same) => files.push(same.clone()),
            None => {
                let starts = (0..stamp.bytes).step_by(PIECE_BYTES as usize);
                unread.extend(starts.map(|start| (files.len(), path, start, PIECE_BYTES.min(stamp.bytes - start))));
                files.push(StoredFile { path: path.clone(), stamp: *stamp, pieces: Vec::new() });
            }
        }
    }
    let send = async |(file, path, start, length): (usize, &String, u64, u64)| {
        let piece = read_piece(&image.folder.join(path), start, length)?;
        let name = hash(&piece);
        if !sound.contains_key(&name) {
            sent_bytes.set(sent_bytes.get() + piece.len() as u64);
            bucket.put(&piece_path(&id.directory, &name), piece).await?;
            crash::point("backup-piece-sent");
        }
        Ok((file, name))
    };
    bucket.in_order(unread.into_iter().map(&send), |(file, name)| {
        files[file].pieces.push(name);
        Ok(())
    })?;

    let present = tags(bucket, &id.directory)?;
    let tag = |name: &String| {
        let gone = || Error::new(Kind::Connection, format!("the piece {name} has gone from {}", bucket.url()));
        Ok((name.clone(), present.get(name).ok_or_else(gone)?.clone()))
    };
    let tags = files.iter().flat_map(|file| &file.pieces).map(tag).collect::<Result<_>>()?;
    let bytes = files.iter().map(|file| file.stamp.bytes).sum();
    image.require_whole()?;
    crash::point("backup-before-manifest");
    id.write(bucket, &Manifest { files, tags })?;
    crash::point("backup-after-manifest");
    prune(bucket, &id.directory, keep).map(|()| Taken { bytes, sent_bytes: sent_bytes.get() })
}

/// The pieces that the bucket has of a data directory.
fn tags(bucket: &Bucket, directory: &str) -> Result<Tags> {
    let objects = bucket.list(&pieces_of(directory))?.into_iter();
    Ok(objects.filter_map(|it| Some((it.location.filename()?.to_owned(), it.e_tag))).collect())
}

/// The pieces of the `last` backup that are still as it left them.
fn sound_pieces(last: &Manifest, present: &Tags) -> Tags {
    let mut sound = last.tags.clone();
    sound.retain(|name, tag| present.get(name) == Some(tag));
    if let count @ 1.. = last.tags.len() - sound.len() {
        tracing::warn!(
            "the last backup is damaged: {count} of its pieces are missing or changed, and this one does without them"
        );
    }
    sound
}

/// It may come out short: the log gives up an unfinished entry by cutting it off.
fn read_piece(path: &Path, start: u64, length: u64) -> Result<Vec<u8>> {
    let (mut file, mut bytes) = (File::open(path).on(path)?, Vec::with_capacity(length as usize));
    file.seek(SeekFrom::Start(start)).and_then(|_| file.take(length).read_to_end(&mut bytes)).on(path)?;
    lz4::block::compress(&bytes, None, true).on(path)
}

/// Leaves the newest `keep` backups, whichever directories they are of. `own` has no backup under way.
fn prune(bucket: &Bucket, own: &str, keep: usize) -> Result<()> {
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
