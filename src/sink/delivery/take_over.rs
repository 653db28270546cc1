//! Beginning to publish where another program has stopped.
//!
//! The sink waits until `fkrelay take-over` has turned that program's offset into a place in the log. The place is
//! kept in a file, and the cursor is moved there. So a crash at any point does the same again.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::skimmer::Skimmer;
use crate::base::{Error, Kind, Peer, Result, Stop, Waiting, read_json, write_json};
use crate::binlog::{Gtid, GtidState, SourcePosition};
use crate::log::{Detail, Entry, Log, LogPosition};
use crate::source::{ForeignOffset, Passed, Source};
use crate::sql::Connection;

const TICK: Duration = Duration::from_millis(50);
const ASK_EVERY: Duration = Duration::from_secs(3);

/// The first entry that the other program has not delivered whole.
#[derive(Clone, Serialize, Deserialize)]
pub struct Handover {
    offset: ForeignOffset,
    pub position: LogPosition,
    /// How much of it has been delivered.
    pub passed: Passed,
}

fn path(log: &Log, sink: &str) -> PathBuf {
    log.folder().join(format!("take-over-{sink}.json"))
}

impl Handover {
    pub fn load(log: &Log, sink: &str) -> Result<Option<Self>> {
        read_json(&path(log, sink))
    }

    /// Waits until there is one to load, or another member `has_taken_over`. Returns false if the log is closed first, or
    /// a stop is requested.
    pub fn wait(log: &Log, sink: &str, mut has_taken_over: impl FnMut() -> bool, stop: &Stop) -> Result<bool> {
        let (mut waiting, mut ask_at) = (None, Instant::now());
        loop {
            let (is_closed, mut is_arranged) = (log.has_caught_up(), Self::load(log, sink)?.is_some());
            if !is_arranged && Instant::now() >= ask_at {
                is_arranged = has_taken_over();
                ask_at = Instant::now() + ASK_EVERY;
            }
            if is_closed || is_arranged {
                return Ok(is_arranged);
            }
            if waiting.is_none() && !log.is_in_first_snapshot() {
                let position = &log.tip().source.position;
                tracing::info!("ready to take over: stop the old program once it is past {position}");
                waiting = Some(Waiting::on(Peer::Operator, "the old program's offset, from `fkrelay take-over`"));
            }
            // Work that goes at the sink's pace must not wait with it.
            log.note_delivered(log.tip().position);
            if stop.sleep(TICK).is_err() {
                return Ok(false);
            }
        }
    }

    /// Has the waiting sink begin at `offset`.
    pub fn arrange(log: &Log, sink: &str, source: &Source, offset: ForeignOffset, stop: &Stop) -> Result<()> {
        if let Some(earlier) = Self::load(log, sink)? {
            let other = Error::config(format!("fkrelay has taken over already, at {}", earlier.offset.position))
                .remedy("leave the old program stopped");
            return if earlier.offset == offset { Ok(()) } else { Err(other) };
        }
        let first_file = log.served_files().first().filter(|_| !log.is_in_first_snapshot()).map(|file| file.number);
        let first_file = first_file.ok_or_else(|| too_early("its first snapshot is not over"))?;
        await_position(log, source, &offset.position, stop)?;
        let cursor = log.load_cursor(sink)?.map(|cursor| cursor.position);
        let start = cursor.into_iter().fold(LogPosition::start_of(first_file), LogPosition::max);
        let (position, next) = find(log, start, &offset, stop)?;
        let position = next.as_ref().map_or(position, |entry| entry.position);
        let passed = match next {
            Some(entry)
                if entry.note.start <= offset.position.offset && entry.note.end.file == offset.position.file =>
            {
                source.locate(&offset, &entry.note.end)?
            }
            _ if offset.rows > 0 => return Err(offset.misfit("no transaction begins there")),
            _ => Passed::default(),
        };
        write_json(&path(log, sink), &Self { offset, position, passed })
    }
}

