//! The commands. They wire the other modules together, and nothing imports them.
//!
//! Results go to stdout; logs and errors go to stderr.

mod arguments;
mod backup;
mod check;
mod empty_start;
mod history;
mod keep;
mod logging;
mod man_pages;
mod migrate;
mod output;
mod percona;
mod progress_bar;
mod protected;
mod run;
mod snapshot;
mod take_over;
mod verify;

use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};

use self::arguments::{Arguments, Command, GraphFormat, ReportFormat};
use crate::base::{Error, Result, catch_panic, read_text};
use crate::config::{CONFIG_VARIABLE, Config};
use crate::history::{Question, UndoOptions};
use crate::import;
use crate::inspect::{BatchPace, Graph, Impact, ImpactStatement, Orphans, ServerSchema};
use crate::ops::Status;

/// The command ran, and found a difference, an orphan or a blocker.
const FOUND_SOMETHING: u8 = 1;

/// Runs the command that the process was started with.
pub fn run_command() -> ExitCode {
    let parsed = percona::parse(std::env::args_os()).unwrap_or_else(|| Ok((Arguments::try_parse()?, Vec::new())));
    let (arguments, mut flags) = match parsed {
        Ok(parsed) => parsed,
        Err(error) => return ExitCode::from(output::usage(&error)),
    };
    flags.extend(arguments.flags());
    let file = arguments.config.clone();
    let file = file.or_else(|| std::env::var_os(CONFIG_VARIABLE).filter(|path| !path.is_empty()).map(Into::into));
    let loaded = Config::load(file.as_deref(), std::env::vars_os(), &flags);
    let log_format = loaded.as_ref().map(|config| config.ops.log_format).unwrap_or_default();
    let outcome = loaded.and_then(|config| {
        logging::start(&config.ops);
        catch_panic("the command", || execute(arguments.command, config))
    });
    ExitCode::from(outcome.unwrap_or_else(|error| output::failure(&error, log_format)))
}

fn execute(command: Command, config: Config) -> Result<u8> {
    let code = |is_clean: bool| if is_clean { 0 } else { FOUND_SOMETHING };
    match command {
        Command::Run { until, .. } => run::run(config, until.is_some()).map(|()| 0),
        Command::Verify { repair, tables } => verify::verify(config, repair, tables).map(code),
        Command::Snapshot { table, condition } => snapshot::snapshot(&config, &table, condition).map(|()| 0),
        Command::Backup { .. } => backup::backup(&config).map(|()| 0),
        Command::Keep { table, release } => keep::keep(&config, &table, !release).map(|()| 0),
        Command::TakeOver { offset, position, include_query } => {
            take_over::take_over(&config, offset.as_deref(), position.as_deref(), include_query).map(|()| 0)
        }
        Command::Import { program, file } => {
            let translation =
                import::translate(program, &read_text(&file)?).map_err(|error| error.at(file.display()))?;
            translation.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
            output::print(&translation.to_string())?;
            translation.require_exact().map(|()| 0).map_err(|error| error.at(file.display()))
        }
        Command::Migrate(arguments) => migrate::migrate(&config, *arguments),
        Command::Percona => {
            Err(Error::config(format!("{} must come first", percona::NAME)).remedy("put all flags after it"))
        }
        Command::Status { format } => {
            output::report(&Status::read(config.data_dir()?)?.with_verdict(), format).map(|()| 0)
        }
        Command::Check { format } => check::check(&config, format).map(|()| 0),
        Command::Graph { table, depth, format } => {
            let graph = inspect(&config, |schema| Graph::of(schema, &config.relations, table.as_deref(), depth))?;
            match format {
                GraphFormat::Text => output::report(&graph, ReportFormat::Text),
                GraphFormat::Json => output::report(&graph, ReportFormat::Json),
                GraphFormat::Dot => output::print(&graph.to_dot()),
                GraphFormat::Mermaid => output::print(&graph.to_mermaid()),
            }
            .map(|()| 0)
        }
        Command::Impact { table, condition, assignments, max_rows, format } => {
            let statement = ImpactStatement { table, condition, assignments, max_rows };
            let impact = inspect(&config, |schema| Impact::of(schema, &statement))?;
            output::report(&impact, format).map(|()| code(!impact.is_blocked()))
        }
        Command::Orphans { table, batch, pause_ms, format } => {
            let pace = BatchPace { batch_rows: batch, pause: Duration::from_millis(pause_ms) };
            let orphans = inspect(&config, |schema| Orphans::find(schema, &config.relations, table.as_deref(), pace))?;
            output::report(&orphans, format).map(|()| code(orphans.is_empty()))
        }
        Command::History { which, table, key, min_rows, format } => {
            let question = Question { table, key, min_rows, as_json: matches!(format, ReportFormat::Json) };
            history::history(&config, &which, &question).map(|()| 0)
        }
        Command::Undo { which, skip_table: skipped_tables, allow_orphans: allows_orphans } => {
            let options = UndoOptions { skipped_tables, allows_orphans, memory_bytes: config.memory_bytes() };
            history::undo(&config, &which, &options).map(|()| 0)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "fkrelay", &mut script);
            output::print(&String::from_utf8_lossy(&script)).map(|()| 0)
        }
        Command::ManPages { folder } => man_pages::write(&folder).map(|()| 0),
    }
}

fn inspect<T>(config: &Config, question: impl FnOnce(&mut ServerSchema) -> Result<T>) -> Result<T> {
    let mut schema = ServerSchema::open(&config.source.endpoint()?)?;
    let answer = question(&mut schema)?;
    schema.close();
    Ok(answer)
}
