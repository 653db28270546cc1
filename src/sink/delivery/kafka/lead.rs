//! One connection's time as the leader: its transactions, each with the cursor, and what it does between them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::ClientConfig;
use rdkafka::producer::Producer;

use super::COORDINATOR;
use super::client::Client;
use super::connection::route;
use super::cursor::{CursorTopic, StoredCursor, VERSION};
use super::member::{Beginning, Desk, DoubtFile, Membership, Recovery, Role, SharedContext, lead_changed};
use super::place::Place;
use super::resume::Tracker;
use super::topics::Topics;
use crate::base::{Result, crash, to_json};
use crate::catalog::TableName;
use crate::inspect::counted;
use crate::log::{Cursor, LogPosition, SourceState};
use crate::sink::model::output::{Destination, News, Record};

/// Changes that are not published move the cursor this often, so that standbys can pass them.
const MOVE_EVERY: Duration = Duration::from_secs(5);
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// Once standbys have had time to read them, the cursor names only the latest few disturbances.
const NAMED_FOR: Duration = Duration::from_secs(30);
const ALWAYS_NAMED: usize = 16;

pub(super) struct Terms {
    pub topic: CursorTopic,
    pub instance: u64,
    pub config: ClientConfig,
    pub longest_split: Duration,
}

pub(super) struct Lead {
    pub terms: Terms,
    context: SharedContext,
    membership: Membership,
    pub tracker: Tracker,
    /// When the open transaction began. `None` between transactions.
    pub opened_at: Option<Instant>,
    pub recovery: Option<Recovery>,
    pub passed_repairs: Vec<LogPosition>,
    doubts: DoubtFile,
    desk: Desk,
    /// Where the last cursor stood in the source, and when it was committed.
    committed: (SourceState, Instant),
    disturbed_at: Instant,
    saved_at: Instant,
}

impl Lead {
    pub const TEND_EVERY: Duration = Duration::from_millis(100);

    pub fn new(
        terms: Terms,
        context: &SharedContext,
        (membership, doubts): (&Membership, DoubtFile),
        beginning: &Beginning,
    ) -> Self {
        let now = Instant::now();
        Self {
            terms,
            context: Arc::clone(context),
            membership: membership.clone(),
            tracker: Tracker::new(&context.log, beginning.place.clone(), beginning.ahead.clone(), &context.stop),
            opened_at: None,
            recovery: None,
            passed_repairs: Vec::new(),
            doubts,
            desk: Desk::open(membership),
            committed: (SourceState::default(), now),
            disturbed_at: now,
            saved_at: now,
        }
    }

    /// Begins the recovery if one is needed, and commits the first cursor.
    pub fn claim(&mut self, beginning: &Beginning, topics: &mut Topics, client: &mut Client) -> Result<()> {
        let context = Arc::clone(&self.context);
        self.recovery = Recovery::begin(&context, &mut self.doubts, &self.terms.config, client)?;
        self.doubts.doubts.settings = Some(context.settings.clone());
        self.doubts.save()?;
        // Whoever leads next must not take these for right either.
        let disturbances = &mut self.tracker.place.disturbances;
        self.doubts.published(&context).for_each(|table| disturbances.add(table));
        self.doubts.doubts.is_for_all.then(|| disturbances.add_for_all());
        if let Some(recovery) = &mut self.recovery {
            let lost;
            (self.passed_repairs, lost) = recovery.passed_repairs(&self.doubts, beginning.cursor)?;
            recovery.is_after_loss = beginning.is_after_loss;
            let unknown = if beginning.has_gap { recovery.tables().cloned().collect() } else { lost };
            self.send_notices(&unknown, topics, client)?;
        }
        context.log.hold_open(self.recovery.is_some());
        self.commit(beginning.cursor, topics, client)
    }

    #[inline]
    pub fn open(&mut self, client: &mut Client) -> Result<()> {
        if self.opened_at.is_none() {
            client.persist("beginning a transaction", COORDINATOR, |producer, _| producer.begin_transaction())?;
            self.opened_at = Some(Instant::now());
            crash::point("kafka-after-begin");
        }
        Ok(())
    }

    fn send(&mut self, record: &Record<'_>, topics: &mut Topics, client: &mut Client) -> Result<()> {
        let route = route(record, topics, client)?;
        self.open(client).and_then(|()| client.produce(route, record))
    }

