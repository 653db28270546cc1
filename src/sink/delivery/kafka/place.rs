//! How far Kafka has got, in terms that hold for any log of the same source.
//!
//! A log that is rebuilt from a copy of the data directory has the same transactions at other
//! offsets, so its own positions cannot say that. This is stored in Kafka: fields may only be added.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::log::{Detail, Entry, PartRole, SourceState};

/// How many batches a place names. An older one that turns up in a restored log is repeated.
pub(super) const REMEMBERED_BATCHES: usize = 8;

/// What Kafka has of the source's transactions, of the batches, and of an entry that was split.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Place {
    /// Kafka has every transaction up to here.
    pub source: SourceState,
    /// The names of the latest snapshots and repairs that it has, which are no source transactions.
    pub batches: Vec<String>,
    pub split: Option<Split>,
    /// Kafka has had events from a later state of the data directory, so it may hold rows that this log has not read.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_of_restored_log: bool,
}

/// The beginning of an entry that was too long for one Kafka transaction.
///
/// It is measured in the bytes of row images, since another server may pack the rows into other events.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Split {
    pub entry: String,
    pub bytes: u64,
    /// The CRC-32 of those bytes.
    pub checksum: u32,
}

/// A transaction has the same name in every log. A batch has one that a later reading of its tables has not.
pub(super) fn name_of(entry: &Entry) -> String {
    let Some(batch) = entry.note.batch() else {
        let gtid = entry.gtid.and_then(|event| event.gtid);
        return gtid.map_or_else(|| entry.note.end.to_string(), |gtid| gtid.to_string());
    };
    let mut hasher =
        Sha256::new_with_prefix(format!("{} {} {}", entry.position, entry.note.end, entry.header.timestamp));
    for part in &batch.parts {
        hasher.update([part.version, part.role as u64, part.rows, part.bytes.end].map(u64::to_le_bytes).as_flattened());
    }
    hex::encode(&hasher.finalize()[..8])
}

/// Whether the entry is a batch with anything in it for a sink, or a jump, which stands for transactions.
pub(super) fn is_batch_for_sinks(entry: &Entry) -> bool {
    matches!(entry.note.detail, Detail::Restart(_))
        || entry.note.batch().into_iter().flat_map(|batch| &batch.parts).any(|part| match part.role {
            PartRole::Snapshot => true,
            PartRole::Repair | PartRole::Fill | PartRole::Difference => part.rows > 0,
            PartRole::Reread => false,
        })
}
