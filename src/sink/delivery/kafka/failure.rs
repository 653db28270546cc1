//! Which of Kafka's failures are waited out, and what to do about the others.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message};

use crate::base::{Error, Kind, Result, Setback};

const WARN_EVERY: Duration = Duration::from_secs(10);
const KEY_CHARACTERS: usize = 300;
/// No code of Kafka's or librdkafka's.
const LOGIN_FAILED: u16 = 30_000;

/// What an outage, a restart or an election gives. Kafka's protocol marks the broker's codes here as
/// retriable, and librdkafka retries the rest.
const PASSING: [Code; 28] = [
    // No broker can be reached, or none answers.
    Code::AllBrokersDown,
    Code::BrokerTransportFailure,
    Code::BrokerNotAvailable,
    Code::DestroyBroker,
    Code::NetworkException,
    Code::Resolve,
    Code::SSL,
    Code::MessageTimedOut,
    Code::OperationTimedOut,
    Code::RequestTimedOut,
    Code::TimedOutQueue,
    // A partition is moving, or lacks replicas.
    Code::FencedLeaderEpoch,
    Code::KafkaStorageError,
    Code::LeaderNotAvailable,
    Code::NotEnoughReplicas,
    Code::NotEnoughReplicasAfterAppend,
    Code::NotLeaderForPartition,
    Code::OffsetNotAvailable,
    Code::ReplicaNotAvailable,
    Code::UnknownLeaderEpoch,
    Code::UnknownTopicOrPartition,
    // The coordinator or the controller is moving, or busy.
    Code::ConcurrentTransactions,
    Code::CoordinatorLoadInProgress,
    Code::CoordinatorNotAvailable,
    Code::NotController,
    Code::NotCoordinator,
    Code::ThrottlingQuotaExceeded,
    Code::WaitingForCoordinator,
];

pub fn passes(code: Code) -> bool {
    PASSING.contains(&code)
}

/// Whether the code says only that something else failed before.
pub fn is_consequence(code: Code) -> bool {
    matches!(code, Code::PurgeQueue | Code::PurgeInflight | Code::InvalidDifferentRecord | Code::State | Code::Fatal)
}

/// What to do about a failure that is known to last. `None` for any other.
fn remedy(code: Code) -> Option<&'static str> {
    Some(match code {
        Code::MessageSizeTooLarge | Code::MessageBatchTooLarge => {
            "raise kafka.max_record_size and the topic's max.message.bytes (which must also hold librdkafka's \
             batch.size), or leave the large column out with output.exclude_columns; then start fkrelay again"
        }
        Code::TopicAuthorizationFailed => {
            "grant fkrelay's Kafka user Write and Describe on the topic (Create if it is new, Read on the cursor's \
             topic), or leave the table out with output.exclude_tables; then start fkrelay again"
        }
        Code::TransactionalIdAuthorizationFailed | Code::ClusterAuthorizationFailed => {
            "grant fkrelay's Kafka user Write and Describe on the transactional id fkrelay-NAME, with NAME from output.name"
        }
        Code::InvalidRecord => {
            "a compacted topic needs keys: set output.key_columns, or change its cleanup.policy; otherwise check \
             the clocks against the topic's message.timestamp limits"
        }
        Code::InvalidTopic => "change output.topic; Kafka takes names that differ only in '.' and '_' for the same",
        Code::InvalidTransactionTimeout => {
            "set kafka.transaction_timeout below the broker's transaction.max.timeout.ms"
        }
        Code::InvalidPartitions | Code::InvalidReplicationFactor | Code::InvalidConfig | Code::PolicyViolation => {
            "correct kafka.partitions, kafka.replication_factor or kafka.topic_properties, or create the topic yourself"
        }
        Code::UnsupportedFeature | Code::UnsupportedVersion | Code::UnsupportedCompressionType => {
            "the broker lacks a feature: try kafka.delivery = \"at-least-once\" or another kafka.compression"
        }
        _ => return None,
    })
}

pub fn classify(code: Option<Code>, cause: String) -> Error {
    let code = code.unwrap_or(Code::Fail);
    if passes(code) {
        return Error::passing(Setback::KafkaAway, cause);
    }
    let error = Error::new(Kind::Sink, cause);
    if let Some(remedy) = remedy(code) {
        return error.remedy(remedy);
    }
    error.with_server_code(code as u16).remedy(match code {
        // This is how the broker reports a transaction that it has timed out.
        Code::Fenced | Code::ProducerFenced | Code::InvalidProducerEpoch | Code::InvalidTransactionalState => {
            "raise kafka.transaction_timeout, or the broker's quota for fkrelay; then start fkrelay again"
        }
        _ => "look for the reason in the broker's log and the topic's settings; then start fkrelay again",
    })
}

/// Whether `classify` made the error of a code that is known neither to pass nor to last.
pub fn is_unlisted(error: &Error) -> bool {
    error.kind() == Kind::Sink && error.server_code().is_some_and(|code| code != LOGIN_FAILED)
}

/// Marks an error as one that a new password or certificate would mend.
pub fn login_failed(error: Error) -> Error {
    error.with_server_code(LOGIN_FAILED)
}

pub fn is_of_login(error: &Error) -> bool {
    error.server_code() == Some(LOGIN_FAILED)
}

