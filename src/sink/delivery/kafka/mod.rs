//! Delivery to Kafka.
//!
//! Any failure ends the connection. Unless it is known to last, the next one fences it, reads the
//! cursor that Kafka last committed and goes on from there, so no outcome is ever in doubt.

mod client;
mod cursor;
mod failure;
mod http;
mod place;
mod registry;
mod resume;
mod search;
mod settings;
mod stall;
mod tokens;
mod topics;
mod window;

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::ClientConfig;
use rdkafka::producer::Producer;
pub use settings::Settings;

use self::client::Client;
use self::cursor::{CursorTopic, StoredCursor};
use self::registry::Registry;
use self::resume::Tracker;
use self::settings::Delivery;
use self::stall::Stall;
use self::tokens::Tokens;
use self::topics::Topics;
use crate::base::{Error, Kind, Password, Result, Setback, Stop, Work, crash};
use crate::log::{Cursor, Log, LogPosition};
use crate::sink::model::output::{Bookmark, Output, Pace, Record};

/// How often a failure that is not known to pass may come, with nothing delivered in between.
const UNLISTED_FAILURES: u32 = 5;
const COORDINATOR: &str = "the transaction coordinator; on fewer than three brokers, lower the broker's \
     transaction.state.log.replication.factor and transaction.state.log.min.isr, or set kafka.delivery = \
     \"at-least-once\"";

/// The sink's name, and so its cursor file's.
pub const NAME: &str = "kafka";

/// The part of the Kafka sink that outlives connections. It makes them, and decides which failures to wait out.
pub struct Cluster {
    settings: Settings,
    name: String,
    config: ClientConfig,
    password: Password,
    /// Tells this process's cursors from those of another with the same name.
    instance: u64,
    has_claimed: bool,
    /// Where the log ended when the sink began.
    first_tip: Option<LogPosition>,
    stall: Stall,
    tokens: Option<Arc<Tokens>>,
    registry: Option<Arc<Registry>>,
}

impl Cluster {
    pub fn new(brokers: &str, settings: &Settings, name: &str) -> Result<Self> {
        let config = settings.client_config(brokers, name)?;
        Ok(Self {
            settings: settings.clone(),
            name: name.to_owned(),
            config,
            password: settings.rotating_password(),
            instance: fastrand::u64(..),
            has_claimed: false,
            first_tip: None,
            stall: Stall::default(),
            tokens: Tokens::new(brokers, settings)?.map(Arc::new),
            registry: Registry::new(&settings.registry)?.map(Arc::new),
        })
    }

    /// Takes what ended a connection, and gives it back if no other is to be made.
    pub fn tolerate(&mut self, error: Error) -> Result<()> {
        if failure::is_of_login(&error) {
            if !self.renew_login() {
                return Err(error);
            }
        } else if failure::is_unlisted(&error) {
            let (count, period) = self.stall.count_unlisted_failure();
            if count >= UNLISTED_FAILURES && period >= self.settings.transaction_timeout.0 {
                return Err(
                    error.at(format!("after {count} failures in {} s with nothing delivered", period.as_secs()))
                );
            }
        } else if !Work::Delivering.retries(&error) {
            return Err(error);
        }
        if error.setback() == Some(Setback::RegistryAway) {
            tracing::warn!("waiting for the schema registry: {}", error.cause());
        } else {
            tracing::warn!("waiting for Kafka: {}", error.cause());
            self.stall.retrying();
        }
        Ok(())
    }

    /// Whether a failed login is worth another try. Each connection reads the certificates anew.
    fn renew_login(&mut self) -> bool {
        let has_password_file = self.settings.password_file.is_some() && self.settings.token_url.is_none();
        if has_password_file && self.password.renew(&self.password.text()) {
            self.config.set("sasl.password", self.password.text());
            return true;
        }
        self.stall.has_had_answer() && (has_password_file || self.settings.has_certificate_files())
    }

    /// Returns the output and the cursor to go on from. `known` is delivered for certain.
    pub fn connect(&mut self, log: &Log, known: Cursor, stop: &Stop) -> Result<(Kafka, Cursor)> {
        let first_tip = *self.first_tip.get_or_insert_with(|| log.tip().position);
        let registry = self.registry.clone();
        registry.as_ref().map_or(Ok(()), |registry| registry.await_return(stop))?;
        let client = Client::new(
            &self.settings.producer_config(&self.config, &self.name),
            &self.settings,
            &self.stall,
            self.tokens.clone(),
            stop,
        )?;
        let topics = Topics::new(&self.settings, &self.config);
        let pace = Pace::repeatable(Duration::from_secs(1));
        let mut kafka = Kafka { topics, client, registry, pace, transactions: None };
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
            .remedy(
                "keep the one that took over and leave this one stopped; give each source an output.name of its own",
            ));
        }
        kafka
            .client
            .persist("starting transactions", COORDINATOR, |producer, timeout| producer.init_transactions(timeout))?;
        crash::point("kafka-after-fencing");
        let stored = topic.last_cursor(&self.config, &mut kafka.client)?;
        let has_only_cursor = stored.as_ref().is_some_and(|stored| stored.place.is_none());
        let (tracker, cursor) = Tracker::open(log, first_tip, known, stored, stop)?;
        if has_only_cursor && cursor != known {
            // The commit below replaces the only record of how much of a split entry is delivered.
            log.save_cursor(NAME, cursor)?;
        }
        let longest_split = self.settings.transaction_timeout.0 / 2;
        let split = longest_split / (1 << self.stall.halvings());
        let (caught_up, behind) = (self.settings.commit_interval.0, Duration::from_millis(500).min(split));
        kafka.pace = Pace { caught_up, behind: behind.max(caught_up), split, is_atomic: true };
        let instance = self.instance;
        kafka.transactions = Some(Transactions { topic, instance, tracker, longest_split, opened_at: None });
        kafka.commit_cursor(cursor)?;
        self.has_claimed = true;
        tracing::info!("publishing to Kafka from {}", cursor.position);
        Ok((kafka, cursor))
    }
}

