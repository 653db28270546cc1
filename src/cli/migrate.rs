//! `fkrelay migrate`.

use std::time::{Duration, Instant};

use clap::{ArgGroup, Args};
use serde_json::json;

use super::arguments::ReportFormat;
use super::run::start_runtime;
use super::{output, progress_bar};
use crate::base::{Kind, Result, Stop, parse_duration, threads};
use crate::config::Config;
use crate::inspect::parse_table;
use crate::migrate::{self, Job, Order, Pacing, Reporter, RequestedChange, Settings};
use crate::sink::{Inheritance, Selection};
use crate::source;

/// As a shell reports a process that a signal has ended. Zero would say that the table has changed.
const INTERRUPTED: u8 = 130;
/// As `timeout` has it.
const PAST_DEADLINE: u8 = 124;
const CHANGES: [&str; 3] = ["alter", "widen", "revert"];
const ORDERS: [&str; 4] = ["pause", "resume", "adjust", "list"];

#[derive(Args)]
#[command(group = ArgGroup::new("task").args(CHANGES).args(ORDERS).args(["abort", "drop_old", "watcher"]).required(true).multiple(true))]
#[command(group = ArgGroup::new("change").args(CHANGES))]
#[command(group = ArgGroup::new("order").args(ORDERS).conflicts_with_all(["change", "abort", "drop_old", "execute"]))]
pub(super) struct Migration {
    #[arg(value_name = "DB.TABLE", required_unless_present = "list", conflicts_with = "list")]
    table: Option<String>,
    /// What would follow the table's name in an ALTER TABLE
    #[arg(long, value_name = "CLAUSES")]
    alter: Option<String>,
    /// Give a column this type, and every column that refers to it
    #[arg(long, value_name = "COLUMN=TYPE")]
    widen: Option<String>,
    /// Bring back the definitions from before the latest migration, with all writes since
    #[arg(long)]
    revert: bool,
    /// Make the change, or go on with it
    #[arg(long)]
    execute: bool,
    /// Take the values that the server's own ALTER gives, even where they are rounded
    #[arg(long)]
    accept_rounding: bool,
    /// Undo an unfinished migration of the table
    #[arg(long, conflicts_with = "drop_old")]
    abort: bool,
    /// Drop the tables that finished migrations have replaced, after which they cannot be reverted
    #[arg(long)]
    drop_old: bool,
    /// List the server's migrations
    #[arg(long)]
    list: bool,
    /// Have the table's migration pause, wherever it runs
    #[arg(long)]
    pause: bool,
    /// End that pause
    #[arg(long)]
    resume: bool,
    /// Give the running migration the --max-lag, --max-threads-running or --chunk-rows of this command
    #[arg(long, requires = "limits")]
    adjust: bool,
    /// Stop with exit code 124 unless the cut-over has begun after so long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    deadline: Option<Duration>,
    /// A shell command to run at each phase, with $MIGRATE_PHASE and $MIGRATE_TABLE
    #[arg(long, value_name = "COMMAND")]
    hook: Option<String>,
    /// With json, each line of the output is an event
    #[arg(long, value_enum, default_value_t)]
    format: ReportFormat,
    /// Be the process that a migration starts to watch its cut-over
    #[arg(long, hide = true)]
    watcher: bool,
    /// Take the names in DROP FOREIGN KEY as pt-online-schema-change does
    #[arg(long, hide = true)]
    percona_key_names: bool,
    /// Say at the end how long the command has taken
    #[arg(long, hide = true)]
    statistics: bool,
    #[command(flatten)]
    pacing: Pacing,
}

pub(super) fn migrate(config: &Config, arguments: Migration) -> Result<u8> {
    if arguments.watcher {
        return migrate::watch().map(|()| 0);
    }
    let is_json = matches!(arguments.format, ReportFormat::Json);
    let reporter = Reporter::new(progress_bar::print_above, is_json, arguments.hook.clone(), arguments.table.clone());
    let (stop, began) = (Stop::default(), Instant::now());
    let _signals = start_runtime(&stop)?;
    if let Some((deadline, stop)) = arguments.deadline.zip(Some(stop.clone())) {
        threads::spawn("deadline", move || stop.sleep(deadline).map(|()| stop.request()))?;
    }
    let Err(error) = act(config, &arguments, &reporter, &stop) else {
        let statistics = format!("The command took {:.1} s.\n", began.elapsed().as_secs_f64());
        return if arguments.statistics { output::print(&statistics).map(|()| 0) } else { Ok(0) };
    };
    let message = output::without_passwords(&error.to_string());
    let (exit_code, message) = match arguments.deadline.filter(|deadline| began.elapsed() >= *deadline) {
        _ if error.kind() != Kind::Stopped => (error.kind().exit_code(), message),
        Some(_) => (PAST_DEADLINE, format!("the deadline has passed: {message}")),
        None => (INTERRUPTED, message),
    };
    reporter.note("error", json!({ "exit_code": exit_code, "message": message }))?;
    if error.kind() != Kind::Stopped {
        return Err(error);
    }
    tracing::warn!("{message}");
    Ok(exit_code)
}

fn act(config: &Config, arguments: &Migration, reporter: &Reporter, stop: &Stop) -> Result<()> {
    let Migration { table, alter, widen, revert, execute, drop_old, .. } = arguments;
    let Some(table) = table else { return migrate::list(&config.source, reporter) };
    let change = widen.as_deref().map(RequestedChange::widen).transpose()?;
    let change = change.or(alter.as_deref().map(RequestedChange::alter)).or(revert.then_some(RequestedChange::Revert));
    let settings = settings(config, arguments)?;
    let mut job = Job::new(&settings, &parse_table(table)?, reporter, stop)?;
    match change {
        _ if arguments.abort => job.abort(),
        _ if arguments.pause => job.steer(&Order::Pause),
        _ if arguments.resume => job.steer(&Order::Resume),
        _ if arguments.adjust => job.steer(&Order::Adjust(arguments.pacing.limits.clone())),
        Some(change) if *execute => {
            let shown = reporter.clone();
            progress_bar::during(config, move || shown.progress(), || job.execute(&change))?;
            if *drop_old && job.has_journal()? { job.drop_old() } else { Ok(()) }
        }
        // Somebody who reads the plan of a new change must not lose the tables that an earlier one has left.
        Some(change) if !(*drop_old && job.has_begun(&change)?) => job.plan(&change),
        _ => job.drop_old(),
    }
}

fn settings(config: &Config, arguments: &Migration) -> Result<Settings> {
    let data_dir = match config.data_dir() {
        Ok(path) => path.to_owned(),
        Err(_) => migrate::temporary_data_dir(&config.source.endpoint()?)?,
    };
    let mut selection = Selection::new(&config.output)?;
    selection.inheritance = Inheritance::read(&data_dir)?;
    Ok(Settings {
        selection,
        pacing: arguments.pacing.clone(),
        accepts_rounding: arguments.accept_rounding,
        has_percona_key_names: arguments.percona_key_names,
        relations: config.relations.clone(),
        data_dir,
        source: source::Settings { needs_all_databases: true, ..config.source.clone() },
        log: config.log.clone(),
        snapshot: config.snapshot.clone(),
        memory_bytes: config.memory_bytes(),
    })
}
