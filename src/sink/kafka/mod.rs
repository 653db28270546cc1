//! Delivery to Kafka.
//!
//! Whatever may pass ends the connection with a transient error. The next one fences it, reads the
//! cursor that Kafka last committed and goes on from there, so no outcome is ever in doubt.

mod client;
mod cursor;
mod failure;
mod settings;
mod topics;

use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::producer::Producer;
pub use settings::Settings;

use self::client::Client;
use self::cursor::{CursorTopic, Stored};
use self::settings::Delivery;
use self::topics::Topics;
use super::output::{Output, Pace, Record};
use crate::crash;
use crate::error::{Error, Kind, Result};
use crate::log::{Cursor, Log};
use crate::stop::Stop;

pub struct Cluster {
    settings: Settings,
    name: String,
    config: ClientConfig,
    /// Tells this process's cursors from those of another with the same name.
    instance: u64,
    has_claimed: bool,
}

impl Cluster {
    pub fn new(brokers: &str, settings: &Settings, name: &str) -> Result<Self> {
        let config = settings.client_config(brokers, name)?;
        Ok(Self {
            settings: settings.clone(),
            name: name.to_owned(),
            config,
            instance: fastrand::u64(..),
            has_claimed: false,
        })
    }

    /// Returns the output and the cursor to go on from. `known` is delivered for certain.
    pub fn connect(&mut self, log: &Log, known: Cursor, stop: &Stop) -> Result<(Kafka, Cursor)> {
        let client = Client::new(&self.settings.producer_config(&self.config, &self.name), stop)?;
        let topics = Topics::new(&self.settings, &self.config);
        let mut kafka = Kafka { topics, client, pace: Pace::repeatable(Duration::from_secs(1)), transactions: None };
        if self.settings.delivery == Delivery::AtLeastOnce {
            return Ok((kafka, known));
        }
        let topic = CursorTopic::new(&self.name, log.id());
        kafka.topics.open_cursor_topic(&topic.destination, &mut kafka.client)?;
        // A transaction that timed out is reported as fenced too. Only the topic shows whether there is a successor.
        if self.has_claimed && topic.last_writer(&self.config, &mut kafka.client)?.is_some_and(|it| it != self.instance)
        {
            return Err(Error::new(
                Kind::Sink,
                format!("fenced: another fkrelay named {:?} has taken over", self.name),
            )
            .remedy("run one fkrelay for each output.name, and give each source a name of its own"));
        }
        kafka.client.persist("starting transactions", |producer, timeout| producer.init_transactions(timeout))?;
        crash::point("kafka-after-fencing");
        let cursor = topic.last_cursor(&self.config, &mut kafka.client)?.map_or(known, |stored| stored.max(known));
        if cursor.position > log.tip().position {
            return Err(Error::new(
                Kind::Sink,
                format!("Kafka's cursor, {}, is past the end of the log", cursor.position),
            )
            .remedy("the data directory is an older copy: start with an empty one, which takes a new snapshot"));
        }
        let split = self.settings.transaction_timeout.0 / 2;
        let (caught_up, behind) = (self.settings.commit_interval.0, Duration::from_millis(500).min(split));
        kafka.pace = Pace { caught_up, behind: behind.max(caught_up), split, is_atomic: true };
        kafka.transactions = Some(Transactions { topic, instance: self.instance, is_open: false });
        kafka.commit(cursor)?;
        self.has_claimed = true;
        tracing::info!("publishing to Kafka from {}", cursor.position);
        Ok((kafka, cursor))
    }
}

struct Transactions {
    topic: CursorTopic,
    instance: u64,
    is_open: bool,
}

impl Transactions {
    #[inline]
    fn open(&mut self, client: &mut Client) -> Result<()> {
        if !self.is_open {
            client.persist("beginning a transaction", |producer, _| producer.begin_transaction())?;
            self.is_open = true;
            crash::point("kafka-after-begin");
        }
        Ok(())
    }
}

pub struct Kafka {
    topics: Topics,
    client: Client,
    pace: Pace,
    transactions: Option<Transactions>,
}

impl Output for Kafka {
    fn pace(&self) -> Pace {
        self.pace
    }

    fn send(&mut self, record: Record<'_>) -> Result<()> {
        let route = self.topics.route(record.destination, &mut self.client);
        let route = route.map_err(|error| error.at(failure::name_record(record.key)))?;
        if let Some(transactions) = &mut self.transactions {
            transactions.open(&mut self.client)?;
        }
        self.client.produce(route, &record)?;
        crash::point("kafka-after-send");
        Ok(())
    }

    fn commit(&mut self, cursor: Cursor) -> Result<()> {
        let Some(transactions) = &mut self.transactions else { return self.client.flush() };
        transactions.open(&mut self.client)?;
        let (topic, value) = (&transactions.topic, Stored { cursor, instance: transactions.instance }.encode()?);
        let destination = &topic.destination;
        let route = self.topics.route(destination, &mut self.client)?;
        self.client.produce(route, &Record::new(destination, Some(topic.key()), &value).in_slot(0))?;
        self.client.flush()?;
        crash::point("kafka-before-commit");
        self.client.persist("committing", |producer, timeout| producer.commit_transaction(timeout))?;
        crash::point("kafka-after-commit");
        transactions.is_open = false;
        Ok(())
    }

    fn tend(&mut self) -> Result<()> {
        self.topics.rest();
        self.client.check()
    }
}

impl Drop for Kafka {
    /// An open transaction would hold up consumers of its topics until it timed out.
    fn drop(&mut self) {
        if self.transactions.as_ref().is_some_and(|transactions| transactions.is_open) {
            self.client.abort();
        }
    }
}
