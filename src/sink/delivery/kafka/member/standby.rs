//! Waiting for the lead, and staying ready for it meanwhile.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::board::{Membership, Note, Role};
use super::catch_up::CatchUp;
use super::inquiries::Inquiries;
use super::{Context, DoubtFile};
use crate::base::{Error, Peer, Result, Setback, Waiting};
use crate::log::SourceState;
use crate::sink::delivery::kafka::NAME;
use crate::sink::delivery::kafka::client::Client;
use crate::sink::delivery::kafka::cursor::StoredCursor;
use crate::sink::delivery::lag::Lag;

const TICK: Duration = Duration::from_millis(10);
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// A member that lags by more does not ask for the lead.
const MOST_LAG: Duration = Duration::from_secs(3);
/// A leader that lags so far behind a standby is asked to resign.
const MOST_LEAD: Duration = Duration::from_secs(6);
/// By then a leader that has died is out of the group.
const LONGEST_SESSION: Duration = Duration::from_secs(12);
const LONGEST_ELECTION: Duration = Duration::from_secs(90);

/// How long one side takes to get where the other has been.
#[derive(Default)]
struct Delay {
    goal: Option<(SourceState, Instant)>,
    /// How long the last goal has taken. `None` before the first is reached.
    last: Option<Duration>,
}

impl Delay {
    fn measure(&mut self, behind: &SourceState, ahead: &SourceState) -> Duration {
        if behind.has_reached(ahead) {
            (self.goal, self.last) = (None, Some(Duration::ZERO));
            return Duration::ZERO;
        }
        if let Some((_, since)) = self.goal.take_if(|(goal, _)| behind.has_reached(goal)) {
            self.last = Some(since.elapsed());
        }
        self.goal.get_or_insert_with(|| (ahead.clone(), Instant::now())).1.elapsed().max(self.last.unwrap_or_default())
    }
}

pub struct Standby<'a> {
    pub(super) context: &'a Context,
    pub(super) membership: &'a Membership,
    pub(super) lag: &'a Lag,
    pub doubts: DoubtFile,
    /// Made once there is something to pass.
    pub(super) catch_up: Option<CatchUp>,
    inquiries: Inquiries,
    learnt: Option<Arc<StoredCursor>>,
    behind_kafka: Delay,
    ahead_of_kafka: Delay,
    saved_at: Instant,
}

impl<'a> Standby<'a> {
    pub fn new(context: &'a Context, membership: &'a Membership, lag: &'a Lag) -> Result<Self> {
        let (inquiries, learnt, behind_kafka, ahead_of_kafka) = Default::default();
        let (doubts, catch_up, saved_at) = (DoubtFile::open(&context.log)?, None, Instant::now());
        Ok(Self {
            context,
            membership,
            lag,
            doubts,
            catch_up,
            inquiries,
            learnt,
            behind_kafka,
            ahead_of_kafka,
            saved_at,
        })
    }

    /// Comes before the election, which a member with another source must not disturb.
    pub fn meet(&mut self, last: Option<&StoredCursor>) -> Result<()> {
        let foreign = last.filter(|it| it.log_id != self.context.log.id());
        self.membership.board().status.can_take_over = foreign.is_none();
        foreign.map_or(Ok(()), |stored| self.doubts.learn(stored, self.context))
    }

    /// Returns false if the run has ended, and the leader has published all that it has read.
    pub fn await_lead(&mut self, not_before: Instant, client: &mut Client) -> Result<bool> {
        let (log, mut role, mut since) = (&self.context.log, Role::Candidate, Instant::now());
        let mut waiting = None;
        loop {
            let present = self.membership.role()?;
            if std::mem::replace(&mut role, present) != role {
                since = Instant::now();
                (role == Role::Standby).then(|| tracing::info!("standing by: another member publishes to Kafka"));
            }
            if role == Role::Leader && Instant::now() >= not_before {
                return Ok(true);
            } else if role == Role::Candidate && since.elapsed() >= LONGEST_ELECTION {
                return Err(Error::passing(Setback::KafkaAway, "the election of a leader does not end"));
            }
            let (is_closed, is_level) = (log.is_closed(), self.step(role == Role::Standby)?);
            if role == Role::Standby && since.elapsed() >= LONGEST_SESSION {
                log.hold_open(false);
                if is_closed && self.catch_up.as_ref().is_some_and(|it| it.cursor.position >= log.tip().position) {
                    return Ok(false);
                }
            }
            let complaint = self.membership.board().complaint.clone();
            match complaint.or((role == Role::Candidate).then(|| "the election of a leader".to_owned())) {
                Some(what) => waiting.get_or_insert_with(|| Waiting::on(Peer::Kafka, "")).describe(what),
                None => {
                    waiting = None;
                    client.stall.delivered();
                }
            }
            client.check()?;
            self.context.stop.sleep(if is_level { TICK } else { Duration::ZERO })?;
        }
    }

