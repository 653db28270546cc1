//! Keeping the values of protected columns out of a migration's messages, which end up in the logs of pipelines.

use crate::base::{Error, Result};
use crate::catalog::{Catalog, Table};
use crate::sink::Selection;

/// The server's errors about a row that quote none of its values.
const WITHOUT_VALUES: [u16; 9] = [1048, 1138, 1263, 1264, 1265, 1364, 1406, 3819, 4025];

/// What of one table's rows a message must not show.
#[derive(Clone, Copy, Default)]
pub(super) struct Secrets {
    pub has_key: bool,
    has_any: bool,
}

impl Secrets {
    /// `keys` is the table with only the columns that rows are matched by.
    pub fn of(keys: &Table, catalog: &Catalog, selection: &Selection) -> Result<Self> {
        let inheritance = &selection.inheritance;
        inheritance.add_patterns(selection.rules.protecting(), Vec::new(), catalog)?;
        let has_any = |table: &Table| table.columns.iter().any(|it| inheritance.may_protect(&table.name, &it.name));
        Ok(Self { has_key: has_any(keys), has_any: catalog.table(&keys.name).is_some_and(|table| has_any(table)) })
    }

    /// What the server says of a row, as far as it may be shown.
    pub fn cause_of(self, error: &Error) -> String {
        let (cause, code) = (error.cause(), error.server_code().unwrap_or_default());
        if !self.has_any || WITHOUT_VALUES.contains(&code) {
            return cause.to_owned();
        }
        let (what, place) = match code {
            1062 => ("a duplicate entry", cause.rfind(" for key ")),
            _ => ("a bad value", cause.rfind(" for column ").filter(|_| cause.contains(" at row "))),
        };
        let place = place.map_or("", |at| &cause[at..]);
        format!("server error {code}: {what}{place}, which is not shown since the table has protected columns")
    }
}
