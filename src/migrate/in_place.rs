//! The cut-over of a change to keys alone, which needs no copy.
//!
//! One ALTER drops and adds all keys, and is the point of no return. A name cannot be dropped and added in one statement,
//! so a key that takes over a name gets it by a second. No state between them refuses a write.

use super::journal::{Journal, Phase};
use super::plan::{KeyFate, MovedKey, Plan};
use super::session::{WriteSession, run_on};
use super::{cut_over, key_moves};
use crate::base::{Result, crash};
use crate::catalog::same_name;
use crate::sql::quote_name;

fn shares_name(plan: &Plan, key: &MovedKey) -> bool {
    plan.keys.iter().any(|other| other.is_new() != key.is_new() && same_name(&other.name, &key.name))
}

/// The name that a new key has after the first ALTER.
fn first_name<'a>(plan: &Plan, key: &'a MovedKey) -> &'a str {
    if shares_name(plan, key) { &key.name_for_copy } else { &key.name }
}

/// The tables must be locked, and have no orphans.
pub(super) fn change_keys(session: &mut WriteSession, journal: &mut Journal) -> Result<()> {
    let plan = journal.plan.clone();
    let clause = |key: &MovedKey| match key.is_new() {
        true => key.renewed(first_name(&plan, key), &key.parent).adding(),
        false => format!("DROP FOREIGN KEY {}", quote_name(&key.name)),
    };
    // Consumers are shown this one.
    let sql = session.alter_statement(&session.table, &Vec::from_iter(plan.keys.iter().map(clause)));
    run_on(&mut session.main, &plan.tables[0].name, &sql)?;
    crash::point("migrate-step");
    journal.enter(session, Phase::Committed)?;
    key_moves::settle(session, &plan, &plan.tables[0].name, &plan.tables[0].name)
}

/// Whether the first ALTER has run. The journal must not be past `Phase::CuttingOver`.
pub(super) fn is_committed(session: &mut WriteSession, plan: &Plan) -> Result<bool> {
    let shown = key_moves::keys_on(session, &session.table.clone())?;
    let has = |name: &str| shown.iter().any(|key| key.name == name);
    Ok(plan
        .keys
        .iter()
        .any(|key| if key.fate == KeyFate::Dropped { !has(&key.name) } else { has(first_name(plan, key)) }))
}

pub(super) fn finish(session: &mut WriteSession, plan: &Plan) -> Result<()> {
    let table = session.table.clone();
    if key_moves::keys_on(session, &table)?
        .iter()
        .any(|shown| plan.keys.iter().any(|key| key.name_for_copy == shown.name))
    {
        cut_over::locked(session, &plan.locks(|_| None), |session| key_moves::settle(session, plan, &table, &table))?;
    }
    Ok(())
}
