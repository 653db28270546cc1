//! The stream's side of one reading.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use super::completion::Completion;
use super::diff::{DiffRequest, Member};
use super::slices::Slices;
use super::worker::{Message, Results, Signals, Subject, Worker};
use crate::base::{Error, Kind, Result, Setback, Stop, StopOnDrop, threads};
use crate::binlog::SourcePosition;
use crate::catalog::{Table, TableName};
use crate::log::LogWriter;
use crate::source::{Source, View};
use crate::state::State;
use crate::sync::Report;
use crate::sync::hand_in::HandIn;
use crate::table_state::{Event, Reason};

/// How a reading ended.
pub enum Ending {
    /// The reading has put these tables right.
    Mended(Vec<Arc<Table>>),
    Verified(Report, Vec<TableName>),
    /// No spare table fits.
    NothingToRead,
    /// A spare table has at least this many bytes, and does not fit after all.
    TooLarge(TableName, u64),
    Failed(Error),
}

enum JobStage {
    /// The worker has not told its position yet.
    Starting,
    /// The stream has not got to that position yet.
    Ahead(Box<View>),
    /// The worker has its orders.
    Working(SourcePosition),
    Slicing(Box<Slices>),
    Completing(Box<Completion>),
    Ended(Option<Ending>),
}

/// A table whose changes are being recorded for the reading.
struct Recorded {
    recording: u64,
    holds_cascades: bool,
}

/// One reading in one transaction, from its worker's start until its results are in. Dropping it ends the worker.
pub struct Job {
    cancel: StopOnDrop,
    pub reason: Reason,
    /// The tables that it may read.
    pub names: BTreeSet<TableName>,
    locked: Vec<TableName>,
    stage: JobStage,
    /// The tables whose changes are being recorded, by version.
    recorded: BTreeMap<u64, Recorded>,
    /// Where the last DDL on each table ended, since the job began.
    redefined: BTreeMap<TableName, SourcePosition>,
    messages: Receiver<Message>,
    orders: Sender<Vec<DiffRequest>>,
    signals: Arc<Signals>,
}

