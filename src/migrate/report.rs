//! What a migration tells of itself: its output as text or JSON, its phases, and how far a pass has got.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::hook;
use crate::base::{Result, Stop};
use crate::chunk::{Progress, Speed};

const LOG_EVERY: Duration = Duration::from_secs(10);
const JSON_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Reporter {
    print: fn(&str) -> Result<()>,
    is_json: bool,
    hook: Option<String>,
    /// The table that the command was asked of, as `db.table`.
    table: Option<String>,
    /// The latest figures of the pass under way, shared with whoever shows them.
    progress: Arc<Mutex<Option<Progress>>>,
    announced: Arc<Mutex<BTreeSet<&'static str>>>,
}

impl Reporter {
    pub fn new(print: fn(&str) -> Result<()>, is_json: bool, hook: Option<String>, table: Option<String>) -> Self {
        Self { print, is_json, hook, table, progress: Arc::default(), announced: Arc::default() }
    }

    pub fn progress(&self) -> Option<Progress> {
        *self.progress.lock()
    }

    /// Prints `text`, or a line of JSON that has it among `fields`.
    pub(super) fn say(&self, event: &str, text: &str, mut fields: Value) -> Result<()> {
        fields["message"] = text.into();
        if self.is_json { self.note(event, fields) } else { (self.print)(&format!("{text}\n")) }
    }

    /// What only programs are told on standard output.
    pub fn note(&self, event: &str, fields: Value) -> Result<()> {
        let mut line = json!({ "event": event, "table": self.table });
        if let (Some(line), Value::Object(fields)) = (line.as_object_mut(), fields) {
            line.extend(fields);
        }
        if self.is_json { (self.print)(&format!("{line}\n")) } else { Ok(()) }
    }

    pub(super) fn result(&self, outcome: &str, text: &str) -> Result<()> {
        self.say("result", text, json!({ "outcome": outcome }))
    }

    /// Says that `phase` begins, and runs the hook. That happens once in a command, however often the phase is tried.
    pub(super) fn announce(&self, phase: &'static str, stop: &Stop) -> Result<()> {
        if !self.announced.lock().insert(phase) {
            return Ok(());
        }
        self.note("phase", json!({ "phase": phase }))?;
        self.hook
            .as_ref()
            .map_or(Ok(()), |hook| hook::run(hook, self.table.as_deref().unwrap_or_default(), phase, stop))
    }

    /// Begins a pass over about `rows` rows, of which `rows_done` are done.
    pub(super) fn begin(&self, doing: &'static str, rows_done: u64, rows: u64) -> Pass {
        let start = if rows_done > 0 { format!(", from row {rows_done} on") } else { String::new() };
        tracing::info!("{doing} about {rows} rows{start}");
        self.begin_quietly(doing, rows)
    }

    /// For a pass that is repeated again and again. It is logged only if it takes long.
    pub(super) fn begin_quietly(&self, doing: &'static str, rows: u64) -> Pass {
        Pass { reporter: self.clone(), doing, rows, speed: Speed::default(), logged_at: Instant::now(), noted_at: None }
    }
}

/// One pass over the tables, which reports its progress to a [`Reporter`].
pub(super) struct Pass {
    reporter: Reporter,
    doing: &'static str,
    rows: u64,
    speed: Speed,
    logged_at: Instant,
    noted_at: Option<Instant>,
}

impl Pass {
    pub fn show(&mut self, rows_done: u64, tables_left: usize) {
        let left = self.rows.saturating_sub(rows_done);
        let seconds_left = self.speed.seconds_for(rows_done, left).filter(|_| left > 0);
        let progress = Progress::new(rows_done, Some(left), seconds_left, tables_left as u64);
        *self.reporter.progress.lock() = Some(progress);
        if self.noted_at.is_none_or(|at| at.elapsed() >= JSON_EVERY) {
            let mut fields = json!(progress);
            fields["doing"] = self.doing.into();
            // The command's last line reports an output that cannot be written.
            let _ = self.reporter.note("progress", fields);
            self.noted_at = Some(Instant::now());
        }
        if self.logged_at.elapsed() >= LOG_EVERY {
            tracing::info!("{}: {progress}", self.doing);
            self.logged_at = Instant::now();
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        *self.reporter.progress.lock() = None;
    }
}
