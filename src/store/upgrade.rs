//! Format 1 kept the shadow in `fjall`. Its rows are copied into a run once, at the first start.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use fjall::{Database, KeyspaceCreateOptions};

use super::entry::{Entry, Key};
use super::file::{Folder, SortedFile};
use super::file_writer::RunWriter;
use super::manifest;
use super::run::Run;
use super::tree::LARGEST_FILE_BYTES;
use crate::base::{DataDir, Error, Kind, OnDisk, Peer, Result, Stop, Waiting, crash, damage, heartbeat};

/// To be called before the store at `path` is opened. Until the copy is whole, the older fkrelay can still use `dir`.
pub fn upgrade(dir: &DataDir, path: &Path, stop: &Stop) -> Result<()> {
    // That format wrote it once its store had been created.
    let marker = path.with_extension("started");
    if !marker.try_exists().on(&marker)? {
        return Ok(());
    }
    if path.is_dir() && !manifest::exists(path)? {
        tracing::info!("converting the shadow to a new format, which is done once");
        let _waiting = Waiting::on(Peer::Disk, "the shadow to be converted to a new format");
        remove_unfinished_copy(path)?;
        let folder = Folder::new(path.to_owned(), 0, false);
        let files = copy(&folder, stop).map_err(|error| match error.kind() {
            Kind::DiskFull => error.at("converting the shadow needs room for a second copy of it"),
            _ => error,
        })?;
        dir.upgrade_format()?;
        files.iter().for_each(|file| file.claim.set_listed(true));
        manifest::write(&folder, &[Arc::new(Run::new(files))])?;
        crash::point("shadow-converted");
    }
    fs::remove_file(&marker).on(&marker)
}

fn remove_unfinished_copy(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder).on(folder)? {
        let path = entry.on(folder)?.path();
        if path.extension().is_some_and(|extension| extension == "rows") {
            fs::remove_file(&path).on(&path)?;
        }
    }
    Ok(())
}

fn copy(folder: &Arc<Folder>, stop: &Stop) -> Result<Vec<Arc<SortedFile>>> {
    let failed = |error: fjall::Error| describe(&folder.path, &error);
    let builder = Database::builder(&folder.path).cache_size(8 << 20).worker_threads(1).max_cached_files(Some(400));
    let database = builder.open().map_err(failed)?;
    let rows = database.keyspace("rows", KeyspaceCreateOptions::default).map_err(failed)?;
    let mut run = RunWriter::new(folder, LARGEST_FILE_BYTES);
    for row in rows.iter() {
        stop.check()?;
        heartbeat::note();
        let (key, value) = row.into_inner().map_err(failed)?;
        run.add(Entry { key: Key::plain(&key), value: Some(&value) })?;
    }
    run.finish()
}

fn describe(path: &Path, error: &fjall::Error) -> Error {
    let mut causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    causes.find_map(|cause| cause.downcast_ref()).map_or_else(|| damage(path, 0, error), |io| Error::disk(path, io))
}
