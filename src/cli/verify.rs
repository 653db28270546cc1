//! `fkrelay verify`: by the running fkrelay if there is one, and in this process otherwise.

use std::fmt::Write;

use super::run::{existing_data_dir, open_relay_for_request};
use super::{output, progress_bar};
use crate::base::{DataDir, Error, Result};
use crate::config::Config;
use crate::ops::{ControlRequest, request_errand};
use crate::relay::Report;
use crate::sink::TablePatterns;

/// Returns false if differences remain.
pub fn verify(config: Config, repair: bool, tables: Vec<String>) -> Result<bool> {
    let (path, patterns) = (existing_data_dir(&config)?, TablePatterns::new("the command", &tables)?);
    let report: Report = progress_bar::during_request(&config, || {
        match request_errand(path, ControlRequest::Verify { repair, tables })? {
            Some(answer) => serde_json::from_value(answer)
                .map_err(|error| Error::internal(format!("the answer cannot be read: {error}"))),
            None => open_relay_for_request(&config, &DataDir::open(path)?)?.verify(repair, patterns),
        }
    })?;
    output::print(&describe(&report))?;
    Ok(report.is_repaired || report.differences.is_empty())
}

fn describe(report: &Report) -> String {
    let mut text = String::new();
    let mut line = |line: String| {
        let _ = writeln!(text, "{line}");
    };
    if let Some(cause) = &report.jumped_because {
        line(format!("Jumped to the source's present: {cause}"));
        line("Replication clients cannot cross this point, and must be set up again.".to_owned());
    }
    line(format!(
        "Compared {} tables at {}: {} differ.",
        report.tables_compared,
        report.position,
        report.differences.len()
    ));
    for table in &report.differences {
        let rows = table.rows;
        let misfiled =
            if rows.is_misfiled { "; a cascade would find rows under parents that they have left" } else { "" };
        line(format!(
            "  {}: {} rows missing from the shadow, {} gone from the source, {} changed{misfiled}",
            table.table, rows.missing, rows.extra, rows.changed
        ));
    }
    if !report.differences.is_empty() {
        line(
            if report.is_repaired {
                "The differences are in the log as events."
            } else {
                "Run `fkrelay verify --repair` to publish them."
            }
            .to_owned(),
        );
    }
    if !report.not_compared.is_empty() {
        let verb = if report.is_repaired { "mended" } else { "compared" };
        line(format!("Not in the shadow, so not {verb}: {}", report.not_compared.join(", ")));
    }
    if !report.snapshot_again.is_empty() {
        line(format!("Published as a new snapshot: {}", report.snapshot_again.join(", ")));
    }
    text
}
