//! `fkrelay check`: the preflight alone, and what running would involve.

use std::fmt;

use serde::Serialize;

use super::arguments::ReportFormat;
use super::output;
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::inspect::{Schema, Summary};
use crate::source::{Checks, Finding, Warning};
use crate::sql::Connection;

#[derive(Serialize)]
struct Report {
    passed: bool,
    findings: Vec<Finding>,
    warnings: Vec<Warning>,
    /// `None` if a failed check keeps the schema from being read.
    graph: Option<Summary>,
}

pub fn check(config: &Config, format: ReportFormat) -> Result<()> {
    let mut connection = Connection::open(&config.source.endpoint()?)?;
    let Checks { findings, warnings } = Checks::run(&mut connection, config.source.server_id)?;
    let failures = findings.iter().filter(|finding| !finding.passed).count();
    let summary = Schema::load(connection).and_then(|mut schema| {
        let summary = Summary::of(&mut schema, &config.relations, &config.shadow);
        schema.close();
        summary
    });
    let graph = match summary {
        Err(error) if failures > 0 => {
            tracing::warn!("cannot sum up the foreign keys: {error}");
            None
        }
        other => Some(other?),
    };
    let report = Report { passed: failures == 0, findings, warnings, graph };
    output::report(&report, format)?;
    if report.passed {
        return Ok(());
    }
    Err(Error::new(Kind::Source, format!("the source fails {failures} of {} checks", report.findings.len()))
        .remedy("mend each as the report says, and check again"))
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { setting, value, expected, mend, passed } in &self.findings {
            if *passed {
                writeln!(f, "ok    {setting}: {value}")?;
            } else {
                writeln!(f, "FAIL  {setting}: {value}, but must be {expected}\n      mend: {mend}")?;
            }
        }
        for Warning { setting, doubt, mend } in &self.warnings {
            writeln!(f, "WARN  {setting}: {doubt}\n      mend: {mend}")?;
        }
        self.graph.iter().try_for_each(|summary| write!(f, "\n{summary}"))
    }
}
