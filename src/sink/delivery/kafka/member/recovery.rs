//! Making consumers right for the tables that a new leader has doubts about.
//!
//! It reads their topics, and has each table published again. A row that the topic holds as it is does not go out a second
//! time. A key that the topic holds, and that the log has not had by the end, is deleted.

mod sweep;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError};
use std::time::{Duration, Instant};

use rdkafka::{Message, Offset};

use super::holdings::{Held, Holdings, RowId, SINCE, row_id};
use super::{DoubtFile, SharedContext};
use crate::base::{Kind, Peer, Result, Waiting};
use crate::catalog::{Table, TableName};
use crate::inspect::counted;
use crate::log::{Cursor, LogPosition, PartRole};
use crate::sink::delivery::kafka::NAME;
use crate::sink::delivery::kafka::client::Client;
use crate::sink::delivery::kafka::reader::TopicReader;
use crate::sink::delivery::skimmer::Skimmer;
use crate::sink::model::output::{News, Record, RowKind};
use crate::sink::model::read_back::{Owner, ReadRecord};
use crate::sink::model::settings::Mode;

const TICK: Duration = Duration::from_millis(100);
/// DDL can spoil a snapshot, and a table that cannot be read gets none.
const MOST_SNAPSHOTS: u32 = 4;
/// In place of a table's number: for a row that is not being recovered, and for one that may be.
const OF_OTHER: u32 = u32::MAX;
const OF_ANY: u32 = u32::MAX - 1;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Unread,
    /// A snapshot of this version has begun since the topic was read.
    Begun(u64),
    Read,
}

#[derive(Default)]
struct TableCheck {
    number: u32,
    stage: Stage,
    snapshots: u32,
    reply: Option<Receiver<Result<()>>>,
    /// A snapshot that is asked for mends neither the shadow nor the ledger's deletes, so a comparison follows it.
    comparison: Option<Receiver<LogPosition>>,
    is_compared: bool,
}

struct Topic {
    number: u32,
    tables: Vec<TableName>,
    is_unreadable: bool,
}

pub struct Recovery {
    context: SharedContext,
    holdings: Holdings,
    tables: BTreeMap<TableName, TableCheck>,
    topics: BTreeMap<String, Topic>,
    kind: RowKind,
    /// A delete that is sent takes its tombstone along.
    last_sent: Option<RowId>,
    /// The log's end when the last snapshot that was asked for had ended.
    awaited: Option<LogPosition>,
    ask_at: Instant,
}

impl Recovery {
    /// `None` if no published table is in doubt, or the main loop has ended.
    pub fn begin(context: &SharedContext, doubts: &mut DoubtFile, client: &mut Client) -> Result<Option<Self>> {
        if context.mode == Mode::CascadesOnly {
            (doubts.doubts.is_for_all, doubts.doubts.tables) = Default::default();
        }
        if !doubts.doubts.is_for_all && doubts.published(context).next().is_none() {
            return Ok(None);
        }
        let Some(catalog) = catalog(context)? else { return Ok(None) };
        doubts.resolve(&catalog, context);
        let (mut tables, mut topics) = (BTreeMap::new(), BTreeMap::<String, Topic>::new());
        let is_in_doubt =
            |it: &&Arc<Table>| doubts.doubts.tables.contains_key(&it.name) && context.selection.publishes_version(it);
        for (number, table) in (0..).zip(catalog.iter().filter(is_in_doubt)) {
            tables.insert(table.name.clone(), TableCheck { number, is_compared: true, ..TableCheck::default() });
            let topic = Topic { number, tables: Vec::new(), is_unreadable: false };
            topics.entry(context.read_back.topic_of(table)).or_insert(topic).tables.push(table.name.clone());
        }
        if tables.is_empty() {
            return Ok(None);
        }
        tracing::info!("checking {} against what Kafka holds", counted(tables.len(), "table"));
        let mut this = Self {
            context: Arc::clone(context),
            holdings: Holdings::new(&context.scratch, context.memory_bytes)?,
            tables,
            topics,
            kind: RowKind::Logged,
            last_sent: None,
            awaited: None,
            ask_at: Instant::now(),
        };
        let _waiting = Waiting::on(Peer::Kafka, "the topics of the tables in doubt to be read");
        for name in Vec::from_iter(this.topics.keys().cloned()) {
            let partitions @ 1.. = client.count_partitions(&name)? else { continue };
            let mut reader = TopicReader::open(&name, partitions, Offset::Beginning, client)?;
            match this.read_topic(&name, &mut reader, client) {
                Err(_) if reader.is_denied => {
                    tracing::warn!(
                        "rows that are gone cannot be found in the topic {name}: grant fkrelay's Kafka user Read on it"
                    );
                    this.topics.entry(name).and_modify(|topic| topic.is_unreadable = true);
                }
                outcome => outcome?,
            }
        }
        Ok(Some(this))
    }

