//! `fkrelay run`: the relay on this thread, the sink on another, and the listeners on a runtime.

use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use serde::Serialize;
use serde_json::Value;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

use super::{backup, empty_start, progress_bar};
use crate::backup::keep_taking;
use crate::base::threads::{self, spawn};
use crate::base::{DataDir, Error, Kind, Result, Stop, catch_panic};
use crate::config::Config;
use crate::log::{Log, LogWriter, has_log};
use crate::ops::{ControlRequest, ErrandHandler, Health, Monitor};
use crate::relay::{Audience, Goal, KeepRequest, Options, Relay, Request, SnapshotRequest, VerifyRequest};
use crate::serve::Listener;
use crate::sink::{Handover, Inheritance, Role, Selection, Sink, Surroundings, TablePatterns};
use crate::source::{self, Source};

/// An idle loop takes a step twice a second.
const SHORTEST_STALL: Duration = Duration::from_secs(2);
/// A clean stop that takes longer is held up by something that will not move, such as a blocked stderr.
const LONGEST_STOP: Duration = Duration::from_secs(30);

pub fn run(config: Config, until_caught_up: bool) -> Result<()> {
    // Mistakes in the config show before anything is created or read.
    config.source.endpoints()?;
    let mut sink = checked_sink(&config)?;
    let has_sink = sink.is_some();
    let dir = DataDir::open(config.data_dir()?)?;
    let listener = Listener::bind(&config.serve)?;
    let monitor = Arc::new(Monitor::bind(&config.ops, &dir)?);

    let (stop, health) = (Stop::default(), Health::with_longest_stall(config.source.timeout.0.max(SHORTEST_STALL)));
    let runtime = start_runtime(&stop)?;
    let (source, bucket) = (open_source(&config, &dir, &stop)?, backup::bucket(&config, &stop)?);
    let mut published = None;
    if !has_log(dir.path()) {
        // A restore can take long, and the probes must answer meanwhile.
        let (empty, restored) = (LogWriter::open(&dir, &config.log)?.log().clone(), Stop::default());
        let busy = |_| Err(Error::new(Kind::Connection, "fkrelay is still starting").remedy("try again in a while"));
        let task = runtime.spawn(Arc::clone(&monitor).run(empty, health.clone(), Arc::new(busy), restored.clone()));
        let outcome = empty_start::prepare(&dir, &source, (sink.as_ref(), bucket.as_ref()), !until_caught_up, &stop);
        restored.request();
        let _ = runtime.block_on(task);
        published = match outcome {
            Err(error) => return unless_stopped(Err(error)),
            Ok(published) => published,
        };
    } else if config.source.server_id.is_some() && sink.as_ref().is_some_and(|it| it.has_other_member(dir.id(), &stop))
    {
        source.yield_server_id();
    }
    let inheritance = Inheritance::open(dir.path())?;
    let selection = sink.as_mut().map(|sink| sink.select_with(&inheritance));
    let (mut relay, log) = open_relay(&config, &dir, &source, (audience(&config), selection, inheritance), &stop)?;
    let has_predecessor = published.is_some();
    relay.go_on_from(published);
    health.watch(sink.as_ref().and_then(Sink::membership));
    let handler = errand_handler(relay.requests(), &log, &source, sink.as_ref(), &stop);
    let mut tasks = vec![
        runtime.spawn(stop_on_failure(monitor.run(log.clone(), health.clone(), handler, stop.clone()), stop.clone())),
    ];

    let goal = if until_caught_up { Goal::CaughtUp } else { Goal::Forever };
    let outcome = catch_panic("the relay", || relay.prepare(sink.as_ref().map(Sink::name), goal)).and_then(|()| {
        let serves = listener.is_some() && !until_caught_up;
        if let Some(listener) = listener {
            tasks.push(runtime.spawn(stop_on_failure(
                listener.run(log.clone(), source.watch_endpoint(), stop.clone()),
                stop.clone(),
            )));
        }
        if !until_caught_up {
            let (source, log) = (source.clone(), log.clone());
            spawn("lag", move || source::watch_lag(&source, &log))?;
        }
        if let Some(bucket) = bucket.filter(|_| !until_caught_up) {
            let (path, settings, health, stop) =
                (dir.path().to_owned(), config.backup.clone(), health.clone(), stop.clone());
            let is_fit = move || health.is_ready() && health.member().is_none_or(|it| it.role == Role::Leader);
            spawn("backup", move || keep_taking(&path, &bucket, &settings, is_fit, &stop))?;
        }
        let surroundings = Surroundings {
            log: log.clone(),
            source: source.clone(),
            has_predecessor,
            relay: Box::new(relay.requests()),
            scratch: dir.scratch()?,
            memory_bytes: config.memory_bytes() / 12,
            stop: stop.clone(),
        };
        let delivery = sink.map(|sink| deliver(sink, surroundings, &health, serves)).transpose()?;
        let follow = || catch_panic("the relay", || relay.follow(goal, &|it| health.set_ready(it)));
        // Events on the same terminal would tear the bar.
        let prints_there = config.kafka.brokers.is_none() && has_sink && std::io::stdout().is_terminal();
        let followed =
            progress_bar::during(&config, move || progress_bar::own_progress().filter(|_| !prints_there), follow);
        health.set_ready(false);
        if let Some(error) = followed.as_ref().err().filter(|error| error.kind() != Kind::Stopped) {
            health.fail("relay", error);
            tracing::error!("stopping once the sink has what is in the log: {}", error.cause());
        }
        log.close();
        // A sink can take hours over the rest, and the remedy for the relay's failure must not wait for it.
        while followed.is_err() && delivery.as_ref().is_some_and(|thread| !thread.is_finished()) && !stop.is_requested()
        {
            relay.answer_after_failure(Duration::from_millis(20));
        }
        relay.close_requests();
        let delivered = delivery.map_or(Ok(()), threads::join);
        unless_stopped(followed).and(unless_stopped(delivered)).and_then(|()| relay.enforce_retention())
    });

    stop.request();
    relay.close_requests();
    let served = tasks
        .into_iter()
        .try_for_each(|task| runtime.block_on(task).unwrap_or_else(|error| Err(Error::internal(error.to_string()))));
    runtime.shutdown_background();
    unless_stopped(outcome).and(served)
}

