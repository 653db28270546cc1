//! The config that is equivalent to another program's.

mod debezium;
mod maxwell;
mod patterns;
mod translation;

use std::collections::BTreeMap;

use java_properties::PropertiesIter;
use serde_json::Value;

pub use self::translation::Translation;
use crate::base::{Error, Result};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Program {
    Debezium,
    Maxwell,
}

/// `text` is a properties file, or a connector's JSON as Kafka Connect takes or gives it.
pub fn translate(program: Program, text: &str) -> Result<Translation> {
    let settings = if text.trim_start().starts_with('{') { from_json(text)? } else { from_properties(text)? };
    let (required, translate): (&str, fn(&mut Translation)) = match program {
        Program::Debezium => ("database.hostname", debezium::translate),
        Program::Maxwell => ("host", maxwell::translate),
    };
    let mut translation = Translation::new(settings);
    if translation.peek(required).is_none() {
        return Err(Error::config(format!("it does not set {required}"))
            .remedy("give the file that has the program's connection to the source, and name the right program"));
    }
    translate(&mut translation);
    translation.add("output.history_tables", [".*".to_owned()]);
    translation.note(
    "output.history_tables keeps TRUNCATE and other DDL from publishing the rows that it changes, as until now: remove it if consumers hold a copy of the tables",
);
    Ok(translation)
}

fn from_json(text: &str) -> Result<BTreeMap<String, String>> {
    let json: Value =
        serde_json::from_str(text).map_err(|error| Error::config(format!("its JSON is not valid: {error}")))?;
    let settings = json.get("config").unwrap_or(&json).as_object().into_iter().flatten();
    let as_text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    Ok(settings.filter(|(_, value)| !value.is_null()).map(|(name, value)| (name.clone(), as_text(value))).collect())
}

fn from_properties(text: &str) -> Result<BTreeMap<String, String>> {
    let mut settings = BTreeMap::new();
    let mut lines = PropertiesIter::new_with_encoding(text.as_bytes(), encoding_rs::UTF_8);
    lines.read_into(|name, value| _ = settings.insert(name, value)).map_err(|error| {
        // The parser's own message may quote a password.
        Error::config(format!("line {} is not a property", error.line_number().unwrap_or(0)))
            .remedy(r"write a backslash as \\, and any other character as itself and not as \uXXXX")
    })?;
    Ok(settings)
}
