//! The config's `[output]` table. `docs/events.md` describes what each key does to events.

use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::patterns::TablePatterns;
use crate::base::{Error, Period, Result};
use crate::catalog::TableName;
use crate::sql::Secret;

const TOPIC_BYTES: usize = 249;
/// Leaves room for what is put before and after it in topic names.
const NAME_BYTES: usize = 200;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    #[default]
    Debezium,
    Maxwell,
}

/// Which of the log's rows a sink publishes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// A snapshot of each published table, then its changes.
    #[default]
    All,
    ChangesOnly,
    /// Only the rows that fkrelay adds.
    CascadesOnly,
    /// Changes only, from the offset that `fkrelay take-over` gives.
    TakeOver,
}

/// How Debezium's format spells a DECIMAL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DecimalMode {
    #[default]
    Precise,
    String,
    Double,
}

/// How Debezium's format spells a BIGINT UNSIGNED.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UnsignedBigintMode {
    /// In Avro, which has no such number, as `Precise`.
    #[default]
    Number,
    /// Wraps round from 2^63, as Java's `long` does.
    Long,
    /// As a precise decimal.
    Precise,
}

/// Which TINYINT columns are true and false in Debezium's format, beside those of `boolean_columns`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Booleans {
    #[default]
    None,
    /// Those that a statement in the stream declares BOOLEAN.
    Declared,
}

/// How the rules of `key_columns` choose a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum KeyMatching {
    /// The first rule for the table names the columns.
    #[default]
    First,
    /// As in Debezium: columns are patterns too, and each rule adds those that it matches.
    All,
}

/// How Debezium's format spells binary strings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BinaryMode {
    #[default]
    Bytes,
    /// The same text as `Bytes`, but a string in the schema block.
    Base64,
    Hex,
}

/// How Debezium's format spells a DATE, TIME or DATETIME.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DateMode {
    /// Days, milliseconds or microseconds.
    #[default]
    Number,
    Iso,
}

/// How Debezium's keys and values are encoded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Encoding {
    #[default]
    Json,
    Avro,
}

/// What a delete becomes among flattened records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Deletes {
    #[default]
    Tombstone,
    Drop,
    /// The row as it was, marked as deleted.
    Rewrite,
    RewriteWithTombstone,
}

/// The config's `[output.flatten]` table, for records that hold the row without Debezium's envelope.
#[derive(Clone, Debug, Serialize, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct FlattenSettings {
    pub enabled: bool,
    pub deletes: Deletes,
    /// Fields of the envelope, each as `path` or `path:name`.
    pub add_fields: Vec<String>,
    pub add_headers: Vec<String>,
    /// What goes before the names of added fields and headers.
    #[default("__")]
    pub prefix: String,
}

/// The config's `[output.debezium]` table.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct DebeziumSettings {
    pub encoding: Encoding,
    pub dates: DateMode,
    /// Wraps keys and values in Kafka Connect's `schema` and `payload`.
    pub schemas: bool,
    /// The same for keys alone, if they are to differ.
    pub key_schemas: Option<bool>,
    pub booleans: Booleans,
    pub decimals: DecimalMode,
    pub unsigned_bigints: UnsignedBigintMode,
    pub binaries: BinaryMode,
    #[default(true)]
    pub tombstones: bool,
    pub truncates: bool,
    pub transactions: bool,
    pub heartbeat: Option<Period>,
}

impl DebeziumSettings {
    pub fn has_key_schemas(&self) -> bool {
        self.key_schemas.unwrap_or(self.schemas)
    }
}

/// What chooses a record's partition in Maxwell's format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PartitionBy {
    #[default]
    Database,
    Table,
    PrimaryKey,
}

/// The config's `[output.maxwell]` table. The booleans add the fields of their names.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MaxwellSettings {
    pub partition_by: PartitionBy,
    pub position: bool,
    pub gtid: bool,
    pub server_id: bool,
    pub thread_id: bool,
}

/// Patterns are regular expressions for a whole `database`, `database.table` or `database.table.column`, in any case.
#[derive(Clone, Debug, Serialize, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub format: Format,
    /// Debezium's topic prefix, and this fkrelay's identity in Kafka.
    #[default("fkrelay")]
    pub name: String,
    /// With `{name}`, `{database}` and `{table}`. By default, what the format's own program uses.
    pub topic: Option<String>,
    pub mode: Mode,
    /// Whether schema changes are published. By default only in Debezium's format to Kafka, where they have a topic of
    /// their own.
    pub schema_changes: Option<bool>,
    pub include_databases: Vec<String>,
    pub exclude_databases: Vec<String>,
    pub include_tables: Vec<String>,
    pub exclude_tables: Vec<String>,
    pub include_columns: Vec<String>,
    pub exclude_columns: Vec<String>,
    pub mask_columns: Vec<String>,
    #[default("********")]
    pub mask_text: String,
    pub hash_columns: Vec<String>,
    #[serde(skip_serializing)]
    pub hash_salt: Secret,
    /// The columns that inherit no rule.
    pub clear_columns: Vec<String>,
    /// Those of the patterns above whose columns do not exist yet.
    pub future_columns: Vec<String>,
    /// Rules that choose the messages' key, each written `table pattern:column,column`.
    pub key_columns: Vec<String>,
    pub key_matching: KeyMatching,
    /// Leaves the messages' keys out of the rules for columns, as Debezium and Maxwell do.
    pub unfiltered_keys: bool,
    pub boolean_columns: Vec<String>,
    /// The tables whose consumers want a history and not a copy, so that DDL publishes no difference.
    pub history_tables: Vec<String>,
    pub debezium: DebeziumSettings,
    pub flatten: FlattenSettings,
    pub maxwell: MaxwellSettings,
}