    fn send_notices(&mut self, tables: &[TableName], topics: &mut Topics, client: &mut Client) -> Result<()> {
        tables.iter().try_for_each(|table| {
            let (topic, notice) = self.context.read_back.notice(table, &self.tracker.source().position);
            self.send(&Record::new(&Destination::new(topic, None), None, &notice).in_slot(0), topics, client)
        })
    }

    pub fn commit(&mut self, cursor: Cursor, topics: &mut Topics, client: &mut Client) -> Result<()> {
        if self.tracker.has_lost_transactions && !self.doubts.doubts.is_for_all {
            self.doubts.doubts.is_for_all = true;
            self.doubts.save()?;
            self.tracker.place.disturbances.add_for_all();
        }
        if self.disturbed_at.elapsed() >= NAMED_FOR {
            self.tracker.place.disturbances.keep_latest(ALWAYS_NAMED);
        }
        self.open(client)?;
        let (source, log_id) = (self.tracker.source().clone(), self.context.log.id().to_owned());
        let stored = StoredCursor {
            version: VERSION,
            log_id,
            cursor,
            instance: self.terms.instance,
            place: Some(Place { source: source.clone(), ..self.tracker.place.clone() }),
            stream: self.doubts.doubts.stream,
            settings: Some(self.context.settings.clone()),
        };
        let (destination, value) = (&self.terms.topic.destination, to_json(&stored)?);
        let route = topics.route(destination, client)?;
        client.produce(route, &Record::new(destination, Some(stored.log_id.as_bytes()), &value).in_slot(0))?;
        client.flush()?;
        crash::point("kafka-before-commit");
        let awaited = "the commit of a transaction; if this lasts, check the broker that coordinates it";
        client.persist("committing", awaited, |producer, timeout| producer.commit_transaction(timeout))?;
        crash::point("kafka-after-commit");
        (self.opened_at, self.committed) = (None, (source, Instant::now()));
        self.doubts.doubts.disturbances = self.tracker.place.disturbances.count;
        Ok(())
    }

    pub fn hear(&mut self, news: &News<'_>) {
        if let News::Doubt(table) = news {
            self.tracker.place.disturbances.add(table);
            self.disturbed_at = Instant::now();
        }
        self.recovery.iter_mut().for_each(|recovery| recovery.hear(news));
    }

    pub fn may_hold_unread_rows(&self) -> bool {
        self.recovery.is_some() || self.doubts.doubts.is_for_all || self.tracker.place.is_of_restored_log
    }

    pub fn tend(&mut self, cursor: Cursor, topics: &mut Topics, client: &mut Client) -> Result<u64> {
        self.desk.serve(&self.membership, cursor.position, &self.doubts, &self.context);
        if self.membership.role()? == Role::Standby {
            return Err(lead_changed("another member has the lead"));
        }
        let (source, at) = &self.committed;
        if self.tracker.has_lost_transactions || (at.elapsed() >= MOVE_EVERY && source != self.tracker.source()) {
            self.commit(cursor, topics, client)?;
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
            Some(recovery) => self.end_recovery(recovery, cursor, topics, client),
            None => Ok(0),
        }
    }

    fn end_recovery(
        &mut self,
        mut recovery: Recovery,
        cursor: Cursor,
        topics: &mut Topics,
        client: &mut Client,
    ) -> Result<u64> {
        let (position, config) = (self.tracker.place.source.position.clone(), self.terms.config.clone());
        recovery.tables().for_each(|table| self.hear(&News::Doubt(table)));
        let swept = recovery.sweep(&position, (&config, client), |records, client| {
            records.iter().try_for_each(|record| self.send(record, topics, client))?;
            crash::point("kafka-sweeping");
            self.commit(cursor, topics, client)
        })?;
        self.send_notices(&swept.unknown, topics, client)?;
        self.commit(cursor, topics, client)?;
        swept.settled.iter().for_each(|table| _ = self.doubts.doubts.tables.remove(table));
        self.doubts.save()?;
        tracing::info!("{} checked against what Kafka holds", counted(swept.settled.len(), "table"));
        self.context.log.hold_open(false);
        Ok(swept.records)
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        // Without this, the next take-over only checks more tables than it need.
        let _ = self.doubts.save();
    }
}
