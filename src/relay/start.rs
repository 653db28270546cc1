//! Opening the relay, and the ways to run it.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use super::Audience;
use super::follow::MainLoop;
use super::healing::remove_damaged_store;
use crate::base::{Backoff, Counter, DataDir, Error, Kind, Result, Room, catch_panic};
use crate::catalog::{Catalog, TableName};
use crate::log::{self, Cursor, Log, LogPosition, LogWriter, SourceState};
use crate::shadow::UnknownPolicy;
use crate::sink::{KAFKA, TablePatterns, Unproven};
use crate::source::Source;
use crate::state::{Options, State, latest_beginning};
use crate::sync::{
    self, Goal, KeepRequest, Report, Request, VerifyRequest, VerifySettings, begin_at_one_position, begin_log, jump,
};

/// fkrelay stops after so many failures that each came `SOON` after the healing of the last.
const MOST_HEALINGS: u32 = 8;
const SOON: Duration = Duration::from_secs(30);

static JUMPS: Counter =
    Counter::new("fkrelay_jumps_total", "Times that a stretch of the source's binlog was jumped over.");

/// Joins one source to one data directory's log.
pub struct Relay<'a> {
    pub(super) dir: &'a DataDir,
    pub(super) source: Source,
    pub(super) writer: LogWriter,
    pub(super) options: Options,
    pub(super) scratch: PathBuf,
    pub(super) room: Room,
    pub(super) snapshot: sync::SnapshotSettings,
    /// `None` if tables are compared only when they are due.
    pub(super) schedule: Option<sync::Schedule>,
    /// The catalog was loaded by this process, so it needs no audit.
    pub(super) has_fresh_catalog: bool,
    /// The name of the sink that this run feeds.
    sink: Option<String>,
    /// Where another data directory has left that sink. An empty log begins there.
    published: Option<SourceState>,
    sender: Sender<Request>,
    pub(super) requests: Receiver<Request>,
}

impl<'a> Relay<'a> {
    pub fn new(dir: &'a DataDir, source: &Source, mut writer: LogWriter, mut options: Options) -> Result<Self> {
        // The floor holds the shadow's buffers, which must be stored before the log can shrink.
        let room = Room::of(dir.path(), options.memory_bytes as u64 / 2)?;
        room.check()?;
        options.shadow.fit_default_to_volume(room.volume_bytes);
        options.log.fit_to_volume(room.volume_bytes);
        writer.set_settings(&options.log);
        let (sender, requests) = mpsc::channel();
        let relay = Self {
            dir,
            source: source.clone(),
            writer,
            options,
            scratch: dir.scratch()?,
            room,
            snapshot: sync::SnapshotSettings::default(),
            schedule: None,
            has_fresh_catalog: false,
            sink: None,
            published: None,
            sender,
            requests,
        };
        // Before anything lets retention run.
        match relay.ledger_place().hold_log() {
            Err(error) if !remove_damaged_store(&error, dir.path())? => Err(error),
            _ => Ok(relay),
        }
    }

    pub(crate) fn configured(mut self, snapshot: &sync::SnapshotSettings, verify: &VerifySettings) -> Result<Self> {
        self.snapshot = snapshot.clone();
        self.schedule = verify.schedule()?;
        Ok(self)
    }

    pub(crate) fn go_on_from(&mut self, published: Option<SourceState>) {
        self.published = published;
    }

    /// Where to send requests while `follow` runs.
    pub(crate) fn requests(&self) -> Sender<Request> {
        self.sender.clone()
    }

    fn log(&self) -> &Log {
        self.writer.log()
    }

    /// Begins the log if there is none, and gives the sink called `sink` a cursor, for a run up to `goal`.
    pub fn prepare(&mut self, sink: Option<&str>, goal: Goal) -> Result<()> {
        let is_empty = self.log().latest_file().is_none();
        if is_empty {
            // Those are of starts that failed.
            log::sink_names(self.log().folder()).iter().try_for_each(|name| self.log().remove_cursor(name))?;
        }
        match sink {
            Some(name) if is_empty => self.log().save_cursor(name, Cursor::at(LogPosition::start_of(1)))?,
            Some(name) => self.place_sink(name, goal)?,
            None => {}
        }
        self.adopt_rules(is_empty)?;
        self.options.selection.iter().try_for_each(|it| self.options.inheritance.note_included(&it.rules))?;
        self.sink = sink.map(str::to_owned);
        if is_empty {
            self.begin_log()?;
            self.has_fresh_catalog = true;
        }
        Ok(())
    }

