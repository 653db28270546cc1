//! Opening the relay, and the ways to run it.

use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use super::follow::{MainLoop, Workings};
use super::rules;
use crate::base::{DataDir, Error, Kind, Result, Room, catch_panic};
use crate::catalog::TableName;
use crate::log::{self, Cursor, Log, LogPosition, LogWriter};
use crate::sink::{KAFKA, TablePatterns};
use crate::source::Source;
use crate::state::{Options, State};
use crate::sync::{self, Goal, KeepRequest, Report, Request, VerifyRequest, VerifySettings, begin_log, restart};

/// Joins one source to one data directory's log.
pub struct Relay<'a> {
    dir: &'a DataDir,
    workings: Workings,
    /// The name of the sink that this run feeds.
    sink: Option<String>,
    requests: Sender<Request>,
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
        let (data_dir, scratch) = (dir.path().to_owned(), dir.scratch()?);
        let workings = Workings {
            source: source.clone(),
            writer,
            options,
            data_dir,
            scratch,
            room,
            snapshot: sync::SnapshotSettings::default(),
            verify_schedule: None,
            requests,
            has_fresh_catalog: false,
        };
        Ok(Self { dir, workings, sink: None, requests: sender })
    }

    pub(crate) fn configured(mut self, snapshot: &sync::SnapshotSettings, verify: &VerifySettings) -> Result<Self> {
        self.workings.snapshot = snapshot.clone();
        self.workings.verify_schedule = verify.schedule()?;
        Ok(self)
    }

    /// Where to send requests while `follow` runs.
    pub(crate) fn requests(&self) -> Sender<Request> {
        self.requests.clone()
    }

    fn log(&self) -> &Log {
        self.workings.writer.log()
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
        let catalog = (!is_empty).then_some(|| self.open_state().map(|state| state.catalog));
        rules::adopt(&self.workings.options, &self.workings.source, catalog)?;
        self.sink = sink.map(str::to_owned);
        if is_empty {
            self.begin_log()?;
            self.workings.has_fresh_catalog = true;
        }
        Ok(())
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
        let outcome = MainLoop::new(&mut self.workings, state, goal).until_shadow_is_read();
        outcome.and(self.workings.writer.abandon_entry()).and(self.workings.options.stop.check())
    }

    /// Follows the binlog until `goal` or a stop. `on_ready` hears whether the source is
    /// connected and the first snapshot over.
    pub fn follow(&mut self, goal: Goal, on_ready: &dyn Fn(bool)) -> Result<()> {
        let state = self.open_state()?;
        let outcome = MainLoop::new(&mut self.workings, state, goal).run(on_ready);
        // What was whole before a failure still reaches the readers.
        let closed = self.workings.writer.abandon_entry();
        outcome.and(closed).map_err(|error| match error.kind() {
            Kind::Unreadable => error.remedy("run `fkrelay verify --repair` to go on from the source's present state"),
            _ => error,
        })
    }

    /// Waits for a request after `follow` has failed. Only a verification is carried out, since a repair is the remedy.
    pub fn answer_after_failure(&mut self, wait: Duration) {
        if let Ok(Request::Verify(request)) = self.workings.requests.recv_timeout(wait) {
            let _ = request.reply.send(catch_panic("the verification", || self.verify(request.repair, request.tables)));
        }
    }

    /// Lets those who ask from now on know that nobody will answer.
    pub fn close_requests(&mut self) {
        (self.requests, self.workings.requests) = mpsc::channel();
    }

    /// Removes the old files that the sink has held until the end of this run.
    pub(crate) fn enforce_retention(&self) -> Result<()> {
        self.log().enforce_retention(&self.workings.options.log)
    }

    /// Brings the log up to the source's present and compares there. A repair also gets past
    /// what cannot be followed, by jumping to the present.
    /// A jump takes all tables, whatever `tables` says.
    pub fn verify(&mut self, repair: bool, tables: TablePatterns) -> Result<Report> {
        self.prepare_for_request()?;
        let (reply, replies) = mpsc::channel();
        let _ = self.requests.send(Request::Verify(VerifyRequest { repair, tables, reply }));
        let outcome = self.follow(Goal::Answered, &|_| {});
        match outcome.and_then(|()| replies.try_recv().unwrap_or_else(|_| Err(Error::stopped()))) {
            Err(error)
                if repair && matches!(error.kind(), Kind::Purged | Kind::Unreadable | Kind::Gap | Kind::Drift) =>
            {
                tracing::warn!("jumping to the source's present, because {}", error.cause());
                let state = self.open_state()?;
                Ok(Report { jumped_because: Some(error.cause().to_owned()), ..self.restart(Some(state))? })
            }
            outcome => outcome,
        }
    }

    /// Returns when the table is kept at any size, or with `keeps` false when it is left to the budget.
    pub(crate) fn keep(&mut self, table: TableName, keeps: bool) -> Result<()> {
        self.prepare_for_request()?;
        let (reply, replies) = mpsc::channel();
        let _ = self.requests.send(Request::Keep(KeepRequest { table, keeps, reply }));
        self.follow(Goal::Answered, &|_| {})?;
        replies.try_recv().unwrap_or_else(|_| Err(Error::stopped()))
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

    fn open_state(&self) -> Result<State> {
        State::open(self.dir, self.log(), &self.workings.source, &self.workings.options, self.sink.as_deref())
    }

    fn begin_log(&mut self) -> Result<()> {
        if self.workings.snapshot.mode == sync::SnapshotMode::OnePosition {
            // A start in chunks may have crashed before its first entry.
            self.log().serve_from(1)?;
            return self.restart(None).map(drop);
        }
        self.dir.upgrade_format()?;
        let Workings { source, writer, options, scratch, .. } = &mut self.workings;
        begin_log(writer, source, scratch, options)
    }

    fn restart(&mut self, state: Option<State>) -> Result<Report> {
        self.dir.upgrade_format()?;
        let Workings { source, writer, options, scratch, .. } = &mut self.workings;
        restart(state, writer, source, scratch, options)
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
