//! A column's literal default as a value, for schema blocks and in place of impossible dates.

use crate::catalog::{Column, ColumnDefault, ColumnType, ShownDefault};
use crate::value::{Date, DateTime, Decimal, Time, Value};

/// Shows `visit` the default, unless there is none or it is not a plain literal of the column's type.
/// A TIMESTAMP's comes as a `DateTime` in UTC.
pub fn with_default<T>(column: &Column, visit: impl FnOnce(Value<'_>) -> Option<T>) -> Option<T> {
    let is_binary = column.kind.string_collation().is_some_and(|collation| collation.is_binary());
    let default = match &column.shown_default {
        Some(ShownDefault::Is(shown)) => shown,
        _ => &column.default,
    };
    let text = match (default, &column.kind) {
        (ColumnDefault::Bytes(bytes), ColumnType::Bit { .. }) => {
            return visit(Value::Bit(bytes.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte))));
        }
        (ColumnDefault::Bytes(bytes), _) if is_binary => return visit(Value::Bytes(bytes)),
        (ColumnDefault::Number(text) | ColumnDefault::Text(text), _) => text.as_str(),
        _ => return None,
    };
    let padded;
    visit(match &column.kind {
        ColumnType::Integer { unsigned: false, .. } => Value::Int(text.parse().ok()?),
        ColumnType::Integer { unsigned: true, .. } => Value::UInt(text.parse().ok()?),
        ColumnType::Float => Value::Float(text.parse().ok()?),
        ColumnType::Double => Value::Double(text.parse().ok()?),
        ColumnType::Decimal { scale, .. } => {
            padded = with_scale(text, (*scale).into())?;
            Value::Decimal(Decimal { text: &padded })
        }
        ColumnType::Bit { .. } => Value::Bit(text.parse().ok()?),
        ColumnType::Year => Value::Year(text.parse().ok()?),
        ColumnType::Date => Value::Date(date_time(text)?.date),
        ColumnType::Time { .. } => Value::Time(time(text)?),
        ColumnType::DateTime { .. } | ColumnType::Timestamp { .. } => Value::DateTime(date_time(text)?),
        ColumnType::Json | ColumnType::Geometry { .. } | ColumnType::Vector { .. } => return None,
        _ if is_binary => Value::Bytes(text.as_bytes()),
        _ => Value::Text(text),
    })
}

fn with_scale(text: &str, scale: usize) -> Option<String> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let is_plain =
        whole.strip_prefix('-').unwrap_or(whole).bytes().chain(fraction.bytes()).all(|it| it.is_ascii_digit());
    let point = if scale == 0 { "" } else { "." };
    (is_plain && fraction.len() <= scale && text.len() <= 67).then(|| format!("{whole}{point}{fraction:0<scale$}"))
}

fn three_numbers(text: &str, separator: char) -> Option<(u16, u8, u8)> {
    let mut parts = text.splitn(3, separator);
    Some((parts.next()?.parse().ok()?, parts.next()?.parse().ok()?, parts.next()?.parse().ok()?))
}

fn time(text: &str) -> Option<Time> {
    let (clock, fraction) = text.split_once('.').unwrap_or((text, ""));
    let (hour, minute, second) = three_numbers(clock.trim_start_matches('-'), ':')?;
    let micros = format!("{fraction:0<6.6}").parse().ok()?;
    Some(Time { negative: clock.starts_with('-'), hour, minute, second, micros })
}

fn date_time(text: &str) -> Option<DateTime> {
    let (date, clock) = text.split_once(' ').unwrap_or((text, "0:0:0"));
    let (year, month, day) = three_numbers(date, '-')?;
    Some(DateTime { date: Date { year, month, day }, time: time(clock)? })
}
