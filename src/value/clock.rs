//! The time and time zone of a logged statement, which let its `NOW()` be evaluated later.

use super::temporal::{Date, DateTime, Time, Timestamp};
use crate::binlog::Session;
use crate::catalog::lexer::{self, Rules};
use crate::sql::quote_text;

pub const DAY_MICROS: i64 = 86_400_000_000;

/// Each function that reads the clock: its names, the type of its result, and whether that is in UTC.
/// LOCALTIME is left out, and so not computed, since its type differs between servers.
const FUNCTIONS: [(&str, &str, bool); 6] = [
    ("now current_timestamp localtimestamp", "DATETIME", false),
    ("curdate current_date", "DATE", false),
    ("curtime current_time", "TIME", false),
    ("utc_timestamp", "DATETIME", true),
    ("utc_date", "DATE", true),
    ("utc_time", "TIME", true),
];

pub struct Clock {
    /// `None` if the statement is not known.
    seconds: Option<u32>,
    /// The server logs this and `zone` only if the statement used them.
    micros: Option<u32>,
    zone: Option<String>,
}

/// A moment in another time zone.
pub enum Shifted {
    Known(DateTime),
    /// SQL for it, as only the source has the rules of a named zone.
    Ask(String),
}

impl Clock {
    pub fn new(session: &Session) -> Self {
        let seconds = Some(session.timestamp).filter(|&seconds| seconds > 0);
        Self { seconds, micros: session.microseconds, zone: session.time_zone.clone() }
    }

    /// The statement's `NOW(digits)`.
    pub fn now(&self, digits: u8) -> Option<Timestamp> {
        let micros = if digits == 0 { 0 } else { self.micros? };
        Some(Timestamp { seconds: self.seconds?, micros: micros - micros % 10_u32.pow(6 - u32::from(digits.min(6))) })
    }

    /// Moves `moment` from UTC into the statement's zone, or back.
    pub fn shift(&self, moment: DateTime, from_utc: bool) -> Option<Shifted> {
        let (zone, micros) = (self.zone.as_ref()?, moment.micros_since_epoch()?);
        if let Some(offset) = fixed_offset(zone) {
            let micros =
                Some(if from_utc { micros + offset } else { micros - offset }).filter(|&micros| micros >= 0)?;
            let date = Date::from_days_since_epoch((micros / DAY_MICROS) as i32);
            return Some(Shifted::Known(DateTime { date, time: Time::from_micros((micros % DAY_MICROS) as u64) }));
        }
        let (zone, utc) = (quote_text(zone), "'+00:00'");
        let (source, target) = if from_utc { (utc, &*zone) } else { (&*zone, utc) };
        // Outside a TIMESTAMP's range, CONVERT_TZ changes nothing.
        let is_in_range = (DAY_MICROS..24_854 * DAY_MICROS).contains(&micros);
        is_in_range.then(|| Shifted::Ask(format!("CONVERT_TZ({}, {source}, {target})", moment_sql(moment))))
    }

    /// SQL for whether the zone keeps its offset around the local `moment`, which then names one instant.
    pub fn is_steady_sql(&self, moment: &str) -> Option<String> {
        let zone = quote_text(self.zone.as_ref()?);
        let utc = |sign: char| format!("CONVERT_TZ({moment} {sign} INTERVAL 3 HOUR, {zone}, '+00:00')");
        Some(format!("TIMESTAMPDIFF(MINUTE, {}, {}) = 360", utc('-'), utc('+')))
    }

    /// `sql` with the statement's time in the place of each reading of the clock.
    pub fn freeze(&self, sql: &str) -> Option<String> {
        let (mut frozen, mut rest) = (String::new(), sql);
        for token in lexer::tokenize(sql.as_bytes(), Rules::PLAIN) {
            let (is_among, after) = (|names: &str| token.is_among(sql, names), &sql[token.end as usize..]);
            let call = precision_argument(after);
            let Some(before) = sql.get(sql.len() - rest.len()..token.start as usize) else { continue };
            // The other names are not reserved, so without parentheses they name a column.
            let is_function = call.is_some() || !is_among("now curdate curtime");
            if let Some(&(_, kind, is_utc)) = FUNCTIONS.iter().find(|(names, ..)| is_function && is_among(names)) {
                let digits;
                (digits, rest) = call.unwrap_or((0, after));
                let utc = self.now(digits)?.to_utc();
                let moment = match if is_utc { Shifted::Known(utc) } else { self.shift(utc, true)? } {
                    Shifted::Known(moment) => moment_sql(moment),
                    Shifted::Ask(sql) => sql,
                };
                let size = if kind == "DATE" { String::new() } else { format!("({digits})") };
                frozen += &format!("{before}CAST({moment} AS {kind}{size})");
            } else if let Some(after) = after.strip_prefix("()").filter(|_| is_among("unix_timestamp")) {
                frozen += &format!("{before}({} + 0)", self.seconds?);
                rest = after;
            }
        }
        Some(frozen + rest)
    }
}

/// The digits that `sql` asks for, if it is nothing but `NOW()` or a synonym.
pub fn bare_now(sql: &str) -> Option<u8> {
    let name = lexer::tokenize(sql.as_bytes(), Rules::PLAIN)[0];
    let rest = sql.get(name.end as usize..)?;
    let (digits, rest) = precision_argument(rest).or((!name.is_among(sql, "now")).then_some((0, rest)))?;
    (rest.is_empty() && name.is_among(sql, FUNCTIONS[0].0)).then_some(digits)
}

/// Reads `()` or `(3)`, and returns what follows.
fn precision_argument(sql: &str) -> Option<(u8, &str)> {
    let (digits, rest) = sql.trim_start().strip_prefix('(')?.split_once(')')?;
    Some((if digits.trim().is_empty() { 0 } else { digits.trim().parse().ok()? }, rest))
}

fn moment_sql(moment: DateTime) -> String {
    let mut text = Vec::new();
    moment.write(6, &mut text);
    format!("CAST('{}' AS DATETIME(6))", String::from_utf8_lossy(&text))
}

/// The microseconds of a zone such as `+05:30`.
fn fixed_offset(zone: &str) -> Option<i64> {
    let (hours, minutes) = zone.strip_prefix(['+', '-'])?.split_once(':')?;
    let minutes = i64::from(hours.parse::<u8>().ok()?) * 60 + i64::from(minutes.parse::<u8>().ok()?);
    Some(minutes * if zone.starts_with('-') { -60_000_000 } else { 60_000_000 })
}
