//! The values from the file, with those of variables and flags laid over them. No error here quotes a value.

use config::{Map, Value, ValueKind};

use super::shape::Shape;
use crate::base::{Error, Result};

/// Sets the value at `path`, such as `["source", "url"]`, in place of any that is there.
pub fn set(table: &mut Map<String, Value>, path: &[&str], value: Value) {
    let Some((name, rest)) = path.split_first() else { return };
    let entry = table.entry(name.to_string()).or_insert_with(|| Map::<String, Value>::new().into());
    match &mut entry.kind {
        ValueKind::Table(inner) if !rest.is_empty() => set(inner, rest, value),
        _ => *entry = value,
    }
}

/// Only `shape` decides what `text` is, so a password such as `007` stays as written.
pub fn value_from_text(shape: &Shape, key: &str, text: &str, origin: &str) -> Result<Value> {
    let wrong = || mismatch(shape, key, origin);
    let kind: ValueKind = match shape {
        Shape::Text => text.into(),
        Shape::Integer => text.trim().parse::<i64>().map_err(|_| wrong())?.into(),
        Shape::Switch => Value::from(text.trim()).into_bool().map_err(|_| wrong())?.into(),
        Shape::Choice(choices) => {
            (*choices.iter().find(|choice| choice.eq_ignore_ascii_case(text.trim())).ok_or_else(wrong)?).into()
        }
        Shape::List(item) if !matches!(**item, Shape::Section(_)) => {
            // Items that hold commas come as a JSON array.
            let items: Vec<String> = if text.trim_start().starts_with("[\"") {
                serde_json::from_str(text).map_err(|_| wrong())?
            } else {
                text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(String::from).collect()
            };
            items.iter().map(|text| value_from_text(item, key, text, origin)).collect::<Result<Vec<_>>>()?.into()
        }
        Shape::List(_) | Shape::Section(_) | Shape::Map(_) => return Err(wrong()),
    };
    Ok(Value::new(Some(&origin.to_owned()), kind))
}

pub fn mismatch(shape: &Shape, key: &str, origin: &str) -> Error {
    let error = Error::config(format!("{origin}: `{key}` must be {}", shape.expectation()));
    match shape.keys().first() {
        Some((first, _)) => error.remedy(format!("write [{key}] on a line, and keys such as `{first}` below it")),
        None => error,
    }
}

/// The candidate that is the fewest edits away.
pub fn nearest<'a>(written: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let written: String = written.to_lowercase().chars().take(100).collect();
    candidates.min_by_key(|candidate| strsim::damerau_levenshtein(&written, &candidate.to_lowercase()))
}