struct Transactions {
    topic: CursorTopic,
    instance: u64,
    tracker: Tracker,
    longest_split: Duration,
    /// When the open transaction began. `None` between transactions.
    opened_at: Option<Instant>,
}

impl Transactions {
    #[inline]
    fn open(&mut self, client: &mut Client) -> Result<()> {
        if self.opened_at.is_none() {
            client.persist("beginning a transaction", COORDINATOR, |producer, _| producer.begin_transaction())?;
            self.opened_at = Some(Instant::now());
            crash::point("kafka-after-begin");
        }
        Ok(())
    }
}

/// One connection to Kafka, as the sink's output. Dropping it aborts an open transaction.
pub struct Kafka {
    topics: Topics,
    client: Client,
    registry: Option<Arc<Registry>>,
    pace: Pace,
    transactions: Option<Transactions>,
}

impl Kafka {
    fn commit_cursor(&mut self, cursor: Cursor) -> Result<()> {
        let Some(transactions) = &mut self.transactions else { return self.client.flush() };
        transactions.open(&mut self.client)?;
        let Transactions { topic, instance, tracker, .. } = &*transactions;
        let value = StoredCursor { cursor, instance: *instance, place: Some(tracker.place()) }.encode()?;
        let destination = &topic.destination;
        let route = self.topics.route(destination, &mut self.client)?;
        self.client.produce(route, &Record::new(destination, Some(topic.key()), &value).in_slot(0))?;
        self.client.flush()?;
        crash::point("kafka-before-commit");
        let awaited = "the commit of a transaction; if this lasts, check the broker that coordinates it";
        self.client.persist("committing", awaited, |producer, timeout| producer.commit_transaction(timeout))?;
        crash::point("kafka-after-commit");
        transactions.opened_at = None;
        Ok(())
    }

    fn has_open_transaction(&self) -> bool {
        self.transactions.as_ref().is_some_and(|transactions| transactions.opened_at.is_some())
    }
}

impl Output for Kafka {
    fn pace(&self) -> Pace {
        self.pace
    }

    fn send(&mut self, record: Record<'_>) -> Result<()> {
        let route = self.topics.route(record.destination, &mut self.client);
        // A failure that passes is not this record's fault.
        let route =
            route.map_err(|it| if it.setback().is_some() { it } else { it.at(failure::name_record(record.key)) })?;
        if let Some(transactions) = &mut self.transactions {
            transactions.open(&mut self.client)?;
        }
        self.client.produce(route, &record)?;
        crash::point("kafka-after-send");
        Ok(())
    }

    fn commit(&mut self, cursor: Cursor) -> Result<()> {
        let opened_at = self.transactions.as_ref().and_then(|transactions| transactions.opened_at);
        self.commit_cursor(cursor)?;
        self.client.stall.delivered();
        if let Some(Transactions { longest_split, .. }) = self.transactions
            && opened_at.is_some_and(|at| at.elapsed() < longest_split)
        {
            self.pace.split = longest_split.min(self.pace.split * 2);
        }
        Ok(())
    }

    fn register(&mut self, subject: &str, schema: &str) -> Result<u32> {
        self.registry
            .as_ref()
            .ok_or_else(|| Error::internal("no schema registry is configured"))?
            .register(subject, schema)
    }

    fn bookmark(&mut self) -> Option<&mut dyn Bookmark> {
        Some(&mut self.transactions.as_mut()?.tracker)
    }

    fn keep_alive(&mut self) -> Result<()> {
        self.topics.rest();
        self.client.check()?;
        if !self.has_open_transaction() && self.client.producer.in_flight_count() == 0 {
            self.client.stall.delivered();
        }
        Ok(())
    }
}

impl Drop for Kafka {
    /// An open transaction would hold up consumers of its topics until it timed out.
    fn drop(&mut self) {
        if self.has_open_transaction() {
            self.client.stall.count_lost_transaction();
            self.client.abort();
        }
    }
}
