//! The commands. They wire the other modules together, and nothing imports them.
//!
//! Results go to stdout; logs and errors go to stderr.

mod arguments;
mod logging;
mod output;
mod run;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::arguments::{Arguments, Command};
use crate::config::{CONFIG_VARIABLE, Config};
use crate::error::Result;
use crate::ops::Status;

/// The command ran, and found a difference or an orphan.
const FOUND_SOMETHING: u8 = 1;

pub fn main() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => return ExitCode::from(output::usage(&error)),
    };
    let file = arguments.config.clone();
    let file = file.or_else(|| std::env::var_os(CONFIG_VARIABLE).filter(|path| !path.is_empty()).map(Into::into));
    let loaded = Config::load(file.as_deref(), std::env::vars_os(), &arguments.flags());
    let log_format = loaded.as_ref().map(|config| config.ops.log_format).unwrap_or_default();
    let outcome = loaded.and_then(|config| {
        logging::start(&config.ops);
        execute(arguments.command, config)
    });
    ExitCode::from(outcome.unwrap_or_else(|error| output::failure(&error, log_format)))
}

fn execute(command: Command, config: Config) -> Result<u8> {
    let code = |is_clean: bool| if is_clean { 0 } else { FOUND_SOMETHING };
    match command {
        Command::Run { until, .. } => run::run(config, until.is_some()).map(|()| 0),
        Command::Verify { repair } => verify::verify(config, repair).map(code),
        Command::Status { format } => output::report(&Status::read(config.data_dir()?)?, format).map(|()| 0),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "fkrelay", &mut script);
            output::print(&String::from_utf8_lossy(&script)).map(|()| 0)
        }
    }
}