/// What tells a name from its namesakes.
pub(super) fn checksum(name: &str) -> String {
    format!("{:08x}", crc32fast::hash(name.as_bytes()))
}

fn fits_topic(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '.' | '_' | '-')
}

impl Settings {
    pub(in crate::sink) fn check(&self) -> Result<()> {
        self.history()?;
        let is_topic = |text: &str| !matches!(text, "" | "." | "..") && text.chars().all(fits_topic);
        if !is_topic(&self.name) || self.name.len() > NAME_BYTES {
            return Err(Error::config(format!("output.name {:?} cannot be part of a topic's name", self.name))
                .remedy(format!("use up to {NAME_BYTES} ASCII letters, digits, dots, hyphens and underscores")));
        }
        if !is_topic(&self.plain_topic(&TableName::new("database", "table"))) {
            return Err(Error::config(format!("output.topic {:?} gives no valid topic name", self.topic_template()))
                .remedy("use ASCII letters, digits, dots, hyphens, underscores, {name}, {database} and {table}"));
        }
        if !self.hash_columns.is_empty() && self.hash_salt.0.is_empty() {
            return Err(Error::config("output.hash_columns needs a salt, or short values could be guessed")
                .remedy("set output.hash_salt to a long secret, and keep it the same from then on"));
        }
        Ok(())
    }

    /// `None` if there are no such tables.
    pub fn history(&self) -> Result<Option<TablePatterns>> {
        TablePatterns::new("output.history_tables", &self.history_tables).map(|it| Some(it).filter(|it| !it.is_all()))
    }

    /// The settings with each choice that depends on another one made.
    pub(in crate::sink) fn resolved(&self) -> Self {
        let mut settings = self.clone();
        if self.is_avro() && self.debezium.unsigned_bigints == UnsignedBigintMode::Number {
            settings.debezium.unsigned_bigints = UnsignedBigintMode::Precise;
        }
        settings
    }

    pub(in crate::sink) fn is_avro(&self) -> bool {
        self.debezium.encoding == Encoding::Avro
    }

    /// Refuses what the output could not carry.
    pub(in crate::sink) fn check_output(&self, is_kafka: bool, has_registry: bool) -> Result<()> {
        if self.format == Format::Maxwell && (self.is_avro() || self.flatten.enabled) {
            return Err(Error::config("Maxwell's format has neither Avro nor flattened records")
                .remedy("remove output.debezium.encoding and output.flatten, or use Debezium's format"));
        }
        if self.is_avro() && !has_registry {
            return Err(Error::config("Avro needs Kafka and a schema registry")
                .remedy("set kafka.brokers and kafka.registry.url"));
        }
        if self.flatten.enabled && self.flatten.deletes == Deletes::Tombstone && !is_kafka {
            return Err(Error::config("standard output has no tombstones, so flattened deletes would be lost")
                .remedy("set output.flatten.deletes to \"rewrite\", or to \"drop\""));
        }
        Ok(())
    }

    pub(in crate::sink) fn notice_topic(&self) -> String {
        format!("__fkrelay-notice.{}", self.name)
    }

    pub(in crate::sink) fn topic_template(&self) -> &str {
        self.topic.as_deref().unwrap_or(match self.format {
            Format::Debezium => "{name}.{database}.{table}",
            Format::Maxwell => "maxwell",
        })
    }

    /// `namesake` is the table that keeps the topic if both would get one, or two that Kafka takes for one.
    pub(in crate::sink) fn topic_of(&self, name: &TableName, namesake: Option<&TableName>) -> String {
        let mut topic = self.plain_topic(name);
        let has = |part: &str| self.topic_template().contains(part);
        let clashes = |other: &TableName| {
            // A template without one of the two parts is meant to merge tables.
            let should_differ =
                (has("{table}") && other.table != name.table) || (has("{database}") && other.database != name.database);
            should_differ && self.plain_topic(other).replace('.', "_") == topic.replace('.', "_")
        };
        if has("{table}") && namesake.is_some_and(clashes) {
            let suffix = format!("-{}", checksum(&name.to_string()));
            topic.truncate(TOPIC_BYTES - suffix.len());
            topic += &suffix;
        }
        topic
    }

    /// Characters that Kafka does not allow become underscores.
    fn plain_topic(&self, name: &TableName) -> String {
        let clean = |text: &str| text.replace(|character| !fits_topic(character), "_");
        let topic = self.topic_template().replace("{name}", &self.name);
        let topic = topic.replace("{database}", &clean(&name.database)).replace("{table}", &clean(&name.table));
        topic.chars().take(TOPIC_BYTES).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text_in_topics() {
        let topic = Settings::default().plain_topic(&TableName::new("{table}", "größe $1"));
        assert_eq!(topic, "fkrelay._table_.gr__e__1");
    }

    #[test]
    fn a_misspelt_placeholder_is_refused() {
        let settings = Settings { topic: Some("{db}.{table}".into()), ..Settings::default() };
        assert!(settings.check().unwrap_err().cause().contains("{db}"));
    }
}
