//! Reading a topic's committed records up to its end.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::client::{Client, STEP};
use super::failure::{Reports, failed, passes};
use crate::base::{Error, Result};

const RECORDS_BETWEEN_CHECKS: u32 = 1_000;

pub(super) struct TopicReader {
    consumer: Arc<BaseConsumer<Reports>>,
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
    pub fn new(topic: &str, shared: &ClientConfig, client: &mut Client) -> Result<Self> {
        let mut config = consumer_config(shared, topic);
        config.set("enable.partition.eof", "true").set("fetch.wait.max.ms", "10");
        let consumer: BaseConsumer<Reports> =
            config.create_with_context(Reports::default()).map_err(|error| failed("connecting", &error))?;
        client.share_login(consumer.client())?;
        let (consumer, topic) = (Arc::new(consumer), topic.to_owned());
        Ok(Self { consumer, topic, unfinished: BTreeSet::new(), count: 0, is_denied: false })
    }

    fn failure(&self, error: &KafkaError) -> Error {
        failed(&format!("reading the topic {}", self.topic), error)
    }

    /// Shows `visit` the records of the first so many `partitions` from `start` on, each partition's in order.
    pub fn read(
        &mut self,
        (partitions, start): (u32, Offset),
        client: &mut Client,
        mut visit: impl FnMut(&BorrowedMessage<'_>, &mut Client) -> Result<()>,
    ) -> Result<()> {
        let (consumer, mut list) = (Arc::clone(&self.consumer), TopicPartitionList::new());
        self.unfinished = (0..partitions as i32).collect();
        let mut added = self.unfinished.iter().map(|&it| list.add_partition_offset(&self.topic, it, start));
        added.try_for_each(|it| it).and_then(|()| consumer.assign(&list)).map_err(|error| self.failure(&error))?;
        let awaited = format!("the records of the topic {}; if this lasts, check its partitions' leaders", self.topic);
        while !self.unfinished.is_empty() {
            // Each answer ends a wait, so that a long topic does not time out.
            let mut answer = self.poll(&consumer, Duration::ZERO)?;
            if answer.is_none() {
                answer = Some(client.wait_for(&awaited, |_| self.poll(&consumer, STEP))?);
            }
            answer.flatten().map_or(Ok(()), |message| visit(&message, client))?;
            self.count += 1;
            if self.count.is_multiple_of(RECORDS_BETWEEN_CHECKS) {
                client.check().and_then(|()| client.share_login(consumer.client()))?;
            }
        }
        Ok(())
    }

    /// `Some(None)` at the end of a partition.
    fn poll<'a>(
        &mut self,
        consumer: &'a BaseConsumer<Reports>,
        wait: Duration,
    ) -> Result<Option<Option<BorrowedMessage<'a>>>> {
        match consumer.poll(wait) {
            Some(Ok(message)) => Ok(Some(Some(message))),
            Some(Err(KafkaError::PartitionEOF(partition))) => {
                self.unfinished.remove(&partition);
                Ok(Some(None))
            }
            // librdkafka looks for the group's coordinator, which is of no use here and needs no grant.
            Some(Err(KafkaError::MessageConsumption(Code::GroupAuthorizationFailed))) => Ok(None),
            Some(Err(error)) if !error.rdkafka_error_code().is_some_and(passes) => {
                self.is_denied = error.rdkafka_error_code() == Some(Code::TopicAuthorizationFailed);
                Err(self.failure(&error))
            }
            Some(Err(_)) | None => Ok(None),
        }
    }
}

impl Drop for TopicReader {
    /// Closing takes a tenth of a second, or longer while a broker is silent, and consumers may be waiting.
    fn drop(&mut self) {
        let consumer = Arc::clone(&self.consumer);
        let close = move || {
            while Arc::strong_count(&consumer) > 1 {
                std::thread::sleep(Duration::from_millis(1));
            }
        };
        let _ = std::thread::Builder::new().name("kafka-close".into()).spawn(close);
    }
}
