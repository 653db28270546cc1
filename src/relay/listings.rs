//! The tables that are not kept and those that are set aside, in files, so that `status` has them with or without a process.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::base::{Gauge, NOT_KEPT_FILE, SET_ASIDE_FILE, write_json};
use crate::catalog::{Storage, Table};
use crate::inspect::table_label;
use crate::state::State;

static TABLES_SET_ASIDE: Gauge =
    Gauge::new("fkrelay_tables_set_aside", "Tables whose events are incomplete until they are read again.");

/// Keeps `not-kept.json` and `set-aside.json` up to date, and writes each only when it changes.
pub(super) struct Listings {
    data_dir: PathBuf,
    /// The table versions that the file names.
    not_kept: Option<Vec<u64>>,
    /// The tables that the file names, each with the reason.
    set_aside: Option<BTreeMap<String, String>>,
}

impl Listings {
    pub fn new(data_dir: &Path) -> Self {
        TABLES_SET_ASIDE.declare();
        Self { data_dir: data_dir.to_owned(), not_kept: None, set_aside: None }
    }

    /// A failure only leaves a list out of date, and is tried again.
    pub fn update(&mut self, state: &State) {
        let is_left_out = |table: &Table| !state.of(table).is_whole() && state.of(table).extent().is_none();
        let may_be_kept = |table: &Table| table.engine == "innodb" && table.storage == Storage::Rows;
        let tables = || state.catalog.tables().filter(|table| may_be_kept(table) && is_left_out(table));
        let versions: Vec<u64> = tables().map(|table| table.version).collect();
        if self.not_kept.as_ref() != Some(&versions) {
            let names: Vec<String> = tables().map(|table| table_label(&table.name)).collect();
            self.not_kept = self.write(NOT_KEPT_FILE, &names).then_some(versions);
        }
        let aside = BTreeMap::from_iter(state.holds.aside().map(|it| (table_label(&it.name), it.reason.clone())));
        TABLES_SET_ASIDE.set(aside.len() as i64);
        // Most directories never need the file.
        let is_in_place = self.set_aside.as_ref().map_or_else(
            || aside.is_empty() && !self.data_dir.join(SET_ASIDE_FILE).exists(),
            |written| *written == aside,
        );
        self.set_aside = (is_in_place || self.write(SET_ASIDE_FILE, &aside)).then_some(aside);
    }

    fn write(&self, file: &str, content: &impl serde::Serialize) -> bool {
        write_json(&self.data_dir.join(file), content).is_ok()
    }
}
