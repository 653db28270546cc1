//! `fkrelay keep`: by the running fkrelay if there is one, and in this process otherwise.

use super::output;
use super::run::{existing_data_dir, open_relay_for_request};
use crate::base::{DataDir, Result};
use crate::config::Config;
use crate::inspect::{parse_table, table_label};
use crate::ops::{ControlRequest, request_errand};

pub fn keep(config: &Config, table: &str, keeps: bool) -> Result<()> {
    let (path, name) = (existing_data_dir(config)?, parse_table(table)?);
    if request_errand(path, ControlRequest::Keep { table: name.clone(), keeps })?.is_none() {
        open_relay_for_request(config, &DataDir::open(path)?)?.keep(name.clone(), keeps)?;
    }
    let outcome =
        if keeps { "is kept, at any size" } else { "is kept only while a key or shadow.spare_size calls for it" };
    output::print(&format!("{} {outcome}.\n", table_label(&name)))
}