fn too_early(why: &str) -> Error {
    Error::config(format!("fkrelay cannot publish from that offset: {why}")).remedy(
        "start the old program again, let it pass the position that `fkrelay status` shows once fkrelay is \
         following, stop it, and give its new offset",
    )
}

/// Waits for as long as the log is getting nearer.
fn await_position(log: &Log, source: &Source, wanted: &SourcePosition, stop: &Stop) -> Result<()> {
    let end = source.connect()?.once(Connection::binlog_status)?.position;
    let stem = |position: &SourcePosition| position.file.rsplit_once('.').map(|(stem, _)| stem.to_owned());
    if *wanted > end || stem(wanted) != stem(&end) {
        return Err(Error::new(
            Kind::WrongSource,
            format!("the offset is {wanted}, and the source's binlog ends at {end}"),
        )
        .remedy("let fkrelay follow the very server that the old program reads"));
    }
    // The transaction that begins there is needed too, if there is one yet.
    let wanted = &end.min(SourcePosition { offset: wanted.offset.saturating_add(1), ..wanted.clone() });
    let (mut seen, mut moved_at) = (log.tip().position, Instant::now());
    while log.tip().source.position < *wanted {
        stop.sleep(TICK)?;
        if log.tip().position != seen {
            (seen, moved_at) = (log.tip().position, Instant::now());
        } else if moved_at.elapsed() > source.settings().timeout.0 {
            return Err(Error::new(Kind::Connection, format!("fkrelay has not read up to {wanted}, and stands still"))
                .remedy("see `fkrelay status`, and try again"));
        }
    }
    Ok(())
}

/// Where the first entry from `start` on lies that ends after the offset, and that entry if it is a transaction.
fn find(log: &Log, start: LogPosition, offset: &ForeignOffset, stop: &Stop) -> Result<(LogPosition, Option<Entry>)> {
    let (origin, mut skimmer) = (log.tip().source.origin.clone(), Skimmer::at(log, start, stop)?);
    let mut last_gtids = [None; 2];
    loop {
        let (position, was_at) = (skimmer.position(), skimmer.source.position.clone());
        let was_same_server = skimmer.source.origin.is_same_server(&origin) && was_at != SourcePosition::default();
        let entry = skimmer.next_entry(stop)?;
        let is_past = |it: &Entry| skimmer.source.origin.is_same_server(&origin) && it.note.end > offset.position;
        if let Some(entry) = entry.as_ref().filter(|it| !is_past(it)) {
            if let Some(gtid) = entry.id() {
                last_gtids = [last_gtids[1], Some(gtid)];
            }
            continue;
        }
        let is_jump = entry.as_ref().is_some_and(|it| matches!(it.note.detail, Detail::Restart(_)));
        if is_jump || !was_same_server || was_at > offset.position {
            let first = if is_jump || !was_same_server { &skimmer.source.position } else { &was_at };
            return Err(too_early(&format!(
                "it is at {}, and fkrelay has all changes only from {first}",
                offset.position
            )));
        }
        // After DDL on MySQL, Debezium's set lacks the very last.
        require_same_history(offset, last_gtids[0], &skimmer.source.gtids)?;
        return Ok((position, entry.filter(|it| matches!(it.note.detail, Detail::Transaction | Detail::Schema(_)))));
    }
}

/// Another server's file and offset may exist here too, but not with the same transactions before them.
fn require_same_history(offset: &ForeignOffset, earlier: Option<Gtid>, up_to_next: &GtidState) -> Result<()> {
    let Some(gtids) = offset.gtids.as_deref().map(GtidState::parse).transpose()? else { return Ok(()) };
    if up_to_next.contains_all(&gtids) && earlier.is_none_or(|gtid| gtids.contains(gtid)) {
        return Ok(());
    }
    Err(offset.misfit("its GTIDs are not those of that position"))
}
