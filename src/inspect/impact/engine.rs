//! InnoDB's order of work: one row at a time, one index at a time, depth first.
//!
//! In each index that a change touches, the old entry goes, then the keys that refer to it act,
//! then the new entry is checked against its parents and for duplicates. Meanwhile the row's
//! entries in later indexes still hold the old values, and a key that loops back finds them.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use super::layout::{KeySide, Layout};
use super::rows::{Cells, ReachedRows, collated, project};
use crate::base::Result;
use crate::catalog::{Action, TableName};
use crate::inspect::cell::KeyValue;
use crate::inspect::graph::MAX_LEVELS;

/// How many rows' keys go into one query.
const LOOKAHEAD: usize = 500;

/// New values by slot.
pub type Assignments = Vec<(usize, KeyValue)>;

/// Why the server would refuse the statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum BlockReason {
    Restrict,
    TooDeep,
    UpdateCycle,
    DoesNotFit,
    NoParent,
    Duplicate,
}

/// Something that makes the statement fail.
#[derive(Serialize)]
pub struct Blocker {
    pub reason: BlockReason,
    #[serde(flatten)]
    pub table: TableName,
    /// A constraint, an index or a column.
    pub name: String,
    pub rows: usize,
}

/// A row in the middle of its change.
struct Frame {
    table: usize,
    place: usize,
    before: Cells,
    /// `None` for a delete.
    assignments: Option<Assignments>,
    index: usize,
}

/// Plays a statement's changes and their cascades through in memory, and notes what would make it fail.
pub struct Engine<'a> {
    layout: &'a Layout,
    pub rows: ReachedRows<'a>,
    /// What the statement assigns to each of its own rows.
    pub planned: FxHashMap<usize, Assignments>,
    stack: Vec<Frame>,
    /// In the order in which they were met. Work goes on past them, to find them all.
    pub blockers: Vec<Blocker>,
    /// The places of a blocker and of a row that it has counted.
    at_fault: FxHashSet<(usize, usize)>,
    /// The links that changed a row.
    pub followed: BTreeSet<usize>,
}

fn assign(cells: &[KeyValue], assignments: &Assignments) -> Cells {
    let mut cells = Cells::from(cells);
    for (slot, cell) in assignments {
        cells[*slot] = cell.clone();
    }
    cells
}

impl<'a> Engine<'a> {
    pub fn new(layout: &'a Layout, rows: ReachedRows<'a>) -> Self {
        let (planned, stack, blockers, at_fault, followed) = Default::default();
        Self { layout, rows, planned, stack, blockers, at_fault, followed }
    }

    /// Deletes or updates one row, because of the link `through` or else of the statement itself.
    pub fn apply(
        &mut self,
        table: usize,
        place: usize,
        assignments: Option<Assignments>,
        through: Option<usize>,
    ) -> Result<()> {
        let layout = &self.layout.tables[table];
        let before = self.rows.tables[table][place].cells.clone();
        let after = assignments.as_ref().map(|assignments| assign(&before, assignments));
        for (slot, cell) in assignments.iter().flatten().filter(|_| through.is_none()) {
            let column = layout.column(*slot);
            if !cell.fits(column) {
                self.block(BlockReason::DoesNotFit, table, &column.name, place);
            }
        }
        match &after {
            Some(after) => self.rows.change(table, place, after.clone()),
            None => self.rows.tables[table][place].is_deleted = true,
        }
        let changes =
            |slots: &[usize]| after.as_ref().is_none_or(|after| slots.iter().any(|&slot| after[slot] != before[slot]));
        let depth = self.stack.len();
        self.stack.push(Frame { table, place, before: before.clone(), assignments, index: 0 });
        for (position, index) in layout.indexes.iter().enumerate().filter(|(_, index)| changes(&index.slots)) {
            self.stack[depth].index = position;
            for &link in index.children.iter().filter(|&&link| Some(link) != through || after.is_none()) {
                if changes(&self.layout.search(self.layout.links[link].parent).slots) {
                    self.follow(link, depth)?;
                }
            }
            let Some(after) = &after else { continue };
            for &link in index.parents.iter().filter(|&&link| Some(link) != through) {
                let link = &self.layout.links[link];
                if self.is_present(link.parent, &self.layout.search(link.child).slots, after, depth)? == Some(false) {
                    self.block(BlockReason::NoParent, table, &link.key.name, place);
                }
            }
            if let Some((search, unique)) = index.unique.zip(index.index.as_ref())
                && self.is_present(KeySide { table, search }, &layout.searches[search].slots, after, depth)?
                    == Some(true)
            {
                self.block(BlockReason::Duplicate, table, &unique.name, place);
            }
        }
        self.stack.pop();
        Ok(())
    }

