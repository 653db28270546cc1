//! What a plain consumer of some topics holds, in a store of its own that is gone when this is dropped.

use std::path::Path;

use xxhash_rust::xxh3::xxh3_128;

use crate::base::Result;
use crate::binlog::Bytes;
use crate::store::{Key, Store};

/// The topic's number, and a hash of the record's key.
pub type RowId = [u8; 20];
/// In place of a partition, for what is published after the topics were read. It sorts last.
pub const SINCE: u32 = u32::MAX;

/// The last record of one key.
#[derive(Clone, Copy)]
pub struct Held {
    /// A key can have records in several partitions, as after their number has grown. The latest counts.
    pub time: u64,
    /// The hash of its row. `None` after a delete.
    pub row: Option<u64>,
    /// The number of the table that it is of.
    pub table: u32,
    /// The log has had the row, and so answers for it from here on.
    pub is_in_log: bool,
}

pub struct Holdings(Store);

fn id_of(topic: u32, hash: u128) -> RowId {
    let mut id = [0; 20];
    id[..4].copy_from_slice(&topic.to_be_bytes());
    id[4..].copy_from_slice(&hash.to_be_bytes());
    id
}

pub fn row_id(topic: u32, key: &[u8]) -> RowId {
    id_of(topic, xxh3_128(key))
}

impl Held {
    fn parse(value: &[u8]) -> Result<Self> {
        let mut bytes = Bytes(value);
        let (time, table, is_in_log) = (bytes.u64()?, bytes.u32()?, bytes.u8()? == 1);
        Ok(Self { time, table, is_in_log, row: bytes.u64().ok() })
    }

    fn or_later(self, earlier: Option<Self>) -> Self {
        earlier.filter(|earlier| earlier.time > self.time).unwrap_or(self)
    }
}

impl Holdings {
    pub fn new(scratch: &Path, memory_bytes: usize) -> Result<Self> {
        Store::temporary_in(scratch, memory_bytes).map(Self)
    }

    pub fn put(&mut self, id: &RowId, partition: u32, held: Held) -> Result<()> {
        let mut value = [&held.time.to_le_bytes()[..], &held.table.to_le_bytes(), &[held.is_in_log.into()]].concat();
        value.extend(held.row.into_iter().flat_map(u64::to_le_bytes));
        self.0.write(Key::grouped(&[&id[..], &partition.to_be_bytes()].concat(), id.len()), Some(&value))
    }

    pub fn get(&self, id: &RowId) -> Result<Option<Held>> {
        let (mut scan, mut latest) = (self.0.scan(Key::grouped(id, id.len()), None)?, None);
        while let Some((_, value)) = scan.next_row()? {
            latest = Some(Held::parse(value)?.or_later(latest));
        }
        Ok(latest)
    }

    /// Shows `visit` each key of a topic that has a row.
    pub fn each_row(&self, topic: u32, mut visit: impl FnMut(Held)) -> Result<()> {
        let (mut scan, mut id, mut latest) = (self.0.scan(Key::plain(&topic.to_be_bytes()), None)?, Vec::new(), None);
        let mut show = |held: Option<Held>| held.filter(|it| it.row.is_some()).into_iter().for_each(&mut visit);
        while let Some((key, value)) = scan.next_row()? {
            let own = &key[..size_of::<RowId>()];
            if own != id {
                show(latest.take());
                id = own.to_vec();
            }
            latest = Some(Held::parse(value)?.or_later(latest));
        }
        show(latest);
        Ok(())
    }

    /// Counts rows without a key by their values, under a topic number of their own. Returns how many there were.
    pub fn count(&mut self, topic: u32, row: u64, change: i64) -> Result<u64> {
        let id = id_of(!topic, row.into());
        let before = self.get(&id)?.and_then(|held| held.row).unwrap_or(0);
        let held = Held { time: 0, row: Some(before.saturating_add_signed(change)), table: 0, is_in_log: true };
        self.put(&id, SINCE, held).map(|()| before)
    }
}
