//! Taking a migration out of its cut-over, back or to the end. The command and its watcher both do that.

use super::folder::Folder;
use super::journal::{CopyProgress, Journal, Phase, holder_for};
use super::session::WriteSession;
use super::{cut_over, in_place, outcome, triggers};
use crate::base::Result;

/// The journal of the session's table.
pub(super) fn load_journal(session: &mut WriteSession) -> Result<Option<Journal>> {
    let mut journal = Journal::load(&mut session.observer, &holder_for(&session.table))?;
    // A server that does not sync its commits can crash with the fence on its disk, and the journal's last write not.
    if let Some(Journal { phase: phase @ Phase::Copying, plan, .. }) = &mut journal
        && let Some(table) = plan.copied().first().filter(|_| session.is_mariadb())
        && !triggers::fence_of(session, &table.name)?.is_empty()
    {
        *phase = Phase::CuttingOver;
    }
    Ok(journal)
}

/// Whether the cut-over is past its point of no return. The source shows that before the journal does.
pub(super) fn is_committed(session: &mut WriteSession, journal: &Journal) -> Result<bool> {
    if journal.phase != Phase::CuttingOver {
        return Ok(journal.phase >= Phase::Committed);
    }
    if journal.plan.is_in_place {
        return in_place::is_committed(session, &journal.plan);
    }
    // A journal of format 1 may be of a cut-over that was being undone with its fences up.
    let mut is_fenced = session.is_mariadb() && !journal.is_of_format_1();
    for table in &journal.plan.tables {
        is_fenced = is_fenced && triggers::is_fenced(session, &table.name)?;
    }
    Ok(is_fenced || cut_over::is_swapped(session, &journal.plan)?)
}

/// Leaves the journal in another phase than `CuttingOver`.
pub(super) fn undo_unfinished_cut_over(session: &mut WriteSession, journal: &mut Journal) -> Result<()> {
    if journal.phase != Phase::CuttingOver {
        return Ok(());
    }
    session.set_urgent(true)?;
    if is_committed(session, journal)? {
        return journal.enter(session, Phase::Committed);
    }
    tracing::info!("undoing the cut-over that was interrupted");
    let plan = &journal.plan;
    cut_over::locked(session, &plan.locks(|table| Some(&table.copy)), |it| cut_over::roll_back(it, plan))?;
    session.set_urgent(false)?;
    // On MariaDB, cascades may have gone from the stale rows of one copy to rows of another that have not changed.
    journal.progress.is_in_doubt |= session.is_mariadb();
    journal.enter(session, Phase::Copying)
}

/// Ends a migration whose cut-over is finished. It is over even if this fails for a table that is not as planned.
pub(super) fn conclude(session: &mut WriteSession, folder: &Folder, journal: &mut Journal) -> Result<()> {
    for table in journal.plan.copied() {
        session.drop_working_table(&table.copy)?;
        table.saved.iter().try_for_each(|saved| session.drop_working_table(saved))?;
    }
    journal.plan.empty_table().map_or(Ok(()), |table| session.drop_working_table(&table))?;
    folder.remove_relays(None)?;
    journal.flaw = match outcome::require_as_planned(session, &journal.plan) {
        Err(error) if error.setback().is_some() => return Err(error),
        verdict => journal.flaw.take().or(verdict.err()),
    };
    // A revert reads the log from the cut-over on.
    journal.progress = CopyProgress { place: journal.progress.place.take(), ..CopyProgress::default() };
    journal.reverted = None;
    journal.enter(session, Phase::Done)
}

/// Drops the copies of a migration that is not in its cut-over. Those of a revert are old tables again.
pub(super) fn drop_copies(session: &mut WriteSession, journal: &Journal) -> Result<()> {
    journal.plan.empty_table().map_or(Ok(()), |table| session.drop_working_table(&table))?;
    journal.plan.copied().iter().try_for_each(|table| {
        match &table.adopted {
            Some(old) if session.exists(&table.copy)? => session.rename_working_table(&table.copy, old)?,
            _ => session.drop_working_table(&table.copy)?,
        }
        session.drop_room_for(&table.old)
    })
}
