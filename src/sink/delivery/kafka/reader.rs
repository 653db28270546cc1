//! Reading a topic's committed records up to its end.

use std::collections::BTreeSet;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::client::{Client, STEP};
use super::failure::{Reports, connect, failed, passes};
use crate::base::Result;

const RECORDS_BETWEEN_CHECKS: u32 = 1_000;

pub(super) struct TopicReader {
    /// `None` only while it is dropped.
    consumer: Option<BaseConsumer<Reports>>,
    topic: String,
    unfinished: BTreeSet<i32>,
    count: u32,
    /// fkrelay's user has no grant to read the topic.
    pub is_denied: bool,
}

/// librdkafka wants a group's name, though a consumer that is given its partitions joins none and commits nothing.
pub(super) fn consumer_config(shared: &ClientConfig, group: &str) -> ClientConfig {
    let mut config = shared.clone();
    config.set("group.id", group).set("enable.auto.commit", "false").set("isolation.level", "read_committed");
    config.set("auto.offset.reset", "earliest").set("queued.max.messages.kbytes", "4096");
    config.set("fetch.queue.backoff.ms", "10").set("fetch.error.backoff.ms", "50");
    config
}

impl TopicReader {
    /// For the first so many `partitions`, from `start` on.
    pub fn open(topic: &str, partitions: u32, start: Offset, client: &mut Client) -> Result<Self> {
        let mut config = consumer_config(&client.shared_config, topic);
        config.set("enable.partition.eof", "true").set("fetch.wait.max.ms", "10");
        let consumer: BaseConsumer<Reports> = connect(&config)?;
        client.share_login(consumer.client())?;
        let (unfinished, mut list) = (BTreeSet::from_iter(0..partitions as i32), TopicPartitionList::new());
        let added = unfinished.iter().try_for_each(|&partition| list.add_partition_offset(topic, partition, start));
        added.and_then(|()| consumer.assign(&list)).map_err(|it| failed(&format!("reading the topic {topic}"), &it))?;
        Ok(Self { consumer: Some(consumer), topic: topic.to_owned(), unfinished, count: 0, is_denied: false })
    }

    /// Each partition's records come in order. `None` at the end of all of them.
    pub fn next(&mut self, client: &mut Client) -> Result<Option<BorrowedMessage<'_>>> {
        let (Some(consumer), topic) = (&self.consumer, &self.topic) else { return Ok(None) };
        while !self.unfinished.is_empty() {
            self.count += 1;
            if self.count.is_multiple_of(RECORDS_BETWEEN_CHECKS) {
                client.check().and_then(|()| client.share_login(consumer.client()))?;
            }
            // `Some(None)` at the end of a partition.
            let mut poll = |wait| match consumer.poll(wait) {
                Some(Ok(message)) => Ok(Some(Some(message))),
                Some(Err(KafkaError::PartitionEOF(partition))) => {
                    self.unfinished.remove(&partition);
                    Ok(Some(None))
                }
                // librdkafka looks for the group's coordinator, which is of no use here and needs no grant.
                Some(Err(KafkaError::MessageConsumption(Code::GroupAuthorizationFailed))) => Ok(None),
                Some(Err(error)) if !error.rdkafka_error_code().is_some_and(passes) => {
                    self.is_denied = error.rdkafka_error_code() == Some(Code::TopicAuthorizationFailed);
                    Err(failed(&format!("reading the topic {topic}"), &error))
                }
                Some(Err(_)) | None => Ok(None),
            };
            // Each answer ends a wait, so that a long topic does not time out.
            let awaited = || format!("the records of the topic {topic}; if this lasts, check its partitions' leaders");
            let message = poll(Duration::ZERO)?.map_or_else(|| client.wait_for(&awaited(), |_| poll(STEP)), Ok)?;
            if message.is_some() {
                return Ok(message);
            }
        }
        Ok(None)
    }
}

impl Drop for TopicReader {
    /// Closing takes a tenth of a second, or longer while a broker is silent, and consumers may be waiting.
    fn drop(&mut self) {
        let consumer = self.consumer.take();
        let _ = std::thread::Builder::new().name("kafka-close".into()).spawn(move || drop(consumer));
    }
}
