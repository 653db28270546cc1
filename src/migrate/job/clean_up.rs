//! `--abort` and `--drop-old`.

use serde_json::json;

use super::Job;
use crate::base::{Error, Result};
use crate::catalog::working;
use crate::inspect::table_label;
use crate::migrate::journal::{Phase, holder_for};
use crate::migrate::proposal::{OLD, unknown_migration};
use crate::migrate::recovery;

impl Job<'_> {
    /// Brings back the state from before the migration.
    pub fn abort(&mut self) -> Result<()> {
        self.folder.lock()?;
        let Some(journal) = self.peek()? else {
            return self.find_none(working::COPY, "a copy", "unfinished migration");
        };
        let mut watcher = self.watcher_for(&journal)?;
        self.with_retries(|session| {
            let Some(mut journal) = self.journal(session)? else { return Ok(()) };
            recovery::undo_unfinished_cut_over(session, &mut journal)?;
            if journal.phase >= Phase::Committed {
                return Err(Error::config("it is too late for --abort").remedy(self.what_is_needed(&journal)));
            }
            recovery::drop_copies(session, &journal)?;
            match journal.aborted() {
                Some(rest) => rest.save(session),
                None => session.drop_working_table(&holder_for(&self.table)),
            }
        })?;
        watcher.dismiss();
        self.folder.remove()?;
        self.reporter.result("aborted", &format!("{} is as it was before the migration.", table_label(&self.table)))
    }

    pub fn drop_old(&mut self) -> Result<()> {
        self.folder.lock()?;
        match self.peek()? {
            None => return self.find_none(OLD, "an old table", "old table"),
            Some(journal) if journal.phase != Phase::Done => {
                return Err(Error::config("there is no old table yet").remedy(self.what_is_needed(&journal)));
            }
            Some(_) => {}
        }
        let mut dropped = Vec::new();
        self.with_retries(|session| {
            let Some(journal) = self.journal(session)?.filter(|journal| journal.phase == Phase::Done) else {
                return Ok(());
            };
            dropped = Vec::from_iter(journal.old_tables().iter().map(table_label));
            journal
                .old_tables()
                .iter()
                .chain([&holder_for(&self.table)])
                .try_for_each(|it| session.drop_working_table(it))
        })?;
        self.folder.remove()?;
        let lines = Vec::from_iter(dropped.iter().map(|table| format!("Dropped {table}.")));
        let text = if lines.is_empty() { "Dropped what --revert needs.".to_owned() } else { lines.join("\n") };
        self.reporter.say("result", &text, json!({ "outcome": "dropped", "old_tables": dropped }))
    }

    /// For a table without a journal. That is a success only if it has no working table in `role` either.
    fn find_none(&self, role: &str, leftover: &str, wanted: &str) -> Result<()> {
        self.with_session(|session| {
            for is_apart in [false, true] {
                if session.exists(&self.table.working(role, is_apart))? {
                    return Err(unknown_migration(&self.table, leftover));
                }
            }
            // A command may have died between making that table and writing to it.
            match self.journal(session)? {
                None => session.drop_working_table(&holder_for(&self.table)),
                Some(journal) => {
                    Err(Error::config("another command has just begun a change").remedy(self.what_is_needed(&journal)))
                }
            }
        })?;
        self.reporter.result("unchanged", &format!("{} has no {wanted}.", table_label(&self.table)))
    }
}
