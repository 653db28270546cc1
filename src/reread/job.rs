//! The stream's side of one reading.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use super::completion::Completion;
use super::hand_in::{Delivery, HandIn};
use super::needs::{Plan, Reason};
use super::order::Order;
use super::report::Report;
use super::worker::{Message, Results, Scope, Signals, Worker};
use crate::base::{Error, Kind, Result, Setback, Stop, threads};
use crate::binlog::SourcePosition;
use crate::catalog::{Dialect, Table, TableName};
use crate::log::LogWriter;
use crate::source::{Source, View};
use crate::state::{Load, State};

/// How a reading ended.
pub(super) enum Ending {
    /// The reading has put these tables right.
    Mended(Vec<Arc<Table>>),
    Verified(Report, Vec<TableName>),
    NothingToRead,
    TooLarge(TableName, u64),
    Failed(Error),
}

enum Stage {
    /// The worker has not told its position yet.
    Starting,
    /// The stream has not got to that position yet.
    Ahead(Box<View>),
    /// The worker has its orders.
    Working(SourcePosition),
    HandingIn(Box<HandIn>),
    /// Frozen tables are being completed. The flag says whether a table that is not among them has rows for the sink.
    Completing(Box<Completion>, bool),
    Ended(Option<Ending>),
}

/// A table whose changes are being recorded for the reading.
struct Recorded {
    recording: u64,
    load: Option<Load>,
    holds_cascades: bool,
}

/// One reading in one transaction, from its worker's start until its results are in. Dropping it ends the worker.
pub(super) struct Job {
    pub reason: Reason,
    /// The tables that it may read.
    pub names: BTreeSet<TableName>,
    locked: Vec<TableName>,
    stage: Stage,
    /// The tables whose changes are being recorded, by version.
    recorded: BTreeMap<u64, Recorded>,
    /// Where the last DDL on each table ended, since the job began.
    redefined: BTreeMap<TableName, SourcePosition>,
    messages: Receiver<Message>,
    orders: Sender<Vec<Order>>,
    signals: Arc<Signals>,
    cancel: Stop,
}

impl Job {
    pub fn start(
        reason: Reason,
        scope: Scope,
        state: &State,
        source: &Source,
        dialect: Arc<Dialect>,
        scratch: &Path,
    ) -> Result<Self> {
        let names: BTreeSet<TableName> = match &scope {
            Scope::Tables { names, .. } => names.iter().cloned().collect(),
            Scope::Spare { candidates, .. } => candidates.iter().map(|(_, name)| name.clone()).collect(),
            Scope::Verify(names) => names.clone(),
        };
        let ((tell, messages), (orders, take_orders)) = (mpsc::channel(), mpsc::channel());
        let (cancel, signals) = (Stop::default(), Arc::<Signals>::default());
        let workshop = state.shadow.workshop(&cancel);
        let tables = names.iter().filter_map(|name| state.catalog.table(name));
        let worker = Worker {
            thinned: tables.filter(|table| table.left_out().next().is_some()).cloned().collect(),
            source: source.until(&cancel),
            dialect,
            scratch: scratch.to_owned(),
            stop: cancel.clone(),
            messages: tell,
            signals: Arc::clone(&signals),
        };
        threads::spawn("reread", move || {
            worker.run(scope, workshop, &take_orders);
            Ok(())
        })?;
        Ok(Self {
            reason,
            names,
            locked: Vec::new(),
            stage: Stage::Starting,
            recorded: BTreeMap::new(),
            redefined: BTreeMap::new(),
            messages,
            orders,
            signals,
            cancel,
        })
    }

    /// Whether the next transaction may lie on either side of the reading's position.
    pub fn is_position_in_doubt(&self) -> bool {
        matches!(self.stage, Stage::Starting) && self.signals.is_view_near.load(Ordering::SeqCst)
    }

    /// Whether a cascade into one of the table `versions` must wait for this reading.
    pub fn holds(&self, state: &State, is_reached: impl Fn(u64) -> bool) -> bool {
        let holds = |(&version, it): (&u64, &Recorded)| {
            it.holds_cascades && is_reached(version) && state.shadow.is_recording(version, it.recording)
        };
        !self.has_ended() && self.recorded.iter().any(holds)
    }