    /// Takes this start's rules for columns, before anything is published under them. Refuses a new pattern that spells
    /// out no column, and finds the heirs of the new ones.
    fn adopt_rules(&mut self, is_log_empty: bool) -> Result<()> {
        let Options { selection, inheritance, .. } = self.options.clone();
        let protecting = || selection.iter().flat_map(|selection| selection.rules.protecting());
        let mut unproven = selection.as_ref().map(Unproven::of);
        let has_unproven = unproven.as_ref().is_some_and(|it| !it.is_empty());
        if inheritance.has_all(protecting()) && !has_unproven {
            return Ok(());
        }
        // An earlier version has kept no list of its patterns, so none can be called new.
        let is_upgrade = !is_log_empty && !inheritance.is_stored();
        let needs_catalog = !is_log_empty && (has_unproven || protecting().next().is_some());
        let catalog = if needs_catalog { self.open_state()?.catalog } else { Catalog::default() };
        if let Some(unproven) = &mut unproven {
            unproven.try_catalog(&catalog)?;
            if !unproven.is_empty() && !is_upgrade {
                self.source.connect_checked()?.once(|connection| unproven.try_source(connection))?;
            }
            match unproven.refusal() {
                Some(refusal) if is_upgrade => tracing::warn!("{}", refusal.cause()),
                Some(refusal) => return Err(refusal),
                None => {}
            }
            unproven.accept();
        }
        inheritance.add_patterns(protecting(), unproven.map(|it| it.matched).unwrap_or_default(), &catalog)
    }

    /// A sink that is new to the log starts at its end, with a snapshot of its own. One whose cursor is lost starts at
    /// the log's beginning, so that it misses nothing. Kafka's own cursor then says how much of that it has.
    fn place_sink(&mut self, name: &str, goal: Goal) -> Result<()> {
        let first = LogPosition::start_of(self.log().files().first().map_or(1, |file| file.number));
        let (cursor, is_damaged) = match self.log().load_cursor(name) {
            Err(error) if error.kind() == Kind::Damage => {
                tracing::warn!("{}; the {name} sink goes back to {first}", error.cause());
                (None, true)
            }
            cursor => (cursor?, false),
        };
        match cursor {
            Some(Cursor { position, .. }) if position.file < first.file => {
                return Err(lost_to_retention(name, position));
            }
            Some(_) => {}
            None => self.log().pin(name, first),
        }
        let has_other_sink = log::sink_names(self.log().folder()).iter().any(|other| other != name);
        if cursor.is_none() || has_other_sink {
            self.finish_shadow(cursor.map(|_| name), goal)?;
        }
        if cursor.is_some() {
            return Ok(());
        }
        let mut state = self.open_state()?;
        // Standard output is told to begin anew by the removal of its cursor.
        let is_missing = !is_damaged && name == KAFKA && state.shadow.states.sinks.known.contains(name);
        if is_missing {
            tracing::warn!("log/cursor-{name}.json is missing: Kafka gets what it lacks of the log, and a snapshot");
        }
        if !is_damaged || first.file > 1 {
            state.begin_sink_anew(name)?;
            state.checkpoint()?;
            state.wait_for_checkpoint()?;
        }
        let position = if is_damaged || is_missing { first } else { self.log().tip().position };
        self.log().save_cursor(name, Cursor::at(position))
    }

