//! A change that the server makes instantly. It needs only the lock.

use super::Job;
use crate::base::Result;
use crate::catalog::TableName;
use crate::migrate::alteration::RequestedChange;
use crate::migrate::copy_table;
use crate::migrate::definition::Definition;
use crate::migrate::journal::{Journal, Phase};
use crate::migrate::locks::{Hindrance, Retries};
use crate::migrate::phases::LOOK_EVERY;
use crate::migrate::plan::Plan;
use crate::migrate::session::WriteSession;

impl Job<'_> {
    pub(super) fn alter_instantly(&self, session: &mut WriteSession, plan: &Plan) -> Result<()> {
        let (table, locks, mut retries) = (&plan.tables[0], plan.locks(|_| None), Retries::default());
        loop {
            if let Some(file) = self.settings.postponed_by() {
                tracing::info!("postponing the cut-over, which is the server's ALTER, while {} exists", file.display());
                self.reporter.announce("postponed", self.stop)?;
            }
            while self.settings.postponed_by().is_some() {
                self.stop.sleep(LOOK_EVERY)?;
            }
            self.reporter.announce("cut-over", self.stop)?;
            let alter = |it: &mut WriteSession| {
                copy_table::alter(it, (table, &plan.rules), (&table.name, &table.clauses), true)
            };
            match session.try_locked(&locks, alter)? {
                Some(()) => return Ok(()),
                None => retries.pause(session, Hindrance::NotLocked(locks.clone()), self.stop)?,
            }
        }
    }

    /// Writes the journal that a revert needs.
    pub(super) fn record_instant_change(
        &self,
        session: &mut WriteSession,
        change: &RequestedChange,
        mut plan: Plan,
        older_tables: Vec<TableName>,
    ) -> Result<()> {
        plan.tables[0].new_outline = Definition::of(&mut session.main, &plan.tables[0].name)?.outline();
        (plan.is_in_place, plan.keys) = (true, Vec::new());
        let mut journal = Journal::new(change.clone(), plan, older_tables);
        (journal.phase, journal.is_confirmed) = (Phase::Done, true);
        journal.create(session)?;
        self.report_change(&journal, " instantly")
    }
}
