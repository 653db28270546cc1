//! The savepoints of one transaction. Releases are not logged, so there can be millions.

use std::collections::HashMap;

use crate::base::{Error, Result};

/// Finds how far back in a transaction's spool a `ROLLBACK TO` reaches.
#[derive(Default)]
pub(super) struct Savepoints {
    /// Each name and its mark in the spool, oldest first. A name that was set again stays in its old place too.
    stack: Vec<(String, u64)>,
    /// Each name's latest place in `stack`.
    places: HashMap<String, usize>,
}

impl Savepoints {
    pub fn set(&mut self, logged_name: &[u8], mark: u64) {
        let name = unquoted(logged_name);
        // A loop that reuses one name must not grow the stack.
        self.stack.pop_if(|(last, _)| *last == name);
        self.places.insert(name.clone(), self.stack.len());
        self.stack.push((name, mark));
    }

    /// Forgets the later savepoints, and returns this one's mark.
    pub fn roll_back_to(&mut self, logged_name: &[u8]) -> Result<u64> {
        let name = unquoted(logged_name);
        if let Some(&place) = self.places.get(&name) {
            for (later, _) in self.stack.drain(place + 1..) {
                self.places.remove(&later);
            }
            return Ok(self.stack[place].1);
        }
        // The server also ignores accents, so one of these may be meant.
        if self.places.keys().any(|known| !known.is_ascii() || !name.is_ascii()) {
            return Err(Error::unreadable(format!(
                "a rollback names the savepoint {name:?}, which is not in the binlog"
            )));
        }
        // A savepoint from before the transaction's first change may not be logged.
        *self = Self::default();
        Ok(0)
    }
}

/// A name's quoting follows the session's settings at each statement, and its case does not matter.
fn unquoted(logged: &[u8]) -> String {
    let logged = String::from_utf8_lossy(logged).to_lowercase();
    let unquoted = ["`", "\""]
        .iter()
        .find_map(|quote| Some(logged.strip_prefix(quote)?.strip_suffix(quote)?.replace(&quote.repeat(2), quote)));
    unquoted.unwrap_or(logged)
}
