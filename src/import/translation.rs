//! A config in the making. Each of the other program's settings is taken out as it is dealt with, so none can be overlooked.

use std::collections::BTreeMap;
use std::fmt;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::patterns::from_java;
use crate::base::{Error, Result};

pub struct Translation {
    left: BTreeMap<String, String>,
    /// fkrelay's keys, by section.
    sections: BTreeMap<&'static str, BTreeMap<&'static str, Value>>,
    notes: Vec<String>,
    /// What cannot be carried over, and bears on what is published or how safely.
    refusals: Vec<String>,
}

impl Translation {
    pub(super) fn new(settings: BTreeMap<String, String>) -> Self {
        let left = settings.into_iter().map(|(name, value)| (name, value.trim().to_owned())).collect();
        Self { left, sections: BTreeMap::new(), notes: Vec::new(), refusals: Vec::new() }
    }

    pub(super) fn peek(&self, name: &str) -> Option<&str> {
        self.left.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    pub(super) fn take(&mut self, name: &str) -> Option<String> {
        self.left.remove(name).filter(|value| !value.is_empty())
    }

    /// Takes all settings whose names begin with `prefix`, and returns the rest of each name with the value.
    pub(super) fn take_all(&mut self, prefix: &str) -> Vec<(String, String)> {
        let taken = self.left.extract_if(.., |name, _| name.starts_with(prefix));
        taken.map(|(name, value)| (name[prefix.len()..].to_owned(), value)).collect()
    }

    /// Takes the setting only if its value is one of `values`, in any case.
    pub(super) fn take_if(&mut self, name: &str, values: &[&str]) -> bool {
        let is_one = self.peek(name).is_some_and(|value| values.iter().any(|it| it.eq_ignore_ascii_case(value)));
        is_one && self.left.remove(name).is_some()
    }

    pub(super) fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        let (section, name) = key.rsplit_once('.').unwrap_or(("", key));
        self.sections.entry(section).or_default().insert(name, value.into());
    }

    pub(super) fn add(&mut self, key: &'static str, items: impl IntoIterator<Item = String>) {
        let (section, name) = key.rsplit_once('.').unwrap_or(("", key));
        for item in items {
            let list = self.sections.entry(section).or_default().entry(name).or_insert(Value::Array(Vec::new()));
            list.as_array_mut().into_iter().for_each(|list| list.push(item.as_str().into()));
        }
    }

    pub(super) fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    pub(super) fn refuse(&mut self, reason: impl Into<String>) {
        self.refusals.push(reason.into());
    }

    /// Refuses the settings that are left and `matter`.
    pub(super) fn refuse_left(&mut self, matter: impl Fn(&str, &str) -> bool, reason: &str) {
        let left = self.left.extract_if(.., |name, value| !value.is_empty() && matter(name, value));
        self.refusals.extend(left.map(|(name, _)| format!("{name} {reason}")));
    }

    /// Adds the Java regular expressions `patterns`, which come from the setting `name`.
    pub(super) fn add_patterns(&mut self, name: &str, key: &'static str, patterns: impl IntoIterator<Item = String>) {
        match patterns.into_iter().map(|pattern| from_java(&pattern)).collect::<Option<Vec<_>>>() {
            Some(patterns) => self.add(key, patterns),
            None => self.refuse(format!("{name} has a pattern that fkrelay cannot read, such as a look-ahead")),
        }
    }

    /// Takes the Kafka client's setting `name`. Its login and its Java key stores stay behind.
    pub(super) fn kafka_security(&mut self, name: &str) {
        if self.peek(name).is_some_and(|value| value.to_uppercase().starts_with("SASL_")) {
            self.note("the login to Kafka is not copied: see kafka.sasl");
        }
        self.take_if(name, &["PLAINTEXT", "SASL_PLAINTEXT"]);
        if self.take_if(name, &["SSL", "SASL_SSL"]) {
            self.set("kafka.tls", true);
        }
    }

    pub(super) fn text(&mut self, name: &str, key: &'static str) {
        self.take(name).into_iter().for_each(|value| self.set(key, value));
    }

    pub(super) fn switch(&mut self, name: &str, key: &'static str) {
        for value in [true, false] {
            if self.take_if(name, &[&value.to_string()]) {
                self.set(key, value);
            }
        }
    }

    pub(super) fn number(&mut self, name: &str, key: &'static str) {
        if let Some(number) = self.peek(name).and_then(|value| value.parse::<u16>().ok()) {
            self.take(name);
            self.set(key, number);
        }
    }

    /// `choices` is a list such as `verify_ca=verify-ca required`. A value that it lacks stays without an equivalent.
    pub(super) fn choice(&mut self, name: &str, key: &'static str, choices: &str) {
        for (theirs, ours) in choices.split_whitespace().map(|it| it.split_once('=').unwrap_or((it, it))) {
            if self.take_if(name, &[theirs]) {
                self.set(key, ours);
            }
        }
    }

    /// Takes the names of the settings for the host, the port, the user and the password.
    pub(super) fn source(&mut self, names: [&str; 4]) {
        let [host, port, user, password] = names.map(|name| self.take(name));
        if user.is_none() {
            self.note(format!("{} is not set: check the user in source.url", names[2]));
        }
        let user =
            utf8_percent_encode(user.as_deref().unwrap_or("fkrelay"), NON_ALPHANUMERIC).to_string().replace("%5F", "_");
        let host =
            host.map(|host| if host.contains(':') && !host.starts_with('[') { format!("[{host}]") } else { host });
        self.set(
            "source.url",
            format!("mysql://{user}@{}:{}", host.unwrap_or_default(), port.as_deref().unwrap_or("3306")),
        );
        if password.is_some() {
            self.note(format!("{} is not copied: set source.password_file, or FKRELAY_SOURCE_PASSWORD", names[3]));
        }
        self.set("data_dir", "/var/lib/fkrelay");
        self.set("output.mode", "take-over");
    }

    /// What the reader must see to. It names settings but never their values, which may be passwords.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let left = self.left.iter().filter(|(_, value)| !value.is_empty());
        let left = left.map(|(name, _)| format!("{name} has no equivalent, or none for its value"));
        let lines = self.refusals.iter().cloned().chain(left).chain(self.notes.iter().cloned());
        lines.map(|line| line.replace(char::is_control, " ")).collect()
    }

    /// Fails if the config would publish other rows, values or keys than the program does, or less safely.
    pub(crate) fn require_exact(&self) -> Result<()> {
        if self.refusals.is_empty() {
            return Ok(());
        }
        Err(Error::config(self.refusals.join("; ").replace(char::is_control, " "))
            .remedy("reword or remove those settings in a copy of the file, and add to the config what they were for"))
    }
}

/// JSON's strings, numbers, switches and lists are TOML's too, but for one character that it must escape.
fn toml(value: &Value) -> String {
    match value {
        Value::Object(members) => {
            let pairs =
                members.iter().map(|(name, value)| format!("{} = {}", toml(&name.as_str().into()), toml(value)));
            format!("{{ {} }}", Vec::from_iter(pairs).join(", "))
        }
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(toml)).join(", ")),
        other => other.to_string().replace('\x7f', "\\u007f"),
    }
}

impl fmt::Display for Translation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.warnings().iter().try_for_each(|warning| writeln!(f, "# {warning}"))?;
        for (section, keys) in self.sections.iter().filter(|_| self.refusals.is_empty()) {
            if !section.is_empty() {
                writeln!(f, "\n[{section}]")?;
            }
            keys.iter().try_for_each(|(name, value)| writeln!(f, "{name} = {}", toml(value)))?;
        }
        Ok(())
    }
}
