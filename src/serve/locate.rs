//! Finding places in the log. All but `await_tip` read files, and block.

use std::time::Duration;

use super::metrics;
use super::protocol::{code, refusal};
use crate::base::{Error, Result};
use crate::binlog::event::kind;
use crate::binlog::{GtidEvent, SourcePosition};
use crate::log::{EventReader, Log, LogPosition, Note, SourceState, Tip};

pub fn unservable(cause: impl AsRef<str>) -> Error {
    refusal(code::CANNOT_READ_BINLOG, cause)
}

/// Waits for the log's end to satisfy `is_reached`. False if it does not in time.
pub async fn await_tip(log: &Log, patience: Duration, is_reached: impl Fn(&Tip) -> bool) -> bool {
    let mut tips = log.watch();
    let outcome = tokio::time::timeout(patience, tips.wait_for(|tip| is_reached(tip))).await;
    outcome.inspect_err(|_| metrics::count_timeout("position")).is_ok_and(|tip| tip.is_ok())
}

/// The place in the log before which lie exactly the transactions that `server_id` logged before
/// `wanted`. The log must have reached it. `earlier` is any former end of the log.
pub fn translate(log: &Log, earlier: &Tip, server_id: u32, wanted: &SourcePosition) -> Result<LogPosition> {
    let is_past = |state: &SourceState| state.origin.server_id == server_id && state.position > *wanted;
    let missing = || unservable(format!("the source's position {wanted} is older than the log"));
    let (start, mut state) = if earlier.source.origin.server_id == server_id && !is_past(&earlier.source) {
        (earlier.position, earlier.source.clone())
    } else {
        let file = log.served_files().into_iter().rfind(|file| !is_past(&file.start)).ok_or_else(missing)?;
        (LogPosition::start_of(file.number), file.start.clone())
    };
    let mut reader = EventReader::open(log, start)?;
    let mut found = start;
    while reader.has_next()? {
        let at = reader.position();
        let Some(note) = reader.next_event()?.map(|framed| Note::parse(&framed.event)).transpose()?.flatten() else {
            continue;
        };
        let was_ours = state.origin.server_id == server_id;
        state.advance(&note);
        if is_past(&state) {
            let jumps = at.file != found.file && log.file(at.file).is_none_or(|file| file.restarts);
            return if was_ours && !jumps { Ok(found) } else { Err(missing()) };
        }
        found = LogPosition { offset: at.offset + note.length, ..at };
        reader.seek(found.offset);
    }
    Ok(found)
}

/// Where the source stood at `position`, which must be where an event begins or a file ends.
pub fn state_at(log: &Log, position: LogPosition) -> Result<SourceState> {
    let file = log.served_file(position.file).ok_or_else(|| not_in_log(log, &position.file_name()))?;
    let mut state = file.start.clone();
    let mut reader = EventReader::open(log, LogPosition::start_of(position.file))?;
    let mut entry_end = 0;
    while reader.position() < position {
        let at = reader.position().offset;
        let event = reader.next_event()?.map(|framed| framed.event);
        let event = event.ok_or_else(|| unservable(format!("{position} is past the end of the log")))?;
        if let Some(note) = Note::parse(&event)? {
            entry_end = at + note.length;
            state.advance(&note);
        } else if GtidEvent::is_kind(event.header.kind) {
            GtidEvent::parse(&event)?.gtid.into_iter().for_each(|gtid| state.gtids.add(gtid));
            if entry_end <= position.offset {
                reader.seek(entry_end);
            }
        } else if event.header.kind == kind::ROTATE {
            break;
        }
    }
    if reader.position() != position {
        return Err(unservable(format!("no event begins at {position}: take a position from SHOW MASTER STATUS here")));
    }
    Ok(state)
}

pub fn not_in_log(log: &Log, name: &str) -> Error {
    let oldest = LogPosition::start_of(log.served_files().first().map_or(0, |file| file.number));
    let cause = match LogPosition::parse_file_name(name) {
        Some(number) if number < oldest.file => "has been purged (see log.retain_size and log.retain_age)",
        Some(_) => "is past the end of the log",
        None => "is not one of fkrelay's files, whose names and offsets differ from the source's",
    };
    let (first, last) = (oldest.file_name(), log.tip().position.file_name());
    unservable(format!(
        "{name:.100?} {cause}. The log runs from {first} to {last}; take a new snapshot through this port"
    ))
}
