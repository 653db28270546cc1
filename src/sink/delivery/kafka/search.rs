//! Finding where an entry that was split goes on.

use super::place::Split;
use crate::base::{Error, Result, Stop};
use crate::log::{ChangeReader, Item, Log, LogPosition};
use crate::sink::model::output::{Delivered, row_starts};

/// Where the entry at `position` goes on after `split`. `None` if it begins with other rows.
pub(super) fn find_split(log: &Log, position: LogPosition, split: &Split, stop: &Stop) -> Result<Option<Delivered>> {
    let (mut items, mut bytes_left, mut checksum) = (0, split.bytes, crc32fast::Hasher::new());
    let mut answer = None;
    let outcome = ChangeReader::open(log, position)?.read_entry(|_, item| {
        items += 1;
        let Item::Rows(rows) = item else { return stop.check() };
        let Some(before) = rows.images.get(..bytes_left as usize).filter(|it| it.len() < rows.images.len()) else {
            checksum.update(rows.images);
            bytes_left -= rows.images.len() as u64;
            return stop.check();
        };
        checksum.update(before);
        let row = row_starts(&rows).position(|start| start == before.len());
        let row = row.filter(|_| checksum.clone().finalize() == split.checksum);
        answer = Some(row.map(|row| Delivered { items: items - 1, rows: row as u32 }));
        // An error is the one way to leave an entry early.
        Err(Error::stopped())
    });
    answer.map_or_else(|| outcome.map(|_| None), Ok)
}
