//! The settings of `[output]` in short, so that members can tell in which they differ.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::settings::Settings;

const TABLE_FILTERS: [&str; 4] = ["include_databases", "exclude_databases", "include_tables", "exclude_tables"];
/// With other values for these, a table's snapshot has other columns or is not published.
const SNAPSHOT_RULES: [&str; 6] =
    ["mode", "include_columns", "exclude_columns", "mask_columns", "hash_columns", "clear_columns"];

/// A checksum for each key that does not have its default, so a version that knows more keys gives the same.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(BTreeMap<String, u16>);

impl Fingerprint {
    pub fn of(settings: &Settings) -> Self {
        let [ours, defaults] = [settings, &Settings::default()].map(|it| serde_json::to_value(it).unwrap_or_default());
        let mut this = Self::default();
        this.add("", &ours, &defaults);
        // So few bits do not give the salt away.
        this.add("hash_salt", &settings.hash_salt.0.as_str().into(), &"".into());
        this
    }

    fn add(&mut self, key: &str, value: &Value, default: &Value) {
        match value {
            Value::Object(table) => table.iter().for_each(|(name, value)| {
                self.add(format!("{key}.{name}").trim_start_matches('.'), value, &default[name]);
            }),
            _ if value == default => {}
            _ => _ = self.0.insert(key.to_owned(), xxhash_rust::xxh3::xxh3_64(value.to_string().as_bytes()) as u16),
        }
    }

    pub fn differences(&self, other: &Self) -> Vec<String> {
        let keys = self.0.keys().chain(other.0.keys().filter(|key| !self.0.contains_key(*key)));
        keys.filter(|key| self.0.get(*key) != other.0.get(*key)).map(|key| format!("output.{key}")).collect()
    }

    pub fn has_table_filters_of(&self, other: &Self) -> bool {
        TABLE_FILTERS.iter().all(|&key| self.0.get(key) == other.0.get(key))
    }

    pub fn has_snapshot_rules_of(&self, other: &Self) -> bool {
        SNAPSHOT_RULES.iter().all(|&key| self.0.get(key) == other.0.get(key))
    }
}
