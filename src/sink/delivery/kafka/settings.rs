//! The config's `[kafka]` table, and librdkafka's properties from it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;
use serde::Deserialize;
use smart_default::SmartDefault;

use super::hurry::LINGER;
use super::registry;
use crate::base::{Error, Password, Period, Result, Size};
use crate::sql::Secret;

const QUEUE_BYTES: u64 = 32 << 20;

/// Properties that the delivery guarantee rests on, each with the key that decides it.
const RESERVED: [(&str, &str); 5] = [
    ("transactional.id", "output.name"),
    ("transaction.timeout.ms", "kafka.transaction_timeout"),
    ("enable.idempotence", "kafka.delivery"),
    ("isolation.level", "kafka.delivery"),
    ("delivery.report.only.error", "kafka.delivery"),
];

/// Whether records commit together with the cursor in Kafka's transactions, or may be repeated after a failure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Delivery {
    #[default]
    ExactlyOnce,
    AtLeastOnce,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Compression {
    None,
    Gzip,
    Snappy,
    #[default]
    Lz4,
    Zstd,
}

/// How fkrelay logs in to the brokers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum SaslMechanism {
    #[serde(rename = "plain")]
    Plain,
    #[serde(rename = "scram-sha-256")]
    ScramSha256,
    #[serde(rename = "scram-sha-512")]
    ScramSha512,
    #[serde(rename = "oauthbearer")]
    OauthBearer,
    /// OAUTHBEARER over TLS, with tokens that AWS's credentials sign.
    #[serde(rename = "msk-iam")]
    MskIam,
}

/// Values by dotted name.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Properties(pub BTreeMap<String, Secret>);

#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// `host:port`, separated by commas. Without them, events go to stdout.
    pub brokers: Option<String>,
    pub delivery: Delivery,
    /// The least time between two commits.
    #[default(Period(Duration::from_millis(50)))]
    pub commit_interval: Period,
    /// The time limit of a Kafka transaction. A source transaction that takes more than half of it to send is split.
    #[default(Period::seconds(60))]
    pub transaction_timeout: Period,
    pub compression: Compression,
    #[default(Size::mib(1))]
    pub max_record_size: Size,
    /// Whether missing topics are created. Otherwise a missing topic stops the sink.
    #[default(true)]
    pub create_topics: bool,
    /// The number of partitions. Like the next two keys it is for new topics, and by default the broker's.
    pub partitions: Option<u16>,
    pub replication_factor: Option<u16>,
    pub topic_properties: Properties,
    /// Whether to use TLS. Any of the three files below implies it.
    pub tls: bool,
    pub ca_file: Option<PathBuf>,
    pub certificate_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub sasl: Option<SaslMechanism>,
    pub username: Option<String>,
    /// `config` fills it from `password_file`.
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    /// Where OAUTHBEARER's tokens come from.
    pub(crate) token_url: Option<String>,
    pub(crate) token_scope: Option<String>,
    /// What OAUTHBEARER sends beside the token, each as `name=value`.
    pub(crate) token_extensions: Vec<String>,
    /// The region of an MSK cluster. By default the one in the brokers' names.
    pub(crate) aws_region: Option<String>,
    /// Properties for librdkafka. They override what the other keys set.
    pub properties: Properties,
    pub(crate) registry: registry::Settings,
}

