//! The list of the runs that a start finds. It is replaced whole, which is the store's one atomic step.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::file::{Claim, FileFacts, Folder, SortedFile, file_name};
use super::run::Run;
use crate::base::{OnDisk, Result, damage, if_present, sync_folder, to_json, write_atomically};

const FILE: &str = "manifest";

#[derive(Serialize, Deserialize)]
struct ListedRun {
    #[serde(with = "hex")]
    from: Vec<u8>,
    files: Vec<FileFacts>,
    #[serde(default)]
    since: u64,
}

pub(super) fn exists(folder: &Path) -> Result<bool> {
    folder.join(FILE).try_exists().on(folder)
}

/// The file is a checksum in hexadecimal, a line's end, and JSON.
pub(super) fn write(folder: &Folder, runs: &[Arc<Run>]) -> Result<()> {
    let listed = |run: &Arc<Run>| ListedRun {
        from: run.from.clone(),
        files: run.files.iter().map(|file| file.facts.clone()).collect(),
        since: run.since,
    };
    let json = to_json(&runs.iter().map(listed).collect::<Vec<_>>())?;
    // The new files' names must be on disk before the list that has them.
    sync_folder(&folder.path)?;
    write_atomically(&folder.path.join(FILE), &[checksum_line(&json).as_bytes(), &json].concat())
}

fn checksum_line(json: &[u8]) -> String {
    format!("{:08x}\n", crc32fast::hash(json))
}

/// The runs, oldest first. A folder without a manifest has none.
pub(super) fn read(folder: &Arc<Folder>) -> Result<Vec<Arc<Run>>> {
    let listed = read_list(&folder.path.join(FILE))?;

    let run = |ListedRun { from, files, since }| {
        let files = files.into_iter().map(|facts| open_file(folder, facts)).collect::<Result<_>>()?;
        Ok(Arc::new(Run { from, since, ..Run::new(files) }))
    };
    listed.into_iter().map(run).collect()
}

fn read_list(path: &Path) -> Result<Vec<ListedRun>> {
    let Some(bytes) = if_present(fs::read(path)).on(path)? else { return Ok(Vec::new()) };
    let checked = bytes.split_at_checked(9).filter(|(line, json)| *line == checksum_line(json).as_bytes());
    let (_, json) = checked.ok_or_else(|| damage(path, 0, "its checksum is wrong"))?;
    serde_json::from_slice(json).map_err(|error| damage(path, 0, error))
}

/// Gives the folder `copy` the last checkpoint of a store that may be in use, as hard links. Returns false if a merge
/// has taken a file away meanwhile.
pub fn link_checkpoint(store: &Path, copy: &Path) -> Result<bool> {
    if !exists(store)? {
        return Ok(true);
    }
    fs::create_dir(copy).on(copy)?;
    fs::copy(store.join(FILE), copy.join(FILE)).on(copy)?;
    for name in read_list(&copy.join(FILE))?.iter().flat_map(|run| &run.files).map(|file| file_name(file.id)) {
        if if_present(fs::hard_link(store.join(&name), copy.join(&name))).on(copy)?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

fn open_file(folder: &Arc<Folder>, facts: FileFacts) -> Result<Arc<SortedFile>> {
    let claim = Claim::new(folder, facts.id, true);
    let file = SortedFile::new(facts, claim);
    let path = file.claim.path();
    let length =
        if_present(fs::metadata(&path)).on(&path)?.ok_or_else(|| damage(&path, 0, "the file is missing"))?.len();
    if length < file.bytes() { Err(damage(&path, length, "the file is cut short")) } else { Ok(Arc::new(file)) }
}

/// Removes what a crash or an older format has left in the folder.
pub(super) fn remove_unlisted(folder: &Folder, runs: &[Arc<Run>]) -> Result<()> {
    let files = runs.iter().flat_map(|run| &run.files).map(|file| file.claim.path());
    let listed: HashSet<_> = files.chain([folder.path.join(FILE)]).collect();
    for entry in fs::read_dir(&folder.path).on(&folder.path)? {
        let path = entry.on(&folder.path)?.path();
        if !listed.contains(&path) {
            // A thread of an earlier opening may have removed its own file meanwhile.
            if_present(if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) }).on(&path)?;
        }
    }
    Ok(())
}
