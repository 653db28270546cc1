//! Finding where a new leader goes on, once it has fenced all others and read the name's last cursor.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::board::Role;
use super::catch_up::CatchUp;
use super::{Standby, lead_changed};
use crate::base::{Peer, Result, Waiting};
use crate::log::{Cursor, Detail, LogPosition, SourceState};
use crate::sink::delivery::kafka::cursor::{StoredCursor, VERSION};
use crate::sink::delivery::kafka::place::{Place, is_batch_for_sinks, name_of};
use crate::sink::delivery::kafka::resume::warn_of_lost_transactions;
use crate::sink::delivery::skimmer::Skimmer;

const TICK: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Beginning {
    pub cursor: Cursor,
    /// Its `source` is the log's at `cursor`.
    pub place: Place,
    /// Where Kafka stands, if the log has not reached that at `cursor`.
    pub ahead: Option<SourceState>,
    /// The log begins after Kafka's place, so the changes between the two are not known.
    pub has_gap: bool,
}

impl Standby<'_> {
    /// `first_tip` is where the log ended before this process added to it. `None` if the run has ended with its log
    /// still behind Kafka.
    pub fn take_over(&mut self, stored: Option<StoredCursor>, first_tip: LogPosition) -> Result<Option<Beginning>> {
        self.save()?;
        let (context, known) = (self.context, self.lag.cursor());
        if let Some(stored) = stored.as_ref().filter(|it| it.log_id == context.log.id())
            && let Some(beginning) = self.go_on_with_own(stored, first_tip)?
        {
            let doubts = &mut self.doubts.doubts;
            (doubts.stream, doubts.disturbances) = (stored.stream, beginning.place.disturbances.count);
            return Ok(Some(beginning));
        }
        let mut catch_up = self.catch_up.take().map_or_else(|| CatchUp::at(known, context), Ok)?;
        if let Some(stored) = &stored {
            self.doubts.learn(stored, context)?;
            self.doubts.doubts.is_for_all |= stored.version < VERSION;
            self.compare_settings(stored);
        }
        let Some(kafka) = stored.and_then(|stored| stored.place) else {
            let mut place = Place { source: catch_up.source, ..Place::default() };
            place.disturbances.count = self.doubts.doubts.disturbances;
            return Ok(Some(Beginning { cursor: known, place, ..Beginning::default() }));
        };
        let is_usable = self.catch_up_with(&kafka, &mut catch_up)?;
        let (cursor, source, next) = (catch_up.cursor, catch_up.source.clone(), catch_up.next.take());
        self.catch_up = Some(catch_up);
        self.save()?;
        let mut beginning = Beginning { cursor, ..Beginning::default() };
        match next.as_ref().map(|entry| (&entry.note.detail, entry.position.file)) {
            _ if !is_usable => return Ok(None),
            _ if source.has_reached(&kafka.source) => {}
            Some((Detail::Restart(restart), file)) => {
                beginning.has_gap = file == 1 && !kafka.source.has_reached(&restart.state);
                let is_after_loss = file == 1 && !restart.state.has_reached(&kafka.source);
                context.is_after_loss.fetch_or(is_after_loss, Ordering::Relaxed);
                beginning.ahead = Some(kafka.source.clone());
            }
            Some(_) if source.origin.resume_by_gtid => beginning.ahead = Some(kafka.source.clone()),
            _ => {
                warn_of_lost_transactions(&kafka.source);
                self.doubts.doubts.is_for_all = true;
            }
        }
        Ok(Some(Beginning { place: Place { source, ..kafka }, ..beginning }))
    }

    /// `None` if the cursor is from a later state of this data directory, of which this is a copy.
    fn go_on_with_own(&self, stored: &StoredCursor, first_tip: LogPosition) -> Result<Option<Beginning>> {
        let (context, known, cursor) = (self.context, self.lag.cursor(), stored.cursor);
        let (mut skimmer, mut last_batch) = (Skimmer::at(&context.log, known.position, &context.stop)?, None);
        let at_known = skimmer.source.clone();
        let fits = skimmer.advance(cursor.position, &context.stop, |entry| {
            last_batch = is_batch_for_sinks(entry).then(|| name_of(entry)).or(last_batch.take());
        })?;
        let begin = |cursor, place| Ok(Some(Beginning { cursor, place, ..Beginning::default() }));
        match stored.place.clone() {
            // The log's position is all that the earliest cursors have.
            None if fits && cursor.position <= first_tip => {
                begin(cursor.max(known), Place { source: skimmer.source, ..Place::default() })
            }
            None if cursor <= known => begin(known, Place { source: at_known, ..Place::default() }),
            None => {
                tracing::warn!(
                    "Kafka's cursor, {}, has no source position and is not of this log, which must be an older copy: all \
                     that was published since the copy is repeated",
                    cursor.position
                );
                Ok(None)
            }
            // `place.split` says how much of the next entry Kafka has, and of which one.
            Some(place)
                if fits
                    && skimmer.source == place.source
                    && last_batch.is_none_or(|it| place.batches.contains(&it)) =>
            {
                begin(known.max(Cursor::at(cursor.position)), place)
            }
            Some(place) if cursor.position <= known.position && at_known.has_reached(&place.source) => {
                begin(known, Place { source: at_known, ..place })
            }
            Some(place) => {
                let position = place.source.position;
                tracing::warn!("the data directory is an older copy: Kafka has the changes up to {position} already");
                Ok(None)
            }
        }
    }

    /// Passes what Kafka has, and waits for the log to get that far. Returns false if the run ends before it does.
    fn catch_up_with(&mut self, kafka: &Place, catch_up: &mut CatchUp) -> Result<bool> {
        let (context, mut waiting) = (self.context, None);
        loop {
            let has_ended = context.log.has_caught_up();
            if !catch_up.pass(kafka, false, &mut self.doubts, context)? {
                continue;
            }
            let (ours, theirs) = (&catch_up.source, &kafka.source);
            let is_rewound =
                ours.origin.is_same_server(&theirs.origin) && ours.origin.file_created > theirs.origin.file_created;
            if catch_up.next.is_some() || ours.has_reached(theirs) || is_rewound {
                return Ok(true);
            } else if has_ended {
                tracing::warn!(
                    "nothing is published: Kafka has changes up to {}, and the source has not",
                    theirs.position
                );
                return Ok(false);
            } else if self.membership.role()? == Role::Standby {
                return Err(lead_changed("another member has the lead"));
            }
            self.membership.resign_if_asked(&context.log);
            let what = || format!("the log to reach {}, up to which Kafka has the changes", theirs.position);
            waiting.get_or_insert_with(|| Waiting::on(Peer::Source, what()));
            context.log.note_delivered(context.log.tip().position);
            context.stop.sleep(TICK)?;
        }
    }
}
