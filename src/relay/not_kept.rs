//! The list of tables that the shadow does not keep, in a file, so that `status` has it with or without a process.

use std::path::{Path, PathBuf};

use crate::data_dir::{NOT_KEPT_FILE, to_json, write_atomically};
use crate::inspect::table_label;
use crate::state::State;

pub(super) struct NotKept {
    path: PathBuf,
    /// The table versions that the file names.
    written: Option<Vec<u64>>,
}

impl NotKept {
    pub fn new(data_dir: &Path) -> Self {
        Self { path: data_dir.join(NOT_KEPT_FILE), written: None }
    }

    /// A failure only leaves the list out of date, and is tried again.
    pub fn update(&mut self, state: &State) {
        let tables = || {
            state
                .catalog
                .tables()
                .filter(|table| table.engine == "innodb" && state.shadow.kept(table.version).is_none())
                .filter(|table| state.shadow.extent(table.version).is_none())
        };
        let versions: Vec<u64> = tables().map(|table| table.version).collect();
        if self.written.as_ref() != Some(&versions) {
            let names: Vec<String> = tables().map(|table| table_label(&table.name)).collect();
            self.written = to_json(&names).and_then(|json| write_atomically(&self.path, &json)).ok().map(|()| versions);
        }
    }
}