    /// Returns false if there is more to do at once.
    fn step(&mut self, is_standby: bool) -> Result<bool> {
        let (context, tip) = (self.context, self.context.log.tip());
        let (cursor, notes) = {
            let mut board = self.membership.board();
            (board.cursor.clone(), std::mem::take(&mut board.inbox))
        };
        let Some((stored, place)) = cursor.as_ref().and_then(|it| Some((it, it.place.as_ref()?))) else {
            return Ok(true);
        };
        let is_own = stored.log_id == context.log.id();
        if !is_own && self.learnt.replace(Arc::clone(stored)).is_none_or(|it| !Arc::ptr_eq(&it, stored)) {
            self.doubts.learn(stored, context)?;
            let news = self.compare_settings(stored).map(Note::Differs);
            self.membership.board().outbox.extend(news);
        }
        let lag = self.behind_kafka.measure(&tip.source, &place.source);
        let keeps_up = self.behind_kafka.last.is_some() && lag < MOST_LAG && !context.log.is_in_first_snapshot();
        {
            let status = &mut self.membership.board().status;
            (status.lag_seconds, status.can_take_over) = (lag.as_secs(), keeps_up || is_own);
        }
        if !is_standby {
            return Ok(true);
        }

        let catch_up = match &mut self.catch_up {
            Some(catch_up) => catch_up,
            none => none.insert(CatchUp::at(self.lag.cursor(), context)?),
        };
        let is_level = catch_up.pass(place, true, &mut self.doubts, context)?;
        self.inquiries.take_news(&mut self.doubts, context);
        if stored.settings.as_ref().is_some_and(|theirs| theirs.has_snapshot_rules_of(&context.settings)) {
            let answers =
                notes.into_iter().filter_map(|note| if let Note::Compared(it) = note { Some(it) } else { None });
            answers.for_each(|compared| self.inquiries.hear(compared, context));
        }
        let mut notes = self.inquiries.advance(catch_up.cursor.position, &mut self.doubts, context);
        if self.ahead_of_kafka.measure(&place.source, &tip.source) >= MOST_LEAD {
            let unpublished = std::mem::take(&mut self.ahead_of_kafka).goal.filter(|_| keeps_up);
            notes.extend(unpublished.map(|(state, _)| Note::Ahead(state)));
        }
        if self.saved_at.elapsed() >= SAVE_EVERY {
            self.save()?;
        }
        // Work that goes at the sink's pace must not wait with it.
        context.log.note_delivered(tip.position);
        let mut board = self.membership.board();
        board.status.tables_in_doubt = self.inquiries.count(&self.doubts);
        board.outbox.extend(notes);
        Ok(is_level)
    }

    /// Stores what is passed.
    pub fn save(&mut self) -> Result<()> {
        self.saved_at = Instant::now();
        self.doubts.save()?;
        let Some(cursor) = self.catch_up.as_ref().map(|it| it.cursor).filter(|it| *it > self.lag.cursor()) else {
            return Ok(());
        };
        self.lag.advance(cursor, 0);
        self.context.log.save_cursor(NAME, cursor)
    }

    /// Returns the keys that differ, if that is news.
    pub fn compare_settings(&self, stored: &StoredCursor) -> Option<Vec<String>> {
        let differing = stored.settings.as_ref().map(|it| it.differences(&self.context.settings)).unwrap_or_default();
        let known = std::mem::replace(&mut self.membership.board().status.differing_settings, differing.clone());
        Some(differing).filter(|it| *it != known && !it.is_empty()).inspect(|keys| {
            let keys = keys.join(", ");
            tracing::warn!(
                "the member that has published last has other settings, so events change at a take-over: {keys}"
            );
        })
    }
}
