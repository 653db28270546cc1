//! The statements that put the copies in their tables' places, and those that undo or finish a part of them.
//!
//! A connection can die after any of them, and its lock with it. So in each state between two, the server
//! may refuse a write that it should take, but never takes one that it should refuse, nor misses a cascade.

use std::collections::BTreeSet;

use super::definition::Definition;
use super::gates::Gates;
use super::journal::{Journal, Phase};
use super::key_moves::{self, replace};
use super::plan::{Changing, KeyFate, MovedKey, Plan};
use super::session::{WriteSession, run_on};
use super::{in_place, outcome, triggers};
use crate::base::{Error, Kind, Result, Stop, crash};
use crate::catalog::TableName;

/// Puts the copies in their tables' places.
/// The tables must be locked, and the copies equal to them. `gates` are given on MariaDB.
pub(super) fn cut_over(
    session: &mut WriteSession,

    journal: &mut Journal,
    gates: Option<&mut Gates>,
    on_commit: impl FnOnce(),
) -> Result<()> {
    let new_outlines = journal.plan.tables.iter().map(|table| (table.name.clone(), table.new_outline.clone()));
    let children = outcome::outlines(session, journal.plan.other_children())?;
    journal.plan.intended = new_outlines.chain(children).collect();
    session.is_urgent = true;
    journal.enter(session, Phase::CuttingOver)?;
    if journal.plan.is_in_place {
        return in_place::change_keys(session, journal).inspect(|()| on_commit());
    }
    let plan = journal.plan.clone();
    let prepared = carry_counters(session, &plan).and_then(|()| match gates {
        Some(_) => fence_originals(session, &plan),
        None => double_keys_and_swap(session, &plan),
    });
    if let Err(error) = prepared {
        // While the lock is still held, no writer meets the keys and triggers that are left.
        if error.kind() != Kind::Connection && roll_back(session, &plan).is_ok() {
            session.is_urgent = false;
            journal.enter(session, Phase::Copying)?;
        }
        return Err(error);
    }
    on_commit();
    crash::point("migrate-committed");
    // The source shows that there is no way back, so the rest does not depend on the journal.
    journal.enter(session, Phase::Committed).and(match gates {
        Some(gates) => move_keys_and_swap(session, &plan, gates),
        None => settle_on_mysql(session, &plan),
    })
}

/// Finishes a cut-over that is committed, from wherever it stands. On MySQL, one that `has_just_run` has left nothing to do.
pub(super) fn finish(session: &mut WriteSession, plan: &Plan, has_just_run: bool) -> Result<()> {
    session.set_urgent(true)?;
    match session.is_mariadb() {
        _ if plan.is_in_place => in_place::finish(session, plan)?,
        true => finish_on_mariadb(session, plan)?,
        false if has_just_run => {}
        false => locked(session, &plan.locks(|table| Some(&table.old)), |it| settle_on_mysql(it, plan))?,
    }
    session.set_urgent(false)
}

/// Writes may be refused until `work` is done, so a signal does not end the wait for the lock.
pub(super) fn locked(
    session: &mut WriteSession,
    tables: &BTreeSet<TableName>,
    work: impl FnMut(&mut WriteSession) -> Result<()>,
) -> Result<()> {
    session.locked(tables, &Stop::default(), work)
}

fn finish_on_mariadb(session: &mut WriteSession, plan: &Plan) -> Result<()> {
    if !is_swapped(session, plan)? {
        let with_copies = plan.locks(|table| Some(&table.copy));
        let mut gates = Gates::connect(session, plan)?;
        locked(session, &with_copies, |session| {
            plan.tables.iter().try_for_each(|table| require_fence(session, table))?;
            move_keys_and_swap(session, plan, &mut gates)
        })?;
        gates.close();
    }
    for table in &plan.tables {
        if !key_moves::keys_on(session, &table.old)?.is_empty() {
            locked(session, &plan.locks(|table| Some(&table.old)), |it| {
                plan.tables.iter().try_for_each(|table| key_moves::drop_all(it, &table.old))
            })?;
        }
        triggers::take_down_fence(session, &table.old)?;
    }
    Ok(())
}

/// Whether the copies have taken their tables' names. One statement renames all tables, so one of them tells.
pub(super) fn is_swapped(session: &mut WriteSession, plan: &Plan) -> Result<bool> {
    let Some(table) = plan.tables.first() else { return Ok(false) };
    Ok(!session.exists(&table.copy)? && session.exists(&table.old)?)
}

/// Undoes a cut-over that is not committed. The tables must be locked.
pub(super) fn roll_back(session: &mut WriteSession, plan: &Plan) -> Result<()> {
    for child in plan.other_children() {
        replace(session, child, |shown| {
            plan.keys_of(child).any(|key| key.name_for_copy == shown.name).then_some(None)
        })?;
    }
    for table in plan.copied() {
        key_moves::drop_all(session, &table.copy)?;
        triggers::take_down_fence(session, &table.copy)?;
    }
    for child in plan.children() {
        replace(session, child, |shown| plan.set_aside(child, &shown.name).map(|key| Some(key.original())))?;
    }
    plan.tables.iter().try_for_each(|table| triggers::take_down_fence(session, &table.name))
}

