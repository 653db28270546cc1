//! Cycles, depth and neighbourhoods. No walk recurses: a chain may be thousands of tables long.

use super::{Graph, GraphKey};
use crate::catalog::Action;

impl Graph {
    pub(super) fn mark_cycles(&mut self) {
        let groups = self.groups(|_| true);
        for key in self.keys.iter_mut().filter(|key| groups[key.parent] == groups[key.child]) {
            key.in_cycle = true;
            self.tables[key.child].in_cycle = true;
        }
    }

    /// A delete goes on through any cascading key, but an update only through keys that refer to
    /// the columns that it changed.
    pub(super) fn mark_levels(&mut self) {
        let groups = self.groups(GraphKey::cascades);
        let mut keys: Vec<&GraphKey> = self.keys.iter().filter(|key| groups[key.parent] != groups[key.child]).collect();
        keys.sort_by_key(|key| groups[key.parent]);
        let mut deleted_at = vec![1; self.tables.len()];
        let mut updated_at: Vec<Vec<(&GraphKey, usize)>> = vec![Vec::new(); self.tables.len()];
        for key in keys {
            let below_delete = deleted_at[key.parent] + 1;
            if key.on_delete == Some(Action::Cascade) {
                deleted_at[key.child] = deleted_at[key.child].max(below_delete);
            }
            let is_referenced = |column: &String| key.parent_columns.iter().any(|own| own.eq_ignore_ascii_case(column));
            let updates = updated_at[key.parent].iter().filter(|(above, _)| above.columns.iter().any(is_referenced));
            let below_update = updates.map(|(_, level)| *level).max().unwrap_or(1) + 1;
            let after_delete = (key.on_delete == Some(Action::SetNull)).then_some(below_delete);
            let after_update = key.on_update.filter(|rule| *rule != Action::Restrict).map(|_| below_update);
            updated_at[key.child].extend(after_delete.max(after_update).map(|level| (key, level)));
        }
        for ((table, deleted), updated) in self.tables.iter_mut().zip(deleted_at).zip(updated_at) {
            table.level = updated.into_iter().map(|(_, level)| level).fold(deleted, usize::max);
        }
    }

    /// Numbers the strongly connected components of the `counted` keys, parents first (Kosaraju).
    pub(super) fn groups(&self, counted: fn(&GraphKey) -> bool) -> Vec<usize> {
        let (below, above) = (self.keys_by(|key| key.parent), self.keys_by(|key| key.child));
        let mut finished = Vec::new();
        let mut is_seen = vec![false; self.tables.len()];
        let mut steps: Vec<(usize, bool)> = (0..self.tables.len()).map(|table| (table, false)).collect();
        while let Some((table, is_leaving)) = steps.pop() {
            if is_leaving {
                finished.push(table);
            } else if !std::mem::replace(&mut is_seen[table], true) {
                steps.push((table, true));
                steps.extend(below[table].iter().filter(|key| counted(key)).map(|key| (key.child, false)));
            }
        }
        let mut groups = vec![None; self.tables.len()];
        for (group, first) in finished.into_iter().rev().enumerate() {
            let mut pending = vec![first];
            while let Some(table) = pending.pop() {
                if groups[table].is_none() {
                    groups[table] = Some(group);
                    pending.extend(above[table].iter().filter(|key| counted(key)).map(|key| key.parent));
                }
            }
        }
        groups.into_iter().flatten().collect()
    }

    pub(super) fn around(&self, centre: usize, depth: usize) -> Self {
        let below = self.reach(centre, depth, |key| key.parent, |key| key.child);
        let above = self.reach(centre, depth, |key| key.child, |key| key.parent);
        let mut part = Self::default();
        let mut places = vec![None; self.tables.len()];
        for (place, table) in self.tables.iter().enumerate().filter(|(place, _)| below[*place] || above[*place]) {
            places[place] = Some(part.tables.len());
            part.tables.push(table.clone());
        }
        let moved =
            |key: &GraphKey| Some(GraphKey { parent: places[key.parent]?, child: places[key.child]?, ..key.clone() });
        part.keys = self.keys.iter().filter_map(moved).collect();
        part
    }

    fn reach(&self, start: usize, depth: usize, from: fn(&GraphKey) -> usize, to: fn(&GraphKey) -> usize) -> Vec<bool> {
        let keys = self.keys_by(from);
        let mut is_reached = vec![false; self.tables.len()];
        is_reached[start] = true;
        let mut frontier = vec![start];
        for _ in 0..depth.min(self.tables.len()) {
            let next = frontier.iter().flat_map(|&table| &keys[table]).map(|key| to(key));
            frontier = next.filter(|&table| !std::mem::replace(&mut is_reached[table], true)).collect();
        }
        is_reached
    }
}
