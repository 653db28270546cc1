//! The end of a recovery: deleting the keys that the topics hold and the source lacks.

use std::sync::atomic::Ordering;

use rdkafka::{Message, Offset};

use super::{OF_ANY, Recovery, Stage, TICK};
use crate::base::{Result, crash};
use crate::catalog::TableName;
use crate::inspect::counted;
use crate::log::Cursor;
use crate::sink::delivery::kafka::lead::Lead;
use crate::sink::delivery::kafka::member::holdings::{Held, SINCE, row_id};
use crate::sink::delivery::kafka::reader::TopicReader;
use crate::sink::model::output::{Destination, Record};

/// The broker shows a transaction's records a moment after its commit.
const MOST_READINGS: u32 = 5;
const BYTES_IN_COMMIT: usize = 1 << 20;
/// Fewer rows can well have turned over in the transactions that a source has lost.
const LEAST_TELLING_ROWS: u64 = 50;

/// What a sweep has made of the tables.
#[derive(Default)]
pub struct Swept {
    /// There is no more to be done for these.
    pub settled: Vec<TableName>,
    /// Consumers may keep rows of these that are gone.
    pub unknown: Vec<TableName>,
    pub records: u64,
}

struct Delete {
    key: Vec<u8>,
    value: Option<Vec<u8>>,
    partition: u32,
}

fn commit(deletes: Vec<Delete>, destination: &Destination, lead: &mut Lead, cursor: Cursor) -> Result<()> {
    for Delete { key, value, partition } in deletes {
        let record = Record::new(destination, Some(&key), &[]).in_slot(partition);
        lead.client.produce(&Record { value: value.as_deref(), ..record })?;
    }
    crash::point("kafka-sweeping");
    lead.commit_cursor(cursor)
}

impl Recovery {
    /// All that was sent must be committed, with `cursor`. The deletes go in runs, so that no transaction is open while
    /// a topic is read.
    pub fn sweep(&mut self, lead: &mut Lead, cursor: Cursor) -> Result<Swept> {
        let mut is_read = vec![false; self.tables.len()];
        self.tables.values().for_each(|check| is_read[check.number as usize] = check.stage == Stage::Read);
        let is_gone = |held: &Held| !held.is_in_log && is_read.get(held.table as usize) == Some(&true);
        let (mut counts, mut held_rows) = (Vec::new(), 0);
        for topic in self.topics.values() {
            let (mut gone, mut has_strangers) = (0, false);
            self.holdings.each_row(topic.number, |held| {
                (gone, held_rows) = (gone + u64::from(is_gone(&held)), held_rows + 1);
                has_strangers |= held.table == OF_ANY && !held.is_in_log;
            })?;
            counts.push((gone, has_strangers));
        }
        let gone_rows: u64 = counts.iter().map(|(gone, _)| gone).sum();
        let is_after_loss = self.context.is_after_loss.load(Ordering::Relaxed);
        if is_after_loss && gone_rows >= LEAST_TELLING_ROWS && 2 * gone_rows > held_rows {
            tracing::warn!(
                "the source has lost transactions, and lacks {gone_rows} of the {held_rows} rows that Kafka holds, which are \
                 not deleted; if its rows are the true ones, restart fkrelay, after which consumers lose the others"
            );
            return Ok(Swept { unknown: self.tables().cloned().collect(), ..Swept::default() });
        }

        let (mut swept, position) = (Swept::default(), lead.tracker.place.source.position.clone());
        for ((name, topic), (mut left, has_strangers)) in self.topics.iter().zip(counts) {
            let destination = Destination::new(name.clone(), topic.tables.first());
            let (mut deletes, mut bytes) = (Vec::new(), 0);
            if left > 0 {
                tracing::warn!(
                    "deleting {} from the topic {name}, which the source no longer has",
                    counted(left, "row")
                );
            }
            for reading in 0..MOST_READINGS {
                if left == 0 {
                    break;
                }
                self.context.stop.sleep(reading * TICK)?;
                let partitions = lead.client.count_partitions(name)?;
                let mut reader = TopicReader::open(name, partitions, Offset::Beginning, &mut lead.client)?;
                while let Some(message) = reader.next(&mut lead.client)? {
                    let read = self.context.read_back.read(message.key(), message.payload());
                    let Some((key, row)) = read.and_then(|it| it.key.zip(it.after)) else { continue };
                    let id = row_id(topic.number, key);
                    let Some(held) = self.holdings.get(&id)?.filter(|it| is_gone(it) && it.row == Some(row)) else {
                        continue;
                    };
                    for value in self.context.read_back.deletes(message.payload().unwrap_or_default(), &position) {
                        let key = message.key().unwrap_or_default().to_vec();
                        bytes += key.len() + value.as_ref().map_or(0, Vec::len);
                        swept.records += 1;
                        deletes.push(Delete { key, value, partition: message.partition() as u32 });
                    }
                    if bytes >= BYTES_IN_COMMIT {
                        bytes = 0;
                        commit(std::mem::take(&mut deletes), &destination, lead, cursor)?;
                    }
                    left -= 1;
                    self.holdings.put(&id, SINCE, Held { time: u64::MAX, row: None, ..held })?;
                }
            }
            if !deletes.is_empty() {
                commit(deletes, &destination, lead, cursor)?;
            }
            if has_strangers {
                tracing::warn!(
                    "the topic {name} may be shared, so no row is deleted from it; put {{name}} in output.topic"
                );
            }
            for table in &topic.tables {
                let is_whole = self.tables[table].stage == Stage::Read;
                swept.settled.extend(is_whole.then(|| table.clone()));
                if !is_whole || left > 0 || has_strangers || topic.is_unreadable {
                    swept.unknown.push(table.clone());
                }
            }
        }
        Ok(swept)
    }
}
