//! The command line, the config, monitoring, and the commands that only read.

mod alerts;
mod check;
mod config;
mod graph;
mod impact;
mod impact_random;
mod import;
mod monitoring;
mod orphans;
mod status;

use std::process::Command;

use serde_json::Value;

use crate::harness::{Finished, Running, Server, fkrelay};

fn finish(command: &mut Command) -> Finished {
    Running::start(command).wait()
}

/// Runs `fkrelay ARGUMENTS` with nothing but `--source`.
fn ask(server: &Server, arguments: &[&str]) -> Finished {
    finish(fkrelay().args(arguments).args(["--source", &server.url()]))
}

#[track_caller]
fn json_with_code(finished: Finished, code: i32) -> Value {
    assert_eq!(finished.code, Some(code), "{}{}", finished.stdout, finished.stderr);
    serde_json::from_str(&finished.stdout).unwrap()
}
