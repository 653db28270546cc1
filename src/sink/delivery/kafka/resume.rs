//! Keeping Kafka's place while the log is published.
//!
//! Kafka has the entries before the cursor, and perhaps the beginning of the next. After a failover it can have some
//! later transactions too, since a promoted replica may have logged them in another order.

use super::place::{Place, REMEMBERED_BATCHES, Split, has_transaction, is_batch_for_sinks, name_of};
use crate::base::{Error, Result, Stop};
use crate::log::{ChangeReader, Detail, Entry, Item, Log, LogPosition, SourceState};
use crate::sink::model::output::{Bookmark, Delivered, row_starts};

/// Follows the sink through the log.
pub(super) struct Tracker {
    log: Log,
    stop: Stop,
    /// What Kafka has of this log. Its `source` is the log's, after the last whole entry.
    pub place: Place,
    /// How far Kafka has got in the source, while the log has not reached that.
    ahead: Option<SourceState>,
    /// Kafka has turned out to have transactions that this log never will.
    pub has_lost_transactions: bool,
    current: Current,
}

/// The entry that is being published.
#[derive(Default)]
struct Current {
    is_skipped: bool,
    /// The length and the checksum of the row images passed so far.
    bytes: u64,
    checksum: crc32fast::Hasher,
}

impl Tracker {
    pub fn new(log: &Log, place: Place, ahead: Option<SourceState>, stop: &Stop) -> Self {
        let (log, stop) = (log.clone(), stop.clone());
        Self { log, stop, place, ahead, has_lost_transactions: false, current: Current::default() }
    }

    /// Where Kafka stands in the source once all that was sent is committed.
    pub fn source(&self) -> &SourceState {
        self.ahead.as_ref().unwrap_or(&self.place.source)
    }

    fn has_transaction(&mut self, entry: &Entry) -> bool {
        let (Some(kafka), origin) = (&self.ahead, &self.place.source.origin) else { return false };
        let is_in_kafka = has_transaction(kafka, origin, entry);
        if !is_in_kafka && !origin.resume_by_gtid {
            self.give_up_on_the_rest();
        }
        is_in_kafka
    }

    fn give_up_on_the_rest(&mut self) {
        if let Some(kafka) = self.ahead.take() {
            warn_of_lost_transactions(&kafka);
            self.has_lost_transactions = true;
        }
    }
}

pub(super) fn warn_of_lost_transactions(kafka: &SourceState) {
    tracing::warn!(
        "Kafka has changes up to {} (GTIDs '{}'), and the source has gone on without some of them",
        kafka.position,
        kafka.gtids
    );
}

impl Bookmark for Tracker {
    fn enter(&mut self, entry: &Entry) -> Result<Delivered> {
        let is_split = self.place.split.as_ref().is_some_and(|split| split.entry == name_of(entry));
        let is_skipped = match entry.note.detail {
            Detail::Transaction | Detail::Schema(_) => self.has_transaction(entry),
            // Its rows may be older than Kafka's, so the changes after it must follow it again.
            Detail::Batch(_) if is_batch_for_sinks(entry) => {
                self.give_up_on_the_rest();
                false
            }
            Detail::Batch(_) | Detail::Restart(_) => false,
            Detail::Progress(_) | Detail::FileStart(_) | Detail::Remarks(_) => return Ok(Delivered::NOTHING),
        };
        self.current = Current { is_skipped, ..Current::default() };
        let Some(split) = self.place.split.as_ref().filter(|_| is_split && !is_skipped) else {
            return Ok(if is_skipped { Delivered::WHOLE } else { Delivered::NOTHING });
        };
        Ok(find_split(&self.log, entry.position, split, &self.stop)?.unwrap_or_else(|| {
            tracing::warn!(
                "Kafka has a part of the transaction {}, but the log now has other rows for it: all of it is sent",
                split.entry
            );
            Delivered::NOTHING
        }))
    }

    fn pass(&mut self, images: &[u8]) {
        self.current.bytes += images.len() as u64;
        self.current.checksum.update(images);
    }

    fn leave(&mut self, entry: &Entry) {
        let Place { source, batches, split, .. } = &mut self.place;
        entry.advance(source);
        if is_batch_for_sinks(entry) {
            batches.push(name_of(entry));
            batches.drain(..batches.len().saturating_sub(REMEMBERED_BATCHES));
        }
        // A progress note at a transaction's end has the name that the transaction has without a GTID.
        if !matches!(entry.note.detail, Detail::Progress(_) | Detail::FileStart(_) | Detail::Remarks(_)) {
            split.take_if(|split| split.entry == name_of(entry));
        }
        self.ahead.take_if(|_| matches!(entry.note.detail, Detail::Restart(_)));
        let Some(kafka) = &mut self.ahead else { return };
        if let Some(gtid) = entry.id().filter(|_| !self.current.is_skipped) {
            // Kafka now has all of this server's binlog up to here, and some transactions beyond.
            (kafka.origin, kafka.position) = (source.origin.clone(), source.position.clone());
            kafka.origin.resume_by_gtid = true;
            kafka.gtids.add(gtid);
        }
        if source.has_reached(kafka) && source.gtids.contains_all(&kafka.gtids) {
            tracing::info!("the log has caught up with Kafka at {}", source.position);
            self.ahead = None;
        } else if source.has_reached(kafka) {
            self.give_up_on_the_rest();
        }
    }

    fn split(&mut self, entry: &Entry) {
        let Current { bytes, checksum, .. } = &self.current;
        self.place.split = Some(Split { entry: name_of(entry), bytes: *bytes, checksum: checksum.clone().finalize() });
    }
}

/// Where the entry at `position` goes on after `split`. `None` if it begins with other rows.
fn find_split(log: &Log, position: LogPosition, split: &Split, stop: &Stop) -> Result<Option<Delivered>> {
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