    pub fn tables(&self) -> impl Iterator<Item = &TableName> {
        self.tables.keys()
    }

    fn read_topic(&mut self, name: &str, reader: &mut TopicReader, client: &mut Client) -> Result<()> {
        let topic = &self.topics[name];
        while let Some(message) = reader.next(client)? {
            let Some(read) = self.context.read_back.read(message.key(), message.payload()) else { continue };
            let Some(key) = read.key else {
                count_keyless(&mut self.holdings, topic.number, &read)?;
                continue;
            };
            let number = |table: &TableName| self.tables.get(table).map_or(OF_OTHER, |check| check.number);
            let table = match &read.owner {
                Owner::Table(table) => number(table),
                Owner::Topic => number(&topic.tables[0]),
                Owner::Other => OF_OTHER,
                Owner::Unknown => OF_ANY,
            };
            let time = message.timestamp().to_millis().unwrap_or(0).max(0) as u64;
            let held = Held { time, row: read.after, table, is_in_log: false };
            self.holdings.put(&row_id(topic.number, key), message.partition() as u32, held)?;
        }
        Ok(())
    }

    /// The entries before `cursor` with repairs that were passed over, and the tables for which retention has removed some.
    pub fn passed_repairs(&self, doubts: &DoubtFile, cursor: Cursor) -> Result<(Vec<LogPosition>, Vec<TableName>)> {
        let (log, stop) = (&self.context.log, &self.context.stop);
        let first_of = |table: &TableName| doubts.doubts.tables.get(table).copied().flatten();
        let oldest = LogPosition::start_of(log.files().first().map_or(1, |file| file.number));
        let lost = self.tables().filter(|it| first_of(it).is_some_and(|first| first < oldest)).cloned().collect();
        let Some(start) = self.tables().filter_map(first_of).min().map(|it| it.max(oldest)) else {
            return Ok((Vec::new(), lost));
        };
        log.pin(NAME, start.min(cursor.position));
        let (mut skimmer, mut entries) = (Skimmer::at(log, start, stop)?, Vec::new());
        while let Some(entry) = skimmer.next_entry(stop)?.filter(|entry| entry.position < cursor.position) {
            let parts = entry.note.batch().into_iter().flat_map(|batch| &batch.parts);
            for part in parts.filter(|part| part.role != PartRole::Snapshot && part.has_news_for(NAME)) {
                if first_of(&log.table(part.version)?.name).is_some_and(|first| first <= entry.position) {
                    entries.push(entry.position);
                    break;
                }
            }
        }
        Ok((entries, lost))
    }

    pub fn hear(&mut self, news: &News<'_>) {
        let table = match *news {
            News::Rows(kind) => return self.kind = kind,
            News::Doubt(_) => return,
            News::SnapshotBegins(table) | News::SnapshotEnds(table) | News::SnapshotFallsShort(table) => table,
        };
        let Some(TableCheck { stage, .. }) = self.tables.get_mut(&table.name) else { return };
        *stage = match (news, *stage) {
            (News::SnapshotFallsShort(_), _) => Stage::Unread,
            (_, Stage::Read) => Stage::Read,
            (News::SnapshotBegins(_), _) => Stage::Begun(table.version),
            (_, stage) if stage == Stage::Begun(table.version) => Stage::Read,
            _ => Stage::Unread,
        };
    }

