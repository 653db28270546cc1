//! One text for a value, whether the server or a Debezium event gives it.

use base64::Engine;
use serde_json::Value;

/// How the values of a column are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Integers, text and enums.
    Plain,
    Binary,
    /// Types that are printed alike, given `decimals = "string"`.
    Printed,
    Float,
    Double,
    Flag,
    Date,
    Time,
    Milliseconds,
    Microseconds,
    Timestamp,
    Json,
}

impl Form {
    /// From `data_type` and `column_type` in `information_schema`. `None` if the type is never compared.
    pub fn of(kind: &str, full_type: &str) -> Option<Self> {
        let ends_with = |ends: &[&str]| ends.iter().any(|end| kind.ends_with(end));
        Some(match kind {
            "decimal" | "set" | "year" => Self::Printed,
            "float" => Self::Float,
            "double" => Self::Double,
            "bit" if full_type == "bit(1)" => Self::Flag,
            "date" => Self::Date,
            "time" => Self::Time,
            "datetime" if full_type.contains(['4', '5', '6']) => Self::Microseconds,
            "datetime" => Self::Milliseconds,
            "timestamp" => Self::Timestamp,
            "json" => Self::Json,
            _ if ends_with(&["binary", "blob"]) => Self::Binary,
            _ if ends_with(&["int", "char", "text", "enum"]) && !ends_with(&["point"]) => Self::Plain,
            _ => return None,
        })
    }

    /// The expression that reads `column`, in a session whose zone is UTC.
    pub fn select(self, column: &str) -> String {
        let microseconds = format!("TIMESTAMPDIFF(MICROSECOND, '1970-01-01', {column})");
        match self {
            Self::Flag => format!("{column} + 0"),
            Self::Date => format!("DATEDIFF({column}, '1970-01-01')"),
            Self::Time => format!("TIMESTAMPDIFF(MICROSECOND, '1970-01-01', TIMESTAMP('1970-01-01', {column}))"),
            Self::Milliseconds => format!("{microseconds} DIV 1000"),
            Self::Microseconds => microseconds,
            _ => column.to_owned(),
        }
    }

    pub fn text_of_selected(self, bytes: &[u8]) -> String {
        match self {
            Self::Binary => base64::prelude::BASE64_STANDARD.encode(bytes),
            _ => self.normalize(&String::from_utf8_lossy(bytes)),
        }
    }

    /// `None` for NULL.
    pub fn text_of_published(self, value: &Value) -> Option<String> {
        match value {
            Value::Null => None,
            Value::Bool(flag) if self == Self::Flag => Some(u8::from(*flag).to_string()),
            Value::String(text) => Some(self.normalize(text)),
            other => Some(self.normalize(&other.to_string())),
        }
    }

    /// Text that is not of this form stays as it is, and so matches nothing.
    fn normalize(self, text: &str) -> String {
        let normal = match self {
            Self::Float => text.parse::<f32>().ok().map(|number| number.to_string()),
            Self::Double => text.parse::<f64>().ok().map(|number| number.to_string()),
            Self::Json => serde_json::from_str::<Value>(text).ok().map(|document| document.to_string()),
            Self::Timestamp => {
                let time = text.trim_end_matches('Z').replace('T', " ");
                let (seconds, fraction) = time.split_once('.').unwrap_or((&time, ""));
                Some(format!("{seconds}.{fraction:0<6}"))
            }
            _ => None,
        };
        normal.unwrap_or_else(|| text.to_owned())
    }
}