/// `None` if only replication clients are fed. It connects to nothing.
pub(super) fn checked_sink(config: &Config) -> Result<Option<Sink>> {
    let has_sink = config.kafka.brokers.is_some() || config.serve.listen.is_none();
    has_sink.then(|| Sink::new(&config.output, &config.kafka)).transpose()
}

pub(super) fn audience(config: &Config) -> Audience {
    if config.serve.listen.is_some() { Audience::Clients } else { Audience::Sinks }
}

pub(super) fn existing_data_dir(config: &Config) -> Result<&Path> {
    let path = config.data_dir()?;
    let missing =
        || Error::config(format!("{} is not an fkrelay data directory", path.display())).remedy("check --data-dir");
    DataDir::read_id(path)?.map(|_| path).ok_or_else(missing)
}

/// For a command that finds no fkrelay running, and does the work itself.
pub(super) fn open_relay_for_request<'a>(config: &Config, dir: &'a DataDir) -> Result<Relay<'a>> {
    // The flags of `run` are not given here, but a sink leaves a cursor.
    let selection = crate::log::has_cursor(dir).then(|| Selection::new(&config.output)).transpose()?;
    let readers = (Audience::AsBefore, selection, Inheritance::open(dir.path())?);
    let stop = Stop::default();
    open_relay(config, dir, &open_source(config, dir, &stop)?, readers, &stop).map(|(relay, _)| relay)
}

fn open_source(config: &Config, dir: &DataDir, stop: &Stop) -> Result<Source> {
    Source::new(&config.source, dir, config.memory_bytes() / 32, stop)
}

fn open_relay<'a>(
    config: &Config,
    dir: &'a DataDir,
    source: &Source,
    (audience, selection, inheritance): (Audience, Option<Selection>, Inheritance),
    stop: &Stop,
) -> Result<(Relay<'a>, Log)> {
    let memory_bytes = config.memory_bytes();

    let writer = LogWriter::open(dir, &config.log)?;
    let log = writer.log().clone();
    let (shadow, stop) = (config.shadow.clone(), stop.clone());
    let (log_settings, history) = (config.log.clone(), config.output.history()?);
    let options = Options { shadow, log: log_settings, selection, history, audience, inheritance, memory_bytes, stop };
    Ok((Relay::new(dir, source, writer, options)?.configured(&config.snapshot, &config.verify)?, log))
}

