//! The rows of one table that must be copied again, by key.
//!
//! A row can fail to go in, or differ once it is in, only because writers have been at it or at another
//! row meanwhile. The log then names one of them. A row that keeps failing without that does not fit the copy.

use std::collections::BTreeMap;

use super::mapping::Mapping;
use super::queries::Difference;
use crate::base::{Error, Kind, Result};
use crate::log::RowKey;
use crate::sql::Connection;

/// MariaDB plans a longer list of values in another way.
pub(super) const KEYS_AT_ONCE: usize = 500;
/// How many rows can be copied while writers wait.
pub(super) const MOST_UNDER_LOCK: usize = 10 * KEYS_AT_ONCE;
const FAILURES_THAT_COUNT: u32 = 2;
/// Finding the row that the server rejects takes several statements, so the rest is left for the next time.
const MOST_REJECTS_SOUGHT: usize = 20;
const MOST_MISFITS_NAMED: usize = 20;
const DUPLICATE: u16 = 1062;
const CHANGED: &str = "rounded, cut or otherwise changed";

#[derive(Default)]
struct Failures {
    count: u32,
    last: String,
}

#[derive(Default)]
pub(super) struct PendingKeys(BTreeMap<RowKey, Failures>);

impl PendingKeys {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether they can be copied while writers wait.
    pub fn is_short(&self) -> bool {
        self.0.len() <= MOST_UNDER_LOCK
    }

    pub fn contains(&self, key: &RowKey) -> bool {
        self.0.contains_key(key)
    }

    pub fn keys(&self) -> Vec<RowKey> {
        self.0.keys().cloned().collect()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn add(&mut self, keys: impl IntoIterator<Item = RowKey>) {
        keys.into_iter().for_each(|key| _ = self.0.entry(key).or_default());
    }

    pub fn forget_failures(&mut self) {
        self.0.values_mut().for_each(|failures| failures.count = 0);
    }

    /// Adds rows that the log names. Their failures so far prove nothing, and are forgotten.
    pub fn add_changed(&mut self, keys: impl IntoIterator<Item = RowKey>) {
        self.0.extend(keys.into_iter().map(|key| (key, Failures::default())));
    }

    /// To be called when the log has been read up to the present.
    pub fn require_that_rows_fit(&self, mapping: &Mapping) -> Result<()> {
        let misfits = self.0.iter().filter(|(_, it)| it.count >= FAILURES_THAT_COUNT).take(MOST_MISFITS_NAMED);
        let lines = Vec::from_iter(misfits.map(|(key, failures)| {
            format!("{}, for the row where {:.500}", failures.last, mapping.shown_keys(std::slice::from_ref(key)))
        }));
        if lines.is_empty() { Ok(()) } else { Err(misfit(mapping, &lines.join("\n  and "))) }
    }

    /// Copies the rows that meet `is_copied` again, and takes the others out of the copy. Those that fail stay.
    /// Returns the keys of all.
    pub fn apply(&mut self, connection: &mut Connection, mapping: &Mapping, is_copied: &str) -> Result<Vec<RowKey>> {
        // All go first, so that none is in the way of another's unique value.
        let keys = self.keys();
        keys.chunks(KEYS_AT_ONCE).try_for_each(|batch| mapping.delete(connection, batch))?;
        let mut earlier = std::mem::take(&mut self.0);
        let mut rejects = 0;
        let mut batches: Vec<&[RowKey]> = keys.chunks(KEYS_AT_ONCE).rev().collect();
        while let Some(batch) = batches.pop() {
            if rejects >= MOST_REJECTS_SOUGHT {
                self.0.extend(batch.iter().filter_map(|key| earlier.remove_entry(key)));
                continue;
            }
            let condition = format!("{} AND {is_copied}", mapping.with_keys(batch));
            let mut inserted = mapping.insert(connection, &condition);
            if batch.len() == 1 && inserted.as_ref().is_err_and(is_duplicate) {
                // Two spellings of one key, such as 'a' and 'A', have both found this row.
                mapping.delete(connection, batch)?;
                inserted = mapping.insert(connection, &condition);
            }
            let failed: Vec<(RowKey, String)> = match (inserted, batch) {
                (Ok(()), _) => {
                    let differing = mapping.differing(connection, &condition).map_err(|it| as_misfit(mapping, it))?;
                    differing.into_iter().map(|Difference { key, columns }| (key, changed(columns))).collect()
                }
                (Err(error), _) if !is_about_a_row(&error) => return Err(error),
                (Err(error), [key]) => {
                    rejects += 1;
                    vec![(key.clone(), mapping.secrets.cause_of(&error))]
                }
                (Err(_), _) => {
                    let (first, second) = batch.split_at(batch.len() / 2);
                    batches.extend([second, first]);
                    continue;
                }
            };
            for (key, last) in failed {
                let count = earlier.get(&key).map_or(0, |failures| failures.count) + 1;
                self.0.insert(key, Failures { count, last });
            }
        }
        Ok(keys)
    }
}

fn changed(columns: Option<String>) -> String {
    match columns {
        Some(columns) => format!("{columns} would be {CHANGED}"),
        None => "its key would change".to_owned(),
    }
}

fn is_duplicate(error: &Error) -> bool {
    error.server_code() == Some(DUPLICATE)
}

/// Whether the server has rejected a row, and not the statement.
pub(super) fn is_about_a_row(error: &Error) -> bool {
    // A duplicate, NULL, out of range, cut short, not of the type, no geometry, no JSON, or against a check.
    let code = error.server_code().unwrap_or_default();
    matches!(code, DUPLICATE | 1048 | 1138 | 1263..=1265 | 1292 | 1300 | 1364..=1367 | 1406 | 1411 | 1416 | 1441 | 1526)
        || matches!(code, 1690 | 1916..=1918 | 3037 | 3140..=3158 | 3643 | 3751..=3752 | 3819 | 3903..=3907 | 4025 | 4078)
}

/// Says what an error means, if it is about a row.
pub(super) fn as_misfit(mapping: &Mapping, error: Error) -> Error {
    if is_about_a_row(&error) { misfit(mapping, &mapping.secrets.cause_of(&error)) } else { error }
}

fn misfit(mapping: &Mapping, cause: &str) -> Error {
    let error =
        Error::new(Kind::Source, format!("the change would lose or mangle rows of {}: {cause}", mapping.keys.name))
            .remedy("mend those rows, and run the same command again");
    match cause.contains(CHANGED) && !mapping.accepts_rounding {
        true => error.also_remedy("add --accept-rounding, to take the values that the server's own ALTER gives"),
        false => error,
    }
}
