//! `fkrelay take-over`: the running fkrelay begins to publish where another program has stopped.

use std::path::Path;

use super::output;
use super::run::existing_data_dir;
use crate::base::{Error, Kind, Result, read_text};
use crate::config::Config;
use crate::ops::{ControlRequest, request_errand};
use crate::source::ForeignOffset;

pub fn take_over(config: &Config, file: Option<&Path>, position: Option<&str>, includes_query: bool) -> Result<()> {
    let path = existing_data_dir(config)?;
    let offset = match file {
        Some(file) => ForeignOffset::of_debezium(&read_text(file)?, includes_query)?,
        None => ForeignOffset::between_transactions(position.unwrap_or_default())?,
    };
    let position = offset.position.clone();
    request_errand(path, ControlRequest::TakeOver(offset))?.ok_or_else(|| {
        Error::new(Kind::Connection, format!("no fkrelay is running in {}", path.display()))
            .remedy("start `fkrelay run` with output.mode = \"take-over\"")
    })?;
    output::print(&format!("fkrelay has taken over at {position}. Leave the old program stopped.\n"))
}
