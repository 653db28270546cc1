//! The rows that the statement has reached: read from the snapshot on demand, and changed in memory.

use rustc_hash::{FxHashMap, FxHashSet};

use super::layout::{KeySide, Layout};
use crate::base::{Error, Result};
use crate::inspect::cell::{KeyValue, read_cells};
use crate::sql::{self, Connection};

pub type Cells = Box<[KeyValue]>;

/// One row as the statement has left it so far.
pub struct ReachedRow {
    pub cells: Cells,
    /// The cells as in the snapshot. Set once the row has changed.
    pub original: Option<Cells>,
    pub is_deleted: bool,
}

pub struct ReachedRows<'a> {
    layout: &'a Layout,
    pub connection: &'a mut Connection,
    pub tables: Vec<Vec<ReachedRow>>,
    /// Equal rows of a table without a key are interchangeable, and told apart by a count.
    known: FxHashMap<(usize, Cells, u32), usize>,
    found: FxHashMap<KeySide, FxHashMap<Cells, Vec<usize>>>,
    /// Rows that have had a value only since the statement began.
    moved: FxHashMap<(KeySide, Cells), Vec<usize>>,
    max_rows: usize,
}

pub fn project(cells: &[KeyValue], slots: &[usize]) -> Cells {
    slots.iter().map(|&slot| cells[slot].clone()).collect()
}

pub fn collated(key: &[KeyValue]) -> Cells {
    key.iter().map(KeyValue::collated).collect()
}

impl<'a> ReachedRows<'a> {
    pub fn new(layout: &'a Layout, connection: &'a mut Connection, max_rows: usize) -> Self {
        let tables = layout.tables.iter().map(|_| Vec::new()).collect();
        let (known, found, moved) = Default::default();
        Self { layout, connection, tables, known, found, moved, max_rows }
    }

    /// Runs a query that begins with the table's select list. `visit` gets each row's place, its
    /// cells in the snapshot, the result, and the first column after the cells.
    pub fn load(
        &mut self,
        table: usize,
        query: &str,
        mut visit: impl FnMut(usize, &[KeyValue], &sql::Row, usize) -> Result<()>,
    ) -> Result<()> {
        let (layout, rows) = (&self.layout.tables[table], &mut self.tables[table]);
        let mut copies = FxHashMap::<Cells, u32>::default();
        self.connection.stream(query, |result| {
            let mut next = 1;
            let cells = read_cells(&layout.forms, &result, &mut next)?;
            let identity = if layout.identity.is_empty() {
                (table, cells.clone(), *copies.entry(cells.clone()).and_modify(|count| *count += 1).or_default())
            } else {
                (table, project(&cells, &layout.identity), 0)
            };
            let place = *self.known.entry(identity).or_insert_with(|| {
                rows.push(ReachedRow { cells: cells.clone(), original: None, is_deleted: false });
                rows.len() - 1
            });
            if self.known.len() > self.max_rows {
                return Err(Error::config(format!("the statement reaches more than {} rows", self.max_rows))
                    .remedy("narrow --where, or raise --max-rows: each row takes a few hundred bytes of memory"));
            }
            visit(place, &cells, &result, next)
        })
    }

    /// Every row that has or had `key` on `side`. If the server must be asked, it is asked about
    /// the `upcoming` keys too.
    pub fn candidates(
        &mut self,
        side: KeySide,
        key: &[KeyValue],
        upcoming: impl FnOnce(&Self) -> Vec<Cells>,
    ) -> Result<Vec<usize>> {
        let wanted = collated(key);
        if !self.is_fetched(side, &wanted) {
            let (mut keys, mut seen) = (upcoming(self), FxHashSet::default());
            keys.push(key.into());
            keys.retain(|key| {
                let collated = collated(key);
                !key.contains(&KeyValue::Null) && !self.is_fetched(side, &collated) && seen.insert(collated)
            });
            self.fetch(side, &keys)?;
        }
        let mut places = self.found.get(&side).and_then(|found| found.get(&wanted)).cloned().unwrap_or_default();
        places.extend(self.moved.get(&(side, wanted)).into_iter().flatten());
        Ok(places)
    }

    fn is_fetched(&self, side: KeySide, collated: &Cells) -> bool {
        self.found.get(&side).is_some_and(|found| found.contains_key(collated))
    }

    fn fetch(&mut self, side: KeySide, keys: &[Cells]) -> Result<()> {
        let (table, search) = (&self.layout.tables[side.table], self.layout.search(side));
        let condition = if let [slot] = search.slots[..] {
            let values: Vec<String> = keys.iter().map(|key| table.forms[slot].literal(&key[0])).collect();
            format!("{} IN ({})", table.column_sql(slot), values.join(", "))
        } else {
            let equals = |(&slot, cell): (&usize, &KeyValue)| {
                format!("{} = {}", table.column_sql(slot), table.forms[slot].literal(cell))
            };
            let matches = |key: &Cells| search.slots.iter().zip(key).map(equals).collect::<Vec<_>>().join(" AND ");
            keys.iter().map(matches).collect::<Vec<_>>().join(" OR ")
        };
        let (list, hint, order) = (table.select_list(), table.index_hint(search.index), table.order_by(search.index));
        let mut batch: FxHashMap<Cells, Vec<usize>> = keys.iter().map(|key| (collated(key), Vec::new())).collect();
        let query = format!("SELECT {list} FROM {} {hint} WHERE {condition} {order}", table.table.name);
        self.load(side.table, &query, |place, cells, _, _| {
            batch.entry(collated(&project(cells, &search.slots))).and_modify(|places| places.push(place));
            Ok(())
        })?;
        self.found.entry(side).or_default().extend(batch);
        Ok(())
    }

    pub fn change(&mut self, table: usize, place: usize, cells: Cells) {
        let row = &mut self.tables[table][place];
        for (search, layout) in self.layout.tables[table].searches.iter().enumerate() {
            let key = project(&cells, &layout.slots);
            if key != project(&row.cells, &layout.slots) && !key.contains(&KeyValue::Null) {
                self.moved.entry((KeySide { table, search }, collated(&key))).or_default().push(place);
            }
        }
        let before = std::mem::replace(&mut row.cells, cells);
        row.original.get_or_insert(before);
    }
}