    /// Gives the shadow the rest of a first snapshot that was begun for another sink than `own`. Changes have been
    /// withheld from that sink, and only this reading can make up for them.
    fn finish_shadow(&mut self, own: Option<&str>, goal: Goal) -> Result<()> {
        let state = self.open_state()?;
        let other = &*state.shadow.states.sinks.current;
        if other.is_empty() || own == Some(other) || !state.shadow.states.has_unread_tables() {
            return Ok(());
        }
        tracing::info!("finishing the first snapshot that was begun for {other}; this run's events come after that");
        let outcome = MainLoop::new(self, state, goal).and_then(MainLoop::until_shadow_is_read);
        outcome.and(self.writer.abandon_entry()).and(self.options.stop.check())
    }

    /// Follows the binlog until `goal` or a stop, and heals on the way what can be. `on_ready` hears whether the source is
    /// connected and the first snapshot over.
    pub fn follow(&mut self, goal: Goal, on_ready: &dyn Fn(bool)) -> Result<()> {
        let (mut backoff, mut healed_at) = (Backoff::default(), Instant::now());
        loop {
            let Err(error) = self.follow_until_failure(goal, on_ready) else { return Ok(()) };
            on_ready(false);
            if std::mem::replace(&mut healed_at, Instant::now()).elapsed() >= SOON {
                backoff = Backoff::default();
            }
            if backoff.failures() >= MOST_HEALINGS {
                return Err(error);
            }
            backoff.pause(&self.options.stop)?;
            match self.heal(error, goal) {
                // The loop meets the same failure again, once the source is back.
                Err(error) if goal == Goal::Forever && error.kind() == Kind::Connection => {
                    tracing::warn!("cannot heal now: {}", error.cause());
                    backoff = Backoff::default();
                }
                // Healing reads the stores too.
                Err(error) if remove_damaged_store(&error, self.dir.path())? => {}
                outcome => outcome?,
            }
        }
    }

    /// Fails with `error` unless it can be healed.
    fn heal(&mut self, error: Error, goal: Goal) -> Result<()> {
        let settings = &self.options.shadow;
        let may_jump = match error.kind() {
            Kind::Purged | Kind::Diverged => settings.heals(),
            Kind::Unreadable | Kind::Drift => settings.heals() && settings.on_unknown == UnknownPolicy::SetAside,
            _ => false,
        };
        if remove_damaged_store(&error, self.dir.path())? {
            return Ok(());
        } else if !may_jump || goal == Goal::Answered {
            return Err(error);
        }
        let state = self.open_state()?;
        if matches!(error.kind(), Kind::Purged | Kind::Diverged) {
            self.require_resemblance(&error, Some(&state))?;
        }
        self.jump(Some(state), &error)
    }

    /// Goes on from the source's present. Without `state`, the shadow is read anew.
    fn jump(&mut self, state: Option<State>, reason: &Error) -> Result<()> {
        tracing::warn!("jumping to the source's present, because {}", reason.cause());
        let former = match &state {
            Some(state) => state.catalog.clone(),
            None => self.open_ledger(None)?.map(|ledger| ledger.catalog()).transpose()?.unwrap_or_default(),
        };
        jump(&former, state.as_ref(), &mut self.writer, &self.source, (&self.scratch, &self.options))?;
        JUMPS.inc();
        Ok(())
    }

    fn follow_until_failure(&mut self, goal: Goal, on_ready: &dyn Fn(bool)) -> Result<()> {
        JUMPS.declare();
        let state = self.open_state()?;
        let outcome = MainLoop::new(self, state, goal).and_then(|main_loop| main_loop.run(on_ready));
        // What was whole before a failure still reaches the readers.
        let closed = self.writer.abandon_entry();
        outcome.and(closed).map_err(|error| match error.kind() {
            Kind::Unreadable => error.remedy("run `fkrelay verify --repair` to go on from the source's present state"),
            _ => error,
        })
    }

    /// Waits for a request after `follow` has failed. Only a verification is carried out, since a repair is the remedy.
    pub fn answer_after_failure(&mut self, wait: Duration) {
        if let Ok(Request::Verify(request)) = self.requests.recv_timeout(wait) {
            let _ = request.reply.send(catch_panic("the verification", || self.verify(request.repair, request.tables)));
        }
    }

    /// Lets those who ask from now on know that nobody will answer.
    pub fn close_requests(&mut self) {
        (self.sender, self.requests) = mpsc::channel();
    }

