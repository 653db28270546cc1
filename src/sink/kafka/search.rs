//! Reading the log to find a place in it.

use super::place::{Split, is_batch_for_sinks, name_of};
use crate::binlog::GtidEvent;
use crate::error::{Error, Result};
use crate::log::{ChangeReader, Entry, EventReader, Item, Log, LogPosition, Note, SourceState};
use crate::sink::output::{Delivered, row_starts};
use crate::stop::Stop;

/// Steps from entry to entry without reading their rows.
pub(super) struct Skimmer {
    events: EventReader,
    /// Where the source stood after the entries passed.
    pub source: SourceState,
    /// The name of the last batch for sinks that `advance` passed.
    pub last_batch: Option<String>,
}

impl Skimmer {
    /// Reads from the beginning of the file that `position` is in.
    pub fn at(log: &Log, position: LogPosition, stop: &Stop) -> Result<Self> {
        let tip = log.tip();
        if position == tip.position {
            return Ok(Self {
                events: EventReader::open(log, position)?,
                source: tip.source.clone(),
                last_batch: None,
            });
        }
        let open = |number| -> Result<Self> {
            let source = log.file(number).filter(|file| !file.restarts).map(|file| file.start.clone());
            let events = EventReader::open(log, LogPosition::start_of(number))?;
            Ok(Self { events, source: source.unwrap_or_default(), last_batch: None })
        };
        // A file that begins with a jump does not say where the source stood before it.
        let jumps = log.file(position.file).is_some_and(|file| file.restarts);
        let earlier = jumps.then(|| open(position.file.saturating_sub(1)).ok()).flatten();
        let mut skimmer = earlier.map_or_else(|| open(position.file), Ok)?;
        skimmer.advance(position, stop)?;
        Ok(Self { last_batch: None, ..skimmer })
    }

    /// Returns false if `target` is in the middle of an entry, or past the log's tip.
    pub fn advance(&mut self, target: LogPosition, stop: &Stop) -> Result<bool> {
        while self.events.position() < target && self.events.has_next()? && self.events.position() < target {
            stop.check()?;
            let position = self.events.position();
            let Some(first) = self.events.next_event()? else { break };
            let Some(note) = Note::parse(&first.event)? else { continue };
            let entry = Entry { position, note, header: first.event.header, gtid: None };
            self.source.advance(&entry.note);
            if self.events.position() < entry.end()
                && let Some(second) = self.events.next_event()?
                && GtidEvent::is_kind(second.event.header.kind)
                && let Some(gtid) = GtidEvent::parse(&second.event)?.gtid
            {
                self.source.gtids.add(gtid);
            }
            if is_batch_for_sinks(&entry) {
                self.last_batch = Some(name_of(&entry));
            }
            self.events.seek(entry.end().offset.max(self.events.position().offset));
        }
        Ok(self.events.position() == target)
    }
}

/// Where the entry at `position` goes on after `split`. `None` if it begins with other rows.
pub(super) fn find_split(log: &Log, position: LogPosition, split: &Split, stop: &Stop) -> Result<Option<Delivered>> {
    let (mut items, mut bytes_left, mut checksum) = (0, split.bytes, crc32fast::Hasher::new());
    let mut answer = None;
    let outcome = ChangeReader::open(log, position)?.read_entry(|_, item| {
        items += 1;
        let Item::Rows(rows) = item else { return stop.check() };
        let Some(before) = rows.images.get(..bytes_left as usize).filter(|it| it.len() < rows.images.len()) else {
            checksum.update(rows.images);
            bytes_left -= rows.images.len() as u64;
            return stop.check();
        };
        checksum.update(before);
        let row = row_starts(&rows).position(|start| start == before.len());
        let row = row.filter(|_| checksum.clone().finalize() == split.checksum);
        answer = Some(row.map(|row| Delivered { items: items - 1, rows: row as u32 }));
        // An error is the one way to leave an entry early.
        Err(Error::stopped())
    });
    answer.map_or_else(|| outcome.map(|_| None), Ok)
}