pub fn failed(doing: &str, error: &KafkaError) -> Error {
    classify(error.rdkafka_error_code(), format!("{doing}: {error}"))
}

/// A record that did not arrive.
pub struct BrokerRefusal {
    pub code: Code,
    pub route: usize,
    pub key: Option<Vec<u8>>,
    pub bytes: usize,
}

/// The key is as published, so it is masked already. Its schema block is left out.
pub fn name_record(key: Option<&[u8]>) -> String {
    let key = match key.unwrap_or(b"null") {
        avro @ [0, ..] => format!("0x{}", hex::encode(avro)).into(),
        json => String::from_utf8_lossy(json),
    };
    let key = key.split_once(r#"},"payload":"#).and_then(|(_, rest)| rest.strip_suffix('}')).unwrap_or(&key);
    format!("Kafka does not take the record with key {key:.KEY_CHARACTERS$}")
}

/// What OpenSSL says of a certificate that is missing or refused.
const CERTIFICATE_FAULTS: [&str; 6] = [
    "certificate verify failed",
    "certificate required",
    "bad certificate",
    "certificate unknown",
    "certificate expired",
    "unknown ca",
];

/// Refusals of a login that the next connection need not meet. Kafka gives the first when a renewed token names
/// another session of the same role, and MSK the others when it throttles, or credentials are about to expire.
const PASSING_REFUSALS: [&str; 3] = ["Cannot change principals", "Too many connects", "Session too short"];

/// Takes librdkafka's reports.
#[derive(Default)]
pub struct Reports {
    pub refusal: Mutex<Option<BrokerRefusal>>,
    /// The route of a record that librdkafka counts as delivered, although no broker gave it an offset.
    ///
    /// It takes the success of a request as proof of those before it. But a broker that knows nothing of the
    /// producer in a partition accepts the second request after refusing the first (KAFKA-15591).
    pub unconfirmed: Mutex<Option<usize>>,
    pub rejected_login: Mutex<Option<Error>>,
    /// Set when the group has changed: to true once partitions are handed out, and to false when they are taken back.
    pub rebalance: Mutex<Option<bool>>,
    /// The latest trouble with a connection, and when it was reported.
    complaint: Mutex<Option<(String, Instant)>>,
    warned_at: Mutex<Option<Instant>>,
}

/// A client of any kind, with `Reports` of its own.
pub fn connect<T: FromClientConfigAndContext<Reports>>(config: &ClientConfig) -> Result<T> {
    config.create_with_context(Reports::default()).map_err(|error| failed("connecting", &error))
}

impl Reports {
    pub fn complaint_since(&self, since: Instant) -> Option<String> {
        self.complaint.lock().as_ref().filter(|(_, at)| *at >= since).map(|(reason, _)| reason.clone())
    }
}

impl ClientContext for Reports {
    /// What matters comes to `error` too.
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // A connection that breaks during the handshake has the same codes as a refusal.
        let says = |texts: &[&str]| texts.iter().any(|text| reason.contains(text));
        let remedy = match error.rdkafka_error_code() {
            Some(Code::Authentication)
                if says(&["SASL authentication error", "Unsupported SASL mechanism"]) && !says(&PASSING_REFUSALS) =>
            {
                "check kafka.sasl, kafka.username and kafka.password; for MSK, the credentials, their IAM policy and the region"
            }
            // Under TLS 1.3 the broker judges a client's certificate after the handshake, so that code is a broken connection's.
            _ if says(&CERTIFICATE_FAULTS) => {
                "check kafka.ca_file, kafka.certificate_file and the host name in kafka.brokers"
            }
            // Both come from reading the cursor, and hold nothing up.
            Some(Code::PartitionEOF | Code::GroupAuthorizationFailed) => return,
            _ => {
                *self.complaint.lock() = Some((reason.to_owned(), Instant::now()));
                let mut warned_at = self.warned_at.lock();
                if warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
                    *warned_at = Some(Instant::now());
                    tracing::warn!("waiting for Kafka: {reason}");
                }
                return;
            }
        };
        *self.rejected_login.lock() =
            Some(login_failed(Error::new(Kind::Sink, format!("Kafka: {reason}")).remedy(remedy)));
    }
}

impl ConsumerContext for Reports {
    fn post_rebalance(&self, _: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        *self.rebalance.lock() = Some(matches!(rebalance, Rebalance::Assign(_)));
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = usize;

    /// One record takes its whole batch down, and the transaction's others after it. The culprit
    /// is the largest of those with the gravest cause.
    fn delivery(&self, result: &DeliveryResult<'_>, route: usize) {
        let (error, message) = match result {
            Ok(message) if message.offset() >= 0 => return,
            Ok(_) => {
                *self.unconfirmed.lock() = Some(route);
                return;
            }
            Err(failure) => failure,
        };
        let (code, bytes) = (error.rdkafka_error_code().unwrap_or(Code::Fail), message.payload_len());
        let mut refusal = self.refusal.lock();
        let gravity = |code| (remedy(code).is_some(), !is_consequence(code), !passes(code));
        if refusal.as_ref().is_none_or(|it| (gravity(it.code), it.bytes) < (gravity(code), bytes)) {
            *refusal = Some(BrokerRefusal { code, route, key: message.key().map(<[u8]>::to_vec), bytes });
        }
    }
}
