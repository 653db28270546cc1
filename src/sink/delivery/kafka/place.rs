//! How far Kafka has got, in terms that hold for any log of the same source.
//!
//! A standby's log, or one that is rebuilt from a backup, has the same transactions at other offsets, so its own
//! positions cannot say that. This is stored in Kafka: fields may only be added.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::catalog::TableName;
use crate::log::{Detail, Entry, Origin, PartRole, SourceState};

/// How many batches a place names. A member that passes over an older one has doubts about its tables.
pub(super) const REMEMBERED_BATCHES: usize = 8;

/// What Kafka has of the source's transactions, of the batches, and of an entry that was split.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Place {
    /// Kafka has every transaction up to here.
    pub source: SourceState,
    /// The names of the latest snapshots and repairs that it has, which are no source transactions.
    pub batches: Vec<String>,
    pub split: Option<Split>,
    #[serde(default)]
    pub disturbances: Disturbances,
    /// Kafka may hold rows that the log has not read. Only a cursor of version 1 brings this in.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_of_restored_log: bool,
}

/// Counts the snapshots, repairs and notices that Kafka has had. Those are not the same in every log, so a member
/// that did not publish one cannot tell what consumers hold of its table.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Disturbances {
    pub count: u64,
    /// Up to this number, they may have been of any table.
    pub unnamed: u64,
    /// The later ones: for each table its last, with the number. The oldest is first.
    pub tables: Vec<(TableName, u64)>,
}

impl Disturbances {
    /// Each cursor carries the list, and a standby reads each cursor.
    const MOST_TABLES: usize = 200;

    pub fn add(&mut self, table: &TableName) {
        self.count += 1;
        self.tables.retain(|(other, _)| other != table);
        self.tables.push((table.clone(), self.count));
        self.keep_latest(Self::MOST_TABLES);
    }

    pub fn add_for_all(&mut self) {
        self.count += 1;
        (self.unnamed, self.tables) = (self.count, Vec::new());
    }

    pub fn keep_latest(&mut self, count: usize) {
        let forgotten = self.tables.drain(..self.tables.len().saturating_sub(count)).next_back();
        self.unnamed = forgotten.map_or(self.unnamed, |(_, number)| number);
    }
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
        return entry.id().map_or_else(|| entry.note.end.to_string(), |gtid| gtid.to_string());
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

/// Whether Kafka, which stands at `kafka`, has a transaction that `origin` has logged.
pub(super) fn has_transaction(kafka: &SourceState, origin: &Origin, entry: &Entry) -> bool {
    let (is_same_server, gtid) = (origin.is_same_server(&kafka.origin), entry.id());
    // A server that was reset or restored uses old positions again, but in newer files.
    let is_earlier = entry.note.end <= kafka.position && origin.file_created <= kafka.origin.file_created;
    // A clone has the server's id and may have older files, so only a GTID shows its own transactions.
    match gtid {
        None => is_same_server && is_earlier,
        Some(gtid) => kafka.gtids.contains(gtid) && (is_earlier || !is_same_server || kafka.origin.resume_by_gtid),
    }
}