impl Settings {
    /// What the producer shares with the clients that create topics and read the cursor.
    pub(super) fn client_config(&self, brokers: &str, name: &str) -> Result<ClientConfig> {
        self.check(brokers)?;
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", brokers).set("client.id", format!("fkrelay-{name}"));
        config.set("compression.type", format!("{:?}", self.compression).to_lowercase());
        config.set("message.max.bytes", self.max_record_size.0.to_string());
        config.set("queue.buffering.max.kbytes", (QUEUE_BYTES.max(2 * self.max_record_size.0) >> 10).to_string());
        config.set("allow.auto.create.topics", "false");
        // Java's hash. Unlike `murmur2_random`, it keeps records without a key in one partition, and so in order.
        config.set("partitioner", "murmur2");
        config.set("queue.buffering.max.messages", "50000").set("batch.size", "524288");
        config.set("socket.nagle.disable", "true").set("socket.keepalive.enable", "true");
        config.set("reconnect.backoff.max.ms", "2000").set("retry.backoff.ms", "20");
        self.secure(&mut config)?;
        for (property, value) in &self.properties.0 {
            config.set(property, &value.0);
        }
        match self.producer_config(&config, name).create_native_config() {
            Ok(_) => Ok(config),
            // The error's own text quotes the value, which may be a password.
            Err(KafkaError::ClientConfig(_, why, property, _)) => {
                Err(Error::config(format!("librdkafka refuses its property {property:?}: {}", why.trim_end()))
                    .remedy("correct it in [kafka] or [kafka.properties]"))
            }
            Err(_) => Err(Error::config("a value in [kafka] holds a NUL character")),
        }
    }

    pub(super) fn producer_config(&self, shared: &ClientConfig, name: &str) -> ClientConfig {
        let mut config = shared.clone();
        // A success is reported too, since only its offset shows that the broker has the record.
        config.set("enable.idempotence", "true").set("delivery.report.only.error", "false");
        if ["linger.ms", "queue.buffering.max.ms"].iter().all(|name| shared.get(name).is_none()) {
            config.set("linger.ms", LINGER.min(self.transaction_timeout.0 / 8).as_millis().to_string());
        }
        if self.delivery == Delivery::ExactlyOnce {
            config.set("transactional.id", format!("fkrelay-{name}"));
            config.set("transaction.timeout.ms", self.transaction_timeout.0.as_millis().to_string());
        }
        config
    }

    pub(crate) fn has_cursor_topic(&self) -> bool {
        self.brokers.is_some() && self.delivery == Delivery::ExactlyOnce
    }

    pub(super) fn rotating_password(&self) -> Password {
        Password::new(&self.password.clone().unwrap_or_default().0, self.password_file.as_deref())
    }

    /// How long a transaction may go on before it is committed in the middle of an entry.
    pub(super) fn longest_split(&self) -> Duration {
        self.transaction_timeout.0 / 2
    }

    pub(super) fn has_certificate_files(&self) -> bool {
        self.ca_file.is_some() || self.certificate_file.is_some()
    }

    /// How long one wait may last. It is a little longer than librdkafka gives a record, whose report says more.
    pub(super) fn patience(&self) -> Duration {
        let for_a_record = match self.delivery {
            Delivery::ExactlyOnce => self.transaction_timeout.0,
            Delivery::AtLeastOnce => Duration::from_secs(300),
        };
        for_a_record.saturating_add(Duration::from_secs(10))
    }

    fn check(&self, brokers: &str) -> Result<()> {
        if brokers.trim().is_empty() {
            return Err(
                Error::config("kafka.brokers is empty").remedy("give host:port, or several separated by commas")
            );
        }
        if let Some((property, key)) = RESERVED.iter().find(|(property, _)| self.properties.0.contains_key(*property)) {
            return Err(Error::config(format!("kafka.properties sets {property:?}, on which delivery depends"))
                .remedy(format!("remove it; {key} decides it")));
        }
        if self.commit_interval.0 * 4 > self.transaction_timeout.0 {
            return Err(Error::config("kafka.commit_interval is more than a quarter of kafka.transaction_timeout")
                .remedy("shorten the one or lengthen the other"));
        }
        self.check_login()
    }