    /// Does to each child what `link` says about the change at `depth`.
    fn follow(&mut self, link_place: usize, depth: usize) -> Result<()> {
        let link = &self.layout.links[link_place];
        let (parent_slots, child_slots) =
            (&self.layout.search(link.parent).slots, &self.layout.search(link.child).slots);
        let frame = &self.stack[depth];
        let key = project(&frame.before, parent_slots);
        if key.contains(&KeyValue::Null) {
            return Ok(());
        }
        let action = if frame.assignments.is_some() { link.key.on_update } else { link.key.on_delete };
        let table = link.child.table;
        let mut assignments = (frame.assignments.is_some() || action == Action::SetNull).then(Vec::new);
        let mut fits = true;
        for (&from, &to) in parent_slots.iter().zip(child_slots) {
            let Some(assignments) = &mut assignments else { break };
            if action == Action::SetNull {
                assignments.push((to, KeyValue::Null));
            } else if let Some((_, cell)) = frame.assignments.iter().flatten().find(|(slot, _)| *slot == from) {
                let copy =
                    cell.copied(self.layout.tables[frame.table].column(from), self.layout.tables[table].column(to));
                fits &= copy.is_some();
                assignments.extend(copy.map(|cell| (to, cell)));
            }
        }
        let loops_back = self.stack.iter().any(|frame| frame.table == table && frame.assignments.is_some());
        let obstacle = match action {
            Action::Restrict => Some(BlockReason::Restrict),
            _ if loops_back => Some(BlockReason::UpdateCycle),
            _ => (self.stack.len() >= MAX_LEVELS).then_some(BlockReason::TooDeep),
        };
        let upcoming = |rows: &ReachedRows| {
            let neighbours = rows.tables[frame.table].iter().skip(frame.place + 1).take(LOOKAHEAD);
            neighbours.filter(|row| !row.is_deleted).map(|row| project(&row.cells, parent_slots)).collect()
        };
        let wanted = collated(&key);
        for child in self.rows.candidates(link.child, &key, upcoming)? {
            if !self.has_entry(link.child, child, &wanted) {
                continue;
            }
            // A row that is being deleted further up still blocks, but is not changed.
            let is_deleted = self.rows.tables[table][child].is_deleted;
            if let Some(reason) = obstacle.or((!fits && !is_deleted).then_some(BlockReason::DoesNotFit)) {
                self.block(reason, table, &link.key.name, child);
            } else if !is_deleted {
                self.followed.insert(link_place);
                self.apply(table, child, assignments.clone(), Some(link_place))?;
            }
        }
        Ok(())
    }

    /// Whether `side` has an entry for what `slots` hold `after` the change at `depth`.
    /// `None` if one of them is NULL, which no key checks.
    fn is_present(&mut self, side: KeySide, slots: &[usize], after: &[KeyValue], depth: usize) -> Result<Option<bool>> {
        let key = project(after, slots);
        if key.contains(&KeyValue::Null) {
            return Ok(None);
        }
        let Frame { table, place, before, assignments, .. } = &self.stack[depth];
        let upcoming = |rows: &ReachedRows| {
            let neighbours = rows.tables[*table].iter().enumerate().skip(place + 1).take(LOOKAHEAD);
            let predicted = neighbours.map_while(|(place, row)| {
                let is_sibling = |own: &&Assignments| own.iter().all(|(slot, _)| row.cells[*slot] == before[*slot]);
                let next = if depth == 0 { self.planned.get(&place) } else { assignments.as_ref().filter(is_sibling) };
                Some(project(&assign(&row.cells, next?), slots))
            });
            predicted.collect()
        };
        let (candidates, wanted) = (self.rows.candidates(side, &key, upcoming)?, collated(&key));
        Ok(Some(candidates.into_iter().any(|place| self.has_entry(side, place, &wanted))))
    }

    /// Whether the index of `side` leads from `wanted` to the row at this moment.
    fn has_entry(&self, side: KeySide, place: usize, wanted: &Cells) -> bool {
        let (search, row) = (self.layout.search(side), &self.rows.tables[side.table][place]);
        let cells = match self.stack.iter().find(|frame| (frame.table, frame.place) == (side.table, place)) {
            Some(frame) if search.index > frame.index => &frame.before,
            Some(frame) if search.index == frame.index => return false,
            _ if row.is_deleted => return false,
            _ => &row.cells,
        };
        collated(&project(cells, &search.slots)) == *wanted
    }

    fn block(&mut self, reason: BlockReason, table: usize, name: &str, place: usize) {
        let table = &self.layout.tables[table].table.name;
        let known = self.blockers.iter().position(|it| it.reason == reason && it.table == *table && it.name == name);
        let at = known.unwrap_or_else(|| {
            self.blockers.push(Blocker { reason, table: table.clone(), name: name.to_owned(), rows: 0 });
            self.blockers.len() - 1
        });
        self.blockers[at].rows += usize::from(self.at_fault.insert((at, place)));
    }
}