/// Gives each copy the AUTO_INCREMENT that the change asks for, or else its table's, which may have given out numbers
/// that no row has any more. The server raises one that is below a row's number.
fn carry_counters(session: &mut WriteSession, plan: &Plan) -> Result<()> {
    for table in &plan.tables {
        let own = Definition::of(&mut session.main, &table.name)?.auto_increment();
        let next = table.counter.or(table.keeps_counter.then_some(own));
        let present = Definition::of(&mut session.main, &table.copy)?.auto_increment();
        if let Some(next) = next.filter(|&next| next != present) {
            session.alter(&table.copy, &[format!("AUTO_INCREMENT = {}", next.max(1))])?;
        }
    }
    Ok(())
}

/// MySQL, up to its point of no return. Every key holds for both a table and its copy, and no cascade enters
/// either from outside, since it would go on through the stale one into live children.
fn double_keys_and_swap(session: &mut WriteSession, plan: &Plan) -> Result<()> {
    let is_from_outside = |key: &MovedKey| plan.changing(&key.parent).is_none();
    for Changing { name, copy, triggers, .. } in &plan.tables {
        let forms = plan.keys_after(name).map(|key| {
            let form = key.renewed(&key.name_for_copy, plan.copy_or_itself(&key.parent));
            if is_from_outside(key) { form.restricting() } else { form }
        });
        session.alter(copy, &Vec::from_iter(forms.map(|form| form.adding())))?;
        replace(session, name, |shown| {
            plan.keys_before(name)
                .find(|key| key.name == shown.name && is_from_outside(key))
                .map(|key| Some(key.set_aside().restricting()))
        })?;
        if !triggers.is_empty() {
            // They can move only after the swap, and no write may pass them by.
            triggers::put_up_fence(session, copy)?;
        }
    }
    for child in plan.other_children() {
        let forms = plan.keys_of(child).map(|key| key.renewed(&key.name_for_copy, plan.copy_or_itself(&key.parent)));
        session.alter(child, &Vec::from_iter(forms.map(|form| form.adding())))?;
    }
    crash::point("migrate-keys-added");
    run_on(&mut session.main, &plan.tables[0].name, &plan.swap_sql()).inspect(|()| crash::point("migrate-step"))
}

/// MySQL, after the swap. The tables must be locked.
fn settle_on_mysql(session: &mut WriteSession, plan: &Plan) -> Result<()> {
    for child in plan.other_children() {
        let is_on_old = |name: &str| plan.keys_of(child).any(|key| key.name == name);
        replace(session, child, |shown| (shown.has_working_parent && is_on_old(&shown.name)).then_some(None))?;
    }
    plan.tables.iter().try_for_each(|table| key_moves::drop_all(session, &table.old))?;
    plan.children().try_for_each(|child| key_moves::settle(session, plan, child, child))?;
    for table in plan.tables.iter().filter(|table| !table.triggers.is_empty()) {
        triggers::move_all(session, &table.triggers, &table.old, &table.name)?;
        triggers::take_down_fence(session, &table.name)?;
    }
    Ok(())
}

/// MariaDB, up to its point of no return. From here on only cascades change a table, and they change its copy alike.
/// A key that only one of the two has must not cascade.
fn fence_originals(session: &mut WriteSession, plan: &Plan) -> Result<()> {
    // This frees the names, and shows that the server can alter each table's keys instantly while there is still a way back.
    for child in plan.children() {
        replace(session, child, |shown| {
            let key = plan.keys_before(child).find(|key| key.name == shown.name)?;
            Some(Some(if key.fate == KeyFate::Dropped { key.set_aside().restricting() } else { key.set_aside() }))
        })?;
    }
    for table in &plan.tables {
        let forms = plan.keys_after(&table.name).map(|key| {
            let parent = plan.copy_or_itself(&key.parent);
            if key.is_new() {
                key.renewed(&key.name_for_copy, parent).restricting()
            } else {
                key.renewed(&key.name, parent)
            }
        });
        session.alter(&table.copy, &Vec::from_iter(forms.map(|form| form.adding())))?;
    }
    crash::point("migrate-keys-added");
    plan.tables.iter().try_for_each(|table| triggers::put_up_fence(session, &table.name))
}

fn require_fence(session: &mut WriteSession, table: &Changing) -> Result<()> {
    if triggers::is_fenced(session, &table.name)? {
        return Ok(());
    }
    let cause = format!("the triggers that kept writes out of {} are gone, so it may differ from its copy", table.name);
    Err(Error::new(Kind::Drift, cause).remedy("see \"Without the journal\" in docs/online-changes.md"))
}

/// MariaDB, with the tables fenced and locked. It gives the lock up.
fn move_keys_and_swap(session: &mut WriteSession, plan: &Plan, gates: &mut Gates) -> Result<()> {
    for child in plan.other_children() {
        replace(session, child, |shown| {
            plan.set_aside(child, &shown.name).map(|key| Some(key.renewed(&key.name, plan.copy_or_itself(&key.parent))))
        })?;
    }
    for Changing { name, copy, triggers, .. } in &plan.tables {
        key_moves::make_yielding(session, plan, name)?;
        key_moves::settle(session, plan, name, copy)?;
        triggers::move_all(session, triggers, name, copy)?;
    }
    gates.rename(session, &plan.swap_sql(), &Vec::from_iter(plan.tables.iter().map(|table| &table.name)))?;
    crash::point("migrate-step");
    Ok(())
}