    /// Whether the record is news to consumers.
    pub fn admits(&mut self, record: &Record<'_>) -> Result<bool> {
        let (kind, topic) = (self.kind, self.topics.get(&record.destination.topic).map(|topic| topic.number));
        let read = topic.and_then(|_| self.context.read_back.read(record.key, record.value));
        let Some((topic, read)) = topic.zip(read) else { return Ok(kind != RowKind::Repeated) };
        let mut check = record.destination.table.as_ref().and_then(|table| self.tables.get_mut(table));
        // Only a snapshot can tell whether such a row is still there.
        if let Some(check) = check.as_mut().filter(|it| kind == RowKind::Unread && it.stage == Stage::Read) {
            check.stage = Stage::Unread;
        }
        let (has_snapshots, check) = (self.context.mode == Mode::All, check.map(|it| (it.number, it.stage)));
        let Some(id) = read.key.map(|key| row_id(topic, key)) else {
            return match (kind, check, read.after) {
                // The rest of a snapshot would use up the counts that the whole one needs.
                (RowKind::Repeated, ..) | (RowKind::Snapshot, Some((_, Stage::Unread)), _) => Ok(false),
                (RowKind::Snapshot, Some(_), Some(row)) => {
                    Ok(self.holdings.count(topic, row, -1)? == 0 && has_snapshots)
                }
                _ => count_keyless(&mut self.holdings, topic, &read).map(|()| true),
            };
        };
        let follows_delete = record.value.is_none() && self.last_sent == Some(id);
        let admits = match kind {
            RowKind::Logged | RowKind::Unread => true,
            // The topic's last record for a key is newer, and the end of the snapshot settles that key.
            RowKind::Repeated => check.is_some() && (follows_delete || self.holdings.get(&id)?.is_none()),
            _ if check.is_none() || follows_delete => true,
            _ => self
                .holdings
                .get(&id)?
                .map_or(kind != RowKind::Snapshot || has_snapshots, |held| held.row != read.after),
        };
        if admits || kind != RowKind::Repeated {
            let (row, table) = (read.after.filter(|_| kind != RowKind::Repeated), check.map_or(OF_OTHER, |it| it.0));
            self.holdings.put(&id, SINCE, Held { time: u64::MAX, row, table, is_in_log: kind != RowKind::Unread })?;
        }
        self.last_sent = admits.then_some(id);
        Ok(admits)
    }

    /// Asks for the snapshots that are missing. Returns true once Kafka has had all that it is going to get of them.
    pub fn advance(&mut self, delivered: LogPosition) -> bool {
        let log = &self.context.log;
        for (name, check) in &mut self.tables {
            match check.reply.as_ref().map(Receiver::try_recv) {
                None | Some(Err(TryRecvError::Empty)) => continue,
                Some(Ok(Ok(()))) => (check.snapshots, check.is_compared) = (check.snapshots + 1, false),
                Some(Ok(Err(error))) if error.kind() != Kind::Connection => {
                    tracing::warn!("{name} cannot be checked against its topic: {}", error.cause());
                    check.snapshots = MOST_SNAPSHOTS;
                }
                // The main loop is busy with the table, has no source, or has begun anew.
                Some(_) => self.ask_at = Instant::now() + 5 * TICK,
            }
            (check.reply, self.awaited) = (None, None);
        }
        for (name, check) in self.tables.iter_mut().filter(|(_, it)| !it.is_compared && it.stage == Stage::Read) {
            match check.comparison.get_or_insert_with(|| self.context.relay.compare(name.clone())).try_recv() {
                Err(TryRecvError::Empty) => {}
                answer => (check.comparison, check.is_compared, self.awaited) = (None, answer.is_ok(), None),
            }
        }
        let is_busy = |it: &TableCheck| it.reply.is_some() || (!it.is_compared && it.stage == Stage::Read);
        if log.is_in_first_snapshot() || self.tables.values().any(is_busy) {
            return false;
        }
        if delivered < *self.awaited.get_or_insert_with(|| log.tip().position) || Instant::now() < self.ask_at {
            return false;
        }
        let mut is_done = true;
        for (name, check) in
            self.tables.iter_mut().filter(|(_, it)| it.stage != Stage::Read && it.snapshots < MOST_SNAPSHOTS)
        {
            (check.reply, is_done) = (Some(self.context.relay.snapshot(name.clone(), None)), false);
        }
        is_done
    }
}

fn count_keyless(holdings: &mut Holdings, topic: u32, read: &ReadRecord<'_>) -> Result<()> {
    let changes = [(read.before, -1), (read.after, 1)].into_iter().filter_map(|(row, change)| Some((row?, change)));
    changes.into_iter().try_for_each(|(row, change)| holdings.count(topic, row, change).map(drop))
}

/// `None` if the main loop has ended.
fn catalog(context: &SharedContext) -> Result<Option<Vec<Arc<Table>>>> {
    let (mut reply, _waiting) = (context.relay.tables(), Waiting::on(Peer::Source, "the main loop to name its tables"));
    while !context.log.is_closed() {
        match reply.recv_timeout(TICK) {
            Ok(tables) => return Ok(Some(tables)),
            Err(RecvTimeoutError::Timeout) => context.stop.check()?,
            Err(RecvTimeoutError::Disconnected) => {
                context.stop.sleep(TICK)?;
                reply = context.relay.tables();
            }
        }
    }
    Ok(None)
}
