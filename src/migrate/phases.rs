//! One try at taking a migration from its journal's phase to the end.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::copying::Copying;
use super::definition::Definition;
use super::feed::Feed;
use super::folder::Folder;
use super::gates::Gates;
use super::journal::{CopyProgress, Journal, Phase};
use super::keeping::Keeping;
use super::locks::{Hindrance, Retries};
use super::mapping::Mapping;
use super::orphan_check::OrphanCheck;
use super::plan::Changing;
use super::report::Reporter;
use super::secrets::Secrets;
use super::session::WriteSession;
use super::settings::Settings;
use super::surroundings::NewForms;
use super::triggers::Trigger;
use super::watcher::Watcher;
use super::{copy_table, cut_over, fitness, key_moves, late_indexes, outcome, recovery, statistics, topology};
use crate::base::{Error, Kind, Result, Stop, crash};
use crate::catalog::{self, Dialect, Table, working};

pub(super) const LOOK_EVERY: Duration = Duration::from_millis(100);
/// If catching up takes no longer, little is left to do under the lock.
const QUICK_CATCH_UP: Duration = Duration::from_millis(100);
const MOST_SLOW_CATCH_UPS: u32 = 10;
const XA_PATIENCE: Duration = Duration::from_millis(50);

pub(super) struct Attempt<'a> {
    pub session: &'a mut WriteSession,
    pub settings: &'a Settings,
    pub folder: &'a Folder,
    pub journal: &'a mut Journal,
    pub reporter: &'a Reporter,
    pub stop: &'a Stop,
    /// This and the next are kept from one attempt to the next.
    pub has_used_running_relay: &'a mut bool,
    pub watcher: &'a mut Watcher,
}

impl<'a> Attempt<'a> {
    pub fn run(mut self) -> Result<()> {
        recovery::undo_unfinished_cut_over(self.session, self.journal)?;
        let must_copy = self.journal.phase < Phase::Committed;
        let mut keeping = Keeping::new(&self.settings.data_dir);
        // Stopping a relay takes a moment, which the rest of a cut-over must not wait for.
        let copying = must_copy.then(|| self.copy_and_cut_over(&mut keeping)).transpose()?;
        cut_over::finish(self.session, &self.journal.plan, must_copy)?;
        self.watcher.dismiss();
        if let Some(mut copying) = copying {
            if let Err(error) = self.confirm(&mut copying) {
                tracing::warn!("the last comparison was broken off: {}", error.cause());
            }
            copying.close();
        }
        recovery::conclude(self.session, self.folder, self.journal)
    }

    /// Looks for what writes that the binlog lacks have done just before the cut-over.
    fn confirm(&mut self, copying: &mut Copying<'_>) -> Result<()> {
        let Journal { plan, is_confirmed, flaw, .. } = self.journal;
        if !*is_confirmed {
            (*flaw, *is_confirmed) = (copying.find_lost_writes(self.session, plan)?, true);
        }
        if flaw.is_none() {
            *flaw = copying.find_late_orphans(self.session, plan)?;
        }
        Ok(())
    }

