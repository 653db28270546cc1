//! `fkrelay check`: the preflight, a trial of the first steps, and what running would involve.

use std::fmt;

use serde::Serialize;

use super::arguments::ReportFormat;
use super::output;
use super::protected::ProtectedColumn;
use super::run::{audience, checked_sink};
use crate::base::{Error, Kind, Result};
use crate::catalog::{self, Catalog, Dialect};
use crate::config::Config;
use crate::inspect::{ServerSchema, Summary};
use crate::shadow::UnknownPolicy;
use crate::sink::{Inheritance, Unproven};
use crate::source::{Checks, Finding, Intent, Source, Warning};
use crate::state::{Readers, wants_snapshot};

#[derive(Serialize)]
struct CheckReport {
    passed: bool,
    findings: Vec<Finding>,
    warnings: Vec<Warning>,
    /// `None` if a failed check keeps the schema from being read.
    graph: Option<Summary>,
    protected_columns: Vec<ProtectedColumn>,
}

pub fn check(config: &Config, format: ReportFormat) -> Result<()> {
    let inheritance = config.data_dir().map_or_else(|_| Ok(Inheritance::default()), Inheritance::read)?;
    let selection = checked_sink(config)?.map(|mut sink| sink.select_with(&inheritance));
    let source = Source::for_queries(&config.source)?;
    let mut connection = source.connect()?;
    let mut checks = Checks::run(&mut connection, config.source.server_id, config.source.needs_all_databases)?;
    let mut loaded = Dialect::load_for_stream(&mut connection)
        .and_then(|dialect| Ok((catalog::load_with_opaque(&mut connection, &dialect)?, dialect)));
    let (mut protected_columns, mut typos) = (Vec::new(), None);
    if let (Ok((catalog, _)), Some(selection)) = (&mut loaded, &selection) {
        let mut unproven = Unproven::of(selection);
        unproven.try_catalog(catalog)?;
        if !unproven.is_empty() {
            unproven.try_source(&mut connection)?;
        }
        typos = unproven.refusal();
        inheritance.add_patterns(selection.rules.protecting(), Vec::new(), catalog)?;
        protected_columns = ProtectedColumn::all(catalog, selection);
        Readers::new(audience(config), Some(selection), &inheritance, &config.shadow)
            .mark_catalog(catalog, &Catalog::default());
    }
    if let Some((catalog, dialect)) = loaded.as_ref().ok().filter(|_| checks.findings.iter().all(|it| it.passed)) {
        let intent = Intent {
            reads: &|table| config.shadow.requires(table) || wants_snapshot(selection.as_ref(), table),
            sets_aside: config.shadow.on_unknown == UnknownPolicy::SetAside,
            chunk: config.snapshot.largest_chunk_without_key(config.memory_bytes()),
        };
        checks.try_running(&source, &mut connection, (catalog, dialect), &intent)?;
    }
    let Checks { findings, warnings } = checks;
    let failures = findings.iter().filter(|finding| !finding.passed).count();
    let summary = loaded.and_then(|(catalog, _)| ServerSchema::of(connection, catalog)).and_then(|mut schema| {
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
    let report = CheckReport { passed: failures == 0 && typos.is_none(), findings, warnings, graph, protected_columns };
    output::report(&report, format)?;
    if failures == 0 {
        return typos.map_or(Ok(()), Err);
    }
    Err(Error::new(Kind::Source, format!("the source fails {failures} of {} checks", report.findings.len()))
        .remedy("mend each as the report says, and check again"))
}

impl fmt::Display for CheckReport {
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
        self.graph.iter().try_for_each(|summary| write!(f, "\n{summary}"))?;
        if !self.protected_columns.is_empty() {
            writeln!(f, "\nProtected columns:")?;
        }
        self.protected_columns.iter().try_for_each(|column| writeln!(f, "  {column}"))
    }
}
