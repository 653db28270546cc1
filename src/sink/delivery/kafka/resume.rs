//! Which of the log's entries Kafka has already.
//!
//! Usually the answer is all that lie before its cursor. After a copy of the data directory is
//! restored, Kafka is ahead of the log, and each entry is judged by its place in the source until the
//! log has caught up. An entry that cannot be shown to be in Kafka is sent, with a warning.

use super::cursor::StoredCursor;
use super::place::{Place, REMEMBERED_BATCHES, Split, is_batch_for_sinks, name_of};
use super::search::find_split;
use crate::base::{Peer, Result, Stop, Waiting};
use crate::log::{Cursor, Detail, Entry, Log, LogPosition, SourceState};
use crate::sink::delivery::skimmer::Skimmer;
use crate::sink::model::output::{Bookmark, Delivered};

/// Follows the sink through the log, and keeps Kafka's place.
pub(super) struct Tracker {
    log: Log,
    stop: Stop,
    /// What Kafka has of this log. Its `source` is the log's, after the last whole entry.
    place: Place,
    /// How far Kafka has got in the source, while that is further.
    ahead: Option<Ahead>,
    current: Current,
}

struct Ahead {
    source: SourceState,
    waiting: Option<Waiting>,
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
    /// Returns the cursor to read from. All before `known`, a cursor of this very log, is delivered.
    /// `first_tip` is where the log ended before this process added to it.
    pub fn open(
        log: &Log,
        first_tip: LogPosition,
        known: Cursor,
        stored: Option<StoredCursor>,
        stop: &Stop,
    ) -> Result<(Self, Cursor)> {
        let mut skimmer = Skimmer::at(log, known.position, stop)?;
        let place = Place { source: skimmer.source.clone(), ..Place::default() };
        let mut tracker =
            Self { log: log.clone(), stop: stop.clone(), place, ahead: None, current: Current::default() };
        let Some(StoredCursor { cursor, place, .. }) = stored else { return Ok((tracker, known)) };
        let mut last_batch = None;
        let fits = skimmer.advance(cursor.position, stop, |entry| {
            last_batch = is_batch_for_sinks(entry).then(|| name_of(entry)).or(last_batch.take());
        })?;
        let Some(place) = place else {
            // An earlier version wrote the cursor, and the log's position is all that it has.
            let fits = fits && cursor.position <= first_tip;
            if fits {
                tracker.place.source = skimmer.source;
            } else if cursor > known {
                tracker.place.is_of_restored_log = true;
                tracing::warn!(
                    "Kafka's cursor, {}, has no source position and is not of this log, which must be an older \
                     copy: all that was published since the copy is repeated",
                    cursor.position
                );
            }
            return Ok((tracker, if fits { cursor.max(known) } else { known }));
        };
        if fits && skimmer.source == place.source && last_batch.is_none_or(|it| place.batches.contains(&it)) {
            tracker.place = place;
            // `place.split` says how much of the next entry Kafka has, and of which one.
            return Ok((tracker, known.max(Cursor::at(cursor.position))));
        }
        let source = place.source.clone();
        tracker.place = Place { source: tracker.place.source, ..place };
        let is_behind = !has_reached(&tracker.place.source, &source);
        if is_behind || cursor.position > known.position {
            tracker.place.is_of_restored_log = true;
            tracing::warn!(
                "the data directory is an older copy: Kafka has the source's changes up to {}, and they are not sent \
                 again. Snapshots and repairs made since the copy are not in its log, and are repeated if they are \
                 made again",
                source.position
            );
        }
        if is_behind {
            let what = format!("the restored log to reach {}, up to which Kafka has the changes", source.position);
            tracker.ahead = Some(Ahead { source, waiting: Some(Waiting::on(Peer::Source, what)) });
        }
        Ok((tracker, known))
    }

    /// What Kafka has once all that was sent is committed.
    pub fn place(&self) -> Place {
        let source = self.ahead.as_ref().map_or(&self.place.source, |ahead| &ahead.source);
        Place { source: source.clone(), ..self.place.clone() }
    }

    fn has_transaction(&mut self, entry: &Entry) -> bool {
        let Some(Ahead { source: kafka, .. }) = &self.ahead else { return false };
        let (origin, gtid) = (&self.place.source.origin, entry.gtid.and_then(|event| event.gtid));
        let is_same_server = origin.is_same_server(&kafka.origin);
        // A server that was reset or restored uses old positions again, but in newer files.
        let is_earlier = entry.note.end <= kafka.position && origin.file_created <= kafka.origin.file_created;
        // A clone has the server's id and may have older files, so only a GTID shows its own transactions.
        if is_same_server && is_earlier && gtid.is_none_or(|gtid| kafka.gtids.contains(gtid)) {
            return true;
        }
        if let Some(gtid) = gtid.filter(|_| !is_same_server || kafka.origin.resume_by_gtid) {
            let is_in_kafka = kafka.gtids.contains(gtid);
            // A promoted replica may have logged transactions in another order, so Kafka's may still follow.
            if is_in_kafka || origin.resume_by_gtid {
                return is_in_kafka;
            }
        }
        self.abandon_lost_transactions();
        false
    }