impl Job {
    pub fn start(reason: Reason, scope: Subject, state: &mut State, source: &Source, scratch: &Path) -> Result<Self> {
        let dialect = state.dialect()?;
        let names: BTreeSet<TableName> = match &scope {
            Subject::Tables { names, .. } => names.iter().cloned().collect(),
            Subject::Spare { candidates, .. } => candidates.iter().map(|(_, name)| name.clone()).collect(),
            Subject::Verify(names) => names.clone(),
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
            stage: JobStage::Starting,
            recorded: BTreeMap::new(),
            redefined: BTreeMap::new(),
            messages,
            orders,
            signals,
            cancel: StopOnDrop(cancel),
        })
    }

    /// Whether the next transaction may lie on either side of the reading's position.
    pub fn is_position_in_doubt(&self) -> bool {
        matches!(self.stage, JobStage::Starting) && self.signals.is_view_near.load(Ordering::SeqCst)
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
        if matches!(self.stage, JobStage::Starting | JobStage::Ahead(_)) {
            self.redefined.insert(name.clone(), end.clone());
        }
    }

    pub fn give_up(&mut self, why: &str) {
        self.end(Ending::Failed(Error::passing(Setback::SourceChanged, why)));
    }

    fn end(&mut self, ending: Ending) {
        self.cancel.0.request();
        self.stage = JobStage::Ended(Some(ending));
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.stage, JobStage::Ended(_))
    }

    pub fn take_ending(&mut self, state: &mut State) -> Option<Ending> {
        let JobStage::Ended(ending) = &mut self.stage else { return None };
        self.recorded.iter().for_each(|(&version, it)| state.shadow.stop_recording(version, it.recording));
        ending.take()
    }

    /// Takes the worker's next message, if one comes within `wait`.
    pub fn listen(&mut self, state: &mut State, writer: &LogWriter, wait: Duration) -> Result<()> {
        if matches!(self.stage, JobStage::Slicing(_) | JobStage::Completing(..) | JobStage::Ended(_)) {
            return Ok(());
        }
        match self.messages.recv_timeout(wait) {
            Ok(Message::Locked(names)) => {
                self.locked = names;
                return self.listen(state, writer, wait);
            }
            Ok(Message::View(view)) if view.state.origin.is_same_server(&writer.committed().source.origin) => {
                self.stage = JobStage::Ahead(view)
            }
            Ok(Message::View(_)) => self.give_up("the source has failed over"),
            Ok(Message::Done(results)) => self.take_results(state, *results)?,
            Ok(Message::Ended(ending)) => self.end(ending),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::internal("a reading of tables ended without a word"));
            }
        }
        Ok(())
    }

    /// Corrects the catalog by what was loaded, where that may be done, and gives the worker its orders, if the stream, which stands at `position`, has got to the reading's.
    pub fn pass(&mut self, state: &mut State, writer: &mut LogWriter, position: &SourcePosition) -> Result<()> {
        let JobStage::Ahead(view) = &self.stage else { return Ok(()) };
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
        for name in view.tables.iter().filter(is_settled).filter(|name| !state.holds.rests(name)).collect::<Vec<_>>() {
            // What is stored of it may have changed since the reading began.
            let is_as_read =
                |table: &Table| view.catalog.table(name).is_some_and(|it| it.left_out().eq(table.left_out()));
            let table = state.catalog.table(name).filter(|it| is_as_read(it) && !state.shadow.is_sorting(it.version));
            let Some(mut request) = table.and_then(|table| DiffRequest::plan(state, table, self.reason)) else {
                continue;
            };
            if self.reason != Reason::Verify {
                if self.reason != Reason::Withheld && (request.comparison.is_some() || request.owed.is_some()) {
                    state.shadow.apply(&request.table, Event::RepairPublished)?;
                }
                request.recording = state.shadow.start_recording(request.table.version)?;
                let DiffRequest { recording, holds_cascades, .. } = request;
                self.recorded.insert(request.table.version, Recorded { recording, holds_cascades });
            }
            orders.push(request);
        }
        self.stage = JobStage::Working(view.state.position.clone());
        // A worker that has failed says so in its next message.
        let _ = self.orders.send(orders);
        self.end_if_useless(state);
        Ok(())
    }

    /// Spares the source the rest of a reading whose tables have all changed since.
    pub fn end_if_useless(&mut self, state: &State) {
        let is_of_use = self.reason == Reason::Verify
            || self.recorded.iter().any(|(&version, it)| state.shadow.is_recording(version, it.recording));
        if matches!(self.stage, JobStage::Working(_)) && !is_of_use {
            self.end(Ending::Mended(Vec::new()));
        }
    }

    fn take_results(&mut self, state: &mut State, results: Results) -> Result<()> {
        let Results { members, file, unflushed, sink_has_more } = results;
        if let (Reason::Verify, JobStage::Working(position)) = (self.reason, &self.stage) {
            let mut report = Report { position: position.to_string(), ..Report::default() };
            let (mut compared, mut differing) = (BTreeSet::new(), Vec::new());
            for Member { table, differences, .. } in members {
                let rows = differences.unwrap_or_default();
                report.add(&table.name, rows);
                differing.extend((rows != Default::default()).then(|| table.name.clone()));
                compared.insert(table.name.clone());
            }
            let others = state.catalog.tables().filter(|table| !compared.contains(&table.name));
            report.not_compared = others.map(|table| table.name.to_string()).collect();
            self.end(Ending::Verified(report, differing));
            return Ok(());
        }
        state.shadow.take_over(&unflushed)?;
        self.stage = if self.reason == Reason::Withheld {
            let has_left_some = self.recorded.len() < self.names.len();
            JobStage::Completing(Completion::new(members, file, sink_has_more || has_left_some, state).into())
        } else {
            // The open file outlives its name.
            JobStage::Slicing(Slices::new(members, file.read()?, state)?.into())
        };
        Ok(())
    }

    /// Hands in one slice, if there is one. Unless it `is_awaited`, that is only when it holds nothing up.
    pub fn step(
        &mut self,
        state: &mut State,
        writer: &mut LogWriter,
        hand_in: &mut HandIn,
        is_awaited: bool,
    ) -> Result<()> {
        match &mut self.stage {
            JobStage::Completing(completion) if completion.is_useless(state) => self.end(Ending::Mended(Vec::new())),
            JobStage::Completing(completion) => {
                if (is_awaited || state.shadow.has_room()?)
                    && completion.catch_up(state)?
                    && let JobStage::Completing(completion) = std::mem::replace(&mut self.stage, JobStage::Ended(None))
                {
                    self.end(Ending::Mended(completion.finish(state, writer, hand_in)?));
                }
            }
            JobStage::Slicing(slices) => {
                if is_awaited || (!hand_in.waits_for_sink(writer) && state.shadow.has_room()?) {
                    slices.step(state, writer, hand_in)?;
                }
                if slices.is_done() {
                    let finished = std::mem::take(&mut slices.finished);
                    self.end(Ending::Mended(finished));
                }
            }
            _ => {}
        }
        Ok(())
    }
}