/// The first SIGTERM or SIGINT asks for a clean stop. A second one ends the process, which is safe too.
pub(super) fn start_runtime(stop: &Stop) -> Result<Runtime> {
    let failed = |error: std::io::Error| Error::internal(format!("cannot start a runtime: {error}"));
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(failed)?;
    let _context = runtime.enter();
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate()).map_err(failed)?, signal(SignalKind::interrupt()).map_err(failed)?);
    let stop = stop.clone();
    runtime.spawn(async move {
        for is_repeated in [false, true] {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if is_repeated {
                std::process::exit(130);
            }
            stop.request();
            std::thread::spawn(|| {
                std::thread::sleep(LONGEST_STOP);
                std::process::exit(130);
            });
            // Not on this task, which must hear a second signal even if stderr is blocked.
            std::thread::spawn(|| tracing::info!("stopping"));
        }
    });
    Ok(runtime)
}

/// A failed sink stops the process, unless there are replication clients to go on serving.
fn deliver(
    sink: Sink,
    surroundings: Surroundings,
    health: &Health,
    serves: bool,
) -> Result<std::thread::JoinHandle<Result<()>>> {
    let (log, health, stop) = (surroundings.log.clone(), health.clone(), surroundings.stop.clone());
    log.hold_open(sink.membership().is_some());
    spawn("sink", move || {
        let name = sink.name();
        let outcome = unless_stopped(catch_panic("the sink", || sink.run(surroundings)));
        log.hold_open(false);
        if let Err(error) = &outcome {
            health.fail(name, error);
            if serves { tracing::error!("the {name} sink has stopped: {error}") } else { stop.request() }
        }
        outcome
    })
}

async fn stop_on_failure(task: impl Future<Output = Result<()>>, stop: Stop) -> Result<()> {
    unless_stopped(task.await).inspect_err(|_| stop.request())
}

fn unless_stopped(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if error.kind() == Kind::Stopped { Ok(()) } else { Err(error) })
}

fn errand_handler(
    sender: Sender<Request>,
    log: &Log,
    source: &Source,
    sink: Option<&Sink>,
    stop: &Stop,
) -> ErrandHandler {
    let (log, source, stop) = (log.clone(), source.clone(), stop.clone());
    let successor = sink.filter(|sink| sink.takes_over()).map(Sink::name);
    let membership = sink.and_then(Sink::membership);
    Arc::new(move |errand| match errand {
        ControlRequest::Keep { table, keeps } => {
            ask_relay(&sender, |reply| Request::Keep(KeepRequest { table, keeps, reply })).map(Value::from)
        }
        ControlRequest::Snapshot { table, condition } => {
            let by_leader =
                membership.as_ref().and_then(|it| it.ask_leader_for_snapshot(&table, condition.as_ref(), &stop));
            let here = || ask_relay(&sender, |reply| Request::Snapshot(SnapshotRequest { table, condition, reply }));
            by_leader.unwrap_or_else(here).map(Value::from)
        }
        ControlRequest::Verify { repair, tables } => {
            let tables = TablePatterns::new("the command", &tables)?;
            ask_relay(&sender, |reply| Request::Verify(VerifyRequest { repair, tables, reply })).and_then(as_json)
        }
        ControlRequest::ChangedKeys(question) => log.changed_keys(&question).and_then(as_json),
        ControlRequest::TakeOver(offset) => {
            let sink = successor.ok_or_else(|| {
                Error::config("the running fkrelay is not waiting to take over")
                    .remedy("start it with output.mode = \"take-over\"")
            })?;
            Handover::arrange(&log, sink, &source, offset, &stop).map(Value::from)
        }
    })
}

fn as_json(answer: impl Serialize) -> Result<Value> {
    serde_json::to_value(answer).map_err(|error| Error::internal(error.to_string()))
}

fn ask_relay<T>(requests: &Sender<Request>, request: impl FnOnce(Sender<Result<T>>) -> Request) -> Result<T> {
    let gone = || {
        Error::new(Kind::Connection, "fkrelay stopped following the source before it had done that")
            .remedy("see `fkrelay status`, and try again")
    };
    let (reply, replies) = mpsc::channel();
    requests.send(request(reply)).map_err(|_| gone())?;
    replies.recv().map_err(|_| gone())?.map_err(|error| if error.kind() == Kind::Stopped { gone() } else { error })
}
