//! One try at taking a migration from its journal's phase to the end.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::copy_table;
use super::copying::Copying;
use super::cut_over;
use super::feed::Feed;
use super::gates::Gates;
use super::journal::{Folder, Journal, Phase, Progress};
use super::key_moves;
use super::late_indexes;
use super::locks::{NOT_LOCKED, Retries};
use super::mapping::Mapping;
use super::meter::Meter;
use super::session::Session;
use super::settings::Settings;
use super::surroundings::NewForms;
use super::triggers::Trigger;
use crate::catalog::{self, Dialect};
use crate::crash;
use crate::error::{Error, Kind, Result};
use crate::stop::Stop;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// If catching up takes no longer, little is left to do under the lock.
const QUICK_CATCH_UP: Duration = Duration::from_millis(100);
const MOST_SLOW_CATCH_UPS: u32 = 10;
const XA_PATIENCE: Duration = Duration::from_millis(50);

pub(super) struct Attempt<'a> {
    pub session: &'a mut Session,
    pub settings: &'a Settings,
    pub folder: &'a Folder,
    pub journal: &'a mut Journal,
    pub meter: &'a Meter,
    pub stop: &'a Stop,
    /// Kept from one attempt to the next.
    pub has_used_running_relay: &'a mut bool,
}

impl Attempt<'_> {
    pub fn run(mut self) -> Result<()> {
        undo_unfinished_cut_over(self.session, self.folder, self.journal)?;
        let must_copy = self.journal.phase < Phase::Committed;
        // Stopping a relay takes a moment, which the rest of a cut-over must not wait for.
        let feed = must_copy.then(|| self.copy_and_cut_over()).transpose()?;
        cut_over::finish(self.session, &self.journal.plan, must_copy)?;
        drop(feed);
        for table in self.journal.plan.tables.clone() {
            self.session.drop_working_table(&table.copy)?;
        }
        self.journal.plan.empty_table().map_or(Ok(()), |table| self.session.drop_working_table(&table))?;
        self.folder.remove_relays(None)?;
        self.journal.progress = Progress::default();
        self.folder.enter(self.journal, Phase::Done)
    }

    fn copy_and_cut_over(&mut self) -> Result<Feed> {
        let Self { settings, meter, stop, folder, .. } = *self;
        let dialect = Dialect::load(&mut self.session.watcher)?;
        self.journal.plan.require_same_tables(self.session)?;
        self.make_copies()?;
        let mut mappings = Vec::new();
        for table in &self.journal.plan.tables {
            let [before, after] = [&table.name, &table.copy].map(|name| copy_table::load(self.session, &dialect, name));
            mappings.push((Mapping::new(&before?, &after?, table)?, table.rows));
        }
        let catalog = catalog::load(&mut self.session.watcher, &dialect)?;
        self.journal.plan.find_neighbours(&catalog, self.session.is_mariadb());
        let feed = Feed::open(settings, folder, &self.journal.plan, *self.has_used_running_relay)?;
        let mut copying = Copying::new(self.session, (settings, meter, stop), feed, mappings, &self.journal.progress)?;
        *self.has_used_running_relay = !copying.has_own_relay();
        let plan = self.journal.plan.clone();
        copying.fill(self.session, &plan, &mut |progress| {
            self.journal.progress = progress;
            folder.write(self.journal)
        })?;
        for table in &plan.tables {
            late_indexes::build(&mut copying.workers[0], table)?;
            // The optimizer must not meet a full table with the statistics of an empty one.
            self.session.run(&format!("ANALYZE TABLE {}", table.copy))?;
        }
        copying.compare(self.session, &plan)?;
        let mut retries = Retries::default();
        while let Some(hindrance) = self.try_cut_over(&mut copying, &dialect)? {
            retries.pause(hindrance, self.session.lock_timeout, stop)?;
        }
        Ok(copying.close())
    }

    fn make_copies(&mut self) -> Result<()> {
        let tables = self.journal.plan.tables.clone();
        for table in &tables {
            if self.journal.phase == Phase::Copying && !self.session.exists(&table.copy)? {
                tracing::warn!("starting again, since {} is gone", table.copy);
                self.journal.progress = Progress::default();
                self.folder.enter(self.journal, Phase::Preparing)?;
            }
        }
        if self.journal.phase != Phase::Preparing {
            return Ok(());
        }
        for table in &tables {
            copy_table::create_like(self.session, table, &table.copy)?;
            crash::point("migrate-copy-made");
            copy_table::alter(self.session, &table.copy, &table.clauses, false)?;
            late_indexes::drop_all(self.session, &table.copy, &table.late_indexes)?;
            self.session.make_room_for(&table.old)?;
        }
        self.folder.enter(self.journal, Phase::Copying)
    }

    /// Returns what was in the way, or `None` once the cut-over is committed.
    fn try_cut_over(&mut self, copying: &mut Copying<'_>, dialect: &Dialect) -> Result<Option<&'static str>> {
        self.keep_up_while_postponed(copying)?;
        if copying.is_in_doubt {
            copying.compare(self.session, &self.journal.plan)?;
        }
        while std::mem::take(&mut copying.has_schema_change) {
            self.renew_plan(dialect)?;
            copying.catch_up(self.session, &self.journal.plan)?;
        }
        let locks = self.journal.plan.locks(|table| Some(&table.copy));
        let mut gates =
            self.session.is_mariadb().then(|| Gates::connect(self.session, &self.journal.plan)).transpose()?;
        for _ in 0..MOST_SLOW_CATCH_UPS {
            let began = Instant::now();
            copying.catch_up(self.session, &self.journal.plan)?;
            if began.elapsed() < QUICK_CATCH_UP {
                break;
            }
        }
        let Self { folder, journal, .. } = self;
        let outcome = self.session.try_locked(&locks, |session| {
            let began = Instant::now();
            if has_prepared_transactions(session)? {
                return Ok(Some("an XA transaction is prepared, and may hold changes to the tables"));
            }
            if !copying.drain(session, &journal.plan)? {
                return Ok(Some("the copies did not catch up within the lock's time"));
            }
            for table in &journal.plan.tables {
                if Trigger::all_on(&mut session.main, &table.name)? != table.triggers {
                    copying.has_schema_change = true;
                    return Ok(Some("the triggers have changed"));
                }
            }
            journal.plan.require_same_tables(session)?;
            journal.progress = copying.progress();
            match cut_over::cut_over(session, folder, journal, gates.as_mut(), || copying.let_relay_go()) {
                Err(error) if journal.phase == Phase::Copying && matches!(error.server_code(), Some(1205 | 1213)) => {
                    return Ok(Some("a statement of the cut-over met a lock, and those before it were undone"));
                }
                outcome => outcome?,
            }
            tracing::info!("the cut-over held the lock for {} ms", began.elapsed().as_millis());
            Ok(None)
        });
        gates.into_iter().for_each(Gates::close);
        Ok(outcome?.unwrap_or(Some(NOT_LOCKED)))
    }

    fn keep_up_while_postponed(&mut self, copying: &mut Copying<'_>) -> Result<()> {
        let (mut has_told, mut saved_at) = (false, None::<Instant>);
        loop {
            copying.throttle.wait(&mut self.session.main, self.stop)?;
            copying.catch_up(self.session, &self.journal.plan)?;
            if saved_at.is_none_or(|at| at.elapsed() > 10 * LOOK_EVERY) {
                self.journal.progress = copying.progress();
                self.folder.write(self.journal)?;
                saved_at = Some(Instant::now());
            }
            let Some(file) =
                self.settings.pacing.postpone_file.as_ref().filter(|file| file.try_exists().unwrap_or(true))
            else {
                return Ok(());
            };
            if !std::mem::replace(&mut has_told, true) {
                tracing::info!("the copies are ready; postponing the cut-over while {} exists", file.display());
            }
            self.stop.sleep(LOOK_EVERY)?;
        }
    }

    /// Takes in the keys and triggers that have come or gone, and readies the keys' indexes.
    fn renew_plan(&mut self, dialect: &Dialect) -> Result<()> {
        let (catalog, mut plan) = (catalog::load(&mut self.session.watcher, dialect)?, self.journal.plan.clone());
        plan.require_same_tables(self.session)?;
        let mut new_forms = NewForms::new();
        plan.find_triggers(self.session)?;
        for (table, earlier) in plan.tables.iter().zip(&self.journal.plan.tables) {
            new_forms.insert(table.name.clone(), copy_table::load(self.session, dialect, &table.copy)?);
            if table.triggers != earlier.triggers {
                if table.copy.database != table.name.database {
                    return Err(Error::new(
                        Kind::Drift,
                        format!("{} has gained a trigger since its copy was made", table.name),
                    )
                    .remedy("run the command with --abort, and then start again"));
                }
                copy_table::try_triggers(self.session, table, &table.copy)?;
            }
        }
        plan.find_neighbours(&catalog, self.session.is_mariadb());
        plan.find_keys(self.session, &catalog, &new_forms)?;
        self.journal.plan = plan;
        self.folder.write(self.journal)?;
        let pins = key_moves::pins(&self.journal.plan, &catalog);
        if pins.iter().all(|(_, clauses)| clauses.is_empty()) {
            return Ok(());
        }
        let locks = self.journal.plan.locks(|table| Some(&table.copy));
        self.session.locked(&locks, self.stop, |session| {
            pins.iter().try_for_each(|(table, clauses)| session.alter(table, clauses))
        })
    }
}

