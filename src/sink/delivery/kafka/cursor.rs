//! The cursor in Kafka: one record in each transaction, in a compacted topic, keyed by the data directory's id.
//!
//! A consumer group's offset would do, but the broker expires those after a quiet week.

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::Producer;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use super::client::{Client, STEP};
use super::failure::{Reports, failed, passes};
use super::place::Place;
use crate::base::{Error, Kind, Result, to_json};
use crate::log::Cursor;
use crate::sink::model::output::Destination;

/// How many offsets from the end are read first. Each further window is 16 times as long.
const FIRST_WINDOW: i64 = 256;

/// The value of a cursor's record in Kafka: how far the sink had got, and which process wrote it.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredCursor {
    pub cursor: Cursor,
    pub instance: u64,
    /// How far Kafka has got in the source. Earlier versions wrote none.
    #[serde(default)]
    pub place: Option<Place>,
}

impl StoredCursor {
    pub fn encode(&self) -> Result<Vec<u8>> {
        to_json(self)
    }
}

impl ConsumerContext for Reports {}

/// The topic that holds the cursor, and the key of this data directory's records in it.
pub(super) struct CursorTopic {
    pub destination: Destination,
    log_id: String,
}

impl CursorTopic {
    pub fn new(name: &str, log_id: &str) -> Self {
        Self { destination: Destination::new(format!("__fkrelay-cursor.{name}"), None), log_id: log_id.to_owned() }
    }

    pub fn key(&self) -> &[u8] {
        self.log_id.as_bytes()
    }

    /// The instance that committed last, from whichever data directory.
    pub fn last_writer(&self, config: &ClientConfig, client: &mut Client) -> Result<Option<u64>> {
        Ok(self.last(None, config, client)?.map(|stored| stored.instance))
    }

    /// The last cursor that this data directory committed. It is final only once transactions are initialised, which
    /// settles any that is open.
    pub fn last_cursor(&self, config: &ClientConfig, client: &mut Client) -> Result<Option<StoredCursor>> {
        self.last(Some(self.key()), config, client)
    }

    fn last(&self, key: Option<&[u8]>, config: &ClientConfig, client: &mut Client) -> Result<Option<StoredCursor>> {
        let topic = &self.destination.topic;
        let failure = |error: KafkaError| failed(&format!("reading the topic {topic}"), &error);
        let is_passing = |error: &KafkaError| error.rdkafka_error_code().is_some_and(passes);
        let awaited = format!("the cursor in the topic {topic}; if this lasts, check the leader of its partition");
        let (first, end) = client.wait_for(&awaited, |client| {
            match client.producer.client().fetch_watermarks(topic, 0, 3 * STEP) {
                Err(error) if is_passing(&error) => std::thread::sleep(STEP / 20),
                outcome => return outcome.map(Some).map_err(failure),
            }
            Ok(None)
        })?;
        if first == end {
            return Ok(None);
        }
        let mut config = config.clone();
        // librdkafka wants a group's name, though it joins none and commits nothing.
        config.set("group.id", topic).set("enable.auto.commit", "false").set("isolation.level", "read_committed");
        config.set("enable.partition.eof", "true").set("auto.offset.reset", "earliest").set("fetch.wait.max.ms", "10");
        config.set("queued.max.messages.kbytes", "4096").set("fetch.queue.backoff.ms", "10");
        let consumer: BaseConsumer<Reports> = config.create_with_context(Reports::default()).map_err(failure)?;
        client.share_login(consumer.client())?;
        let mut window = FIRST_WINDOW;
        loop {
            let (start, mut partitions) = (end.saturating_sub(window).max(first), TopicPartitionList::new());
            partitions.add_partition_offset(topic, 0, Offset::Offset(start)).map_err(failure)?;
            consumer.assign(&partitions).map_err(failure)?;
            let mut found = None;
            // Each message ends a wait, so that a long topic does not time out.
            while let Some(message) = client.wait_for(&awaited, |_| match consumer.poll(STEP) {
                Some(Ok(message)) => Ok(Some(Some(message))),
                Some(Err(KafkaError::PartitionEOF(_))) => Ok(Some(None)),
                // librdkafka looks for the group's coordinator, which is of no use here and needs no grant.
                Some(Err(KafkaError::MessageConsumption(Code::GroupAuthorizationFailed))) => Ok(None),
                Some(Err(error)) if !is_passing(&error) => Err(failure(error)),
                Some(Err(_)) | None => Ok(None),
            })? {
                if key.is_none() || message.key() == key {
                    found = message.payload().map(<[u8]>::to_vec);
                }
            }
            if found.is_some() || start == first {
                return found.map(|json| serde_json::from_slice(&json)).transpose().map_err(|error| {
                    Error::new(Kind::Sink, format!("the topic {topic} holds something that is not a cursor: {error}"))
                        .remedy("let nothing but fkrelay write to it; deleting it may repeat a second of events")
                });
            }
            window = window.saturating_mul(16);
        }
    }
}