    /// Removes the old files that the sink has held until the end of this run.
    pub(crate) fn enforce_retention(&self) -> Result<()> {
        self.log().enforce_retention(&self.options.log)
    }

    /// Brings the log up to the source's present and compares there. A repair also gets past
    /// what cannot be followed, by jumping to the present.
    /// All tables are then mended, whatever `tables` says.
    pub fn verify(&mut self, repair: bool, tables: TablePatterns) -> Result<Report> {
        self.prepare_for_request()?;
        let request = |tables| move |reply| Request::Verify(VerifyRequest { repair, tables, reply });
        match self.ask(request(tables)) {
            Err(error)
                if repair
                    && matches!(
                        error.kind(),
                        Kind::Purged | Kind::Diverged | Kind::Unreadable | Kind::Gap | Kind::Drift
                    ) =>
            {
                let state = self.open_state()?;
                self.jump(Some(state), &error)?;
                let report = self.ask(request(TablePatterns::default()))?;
                Ok(Report { jumped_because: Some(error.cause().to_owned()), ..report })
            }
            outcome => outcome,
        }
    }

    /// Follows the binlog until the request is answered.
    fn ask<T>(&mut self, request: impl FnOnce(Sender<Result<T>>) -> Request) -> Result<T> {
        let (reply, replies) = mpsc::channel();
        // One that a failed loop never took would be answered first.
        self.requests.try_iter().for_each(drop);
        let _ = self.sender.send(request(reply));
        self.follow(Goal::Answered, &|_| {})?;
        replies.try_recv().unwrap_or_else(|_| Err(Error::stopped()))
    }

    /// Returns when the table is kept at any size, or with `keeps` false when it is left to the budget.
    pub(crate) fn keep(&mut self, table: TableName, keeps: bool) -> Result<()> {
        self.prepare_for_request()?;
        self.ask(|reply| Request::Keep(KeepRequest { table, keeps, reply }))
    }

    fn prepare_for_request(&self) -> Result<()> {
        if self.log().latest_file().is_none() {
            return Err(Error::config(format!("{} holds no snapshot yet", self.dir.path().display()))
                .remedy("start `fkrelay run` on it first"));
        }
        // Retention runs on the way, and must leave each sink its place.
        for sink in log::sink_names(self.log().folder()).iter().filter(|_| self.sink.is_none()) {
            if self.log().load_cursor(sink).is_err() {
                self.log().pin(sink, LogPosition::start_of(1));
            }
        }
        Ok(())
    }

    /// A damaged shadow is built anew: from the log if that has its beginning, and otherwise from the source.
    fn open_state(&mut self) -> Result<State> {
        let open = |it: &Self| State::open(it.dir, it.log(), &it.source, &it.options, it.sink.as_deref());
        let error = match open(self) {
            Err(error) if remove_damaged_store(&error, self.dir.path())? => error,
            outcome => return outcome,
        };
        if latest_beginning(self.log())?.is_none() {
            if !self.options.shadow.heals() && self.options.audience != Audience::AsBefore {
                return Err(Error::new(Kind::Damage, error.cause())
                    .remedy("run `fkrelay verify --repair` to go on from the source's present state"));
            }
            self.require_successor()?;
            self.jump(None, &error)?;
        }
        open(self)
    }

    fn begin_log(&mut self) -> Result<()> {
        self.dir.upgrade_format()?;
        let Self { source, writer, options, scratch, snapshot, published, .. } = self;
        if snapshot.mode == sync::SnapshotMode::OnePosition {
            // A start in chunks may have crashed before its first entry.
            writer.log().serve_from(1)?;
            return begin_at_one_position(writer, source, scratch, options);
        }
        begin_log(writer, source, (scratch, options), published.as_ref())
    }
}

fn lost_to_retention(sink: &str, position: LogPosition) -> Error {
    let file = position.file_name();
    Error::new(
        Kind::Purged,
        format!("the {sink} sink stands in {file}, which retention removed while it was not configured"),
    )
    .remedy(format!(
        "remove log/cursor-{sink}.json from the data directory; the sink then starts again with a snapshot"
    ))
}
