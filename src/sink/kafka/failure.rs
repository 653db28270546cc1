//! Which of Kafka's failures are waited out, and what to do about the others.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Message};

use crate::error::{Error, Kind, Setback};

const WARN_EVERY: Duration = Duration::from_secs(10);
const KEY_CHARACTERS: usize = 300;

/// `None` for what may pass.
pub fn remedy(code: Code) -> Option<&'static str> {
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
        Code::InvalidRecord => "a compacted topic needs keys: set output.key_columns, or change its cleanup.policy",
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
    match code.and_then(remedy) {
        Some(remedy) => Error::new(Kind::Sink, cause).remedy(remedy),
        None => Error::passing(Setback::KafkaAway, cause),
    }
}

pub fn failed(doing: &str, error: &KafkaError) -> Error {
    classify(error.rdkafka_error_code(), format!("{doing}: {error}"))
}

/// A record that did not arrive.
pub struct Refusal {
    pub code: Code,
    pub route: usize,
    pub key: Option<Vec<u8>>,
    pub bytes: usize,
}

impl Refusal {
    /// `subject` names the route's topic and table.
    pub fn into_error(self, subject: &str) -> Error {
        let record = name_record(self.key.as_deref());
        classify(Some(self.code), format!("{record} ({} bytes): {subject}: {}", self.bytes, self.code))
    }
}

/// The key is as published, so it is masked already. Its schema block is left out.
pub fn name_record(key: Option<&[u8]>) -> String {
    let key = String::from_utf8_lossy(key.unwrap_or(b"null"));
    let key = key.split_once(r#"},"payload":"#).and_then(|(_, rest)| rest.strip_suffix('}')).unwrap_or(&key);
    format!("Kafka does not take the record with key {key:.KEY_CHARACTERS$}")
}

/// Takes librdkafka's reports.
#[derive(Default)]
pub struct Reports {
    pub refusal: Mutex<Option<Refusal>>,
    pub rejected_login: Mutex<Option<Error>>,
    warned_at: Mutex<Option<Instant>>,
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
            Some(Code::Authentication) if says(&["SASL authentication error", "Unsupported SASL mechanism"]) => {
                "check kafka.sasl, kafka.username and kafka.password"
            }
            Some(Code::SSL) if says(&["certificate verify failed", "certificate required", "bad certificate"]) => {
                "check kafka.ca_file, kafka.certificate_file and the host name in kafka.brokers"
            }
            _ => {
                let mut warned_at = self.warned_at.lock();
                if warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
                    *warned_at = Some(Instant::now());
                    tracing::warn!("waiting for Kafka: {reason}");
                }
                return;
            }
        };
        *self.rejected_login.lock() = Some(Error::new(Kind::Sink, format!("Kafka: {reason}")).remedy(remedy));
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = usize;

    /// One record takes its whole batch down, and the transaction's others after it. The culprit
    /// is the largest of those with a lasting cause.
    fn delivery(&self, result: &DeliveryResult<'_>, route: usize) {
        let Err((error, message)) = result else { return };
        let (code, bytes) = (error.rdkafka_error_code().unwrap_or(Code::Fail), message.payload_len());
        let mut refusal = self.refusal.lock();
        if refusal.as_ref().is_none_or(|it| (remedy(it.code).is_some(), it.bytes) < (remedy(code).is_some(), bytes)) {
            *refusal = Some(Refusal { code, route, key: message.key().map(<[u8]>::to_vec), bytes });
        }
    }
}