    pub fn note_awaited(&self) {
        self.signals.is_awaited.store(true, Ordering::Relaxed);
    }

    pub fn note_ddl(&mut self, name: &TableName, end: &SourcePosition) {
        if matches!(self.stage, Stage::Starting | Stage::Ahead(_)) {
            self.redefined.insert(name.clone(), end.clone());
        }
    }

    pub fn give_up(&mut self, why: &str) {
        self.end(Ending::Failed(Error::passing(Setback::SourceChanged, why)));
    }

    fn end(&mut self, ending: Ending) {
        self.cancel.request();
        self.stage = Stage::Ended(Some(ending));
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.stage, Stage::Ended(_))
    }

    pub fn take_ending(&mut self, state: &mut State) -> Option<Ending> {
        let Stage::Ended(ending) = &mut self.stage else { return None };
        self.recorded.iter().for_each(|(&version, it)| state.shadow.stop_recording(version, it.recording));
        ending.take()
    }

    /// Takes the worker's next message, if one comes within `wait`.
    pub fn listen(&mut self, state: &mut State, writer: &LogWriter, wait: Duration) -> Result<()> {
        if matches!(self.stage, Stage::HandingIn(_) | Stage::Completing(..) | Stage::Ended(_)) {
            return Ok(());
        }
        match self.messages.recv_timeout(wait) {
            Ok(Message::Locked(names)) => {
                self.locked = names;
                return self.listen(state, writer, wait);
            }
            Ok(Message::View(view)) if view.state.origin.is_same_server(&writer.committed().source.origin) => {
                self.stage = Stage::Ahead(view)
            }
            Ok(Message::View(_)) => self.give_up("the source has failed over"),
            Ok(Message::Done(results)) => self.take_results(state, *results)?,
            Ok(Message::NothingToRead) => self.end(Ending::NothingToRead),
            Ok(Message::TooLarge(name, bytes)) => self.end(Ending::TooLarge(name, bytes)),
            Ok(Message::Failed(error)) => self.end(Ending::Failed(error)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::internal("a reading of tables ended without a word"));
            }
        }
        Ok(())
    }

    /// Corrects the catalog by what was loaded, where that may be done, and gives the worker its orders, if the stream, which stands at `position`, has got to the reading's.
    pub fn pass(&mut self, state: &mut State, writer: &mut LogWriter, position: &SourcePosition) -> Result<()> {
        let Stage::Ahead(view) = &self.stage else { return Ok(()) };
        if *position < view.state.position {
            return Ok(());
        }
        // What was loaded of a table may be from before its last DDL.
        let is_settled = |name: &&TableName| self.redefined.get(*name).is_none_or(|end| *end <= view.loaded_after);
        let compared: BTreeSet<TableName> = match self.reason {
            Reason::Verify => {
                state.all_names(&view.catalog).into_iter().filter(|it| !state.awaits_joining(it)).collect()
            }
            Reason::Spare => view.tables.iter().cloned().collect(),
            _ => self.names.iter().filter(|name| !self.locked.contains(name)).cloned().collect(),
        };
        for name in compared.iter().filter(is_settled) {
            let Some(difference) = state.difference(&view.catalog, name) else { continue };
            match state.reconciling(writer, &view.catalog, name, &difference) {
                Err(drift) if matches!(drift.kind(), Kind::Drift | Kind::Unreadable) => {
                    self.end(Ending::Failed(drift));
                    return Ok(());
                }
                remarks => state.log_remarks(writer, remarks?)?,
            }
        }
        let mut orders = Vec::new();
        for name in view.tables.iter().filter(is_settled) {
            let Some(table) =
                state.catalog.table(name).filter(|table| !state.shadow.is_sorting(table.version)).cloned()
            else {
                continue;
            };
            let plan = match self.reason {
                _ if state.aside.rests(name) => None,
                // What is stored of it has changed since the reading began.
                _ if view.catalog.table(name).is_none_or(|read| read.left_out().ne(table.left_out())) => None,
                Reason::Verify => Plan::to_verify(state, &table),
                // Another reading has it.
                _ if state.shadow.is_being_read(table.version) => None,
                Reason::Frozen => Plan::to_complete(state, &table),
                reason => Plan::to_mend(state, &table, reason == Reason::Spare),
            };
            let Some(Plan { order, load, holds_cascades }) = plan else { continue };
            if !matches!(self.reason, Reason::Verify | Reason::Frozen)
                && (order.comparison.is_some() || order.owed.is_some())
            {
                state.loads.stop_withholding(table.version);
            }
            if self.reason != Reason::Verify {
                self.recorded.insert(
                    table.version,
                    Recorded { recording: state.shadow.start_recording(table.version)?, load, holds_cascades },
                );
            }
            orders.push(order);
        }
        self.stage = Stage::Working(view.state.position.clone());
        // A worker that has failed says so in its next message.
        let _ = self.orders.send(orders);
        self.end_if_useless(state);
        Ok(())
    }

    /// Spares the source the rest of a reading whose tables have all changed since.
    pub fn end_if_useless(&mut self, state: &State) {
        let is_of_use = self.reason == Reason::Verify
            || self.recorded.iter().any(|(&version, it)| state.shadow.is_recording(version, it.recording));
        if matches!(self.stage, Stage::Working(_)) && !is_of_use {
            self.end(Ending::Mended(Vec::new()));
        }
    }

    fn take_results(&mut self, state: &mut State, results: Results) -> Result<()> {
        let Results { tables, file, unflushed, sink_has_more } = results;
        if let (Reason::Verify, Stage::Working(position)) = (self.reason, &self.stage) {
            let mut report = Report { position: position.to_string(), ..Report::default() };
            let (mut compared, mut differing) = (BTreeSet::new(), Vec::new());
            for (table, _, product) in tables {
                let rows = product.differences.unwrap_or_default();
                report.add(&table.name, rows);
                differing.extend((rows != Default::default()).then(|| table.name.clone()));
                compared.insert(table.name.clone());
            }
            report.not_compared = state
                .catalog
                .tables()
                .filter(|table| !compared.contains(&table.name))
                .map(|table| table.name.to_string())
                .collect();
            self.end(Ending::Verified(report, differing));
            return Ok(());
        }
        state.shadow.take_over(&unflushed)?;
        let sink = &*state.loads.sink;
        let recorded = tables.into_iter().filter_map(|result| {
            let Recorded { recording, load, .. } = self.recorded.get(&result.0.version)?;
            Some((result, *recording, load.as_ref().map(|load| (sink, load))))
        });
        if self.reason == Reason::Frozen {
            let mut completion = Completion::new(file);
            recorded.for_each(|(result, recording, load)| completion.add(result, recording, load));
            let has_left_some = self.recorded.len() < self.names.len();
            self.stage = Stage::Completing(Box::new(completion), sink_has_more || has_left_some);
            return Ok(());
        }
        let mut deliveries = Vec::new();
        for ((table, read, product), recording, load) in recorded {
            let layout = table.layout(state.version.flavor)?;
            deliveries.push(Delivery::new(table, layout, recording, &read, product, load));
        }
        // The open file outlives its name.
        self.stage = Stage::HandingIn(Box::new(HandIn::new(deliveries, file.read()?)));
        Ok(())
    }

    /// Hands in one slice, if there is one. Unless it `is_awaited`, that is only when it holds nothing up.
    pub fn step(&mut self, state: &mut State, writer: &mut LogWriter, scratch: &Path, is_awaited: bool) -> Result<()> {
        if let Stage::Completing(completion, _) = &mut self.stage {
            if completion.is_useless(state) {
                self.end(Ending::Mended(Vec::new()));
            } else if (is_awaited || state.shadow.has_room()?)
                && completion.catch_up(state)?
                && let Stage::Completing(completion, has_more) = std::mem::replace(&mut self.stage, Stage::Ended(None))
            {
                self.end(Ending::Mended(completion.finish(state, writer, has_more)?));
            }
        }
        let Stage::HandingIn(hand_in) = &mut self.stage else { return Ok(()) };
        if is_awaited || (!hand_in.waits_for_sink(writer) && state.shadow.has_room()?) {
            hand_in.step(state, writer, scratch)?;
        }
        if hand_in.is_done() {
            let finished = std::mem::take(&mut hand_in.finished);
            self.end(Ending::Mended(finished));
        }
        Ok(())
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.cancel.request();
    }
}