    fn abandon_lost_transactions(&mut self) {
        if let Some(Ahead { source: kafka, .. }) = self.ahead.take() {
            tracing::warn!(
                "Kafka has changes up to {} (GTIDs '{}'), and the source has gone on without some of them: all from \
                 here is sent. If the source lost them, start with an empty data directory and reload the consumers",
                kafka.position,
                kafka.gtids
            );
        }
    }

    fn has_batch(&mut self, entry: &Entry) -> bool {
        if self.place.batches.contains(&name_of(entry)) {
            return true;
        }
        let is_jump = matches!(entry.note.detail, Detail::Restart(_)) && entry.position.file > 1;
        let Some(Ahead { source: kafka, .. }) = self.ahead.take_if(|_| is_batch_for_sinks(entry)) else {
            return false;
        };
        if is_jump {
            tracing::warn!(
                "the restored log jumps ahead before it has reached {}, up to which Kafka has the changes. The \
                 difference that is published is the one from the copy, so consumers may keep stale rows: reload them",
                kafka.position
            );
        } else {
            // Its rows may be older than Kafka's, so the changes after it must follow it again.
            tracing::warn!(
                "the log has a snapshot or repair at {} that Kafka may lack: it is sent, and the changes from there \
                 to {} are repeated",
                entry.note.end,
                kafka.position
            );
        }
        false
    }
}

impl Bookmark for Tracker {
    fn enter(&mut self, entry: &Entry) -> Result<Delivered> {
        let is_split = self.place.split.as_ref().is_some_and(|split| split.entry == name_of(entry));
        let is_skipped = match entry.note.detail {
            Detail::Transaction | Detail::Schema(_) => self.has_transaction(entry),
            Detail::Batch(_) | Detail::Restart(_) => !is_split && self.has_batch(entry),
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

    fn may_hold_unread_rows(&self) -> bool {
        self.place.is_of_restored_log
    }

    fn pass(&mut self, images: &[u8]) {
        self.current.bytes += images.len() as u64;
        self.current.checksum.update(images);
    }

    fn leave(&mut self, entry: &Entry) {
        let (Place { source, batches, split, .. }, gtid) = (&mut self.place, entry.gtid.and_then(|event| event.gtid));
        source.advance(&entry.note);
        if let Some(gtid) = gtid {
            source.gtids.add(gtid);
        }
        if is_batch_for_sinks(entry) && !self.current.is_skipped {
            batches.push(name_of(entry));
            batches.drain(..batches.len().saturating_sub(REMEMBERED_BATCHES));
        }
        // A progress note at a transaction's end has the name that the transaction has without a GTID.
        if !matches!(entry.note.detail, Detail::Progress(_) | Detail::FileStart(_) | Detail::Remarks(_)) {
            split.take_if(|split| split.entry == name_of(entry));
        }
        let Some(ahead) = &mut self.ahead else { return };
        if let Some(gtid) = gtid.filter(|_| !self.current.is_skipped) {
            // Kafka now has all of this server's binlog up to here, and some transactions beyond.
            (ahead.source.origin, ahead.source.position) = (source.origin.clone(), source.position.clone());
            ahead.source.origin.resume_by_gtid = true;
            ahead.source.gtids.add(gtid);
            ahead.waiting = None;
        }
        if has_reached(source, &ahead.source) {
            if source.gtids.contains_all(&ahead.source.gtids) {
                tracing::info!("the restored log has caught up with Kafka at {}", source.position);
                self.ahead = None;
            } else {
                self.abandon_lost_transactions();
            }
        }
    }

    fn split(&mut self, entry: &Entry) {
        let Current { bytes, checksum, .. } = &self.current;
        self.place.split = Some(Split { entry: name_of(entry), bytes: *bytes, checksum: checksum.clone().finalize() });
    }
}

/// Whether a log that stands at `log` has passed every transaction that Kafka has.
fn has_reached(log: &SourceState, kafka: &SourceState) -> bool {
    if log.origin.is_same_server(&kafka.origin) {
        log.position >= kafka.position && (!kafka.origin.resume_by_gtid || log.gtids.contains_all(&kafka.gtids))
    } else {
        // The default is the state before the first snapshot.
        *kafka == SourceState::default() || (!kafka.gtids.is_empty() && log.gtids.contains_all(&kafka.gtids))
    }
}
