//! Finding a run of transactions in the log, by time, GTID or position.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use super::{is_transaction, time_text};
use crate::base::{Error, Kind, Result, parse_duration, since_epoch};
use crate::binlog::{Gtid, GtidState, SourcePosition};
use crate::log::{ChangeReader, Detail, Entry, Log, LogPosition};
use crate::source::ForeignOffset;

/// A transaction has the time at which its last statement began, so a slow one is older than those before it. A search
/// by time begins where so many in a row are all too old.
const PROBED_TRANSACTIONS: usize = 100;

/// A place in the source's history.
#[derive(Clone)]
pub enum Point {
    /// In seconds since the epoch.
    Time(u32),
    Gtid(Gtid),
    Position(SourcePosition),
}

impl Point {
    pub fn gtid(text: &str) -> Result<Self, String> {
        let state = GtidState::parse(text).unwrap_or_default();
        let of_mysql =
            state.series().map(|(&(server, tag), numbers)| Gtid::MySql { server, tag, number: numbers[0].start });
        let first = state.latest_by_domain().chain(of_mysql).next();
        let gtid = first.filter(|gtid| gtid.to_string().eq_ignore_ascii_case(text));
        gtid.map(Self::Gtid)
            .ok_or_else(|| "give one GTID, such as 0-1-42 or UUID:42, or else --since and --until".into())
    }

    pub fn position(text: &str) -> Result<Self, String> {
        let position = ForeignOffset::between_transactions(text).ok().map(|offset| offset.position);
        let is_numbered = |file: &str| file.rsplit_once('.').is_some_and(|(_, number)| number.parse::<u64>().is_ok());
        let position = position.filter(|it| is_numbered(&it.file));
        position.map(Self::Position).ok_or_else(|| "give a position such as mysql-bin.000042:1234".into())
    }

    fn time(text: &str) -> Option<Self> {
        let ago = parse_duration(text).ok().map(|ago| since_epoch().saturating_sub(ago).as_secs() as i64);
        let seconds = ago.or_else(|| Some(chrono::DateTime::parse_from_rfc3339(text).ok()?.timestamp()))?;
        Some(Self::Time(seconds.clamp(0, u32::MAX.into()) as u32))
    }

    /// The other end of the span that has just the transaction at this point.
    pub fn end_of_transaction(&self) -> Self {
        match self {
            Self::Position(it) => Self::Position(SourcePosition::new(&it.file, it.offset.saturating_add(1))),
            other => other.clone(),
        }
    }

    /// The last file that begins before the point, or else the first.
    fn file(&self, log: &Log) -> u32 {
        let files = log.files();
        let found = match self {
            // A failure shows again when the file is read.
            Self::Time(time) => files.partition_point(|it| begins_before(log, it.number, *time).unwrap_or(false)),
            Self::Gtid(gtid) => files.iter().rposition(|it| !it.start.gtids.contains(*gtid)).map_or(0, |at| at + 1),
            Self::Position(position) => files.partition_point(|it| it.start.position <= *position),
        };
        files[found.saturating_sub(1)].number
    }

    /// Whether a span that begins at the point has yet to begin at the entry.
    fn is_after(&self, entry: &Entry) -> bool {
        match self {
            Self::Time(time) => entry.header.timestamp < *time,
            Self::Gtid(gtid) => entry.id() != Some(*gtid),
            Self::Position(position) => entry.note.end <= *position,
        }
    }

    /// Whether a span that ends at the point leaves the transaction out.
    fn is_before(&self, entry: &Entry) -> bool {
        match self {
            Self::Time(time) => *time < entry.header.timestamp,
            Self::Gtid(_) => false,
            Self::Position(position) => *position <= start_of(entry),
        }
    }
}

impl FromStr for Point {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::time(text).or_else(|| Self::gtid(text).or_else(|_| Self::position(text)).ok()).ok_or(
            "give an age such as 1h, a time with its zone such as 2026-03-01T09:30:00Z or 2026-03-01T10:30:00+01:00, \
             a GTID, or a position such as mysql-bin.000042:1234",
        )
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Time(time) => f.write_str(&time_text(*time)),
            Self::Gtid(gtid) => gtid.fmt(f),
            Self::Position(position) => position.fmt(f),
        }
    }
}