/// Leaves the journal in another phase than `CuttingOver`.
pub(super) fn undo_unfinished_cut_over(session: &mut Session, folder: &Folder, journal: &mut Journal) -> Result<()> {
    if journal.phase != Phase::CuttingOver {
        return Ok(());
    }
    if cut_over::is_swapped(session, &journal.plan)? {
        return folder.enter(journal, Phase::Committed);
    }
    tracing::info!("undoing the cut-over that was interrupted");
    let plan = &journal.plan;
    // Writes may be refused until this is done, so a signal does not end it.
    session.locked(&plan.locks(|table| Some(&table.copy)), &Stop::default(), |session| {
        cut_over::roll_back(session, plan)
    })?;
    // On MariaDB, cascades may have gone from the stale rows of one copy to rows of another that have not changed.
    journal.progress.is_in_doubt |= session.is_mariadb();
    folder.enter(journal, Phase::Copying)
}

/// On MariaDB, a prepared transaction whose client has left holds no table lock, and can commit at any time.
fn has_prepared_transactions(session: &mut Session) -> Result<bool> {
    if !session.is_mariadb() {
        return Ok(false);
    }
    let mut prepared =
        || Result::Ok(BTreeSet::from_iter(session.watcher.rows("XA RECOVER")?.iter().map(|row| row.text(3))));
    let (mut open, began) = (prepared()?, Instant::now());
    while !open.is_empty() && began.elapsed() < XA_PATIENCE {
        open = &open & &prepared()?;
    }
    Ok(!open.is_empty())
}
