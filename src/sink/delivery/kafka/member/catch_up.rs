//! Passing over the entries that Kafka has from another log, or that it is past.

use std::time::{Duration, Instant};

use super::{Context, DoubtFile};
use crate::base::{Result, crash};
use crate::log::{Cursor, Detail, Entry, PartRole, SourceState};
use crate::sink::delivery::kafka::NAME;
use crate::sink::delivery::kafka::place::{Place, has_transaction, name_of};
use crate::sink::delivery::skimmer::Skimmer;

const LONGEST_STEP: Duration = Duration::from_millis(100);

pub struct CatchUp {
    skimmer: Skimmer,
    /// The first entry that is not passed, once it is read.
    pub next: Option<Entry>,
    pub cursor: Cursor,
    /// Where the source stood at `cursor`.
    pub source: SourceState,
}

impl CatchUp {
    pub fn at(cursor: Cursor, context: &Context) -> Result<Self> {
        let skimmer = Skimmer::at(&context.log, cursor.position, &context.stop)?;
        Ok(Self { source: skimmer.source.clone(), skimmer, next: None, cursor })
    }

    /// Returns false if there is more to pass just now. A standby passes its own snapshots and repairs wherever they
    /// stand, and a new leader only those that Kafka is past.
    pub fn pass(&mut self, kafka: &Place, is_standby: bool, doubts: &mut DoubtFile, context: &Context) -> Result<bool> {
        let began = Instant::now();
        while began.elapsed() < LONGEST_STEP {
            if self.next.is_none() {
                self.next = self.skimmer.next_entry(&context.stop)?;
            }
            let Some(entry) = &self.next else { return Ok(true) };
            let is_batch_in_kafka = || entry.note.batch().is_some() && kafka.batches.contains(&name_of(entry));
            let passes = match &entry.note.detail {
                Detail::Transaction | Detail::Schema(_) => {
                    has_transaction(&kafka.source, &self.source.origin, entry) || is_before_jump(entry, kafka, context)
                }
                _ if is_batch_in_kafka() => true,
                Detail::Restart(restart) => {
                    doubts.doubts.is_for_all = true;
                    let has_rows = restart.batch.parts.iter().any(|part| part.has_news_for(NAME));
                    let is_for_kafka = has_rows && !is_standby && restart.state.has_reached(&kafka.source);
                    (kafka.source.has_reached(&restart.state) && !is_for_kafka) || is_before_jump(entry, kafka, context)
                }
                _ => is_standby || !self.source.has_reached(&kafka.source),
            };
            if !passes {
                return Ok(true);
            }
            let parts = entry.note.batch().filter(|_| !is_batch_in_kafka()).into_iter().flat_map(|it| &it.parts);
            for part in parts.filter(|part| part.has_news_for(NAME)) {
                let repair = (part.role != PartRole::Snapshot).then_some(entry.position);
                doubts.add(&context.log.table(part.version)?.name, repair);
            }
            crash::point("catch-up-passed");
            entry.advance(&mut self.source);
            (self.cursor, self.next) = (Cursor::at(entry.end()), None);
        }
        Ok(false)
    }
}

/// Whether the log jumps later on, to a place that Kafka has reached. So it is with a transaction that a failover has lost.
fn is_before_jump(entry: &Entry, kafka: &Place, context: &Context) -> bool {
    let files = context.log.files();
    files.iter().any(|it| it.number > entry.position.file && it.restarts && kafka.source.has_reached(&it.start))
}
