//! What one backup consists of. This is stored: fields may only be added, and any other change takes a new version.

use std::collections::BTreeMap;
use std::path::Component;

use object_store::path::Path;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Bucket;
use crate::base::{Error, FORMAT_VERSION, Kind, Result, to_json};

const VERSION: u32 = 1;
pub(super) const PIECE_BYTES: u64 = 4 << 20;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub files: Vec<StoredFile>,
    /// The store's tag for each piece. One that has another by the next backup has been changed, and is sent again.
    pub tags: BTreeMap<String, Option<String>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct StoredFile {
    /// Within the data directory.
    pub path: String,
    /// With the same three, a file is not read again.
    pub stamp: Stamp,
    /// The SHA-256 of each piece as it is stored, compressed with LZ4.
    pub pieces: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub bytes: u64,
    pub inode: u64,
    /// In nanoseconds since 1970. The log's retention goes by it.
    pub modified: u64,
}

/// The manifest's first line. The second is the manifest itself.
#[derive(Serialize, Deserialize)]
struct Head {
    version: u32,
    /// That of the data directory.
    format: u32,
    sha256: String,
}

/// Which backup. They sort by age.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BackupId {
    /// In milliseconds since 1970.
    pub taken_at: u64,
    pub directory: String,
}

pub(super) fn hash(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

pub(super) fn pieces_of(directory: &str) -> Path {
    Path::from_iter([directory, "pieces"])
}

pub(super) fn piece_path(directory: &str, hash: &str) -> Path {
    Path::from_iter([directory, "pieces", hash])
}

pub(super) fn damaged(path: &Path, cause: &str) -> Error {
    Error::new(Kind::Damage, format!("the object {path} {cause}"))
}

/// The ids of the data directories that have written to the bucket.
pub(super) fn directories(bucket: &Bucket) -> Result<Vec<String>> {
    let is_id = |name: &&str| name.len() == 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    Ok(bucket.children(None)?.0.iter().filter_map(|it| it.filename().filter(is_id)).map(str::to_owned).collect())
}

impl BackupId {
    /// Newest first.
    pub fn all(bucket: &Bucket) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for directory in directories(bucket)? {
            let (_, objects) = bucket.children(Some(&Path::from(&*directory)))?;
            let time = |path: &Path| path.filename()?.strip_prefix("manifest-")?.strip_suffix(".json")?.parse().ok();
            let times = objects.iter().filter_map(|object| time(&object.location));
            all.extend(times.map(|taken_at| Self { taken_at, directory: directory.clone() }));
        }
        all.sort_by(|one, other| other.cmp(one));
        Ok(all)
    }

    pub fn path(&self) -> Path {
        Path::from_iter([&*self.directory, &format!("manifest-{}.json", self.taken_at)])
    }

    pub fn write(&self, bucket: &Bucket, manifest: &Manifest) -> Result<()> {
        let json = to_json(manifest)?;
        let head = to_json(&Head { version: VERSION, format: FORMAT_VERSION, sha256: hash(&json) })?;
        bucket.wait(bucket.put(&self.path(), [head, json].join(&b'\n')))
    }

    /// Fails with `Kind::Damage` if it is gone or damaged.
    pub fn read(&self, bucket: &Bucket) -> Result<Manifest> {
        let path = self.path();
        let bytes = bucket.wait(bucket.get(&path))?.ok_or_else(|| damaged(&path, "is missing"))?;
        let mut lines = bytes.splitn(2, |&byte| byte == b'\n');
        let (head, json) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
        let head = serde_json::from_slice::<Head>(head).ok().filter(|head| head.sha256 == hash(json));
        let Head { version, format, .. } = head.ok_or_else(|| damaged(&path, "fails its checksum"))?;
        if version > VERSION || format > FORMAT_VERSION {
            let cause = format!(
                "the backup {path} has version {version} and format {format}, and this fkrelay reads up to {VERSION} and \
                 {FORMAT_VERSION}"
            );
            return Err(Error::new(Kind::DataDir, cause).remedy("run the newer fkrelay that wrote it"));
        }
        let stays_inside = |file: &StoredFile| {
            std::path::Path::new(&file.path).components().all(|part| matches!(part, Component::Normal(_)))
        };
        let manifest = serde_json::from_slice::<Manifest>(json).ok().filter(|it| it.files.iter().all(stays_inside));
        manifest.ok_or_else(|| damaged(&path, "is not a manifest"))
    }
}
