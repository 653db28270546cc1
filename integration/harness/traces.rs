//! Searching a data directory as somebody would who had stolen it.

use std::fs;
use std::path::{Path, PathBuf};

use super::find;

/// The files that hold `text` in any case, with the shadow's blocks decompressed.
pub fn files_with(folder: &Path, text: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    // A running fkrelay removes files meanwhile.
    for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
        if path.is_dir() {
            found.extend(files_with(&path, text));
        } else if let Ok(mut bytes) = fs::read(&path) {
            if path.extension().is_some_and(|extension| extension == "rows") {
                bytes.extend(decompressed(&bytes));
            }
            found.extend(find(&bytes.to_ascii_lowercase(), &text.to_lowercase()).map(|_| path));
        }
    }
    found
}

/// Each part of a file ends with its checksum, and a compressed one has its length before that.
fn decompressed(file: &[u8]) -> Vec<u8> {
    let (mut out, mut start, mut checksum) = (Vec::new(), 0, crc32fast::Hasher::new());
    let mut at = 0;
    while at + 4 <= file.len() {
        if at >= start + 4 && file[at..at + 4] == checksum.clone().finalize().to_le_bytes() {
            let length = u32::from_le_bytes(file[at - 4..at].try_into().unwrap()) << 1 >> 1;
            let length = (length as usize).min(255 * (at - start));
            out.extend(lz4::block::decompress(&file[start..at - 4], Some(length as i32)).unwrap_or_default());
            (start, at, checksum) = (at + 4, at + 4, crc32fast::Hasher::new());
        } else {
            checksum.update(&file[at..=at]);
            at += 1;
        }
    }
    out
}
