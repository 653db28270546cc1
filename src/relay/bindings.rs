//! The source's table ids, tied to the catalog's tables and checked against them.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use prometheus::IntCounter;
use rustc_hash::FxHashMap;

use super::counters;
use super::metadata::{self, Richness};
use crate::base::{Error, Flavor, Result};
use crate::binlog::{Operation, RowLayout, TableMap};
use crate::catalog::{Table, TableName};
use crate::state::{State, drift};
use crate::value::Blanks;

/// A server with a small table cache uses a new id each time it reopens a table.
const MOST_IDS: usize = 100_000;

/// One of the source's table maps.
#[derive(Default)]
pub(super) struct Binding {
    pub description: Vec<u8>,
    /// The table that its rows are written as. `None` for a table that is not followed, or has no definition.
    pub target: Option<Rc<Target>>,
    /// The table's name, if it is followed and has no definition.
    pub set_aside: Option<TableName>,
    /// The layout of the images as logged, if they have hidden columns that the catalog leaves out.
    pub wider_layout: Option<RowLayout>,
}

/// A table as it is written to the log.
pub(super) struct Target {
    pub table: Arc<Table>,
    pub layout: RowLayout,
    pub table_map: Vec<u8>,
    pub blanks: Blanks,
    counters: [OnceCell<IntCounter>; 3],
}

impl Target {
    pub fn count(&self, operation: Operation, rows: u64) {
        self.counters[operation as usize].get_or_init(|| counters::rows(&self.table.name, operation)).inc_by(rows);
    }
}

/// Finds the catalog's table for each of the source's table ids, and the table map that the log gets for it.
pub(super) struct Bindings {
    flavor: Flavor,
    by_id: FxHashMap<u64, Rc<Binding>>,
    by_version: FxHashMap<u64, Rc<Target>>,
    /// How much metadata the source's latest map had. Maps for added rows follow it.
    richness: Richness,
}

impl Bindings {
    pub fn new(flavor: Flavor) -> Self {
        Self { flavor, by_id: FxHashMap::default(), by_version: FxHashMap::default(), richness: Richness::None }
    }

    /// To be called whenever the catalog changes.
    pub fn forget(&mut self) {
        *self = Self::new(self.flavor);
    }

    /// To be called between transactions.
    pub fn trim(&mut self) {
        if self.by_id.len() > MOST_IDS {
            self.forget();
        }
    }

    /// To be called when one table's definition changes in the middle of a statement.
    pub fn forget_table(&mut self, name: &TableName) {
        let is_of_table = |binding: &Binding| {
            binding.target.as_ref().map(|target| &target.table.name).or(binding.set_aside.as_ref()) == Some(name)
        };
        self.by_id.retain(|_, binding| !is_of_table(binding));
    }

    /// Has the rows under this map passed on unread. `set_aside` is their table, if it is followed.
    pub fn bind_unread(&mut self, table_map: &[u8], set_aside: Option<TableName>) -> Result<()> {
        let (id, description) = TableMap::split_id(table_map)?;
        let binding = Binding { description: description.to_vec(), set_aside, ..Binding::default() };
        self.by_id.insert(id, Rc::new(binding));
        Ok(())
    }

    /// Returns the version of the map's table, unless its rows are passed on unread. Fails with `Kind::Drift` if the map does not fit.
    pub fn bind(&mut self, state: &State, table_map: &[u8]) -> Result<Option<u64>> {
        let (id, description) = TableMap::split_id(table_map)?;
        let version_of = |binding: &Binding| binding.target.as_ref().map(|target| target.table.version);
        if let Some(known) = self.by_id.get(&id).filter(|known| known.description == description) {
            return Ok(version_of(known));
        }
        let map = TableMap::parse(description)?;
        let name = TableName::new(map.database, map.table);
        let mut binding = Binding { description: description.to_vec(), ..Binding::default() };
        if state.holds.lacks_definition(&name) {
            return Err(drift(&name, "its definition is not known"));
        } else if !name.is_system() {
            let table = state
                .catalog
                .table(&name)
                .ok_or_else(|| drift(&name, "the binlog has rows for it, and no statement created it"))?;
            check(table, &map, self.flavor)?;
            let richness = Richness::of(map.optional_metadata);
            if std::mem::replace(&mut self.richness, richness) != richness {
                self.by_version.clear();
            }
            let mut columns = table.wire_columns(self.flavor);
            binding.target = Some(if map.columns.len() == columns.len() {
                self.add_target(table, binding.description.clone())?
            } else {
                columns.extend_from_slice(&map.columns[columns.len()..]);
                binding.wider_layout = Some(RowLayout::new(&columns)?);
                self.target(table)?
            });
        }
        Ok(version_of(self.by_id.entry(id).insert_entry(Rc::new(binding)).get()))
    }

    pub fn binding(&self, id: u64) -> Result<Rc<Binding>> {
        self.by_id
            .get(&id)
            .cloned()
            .ok_or_else(|| Error::unreadable(format!("rows for table id {id} have no table map")))
    }

    /// The table as it is written to the log, with the source's own map if it has logged one that fits.
    pub fn target(&mut self, table: &Arc<Table>) -> Result<Rc<Target>> {
        match self.by_version.get(&table.version) {
            Some(target) => Ok(Rc::clone(target)),
            None => self.add_target(table, metadata::table_map(table, self.flavor, self.richness)),
        }
    }

    fn add_target(&mut self, table: &Arc<Table>, table_map: Vec<u8>) -> Result<Rc<Target>> {
        let target = Rc::new(Target {
            table: Arc::clone(table),
            layout: table.layout(self.flavor)?,
            table_map,
            blanks: Blanks::of(table),
            counters: Default::default(),
        });
        self.by_version.insert(table.version, Rc::clone(&target));
        Ok(target)
    }
}

pub(super) fn check(table: &Table, map: &TableMap<'_>, flavor: Flavor) -> Result<()> {
    let expected = table.wire_columns(flavor);
    let hidden = match flavor {
        Flavor::MariaDb => table.indexes.iter().filter(|index| index.hashed).count(),
        Flavor::MySql => {
            table.indexes.iter().flat_map(|index| &index.parts).filter(|part| part.column.is_none()).count()
        }
    };
    if !(expected.len()..=expected.len() + hidden).contains(&map.columns.len()) {
        return Err(drift(
            &table.name,
            &format!("the binlog has {} columns, and the catalog has {}", map.columns.len(), expected.len()),
        ));
    }
    match table
        .columns
        .iter()
        .zip(expected.iter().zip(&map.columns))
        .find(|(_, (ours, theirs))| !ours.matches(**theirs))
    {
        Some((column, (ours, theirs))) => Err(drift(
            &table.name,
            &format!("column {:?} is {theirs:?} in the binlog, and {ours:?} in the catalog", column.name),
        )),
        None => Ok(()),
    }
}
