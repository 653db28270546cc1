//! One librdkafka producer, with waits that show, time out, and end on a stop.
//!
//! The `rdkafka` crate looks each record's topic up by name, and flushes in steps of 100 ms, so those
//! two calls go to librdkafka directly.

use std::ffi::{CString, c_void};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, PARTITION_UA, Producer, PurgeConfig};
use rdkafka::types::RDKafkaTopic;
use rdkafka::{ClientConfig, bindings};

use super::failure::{BrokerRefusal, Reports, classify, failed, is_consequence, login_failed, name_record, passes};
use super::hurry::Hurry;
use super::registry::Registry;
use super::settings::Settings;
use super::stall::Stall;
use super::tokens::{AccessToken, Tokens};
use super::topics::Topics;
use super::window::Window;
use super::{COORDINATOR, Cluster};
use crate::base::{Error, Result, Setback, Stop, crash};
use crate::log::Cursor;
use crate::sink::model::output::{Output, Pace, Record};

/// How long one blocking call may last before reports and the stop are looked at.
pub const STEP: Duration = Duration::from_secs(1);
/// How long work in hand may go on after a stop is requested.
const GRACE: Duration = Duration::from_secs(3);
const ACKNOWLEDGEMENTS: &str = "the acknowledgement of records; if this lasts, check the brokers, their quota for \
     fkrelay and the topics' min.insync.replicas";

struct TopicHandle(NonNull<RDKafkaTopic>);

impl Drop for TopicHandle {
    fn drop(&mut self) {
        // SAFETY: this is the one reference that `rd_kafka_topic_new` gave, and the producer outlives it.
        unsafe { bindings::rd_kafka_topic_destroy(self.0.as_ptr()) }
    }
}

struct TopicRoute {
    handle: TopicHandle,
    partitions: u32,
    /// The topic and table, for errors.
    subject: String,
}

/// One connection's producer, with its topics' handles, its limit on unacknowledged bytes, and its token.
pub struct Client {
    /// Declared before the producer, so that they are dropped first.
    routes: Vec<TopicRoute>,
    pub topics: Topics,
    pub producer: BaseProducer<Reports>,
    pub settings: Settings,
    /// For the short-lived clients that create and read topics.
    pub shared_config: ClientConfig,
    registry: Option<Arc<Registry>>,
    /// When the open transaction began. `None` between transactions.
    pub opened_at: Option<Instant>,
    window: Window,
    hurry: Hurry,
    pub stall: Stall,
    /// How long one wait may last before the connection is made anew.
    pub patience: Duration,
    stop: Stop,
    give_up_at: Option<Instant>,
    tokens: Option<Arc<Tokens>>,
    /// The token that the producer has.
    token: Option<Arc<AccessToken>>,
}

impl Client {
    pub fn new(cluster: &Cluster, config: &ClientConfig, stall: Stall, stop: &Stop) -> Result<Self> {
        let producer = config.create_with_context(Reports::default()).map_err(|error| {
            // The certificate files are read here.
            login_failed(Error::config(format!("Kafka: {error}")).remedy("correct it in [kafka] or [kafka.properties]"))
        })?;
        let mut client = Self {
            routes: Vec::new(),
            topics: Topics::default(),
            producer,
            settings: cluster.settings.clone(),
            shared_config: cluster.config.clone(),
            registry: cluster.registry.clone(),
            opened_at: None,
            window: Window::new(cluster.settings.transaction_timeout.0, stall.halvings()),
            hurry: Hurry::default(),
            stall,
            patience: cluster.settings.patience(),
            stop: stop.clone(),
            give_up_at: None,
            tokens: cluster.tokens.clone(),
            token: None,
        };
        client.renew_token().map(|()| client)
    }

    fn renew_token(&mut self) -> Result<()> {
        // The broker may have refused it by now, which must not pass for a wrong login.
        if self.token.as_ref().is_some_and(|token| token.has_expired()) {
            return Err(Error::passing(Setback::KafkaAway, "the token expired before it was renewed"));
        }
        self.tokens.as_ref().map_or(Ok(()), |tokens| tokens.renew(&mut self.token, &[self.producer.client()]))
    }

    /// Lets a short-lived client log in as the producer does.
    pub fn share_login(&mut self, other: &rdkafka::client::Client<Reports>) -> Result<()> {
        self.renew_token()?;
        self.token.as_ref().map_or(Ok(()), |token| token.hand_to(other))
    }

    pub fn add_route(&mut self, topic: &str, partitions: u32, subject: String) -> Result<usize> {
        let name = CString::new(topic).map_err(|error| Error::internal(error.to_string()))?;
        // SAFETY: the producer is alive, the name is copied, and no configuration means the producer's.
        let handle = unsafe {
            bindings::rd_kafka_topic_new(self.producer.client().native_ptr(), name.as_ptr(), ptr::null_mut())
        };
        let handle = NonNull::new(handle).ok_or_else(|| Error::internal(format!("librdkafka refuses {subject}")))?;
        self.routes.push(TopicRoute { handle: TopicHandle(handle), partitions: partitions.max(1), subject });
        Ok(self.routes.len() - 1)
    }

