//! What follows when a reading in one transaction has ended.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::{Goal, REST, Scheduler};
use crate::base::{Error, Kind, MOST_ATTEMPTS, Result, Retry, Setback, Work};
use crate::catalog::{Table, TableName};
use crate::log::{AsideFor, LogWriter};
use crate::source::with_reading_remedy;
use crate::state::State;
use crate::sync::verification::Verification;
use crate::sync::whole::Ending;
use crate::table_state::Reason;

/// Cascades that keep making cells unknown have their table read no more often than this.
const REFILL_EVERY: Duration = Duration::from_secs(600);

impl Scheduler {
    pub(super) fn conclude(
        &mut self,
        state: &mut State,
        writer: &mut LogWriter,
        reason: Reason,
        mut names: BTreeSet<TableName>,
        ending: Ending,
    ) -> Result<()> {
        match ending {
            Ending::Mended(tables) => {
                for table in &tables {
                    names.remove(&table.name);
                    state.holds.forget_failures(&table.name);
                    match reason {
                        Reason::Cells => _ = self.cells_due.insert(table.version, Instant::now() + REFILL_EVERY),
                        Reason::Spare => self.spare_retry = Retry::default(),
                        _ => {}
                    }
                }
                if tables.is_empty() || (reason != Reason::Spare && !names.is_empty()) {
                    let error = Error::passing(Setback::SourceChanged, "a table was locked, changed or gone");
                    return self.note_failure(state, writer, reason, &names, error);
                }
            }
            Ending::Verified(report, differing) => {
                self.verify_retry = Retry::default();
                if let Some(verification) = &mut self.verification {
                    verification.conclude(state, report, &differing)?;
                }
            }
            Ending::NothingToRead => self.spare_retry.rest(REST),
            Ending::TooLarge(name, bytes) => {
                state.catalog.table(&name).into_iter().for_each(|table| state.shadow.note_size(table.version, bytes))
            }
            Ending::Failed(error) => return self.note_failure(state, writer, reason, &names, error),
        }
        Ok(())
    }

    /// Fails if the run cannot do its job without the reading. One that goes on for good keeps trying.
    fn note_failure(
        &mut self,
        state: &mut State,
        writer: &mut LogWriter,
        reason: Reason,
        names: &BTreeSet<TableName>,
        error: Error,
    ) -> Result<()> {
        let lacks_room = error.kind() == Kind::DiskFull && !reason.is_pressing();
        if !(lacks_room || matches!(error.kind(), Kind::Connection | Kind::Source)) {
            self.refuse_requests(&error);
            return Err(error);
        }
        let (is_of_tables, may_pass) = (reason < Reason::Spare, Work::ReadingTables.retries(&error));
        let tables = Vec::from_iter(names.iter().filter_map(|name| state.catalog.table(name).cloned()));
        let failures = match reason {
            Reason::Verify => self.verify_retry.fail(),
            Reason::Spare => self.spare_retry.fail(),
            _ => tables.iter().map(|table| state.holds.of_table(&table.name).retry.fail()).max().unwrap_or(0),
        };
        // The fault may lie with one table of several, which shows when each is read alone.
        if (may_pass && failures <= MOST_ATTEMPTS) || (is_of_tables && names.len() > 1 && !may_pass) {
            match failures {
                ..=2 => tracing::debug!("starting a reading of tables again: {}", error.cause()),
                _ => tracing::warn!("cannot read the source's tables now: {}", error.cause()),
            }
            return Ok(());
        }
        let error = with_reading_remedy(error);
        let is_awaited = |verification: &Verification| names.iter().any(|name| verification.awaits(name));
        if reason == Reason::Verify || self.verification.as_ref().is_some_and(is_awaited) {
            self.refuse_verification(&error);
        }
        self.refuse_requests_for(|name| is_of_tables && names.contains(name), &error);
        if reason.is_pressing()
            && error.kind() == Kind::Source
            && names.iter().all(|name| state.may_set_aside(name) && state.is_bystander(name))
        {
            let remarks = names.iter().map(|name| state.setting_aside(name, AsideFor::Reading, &error.in_one_line()));
            return state.log_remarks(writer, Vec::from_iter(remarks));
        }
        let is_required = |table: &Table| state.shadow.is_required(table) || state.active_load(table).is_some();
        let is_needed = reason.is_pressing() && tables.iter().any(|table| is_required(table));
        // What the server says of a table can change, as between DISCARD and IMPORT TABLESPACE. A missing grant does not.
        if is_needed && (self.goal != Goal::Forever || !(may_pass || error.server_code().is_some())) {
            return Err(error);
        }
        tracing::warn!("cannot read the source's tables: {error}");
        match reason {
            Reason::Spare => self.spare_retry.rest(REST),
            Reason::Cells => self.cells_due.extend(tables.iter().map(|table| (table.version, Instant::now() + REST))),
            _ if reason == Reason::Verify || self.goal == Goal::Forever => {}
            _ => tables.iter().for_each(|table| state.holds.of_table(&table.name).retry.rest(REST)),
        }
        Ok(())
    }
}
