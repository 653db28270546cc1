//! One try at taking a migration from its journal's phase to the end.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::copying::Copying;
use super::definition::Definition;
use super::feed::Feed;
use super::gates::Gates;
use super::journal::{CopyProgress, Journal, JournalFolder, Phase};
use super::locks::{NOT_LOCKED, Retries};
use super::mapping::Mapping;
use super::meter::Meter;
use super::secrets::Secrets;
use super::session::WriteSession;
use super::settings::Settings;
use super::surroundings::NewForms;
use super::triggers::Trigger;
use super::watcher::Watcher;
use super::{copy_table, cut_over, fitness, key_moves, late_indexes, outcome, recovery, statistics, topology};
use crate::base::{Error, Kind, Result, Stop, crash};
use crate::catalog::{self, Dialect, working};

pub(super) const LOOK_EVERY: Duration = Duration::from_millis(100);
/// If catching up takes no longer, little is left to do under the lock.
const QUICK_CATCH_UP: Duration = Duration::from_millis(100);
const MOST_SLOW_CATCH_UPS: u32 = 10;
const XA_PATIENCE: Duration = Duration::from_millis(50);

pub(super) struct Attempt<'a> {
    pub session: &'a mut WriteSession,
    pub settings: &'a Settings,
    pub folder: &'a JournalFolder,
    pub journal: &'a mut Journal,
    pub meter: &'a Meter,
    pub stop: &'a Stop,
    /// This and the next are kept from one attempt to the next.
    pub has_used_running_relay: &'a mut bool,
    pub watcher: &'a mut Watcher,
}

impl<'a> Attempt<'a> {
    pub fn run(mut self) -> Result<()> {
        recovery::undo_unfinished_cut_over(self.session, self.folder, self.journal)?;
        let must_copy = self.journal.phase < Phase::Committed;
        // Stopping a relay takes a moment, which the rest of a cut-over must not wait for.
        let copying = must_copy.then(|| self.copy_and_cut_over()).transpose()?;
        cut_over::finish(self.session, &self.journal.plan, must_copy)?;
        self.watcher.dismiss();
        if let Some(mut copying) = copying {
            if !self.journal.is_confirmed {
                match copying.find_lost_writes(self.session, &self.journal.plan) {
                    Ok(flaw) => (self.journal.is_confirmed, self.journal.flaw) = (true, flaw),
                    Err(error) => tracing::warn!("the last comparison was broken off: {}", error.cause()),
                }
            }
            copying.close();
        }
        recovery::conclude(self.session, self.folder, self.journal)
    }