    /// Fails with what librdkafka has reported, or once a stop has waited long enough.
    pub fn check(&mut self) -> Result<()> {
        self.renew_token()?;
        self.check_reports()?;
        if self.stop.is_requested() && Instant::now() >= *self.give_up_at.get_or_insert(Instant::now() + GRACE) {
            return Err(Error::stopped());
        }
        Ok(())
    }

    /// A record counts as in flight until its report is taken.
    fn take_reports(&mut self) {
        // Each poll takes one report. The count is of reports and records, so it stops falling once no report is left.
        loop {
            let count = self.producer.in_flight_count();
            self.producer.poll(Duration::ZERO);
            if self.producer.in_flight_count() >= count {
                return;
            }
            self.hurry.note_report();
        }
    }

    fn check_reports(&mut self) -> Result<()> {
        self.take_reports();
        let reports = self.producer.context();
        if let Some(error) = reports.rejected_login.lock().take() {
            return Err(error);
        }
        if reports.refusal.lock().is_some() {
            // The report with the cause may come after those of the records that it took down.
            self.producer.poll(Duration::from_millis(100));
        }
        if let Some(refusal) = reports.refusal.lock().take() {
            return Err(self.refused(refusal));
        }
        if let Some(route) = reports.unconfirmed.lock().take() {
            let cause = format!("{}: the broker did not confirm some records; sending again", self.subject(route));
            return Err(Error::passing(Setback::KafkaAway, cause));
        }
        Ok(())
    }

    fn subject(&self, route: usize) -> &str {
        self.routes.get(route).map_or("", |route| &route.subject)
    }

    fn refused(&self, BrokerRefusal { mut code, route, key, bytes }: BrokerRefusal) -> Error {
        if is_consequence(code) {
            // A producer whose transaction has failed answers any transactional call with the cause.
            let of_transaction = || self.producer.begin_transaction().err()?.rdkafka_error_code();
            let cause = self.producer.client().fatal_error().map(|(code, _)| code).or_else(of_transaction);
            code = cause.filter(|&it| it != Code::NotConfigured && it != Code::State).unwrap_or(code);
        }
        classify(
            Some(code),
            format!("{} ({bytes} bytes): {}: {code}", name_record(key.as_deref()), self.subject(route)),
        )
    }

    /// Repeats `attempt`, which blocks for a few steps at most, until it has a value. Every wait on Kafka is one of these.
    pub fn wait_for<T>(&mut self, what: &str, mut attempt: impl FnMut(&mut Self) -> Result<Option<T>>) -> Result<T> {
        let began = Instant::now();
        loop {
            let complaint = self.producer.context().complaint_since(began);
            self.stall.show(complaint.map_or_else(|| what.to_owned(), |reason| format!("{what} ({reason})")));
            if let Some(value) = attempt(self)? {
                self.stall.answered();
                return Ok(value);
            }
            self.check()?;
            if began.elapsed() >= self.patience {
                let cause = format!("connecting again after {} s without {what}", self.patience.as_secs());
                return Err(Error::passing(Setback::KafkaAway, cause));
            }
        }
    }

    /// Repeats a transactional call for as long as librdkafka says that it may be.
    pub fn persist(
        &mut self,
        doing: &str,
        awaited: &str,
        call: impl Fn(&BaseProducer<Reports>, Duration) -> KafkaResult<()>,
    ) -> Result<()> {
        self.wait_for(awaited, |client| {
            let Err(error) = call(&client.producer, STEP) else { return Ok(Some(())) };
            client.check()?;
            match error {
                KafkaError::Transaction(error) if error.is_retriable() && passes(error.code()) => {}
                error => return Err(failed(doing, &error)),
            }
            std::thread::sleep(STEP / 50);
            Ok(None)
        })
    }

    /// With exactly-once delivery, this begins a transaction if none is open.
    #[inline]
    pub fn produce(&mut self, record: &Record<'_>) -> Result<()> {
        let route = record.destination.route.get().map_or_else(|| self.open_data_topic(record), Ok)?;
        if self.opened_at.is_none() && self.settings.has_cursor_topic() {
            self.persist("beginning a transaction", COORDINATOR, |producer, _| producer.begin_transaction())?;
            self.opened_at = Some(Instant::now());
            crash::point("kafka-after-begin");
        }
        if let Err(code) = self.enqueue(route, record) {
            self.enqueue_again(route, record, code)?;
        }
        let bytes = record.key.map_or(0, <[u8]>::len) + record.value.map_or(0, <[u8]>::len);
        if self.window.add(bytes) && !self.has_room()? { self.wait_for_room() } else { Ok(()) }
    }

