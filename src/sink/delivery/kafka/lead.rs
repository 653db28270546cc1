//! One connection's time as the leader: its transactions, each with the cursor, and what it does between them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::producer::Producer;

use super::Cluster;
use super::client::Client;
use super::cursor::{StoredCursor, VERSION};
use super::member::{Beginning, Desk, DoubtFile, Membership, Recovery, Role, SharedContext, lead_changed};
use super::place::Place;
use super::resume::Tracker;
use crate::base::{Result, crash, to_json};
use crate::catalog::TableName;
use crate::inspect::counted;
use crate::log::{Cursor, LogPosition, SourceState};
use crate::sink::model::output::{Bookmark, Destination, News, Output, Pace, Record};

/// Changes that are not published move the cursor this often, so that standbys can pass them.
const MOVE_EVERY: Duration = Duration::from_secs(5);
const TEND_EVERY: Duration = Duration::from_millis(100);
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// Once standbys have had time to read them, the cursor names only the latest few disturbances.
const NAMED_FOR: Duration = Duration::from_secs(30);
const ALWAYS_NAMED: usize = 16;

/// The output for exactly-once delivery. Dropping it aborts an open transaction.
pub(super) struct Lead {
    pub client: Client,
    cursor_topic: Destination,
    instance: u64,
    pace: Pace,
    context: SharedContext,
    membership: Membership,
    pub tracker: Tracker,
    recovery: Option<Recovery>,
    passed_repairs: Vec<LogPosition>,
    doubts: DoubtFile,
    desk: Desk,
    /// Where the last cursor stood in the source, and when it was committed.
    committed: (SourceState, Instant),
    disturbed_at: Instant,
    saved_at: Instant,
}

impl Lead {
    /// Begins the recovery if one is needed, and commits the first cursor.
    pub fn claim(
        cluster: &Cluster,
        context: &SharedContext,
        client: Client,
        cursor_topic: Destination,
        doubts: DoubtFile,
        beginning: Beginning,
    ) -> Result<Self> {
        let (now, split) = (Instant::now(), cluster.settings.longest_split() / (1 << cluster.stall.halvings()));
        let (caught_up, behind) = (cluster.settings.commit_interval.0, Duration::from_millis(500).min(split));
        let mut lead = Self {
            client,
            cursor_topic,
            instance: cluster.instance,
            pace: Pace { caught_up, behind: behind.max(caught_up), split, idle: TEND_EVERY, is_atomic: true },
            context: Arc::clone(context),
            membership: cluster.membership.clone(),
            tracker: Tracker::new(&context.log, beginning.place, beginning.ahead, &context.stop),
            recovery: None,
            passed_repairs: Vec::new(),
            doubts,
            desk: Desk::open(&cluster.membership),
            committed: (SourceState::default(), now),
            disturbed_at: now,
            saved_at: now,
        };
        lead.recovery = Recovery::begin(context, &mut lead.doubts, &mut lead.client)?;
        lead.doubts.doubts.settings = Some(context.settings.clone());
        lead.doubts.save()?;
        // Whoever leads next must not take these for right either.
        let disturbances = &mut lead.tracker.place.disturbances;
        lead.doubts.published(context).for_each(|table| disturbances.add(table));
        lead.doubts.doubts.is_for_all.then(|| disturbances.add_for_all());
        if let Some(recovery) = &mut lead.recovery {
            let lost;
            (lead.passed_repairs, lost) = recovery.passed_repairs(&lead.doubts, beginning.cursor)?;
            let unknown = if beginning.has_gap { recovery.tables().cloned().collect() } else { lost };
            lead.send_notices(&unknown)?;
        }
        context.log.hold_open(lead.recovery.is_some());
        lead.commit_cursor(beginning.cursor).map(|()| lead)
    }

    fn send_notices(&mut self, tables: &[TableName]) -> Result<()> {
        tables.iter().try_for_each(|table| {
            let (topic, notice) = self.context.read_back.notice(table, &self.tracker.source().position);
            self.client.produce(&Record::new(&Destination::new(topic, None), None, &notice).in_slot(0))
        })
    }