    fn copy_and_cut_over(&mut self) -> Result<Copying<'a>> {
        let Self { settings, meter, stop, folder, .. } = *self;
        let dialect = Dialect::load(&mut self.session.observer)?;
        self.journal.plan.require_same_tables(self.session)?;
        self.make_copies(&dialect)?;
        let (mut mappings, rules) = (Vec::new(), (&self.journal.plan.rules, settings.accepts_rounding));
        for table in &self.journal.plan.tables {
            mappings.push((Mapping::load(self.session, &dialect, (table, &table.copy), rules)?, table.rows));
        }
        let catalog = catalog::load(&mut self.session.observer, &dialect)?;
        for (mapping, _) in &mut mappings {
            mapping.secrets = Secrets::of(&mapping.keys, &catalog, &settings.selection)?;
        }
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
            late_indexes::build(&mut copying.workers[0], table, &plan.rules)?;
            statistics::analyze(self.session, &table.copy)?;
        }
        Self::carry_histograms(&mut copying)?;
        copying.compare(self.session, &plan, &|| true)?;
        let mut retries = Retries::default();
        while let Some(hindrance) = self.try_cut_over(&mut copying, &dialect)? {
            copying.close_reads()?;
            retries.pause(hindrance, self.session.lock_timeout, stop)?;
        }
        Ok(copying)
    }

    fn make_copies(&mut self, dialect: &Dialect) -> Result<()> {
        let plan = self.journal.plan.clone();
        for table in &plan.tables {
            if self.journal.phase == Phase::Copying && !self.session.exists(&table.copy)? {
                tracing::warn!("starting again, since {} is gone", table.copy);
                self.journal.progress = CopyProgress::default();
                self.folder.enter(self.journal, Phase::Preparing)?;
            }
        }
        if self.journal.phase != Phase::Preparing {
            return Ok(());
        }
        for (table, noted) in plan.tables.iter().zip(&mut self.journal.plan.tables) {
            let clauses = copy_table::create_like(self.session, dialect, table, &table.copy)?.clauses;
            crash::point("migrate-copy-made");
            copy_table::alter(self.session, (table, &plan.rules), (&table.copy, &clauses), false)?;
            if !self.session.is_mariadb() && plan.rules.has_mode("NO_BACKSLASH_ESCAPES") {
                // Until MySQL opens the table anew, it doubles each backslash in a generated column.
                self.session.run(&table.copy, &working::alter_statement(&table.copy, "FORCE"))?;
            }
            noted.new_outline = Definition::of(&mut self.session.main, &table.copy)?.outline_as(&table.name);
            late_indexes::drop_all(self.session, &table.copy, &table.late_indexes)?;
            self.session.make_room_for(&table.old)?;
        }
        self.folder.enter(self.journal, Phase::Copying)
    }

    fn carry_histograms(copying: &mut Copying<'_>) -> Result<()> {
        copying.copies.iter().try_for_each(|copy| statistics::carry_histograms(&mut copying.workers[0], &copy.mapping))
    }

    /// Returns what was in the way, or `None` once the cut-over is committed.
    fn try_cut_over(&mut self, copying: &mut Copying<'_>, dialect: &Dialect) -> Result<Option<&'static str>> {
        let was_postponed = self.keep_up_while_postponed(copying)?;
        Self::carry_histograms(copying)?;
        if was_postponed || copying.is_comparison_due() {
            copying.compare(self.session, &self.journal.plan, &|| true)?;
        }
        if self.settings.postponed_by().is_some() {
            return Ok(Some("the cut-over has been postponed again"));
        }
        while std::mem::take(&mut copying.has_schema_change) {
            self.renew_plan(dialect)?;
            copying.catch_up(self.session, &self.journal.plan)?;
        }
        fitness::check_server(&mut self.session.main)?;
        topology::check(&mut self.session.main, self.settings, &self.journal.plan)?;
        self.watcher.post(self.settings, self.folder, &self.session.table)?;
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
        crash::point("migrate-locking");
        let Self { folder, journal, .. } = self;
        let outcome = self.session.try_locked(&locks, |session| {
            let began = Instant::now();
            if let Some(hindrance) = get_ready(session, copying, journal)? {
                return Ok(Some(hindrance));
            }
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

    /// Returns whether the cut-over was postponed at all.
    fn keep_up_while_postponed(&mut self, copying: &mut Copying<'_>) -> Result<bool> {
        let (mut was_postponed, mut saved_at, settings) = (false, None::<Instant>, self.settings);
        loop {
            copying.throttle.wait(&mut self.session.main, self.stop)?;
            copying.catch_up(self.session, &self.journal.plan)?;
            if saved_at.is_none_or(|at| at.elapsed() > 10 * LOOK_EVERY) {
                self.journal.progress = copying.progress();
                self.folder.write(self.journal)?;
                saved_at = Some(Instant::now());
            }
            let Some(file) = settings.postponed_by() else { return Ok(was_postponed) };
            if !std::mem::replace(&mut was_postponed, true) {
                tracing::info!("the copies are ready; postponing the cut-over while {} exists", file.display());
            }
            if copying.is_comparison_due() {
                copying.compare(self.session, &self.journal.plan, &|| settings.postponed_by().is_some())?;
            }
            self.stop.sleep(LOOK_EVERY)?;
        }
    }

    /// Takes in the keys and triggers that have come or gone, and readies the keys' indexes.
    fn renew_plan(&mut self, dialect: &Dialect) -> Result<()> {
        let (catalog, mut plan) = (catalog::load(&mut self.session.observer, dialect)?, self.journal.plan.clone());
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
        fitness::check_policies(&self.session.policies, &plan, &catalog)?;
        self.journal.plan = plan;
        self.folder.write(self.journal)?;
        let pins = key_moves::pins(&self.journal.plan, &catalog);
        if pins.iter().all(|(_, clauses)| clauses.is_empty()) {
            return Ok(());
        }
        let locks = self.journal.plan.locks(|table| Some(&table.copy));
        self.session.locked(&locks, self.stop, |session| {
            let intended = outcome::outlines(session, pins.iter().map(|(table, _)| table))?;
            pins.iter().try_for_each(|(table, clauses)| session.alter(table, clauses))?;
            outcome::require_outlines(session, &intended)
        })
    }
}

/// With the tables locked, makes the copies equal to them. Returns what is in the way of a cut-over.
fn get_ready(
    session: &mut WriteSession,
    copying: &mut Copying<'_>,
    journal: &mut Journal,
) -> Result<Option<&'static str>> {
    if has_prepared_transactions(session)? {
        return Ok(Some("an XA transaction is prepared, and may hold changes to the tables"));
    }
    journal.is_confirmed = copying.can_compare_under_lock(session.lock_timeout);
    if !copying.drain(session, &journal.plan)? || (journal.is_confirmed && !copying.compare_under_lock(session)?) {
        return Ok(Some("the copies did not catch up within the lock's time"));
    }
    for table in &journal.plan.tables {
        if Trigger::all_on(&mut session.main, &table.name)? != table.triggers {
            copying.has_schema_change = true;
            return Ok(Some("the triggers have changed"));
        }
        if Definition::of(&mut session.main, &table.copy)?.outline_as(&table.name) != table.new_outline {
            return Err(Error::new(Kind::Drift, format!("{} has been altered since it was made", table.copy))
                .remedy("run the command with --abort, and then start again"));
        }
    }
    journal.plan.require_same_tables(session)?;
    journal.progress = copying.progress();
    if !journal.is_confirmed {
        copying.open_reads()?;
    }
    Ok(None)
}

/// On MariaDB, a prepared transaction whose client has left holds no table lock, and can commit at any time.
fn has_prepared_transactions(session: &mut WriteSession) -> Result<bool> {
    if !session.is_mariadb() {
        return Ok(false);
    }
    let mut prepared =
        || Result::Ok(BTreeSet::from_iter(session.observer.rows("XA RECOVER")?.iter().map(|row| row.text(3))));
    let (mut open, began) = (prepared()?, Instant::now());
    while !open.is_empty() && began.elapsed() < XA_PATIENCE {
        open = &open & &prepared()?;
    }
    Ok(!open.is_empty())
}
