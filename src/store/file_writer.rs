//! Writing one sorted file: blocks, a directory after each stretch of them, and last the directory of those.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use lz4::block::{CompressionMode, compress_bound, compress_to_buffer};

use super::block::{BlockBuilder, Trailer};
use super::directory::{DirectoryBuilder, FileLocation};
use super::entry::Entry;
use super::file::{Claim, FileFacts, Folder, SortedFile};
use crate::base::{OnDisk, Result};

const WRITE_BYTES: usize = 256 << 10;
/// After a block that compression hardly shrank, so many are stored as they are.
const BLOCKS_NOT_TRIED: usize = 15;
/// Looking less hard for repeats saves a quarter of the time, for 3% more room.
const COMPRESSION: CompressionMode = CompressionMode::FAST(2);

struct FileWriter {
    file: File,
    claim: Claim,
    first_key: Vec<u8>,
    block: BlockBuilder,
    directory: DirectoryBuilder,
    root: DirectoryBuilder,
    /// What comes after the first `written` bytes of the file.
    out: Vec<u8>,
    written: u64,
    compressed: Vec<u8>,
    blocks_not_tried: usize,
}

impl FileWriter {
    pub fn create(folder: &Arc<Folder>, first_key: &[u8]) -> Result<Self> {
        // A random id cannot meet one from a thread that outlived an earlier opening of the folder.
        let id = fastrand::u64(..);
        let file = File::create_new(folder.path_of(id)).on(&folder.path_of(id))?;
        Ok(Self {
            file,
            claim: Claim::new(folder, id, false),
            first_key: first_key.to_vec(),
            block: BlockBuilder::default(),
            directory: DirectoryBuilder::default(),
            root: DirectoryBuilder::default(),
            out: Vec::new(),
            written: 0,
            compressed: Vec::new(),
            blocks_not_tried: 0,
        })
    }

    /// Keys must come in order.
    #[inline]
    pub fn add(&mut self, entry: Entry<'_>) -> Result<()> {
        self.block.add(entry);
        if self.block.is_full() { self.end_block() } else { Ok(()) }
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        self.written + self.out.len() as u64
    }

    pub fn finish(mut self) -> Result<Arc<SortedFile>> {
        if !self.block.bytes.is_empty() {
            self.end_block()?;
        }
        if !self.directory.is_empty() {
            self.end_directory();
        }
        let start = self.out.len();
        self.root.finish(&mut self.out);
        let root = self.seal(start);
        self.write_out()?;
        if !self.claim.folder.is_temporary {
            self.file.sync_data().on(&self.claim.path())?;
        }
        let facts = FileFacts { id: self.claim.id, root, first_key: self.first_key, last_key: self.block.last_key };
        Ok(Arc::new(SortedFile::new(facts, self.claim)))
    }

    fn end_block(&mut self) -> Result<()> {
        let start = self.out.len();
        let length = self.compress();
        let expanded_length = length.map_or(0, |_| self.block.bytes.len());
        let content = if length.is_some() { &mut self.compressed } else { &mut self.block.bytes };
        let length = length.unwrap_or(content.len());
        if length > WRITE_BYTES {
            // A huge block is moved, and not copied. What is still to be written goes before it.
            content.truncate(length);
            content.splice(..0, self.out.drain(..));
            self.out = std::mem::take(content);
            (self.block.bytes, self.compressed) = Default::default();
        } else {
            self.out.extend_from_slice(&content[..length]);
        }
        self.out.extend(Trailer { expanded_length, has_deletions: self.block.has_deletions }.encode());
        let place = self.seal(start);
        self.directory.add(&self.block.last_key, place, self.block.filter());
        self.block.clear();
        self.after_block()
    }

    /// Adds a block of another file as it is. Some entry must have come before it.
    fn add_stored(&mut self, stored: &[u8], last_key: Vec<u8>, filter: &[u8]) -> Result<()> {
        if !self.block.bytes.is_empty() {
            self.end_block()?;
        }
        let start = self.out.len();
        self.out.extend_from_slice(stored);
        let place = self.seal(start);
        self.directory.add(&last_key, place, filter);
        self.block.last_key = last_key;
        self.after_block()
    }

    fn after_block(&mut self) -> Result<()> {
        if self.directory.is_full() {
            self.end_directory();
        }
        if self.out.len() >= WRITE_BYTES { self.write_out() } else { Ok(()) }
    }

    /// The length of the block in `compressed`, if that saves enough to be worth expanding it at each read.
    fn compress(&mut self) -> Option<usize> {
        let entries = &self.block.bytes;
        // A huge row would take its memory twice more.
        if self.blocks_not_tried > 0 || entries.len() > 16 << 20 {
            self.blocks_not_tried = self.blocks_not_tried.saturating_sub(1);
            return None;
        }
        let room = compress_bound(entries.len()).ok()?;
        if self.compressed.len() < room {
            self.compressed = vec![0; room];
        }
        let length = compress_to_buffer(entries, Some(COMPRESSION), false, &mut self.compressed).ok()?;
        if length > entries.len() - entries.len() / 8 {
            self.blocks_not_tried = BLOCKS_NOT_TRIED;
            return None;
        }
        Some(length)
    }

    fn end_directory(&mut self) {
        let start = self.out.len();
        self.directory.finish(&mut self.out);
        let place = self.seal(start);
        self.root.add(&self.block.last_key, place, &[]);
    }

    /// Ends what `out` has from `start` on with its checksum.
    fn seal(&mut self, start: usize) -> FileLocation {
        self.out.extend(crc32fast::hash(&self.out[start..]).to_le_bytes());
        FileLocation { offset: self.written + start as u64, length: (self.out.len() - start) as u64 }
    }

    fn write_out(&mut self) -> Result<()> {
        self.file.write_all(&self.out).on(&self.claim.path())?;
        self.written += self.out.len() as u64;
        self.out.clear();
        self.out.shrink_to(4 * WRITE_BYTES);
        Ok(())
    }
}

/// Writes sorted entries to as many files as they fill.
pub(super) struct RunWriter {
    folder: Arc<Folder>,
    file_bytes: u64,
    files: Vec<Arc<SortedFile>>,
    open: Option<FileWriter>,
}

impl RunWriter {
    pub fn new(folder: &Arc<Folder>, file_bytes: u64) -> Self {
        Self { folder: Arc::clone(folder), file_bytes, files: Vec::new(), open: None }
    }

    #[inline]
    pub fn add(&mut self, entry: Entry<'_>) -> Result<()> {
        let writer = match &mut self.open {
            Some(writer) => writer,
            none => none.insert(FileWriter::create(&self.folder, entry.key.bytes)?),
        };
        writer.add(entry)?;
        if writer.bytes() >= self.file_bytes { self.end_file() } else { Ok(()) }
    }

    /// Adds a block of another file as it is. Returns false, and does not, unless a file is open.
    pub fn add_stored(&mut self, stored: &[u8], last_key: Vec<u8>, filter: &[u8]) -> Result<bool> {
        let Some(writer) = &mut self.open else { return Ok(false) };
        writer.add_stored(stored, last_key, filter)?;
        if writer.bytes() >= self.file_bytes {
            self.end_file()?;
        }
        Ok(true)
    }

    #[inline]
    pub fn has_filled_a_file(&self) -> bool {
        !self.files.is_empty()
    }

    pub fn finish(mut self) -> Result<Vec<Arc<SortedFile>>> {
        self.end_file().map(|()| self.files)
    }

    fn end_file(&mut self) -> Result<()> {
        self.files.extend(self.open.take().map(FileWriter::finish).transpose()?);
        Ok(())
    }
}
