//! The end of a recovery: deleting the keys that the topics hold and the source lacks.

use rdkafka::{ClientConfig, Message, Offset};

use super::{OF_ANY, Recovery, Stage, TICK};
use crate::base::Result;
use crate::binlog::SourcePosition;
use crate::catalog::TableName;
use crate::inspect::counted;
use crate::sink::delivery::kafka::client::Client;
use crate::sink::delivery::kafka::member::holdings::{Held, SINCE, row_id};
use crate::sink::delivery::kafka::reader::TopicReader;
use crate::sink::delivery::kafka::topics::Topics;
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

impl Delete {
    fn record<'a>(&'a self, destination: &'a Destination) -> Record<'a> {
        let record = Record::new(destination, Some(&self.key), &[]).in_slot(self.partition);
        Record { value: self.value.as_deref(), ..record }
    }
}

impl Recovery {
    /// All that was sent must be committed. `commit` takes the deletes in runs, so that no transaction is open while
    /// a topic is read.
    pub fn sweep(
        &mut self,
        position: &SourcePosition,
        (config, client): (&ClientConfig, &mut Client),
        mut commit: impl FnMut(&[Record<'_>], &mut Client) -> Result<()>,
    ) -> Result<Swept> {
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
        if self.is_after_loss && gone_rows >= LEAST_TELLING_ROWS && 2 * gone_rows > held_rows {
            tracing::warn!(
                "the source has lost transactions, and lacks {gone_rows} of the {held_rows} rows that Kafka holds, which are \
                 not deleted; if its rows are the true ones, restart fkrelay, after which consumers lose the others"
            );
            return Ok(Swept { unknown: self.tables().cloned().collect(), ..Swept::default() });
        }

        let mut swept = Swept::default();
        for ((name, topic), (mut left, has_strangers)) in self.topics.iter().zip(counts) {
            let destination = Destination::new(name.clone(), topic.tables.first());
            let (mut deletes, mut bytes) = (Vec::new(), 0);
            let mut flush = |deletes: &mut Vec<Delete>, client: &mut Client| {
                let records = Vec::from_iter(deletes.iter().map(|it| it.record(&destination)));
                swept.records += records.len() as u64;
                (!records.is_empty()).then(|| commit(&records, client)).transpose()?;
                deletes.clear();
                Ok(())
            };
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
                let partitions = Topics::count_partitions(name, client)?;
                TopicReader::new(name, config, client)?.read(
                    (partitions, Offset::Beginning),
                    client,
                    |message, client| {
                        let read = self.context.read_back.read(message.key(), message.payload());
                        let Some((key, row)) = read.and_then(|it| it.key.zip(it.after)) else { return Ok(()) };
                        let id = row_id(topic.number, key);
                        let Some(held) = self.holdings.get(&id)?.filter(|it| is_gone(it) && it.row == Some(row)) else {
                            return Ok(());
                        };
                        for value in self.context.read_back.deletes(message.payload().unwrap_or_default(), position) {
                            let key = message.key().unwrap_or_default().to_vec();
                            bytes += key.len() + value.as_ref().map_or(0, Vec::len);
                            deletes.push(Delete { key, value, partition: message.partition() as u32 });
                        }
                        if bytes >= BYTES_IN_COMMIT {
                            bytes = 0;
                            flush(&mut deletes, client)?;
                        }
                        left -= 1;
                        self.holdings.put(&id, SINCE, Held { time: u64::MAX, row: None, ..held })
                    },
                )?;
            }
            flush(&mut deletes, client)?;
            if has_strangers {
                tracing::warn!(
                    "the topic {name} may be shared, so no row is deleted from it; put {{name}} in output.topic"
                );
            }
            for table in &topic.tables {
                let is_whole = self.tables[table].stage == Stage::Read;
                swept.settled.extend(is_whole.then(|| table.clone()));
                swept
                    .unknown
                    .extend((!is_whole || left > 0 || has_strangers || topic.is_unreadable).then(|| table.clone()));
            }
        }
        Ok(swept)
    }
}