    #[cold]
    fn enqueue_again(&mut self, route: usize, record: &Record<'_>, mut code: Code) -> Result<()> {
        let (mut pause, mut is_empty) = (Duration::from_millis(5), false);
        self.wait_for(ACKNOWLEDGEMENTS, |client| {
            if code != Code::QueueFull || is_empty {
                client.check()?;
                let code = if code == Code::QueueFull { Code::MessageSizeTooLarge } else { code };
                let (key, bytes) = (record.key.map(<[u8]>::to_vec), record.value.map_or(0, <[u8]>::len));
                return Err(client.refused(BrokerRefusal { code, route, key, bytes }));
            }
            is_empty = client.wait_for_acknowledgements(pause)?;
            pause = (pause * 2).min(STEP / 10);
            Ok(client.enqueue(route, record).map_err(|again| code = again).ok())
        })
    }

    fn has_room(&mut self) -> Result<bool> {
        self.check_reports()?;
        Ok(self.window.has_room(self.producer.in_flight_count().max(0) as u64))
    }

    #[cold]
    fn wait_for_room(&mut self) -> Result<()> {
        let mut pause = Duration::from_millis(2);
        self.wait_for(ACKNOWLEDGEMENTS, |client| {
            client.wait_for_acknowledgements(pause)?;
            pause = (pause * 2).min(STEP / 10);
            Ok(client.has_room()?.then_some(()))
        })
    }

    #[inline]
    fn enqueue(&self, number: usize, record: &Record<'_>) -> Result<(), Code> {
        let route = &self.routes[number];
        let partition = record.slot.map_or(PARTITION_UA, |slot| (slot % route.partitions) as i32);
        if !record.headers.is_empty() {
            let headers = record.headers.iter().map(|(key, value)| Header { key, value: value.as_deref() });
            let headers = headers.fold(OwnedHeaders::new(), OwnedHeaders::insert);
            let message =
                BaseRecord::with_opaque_to(&record.destination.topic, number).partition(partition).headers(headers);
            let message = BaseRecord { key: record.key, payload: record.value, ..message };
            return self.producer.send(message).map_err(|(error, _)| error.rdkafka_error_code().unwrap_or(Code::Fail));
        }
        let parts =
            |bytes: Option<&[u8]>| bytes.map_or((ptr::null_mut(), 0), |it| (it.as_ptr() as *mut c_void, it.len()));
        let ((value, value_bytes), (key, key_bytes)) = (parts(record.value), parts(record.key));
        let (topic, copy) = (route.handle.0.as_ptr(), bindings::RD_KAFKA_MSG_F_COPY);
        // SAFETY: the key and value are only read, and are copied before the call returns. The last
        // argument is not a pointer: `Reports::delivery` gets it back as the number that it is.
        unsafe {
            match bindings::rd_kafka_produce(topic, partition, copy, value, value_bytes, key, key_bytes, number as _) {
                0 => Ok(()),
                _ => Err(bindings::rd_kafka_last_error().into()),
            }
        }
    }

    /// Waits for the queue to empty, and returns whether it has.
    fn drain(&mut self, timeout: Duration) -> bool {
        let began = Instant::now();
        loop {
            self.take_reports();
            if self.producer.in_flight_count() == 0 {
                return true;
            }
            if began.elapsed() >= timeout {
                return false;
            }
            if !self.hurry.is_needed(self.producer.in_flight_count()) {
                std::thread::sleep(Duration::from_millis(1));
                continue;
            }
            // A report does not end this call, so it is short at first, and longer as the wait goes on.
            let milliseconds = 1 + began.elapsed().as_millis() as i32 / 4;
            // SAFETY: the producer is alive.
            unsafe { bindings::rd_kafka_flush(self.producer.client().native_ptr(), milliseconds) };
        }
    }

    /// Whether Kafka has every record now.
    fn wait_for_acknowledgements(&mut self, timeout: Duration) -> Result<bool> {
        let is_empty = self.drain(timeout);
        self.check_reports().map(|()| is_empty)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.wait_for(ACKNOWLEDGEMENTS, |client| Ok(client.wait_for_acknowledgements(STEP / 10)?.then_some(())))
    }

    /// If it fails, the next connection or the broker's timeout aborts the transaction.
    pub fn abort(&mut self) {
        self.producer.purge(PurgeConfig::default().queue());
        self.drain(STEP);
        let _ = self.producer.abort_transaction(STEP);
    }
}

/// By itself it delivers at least once. A `Lead` adds the commits of transactions.
impl Output for Client {
    fn pace(&self) -> Pace {
        Pace::repeatable(Duration::from_secs(1))
    }

    #[inline]
    fn send(&mut self, record: Record<'_>) -> Result<()> {
        self.produce(&record).inspect(|()| crash::point("kafka-after-send"))
    }

    fn commit(&mut self, _: Cursor) -> Result<()> {
        self.flush().inspect(|()| self.stall.delivered())
    }

    fn register(&mut self, subject: &str, schema: &str) -> Result<u32> {
        let registry = self.registry.as_ref().ok_or_else(|| Error::internal("no schema registry is configured"))?;
        registry.register(subject, schema)
    }

    fn keep_alive(&mut self) -> Result<()> {
        self.topics.rest();
        self.check()?;
        if self.opened_at.is_none() && self.producer.in_flight_count() == 0 {
            self.stall.delivered();
        }
        Ok(())
    }
}