    fn check_login(&self) -> Result<()> {
        let is_iam = self.sasl == Some(SaslMechanism::MskIam);
        let needs_password = self.sasl.is_some() && !is_iam;
        if needs_password != self.username.is_some() || needs_password != self.password.is_some() {
            return Err(if is_iam {
                Error::config("kafka.sasl = \"msk-iam\" takes its credentials from AWS's usual places")
                    .remedy("remove kafka.username and kafka.password")
            } else {
                Error::config("kafka.sasl, kafka.username and kafka.password go together")
                    .remedy("set all three (kafka.password_file stands for the password), or none")
            });
        }
        let is_oidc = self.sasl == Some(SaslMechanism::OauthBearer);
        if is_oidc != self.token_url.is_some() {
            return Err(Error::config("kafka.token_url and kafka.sasl = \"oauthbearer\" go together")
                .remedy("set both, or neither"));
        }
        for (key, is_unused, mechanism) in [
            ("token_scope", self.token_scope.is_some() && !is_oidc, "oauthbearer"),
            ("token_extensions", !self.token_extensions.is_empty() && !is_oidc, "oauthbearer"),
            ("aws_region", self.aws_region.is_some() && !is_iam, "msk-iam"),
        ] {
            if is_unused {
                return Err(Error::config(format!("kafka.{key} is only for kafka.sasl = {mechanism:?}"))
                    .remedy("set both, or neither"));
            }
        }
        Ok(())
    }

    fn secure(&self, config: &mut ClientConfig) -> Result<()> {
        let mut has_tls = self.tls || self.sasl == Some(SaslMechanism::MskIam);
        for (key, property, path) in [
            ("ca_file", "ssl.ca.location", &self.ca_file),
            ("certificate_file", "ssl.certificate.location", &self.certificate_file),
            ("key_file", "ssl.key.location", &self.key_file),
        ] {
            let Some(path) = path else { continue };
            path.metadata().map_err(|error| Error::config(format!("kafka.{key}: {}: {error}", path.display())))?;
            config.set(property, path.to_string_lossy());
            has_tls = true;
        }
        let transport = if has_tls { "ssl" } else { "plaintext" };
        config.set("security.protocol", transport);
        let mechanism = match self.sasl {
            None => return Ok(()),
            Some(SaslMechanism::Plain) => "PLAIN",
            Some(SaslMechanism::ScramSha256) => "SCRAM-SHA-256",
            Some(SaslMechanism::ScramSha512) => "SCRAM-SHA-512",
            Some(SaslMechanism::OauthBearer | SaslMechanism::MskIam) => "OAUTHBEARER",
        };
        config.set("security.protocol", format!("sasl_{transport}")).set("sasl.mechanism", mechanism);
        if let (Some(username), Some(password), None) = (&self.username, &self.password, &self.token_url) {
            config.set("sasl.username", username).set("sasl.password", &password.0);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn config(settings: serde_json::Value) -> Result<ClientConfig> {
        serde_json::from_value::<Settings>(settings).unwrap().client_config("127.0.0.1:1", "test")
    }

    #[test]
    fn properties_pass_and_override_the_defaults() {
        let config = config(json!({"properties": {"linger.ms": "7", "batch.size": "9000"}})).unwrap();
        assert_eq!((config.get("linger.ms"), config.get("batch.size")), (Some("7"), Some("9000")));
    }

    #[test]
    fn a_key_that_the_login_would_ignore_is_refused() {
        for (settings, key) in [
            (json!({"sasl": "msk-iam", "username": "me", "password": "p"}), "kafka.username"),
            (json!({"sasl": "msk-iam", "token_url": "http://127.0.0.1:1"}), "kafka.token_url"),
            (json!({"token_scope": "kafka"}), "kafka.token_scope"),
            (json!({"aws_region": "eu-west-1"}), "kafka.aws_region"),
        ] {
            assert!(config(settings).unwrap_err().to_string().contains(key), "{key}");
        }
    }

    #[test]
    fn a_refused_property_is_named_without_its_value() {
        for property in ["sasl.pasword", "transactional.id"] {
            let error = config(json!({"properties": {property: "hunter2"}})).unwrap_err().to_string();
            assert!(error.contains(property) && !error.contains("hunter2"), "{error}");
        }
    }
}
