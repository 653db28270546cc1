//! A config in the making. Each of the other program's settings is taken out as it is dealt with, so none can be overlooked.

use std::collections::BTreeMap;
use std::fmt;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

pub(crate) struct Translation {
    left: BTreeMap<String, String>,
    /// fkrelay's keys, by section.
    sections: BTreeMap<&'static str, BTreeMap<&'static str, Value>>,
    notes: Vec<String>,
}

impl Translation {
    pub(super) fn new(settings: BTreeMap<String, String>) -> Self {
        let left = settings.into_iter().map(|(name, value)| (name, value.trim().to_owned())).collect();
        Self { left, sections: BTreeMap::new(), notes: Vec::new() }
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
        left.chain(self.notes.iter().cloned()).map(|line| line.replace(char::is_control, " ")).collect()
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
        for (section, keys) in &self.sections {
            if !section.is_empty() {
                writeln!(f, "\n[{section}]")?;
            }
            keys.iter().try_for_each(|(name, value)| writeln!(f, "{name} = {}", toml(value)))?;
        }
        Ok(())
    }
}

/// The items of a list of regular expressions. A comma that is escaped or in brackets belongs to its item.
pub(super) fn split_patterns(list: &str) -> Vec<String> {
    let (mut depth, mut is_escaped) = (0_i32, false);
    let is_separator = |letter: char| {
        match letter {
            _ if std::mem::take(&mut is_escaped) => return false,
            '\\' => is_escaped = true,
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' => depth -= 1,
            _ => {}
        }
        letter == ',' && depth <= 0
    };
    list.split(is_separator).map(str::trim).filter(|item| !item.is_empty()).map(str::to_owned).collect()
}
