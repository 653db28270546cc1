//! The tables that are not to be read for now: the one back-off of all readings.
//!
//! A table whose reading has failed pauses. One that is **set aside** is not known well enough to
//! publish exactly. If it fails again it *rests* for ever longer, and nothing waits for it meanwhile. Holds go by
//! name, since such a table may have no definition.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::{Retry, Waiting};
use crate::catalog::{CatalogChange, TableName};
use crate::log::AsideFor;

const FIRST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(600);
/// A reading that has failed was tried several times already, so it begins with a longer rest.
const RESTS_OF_A_FAILURE: u32 = 5;
/// A run that ends when it has caught up waits out so many rests.
const RESTS_AWAITED: u32 = 3;

/// What a checkpoint holds of a table that is set aside.
#[derive(Clone, Serialize, Deserialize)]
pub struct Aside {
    pub name: TableName,
    pub doubt: AsideFor,
    pub reason: String,
}

#[derive(Default)]
pub struct Hold {
    pub retry: Retry,
    /// Shows the pause in the metrics.
    pub waiting: Option<Waiting>,
    aside: Option<Aside>,
    rests: u32,
}

impl Hold {
    fn is_for(&self, cause: AsideFor) -> bool {
        self.aside.as_ref().is_some_and(|aside| aside.doubt == cause)
    }

    fn rest(&mut self) {
        self.retry.rest(LONGEST_REST.min(FIRST_REST * (1 << self.rests.min(16))));
        self.rests += 1;
    }
}

#[derive(Default)]
pub struct Holds(BTreeMap<TableName, Hold>);

impl Holds {
    /// Without a pause. A new start is often how somebody says that the cause is gone.
    pub(super) fn of(aside: Vec<Aside>) -> Self {
        Self(aside.into_iter().map(|it| (it.name.clone(), Hold { aside: Some(it), ..Hold::default() })).collect())
    }

    /// The tables that are set aside.
    pub fn aside(&self) -> impl Iterator<Item = &Aside> {
        self.0.values().filter_map(|hold| hold.aside.as_ref())
    }

    pub fn aside_for(&self, name: &TableName) -> Option<AsideFor> {
        Some(self.0.get(name)?.aside.as_ref()?.doubt)
    }

    pub fn lacks_definition(&self, name: &TableName) -> bool {
        self.aside_for(name) == Some(AsideFor::Definition)
    }

    pub fn without_definitions(&self) -> impl Iterator<Item = &TableName> {
        self.aside().filter(|aside| aside.doubt == AsideFor::Definition).map(|aside| &aside.name)
    }

    /// Whether the table is not to be read, nor waited for.
    pub fn rests(&self, name: &TableName) -> bool {
        self.0.get(name).is_some_and(|hold| hold.is_for(AsideFor::Definition) || hold.retry.rests())
    }

    pub fn resting(&self) -> impl Iterator<Item = &TableName> {
        self.0.keys().filter(|name| self.rests(name))
    }

    pub fn is_paused(&self, name: &TableName) -> bool {
        self.0.get(name).is_some_and(|hold| hold.retry.is_paused())
    }

    pub fn failures(&self, name: &TableName) -> u32 {
        self.0.get(name).map_or(0, |hold| hold.retry.failures())
    }

    /// Whether a table is about to be mended, so that it is worth waiting for.
    pub fn is_mending(&self) -> bool {
        self.0.values().any(|hold| hold.is_for(AsideFor::Changes) && hold.rests <= RESTS_AWAITED)
    }

    pub fn of_table(&mut self, name: &TableName) -> &mut Hold {
        self.0.entry(name.clone()).or_default()
    }

    pub fn forget_failures(&mut self, name: &TableName) {
        match self.0.get_mut(name).filter(|hold| !hold.retry.rests()) {
            Some(hold @ Hold { aside: Some(_), .. }) => (hold.retry, hold.waiting) = (Retry::default(), None),
            Some(_) => self.release(name),
            None => {}
        }
    }

    pub(super) fn set_aside(&mut self, name: &TableName, doubt: AsideFor, reason: &str) {
        let hold = self.of_table(name);
        let is_again = hold.aside.is_some();
        if hold.aside.as_ref().is_none_or(|known| doubt > known.doubt) {
            hold.aside = Some(Aside { name: name.clone(), doubt, reason: reason.to_owned() });
        }
        if doubt == AsideFor::Reading {
            hold.rests = hold.rests.max(RESTS_OF_A_FAILURE);
        }
        if !hold.retry.rests() && (is_again || doubt != AsideFor::Changes) {
            hold.waiting = None;
            hold.rest();
        }
    }

    pub(super) fn release(&mut self, name: &TableName) {
        self.0.remove(name);
    }

    /// Follows renamed and dropped tables. DDL may have cured a table or given it a key, so its rest ends.
    pub(super) fn follow(&mut self, change: &CatalogChange) {
        let steps = change.tables.iter().filter_map(|step| {
            let before = step.before.as_ref().filter(|before| !self.lacks_definition(&before.name))?;
            Some((self.0.remove(&before.name)?, step.after.as_ref()?.name.clone()))
        });
        for (Hold { retry, waiting, aside, .. }, name) in Vec::from_iter(steps) {
            let aside = aside.map(|aside| Aside { name: name.clone(), doubt: AsideFor::Changes, ..aside });
            let retry = if retry.rests() { Retry::default() } else { retry };
            self.0.insert(name, Hold { retry, waiting, aside, rests: 0 });
        }
    }

    /// Ends the pauses that are over, and returns their tables. One without a definition begins its next at once.
    pub(super) fn wake(&mut self) -> Vec<TableName> {
        let mut woken = Vec::new();
        for (name, hold) in &mut self.0 {
            woken.extend(hold.retry.wake().then(|| name.clone()));
            if hold.is_for(AsideFor::Definition) && !hold.retry.is_paused() {
                hold.rest();
            }
        }
        woken
    }
}
