//! The tables that are set aside: in no cascade, and not known well enough to publish exactly.
//!
//! Each is read again when it can be. One that fails again *rests* for ever longer, and nothing reads it meanwhile.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::catalog::{CatalogChange, TableName};
use crate::log::Doubt;

const FIRST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(600);
/// A reading that has failed was tried several times already, so it begins with a longer rest.
const RESTS_OF_A_FAILURE: u32 = 5;
/// A run that ends when it has caught up waits out so many rests.
const RESTS_AWAITED: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    name: TableName,
    doubt: Doubt,
    reason: String,
    #[serde(skip)]
    rests: u32,
    #[serde(skip)]
    rests_until: Option<Instant>,
}

impl Entry {
    fn rest(&mut self) {
        self.rests_until = Some(Instant::now() + LONGEST_REST.min(FIRST_REST * (1 << self.rests.min(16))));
        self.rests += 1;
    }
}

/// The tables that are set aside, each with what is in doubt, why, and how long it rests.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Vec<Entry>", into = "Vec<Entry>")]
pub struct Aside(BTreeMap<TableName, Entry>);

impl From<Vec<Entry>> for Aside {
    fn from(entries: Vec<Entry>) -> Self {
        Self(entries.into_iter().map(|entry| (entry.name.clone(), entry)).collect())
    }
}

impl From<Aside> for Vec<Entry> {
    fn from(aside: Aside) -> Self {
        aside.0.into_values().collect()
    }
}

impl Aside {
    /// The tables that are set aside, each with the reason.
    pub fn tables(&self) -> impl Iterator<Item = (&TableName, &str)> {
        self.0.iter().map(|(name, entry)| (name, entry.reason.as_str()))
    }

    pub fn doubt(&self, name: &TableName) -> Option<Doubt> {
        self.0.get(name).map(|entry| entry.doubt)
    }

    pub fn lacks_definition(&self, name: &TableName) -> bool {
        self.doubt(name) == Some(Doubt::Definition)
    }

    pub fn without_definitions(&self) -> impl Iterator<Item = &TableName> {
        self.0.keys().filter(|name| self.lacks_definition(name))
    }

    /// Whether the table is not to be read for now.
    pub fn rests(&self, name: &TableName) -> bool {
        self.0.get(name).is_some_and(|entry| entry.doubt == Doubt::Definition || entry.rests_until.is_some())
    }

    /// Whether a table is about to be mended, so that it is worth waiting for.
    pub fn is_mending(&self) -> bool {
        self.0.values().any(|entry| entry.doubt == Doubt::Changes && entry.rests <= RESTS_AWAITED)
    }

    pub(super) fn add(&mut self, name: &TableName, doubt: Doubt, reason: &str) {
        let is_again = self.0.contains_key(name);
        let new = || Entry { name: name.clone(), doubt, reason: reason.to_owned(), rests: 0, rests_until: None };
        let entry = self.0.entry(name.clone()).or_insert_with(new);
        if doubt > entry.doubt {
            (entry.doubt, entry.reason) = (doubt, reason.to_owned());
        }
        if doubt == Doubt::Reading {
            entry.rests = entry.rests.max(RESTS_OF_A_FAILURE);
        }
        if entry.rests_until.is_none() && (is_again || doubt != Doubt::Changes) {
            entry.rest();
        }
    }

    /// Ends all rests. It is for a new start, which is often how somebody says that the cause is gone.
    pub(super) fn end_rests(&mut self) {
        self.0.values_mut().for_each(|entry| (entry.rests, entry.rests_until) = (0, None));
    }

    pub(super) fn remove(&mut self, name: &TableName) {
        self.0.remove(name);
    }

    /// Follows renamed and dropped tables. DDL may have cured a table or given it a key, so its rest ends.
    pub(super) fn follow(&mut self, change: &CatalogChange) {
        let steps = change.tables.iter().filter_map(|step| {
            let before = step.before.as_ref().filter(|before| !self.lacks_definition(&before.name))?;
            Some((self.0.remove(&before.name)?, step.after.as_ref()?))
        });
        for (entry, after) in Vec::from_iter(steps) {
            let name = after.name.clone();
            self.0.insert(name.clone(), Entry { name, doubt: Doubt::Changes, rests: 0, rests_until: None, ..entry });
        }
    }

    /// Ends the rests that are over, and returns their tables. One without a definition begins its next at once.
    pub(super) fn wake(&mut self) -> Vec<TableName> {
        let (now, mut woken) = (Instant::now(), Vec::new());
        for entry in self.0.values_mut() {
            let has_woken = entry.rests_until.take_if(|until| *until <= now).is_some();
            woken.extend(has_woken.then(|| entry.name.clone()));
            if entry.doubt == Doubt::Definition && entry.rests_until.is_none() {
                entry.rest();
            }
        }
        woken
    }
}
