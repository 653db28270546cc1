//! Runs a seed's statements on the source, and records them and what the tables held in between.

use std::sync::atomic::{AtomicBool, Ordering};

use fkrelay::internals::binlog::SourcePosition;

use super::process::Process;
use crate::harness::{PlainConsumer, Server, Sql, Tables};
use crate::values::probe::attempt;

const SYNTAX_ERROR: u16 = 1064;
const LOCK_WAIT_TIMEOUT: u16 = 1205;
/// A paused fkrelay may hold a lock, which must not be waited for long.
const SHORT_WAITS: &str = "SET lock_wait_timeout = 1, innodb_lock_wait_timeout = 1";

/// The tables at one position, while nobody wrote.
pub struct Checkpoint {
    pub end: SourcePosition,
    pub tables: Tables,
    /// The last statement before `end`.
    pub statement: String,
    /// That statement changed columns, names or rows without row events, and no other ran since the last checkpoint.
    pub is_reshaped: bool,
    /// The old and new name of each table that it renamed.
    pub renames: Vec<(String, String)>,
}

pub struct Script {
    pub process: Process,
    /// The statements that the server has accepted, as the lines of a case file.
    pub history: Vec<String>,
    /// Empty until the snapshot.
    pub checkpoints: Vec<Checkpoint>,
    pub plain: PlainConsumer,
    writer: Sql,
    rival: Sql,
    reader: Sql,
    has_run_since_checkpoint: bool,
}

impl Script {
    pub fn new(source: &Server, process: Process) -> Self {
        let (mut writer, mut rival, mut reader) = (source.fresh_app(), source.sql(), source.sql());
        writer.run(&source.brand.reworded(&format!("RESET MASTER; {SHORT_WAITS}")));
        rival.run(&format!("USE app; {SHORT_WAITS}"));
        reader.run("SET time_zone = '+00:00'");
        let (history, checkpoints, plain) = Default::default();
        Self { process, history, checkpoints, plain, writer, rival, reader, has_run_since_checkpoint: false }
    }

    pub fn take_snapshot(&mut self, config: &str) -> Result<(), String> {
        self.checkpoint(false);
        self.history.push("-- @sync".into());
        self.process.take_snapshot(config)
    }

    /// Maybe kills, pauses, starts or waits for fkrelay.
    pub fn disturb(&mut self) -> Result<(), String> {
        if !self.checkpoints.is_empty() && self.process.disturb()? {
            self.history.push("-- @sync".into());
        }
        Ok(())
    }

    /// Runs a statement whose changes to rows, if any, are logged. The error is the server's refusal.
    pub fn run(&mut self, statement: &str) -> Result<(), String> {
        let mut outcome = self.writer.0.execute(statement);
        if outcome.as_ref().is_err_and(|error| error.server_code() == Some(LOCK_WAIT_TIMEOUT)) {
            self.process.resume();
            self.writer.run("SET lock_wait_timeout = 30");
            outcome = self.writer.0.execute(statement);
            self.writer.run(SHORT_WAITS);
        }
        if let Err(error) = outcome {
            assert!(error.server_code().is_some_and(|code| code != SYNTAX_ERROR), "{statement}: {error}");
            return Err(format!("{statement}: {error}"));
        }
        self.history.push(statement.to_owned());
        self.has_run_since_checkpoint = true;
        Ok(())
    }

    /// Runs DDL after which the replay must take the server's word for the rows.
    pub fn reshape(&mut self, statement: &str, renames: &[(&str, &str)]) -> Result<(), String> {
        if self.checkpoints.is_empty() {
            return self.run(statement);
        }
        self.finish();
        self.run(statement)?;
        self.checkpoint(true).renames = renames.iter().map(|&(old, new)| (old.into(), new.into())).collect();
        Ok(())
    }

    /// Runs DDL that leaves the rows alone, while another connection works through `writes`.
    pub fn race(&mut self, statement: &str, writes: &[String]) -> Result<(), String> {
        let (is_done, rival) = (&AtomicBool::new(false), &mut self.rival);
        let (has_begun, begun) = std::sync::mpsc::channel();
        let (outcome, written) = std::thread::scope(|scope| {
            let writing = scope.spawn(move || {
                has_begun.send(()).unwrap();
                let in_time = writes.iter().take_while(|_| !is_done.load(Ordering::Relaxed));
                in_time.filter(|write| attempt(rival, write)).cloned().collect::<Vec<_>>()
            });
            begun.recv().unwrap();
            let outcome = self.writer.0.execute(statement);
            is_done.store(true, Ordering::Relaxed);
            (outcome, writing.join().unwrap())
        });
        self.has_run_since_checkpoint = true;
        self.history.push(format!("-- the next {} writes raced with: {statement}", written.len()));
        self.history.extend(written);
        outcome.map(|()| self.history.push(statement.to_owned())).map_err(|error| format!("{statement}: {error}"))
    }

    /// Makes sure that the last checkpoint is at the source's position.
    pub fn finish(&mut self) {
        if self.has_run_since_checkpoint {
            self.checkpoint(false);
        }
    }

    fn checkpoint(&mut self, is_reshaped: bool) -> &mut Checkpoint {
        self.has_run_since_checkpoint = false;
        self.plain.note_keys(&mut self.reader);
        self.checkpoints.push(Checkpoint {
            end: self.reader.0.binlog_status().unwrap().position,
            tables: Tables::read_columns(&mut self.reader, |_, _| true),
            statement: self.history.last().cloned().unwrap_or_default(),
            is_reshaped,
            renames: Vec::new(),
        });
        self.checkpoints.last_mut().unwrap()
    }
}