    pub fn commit_cursor(&mut self, cursor: Cursor) -> Result<()> {
        if self.tracker.has_lost_transactions && !self.doubts.doubts.is_for_all {
            self.doubts.doubts.is_for_all = true;
            self.doubts.save()?;
            self.tracker.place.disturbances.add_for_all();
        }
        if self.disturbed_at.elapsed() >= NAMED_FOR {
            self.tracker.place.disturbances.keep_latest(ALWAYS_NAMED);
        }
        let (source, log_id) = (self.tracker.source().clone(), self.context.log.id().to_owned());
        let stored = StoredCursor {
            version: VERSION,
            log_id,
            cursor,
            instance: self.instance,
            place: Some(Place { source: source.clone(), ..self.tracker.place.clone() }),
            stream: self.doubts.doubts.stream,
            settings: Some(self.context.settings.clone()),
        };
        let (key, value) = (stored.log_id.as_bytes(), to_json(&stored)?);
        self.client.produce(&Record::new(&self.cursor_topic, Some(key), &value).in_slot(0))?;
        self.client.flush()?;
        crash::point("kafka-before-commit");
        let awaited = "the commit of a transaction; if this lasts, check the broker that coordinates it";
        self.client.persist("committing", awaited, |producer, timeout| producer.commit_transaction(timeout))?;
        crash::point("kafka-after-commit");
        (self.client.opened_at, self.committed) = (None, (source, Instant::now()));
        self.doubts.doubts.disturbances = self.tracker.place.disturbances.count;
        Ok(())
    }

    fn end_recovery(&mut self, mut recovery: Recovery, cursor: Cursor) -> Result<u64> {
        recovery.tables().for_each(|table| self.hear(News::Doubt(table)));
        let swept = recovery.sweep(self, cursor)?;
        self.send_notices(&swept.unknown)?;
        self.commit_cursor(cursor)?;
        swept.settled.iter().for_each(|table| _ = self.doubts.doubts.tables.remove(table));
        self.doubts.save()?;
        tracing::info!("{} checked against what Kafka holds", counted(swept.settled.len(), "table"));
        self.context.log.hold_open(false);
        Ok(swept.records)
    }
}

impl Output for Lead {
    fn pace(&self) -> Pace {
        self.pace
    }

    fn send(&mut self, record: Record<'_>) -> Result<()> {
        let is_news = self.recovery.as_mut().map_or(Ok(true), |recovery| recovery.admits(&record))?;
        if is_news { self.client.send(record) } else { Ok(()) }
    }

    fn commit(&mut self, cursor: Cursor) -> Result<()> {
        let (opened_at, longest_split) = (self.client.opened_at, self.client.settings.longest_split());
        self.commit_cursor(cursor)?;
        if opened_at.is_some_and(|at| at.elapsed() < longest_split) {
            self.pace.split = longest_split.min(self.pace.split * 2);
        }
        self.client.stall.delivered();
        Ok(())
    }

    fn register(&mut self, subject: &str, schema: &str) -> Result<u32> {
        self.client.register(subject, schema)
    }

    fn bookmark(&mut self) -> Option<&mut dyn Bookmark> {
        Some(&mut self.tracker)
    }

    fn take_passed_repairs(&mut self) -> Vec<LogPosition> {
        std::mem::take(&mut self.passed_repairs)
    }

    fn hear(&mut self, news: News<'_>) {
        if let News::Doubt(table) = news {
            self.tracker.place.disturbances.add(table);
            self.disturbed_at = Instant::now();
        }
        self.recovery.iter_mut().for_each(|recovery| recovery.hear(&news));
    }

    fn may_hold_unread_rows(&self) -> bool {
        self.recovery.is_some() || self.doubts.doubts.is_for_all || self.tracker.place.is_of_restored_log
    }

    fn tend(&mut self, cursor: Cursor) -> Result<u64> {
        self.desk.serve(&self.membership, cursor.position, &self.doubts, &self.context);
        if self.membership.role()? == Role::Standby {
            return Err(lead_changed("another member has the lead"));
        }
        let (source, at) = &self.committed;
        if self.tracker.has_lost_transactions || (at.elapsed() >= MOVE_EVERY && source != self.tracker.source()) {
            self.commit_cursor(cursor)?;
        }
        if self.tracker.has_lost_transactions {
            self.context.log.hold_open(true);
            return Err(lead_changed("connecting again, to check all tables against what Kafka holds"));
        }
        if self.saved_at.elapsed() >= SAVE_EVERY {
            self.saved_at = Instant::now();
            self.doubts.save()?;
        }
        match self.recovery.take_if(|recovery| recovery.advance(cursor.position)) {
            Some(recovery) => self.end_recovery(recovery, cursor),
            None => Ok(0),
        }
    }

    fn keep_alive(&mut self) -> Result<()> {
        self.client.keep_alive()
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        // An open transaction would hold up consumers of its topics until it timed out.
        if self.client.opened_at.is_some() {
            self.client.stall.count_lost_transaction();
            self.client.abort();
        }
        // Without this, the next take-over only checks more tables than it need.
        let _ = self.doubts.save();
    }
}
