//! Stepping from entry to entry of the log without reading their rows.

use crate::base::{Result, Stop};
use crate::binlog::GtidEvent;
use crate::log::{Entry, EventReader, Log, LogPosition, Note, SourceState};

/// Reads only each entry's note and GTID, and keeps track of where the source stood.
pub struct Skimmer {
    events: EventReader,
    /// Where the source stood after the entries passed.
    pub source: SourceState,
}

impl Skimmer {
    /// Reads from the beginning of the file that `position` is in.
    pub fn at(log: &Log, position: LogPosition, stop: &Stop) -> Result<Self> {
        let tip = log.tip();
        if position == tip.position {
            return Ok(Self { events: EventReader::open(log, position)?, source: tip.source.clone() });
        }
        let open = |number| -> Result<Self> {
            let source = log.file(number).filter(|file| !file.restarts).map(|file| file.start.clone());
            let events = EventReader::open(log, LogPosition::start_of(number))?;
            Ok(Self { events, source: source.unwrap_or_default() })
        };
        // A file that begins with a jump does not say where the source stood before it.
        let jumps = log.file(position.file).is_some_and(|file| file.restarts);
        let earlier = jumps.then(|| open(position.file.saturating_sub(1)).ok()).flatten();
        let mut skimmer = earlier.map_or_else(|| open(position.file), Ok)?;
        skimmer.advance(position, stop, |_| ())?;
        Ok(skimmer)
    }

    pub fn position(&self) -> LogPosition {
        self.events.position()
    }

    /// Shows `visit` each entry on the way. Returns false if `target` is in the middle of an entry, or past the log's tip.
    pub fn advance(&mut self, target: LogPosition, stop: &Stop, mut visit: impl FnMut(&Entry)) -> Result<bool> {
        while self.position() < target && self.events.has_next()? && self.position() < target {
            stop.check()?;
            self.step()?.inspect(&mut visit);
        }
        Ok(self.position() == target)
    }

    /// `None` at the log's tip.
    pub fn next_entry(&mut self, stop: &Stop) -> Result<Option<Entry>> {
        while self.events.has_next()? {
            stop.check()?;
            if let Some(entry) = self.step()? {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// Passes one entry, or one event that is part of none.
    fn step(&mut self) -> Result<Option<Entry>> {
        let position = self.position();
        let Some(first) = self.events.next_event()? else { return Ok(None) };
        let Some(note) = Note::parse(&first.event)? else { return Ok(None) };
        let mut entry = Entry { position, note, header: first.event.header, gtid: None };
        if self.events.position() < entry.end()
            && let Some(second) = self.events.next_event()?
            && GtidEvent::is_kind(second.event.header.kind)
        {
            entry.gtid = Some(GtidEvent::parse(&second.event)?);
        }
        entry.advance(&mut self.source);
        self.events.seek(entry.end().offset.max(self.events.position().offset));
        Ok(Some(entry))
    }
}
