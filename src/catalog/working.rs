//! How the tables, keys and statements of `fkrelay migrate` are told from the user's.
//!
//! Every fkrelay that follows the server must know them, so the binlog itself has to show which they are.

use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::graph::Catalog;
use super::table::{Table, TableName};

const PREFIX: &str = "~fkrelay_";
const COMMENT: &str = "/* fkrelay migrate";
/// MySQL makes the names of checks from their table's, and those too must fit into 64 characters.
const LONGEST_NAME: usize = 54;
/// The role of the table that is filled, and then takes the original's place.
pub const COPY: &str = "new";
/// The role of the temporary table in which rows are converted.
pub const STAGE: &str = "stage";

/// Whether the name of a database, table, key or trigger is one that `fkrelay migrate` gives.
pub fn is_working(name: &str) -> bool {
    name.starts_with(PREFIX)
}

/// How the names of the working tables in `role` begin.
pub fn prefix_of(role: &str) -> String {
    format!("{PREFIX}{role}_")
}

/// The name of a key or trigger that exists only during a cut-over of `table`.
pub fn stand_in(table: &TableName, purpose: &str) -> String {
    format!("{PREFIX}{}_{purpose}", table.short_id())
}

impl TableName {
    pub(crate) fn is_working(&self) -> bool {
        is_working(&self.table) || is_working(&self.database)
    }

    /// A hash of this name that fits into any kind of name, whatever characters this one has.
    pub(crate) fn short_id(&self) -> String {
        format!("{:012x}", xxhash_rust::xxh3::xxh3_64(self.to_string().as_bytes()) >> 16)
    }

    /// A working table beside this one, or with `is_apart` in a database of its own.
    pub(crate) fn working(&self, role: &str, is_apart: bool) -> Self {
        let (by_name, by_id) = (prefix_of(role) + &self.table, prefix_of(role) + &self.short_id());
        if is_apart {
            Self::new(&by_id, &self.table)
        } else {
            Self::new(&self.database, if by_name.len() <= LONGEST_NAME { &by_name } else { &by_id })
        }
    }

    pub(crate) fn is_copy_of(&self, original: &Self) -> bool {
        *self == original.working(COPY, is_working(&self.database))
    }
}

impl Catalog {
    /// The table whose place the working table `copy` is to take, if it is such a one.
    pub(crate) fn original_of(&self, copy: &TableName) -> Option<&Arc<Table>> {
        if !copy.is_working() {
            return None;
        }
        let name =
            copy.table.strip_prefix(PREFIX).and_then(|rest| rest.split_once('_')).map_or(&*copy.table, |it| it.1);
        let likely = self.table(&TableName::new(&copy.database, name));
        likely.into_iter().chain(self.tables()).find(|table| copy.is_copy_of(&table.name))
    }

    /// Whether a migration is copying the table.
    pub(crate) fn has_copy_of(&self, name: &TableName) -> bool {
        [false, true].iter().any(|&is_apart| self.table(&name.working(COPY, is_apart)).is_some())
    }
}

impl Table {
    pub(crate) fn has_stand_in_keys(&self) -> bool {
        self.foreign_keys.iter().any(|key| is_working(&key.name))
    }
}

/// `sql` as a step of a migration. The RENAME that ends one carries the ALTERs that it `stands_for`.
pub fn marked(sql: &str, stands_for: &[String]) -> String {
    let encoded = stands_for.iter().map(|alter| format!(" {}", utf8_percent_encode(alter, NON_ALPHANUMERIC)));
    format!("{COMMENT}{} */ {sql}", encoded.collect::<String>())
}

pub fn is_marked(sql: &str) -> bool {
    sql.starts_with(COMMENT)
}

pub fn alter_statement(table: &TableName, clauses: &str) -> String {
    format!("ALTER TABLE {table} {clauses}")
}

/// One table whose copy has taken its place.
pub struct Swap<'a> {
    /// Both as they were before the statement.
    pub original: &'a Table,
    pub copy: &'a Table,
    /// The copy under the original's name.
    pub successor: &'a Table,
    /// The ALTER that would have had the same effect.
    pub sql: String,
}

impl<'a> Swap<'a> {
    /// `steps` are the tables before and after the statement `sql`.
    pub fn all(sql: &str, steps: &[(&'a Table, &'a Table)]) -> Vec<Self> {
        let Some((words, _)) = sql.strip_prefix(COMMENT).and_then(|rest| rest.split_once("*/")) else {
            return Vec::new();
        };
        let alters = || words.split_whitespace().map(|word| percent_decode_str(word).decode_utf8_lossy());
        let swap = |&(original, old): &(&'a Table, &'a Table)| {
            let &(copy, successor) = steps.iter().find(|(_, after)| after.name == original.name)?;
            let sql = alters().find(|alter| alter.starts_with(&alter_statement(&original.name, "")))?.into_owned();
            (old.name.is_working() && copy.name.is_copy_of(&original.name)).then_some(Self {
                original,
                copy,
                successor,
                sql,
            })
        };
        steps.iter().filter_map(swap).collect()
    }
}
