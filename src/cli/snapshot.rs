//! `fkrelay snapshot`: the running fkrelay publishes a table again.

use super::run::existing_data_dir;
use super::{output, progress_bar};
use crate::base::{Error, Kind, Result};
use crate::config::Config;
use crate::inspect::{parse_table, table_label};
use crate::ops::{ControlRequest, request_errand};

pub fn snapshot(config: &Config, table: &str, condition: Option<String>) -> Result<()> {
    let (path, table) = (existing_data_dir(config)?, parse_table(table)?);
    let (label, errand) = (table_label(&table), ControlRequest::Snapshot { table, condition });
    progress_bar::during_request(config, || request_errand(path, errand))?.ok_or_else(|| {
        Error::new(Kind::Connection, format!("no fkrelay is running in {}", path.display()))
            .remedy("start `fkrelay run`, which publishes the rows")
    })?;
    output::print(&format!("The rows of {label} are in the log, and on their way to the sink.\n"))
}