    fn copy_and_cut_over(&mut self, keeping: &mut Keeping<'_>) -> Result<Copying<'a>> {
        let Self { settings, reporter, stop, folder, .. } = *self;
        let dialect = Dialect::load(&mut self.session.observer)?;
        self.journal.plan.require_same_tables(self.session)?;
        if !self.journal.plan.is_in_place {
            reporter.announce("copying", stop)?;
        }
        keeping.keep_new_children(&self.journal.plan, stop)?;
        self.make_copies(&dialect)?;

        let (mut mappings, rules) = (Vec::new(), (&self.journal.plan.rules, settings.accepts_rounding));
        for table in self.journal.plan.copied() {
            mappings.push((Mapping::load(self.session, &dialect, (table, &table.copy), rules)?, table.rows));
        }
        let catalog = catalog::load(&mut self.session.observer, &dialect)?;
        for (mapping, _) in &mut mappings {
            mapping.secrets = Secrets::of(&mapping.keys, &catalog, &settings.selection)?;
        }
        self.journal.plan.find_neighbours(&catalog, self.session.is_mariadb());
        let feed = Feed::open(settings, folder, &self.journal.plan, *self.has_used_running_relay)?;
        let mut copying =
            Copying::new(self.session, (settings, reporter, stop), feed, mappings, &self.journal.progress)?;
        *self.has_used_running_relay = !copying.has_own_relay();
        copying.fill(self.session, self.journal)?;
        let plan = self.journal.plan.clone();
        keeping.keep_adopted_copies(&plan, stop)?;
        for table in plan.copied() {
            late_indexes::build(&mut copying.workers[0], table, &plan.rules)?;
            statistics::analyze(self.session, &table.copy)?;
        }
        Self::carry_histograms(&mut copying)?;
        for key in plan.added_keys() {
            let mut check = OrphanCheck::load(self.session, &dialect, &plan, key)?;
            let named = |table: &Table| Table { name: key.child.clone(), ..table.clone() };
            for table in [&check.child, &check.rows].map(named) {
                check.is_secret |= Secrets::of(&table, &catalog, &settings.selection)?.has_key;
            }
            copying.checks.push(check);
        }
        reporter.announce("comparing", stop)?;
        copying.compare(self.session, &plan, &|| true)?;
        let mut retries = Retries::default();
        while let Some(hindrance) = self.try_cut_over(&mut copying, &dialect)? {
            copying.close_reads()?;
            retries.pause(self.session, hindrance, stop)?;
        }
        Ok(copying)
    }

    fn make_copies(&mut self, dialect: &Dialect) -> Result<()> {
        let plan = self.journal.plan.clone();
        for table in plan.copied() {
            if table.adopted.is_none() && self.journal.phase == Phase::Copying && !self.session.exists(&table.copy)? {
                tracing::warn!("starting again, since {} is gone", table.copy);
                self.journal.progress = CopyProgress::default();
                self.journal.enter(self.session, Phase::Preparing)?;
            }
        }
        if self.journal.phase != Phase::Preparing {
            return Ok(());
        }
        for (at, table) in plan.copied().iter().enumerate() {
            match &table.adopted {
                Some(old) => self.session.rename_working_table(old, &table.copy)?,
                None => self.make_copy(dialect, table)?,
            }
            if let Some(saved) = &table.saved {
                self.session.run(saved, &format!("CREATE TABLE IF NOT EXISTS {saved} LIKE {}", table.copy))?;
            }
            let outline = Definition::of(&mut self.session.main, &table.copy)?.outline_as(&table.name);
            self.journal.plan.tables[at].new_outline = outline;
            late_indexes::drop_all(self.session, &table.copy, &table.late_indexes)?;
            self.session.make_room_for(&table.old)?;
        }
        self.journal.enter(self.session, Phase::Copying)
    }

    fn make_copy(&mut self, dialect: &Dialect, table: &Changing) -> Result<()> {
        let (clauses, rules) =
            (copy_table::create_like(self.session, dialect, table, &table.copy)?.clauses, &self.journal.plan.rules);
        crash::point("migrate-copy-made");
        copy_table::alter(self.session, (table, rules), (&table.copy, &clauses), false)?;
        if !self.session.is_mariadb() && rules.has_mode("NO_BACKSLASH_ESCAPES") {
            // Until MySQL opens the table anew, it doubles each backslash in a generated column.
            self.session.run(&table.copy, &working::alter_statement(&table.copy, "FORCE"))?;
        }
        Ok(())
    }

    fn carry_histograms(copying: &mut Copying<'_>) -> Result<()> {
        copying.copies.iter().try_for_each(|copy| statistics::carry_histograms(&mut copying.workers[0], &copy.mapping))
    }

    /// Returns what was in the way, or `None` once the cut-over is committed.
    fn try_cut_over(&mut self, copying: &mut Copying<'_>, dialect: &Dialect) -> Result<Option<Hindrance>> {
        let was_postponed = self.keep_up_while_postponed(copying)?;
        self.reporter.announce("cut-over", self.stop)?;
        Self::carry_histograms(copying)?;
        if was_postponed || copying.is_comparison_due() {
            copying.compare(self.session, &self.journal.plan, &|| true)?;
        }
        if self.settings.postponed_by().is_some() {
            return Ok(Some(Hindrance::Other("the cut-over has been postponed again")));
        }
        while std::mem::take(&mut copying.has_schema_change) {
            self.renew_plan(dialect)?;
            copying.catch_up(self.session, &self.journal.plan)?;
        }
        fitness::check_server(&mut self.session.main)?;
        topology::check(&mut self.session.main, self.settings, &self.journal.plan, &copying.steering.replicas)?;
        self.watcher.post(self.settings, self.folder, &self.session.table)?;
        let plan = &self.journal.plan;
        let mut locks = plan.locks(|table| Some(&table.copy));
        locks.extend(plan.tables.iter().filter_map(|table| table.saved.clone()));
        let needs_gates = self.session.is_mariadb() && !plan.is_in_place;
        let mut gates = needs_gates.then(|| Gates::connect(self.session, plan)).transpose()?;
        for _ in 0..MOST_SLOW_CATCH_UPS {
            let began = Instant::now();
            copying.catch_up(self.session, &self.journal.plan)?;
            if began.elapsed() < QUICK_CATCH_UP {
                break;
            }
        }
        if copying.suspects() > 0 {
            gates.into_iter().for_each(Gates::close);
            return Ok(Some(Hindrance::Other("some rows lack their parents just now")));
        }
        crash::point("migrate-locking");
        let journal = &mut *self.journal;
        let outcome = self.session.try_locked(&locks, |session| {
            let began = Instant::now();
            if let Some(hindrance) = get_ready(session, copying, journal)? {
                return Ok(Some(hindrance));
            }
            match cut_over::cut_over(session, journal, gates.as_mut(), || copying.let_relay_go()) {
                Err(error) if journal.phase == Phase::Copying && matches!(error.server_code(), Some(1205 | 1213)) => {
                    return Ok(Some("a statement of the cut-over met a lock, and those before it were undone"));
                }
                outcome => outcome?,
            }
            tracing::info!("the cut-over held the lock for {} ms", began.elapsed().as_millis());
            Ok(None)
        });
        gates.into_iter().for_each(Gates::close);
        Ok(outcome?.map_or(Some(Hindrance::NotLocked(locks)), |hindrance| hindrance.map(Hindrance::Other)))
    }

    /// Returns whether the cut-over was postponed at all.
    fn keep_up_while_postponed(&mut self, copying: &mut Copying<'_>) -> Result<bool> {
        let (mut was_postponed, mut saved_at, settings) = (false, None::<Instant>, self.settings);
        loop {
            copying.steering.wait(self.session, self.stop)?;
            copying.catch_up(self.session, &self.journal.plan)?;
            if saved_at.is_none_or(|at| at.elapsed() > 10 * LOOK_EVERY) {
                self.journal.save_progress(self.session, copying.progress())?;
                saved_at = Some(Instant::now());
            }
            let Some(file) = settings.postponed_by() else { return Ok(was_postponed) };
            if !std::mem::replace(&mut was_postponed, true) {
                tracing::info!("the copies are ready; postponing the cut-over while {} exists", file.display());
                self.reporter.announce("postponed", self.stop)?;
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
        for (table, earlier) in plan.copied().iter().zip(&self.journal.plan.tables) {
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
        self.journal.save(self.session)?;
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
        if !journal.plan.is_in_place
            && Definition::of(&mut session.main, &table.copy)?.outline_as(&table.name) != table.new_outline
        {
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