pub(super) fn start_of(entry: &Entry) -> SourcePosition {
    SourcePosition { offset: entry.note.start, ..entry.note.end.clone() }
}

fn begins_before(log: &Log, file: u32, time: u32) -> Result<bool> {
    let (mut reader, mut older) = (ChangeReader::open(log, LogPosition::start_of(file))?, 0);
    while older < PROBED_TRANSACTIONS {
        let Some(entry) = reader.skip_entry()? else { return Ok(false) };
        if is_transaction(&entry) && entry.header.timestamp >= time {
            return Ok(false);
        }
        older += usize::from(is_transaction(&entry));
    }
    Ok(true)
}

/// After a failover or a reset, one position can stand for two transactions.
fn require_rising_positions(log: &Log) -> Result<()> {
    let mut positions = Vec::from_iter(log.files().iter().map(|file| file.start.position.clone()));
    let mut reader = ChangeReader::open(log, LogPosition::start_of(log.tip().position.file))?;
    while let Some(entry) = reader.skip_entry()? {
        positions.extend((!is_transaction(&entry)).then_some(entry.note.end));
    }
    let cause = "the source's positions have begun anew within the log, as they do after a failover";
    positions.is_sorted().then_some(()).ok_or_else(|| Error::config(cause).remedy("give a GTID or a time"))
}

/// The entries between two points.
pub struct Span {
    pub(super) entries: Range<LogPosition>,
    /// Set if the log may lack transactions at the span's beginning.
    pub(super) lost_start: Option<Error>,
    /// Where the log ends in the source, if that is before the end that was asked for.
    pub(super) early_end: Option<SourcePosition>,
}

impl Span {
    /// It has the transactions at both points, except one that begins at the position `until`.
    pub fn find(log: &Log, since: Option<&Point>, until: Option<&Point>) -> Result<Self> {
        if [since, until].iter().any(|point| matches!(point, Some(Point::Position(_)))) {
            require_rising_positions(log)?;
        }
        let oldest = Arc::clone(&log.files()[0]);
        let first = LogPosition::start_of(since.map_or(oldest.number, |since| since.file(log)));
        let mut reader = ChangeReader::open(log, first)?;
        let (mut start, mut end, mut has_start) = (since.is_none().then_some(first), first, since.is_none());
        let mut early_end = until.map(|_| oldest.start.position.clone());
        while let Some(entry) = reader.skip_entry()? {
            if let (None, Some(since)) = (start, since) {
                let is_jump = matches!(entry.note.detail, Detail::Restart(_));
                has_start = since.is_after(&entry) || (has_start && !is_jump);
                start = (is_transaction(&entry) && !since.is_after(&entry)).then_some(entry.position);
            }
            let Some(until) = until else {
                end = log.tip().position;
                if start.is_some() { break } else { continue }
            };
            let is_past = is_transaction(&entry) && until.is_before(&entry);
            if !is_past {
                end = entry.end();
            }
            let is_last = match until {
                Point::Time(_) => false,
                Point::Gtid(gtid) => entry.id() == Some(*gtid),
                Point::Position(position) => entry.note.end >= *position,
            };
            if (is_past && start.is_some()) || is_last {
                early_end = None;
                break;
            }
            early_end = Some(entry.note.end);
        }
        let removed = |point: &Point| {
            let cause =
                format!("{point} is before the log's oldest transaction, or in a stretch that it has jumped over");
            Error::new(Kind::Purged, cause).remedy("log.retain_age and log.retain_size say how much the log keeps")
        };
        for (point, is_found) in [(since, start.is_some()), (until, early_end.is_none())] {
            match point {
                Some(point @ Point::Gtid(gtid)) if !is_found && oldest.start.gtids.contains(*gtid) => {
                    return Err(removed(point));
                }
                Some(Point::Gtid(gtid)) if !is_found => {
                    return Err(Error::config(format!("the log has no transaction {gtid} in that range"))
                        .remedy("check the GTID, and see with `fkrelay status` whether fkrelay has got that far"));
                }
                _ => {}
            }
        }
        let lost_start = since.filter(|_| !has_start).map(removed);
        Ok(Self { entries: start.unwrap_or(end)..end, lost_start, early_end })
    }
}
