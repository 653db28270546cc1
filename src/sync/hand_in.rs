//! The one way in which rows that were read enter the log and the state while the stream runs.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::base::{Counter, Counters, Result, threads};
use crate::inspect::counted;
use crate::log::{Batch, BatchWriter, LogPosition, LogWriter, Part, PartRole, Piece};
use crate::state::{Options, State};

/// A batch waits for the sink to take the one before, so that transactions do not queue behind many. But not for longer than this.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub static REPAIRED_ROWS: Counters = Counters::new(
    "fkrelay_repaired_rows_total",
    "Events that no transaction has logged, and that bring consumers to the source's rows.",
    &["database", "table", "reason"],
);
/// It is there from the start, so that an alert sees its first rise.
static MISHAP_ROWS: Counter =
    Counter::new("fkrelay_mishap_rows_total", "Those of the repaired rows that no DDL explains.");

pub struct HandIn {
    pub scratch: PathBuf,
    /// The batches that the sink has not taken: where each begins in the log, when it was written, and its bytes.
    undelivered: VecDeque<(LogPosition, Instant, u64)>,
    most_undelivered_bytes: u64,
}

impl HandIn {
    pub fn new(scratch: &Path, options: &Options) -> Self {
        MISHAP_ROWS.declare();
        let most_undelivered_bytes = options.log.retain_size.0 / 4;
        Self { scratch: scratch.to_owned(), undelivered: VecDeque::new(), most_undelivered_bytes }
    }

    pub fn new_file(&self) -> Result<BatchWriter> {
        BatchWriter::create(&self.scratch)
    }

    /// Whether more rows for the sink would now keep the stream's own transactions waiting, or fill the log.
    pub fn waits_for_sink(&mut self, writer: &LogWriter) -> bool {
        while self.undelivered.pop_front_if(|(start, ..)| writer.log().is_delivered(*start)).is_some() {}
        let bytes: u64 = self.undelivered.iter().map(|(.., bytes)| bytes).sum();
        let is_recent = self.undelivered.back().is_some_and(|(_, at, _)| at.elapsed() < LONGEST_PAUSE);
        bytes > self.most_undelivered_bytes || (is_recent && !writer.log().is_in_first_snapshot())
    }

    /// Logs a batch, and changes the state as its replay will. `store_rows` gives the shadow the rows meanwhile.
    pub fn append(
        &mut self,
        (state, writer): (&mut State, &mut LogWriter),
        (parts, file): (Vec<Part>, BatchWriter),
        store_rows: impl FnOnce(&mut State, &[Part]) -> Result<()>,
    ) -> Result<()> {
        let syncing = file.sync_beside()?;
        parts.iter().try_for_each(|part| state.note_part(part, false))?;
        store_rows(state, &parts)?;
        threads::join(syncing)?;
        let for_sink = parts.iter().filter(|part| part.role != PartRole::Reread);
        if let bytes @ 1.. = for_sink.map(|part| part.bytes.end - part.bytes.start).sum() {
            self.undelivered.push_back((writer.committed().position, Instant::now(), bytes));
        }
        for (part, cause) in parts.iter().filter(|part| part.rows > 0).filter_map(|part| Some((part, part.cause?))) {
            let name = &state.table(part.version)?.name;
            REPAIRED_ROWS.with_label_values(&[&name.database, &name.table, cause.name()]).inc_by(part.rows);
            if !cause.is_ddl() {
                tracing::warn!("repairing {} of {name}, for the reason {:?}", counted(part.rows, "row"), cause.name());
                MISHAP_ROWS.inc_by(part.rows);
            }
        }
        writer.append_batch(Batch { parts }, file)?;
        writer.flush()?;
        state.advance(writer.committed().position);
        Ok(())
    }
}

/// Marks a snapshot's first and last table, among the `pieces` that have rows.
pub fn mark_ends<'a>(pieces: impl Iterator<Item = &'a mut Piece>, has_begun: bool, has_more: bool) {
    let mut pieces = Vec::from_iter(pieces);
    pieces.first_mut().into_iter().for_each(|piece| piece.is_of_first_table = !has_begun);
    pieces.last_mut().into_iter().for_each(|piece| piece.is_of_last_table = !has_more);
}
