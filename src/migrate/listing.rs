//! The migrations that a server knows of, for `--list`.

use serde_json::{Value, json};

use super::journal::{Journal, Phase, ROLE};
use super::report::Reporter;
use super::session::{Seat, lock_name};
use super::steering::Orders;
use crate::base::Result;
use crate::catalog::{TableName, working};
use crate::inspect::{printable, table_label};
use crate::source::{self, Source};
use crate::sql::{Connection, quote_text};

pub fn list(source: &source::Settings, reporter: &Reporter) -> Result<()> {
    let mut connection = Source::for_queries(source)?.connect()?;
    let holders = connection.rows(&format!(
        "SELECT table_schema, table_name FROM information_schema.tables WHERE LOCATE({}, table_name) = 1 ORDER BY 1, 2",
        quote_text(&working::prefix_of(ROLE))
    ))?;
    let (mut lines, mut migrations) = (Vec::new(), Vec::new());
    for holder in holders {
        let journal = Journal::load(&mut connection, &TableName::new(&holder.text(0), &holder.text(1)))?;
        if let Some((table, journal)) = journal.as_ref().and_then(|journal| Some((journal.table.as_ref()?, journal))) {
            let (line, fields) = describe(&mut connection, table, journal)?;
            lines.push(line);
            migrations.push(fields);
        }
    }
    connection.close();
    let text = if lines.is_empty() { "The server knows of no migration.".to_owned() } else { lines.join("\n") };
    reporter.say("list", &text, json!({ "migrations": migrations }))
}

fn describe(connection: &mut Connection, table: &TableName, journal: &Journal) -> Result<(String, Value)> {
    let runner =
        connection.row(&format!("SELECT IS_USED_LOCK({})", lock_name(table, Seat::Main)))?.number::<u64>(0).ok();
    let state = match (journal.phase, runner) {
        (Phase::Done, _) => "finished",
        (_, None) => "stopped",
        _ if Orders::load(connection, table)?.is_paused() => "paused",
        _ => "running",
    };
    let copies = journal.plan.copied().iter().zip(&journal.progress.tables);
    let rows_copied: u64 = copies.map(|(table, progress)| progress.rows_done(table.rows)).sum();
    let (rows, old) = (journal.plan.copied().iter().map(|table| table.rows).sum::<u64>(), journal.old_tables());
    let (phase, detail) = match journal.phase {
        Phase::Done => ("done", "and known until --drop-old".to_owned()),
        Phase::CuttingOver | Phase::Committed => ("cut-over", "in its cut-over".to_owned()),
        Phase::Preparing | Phase::Copying => ("copying", format!("{rows_copied} of about {rows} rows copied")),
    };
    let (label, change) = (table_label(table), journal.change.to_string());
    let fields = json!({
        "table": label, "change": change, "state": state, "phase": phase, "connection": runner,
        "rows_copied": rows_copied, "rows": rows, "old_tables": Vec::from_iter(old.iter().map(table_label)),
    });
    Ok((format!("{label}: {state}, {detail}: {}", printable(&change)), fields))
}
